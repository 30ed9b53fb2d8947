from .batch.conversion import convert as convert
from .core.families.lookup import tweedie as tweedie
from .core.families.protocol import Family as Family
from .core.links import CustomLink as CustomLink
from .core.links import Link as Link
from .core.links import power_link as power_link
from .correction import Correction as Correction
from .correction import correct as correct
from .diagnosis.result import Diagnosis as Diagnosis
from .diagnosis.result import diagnose as diagnose
from .errors import InputError as InputError
from .errors import PearsonCorrError as PearsonCorrError
from .errors import PearsonCorrWarning as PearsonCorrWarning
from .errors import RError as RError
from .errors import SetupError as SetupError
from .errors import UnsupportedModelError as UnsupportedModelError
from .models.model import Model as Model
from .sources.fitting import fit as fit
from .sources.loading import load as load
from .studies.result import Study as Study
from .studies.result import study as study
from .tables.reading import read_table as read_table
from .validation import Validation as Validation
from .validation import cross_validate as cross_validate

__version__: str
