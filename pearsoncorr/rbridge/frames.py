"""Converting data frames to and from R, and restoring lists that rpy2 has converted.

rpy2's pandas converter turns some numeric columns into text, which would change the model.

IPython's R magic passes every object through those converters. They keep calls, formulas and
functions as R objects, and drop the classes and names of all else.
"""

import gzip
import io
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.errors import InputError, RError, format_list, suggest_choice, warn
from pearsoncorr.files import DECOMPRESSION_ERRORS, RFile, make_corrupt_file_error
from pearsoncorr.frames import (
    NUMERIC_KINDS,
    SECONDS_PER_DAY,
    UTC_EPOCH,
    ColumnMetadata,
    as_frame,
    from_r_times,
    infer_value_type,
    to_seconds,
)
from pearsoncorr.rbridge.session import Handle, call, get_r_lock, is_r_object, to_r


def read_file(file: RFile, function: str, *arguments: Any, notes: list[str] | None = None) -> Any:
    """Call a function of r_scripts/files.R on what the file holds.

    That is the object in an .rds file, or a named list of those in an .RData file.
    """
    source = file.content or str(file.path.absolute())
    try:
        return call(
            "files", "apply_to_file", source, file.format, function, *arguments, notes=notes
        )
    except RError as error:
        raise make_corrupt_file_error(file.path, str(error)) from None


def write_file(value: Handle, path: Path) -> None:
    try:
        call("files", "write_file", value, str(path.absolute()))
    except RError as error:
        raise OSError(str(error)) from None
    # R does not report a write that fails while it closes the file.
    with suppress(*DECOMPRESSION_ERRORS), gzip.open(path) as stream:
        if stream.seek(0, io.SEEK_END):
            return
    raise OSError("R wrote an incomplete file, so the disk may be full")


def to_r_frame(frame: pd.DataFrame, row_names: list[str] | None = None) -> Handle:
    columns = {str(name): _encode_column(column) for name, column in frame.items()}
    return call("frames", "build_frame", columns, len(frame), row_names)


def read_frame(
    file: RFile, name: str | None, used: Collection[str] | None, flag: str
) -> pd.DataFrame:
    """An R file's data frame, of which the `used` columns matter. `flag` sets `name`."""
    path, contents = file.path, read_file(file, "make_handle")
    names = call("frames", "list_frame_names", contents)
    if not names:
        raise InputError(
            f"{path} holds no data frame. Save one with saveRDS(data, file). For a fitted model, "
            "use pearsoncorr correct."
        )
    if name is None and {"model", "data"} <= set(names):
        raise InputError(
            f"{path} looks like a fitted model: use pearsoncorr correct. To read a data frame in "
            f"it ({format_list(names)}), pick one with {flag}."
        )
    if name is None and len(names) > 1:
        raise InputError(
            f"{path} holds several data frames: {format_list(names)}. Pick one with {flag}."
        )
    if name is not None and name not in names:
        raise InputError(f"{path} has no data frame named {name!r}. {suggest_choice(name, names)}")
    parts = call("frames", "encode_frame", contents, names.index(name) + 1 if name else 1)
    return _decode_frame(parts, used)


def as_data(data: Any) -> pd.DataFrame:
    """Convert a live R data frame, or anything that `as_frame` accepts, to a pandas frame."""
    if is_r_object(data) and hasattr(data, "rid") and call("frames", "is_frame", data)[0]:
        return _decode_frame(call("frames", "encode_frame", data, 1), ())
    return as_frame(data)


def read_stored_columns(fit: Handle, names: list[str] | None, with_variables: bool) -> pd.DataFrame:
    """Read the columns `names` (all for None) and, optionally, the formula's variables."""
    parts = call("frames", "encode_stored_columns", fit, names, with_variables)
    return _decode_frame(parts, ()) if parts else pd.DataFrame()


def _decode_frame(parts: dict[str, Any], used: Collection[str] | None) -> pd.DataFrame:
    warn(
        f"The column {column!r} is a list or a matrix, and was left out. Split it up in R."
        for column in parts["nested"]
        if used is None or column in used
    )
    index = pd.Index(parts["rows"])
    columns = [pd.Series(_decode_column(column), index) for column in parts["columns"]]
    frame = pd.DataFrame(dict(enumerate(columns)), index)
    for column_name, column in zip(parts["names"], parts["columns"], strict=True):
        _decode_metadata(column).attach(frame, column_name)
    return frame.set_axis(parts["names"], axis="columns")


def _decode_metadata(column: dict[str, Any]) -> ColumnMetadata:
    """Return an R column's value labels, time zone and units, which pandas cannot store."""
    labels = zip(column["labels"] or (), np.ravel(column["codes"]).tolist(), strict=False)
    zone = (column["zone"] or [""])[0] or "local"
    return ColumnMetadata(
        {label: code for label, code in labels if pd.notna(code)},
        zone=zone if column["type"] == ["POSIXct"] else "",
        units=(column["units"] or [""])[0],
    )


