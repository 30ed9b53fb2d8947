"""Convert the columns of new data to R vectors of the types that they had in the fit.

All new data pass through `Columns`. A value with one interpretation is converted; an ambiguous or
invalid one is reported.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, time
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Booleans, Floats
from pearsoncorr.errors import InputError, format_list
from pearsoncorr.formulas.column_types import (
    DATE_TYPES,
    LOGICAL_SPELLINGS,
    MISSING_TEXT,
    ColumnType,
    LevelIndex,
    filter_missing_spellings,
    is_plain_value,
    normalize_text,
)
from pearsoncorr.formulas.values import (
    LOGICAL_LEVELS,
    R_MISSING_INTEGER,
    Factor,
    Level,
    Logical,
    Value,
    format_level,
    normalize_nan,
    parse_numbers,
    to_numbers,
)
from pearsoncorr.frames import (
    NUMERIC_KINDS,
    SECONDS_PER_DAY,
    UTC_EPOCH,
    ZONE_SUFFIX,
    ColumnMetadata,
    to_seconds,
)

_SECONDS_PER_UNIT = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}

MISSING_VALUES = "missing values"
"""The reason under which rows with a missing value are counted."""

_DATE_KINDS = ("date", "datetime", "datetime64", "period")
_DURATION_KINDS = ("timedelta", "timedelta64")
_READ_AS_TEXT_HINT = (
    "Give `predict` the file's path, or read the column as text (pandas: dtype=str, "
    "keep_default_na=False)."
)


def convert_durations(column: "pd.Series[Any]", fitted: ColumnType | None) -> Floats:
    """Return durations in the fit's difftime units, or in seconds, as `pc.fit` passes them to R."""
    is_numeric = fitted and fitted.type == "numeric" and not fitted.is_inferred
    if not fitted or (units := "secs" if is_numeric else fitted.units) not in _SECONDS_PER_UNIT:
        raise InputError(
            f"The column {column.name!r} holds durations, and their unit in the fit is "
            "unknown. Give them as numbers in that unit."
        )
    return to_seconds(pd.to_timedelta(column))[:, None] / _SECONDS_PER_UNIT[units]


def convert_to_fitted_units(
    values: Floats, fitted: ColumnType | None, notes: ColumnMetadata
) -> Floats:
    """Convert numbers that were an R difftime in their file to the units of the fit's difftime."""
    if fitted and {notes.units, fitted.units} <= _SECONDS_PER_UNIT.keys():
        return values * _SECONDS_PER_UNIT[notes.units] / _SECONDS_PER_UNIT[fitted.units]
    return values


def convert_dates(
    column: "pd.Series[Any]", fitted: ColumnType | None, notes: ColumnMetadata
) -> Floats:
    """Return days since 1970 for a Date, and seconds for a POSIXct."""
    if fitted is None or fitted.type not in DATE_TYPES:
        is_known = fitted and not fitted.is_inferred
        raise InputError(
            f"The column {column.name!r} holds dates, but the fit "
            f"{'had numbers there' if is_known else 'did not record its unit'}. Give numbers: "
            "since 1970, R counts days in a Date and seconds in a POSIXct."
        )
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    elif column.dtype.kind == "M":
        column = pd.Series(pd.DatetimeIndex(column), name=column.name)
    else:
        column = _parse_iso_times(column, keep_clock_time=fitted.type == "Date")
    elapsed = (
        _to_epoch_days(column, fitted, notes)
        if fitted.type == "Date"
        else _to_epoch_seconds(column, fitted.zone)
    )
    return elapsed[:, None]


class UnreadableRows(NamedTuple):
    """A mask of rows with ambiguous or invalid values, and the parts of its warning."""

    rows: Booleans
    reason: str
    cause: str
    fix_hint: str


