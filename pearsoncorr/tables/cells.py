"""Parsing numbers and dates from text cells, which Arrow arrays hold to avoid Python loops."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, TypeAlias

import pyarrow
from numpy.typing import NDArray
from pyarrow import compute

from pearsoncorr.core.arrays import Booleans
from pearsoncorr.errors import InputError
from pearsoncorr.formulas.column_types import PADDING

Cells: TypeAlias = Any
DateOrder: TypeAlias = Literal["dmy", "mdy"]

# Replaces the point in a worksheet's numeric cells, so that `decimal` cannot reinterpret them.
# Until it is trimmed, such a cell also ends in one, which distinguishes it from a text cell.
WORKSHEET_POINT = "\N{DECIMAL SEPARATOR KEY SYMBOL}"
# In 1,234 or 1.234, the mark may be a decimal mark or a thousands separator.
AMBIGUOUS_NUMBER = r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}"
YEAR_LAST_DATE = r"\d\d?[-/.] ?\d\d?[-/.] ?\d{4}(?:\D.*)?"

_OPPOSITE_MARK = {".": ",", ",": "."}
_GROUP_SEPARATORS = " '’\u00a0\u2009\u202f"
_SAMPLE_SIZE = 1000

_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]* ?(?:Z|[+-][\d:]+)?)?"
# The calendar module would give the names in the user's locale.
_MONTHS = "january february march april may june july august september october november december"
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH_NUMBER, _MONTH_NAME = r"(?P<month>\d\d?)", r"(?P<month>[a-z]{3,})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s)?"
_TIME = (
    r"(?:(?:T|:|,?\s+)(?P<hour>\d\d?)(?P<minutes>:\d\d(?::\d\d(?:\.\d+)?)?)\s?(?P<am_pm>[ap]m)?"
    r"\s?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_UNAMBIGUOUS_DATES = (
    rf"{_YEAR}[-/.年] ?{_MONTH_NUMBER}[-/.月] ?{_DAY}日?",
    rf"{_YEAR}[-/ ]{_MONTH_NAME}[-/ ]{_DAY}",
    rf"{_DAY}[-/. ]*{_MONTH_NAME}[-/, ]*{_YEAR}",
    rf"{_MONTH_NAME}[-/ ]{_DAY}[-/, ]+{_YEAR}",
)
_DATE_BY_ORDER = {
    "dmy": rf"{_DAY}[-/.] ?{_MONTH_NUMBER}[-/.] ?{_YEAR}",
    "mdy": rf"{_MONTH_NUMBER}[-/.] ?{_DAY}[-/.] ?{_YEAR}",
}


def to_cells(column: Any) -> Cells:
    cells = pyarrow.array(column).cast(pyarrow.large_string())
    return cells.combine_chunks() if isinstance(cells, pyarrow.ChunkedArray) else cells


def to_mask(flags: Any) -> Booleans:
    """Convert an Arrow boolean array to NumPy, with False for null."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def trim_cells(cells: Cells) -> Cells:
    return compute.utf8_trim(cells, PADDING + WORKSHEET_POINT)


def normalize_cells(cells: Cells) -> Cells:
    """Strip padding, and apply Unicode NFC normalization."""
    cells = trim_cells(cells)
    if not compute.string_is_ascii(cells).false_count:
        return cells
    # Arrow's utf8_normalize does not compose.
    encoded = cells.dictionary_encode()
    composed = [unicodedata.normalize("NFC", text) for text in encoded.dictionary.to_pylist()]
    return pyarrow.array(composed, cells.type).take(encoded.indices)


def restore_points(cells: Cells) -> Cells:
    return compute.replace_substring(cells, WORKSHEET_POINT, ".")


def match_cells(cells: Cells, pattern: str) -> Booleans:
    """Return a mask of the cells that match the RE2 pattern in full."""
    return to_mask(compute.match_substring_regex(cells, f"^(?:{pattern})$"))


def find_cells(cells: Cells, values: Iterable[str]) -> Booleans:
    """Return a mask of the cells that equal one of `values`."""
    return to_mask(compute.is_in(cells, pyarrow.array(values, cells.type)))


def set_null(cells: Cells, mask: Booleans) -> Cells:
    return compute.if_else(mask, None, cells) if mask.any() else cells


