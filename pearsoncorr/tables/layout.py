"""Separating a table's header and data from its titles, empty rows, repeated headers and totals."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from pearsoncorr.core.arrays import Booleans, Integers
from pearsoncorr.errors import InputError, format_list, warn
from pearsoncorr.formulas.column_types import MISSING_TEXT, PADDING, normalize_text
from pearsoncorr.tables.cells import (
    ANY_NUMBER,
    WORKSHEET_POINT,
    Cells,
    find_cells,
    match_cells,
    normalize_cells,
    to_mask,
    trim_cells,
)
from pearsoncorr.tables.inputs import RawTable

Row = list[str]

SAMPLE_ROW_COUNT = 200

_NUMBER = re.compile(ANY_NUMBER, re.ASCII)
_TOTAL_LABEL = re.compile(r"(?i)(grand |sub)?(totals?|totaal|totale|sum|summe|gesamt|insgesamt):?")
_MIN_UNLABELLED_TOTAL_TERMS = 5


@dataclass(frozen=True)
class Header:
    line: int
    """The header's line number, from 1."""
    names: Row
    """The column names, with "" for a column that has none."""
    rows_above: Mapping[int, Row]
    rows_below: Mapping[int, Row]
    """The first rows of the body that are neither empty nor repeated headers, by line number."""


def find_header(rows: Iterable[tuple[int, Row]], path: str, *, may_have_title: bool) -> Header:
    """Find the header among the first rows, which come with their line numbers."""
    sample: dict[int, Row] = {}
    for line, row in rows:
        if any(cells := [normalize_text(cell.strip(PADDING + WORKSHEET_POINT)) for cell in row]):
            sample[line] = cells
        if len(sample) == SAMPLE_ROW_COUNT:
            break
    items = list(sample.items())
    index = _count_title_rows(sample) if may_have_title and len(items) > 1 else 0
    line, names = items[index] if items else (0, [])
    rows_below = {n: row for n, row in items[index + 1 :] if row != names or len(names) == 1}
    if not rows_below:
        raise _make_no_data_error(path)
    first_row = next(iter(rows_below.values()))
    is_number = list(map(_is_number, names))
    if may_have_title and any(is_number) and is_number == list(map(_is_number, first_row)):
        raise InputError(
            f"Line {line} of {path} holds numbers where the column names should be. Add a "
            f"header line or, if these are the names, set skip={line - 1} (--skip {line - 1})."
        )
    names = [name.replace(WORKSHEET_POINT, ".") for name in names]
    return Header(line, names, dict(items[:index]), rows_below)


def find_rows_equal_to(row: Iterable[str], columns: Sequence[Cells]) -> Integers:
    """Return the indices of the rows whose cells equal `row`. A missing number equals any cell."""
    indices = np.arange(len(columns[0]))
    # Numeric columns are the cheapest to test.
    for value, cells in sorted(zip(row, columns, strict=True), key=lambda pair: _is_text(pair[1])):
        cells = cells if len(indices) == len(cells) else cells.take(indices)
        if _is_text(cells):
            cells = (
                trim_cells(cells) if value.isascii() else normalize_cells(cells.combine_chunks())
            )
        indices = indices[
            find_cells(cells, [value]) if _is_text(cells) else to_mask(cells.is_null())
        ]
        if not len(indices):
            break
    return indices


def build_table(
    header: Header,
    columns: Sequence[Cells],
    lines: Integers,
    is_blank_line: Booleans,
    path: str,
    default_decimal: str | None,
) -> RawTable:
    """Drop the rows that are not data, with warnings, and the unnamed columns that are empty.

    `columns` are chunked arrays, and `lines` has the line number of each of their rows.
    """
    is_empty = np.zeros(len(lines), bool)
    is_empty[find_rows_equal_to([""] * len(columns), columns)] = True
    copies = find_rows_equal_to(header.names, columns)
    # In a table of one text column, a cell that equals the header may be a level.
    if len(columns) == 1 and not match_cells(trim_cells(columns[0]), ANY_NUMBER).any():
        copies = copies[:0]
    first_line, first_row = next(iter(header.rows_below.items()))
    is_rule = not "".join(first_row).strip("-") and max(map(len, first_row)) > 1
    is_data = ~is_empty & ~(is_rule & (lines == first_line))
    is_data[copies] = False
    if not is_data.any():
        raise _make_no_data_error(path)

    named_columns = [
        (name, cells if is_data.all() else cells.filter(is_data))
        for name, cells in zip(header.names, columns, strict=True)
    ]
    named_columns = [
        (name, cells)
        for name, cells in named_columns
        if name or not find_cells(trim_cells(cells), [""]).all()
    ]
    width = len(named_columns)
    # A blank line can be an observation only in a table of one column, before its last value.
    may_be_row = ~is_blank_line | ((width == 1) & (lines < lines[is_data][-1]))
    dropped_lines = {
        "above the header. If that is wrong, set skip= (--skip)": [
            line for line, row in header.rows_above.items() if _is_full(_count_cells(row), width)
        ],
        "a copy of the header. If it is data, rename a column": lines[copies].tolist(),
        "a rule under the header. If it is data, move it down": [first_line] if is_rule else [],
        "empty. To keep an empty row, write NA in it": lines[is_empty & may_be_row].tolist(),
    }
    warnings = [
        f"Left out line{'s' * (len(numbers) > 1)} {format_list(numbers)} of {path}, as {reason}."
        for reason, numbers in dropped_lines.items()
        if numbers
    ]
    names, arrays = zip(*named_columns, strict=True)
    frame = make_frame(names, map(pd.arrays.ArrowExtensionArray, arrays))
    return RawTable(frame, is_typed=False, default_decimal=default_decimal, warnings=warnings)


