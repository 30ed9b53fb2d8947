"""Small-sample corrected Pearson residuals for R's generalized linear models.

Names load on first use, so importing the package starts neither R nor pandas.
"""

import lazy_loader

__version__ = "0.6.0"

# The public names are listed in __init__.pyi, where editors and type checkers see them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
