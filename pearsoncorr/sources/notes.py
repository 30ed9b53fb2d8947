"""Warnings about a fit's fixed dispersion or robust covariance, which a Model does not store."""

from pearsoncorr.core.families.base import Family


def build_fixed_dispersion_notes(family: Family, dispersion: object) -> tuple[str, ...]:
    """Return a note if the fit fixed `dispersion` at a value other than the family's."""
    if (
        not isinstance(dispersion, int | float)
        or not dispersion > 0
        or dispersion == family.fixed_dispersion
    ):
        return ()
    return (
        f"The fit fixes its dispersion at {dispersion:g}, but it is "
        f"{'1' if family.fixed_dispersion else 'estimated'} here unless you pass "
        f"dispersion={dispersion:g} (or --dispersion).",
    )


def format_covariance_note(covariance_type: str, has_dependent_rows: bool) -> str:
    """Return the warning for a fit whose standard errors are not model-based."""
    note = (
        f"The fit's standard errors ({covariance_type}) are not kept: std_error is model-based. "
        "Use the columns robust_std_error, robust_lower and robust_upper"
    )
    if not has_dependent_rows:
        return f"{note}."
    return (
        f"{note}, and give `correct` and `diagnose` the groups of dependent rows as cluster= (or "
        "--cluster). Without that, every result takes the rows as independent."
    )
