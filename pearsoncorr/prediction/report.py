"""Summary sentences and warnings for the comparison of new responses with their predictions."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.discrete import is_integer
from pearsoncorr.display.text import format_number
from pearsoncorr.errors import format_count
from pearsoncorr.models.validation import format_masked_rows
from pearsoncorr.prediction.experience import TOTAL_LABEL, Experience
from pearsoncorr.prediction.inputs import Inputs
from pearsoncorr.prediction.predictive_model import PredictiveModel
from pearsoncorr.prediction.ratio_intervals import CONFIDENCE, Outcomes

_METRICS = {
    "deviance_explained": "Deviance explained {:.1%}",
    "gini": "Gini index {:.3f}",
    "auc": "AUC {:.3f}",
}


def describe_total(experience: Experience) -> str:
    total = experience.by_band.iloc[-1]
    actual, expected = format_number(total["actual_total"]), format_number(total["expected_total"])
    weighted = "weighted " if (experience.outcomes.weights != 1).any() else ""
    sentence = f"The {weighted}total is {actual}, against {expected} expected"
    if np.isnan(total["ratio"]):
        return f"{sentence}."
    ratio, lower, upper = total[["ratio", "ratio_lower", "ratio_upper"]].tolist()
    if np.isnan(lower + upper):
        return f"{sentence}: a ratio of {ratio:.2f}, with too few rows for a confidence interval."
    digits = 2 if upper - lower > 0.05 else 3
    interval = f"{CONFIDENCE:.0%} CI {lower:.{digits}f} to {upper:.{digits}f}"
    return f"{sentence}: a ratio of {ratio:.{digits}f} ({interval})."


def describe_comparison(experience: Experience, level: float | None) -> Iterator[str]:
    yield from (
        _describe_groups(name, table) for name, table in experience.named_tables if len(table) > 2
    )
    if level and not np.isnan(experience.prediction_bounds).all():
        yield _describe_coverage(experience, (1 - level) / 2)
    metrics = experience.metrics.dropna()
    if descriptions := [_METRICS[str(name)].format(value) for name, value in metrics.items()]:
        yield f"{'; '.join(descriptions)}."


def check_responses(inputs: Inputs, y: Floats, offset: Floats, rows: Outcomes) -> list[str]:
    return [
        *_check_undeclared_frequencies(inputs.model, rows),
        *_check_zero_exposure(inputs, y, offset),
        *_check_support(inputs, y),
    ]


def _describe_groups(name: str, table: pd.DataFrame) -> str:
    table = table.drop(TOTAL_LABEL).dropna(subset=["ratio_lower", "ratio_upper"])
    if table.empty:
        return f"By {name}, the groups are too small for confidence intervals."
    significant = table[(table["ratio_lower"] > 1) | (table["ratio_upper"] < 1)]
    if significant.empty:
        return f"By {name}, every ratio's confidence interval includes 1."
    strongest = int(
        np.maximum(significant["ratio_lower"] - 1, 1 - significant["ratio_upper"]).argmax()
    )
    caveat = ""
    if (significant["rows"] == 1).any():
        caveat = " A single row's interval may depend on the family's variance function."
    return (
        f"By {name}, the confidence intervals of {len(significant):,} of {len(table):,} ratios "
        f"exclude 1. The clearest is {significant['ratio'].iloc[strongest]:.2f}, for "
        f"“{significant.index[strongest]}”.{caveat}"
    )


def _describe_coverage(experience: Experience, tail: float) -> str:
    family, total = experience.outcomes.family, experience.by_band.iloc[-1]
    has_interval = ~np.isnan(experience.prediction_bounds[:, 0])
    lower, upper = experience.prediction_bounds[has_interval].T
    is_possible = {
        "below": not family.positive or (lower > 0).any(),
        "above": (upper < family.upper_bound).any(),
    }
    sides = [side for side, is_open in is_possible.items() if is_open]
    if not sides:
        return "The prediction intervals include every possible response."
    first, *second = sides
    shares = f"{total[first]:.1%} are {first} their prediction interval"
    shares += "".join(f" and {total[side]:.1%} {side}" for side in second)
    expected = (
        f"{'at most ' if family.has_mass_at_zero else ''}{tail:.1%}{' each' if second else ''}"
    )
    zero_note = "" if is_possible["below"] else " None can be below a lower bound of 0."
    n = int(experience.outcomes.cases @ has_interval)
    unit = "case" if n > len(lower) else "row"
    return f"Of {format_count(n, unit)}, {shares} (expected {expected}).{zero_note}"


def _check_undeclared_frequencies(model: PredictiveModel, rows: Outcomes) -> list[str]:
    """Warn if an unweighted discrete fit is given weights that look like frequencies."""
    weights = rows.weights / rows.cases
    was_unweighted = model.weight_range == (1, 1) and not model.has_frequency_weights
    are_integers = is_integer(weights).all() and not (rows.y % 1).any()
    if not (
        model.family.is_discrete and was_unweighted and are_integers and rows.y[weights > 1].any()
    ):
        return []
    return [
        f"The weights were taken as {'trials' if model.family.is_proportion else 'exposures'}, "
        "but they look like frequencies. If they are, the intervals are wrong: give each case "
        "its own row (in pandas, frame.loc[frame.index.repeat(weights)])."
    ]


def _check_zero_exposure(inputs: Inputs, y: Floats, offset: Floats) -> list[str]:
    if not (rows := inputs.usable & np.isneginf(offset) & (y > 0)).any():
        return []
    return [
        f"No score for {format_masked_rows(rows, inputs.frame.index)}: the exposure is zero, but "
        "the response is not, so the totals leave it out. Correct the exposure."
    ]


def _check_support(inputs: Inputs, y: Floats) -> list[str]:
    family = inputs.model.family
    if not (rows := inputs.usable & ~np.isnan(y) & ~family.contains(y)).any():
        return []
    hint = "Check it, or pass only rows like the fit's."
    if family.is_proportion:
        hint = "Give 0 and 1, or the successes divided by the trials."
    return [
        f"The response is impossible for the {family.name} family in "
        f"{format_masked_rows(rows, inputs.frame.index)}. {hint}"
    ]
