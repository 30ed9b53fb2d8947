"""The `doctor` command."""

import platform
import tempfile
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import pearsoncorr as pc


def doctor(
    repair: Annotated[bool, Option("--repair", help="Reinstall rpy2 if it does not work.")] = False,
) -> None:
    """Check the set-up: fit a model in R, save it, correct it and cross-validate it."""
    import pandas as pd

    from pearsoncorr.rbridge.repair import describe_broken_rpy2, make_rpy2_error, repair_rpy2
    from pearsoncorr.rbridge.startup import get_script_path

    if repair:
        repair_rpy2()
    if describe_broken_rpy2():  # It may spare the part that we use, and break the user's own code.
        raise make_rpy2_error()
    data = pd.DataFrame({"x": range(8), "y": [1.2, 0.9, 2.1, 2.0, 3.9, 3.1, 6.5, 7.4]})
    with tempfile.TemporaryDirectory() as directory:
        saved = Path(directory, "fit.rds")
        pc.fit("y ~ x", data, family="Gamma", link="log", save=saved)
        check = pc.cross_validate(saved)
    facts = {"pearsoncorr": pc.__version__, "Python": platform.python_version()}
    for name, text in (
        facts | check.versions | {"Reference": get_script_path("reference")}
    ).items():
        print(f"{name:<13} {text}")
    print(f"\nA Gamma model was fitted in R and corrected both ways. {check.summary().verdict}")
    raise Exit(0 if check.passed else 1)
