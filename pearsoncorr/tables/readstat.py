"""Stata, SPSS and SAS files, read by the ReadStat library."""

import codecs
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.errors import InputError
from pearsoncorr.files import MAX_BYTES, check_uncompressed_size, make_corrupt_file_error
from pearsoncorr.frames import infer_value_type
from pearsoncorr.tables.delimited import warn_of_code_page
from pearsoncorr.tables.inputs import RawTable, ReadOptions, Source

_MAX_ROWS = 2**31 - 1
_TRANSPORT_RECORD_BYTES = 80
_SAS_BUILT_IN_FORMAT = re.compile(
    r"(?i)(BESTD?|COMMAX?|DOLLARX?|EUROX?|NEGPAREN|NL\w+|NUMX|PERCENTN?|YEN|[DEFZ])?[\d.]*"
)


def read_stata(source: Source, options: ReadOptions) -> RawTable:
    # The labels come last, and without them a factor would be read as numbers.
    if source.header.startswith(b"<") and b"</stata_dta>" not in source.trailer:
        raise make_corrupt_file_error(source.name, "its end is missing")
    return _read_labelled("read_dta", source, options)


def read_spss(source: Source, options: ReadOptions) -> RawTable:
    return _read_labelled("read_sav", source, options)


def read_spss_portable(source: Source, options: ReadOptions) -> RawTable:
    if not source.trailer.rstrip(b"\r\n\x1a ").endswith(b"Z"):
        raise make_corrupt_file_error(source.name, "its end is missing")
    return _read_labelled("read_por", source, options)


def read_sas(source: Source, options: ReadOptions) -> RawTable:
    frame, metadata = _parse_file("read_sas7bdat", source, options.encoding)
    return RawTable(frame, external_formats=_find_custom_formats(metadata))


def read_sas_transport(source: Source, options: ReadOptions) -> RawTable:
    # ReadStat takes whatever follows the header for rows.
    if source.size % _TRANSPORT_RECORD_BYTES:
        raise make_corrupt_file_error(source.name, "its last record is incomplete")
    blocks = iter(partial(source.rewind().read, 10_000 * _TRANSPORT_RECORD_BYTES), b"")
    if sum(block.count(b"HEADER RECORD*******MEMB") for block in blocks) > 1:
        raise InputError(f"{source.name} holds several data sets. Export only the one to be used.")
    frame, metadata = _parse_file("read_xport", source, options.encoding)
    _check_transport_rows(source, sum(metadata.variable_storage_width.values()))
    return RawTable(frame, external_formats=_find_custom_formats(metadata))


def _check_transport_rows(source: Source, row_bytes: int) -> None:
    """Reject a truncated file. Only spaces may follow the last row, and version 8 counts rows."""
    records = iter(partial(source.rewind().read, _TRANSPORT_RECORD_BYTES), b"")
    header = next(record for record in records if record.startswith(b"HEADER RECORD*******OBS"))
    start, count = source.file.tell(), header[48:63].strip()
    rows = (source.size - start) // row_bytes
    source.file.seek(start + rows * row_bytes)
    if source.file.read().strip(b" "):
        raise make_corrupt_file_error(source.name, "its last row is incomplete")
    if count.isdigit() and rows < int(count):
        raise make_corrupt_file_error(source.name, f"it has {rows:,} of its {int(count):,} rows")


def _read_labelled(reader: str, source: Source, options: ReadOptions) -> RawTable:
    frame, metadata = _parse_file(reader, source, options.encoding)
    return RawTable(frame, value_labels=metadata.variable_value_labels)


def _find_custom_formats(metadata: Any) -> dict[str, str]:
    """Return each column's user-defined format, whose labels SAS keeps in a separate catalog."""
    formats = metadata.original_variable_types.items()
    return {name: text for name, text in formats if not _SAS_BUILT_IN_FORMAT.fullmatch(text or "")}


def _parse_file(reader: str, source: Source, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    """Return the frame, with NA for the declared missing codes, and pyreadstat's metadata."""
    import pyreadstat

    read = getattr(pyreadstat, reader)
    try:
        if encoding is not None:
            read = partial(read, encoding=codecs.lookup(encoding).name)
        frame, metadata = _read_within_limit(read, source)
    except (UnicodeError, LookupError) as error:
        if encoding is not None or reader == "read_por":
            raise _make_encoding_error(source, error) from None
        warn_of_code_page(source.name)
        return _parse_file(reader, source, "cp1252")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OverflowError) as error:
        if re.search("encoding|character set", str(error)):
            raise _make_encoding_error(source, error) from None
        raise make_corrupt_file_error(source.name, str(error)) from None
    if frame.empty:
        raise InputError(f"{source.name} has no rows. Check the program that wrote it.")
    return frame.apply(_to_numpy_dtype), metadata


@np.errstate(invalid="ignore")  # pandas 3.0 casts a missing duration to an integer.
def _read_within_limit(read: Callable[..., Any], source: Source) -> tuple[pd.DataFrame, Any]:
    """Read within the size limit, although rows may be compressed and their count undeclared."""
    _, header = read(source.rewind(), metadataonly=True)
    row_bytes = sum(max(width, 8) for width in header.variable_storage_width.values()) or 1
    check_uncompressed_size(row_bytes * (header.number_rows or 0), source.name)
    # pyreadstat recognises only some of Stata's date formats.
    formats = list(filter(None, header.original_variable_types.values()))
    frame, metadata = read(
        source.rewind(),
        row_limit=int(min(MAX_BYTES.value / row_bytes + 1, _MAX_ROWS)),
        extra_date_formats=[text for text in formats if re.match("%-?t?d", text)],
        extra_datetime_formats=[text for text in formats if re.match("%-?tc[^Hh]", text)],
    )
    check_uncompressed_size(row_bytes * len(frame), source.name)
    # pyreadstat converts a duration to a time of day, which loses its days and its sign.
    if durations := [name for name in frame if infer_value_type(frame[name]) == "time"]:
        counts, _ = read(source.rewind(), usecols=durations, disable_datetime_conversion=True)
        for name in durations:
            is_stata = header.original_variable_types[name].startswith("%")
            frame[name] = pd.to_timedelta(counts[name].astype(float), "ms" if is_stata else "s")
    return frame, metadata


def _to_numpy_dtype(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Convert the objects that pyreadstat returns for dates and for integers with NA."""
    match infer_value_type(column) if column.dtype == object else None:
        case "integer" | "floating" | "mixed-integer-float" | "empty":
            return column.astype(float)
        case "date" | "datetime":
            return column.astype("datetime64[us]")
        case _:
            return column


def _make_encoding_error(source: Source, error: Exception) -> InputError:
    hint = "Set encoding= (--encoding)."
    return InputError(f"Cannot read the text in {source.name} ({error}). {hint}")
