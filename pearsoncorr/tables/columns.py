"""Assigning each column its type, from the file format, its cells, its value labels or a fit."""

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from pearsoncorr.core.arrays import Booleans
from pearsoncorr.errors import InputError, format_list, format_row_list, warn
from pearsoncorr.formulas.column_types import (
    ISO_DAY,
    MISSING_TEXT,
    ColumnType,
    LevelIndex,
    filter_missing_spellings,
    is_plain_value,
)
from pearsoncorr.formulas.values import Level
from pearsoncorr.frames import ZONE_SUFFIX, ColumnMetadata, infer_value_type
from pearsoncorr.tables.cells import (
    AMBIGUOUS_NUMBER,
    ANY_NUMBER,
    WORKSHEET_POINT,
    YEAR_LAST_DATE,
    Cells,
    DateOrder,
    NumberFormat,
    find_cells,
    infer_decimal,
    list_iso_candidates,
    match_cells,
    normalize_cells,
    restore_points,
    set_null,
    to_cells,
    to_mask,
)
from pearsoncorr.tables.inputs import RawTable, ReadOptions

ValueLabels = Mapping[Any, str]

# These are missing among numbers, dates and logicals, but may be levels in a text column.
_MISSING_SYMBOL = r"[.?]|[-–—]+"
_MISSING_UNLESS_TEXT = rf"{_MISSING_SYMBOL}|(?i:na|nan|nat|none|missing|n\.a\.?|#nv|#null!)"

# A number with a currency, a unit, a percent sign, quotes or brackets.
_FORMATTED_NUMBER = (
    r"[-+−–=\"'(\p{Sc}\s\pZ]*(?:(?:USD|EUR|GBP|CHF|JPY|CAD|AUD|R\$|kr\.?)\pZ?|[A-Z]{3}\pZ)?[-.,]?"
    rf"\p{{Nd}}[\p{{Nd}}.,．'’_\pZ{WORKSHEET_POINT}]*(?:[eEdD][+-]?\d+)?"
    r"[\pL°/²³]*[-%\"')*\p{Sc}]*"
)
_ORDINAL = r"\d+(?:st|nd|rd|th)"
_MONTH = r"(?i:jan|feb|fév|m[aä]r|a[pv]r|ma[iy]|ju[nli]|aug|aoû|sep|o[ck]t|nov|d[eé][cz])\pL*\.?"
_ANY_DATE = (
    rf"(?:\pL+,? )?(?:\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|\d{{1,4}}\pL*[-/. ]*{_MONTH}[-/, ]*\d+"
    rf"|{_MONTH}[-/ ]\d+\pL*(?:,? \d+)?|\d{{4}}[-/](?:0\d|1[0-2])|\d\d?/\d{{4}}|\d{{4}}年.*日"
    r"|\d+:\d\d(?::[\d.]+)?)(?:[T,: ].*)?"
)

_MISSING_OPTION = "missing= (--missing)"
_FACTORS_OPTION = "factors= (--factor)"
_MARK_OPTIONS = "decimal= (--decimal) or thousands= (--thousands)"
_DATE_ORDER_OPTION = "date_order= (--date-order)"


@dataclass(frozen=True)
class ParseOptions:
    number_format: NumberFormat | None
    default_decimal: str | None
    missing: Collection[str] | None
    date_order: DateOrder | None
    keeps_clock_time: bool = False
    """Whether to drop a time's UTC offset, in place of converting the time to UTC."""