class ColumnConverter:
    """The conversion of one column. `unreadable` lists the rows that it could not convert."""

    def __init__(self, column: "pd.Series[Any]", notes: ColumnMetadata) -> None:
        if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "biufUM":
            column = column.astype(object).where(column.notna(), None)
        self.column, self.name, self.notes = column, column.name, notes
        self.kind = pd.api.types.infer_dtype(column.dropna() if column.dtype == object else column)
        self.unreadable: list[UnreadableRows] = []

    def convert(self, fitted: ColumnType | None) -> Value:
        """Return the column as the type `fitted`, or as its own type if `fitted` is None."""
        if fitted and fitted.is_text:
            return self._to_text(fitted)
        if fitted and fitted.type == "logical" and self.kind != "boolean":
            return self._to_logical(fitted)
        expects_dates = fitted is not None and fitted.type in DATE_TYPES
        if self.kind in NUMERIC_KINDS or (self.kind == "boolean" and not expects_dates):
            values = self.column.to_numpy(float, na_value=np.nan)[:, None]
            if (is_na := values == R_MISSING_INTEGER).any():
                values = np.where(is_na, np.nan, values)
            values = convert_to_fitted_units(values, fitted, self.notes)
        elif self.kind in _DURATION_KINDS:
            values = convert_durations(self.column, fitted)
        elif self.kind in _DATE_KINDS or expects_dates:
            values = convert_dates(self.column, fitted, self.notes)
        elif fitted:
            values = self._to_numbers(fitted)
        else:
            return self._factorize_column()
        if fitted:
            return fitted.from_storage(values)
        return Logical(values) if self.kind == "boolean" else normalize_nan(values)

    def _factorize_column(self) -> Factor:
        """Return a factor whose levels are the column's distinct values, as text or numbers."""
        if isinstance(self.column.dtype, pd.CategoricalDtype):
            codes, distinct = self.column.cat.codes.to_numpy(), self.column.cat.categories
        else:
            try:
                codes, distinct = pd.factorize(self.column)
            except TypeError:
                raise InputError(
                    f"The column {self.name!r} is nested. Give one value per row."
                ) from None
        levels = tuple(map(_to_level, distinct))
        source = Factor(codes.astype(np.intp, copy=False)[:, None], levels, is_text=True)
        return _set_levels_missing(source, [level == R_MISSING_INTEGER for level in levels])

    def _to_numbers(self, fitted: ColumnType) -> Floats:
        source = self._factorize_column()
        codes = {**fitted.value_labels, **self.notes.value_labels}
        if fitted.is_inferred and _has_conflicting_numeric_labels(codes):
            raise self._make_ambiguous_labels_error()
        levels = [
            codes.get(level, level) if isinstance(level, str) else level for level in source.levels
        ]
        is_na = [
            isinstance(level, str) and normalize_text(level) in MISSING_TEXT for level in levels
        ]
        words = [normalize_text(str(level)).upper() for level in levels]
        if all(na or word in LOGICAL_SPELLINGS for word, na in zip(words, is_na, strict=True)):
            levels = [LOGICAL_SPELLINGS.get(word, np.nan) for word in words]
        # Text such as 007 is converted only if the fit is known to have had numbers.
        levels = [
            level if np.isnan(number) or (fitted.is_inferred and _is_code(level)) else number
            for level, number in zip(levels, parse_numbers(levels).tolist(), strict=True)
        ]
        return to_numbers(_set_levels_missing(replace(source, levels=tuple(levels)), is_na))

    def _to_logical(self, fitted: ColumnType) -> Logical:
        text = self._to_text(replace(fitted, levels=LOGICAL_LEVELS, literals=()), is_closed=True)
        return Logical(np.where(np.isin(text.codes, (0, 1)), text.codes, np.nan))

    def _to_text(self, fitted: ColumnType, *, is_closed: bool = False) -> Factor:
        """Return the column as a factor or text. If `is_closed`, only known values are valid."""
        source, known = self._factorize_column(), LevelIndex(fitted.known_values)
        labels = self.notes.value_labels or fitted.value_labels
        source = replace(source, levels=self._select_codes_or_labels(source.levels, labels, known))
        matches = self._find_matches(source.levels, known, fitted)
        self._report_ambiguous(source, matches)
        self._report_unseen(source, matches, known, fitted, is_closed)

        values = [
            candidates[0] if len(candidates) == 1 else level
            for level, candidates in zip(source.levels, matches, strict=True)
        ]
        level_codes = {level: k for k, level in enumerate(dict.fromkeys([*fitted.levels, *values]))}
        na_code = -1
        if fitted.na_level is not None:
            na_code = level_codes.setdefault(fitted.na_level, len(level_codes))
        new_codes = np.array([level_codes[value] for value in values], np.intp)
        codes = source.map_levels(new_codes, na_code)
        self._report_lost_values(source, values, fitted)
        for item in self.unreadable:
            codes[item.rows] = -1
        return fitted.from_codes(codes, tuple(level_codes))

    def _select_codes_or_labels(
        self, levels: tuple[Level, ...], codes: Mapping[str, Level], known: LevelIndex
    ) -> tuple[Level, ...]:
        """Return a labelled column's codes or its labels, whichever match more fitted values."""
        if not codes:
            return levels
        other: dict[Level, Level] = {code: label for label, code in codes.items()}
        other.update(codes.items())
        swapped = tuple(other.get(level, level) for level in levels)
        direct_matches, swapped_matches = (
            [known.find_matches(level) for level in variant] for variant in (levels, swapped)
        )
        match_surplus = sum(map(bool, direct_matches)) - sum(map(bool, swapped_matches))
        if match_surplus == 0 and direct_matches != swapped_matches:
            raise self._make_ambiguous_labels_error()
        return swapped if match_surplus < 0 else levels

    def _make_ambiguous_labels_error(self) -> InputError:
        return InputError(
            f"The fit may have used either the codes or the labels of {self.name!r}. "
            "Give the column as plain values, without labels."
        )

    def _find_matches(
        self, levels: tuple[Level, ...], known: LevelIndex, fitted: ColumnType
    ) -> list[list[str]]:
        """Return, for each of `levels`, the fitted values that it may represent."""
        as_written = {level for level in levels if isinstance(level, str)}
        matches = []
        for level in levels:
            candidates = known.find_matches(level, was_trimmed=self.notes.was_trimmed)
            if isinstance(level, float):
                # If the fitted values are incomplete, 1.1 may also represent "1.10".
                if candidates and not fitted.levels and not level.is_integer():
                    candidates = [*candidates, f"{candidates[0]}0"]
            elif level not in candidates and as_written.intersection(candidates):
                if not fitted.levels:
                    candidates = [level, *candidates]
                elif is_plain_value(level):
                    # In a column that contains both "007" and "7", they are distinct values.
                    candidates = [
                        text for text in candidates if is_plain_value(normalize_text(text))
                    ]
            matches.append(candidates)
        return matches

    def _report_ambiguous(self, source: Factor, matches: list[list[str]]) -> None:
        rows = _mask_rows_by_level(source, [len(candidates) > 1 for candidates in matches])
        if rows.any():
            code = source.codes[rows, 0][0]
            choices = " or ".join(map(repr, matches[code]))
            cause = f"{format_level(source.levels[code])} in {self.name} may be {choices}"
            fix_hint = f"The original text is needed to distinguish them. {_READ_AS_TEXT_HINT}"
            self.unreadable.append(UnreadableRows(rows, "ambiguous level", cause, fix_hint))

    def _report_unseen(
        self,
        source: Factor,
        matches: list[list[str]],
        known: LevelIndex,
        fitted: ColumnType,
        is_closed: bool,
    ) -> None:
        """Report unseen values that are probably misspelt, and must not just compare unequal."""
        if all(matches):
            return
        rows = _mask_rows_by_level(source, [not candidates for candidates in matches])
        if not is_closed:
            is_mismatch = known.flag_likely_mismatches(
                source.levels, is_complete=bool(fitted.levels)
            )
            rows &= _mask_rows_by_level(source, is_mismatch)
        if rows.any():
            codes = np.unique(source.codes[rows])
            formatted = [format_level(source.levels[code]) for code in codes]
            if fitted.levels:
                cause = f"the fit never saw the level {format_list(formatted, 5)} of {self.name}"
                fix_hint = f"Its levels are {format_list(fitted.levels)}."
            else:
                cause = f"{self.name} holds {format_list(formatted, 5)}"
                literals = format_list(list(map(repr, known.values)))
                fix_hint = f"The formula compares it with {literals}."
            self.unreadable.append(UnreadableRows(rows, "unseen level", cause, fix_hint))

    def _report_lost_values(self, source: Factor, values: list[Level], fitted: ColumnType) -> None:
        """Report missing values that may be a level, such as "None", that was read as missing."""
        lost = [
            repr(value)
            for value in filter_missing_spellings(fitted.known_values)
            if value != fitted.na_level and value not in values
        ]
        if lost and (rows := source.codes[:, 0] < 0).any():
            cause = f"{self.name} is missing"
            fix_hint = f"That may be the level {' or '.join(lost)}. {_READ_AS_TEXT_HINT}"
            self.unreadable.append(UnreadableRows(rows, MISSING_VALUES, cause, fix_hint))