def _encode_column(column: "pd.Series[Any]") -> dict[str, Any]:
    if isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary"):
        arrow: Any = column.array
        column = arrow.__arrow_array__().to_pandas().rename(column.name)
    kind = infer_value_type(column)
    if kind in NUMERIC_KINDS or kind == "boolean":
        values = column.to_numpy(float, na_value=np.nan)
        return {"type": "logical" if kind == "boolean" else "double", "values": values}
    if kind in ("categorical", "string"):
        return _encode_levels(column, kind)
    if kind == "period":
        column, kind = column.dt.start_time, "datetime"
    if kind in ("date", "datetime", "datetime64"):
        times = pd.to_datetime(column.astype(object) if kind == "date" else column, utc=True)
        seconds = to_seconds(times - UTC_EPOCH)
        if np.nansum(seconds % SECONDS_PER_DAY):
            zone = getattr(column.dtype, "tz", None) or "UTC"
            return {"type": "POSIXct", "values": seconds, "zone": str(zone)}
        return {"type": "Date", "values": seconds / SECONDS_PER_DAY}
    if kind in ("timedelta", "timedelta64"):
        return {"type": "double", "values": to_seconds(pd.to_timedelta(column))}
    types = sorted({type(value).__name__ for value in column.dropna()})
    raise InputError(
        f"The column {column.name!r} holds values of type {format_list(types)}. Make it numeric "
        "(pd.to_numeric), categorical, text, boolean or dates."
    )


def _encode_levels(column: "pd.Series[Any]", kind: str) -> dict[str, Any]:
    encoded = encode_categorical(pd.Categorical(column), is_text=kind == "string")
    levels = encoded["levels"]
    if len(set(levels)) < len(levels) or any("\0" in level for level in levels):
        raise InputError(
            f"The categories of {column.name!r} cannot be told apart as R's text. Rename them."
        )
    return encoded


def encode_categorical(values: pd.Categorical, *, is_text: bool) -> dict[str, Any]:
    """Encode a factor or a character vector for `build_column` in r_scripts/frames.R."""
    return {
        "type": "character" if is_text else "ordered" if values.ordered else "factor",
        "values": np.where(values.codes < 0, np.nan, values.codes + 1.0),
        "levels": [str(level) for level in values.categories],
    }


def _decode_column(column: dict[str, Any]) -> Any:
    (kind,), values = column["type"], column["values"]
    match kind:
        case "logical":
            return pd.array(values, dtype="boolean")
        case "Date" | "POSIXct":
            return from_r_times(values, is_date=kind == "Date")
        case "character" | "factor" | "ordered":
            codes = np.nan_to_num(values).astype(int) - 1
            factor = pd.Categorical.from_codes(codes, column["levels"], ordered=kind == "ordered")
            return factor.astype(object) if kind == "character" else factor
        case _:
            return np.array(values)


# rpy2 3.6 calls it NamedList.
_LIST_TYPES = ("OrdDict", "NamedList")


def is_converted(value: object) -> bool:
    return is_r_object(value) and type(value).__name__ in _LIST_TYPES


def restore_r_list(value: Any) -> Handle:
    """Rebuild a converted R list, restoring each fit's class, factors and names."""
    with get_r_lock():
        described = Handle(to_r(_describe_value(value)))
    return call("converted", "restore_list", described)


def _describe_value(value: Any) -> dict[str, Any]:
    """Describe `value` for `rebuild_node` in r_scripts/converted.R."""
    if is_converted(value):
        pairs = (
            (item.name, item.value) if hasattr(item, "name") else item for item in value.items()
        )
        return _describe_list("list", pairs)
    if isinstance(value, pd.DataFrame):
        return _describe_list("frame", value.items()) | {"rows": _encode_row_names(value.index)}
    if isinstance(value, np.recarray):
        return _describe_list("frame", ((name, value[name]) for name in value.dtype.names or ()))
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.Categorical):
        return _describe_vector(value)
    return {"type": "kept", "values": value if is_r_object(value) else None}


def _describe_list(kind: str, pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    items = list(pairs)
    return {
        "type": kind,
        "names": ["" if name is None else str(name) for name, _ in items],
        "values": {str(k): _describe_value(item) for k, (_, item) in enumerate(items)},
    }


def _encode_row_names(index: "pd.Index[Any]") -> Any:
    """Return the index as integers where possible, which transfer much faster than strings."""
    try:
        numbers = index.astype(np.int32)
    except (ValueError, OverflowError):
        return index.tolist()
    return numbers.to_numpy() if numbers.astype(str).equals(index) else index.tolist()


def _describe_vector(values: Any) -> dict[str, Any]:
    kind = values.dtype.kind
    if kind in "biuf":
        array = np.asarray(values)
        types = {"b": "logical", "f": "double"}
        return {"type": types.get(kind, "integer"), "values": array if array.ndim < 3 else None}
    if np.ndim(values) != 1:
        return {"type": "kept"}
    if kind == "M":
        since_epoch = pd.to_datetime(values, utc=True) - UTC_EPOCH
        seconds = np.asarray(since_epoch / np.timedelta64(1, "s"))
        zone = str(getattr(values.dtype, "tz", "UTC"))
        return {"type": "POSIXct", "values": seconds, "zone": zone}
    is_text = not isinstance(values.dtype, pd.CategoricalDtype)
    if values.dtype == object:  # R's NA arrives as an object of rpy2's.
        values = [value if isinstance(value, str) else None for value in values]
    return encode_categorical(pd.Categorical(values), is_text=is_text)