class FileColumn:
    """One column of a RawTable, with the options that determine its type."""

    def __init__(self, values: "pd.Series[Any]", table: RawTable, options: ReadOptions) -> None:
        self.name = str(values.name)
        self._values, self._table, self._options = values, table, options
        self._labels = table.value_labels.get(self.name, {})
        self._fitted = options.get_fitted_type(self.name)
        self._parse_options = ParseOptions(
            NumberFormat.from_options(options.decimal, options.thousands),
            table.default_decimal,
            # A typed format has its own representation of a missing value.
            (options.missing or []) if table.is_typed else options.missing,
            options.date_order,
            keeps_clock_time=self._fitted is not None and self._fitted.type == "Date",
        )

    def to_array(self) -> Any:
        """Return the typed values. An unused column that cannot be parsed stays text."""
        is_used = self._options.is_used(self.name)
        try:
            array = self._convert()
        except InputError:
            if is_used:
                raise
            return self._make_parser().to_text()
        sas_format = self._table.external_formats.get(self.name)
        was_text = self._fitted is not None and self._fitted.is_text
        if (self._labels or sas_format) and is_used and not was_text:
            _warn_of_numeric_codes(pd.Series(array, name=self.name), self._labels, sas_format)
        return array

    def build_metadata(self, array: Any) -> ColumnMetadata:
        """Return the properties of the column that `array`, from `to_array`, does not show."""
        if self._labels:
            codes = sorted(self._values.dropna().unique().tolist())
            pairs = zip(_make_level_names(codes, self._labels), codes, strict=True)
            return ColumnMetadata({level: code for level, code in pairs if code in self._labels})
        if self._table.is_typed:
            return ColumnMetadata.from_frame(self._table.frame, self.name)
        if self._options.types is not None:
            return ColumnMetadata()
        is_text = array.dtype.kind == "O"
        return ColumnMetadata(
            was_trimmed=is_text and not normalize_cells(self._cells).equals(self._cells),
            zone="offsets" if isinstance(array.dtype, pd.DatetimeTZDtype) else "",
        )

    @cached_property
    def _cells(self) -> Cells:
        return to_cells(self._values)

    def _make_parser(self) -> "CellParser":
        cells = self._cells if self._table.is_typed else normalize_cells(self._cells)
        return CellParser(self.name, cells, self._values.index, self._parse_options)

    def _convert(self) -> Any:
        values, missing = self._values, self._parse_options.missing
        is_factor = self.name in self._options.factors
        if self._labels and values.isin(self._labels).any():
            return _apply_labels(values, self._labels, missing or (), is_factor=is_factor)
        has_cells = isinstance(values.dtype, pd.ArrowDtype) and not self._table.is_typed
        if not (has_cells or infer_value_type(values) == "string"):
            array = _mask_missing(values, missing)
            return pd.Categorical(array) if is_factor else array
        if self._fitted:
            return self._convert_to_fitted_type(self._fitted)
        parser = self._make_parser()
        if is_factor:
            return parser.to_factor()
        if self.name in self._options.groups:
            return parser.to_group_labels()
        array = parser.to_inferred_type()
        has_numbers = array.dtype.kind in "if" and not array.isna().all()
        if self._table.is_typed and has_numbers and not self._parse_options.number_format:
            raise InputError(
                f"The column {self.name!r} holds numbers that were saved as text. Read them as "
                f"numbers with decimal= (--decimal), or as levels with {_FACTORS_OPTION}."
            )
        return array

    def _convert_to_fitted_type(self, fitted: ColumnType) -> Any:
        # Parse each distinct cell once.
        encoded = self._cells.dictionary_encode(null_encoding="encode")
        distinct, indices = encoded.dictionary, encoded.indices.to_numpy()
        index = pd.RangeIndex(len(distinct))
        parser = CellParser(self.name, normalize_cells(distinct), index, self._parse_options)
        if fitted.is_text:
            if self._table.has_empty_text and "" in distinct.to_pylist():
                fitted = replace(fitted, literals=(*fitted.literals, ""))
            return parser.to_fitted_text(distinct, fitted).take(indices)
        if self._table.is_typed and fitted.is_inferred and match_cells(distinct, r"0\d+").any():
            return self._values.array  # The fit may have had text too, in which 01 is not 1.
        with suppress(InputError):
            return parser.to_inferred_type().take(indices)
        return self._make_parser().to_inferred_type()  # Raise the error with the row labels.


