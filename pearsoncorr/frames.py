"""Conversion of polars and Arrow data to pandas, and the metadata that `read_table` attaches."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from pearsoncorr.errors import InputError
from pearsoncorr.files import INPUT_FILES_KEY, StrPath, record_inputs

# The results of pandas' infer_dtype for a numeric column.
NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
SECONDS_PER_DAY = 86_400
# The UTC offset or Z that ends an ISO time. The group captures the end of the time before it.
ZONE_SUFFIX = r"(:\d\d(?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
# In nanoseconds, the default unit, a difference from it would overflow after the year 2262.
UTC_EPOCH = pd.Timestamp(0, tz="UTC").as_unit("s")


@dataclass(frozen=True)
class ColumnMetadata:
    """Properties of a column in its file that its parsed values do not show, stored in `attrs`."""

    value_labels: Mapping[str, str | float] = field(default_factory=dict)
    """The code for each label."""
    was_trimmed: bool = False
    zone: str = ""
    """The zone of times converted to UTC: a name, "local", or "offsets" if each had its own."""
    units: str = ""
    """The units of an R difftime."""

    @classmethod
    def from_frame(cls, data: "pd.DataFrame | pd.Series[Any]", name: str) -> "ColumnMetadata":
        return cls(**data.attrs.get("pearsoncorr", {}).get(name, {}))

    def attach(self, frame: pd.DataFrame, name: str) -> None:
        # Store plain values, since pandas writes attrs to Parquet as JSON.
        if metadata := {key: value for key, value in vars(self).items() if value}:
            frame.attrs.setdefault("pearsoncorr", {})[name] = metadata


class _InputFiles(dict[str, Any]):
    """An `attrs` value that carries paths to derived frames, but otherwise acts as an empty dict.

    So no path reaches a Parquet file or a pickle, and pd.concat still finds the `attrs` equal.
    """

    def __deepcopy__(self, memo: object) -> "_InputFiles":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


def attach_input_file(frame: pd.DataFrame, path: StrPath) -> None:
    """Record that `frame` was read from `path`, so that no result computed from it replaces it."""
    frame.attrs[INPUT_FILES_KEY] = record_inputs(_InputFiles(), path)


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame unchanged; convert a polars frame, lazy or not, or an Arrow table."""
    if not is_frame(data):
        if type(data).__module__.startswith("rpy2."):
            raise InputError(
                "The data are still an R object. Save them with saveRDS and use pc.read_table, "
                "which, unlike rpy2's pandas2ri, respects haven's declared missing values."
            )
        raise InputError(
            f"The data must be a pandas, polars or Arrow frame; got a {type(data).__name__}. "
            "To read a file, use pc.read_table."
        )
    if isinstance(data, pd.DataFrame):
        return data
    try:
        return _from_polars(data) if _is_polars(data) else _from_arrow(pyarrow.table(data))
    except MemoryError:  # ArrowMemoryError is an ArrowException too.
        raise
    except pyarrow.ArrowException as error:
        raise InputError(
            f"The {type(data).__name__} cannot be read as a frame ({error}). "
            "Select the columns that the model uses."
        ) from None


def as_series(values: Any) -> "pd.Series[Any]":
    """Convert a pandas, polars or Arrow column, or a sequence, keeping its name and categories."""
    if _is_polars(values):
        return as_frame(values.to_frame()).iloc[:, 0]
    if isinstance(values, pyarrow.Array | pyarrow.ChunkedArray):
        return as_frame(pyarrow.table({"": values})).iloc[:, 0].rename(None)
    return pd.Series(values)


def is_frame(data: object) -> bool:
    if _is_polars(data):
        return hasattr(data, "collect_schema")
    is_column = isinstance(data, pd.Series | pyarrow.ChunkedArray)
    return isinstance(data, pd.DataFrame) or (hasattr(data, "__arrow_c_stream__") and not is_column)


def infer_value_type(column: "pd.Series[Any]") -> str:
    """Return pandas' inferred type of the non-missing values, whatever the storage dtype."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object)
    return pd.api.types.infer_dtype(column.dropna())


def to_seconds(durations: "pd.Series[Any]") -> Any:
    return durations.dt.total_seconds().to_numpy(float, na_value=np.nan)


def from_r_times(values: Any, *, is_date: bool) -> pd.DatetimeIndex:
    """Convert the numbers of an R Date to dates, or those of a POSIXct to times in UTC."""
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
        seconds = np.asarray(values, float) * (SECONDS_PER_DAY if is_date else 1)
    # R's infinite dates, and any others that microseconds cannot represent, become NaT.
    microseconds = np.where(np.abs(seconds) < 9e12, np.round(seconds * 1e6), np.nan)
    return pd.DatetimeIndex(microseconds.astype("datetime64[us]"), tz=None if is_date else "UTC")


def _is_polars(value: object) -> bool:
    return any(cls.__module__.startswith("polars.") for cls in type(value).__mro__)


def _from_polars(data: Any) -> pd.DataFrame:
    import polars

    try:
        data = data.lazy().collect()
    except polars.exceptions.PolarsError as error:
        raise InputError(f"polars cannot collect the frame. Fix its query: {error}") from None
    frame = _from_arrow(data.to_arrow())
    for name, dtype in data.schema.items():
        if dtype == polars.Object:
            frame[name] = pd.Series(data[name].to_list(), dtype=object)
        elif dtype == polars.Enum:
            # As an ordered factor, it would get polynomial contrasts in R.
            frame[name] = frame[name].cat.as_unordered()
        elif dtype == polars.Categorical:
            # Sort the categories, which polars orders by first appearance in the process.
            frame[name] = frame[name].astype(object).astype("category")
    return frame


def _from_arrow(table: Any) -> pd.DataFrame:
    # float64, the default for integers with nulls, would round long identifiers.
    has_nulls = any(
        column.type == pyarrow.int64() and column.null_count for column in table.columns
    )
    types = {pyarrow.int64(): pd.Int64Dtype()} if has_nulls else {}
    return table.to_pandas(date_as_object=False, types_mapper=types.get)
