"""The types that columns had in the fit, and the matching of new values to their levels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.formulas.values import (
    Factor,
    Level,
    Logical,
    Times,
    Value,
    normalize_nan,
    parse_numbers,
)

TEXT_TYPES = ("character", "factor", "ordered")
DATE_TYPES = ("Date", "POSIXct")
TIME_TYPES = (*DATE_TYPES, "difftime")

PADDING = " \t\r\n\u00a0\u2009\u200b\u202f\u3000\ufeff"
ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
# The text that means a missing value in a column of any type.
MISSING_TEXT = (
    *("", "NA", "NaN", "nan", "N/A", "N/a", "n/a", "#N/A", "#n/a"),
    *("<NA>", "<na>", "NULL", "Null", "null", "\\N"),
)
# pandas.read_csv takes three more strings as missing.
_MISSING_SPELLINGS = frozenset({*map(str.lower, MISSING_TEXT), "#na", "-nan", "none"})

# Non-canonical numerals, such as 007 and 1.10, are identifiers and match only as exact text.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.0+|\.\d*[1-9])?(e[+-]\d+)?")
_LOGICAL_WORDS = {"FALSE": 0.0, "TRUE": 1.0}
LOGICAL_SPELLINGS = _LOGICAL_WORDS | {"F": 0.0, "T": 1.0}


@dataclass(frozen=True)
class ColumnType:
    """A column's class in R, with what is needed to recognise its values in new data."""

    type: str
    """numeric, logical, character, factor, ordered, Date, POSIXct or difftime."""
    levels: tuple[str, ...] = ()
    """A factor's levels, or the distinct values of text if they are known."""
    zone: str = ""
    units: str = ""
    """A difftime's units."""
    na_level: str | None = None
    """The level that represents a missing value, as addNA makes it."""
    value_labels: Mapping[str, Level] = field(default_factory=dict)
    """The code for each label, in a column that haven read."""
    literals: tuple[str, ...] = ()
    """Values known where `levels` are not: chiefly those that the formula compares it with."""
    is_inferred: bool = False
    """Whether the type comes from the formula, because the fit did not record it."""

    @property
    def is_text(self) -> bool:
        return self.type in TEXT_TYPES

    @property
    def known_values(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.levels, *self.literals)))

    def from_storage(self, stored: Floats) -> Value:
        """Return the vector that R stores as these numbers. Levels are counted from 1."""
        if self.is_text:
            return self.from_codes(np.nan_to_num(stored).astype(np.intp) - 1, self.levels)
        stored = normalize_nan(stored)
        if self.type in TIME_TYPES:
            return Times(stored, self.type, self.units)
        return Logical(stored) if self.type == "logical" else stored

    def from_codes(self, codes: np.ndarray, levels: tuple[Level, ...]) -> Factor:
        """Return a factor or text of this type. `levels` begin with the fit's."""
        if self.type == "character":
            return Factor(codes, levels, is_text=True)
        return Factor(codes, levels, len(self.levels), ordered=self.type == "ordered")


def normalize_text(text: str) -> str:
    """Strip padding from `text`, and apply Unicode NFC normalization."""
    return unicodedata.normalize("NFC", text.strip(PADDING))


def is_plain_value(text: str) -> bool:
    """Return whether `text` converts losslessly to a number, a logical or a date."""
    return bool(_PLAIN_NUMBER.fullmatch(text) or ISO_DAY.fullmatch(text)) or text in _LOGICAL_WORDS


def filter_missing_spellings(values: Sequence[str]) -> list[str]:
    """Return the values that a reader of files would usually take as missing."""
    return [value for value in values if normalize_text(value).lower() in _MISSING_SPELLINGS]


class LevelIndex:
    """A lookup of a text column's fitted values under other spellings, such as 7 for "007"."""

    def __init__(self, values: Sequence[str]) -> None:
        self.values = values
        self._exact = set(values)
        # F and T are logical only if every value is, so F among M and F is not.
        is_logical = all(value.upper() in LOGICAL_SPELLINGS for value in values)
        self._logical_spellings = LOGICAL_SPELLINGS if is_logical else _LOGICAL_WORDS

    def find_matches(self, value: Level, *, was_trimmed: bool = False) -> list[str]:
        """Return the fitted values that `value` may represent."""
        if not isinstance(value, str):
            return self._by_number.get(_round_to_level_precision(value), [])
        if value in self._exact and not was_trimmed:
            return [value]
        if candidates := self._by_normalized_text.get(text := normalize_text(value)):
            return candidates
        if _PLAIN_NUMBER.fullmatch(text):
            return self.find_matches(float(text))
        number = self._logical_spellings.get(text.upper())
        return [] if number is None else self.find_matches(number)

    def flag_likely_mismatches(self, unseen: Sequence[Level], *, is_complete: bool) -> list[bool]:
        """Flag each `unseen` value that differs from a fitted one only by case, or has a new type.

        Unless `is_complete`, types are compared only if no value has the type of a fitted one.
        """
        known_types, types = set(self._classify_values(self.values)), self._classify_values(unseen)
        if not known_types or (not is_complete and known_types.intersection(types)):
            known_types.update(types)
        folded = {normalize_text(value).casefold() for value in self.values}
        return [
            value_type not in known_types or normalize_text(str(value)).casefold() in folded
            for value, value_type in zip(unseen, types, strict=True)
        ]

    def _classify_values(self, values: Sequence[Level]) -> list[str]:
        return [
            "date" if ISO_DAY.fullmatch(str(value)) else "word" if np.isnan(number) else "number"
            for value, number in zip(values, self._parse_numbers(values), strict=True)
        ]

    def _parse_numbers(self, values: Sequence[Level]) -> list[float]:
        levels = [self._logical_spellings.get(str(value).upper(), value) for value in values]
        return parse_numbers(levels).tolist()

    @cached_property
    def _by_normalized_text(self) -> dict[Hashable, list[str]]:
        return self._group_values(map(normalize_text, self.values))

    @cached_property
    def _by_number(self) -> dict[Hashable, list[str]]:
        return self._group_values(map(_round_to_level_precision, self._parse_numbers(self.values)))

    def _group_values(self, keys: Iterable[Hashable]) -> dict[Hashable, list[str]]:
        groups = defaultdict(list)
        for key, value in zip(keys, self.values, strict=True):
            groups[key].append(value)
        return groups


def _round_to_level_precision(number: float) -> float:
    return float(f"{number:.15g}")  # R keeps 15 digits in a level.
