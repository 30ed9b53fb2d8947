"""`read_table`: detect a data file's format, read it, and assign row names and column types."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import pyarrow

from pearsoncorr.errors import InputError, check_count, suggest_choice, warn
from pearsoncorr.files import (
    RFile,
    StrPath,
    check_uncompressed_size,
    expand_path,
    make_corrupt_file_error,
    parse_r_signature,
)
from pearsoncorr.frames import attach_input_file, infer_value_type
from pearsoncorr.rbridge.frames import read_frame
from pearsoncorr.tables import readstat
from pearsoncorr.tables.cells import (
    DateOrder,
    NumberFormat,
    normalize_cells,
    restore_points,
    to_cells,
)
from pearsoncorr.tables.columns import FileColumn
from pearsoncorr.tables.delimited import read_delimited
from pearsoncorr.tables.inputs import RawTable, ReadOptions, Source, open_source
from pearsoncorr.tables.layout import check_total_row
from pearsoncorr.tables.workbook import read_workbook


@dataclass(frozen=True)
class _Format:
    description: str
    read: Callable[[Source, ReadOptions], RawTable]
    options: Collection[str] = ()
    """Which of encoding, delimiter, skip, sheet and name apply to the format."""


def read_table(
    path: StrPath,
    *,
    columns: Collection[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    date_order: DateOrder | None = None,
    skip: int | None = None,
    row_names: str | bool | None = None,
    missing: Collection[str] | None = None,
    factors: Collection[str] = (),
    sheet: str | None = None,
    name: str | None = None,
) -> pd.DataFrame:
    """Read delimited text or a file of Excel, Parquet, R, Stata, SPSS or SAS, by its content.

    Parameters
    ----------
    path : str or path-like
        The data file, or ``"-"`` for standard input. It may be compressed by gzip, bzip2, xz,
        zstd or zip.
    columns : collection of str, optional
        The columns that will be used; all by default. Any other that cannot be parsed stays text.
    encoding, delimiter : str, optional
        Those of a text file, detected by default. `encoding` also overrides that of a Stata,
        SPSS or SAS file.
    decimal, thousands : str, optional
        The separators in numbers that are stored as text, detected where they are unambiguous.
    date_order : {"dmy", "mdy"}, optional
        How to read 01/02/2024. By default, a day past the 12th in the column must decide it.
    skip : int, optional
        The number of lines above the header. Detected by default.
    row_names : str or bool, optional
        The column of row labels: its name, True for the first or False for none. By default,
        a first column that has no name and no duplicates.
    missing : collection of str, optional
        The strings that mean a missing value, in place of the defaults. An empty cell always does.
        A labelled value can be named by its label.
    factors : collection of str, optional
        Columns to make categorical.
    sheet, name : str, optional
        The worksheet, or the data frame of an R file or the file of a zip archive, where there
        are several.

    Returns
    -------
    pandas.DataFrame
        Every column, indexed by the row names as strings, or else by 1, 2, ...

    Raises
    ------
    InputError
        If the file is damaged, too large or ambiguous, or a used column holds numbers
        or dates among cells that are neither.

    Notes
    -----
    A Stata or SPSS column whose values all have labels becomes categorical, with its levels in
    the order of their codes. The codes that the file declares missing are missing.

    Examples
    --------
    >>> import gzip, pathlib, tempfile
    >>> import pearsoncorr as pc
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     path = pathlib.Path(directory, "claims.csv.gz")
    ...     _ = path.write_bytes(gzip.compress(b"day;cost\\n3 Jan 2024;1.250,5\\n"))
    ...     pc.read_table(path)
             day    cost
    1 2024-01-03  1250.5
    """
    options = ReadOptions(
        columns=None if columns is None else _to_string_list(columns),
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        date_order=date_order,
        skip=skip,
        row_names=row_names,
        missing=None if missing is None else _to_string_list(missing),
        factors=_to_string_list(factors),
        sheet=sheet,
        name=name,
    )
    return read_with_options(path, options)


def read_with_options(path: StrPath, options: ReadOptions) -> pd.DataFrame:
    """Run `read_table`, with its arguments as one object."""
    options = _validate_options(options)
    with open_source(expand_path(path), options) as source:
        if options.name == source.member:
            options = replace(options, name=None)
        file_format = _detect_format(source.header)
        _reject_inapplicable_options(file_format, options, source.name)
        table = file_format.read(source, options)
    warn(table.warnings)
    table = replace(table, frame=_assign_labels(table, source.name, options))
    frame = _assign_types(table, options)
    if not table.is_typed:
        levels = {name: fitted.known_values for name, fitted in (options.types or {}).items()}
        check_total_row(frame, source.name, levels)
    attach_input_file(frame, path)
    return frame


def _to_string_list(values: Collection[str]) -> list[str]:
    return list(map(str, values)) if pd.api.types.is_list_like(values) else [str(values)]


def _validate_options(options: ReadOptions) -> ReadOptions:
    NumberFormat.from_options(options.decimal, options.thousands)
    if options.date_order not in (None, "dmy", "mdy"):
        raise InputError(
            f"date_order= (--date-order) must be 'dmy' or 'mdy'; got {options.date_order!r}."
        )
    if options.row_names and not isinstance(options.row_names, str | bool):
        raise InputError(
            "row_names must be a column's name, or True for the first column; "
            f"got {options.row_names!r}."
        )
    if not isinstance(options.sheet, str | None):
        raise InputError(f"sheet must be a worksheet's name, as a string; got {options.sheet!r}.")
    if options.skip is None:
        return options
    return replace(options, skip=check_count("skip= (--skip)", options.skip, minimum=0))


def _detect_format(header: bytes) -> _Format:
    """Return the format whose signature starts the file, or else delimited text."""
    if parse_r_signature(header):
        return _Format("an R file", _read_r_file, {"name"})
    # The signature of an SPSS portable file follows 456 characters, in lines of 80.
    if re.sub(rb"[\r\n]", b"", header).find(b"SPSSPORT") > 200:
        return _Format("an SPSS portable file", readstat.read_spss_portable)
    formats = {
        # A control byte distinguishes Parquet from a CSV whose first column is named PAR1.
        rb"(?s)PAR1.*\x15": _Format("a Parquet file", _read_parquet),
        rb"PK\x03\x04|PK\x05\x06|\xd0\xcf\x11\xe0": _Format(
            "a workbook", read_workbook, {"sheet", "skip"}
        ),
        # Before Stata 13: the format version, the byte order and the file type.
        rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": _Format(
            "a Stata file", readstat.read_stata, {"encoding"}
        ),
        rb"\$FL[23]": _Format("an SPSS file", readstat.read_spss, {"encoding"}),
        rb"\0{12}\xc2\xea\x81\x60": _Format("a SAS file", readstat.read_sas, {"encoding"}),
        rb"HEADER RECORD\*{7}LIB": _Format(
            "a SAS transport file", readstat.read_sas_transport, {"encoding"}
        ),
    }
    text = _Format("a text file", read_delimited, {"encoding", "delimiter", "skip"})
    return next((formats[signature] for signature in formats if re.match(signature, header)), text)


def _reject_inapplicable_options(file_format: _Format, options: ReadOptions, path: str) -> None:
    for option in "delimiter", "encoding", "name", "sheet", "skip":
        if getattr(options, option) is not None and option not in file_format.options:
            flag = options.name_flag if option == "name" else f"{option}= (--{option})"
            raise InputError(
                f"{path} is {file_format.description}, to which {flag} does not apply. Omit it."
            )


def _read_r_file(source: Source, options: ReadOptions) -> RawTable:
    r_format = parse_r_signature(source.header)
    assert r_format is not None
    file = RFile(Path(source.name), r_format, source.rewind().read())
    frame = read_frame(file, options.name, options.columns, options.name_flag)
    return RawTable(frame, has_empty_text=True)


def _read_parquet(source: Source, _: ReadOptions) -> RawTable:
    """Read within the size limit. A named index that pandas saved becomes columns."""
    from pyarrow import parquet

    try:
        # Spark's timestamps would overflow nanoseconds after the year 2262.
        with parquet.ParquetFile(source.rewind(), coerce_int96_timestamp_unit="us") as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            # Run-length encoding understates the size, so count at least 8 bytes for a cell.
            size = sum(max(g.total_byte_size, 8 * g.num_rows * g.num_columns) for g in groups)
            check_uncompressed_size(size, source.name)
            # The size of dictionary-encoded text is known only as it is read.
            batches, size = [], 0
            for batch in file.iter_batches(batch_size=4096):
                size += batch.nbytes
                check_uncompressed_size(size, source.name)
                batches.append(batch)
            frame = pyarrow.Table.from_batches(batches, file.schema_arrow).to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise make_corrupt_file_error(source.name, str(error).strip()) from None
    if frame.index.names != [None]:
        frame = frame.reset_index(allow_duplicates=True)
    return RawTable(frame, has_empty_text=True)


def _assign_labels(table: RawTable, path: str, options: ReadOptions) -> pd.DataFrame:
    """Return the frame with its row labels, and with a name such as V3 for an unnamed column."""
    frame, row_names = table.frame, options.row_names
    names = [str(name) or f"V{j}" for j, name in enumerate(frame.columns, 1)]
    for name in [*options.factors, *([row_names] if isinstance(row_names, str) else [])]:
        if name not in names:
            raise InputError(f"{path} has no column {name!r}. {suggest_choice(name, names)}")
        column = frame.iloc[:, names.index(name)]
        if table.is_typed and infer_value_type(column) in ("mixed", "unknown-array"):
            raise InputError(f"The column {name!r} holds nested values. Choose another.")
    if row_names is None and list(frame.columns[:1]) == [""] and frame.iloc[:, 0].is_unique:
        row_names = True
    frame = frame.set_axis(names, axis="columns")
    if row_names and names:
        index = 0 if row_names is True else names.index(row_names)
        cells = to_cells(frame.iloc[:, index])
        cells = restore_points(cells if table.is_typed else normalize_cells(cells)).fill_null("NA")
        others = [j for j in range(len(names)) if j != index]
        return frame.iloc[:, others].set_axis(pd.Index(cells.to_pandas()))
    if row_names is False or frame.index.equals(pd.RangeIndex(len(frame))):
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    return frame if frame.index.equals(pd.RangeIndex(1, len(frame) + 1)) else frame.rename(str)


def _assign_types(table: RawTable, options: ReadOptions) -> pd.DataFrame:
    """Return the frame with typed columns, and with their ColumnMetadata attached."""
    columns = [FileColumn(values, table, options) for _, values in table.frame.items()]
    arrays = [column.to_array() for column in columns]
    frame = pd.DataFrame(dict(enumerate(arrays)), table.frame.index, copy=False)
    frame = frame.set_axis(table.frame.columns, axis="columns")
    for column, array in zip(columns, arrays, strict=True):
        column.build_metadata(array).attach(frame, column.name)
    return frame