@dataclass(frozen=True)
class NumberFormat:
    decimal: str
    thousands: str = ""
    """Spaces and apostrophes are always accepted as thousands separators too."""

    @classmethod
    def from_options(cls, decimal: str | None, thousands: str | None) -> "NumberFormat | None":
        """Validate the options of `read_table`. Return None if they leave the decimal mark open."""
        if decimal not in (None, *_OPPOSITE_MARK):
            raise InputError(f"decimal= (--decimal) must be '.' or ','; got {decimal!r}.")
        separators = None, *_OPPOSITE_MARK, *_GROUP_SEPARATORS, "_"
        if thousands not in separators or decimal == (thousands or ""):
            raise InputError(
                "thousands= (--thousands) must be a comma, point, space, apostrophe or underscore "
                f"that is not the decimal mark; got {thousands!r}."
            )
        decimal = decimal or _OPPOSITE_MARK.get(thousands or "")
        return cls(decimal, thousands or "") if decimal else None

    @property
    def pattern(self) -> str:
        point, gap = f"[{self.decimal}{WORKSHEET_POINT}]", f"[{self.thousands}{_GROUP_SEPARATORS}]"
        integer = rf"\d+|[1-9]\d{{0,2}}(?:{gap}\d{{2,3}})*{gap}\d{{3}}"
        mantissa = rf"(?:{integer})(?:{point}\d*)?|{point}\d+"
        return rf"[+\-−]?(?:(?:{mantissa})(?:[eE][+-]?\d+)?|Inf(?:inity)?|inf(?:inity)?)"

    def match(self, cells: Cells) -> Booleans:
        return match_cells(cells, self.pattern)

    def infer_thousands(self, unmatched: Cells) -> "NumberFormat":
        """Add a thousands separator if a cell such as 1,234.5 determines that there is one."""
        grouped = NumberFormat(self.decimal, self.thousands or _OPPOSITE_MARK[self.decimal])
        is_decisive = grouped.match(unmatched) & ~match_cells(unmatched, AMBIGUOUS_NUMBER)
        return grouped if is_decisive.any() else self

    def parse(self, cells: Cells) -> NDArray[Any]:
        """Return int64 if all cells are integers, else correctly rounded floats. All must match."""
        is_plain = match_cells(cells.drop_null(), r"-?[\d.]+(?:e-?\d+)?").all()
        if not is_plain or self.thousands == ".":
            ignored = f"^[+]|[{self.thousands}{_GROUP_SEPARATORS}]"
            cells = compute.replace_substring_regex(cells, ignored, "")
            for old, new in {self.decimal: ".", WORKSHEET_POINT: ".", "−": "-"}.items():
                cells = compute.replace_substring(cells, old, new)
        is_integer = all(match_cells(part, r"-?\d{1,18}").all() for part in (cells[:1], cells))
        numbers = cells.cast(pyarrow.int64() if is_integer else pyarrow.float64())
        return numbers.to_numpy(zero_copy_only=False)


ANY_NUMBER = "|".join(NumberFormat(*marks).pattern for marks in _OPPOSITE_MARK.items())


def infer_decimal(cells: Cells) -> str | None:
    """Return the decimal mark under which more cells are numbers, or None for a tie."""
    for sample in (cells[:_SAMPLE_SIZE], cells):
        marked = sample.filter(compute.match_substring_regex(sample, "[.,]"))
        formats = (NumberFormat(*marks) for marks in _OPPOSITE_MARK.items())
        point_count, comma_count = (number_format.match(marked).sum() for number_format in formats)
        if point_count != comma_count:
            return "." if point_count > comma_count else ","
    return None


def infer_default_decimal(columns: Iterable[Cells], delimiter: str | None) -> str | None:
    """Return the decimal mark that the columns agree on, or None if it is unknown."""
    marks = set(filter(None, (infer_decimal(trim_cells(cells)) for cells in columns)))
    if not marks:
        return None if delimiter == ";" else "."
    return marks.pop() if len(marks) == 1 else None


def list_iso_candidates(cells: Cells, order: DateOrder | None) -> list[Cells]:
    """Convert the cells to ISO 8601, or null, under each date order that converts the most."""
    if order or not match_cells(cells, YEAR_LAST_DATE).any():
        return [_to_iso_cells(cells, order or "dmy")]
    candidates = [_to_iso_cells(cells, "dmy"), _to_iso_cells(cells, "mdy")]
    min_null_count = min(candidate.null_count for candidate in candidates)
    return [candidate for candidate in candidates if candidate.null_count == min_null_count]


def _to_iso_cells(cells: Cells, order: DateOrder) -> Cells:
    patterns = [
        re.compile(_WEEKDAY + pattern + _TIME, re.IGNORECASE)
        for pattern in (_DATE_BY_ORDER[order], *_UNAMBIGUOUS_DATES)
    ]
    is_iso = match_cells(cells, _ISO_DATE)
    others = cells.filter(~is_iso).drop_null().unique()
    iso = pyarrow.array([_to_iso_text(text, patterns) for text in others.to_pylist()], cells.type)
    return compute.if_else(is_iso, cells, iso.take(compute.index_in(cells, others)))


def _to_iso_text(text: str, patterns: list[re.Pattern[str]]) -> str | None:
    match = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    if match is None:
        return None
    try:
        day = date(int(match["year"]), _parse_month(match["month"]), int(match["day"]))
    except ValueError:
        return None
    if match["hour"] is None:
        return day.isoformat()
    hour = int(match["hour"])
    if match["am_pm"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["am_pm"].lower() == "pm" else 0)
    zone = "Z" if (match["zone"] or "").isalpha() else match["zone"] or ""
    return f"{day}T{hour:02}{match['minutes']}{zone}"


def _parse_month(month: str) -> int:
    """Return the month's number, or 0 for a word that starts no English month name."""
    if month.isdecimal():
        return int(month)
    names = enumerate(_MONTHS.split(), 1)
    return next((number for number, name in names if name.startswith(month.lower())), 0)