def make_frame(names: Iterable[str], arrays: Iterable[Any]) -> pd.DataFrame:
    """Return a frame of the arrays, whose names may have duplicates."""
    return pd.DataFrame(dict(enumerate(arrays)), copy=False).set_axis(list(names), axis="columns")


def transpose_rows(rows: Collection[Row], width: int) -> list[Cells]:
    """Return the first `width` columns as chunked arrays, with "" where a row is too short."""
    padded = (row if len(row) >= width else row + [""] * (width - len(row)) for row in rows)
    columns = islice(zip(*padded, strict=False), width)
    return [pyarrow.chunked_array([cells], pyarrow.large_string()) for cells in columns]


def check_total_row(frame: pd.DataFrame, path: str, levels: Mapping[str, Collection[str]]) -> None:
    """Reject a last row whose label and values both indicate totals; warn if only one does.

    `levels` are each column's values in the fit, which are never taken for such a label.
    """
    if frame.empty:
        return
    numbers = [column.to_numpy(float) for _, column in frame.select_dtypes("number").items()]
    texts = [column for _, column in frame.items() if column.dtype.kind == "O"]
    for text in [frame.index.to_series(), *texts]:
        label = text.iloc[-1]
        is_label = isinstance(label, str) and _TOTAL_LABEL.fullmatch(label)
        if is_label and label not in levels.get(str(text.name), ()):
            has_label = (text == label).to_numpy(bool, na_value=False)
            _check_labelled_total(frame, numbers, has_label, path)
            return
    sums = [_is_sum(column[:-1], column[-1]) for column in numbers if np.isfinite(column[-1])]
    if len(frame) > _MIN_UNLABELLED_TOTAL_TERMS and 2 * sum(sums) > len(sums):
        warn([f"The last row of {path} is the sum of the others. If it is a total, delete it."])


def _is_text(cells: Cells) -> bool:
    return cells.type == pyarrow.large_string()


def _make_no_data_error(path: str) -> InputError:
    return InputError(f"{path} has no data under a header. Check the file, and skip= (--skip).")


def _count_title_rows(sample: Mapping[int, Row]) -> int:
    """Count the rows above the header: the first full row, or a later row of text over numbers."""
    lines, rows = list(sample), list(sample.values())
    counts = list(map(_count_cells, rows))
    width = Counter(reversed(counts)).most_common(1)[0][0]
    first = next(index for index, cell_count in enumerate(counts) if _is_full(cell_count, width))
    if first and counts[first - 1] == 1 and width == 2 and any(map(_is_number, rows[first])):
        return first - 1  # The header of one column beside row names.
    for index in range(first + 1, len(rows) - 1):
        is_below_title = (
            counts[index] > max(counts[:index])
            or (index == first + 1 and lines[index] > lines[first] + 1)
            or all(row[0].startswith("#") for row in rows[:index])
        )
        if is_below_title and _is_name_row(rows[index]) and any(map(_is_number, rows[index + 1])):
            return index
    return first


def _count_cells(row: Row) -> int:
    return len(row) - row.count("")


def _is_full(cell_count: int, width: int) -> bool:
    """Return whether a row has enough non-empty cells to belong to a table of this width."""
    return cell_count >= max(width - 1, min(width, 2))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _is_name_row(row: Row) -> bool:
    """Return whether every cell could be a column name. The one above row names may be empty."""
    return not any(map(_is_number, row)) and set(row[1:]).isdisjoint(MISSING_TEXT)


def _check_labelled_total(
    frame: pd.DataFrame, numbers: list[Any], has_label: Booleans, path: str
) -> None:
    """Check a last row labelled as a total. A repeated label is a level, unless its rows sum."""
    ends = np.flatnonzero(has_label)
    starts = np.append(0, ends[:-1] + 1)
    is_total = any(_is_sum(column[~has_label], column[-1]) for column in numbers)
    are_subtotals = any(
        all(_is_sum(column[a:b], column[b], min_terms=1) for a, b in zip(starts, ends, strict=True))
        for column in numbers
    )
    if is_total or are_subtotals or (len(ends) == 1 and frame.iloc[-1].isna().any()):
        raise InputError(
            f"The last row of {path} looks like a total, which would be fitted as data. "
            "Delete it; if it is data, move it up."
        )
    if len(ends) == 1:
        warn([f"The last row of {path} is labelled as a total. If it is one, delete it."])


def _is_sum(terms: Any, total: float, min_terms: int = 2) -> bool:
    terms = terms[np.isfinite(terms)]
    # Totals are often computed before the terms are rounded for display.
    return bool(np.count_nonzero(terms) >= min_terms and np.isclose(terms.sum(), total, 1e-3, 0))
