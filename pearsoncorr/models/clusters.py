"""Cluster identifiers for a model's rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans, Integers
from pearsoncorr.errors import InputError
from pearsoncorr.formulas.values import R_MISSING_INTEGER
from pearsoncorr.models.model import Model
from pearsoncorr.models.row_matching import resolve_column
from pearsoncorr.models.validation import format_masked_rows


@dataclass(frozen=True, eq=False)
class Clusters:
    codes: Integers
    """Each row's cluster, numbered from 0 without gaps."""
    name: str | None
    """The column of identifiers, if it has a name."""

    @classmethod
    def from_column(cls, model: Model, cluster: Any) -> Self:
        is_list_of_columns = isinstance(cluster, list) and len(cluster) <= 2 < model.n
        if is_list_of_columns or isinstance(cluster, pd.DataFrame):
            raise InputError(
                "cluster must be a single column, or its name. If your groups are nested, pass "
                "the outermost. If two columns together identify a group, paste them into one."
            )
        if isinstance(cluster, list):  # NumPy would take a list of pairs for a matrix.
            cluster = pd.Series(cluster).array
        column = resolve_column(model, cluster)
        try:
            codes, identifiers = pd.factorize(column)
        except TypeError:
            raise InputError(
                "cluster must not contain lists. Give each row one identifier."
            ) from None
        if (missing := np.append(_is_missing(identifiers), True)[codes]).any():
            raise InputError(
                f"The cluster is missing in {format_masked_rows(missing, model.labels)}. Fill it "
                "in, with a new identifier for a row that stands alone, or refit without those "
                "rows."
            )
        if len(identifiers) < 2:
            raise InputError(
                "The cluster is the same in every row. Pass the column that says which rows "
                "belong together, such as the subject or the policy."
            )
        return cls(codes, None if column.name is None else str(column.name))

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def describe(self) -> str:
        sizes = np.bincount(self.codes)
        span = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
        by = f" by {self.name}" if self.name else ""
        return f"{self.count:,}{by}, of {span} {'row' if sizes.max() == 1 else 'rows'}"


def _is_missing(identifiers: "pd.Index[Any]") -> Booleans:
    """Return a mask of blanks and rpy2's NA values, which would group unrelated rows."""
    if identifiers.dtype.kind != "O":
        return identifiers.isin([R_MISSING_INTEGER])
    return np.isin(
        [str(identifier).strip() for identifier in identifiers],
        ["", "NA_character_", "NA_integer_"],
    )
