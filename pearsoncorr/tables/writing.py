"""Writing a result table atomically, in the format that its file extension selects."""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow

from pearsoncorr.errors import InputError
from pearsoncorr.files import (
    SPREADSHEET_FORMULA_PREFIXES,
    check_suffix,
    detect_r_format,
    escape_spreadsheet_formula,
    expand_path,
    open_r_file,
    read_header,
    write_atomically,
)
from pearsoncorr.rbridge.frames import read_file, to_r_frame, write_file

Columns = Mapping[str, Any]

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".json", ".xlsx", ".rds")

_MAX_EXCEL_ROWS = 1_048_575
# The start of a JSON export, or of an .npz archive, whose first member is an array.
_MODEL_SIGNATURE = re.compile(rb'(?s).{0,40}"format": *"pearsoncorr-|PK\x03\x04.{26}\w+\.npy')


def to_columns(table: pd.DataFrame) -> dict[str, Any]:
    """Return one column for each level of the table's index, followed by its own columns."""
    index = table.index
    labels = {str(name or "row"): index.get_level_values(k) for k, name in enumerate(index.names)}
    return labels | {str(name): column for name, column in table.items()}


def write_table(columns: Columns, path: Path) -> None:
    """Write the columns to `path`, which must not hold a saved model."""
    suffix = check_suffix(path, TABLE_SUFFIXES)
    if _is_saved_model(expand_path(path), suffix):
        raise InputError(
            f"{path} holds a saved model or other objects, which the table would destroy. "
            "Choose another name, or delete that file first."
        )
    with write_atomically(path) as temporary:
        write_in_format(columns, suffix, temporary)


def write_in_format(columns: Columns, suffix: str, path: Path) -> None:
    """As `write_table`, in place, for a `path` that is already temporary."""
    writers: dict[str, Callable[[Columns, Path], None]] = {
        ".csv": partial(_write_delimited, delimiter=","),
        ".tsv": partial(_write_delimited, delimiter="\t"),
        ".parquet": _write_parquet,
        ".json": _write_json,
        ".xlsx": _write_excel,
        ".rds": _write_rds,
    }
    writers[suffix](columns, path)


def write_csv(columns: Columns, file: IO[bytes], delimiter: str = ",") -> None:
    """Write delimited text with full precision, and with spreadsheet formulas escaped."""
    import pyarrow.csv

    table = _to_arrow_table(columns)
    for index, field in enumerate(table.schema):
        is_text = field.type in (pyarrow.string(), pyarrow.large_string())
        if is_text and _has_formula_prefix(table[index]):
            escaped = map(escape_spreadsheet_formula, table[index].to_pylist())
            table = table.set_column(index, field, pyarrow.array(escaped, field.type))
    # Arrow would quote every name in the header.
    header = io.StringIO()
    writer = csv.writer(header, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(escape_spreadsheet_formula, table.column_names))
    file.write(header.getvalue().encode())
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    pyarrow.csv.write_csv(table, file, options)


def _is_saved_model(path: Path, suffix: str) -> bool:
    """Return whether the file is an export, an .npz, or an R file that is not a plain table."""
    r_format = None
    with suppress(InputError, OSError):  # An absent or empty file holds no model.
        if not path.is_file():
            return False
        if _MODEL_SIGNATURE.match(read_header(path)):
            return True
        r_format = detect_r_format(path)
    if r_format != "rds" or suffix != ".rds":
        return r_format is not None
    with suppress(InputError):  # A file that cannot be read is not known to be a table.
        if file := open_r_file(path):
            return not read_file(file, "is_plain_frame", notes=[])[0]
    return True


def _has_formula_prefix(text: Any) -> bool:
    """Test all cells in Arrow. A Python loop would add a quarter to the time of a save."""
    import pyarrow.compute

    prefixes = pyarrow.compute.utf8_slice_codeunits(text, 0, 1).unique()
    return not SPREADSHEET_FORMULA_PREFIXES.isdisjoint(prefixes.to_pylist())


def _to_arrow_table(columns: Columns) -> Any:
    return pyarrow.table({name: _to_arrow_array(values) for name, values in columns.items()})


def _to_arrow_array(values: Any) -> Any:
    if values.dtype == object or isinstance(values.dtype, pd.api.extensions.ExtensionDtype):
        is_native = values.dtype.kind in "biuf" or isinstance(values.dtype, pd.StringDtype)
        if not is_native:
            values = [None if pd.isna(value) else str(value) for value in values]
    return pyarrow.array(values, from_pandas=True)


def _write_delimited(columns: Columns, path: Path, delimiter: str) -> None:
    with path.open("wb") as file:
        write_csv(columns, file, delimiter)


def _write_parquet(columns: Columns, path: Path) -> None:
    import pyarrow.parquet

    with path.open("wb") as file:
        pyarrow.parquet.write_table(_to_arrow_table(columns), file)


def _write_json(columns: Columns, path: Path) -> None:
    # pandas' writer keeps only 15 digits.
    records = (
        "{" + ", ".join(f"{_to_json(name)}: {_to_json(value)}" for name, value in row.items()) + "}"
        for row in _to_arrow_table(columns).to_pylist()
    )
    path.write_text("[\n" + ",\n".join(records) + "\n]\n", encoding="utf-8")


def _to_json(value: Any) -> str:
    """Serialize one value. JSON has no infinity, but its parsers read 1e999 as one."""
    if isinstance(value, float):
        return repr(value).replace("inf", "1e999")
    return json.dumps(value, ensure_ascii=False, default=str)


def _write_excel(columns: Columns, path: Path) -> None:
    import xlsxwriter

    table = _to_arrow_table(columns)
    if table.num_rows > _MAX_EXCEL_ROWS:
        raise InputError(
            f"An Excel sheet holds {_MAX_EXCEL_ROWS:,} rows at most. Use .csv or .parquet."
        )
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as workbook:
        sheet = workbook.add_worksheet()
        sheet.freeze_panes(1, 1)
        for j, name in enumerate(table.column_names):
            for i, value in enumerate([name, *table[name].to_pylist()]):
                is_number = isinstance(value, int | float) and math.isfinite(value)
                if value is None or is_number:
                    sheet.write(i, j, value)
                else:
                    sheet.write_string(i, j, str(value))
    path.write_bytes(content.getvalue())


def _write_rds(columns: Columns, path: Path) -> None:
    write_file(to_r_frame(_to_arrow_table(columns).to_pandas()), path)