class Columns:
    """Columns by name, from a data frame or from converted vectors.

    A frame's column is converted to its fitted type on first access, and cached.
    """

    def __init__(
        self,
        source: pd.DataFrame | Mapping[str, Value],
        labels: "pd.Index[Any]",
        types: Mapping[str, ColumnType],
    ) -> None:
        self.labels = labels
        self.names = [str(name) for name in source]
        self._source, self._types = source, types
        self._column_indices = {name: index for index, name in enumerate(self.names)}
        self._values: dict[str, Value] = {}
        self._unreadable: dict[str, list[UnreadableRows]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._column_indices

    def __getitem__(self, name: str) -> Value:
        if not isinstance(frame := self._source, pd.DataFrame):
            return frame[name]
        if name not in self._values:
            if self.names.count(name) > 1:
                raise InputError(f"Several columns are named {name!r}. Rename all but one.")
            converter = ColumnConverter(
                frame.iloc[:, self._column_indices[name]], ColumnMetadata.from_frame(frame, name)
            )
            self._values[name] = converter.convert(self._types.get(name))
            self._unreadable[name] = converter.unreadable
        return self._values[name]

    def get_unreadable_rows(self, names: list[str] | None) -> list[UnreadableRows]:
        """Return the ambiguous or invalid rows of those columns in `names` converted so far."""
        return [rows for name in names or () for rows in self._unreadable.get(name, ())]


def _parse_iso_times(column: "pd.Series[Any]", *, keep_clock_time: bool) -> "pd.Series[Any]":
    """Parse times from ISO text or Python's objects, whose offsets may differ from row to row."""
    codes, distinct = pd.factorize(column.astype("string").str.strip())
    text = pd.Series(distinct, dtype=object)
    text = text.mask(text.isin(MISSING_TEXT))
    clock_times = text.replace(ZONE_SUFFIX, r"\1", regex=True)
    is_zoned = (clock_times != text)[text.notna()] & (not keep_clock_time)
    has_zones = bool(is_zoned.any())
    iso = text if has_zones else clock_times
    times = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=has_zones)
    has_day = text.str.match(r"\d{4}\D?\d\d?\D\d|\d{8}", na=False)  # pandas also takes a month.
    is_read = (times.notna() & has_day)[text.notna()] & (is_zoned == has_zones)
    if len(unread := text[text.notna()][~is_read]):
        raise InputError(
            f"The column {column.name!r} must hold dates, but has {unread.iloc[0]!r}. "
            "Write them like 2024-01-31, all with a time zone or none, or use pd.to_datetime."
        )
    return pd.Series(times.array.take(codes, allow_fill=True), name=column.name)


