"""The fields of a model, without the validation and storage that `Model` adds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pearsoncorr.core.arrays import Floats, Integers
from pearsoncorr.core.fitting import Solution
from pearsoncorr.formulas.terms import Sample, Terms
from pearsoncorr.options import WeightType

FROM_FIT, FROM_STATSMODELS = "pearsoncorr.fit", "statsmodels"
"""The `source` in the provenance of a model that one of these fitted."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelData(Solution):
    """A fit's arrays, with its row labels, column names, formula and provenance."""

    labels: "pd.Index[Any]"
    column_names: tuple[str, ...]
    aliased: tuple[str, ...] = ()
    formula: str | None = None
    factors: Mapping[str, "pd.Categorical[Any]"] = field(default_factory=dict)
    source_terms: Terms | None = None
    """The formula as read from the source. `Model.terms` is its validated form."""
    sample: Sample | None = None
    aliasing: Floats | None = None
    """Each aliased column as a combination of the columns of X, if that is known."""
    positions: Integers | None = None
    _data_index: "pd.Index[Any] | None" = None
    """The data's own index object. Its columns share it until their rows are moved."""
    omitted: Mapping[str, int] = field(default_factory=dict)
    converged: bool = True
    notes: tuple[str, ...] = ()
    provenance: Mapping[str, str] = field(default_factory=dict)
    frequency_weights: bool | None = None
    """Whether a discrete model's weights count identical cases; None if the source cannot tell."""
    weight_type: WeightType | None = None
    """The meaning of the weights, if the user or the source declared it."""
    _frequencies: Floats | None = None
    """The factor of the weights that multiplies cases. `Model` resolves any that a source gives."""
    _source_data: tuple[Any, ...] = ()
    """The data frames that the source fit holds, for lookups by column name. Never stored."""
    outcomes: tuple[str, ...] = ()
    """The names of a binomial response's outcomes: failure, and then those that are events."""


def describe_omitted(model: ModelData) -> str:
    """Return the number of omitted rows for each reason; empty if there are none."""
    return ", ".join(f"{count:,} ({reason})" for reason, count in model.omitted.items())


def get_r_classes(model: ModelData) -> list[str]:
    """Return the classes of the source R object; empty for any other source."""
    return model.provenance.get("class", "").split()


def is_r_fit(model: ModelData) -> bool:
    return bool(get_r_classes(model))


def describe_event(outcomes: Sequence[str]) -> str:
    """Return a description of the outcomes that count as the event; empty if they have no names."""
    if not outcomes:
        return ""
    failure, *events = outcomes
    return f"{' or '.join(events)}, against {failure}"


def describe_size(row_count: int, rank: int) -> str:
    return f"{row_count:,} observations, {rank:,} parameter{'' if rank == 1 else 's'}"
