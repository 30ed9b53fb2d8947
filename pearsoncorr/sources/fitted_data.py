"""Lookup of the columns that `order`, `against` and `cluster` name, in the fitted data."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import pandas as pd

from pearsoncorr.core.arrays import Integers
from pearsoncorr.errors import InputError, suggest_choice
from pearsoncorr.models.model import Model
from pearsoncorr.models.row_matching import locate_rows, resolve_column
from pearsoncorr.rbridge.frames import as_data, read_stored_columns
from pearsoncorr.rbridge.session import Handle
from pearsoncorr.sources.loading import load


@dataclass(frozen=True, eq=False)
class FittedData:
    """A model with its data: the user's `data` or, if that is None, the frames the fit holds."""

    model: Model
    data: pd.DataFrame | None

    @classmethod
    def load(cls, source: Any, name: str | None, data: Any) -> Self:
        return cls(load(source, name=name), None if data is None else as_data(data))

    def align_column(self, column: Any) -> Any:
        """Return a named or pandas column in the model's rows, and any other value unchanged."""
        if isinstance(column, str):
            return self._get_named_column(column)
        if not isinstance(column, pd.Series | pd.DataFrame):
            return column
        frame, is_series = pd.DataFrame(column), isinstance(column, pd.Series)
        known = self._read_columns([name for name in frame if isinstance(name, str)])
        rows = locate_rows(self.model, frame, may_be_rescaled=is_series, known=known)
        return column.iloc[rows].set_axis(self.model.labels)

    def align_columns(self, columns: Any) -> Any:
        """As `align_column`, but also for a mapping or a list of columns."""
        if isinstance(columns, Mapping):
            return {name: self.align_column(column) for name, column in columns.items()}
        is_list = isinstance(columns, list | tuple)
        if is_list and all(isinstance(item, str | pd.Series) for item in columns):
            # Repeated strings are the values of one column, and not a list of names.
            names = [item for item in columns if isinstance(item, str)]
            return [*map(self.align_column, columns)] if len({*names}) == len(names) else columns
        return self.align_column(columns)

    def has_columns(self, names: list[str]) -> bool:
        return not names or set(names) <= set(self._read_columns(names))

    def _get_named_column(self, name: str) -> "pd.Series[Any]":
        if name in (frame := self._read_columns([name])):
            return frame[name].set_axis(self.model.labels)
        with suppress(InputError):
            return resolve_column(self.model, name).set_axis(self.model.labels)
        names = map(str, self._read_columns(None))
        choices = [*names, *self.model.factors, *self.model.column_names]
        hint = suggest_choice(name, dict.fromkeys(choices))
        if self.data is not None:
            raise InputError(f"The data have no column {name!r}. {hint}")
        raise InputError(
            f"The model has kept no column {name!r}. {hint} For another, pass the frame as data= "
            "(or to the command `diagnose`, as --data)."
        )

    def _read_columns(self, names: list[str] | None) -> pd.DataFrame:
        """Return the model's rows of those of `names` that the data have, or of all for None."""
        columns: dict[Any, Any] = {}
        for source, positions in self._located_sources:
            for name, column in _read_frame(source, names).items():
                if name not in columns and (names is None or name in names):
                    columns[name] = column.iloc[positions].reset_index(drop=True)
        return pd.DataFrame(columns)

    @cached_property
    def _located_sources(self) -> list[tuple[Handle | pd.DataFrame, Integers]]:
        """Each frame, with the positions of the model's rows in it."""
        if self.data is not None:
            return [(self.data, locate_rows(self.model, self.data))]
        return list(self._locate_source_data())

    def _locate_source_data(self) -> Iterator[tuple[Handle | pd.DataFrame, Integers]]:
        for source in self.model._source_data:
            frame = _read_frame(source, [], with_variables=True)
            with suppress(InputError):  # The data may have lost their row names, or been changed.
                if not frame.empty:
                    yield source, locate_rows(self.model, frame)


def _read_frame(
    source: Handle | pd.DataFrame, names: list[str] | None, *, with_variables: bool = False
) -> pd.DataFrame:
    return (
        read_stored_columns(source, names, with_variables) if isinstance(source, Handle) else source
    )