def _to_epoch_days(times: "pd.Series[Any]", fitted: ColumnType, notes: ColumnMetadata) -> Floats:
    """Return days since 1970, by the calendar of each time's own zone."""
    zone = notes.zone if str(times.dt.tz) == "UTC" else ""
    if zone == "offsets":
        raise InputError(
            f"The fit had dates in {times.name!r}, and read_table has moved its times to UTC, "
            "where the day may differ. Give `predict` the file's path."
        )
    if zone:
        times = times.dt.tz_convert("tzlocal()" if zone == "local" else zone)
    days = to_seconds(times.dt.tz_localize(None) - pd.Timestamp(0).as_unit("s")) / SECONDS_PER_DAY
    if fitted.is_inferred and np.nansum(days % 1):
        raise InputError(
            f"The column {times.name!r} holds times of day, and the fit did not record whether "
            "it had dates or times. Give dates, or refit with glm, which keeps its data."
        )
    return np.floor(days)


def _to_epoch_seconds(times: "pd.Series[Any]", zone: str) -> Floats:
    """Return seconds since 1970. Times without a zone are taken to be in the fit's."""
    if times.dt.tz is None and times.notna().any():
        try:
            times = times.dt.tz_localize(zone)
        except Exception:
            cause = (
                f"not all can be placed in the fit's, {zone}" if zone else "the fit recorded none"
            )
            raise InputError(
                f"The times in {times.name!r} have no time zone, and {cause}. Write each with its "
                "offset from UTC, as in 2024-01-31 09:30-05:00, or in pandas use .dt.tz_localize."
            ) from None
    return to_seconds(pd.to_datetime(times, utc=True) - UTC_EPOCH)


def _has_conflicting_numeric_labels(codes: Mapping[str, Level]) -> bool:
    """Return whether the labels are all numeric and differ from their codes."""
    labels = parse_numbers(list(codes))
    return not np.isnan(labels).any() and labels.tolist() != list(codes.values())


def _is_code(level: Level) -> bool:
    """Return whether `level` is text, such as 007, that conversion to a number would alter."""
    return isinstance(level, str) and not is_plain_value(normalize_text(level))


def _mask_rows_by_level(factor: Factor, level_mask: Sequence[bool]) -> Booleans:
    return factor.map_levels(np.array(level_mask, dtype=bool), False)[:, 0]


def _set_levels_missing(factor: Factor, level_mask: Sequence[bool]) -> Factor:
    """Return `factor` with the levels in `level_mask` set to missing."""
    if not any(level_mask):
        return factor
    rows = _mask_rows_by_level(factor, level_mask)
    return replace(factor, codes=np.where(rows[:, None], -1, factor.codes))


def _to_level(value: Any) -> Level:
    if isinstance(value, bool | np.bool_):
        return LOGICAL_LEVELS[int(value)]
    if isinstance(value, Real | Decimal) and abs(float(value)) < 1e15:
        return float(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return str(value)