class CellParser:
    """Converts normalized text cells to typed values. Numbers never become a factor unasked."""

    def __init__(self, name: str, cells: Cells, index: "pd.Index[Any]", options: ParseOptions):
        self.name, self.index, self.options = name, index, options
        # `cells` has the nulls of a text column, and `values` those of any other type.
        if options.missing is None:
            self.cells = set_null(cells, find_cells(cells, MISSING_TEXT))
            self.values = set_null(self.cells, match_cells(self.cells, _MISSING_UNLESS_TEXT))
        else:
            is_missing = find_cells(restore_points(cells), ["", *options.missing])
            self.cells = self.values = set_null(cells, is_missing)
        self.is_present = to_mask(self.values.is_valid())

    def to_text(self) -> Any:
        return restore_points(self.cells).to_pandas().array

    def to_factor(self) -> Any:
        """Return a categorical, with numeric levels in numeric order, as in R's factor."""
        values = restore_points(self.values)
        levels = values.drop_null().unique()
        if not len(levels) or not NumberFormat(".").match(levels).all():
            return pd.Categorical(self.to_text())
        order = np.argsort(NumberFormat(".").parse(levels))
        return pd.Categorical(values.to_pandas(), levels.take(order).to_pylist())

    def to_group_labels(self) -> Any:
        """Return the inferred type, or text if parsing fails or merges codes such as 01 and 1."""
        with suppress(InputError):
            array = self.to_inferred_type()
            if len(array.dropna().unique()) >= len(self.values.drop_null().unique()):
                return array
        return self.to_text()

    def to_inferred_type(self) -> Any:
        """Return numbers, dates, booleans or text, whichever most of the cells are."""
        values, present = self.values, self.is_present
        is_number = match_cells(values, ANY_NUMBER)
        if is_number[present].all() and (present.any() or len(self.cells.drop_null().unique()) < 2):
            return self._parse_numbers()
        if self._is_majority(match_cells(values, _ANY_DATE)):
            return self._parse_dates()
        is_formatted = match_cells(values, _FORMATTED_NUMBER) & ~match_cells(values, _ORDINAL)
        if self._is_majority(is_number | is_formatted):
            return self._parse_numbers()
        if present.any() and match_cells(values, "(?i:true|false)")[present].all():
            return pd.arrays.BooleanArray(match_cells(values, "(?i:true)"), ~present)
        self._reject_rows(
            ~present & match_cells(self.cells, _MISSING_SYMBOL),
            "holds text, and a symbol that may be a level or a missing value in",
            f"Declare it with {_MISSING_OPTION}, or keep it as a level with {_FACTORS_OPTION}.",
        )
        return self.to_text()

    def to_fitted_text(self, raw_cells: Cells, fitted: ColumnType) -> Any:
        """Return the distinct `raw_cells` as a categorical that loses none of the fit's levels."""
        level_index = LevelIndex(fitted.known_values)
        levels = [_to_level(cell) for cell in raw_cells.fill_null("").to_pylist()]
        is_known = np.array([bool(level_index.find_matches(level)) for level in levels], bool)
        are_plain = bool(fitted.known_values) and all(map(is_plain_value, fitted.known_values))
        is_valid = to_mask((self.values if are_plain else self.cells).is_valid())
        if self.options.missing is not None:
            is_valid |= is_known & match_cells(normalize_cells(raw_cells), "")
        elif fitted.na_level not in (None, "NA") and "NA" in fitted.levels and "NA" in levels:
            raise InputError(
                f"In the column {self.name!r}, NA may be the fit's level 'NA' or its level for "
                "missing values. Leave the missing cells empty, and set missing=[] (--missing '')."
            )
        else:
            is_valid |= is_known
        is_valid &= to_mask(raw_cells.is_valid())

        # Levels that were numbers or dates in the fit may be formatted otherwise, as in 0,50.
        was_text = fitted.type == "character" and not fitted.is_inferred
        may_be_formatted = not was_text or all(map(ISO_DAY.fullmatch, fitted.known_values))
        if (is_valid & ~is_known).any() and are_plain and may_be_formatted:
            with suppress(InputError):
                parsed = pd.Series(self.to_inferred_type())
                if parsed.dropna().is_unique:
                    return parsed.array
        values = [level if valid else None for level, valid in zip(levels, is_valid, strict=True)]
        # A category such as "NA" shows that the reader has not taken it for a missing value.
        categories = dict.fromkeys([*filter_missing_spellings(fitted.known_values), *values])
        categories.pop(None, None)
        return pd.Categorical(values, pd.Index(list(categories), dtype=object))

    def _is_majority(self, mask: Booleans) -> bool:
        """Return whether `mask` selects half the cells, or most of the distinct values."""
        if not mask.any():
            return False
        others = self.values.filter(~mask).drop_null()
        distinct_count = len(self.values.filter(mask).unique())
        return bool(mask.sum() >= len(others) or distinct_count > len(others.unique()))

    def _parse_numbers(self) -> Any:
        number_format = self.options.number_format or NumberFormat(self._select_decimal())
        is_invalid = self.is_present & ~number_format.match(self.values)
        if is_invalid.any():
            number_format = number_format.infer_thousands(self.values.filter(is_invalid))
            is_invalid &= ~number_format.match(self.values)
            cells = self.values.filter(is_invalid)
            hint = f"Correct the values, or set {_MISSING_OPTION}, {_MARK_OPTIONS}."
            # `missing` would drop rows that hold a number with a unit.
            if (
                match_cells(cells, _FORMATTED_NUMBER) & ~match_cells(cells, r"[-+]?[\d.,_ ]+")
            ).all():
                hint = "Write plain numbers such as -1234.5, with no unit, currency or brackets."
            hint += f" If they are levels, set {_FACTORS_OPTION}."
            self._reject_rows(is_invalid, "holds numbers, but cannot be read in", hint)
        return _mask_missing(number_format.parse(self.values), self.options.missing)

    def _select_decimal(self) -> str:
        decimal, default = infer_decimal(self.values), self.options.default_decimal
        if decimal is None:
            # In a file of decimal points, the comma of 1,234 could still be either.
            is_ambiguous = match_cells(self.values, AMBIGUOUS_NUMBER)
            if default:
                is_ambiguous &= ~NumberFormat(default).match(self.values)
            problem = "has a mark that could separate decimals or thousands in"
            self._reject_rows(is_ambiguous, problem, f"Set {_MARK_OPTIONS}.")
        return decimal or default or "."

    def _parse_dates(self) -> Any:
        iso, *alternatives = list_iso_candidates(self.values, self.options.date_order)
        if self.options.keeps_clock_time:
            iso = compute.replace_substring_regex(iso, ZONE_SUFFIX, r"\1")
        has_zone = match_cells(iso, f".*{ZONE_SUFFIX}")
        times = pd.to_datetime(iso.to_pandas(), format="ISO8601", errors="coerce", utc=True)
        self._reject_rows(
            self.is_present & (times.isna().to_numpy() | (has_zone != has_zone.any())),
            "holds dates or times, but cannot be read in",
            "Write dates as 2024-12-31 or 2024-12-31 23:59, all with a time zone or none, "
            f"or set {_MISSING_OPTION} or {_FACTORS_OPTION}.",
        )
        is_year_last = match_cells(self.values, YEAR_LAST_DATE)
        # Excel converts the dates that it can parse, perhaps in the wrong order, and leaves others.
        if self.options.date_order is None and not is_year_last[self.is_present].all():
            self._reject_rows(
                is_year_last,
                "mixes two date formats, with the second in",
                "Check that days and months were not swapped in the other rows; then set "
                f"{_DATE_ORDER_OPTION}.",
            )
        for alternative in alternatives:
            self._reject_rows(
                to_mask(compute.not_equal(iso, alternative)),
                "holds dates that could have the day or the month first in",
                f"Set {_DATE_ORDER_OPTION} to dmy or mdy.",
            )
        return (times if has_zone.any() else times.dt.tz_localize(None)).array

    def _reject_rows(self, mask: Booleans, problem: str, hint: str) -> None:
        """Raise InputError if `mask` selects any row, and quote the first such cell."""
        if mask.any():
            rows = format_row_list(self.index[mask].tolist())
            cell = restore_points(self.cells.filter(mask))[0].as_py()
            raise InputError(f"The column {self.name!r} {problem} {rows} ({cell[:60]!r}). {hint}")


def _to_level(cell: str) -> Level:
    """Return a worksheet's numeric cell as a float, and any other cell unchanged."""
    return (
        float(cell[:-1].replace(WORKSHEET_POINT, ".")) if cell.endswith(WORKSHEET_POINT) else cell
    )


def _mask_missing(values: Any, missing: Collection[str] | None) -> Any:
    """Replace the `missing` values with NA. Among numbers, "-99" also matches -99.0."""
    column = pd.Series(values, copy=False)
    if not missing:
        return column.array
    if column.dtype.kind not in "iuf":
        return column.mask(column.isin(list(missing))).array
    cells = pyarrow.array(list(missing), pyarrow.string())
    codes = NumberFormat(".").parse(cells.filter(NumberFormat(".").match(cells)))
    return column.mask(column.isin(codes)).array


def _apply_labels(
    codes: "pd.Series[Any]", labels: ValueLabels, missing: Collection[str], *, is_factor: bool
) -> Any:
    """Return a factor in code order, unless the codes are numbers and some have no label."""
    missing_codes = ["", *(code for code, label in labels.items() if label in missing)]
    values = pd.Series(_mask_missing(codes.mask(codes.isin(missing_codes)), missing))
    distinct = sorted(values.dropna().unique())
    are_labelled = distinct and all(map(labels.get, distinct))
    if values.dtype.kind in "iuf" and not (is_factor or are_labelled):
        return values.array
    indices = pd.Index(distinct).get_indexer(pd.Index(values))
    return pd.Categorical.from_codes(indices, pd.Index(_make_level_names(distinct, labels)))


def _make_level_names(codes: list[Any], labels: ValueLabels) -> list[str]:
    """Return a distinct name for each code, even where two codes share a label."""
    levels = [labels.get(code) or _format_code(code) for code in codes]
    counts = Counter(levels)
    return [
        level if counts[level] == 1 else f"{level} ({_format_code(code)})"
        for code, level in zip(codes, levels, strict=True)
    ]


def _warn_of_numeric_codes(
    column: "pd.Series[Any]", labels: ValueLabels, sas_format: str | None
) -> None:
    """Warn if a column that was read as numbers may hold category codes."""
    if column.dtype.kind not in "iuf":
        return
    codes = sorted(column.dropna().unique())
    if pairs := [f"{_format_code(code)} is {labels[code]!r}" for code in codes if labels.get(code)]:
        cause = (
            f"only some of its values have labels: {format_list(pairs, 5)}. If a label means a "
            f"missing value, declare the label with {_MISSING_OPTION}"
        )
    elif sas_format and all(float(code).is_integer() for code in codes):
        cause = f"the labels of its format {sas_format} are not in the file"
    else:
        return
    hint = f"If its values are levels, set {_FACTORS_OPTION}."
    warn([f"The column {column.name!r} was read as numbers, since {cause}. {hint}"])


def _format_code(code: object) -> str:
    return code if isinstance(code, str) else str(code).removesuffix(".0")
