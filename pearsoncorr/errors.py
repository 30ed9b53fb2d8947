"""The package's errors and warnings, and functions that format their messages."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any


class PearsonCorrError(Exception):
    """Base of every error that the package raises."""


class InputError(PearsonCorrError, ValueError):
    """An argument, a file or the data cannot be used as given."""


class UnsupportedModelError(InputError):
    """The model is outside the theory."""


class RError(PearsonCorrError):
    """R stopped with an error."""


class SetupError(PearsonCorrError):
    """R, rpy2 or an optional package is missing or does not work."""


class PearsonCorrWarning(UserWarning):
    """Base of every warning that the package issues."""


def warn(messages: Iterable[str]) -> None:
    """Issue each message as a warning, attributed to the caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, PearsonCorrWarning, stacklevel=level)


def format_memory_error(detail: object) -> str:
    cause = f" ({' '.join(str(detail).split())})" if str(detail) else ""
    return f"Out of memory{cause}. Free some, or use a machine with more."


def is_out_of_memory(error: object) -> bool:
    """Return whether an error or its text reports a failed allocation, as C libraries do."""
    pattern = "(?i)failed to map segment|(cannot|unable to) allocate|(m|re)alloc of size|bad_alloc"
    return isinstance(error, MemoryError) or bool(re.search(pattern, str(error)))


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int. Accept 1.0 for 1, since R's reticulate passes floats."""
    is_integer = isinstance(value, Integral) or (
        isinstance(value, Real) and float(value).is_integer()
    )
    if not is_integer or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def format_list(items: Sequence[object], max_items: int = 10) -> str:
    """Join items with commas, truncating the list after `max_items`."""
    text = ", ".join(str(item) for item in items[:max_items])
    return text if len(items) <= max_items else f"{text} and {len(items) - max_items:,} more"


def format_count(count: int, noun: str) -> str:
    """Return text such as '1 row' or '2,500 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_row_list(labels: Sequence[object]) -> str:
    """Return text such as 'row 21' or 'rows 3, 7'."""
    return f"{'row' if len(labels) == 1 else 'rows'} {format_list(labels)}"


def suggest_choice(name: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the close match of `name`, or else lists the choices."""
    choices = list(choices)
    if (choice := find_close_match(name, choices)) is not None:
        return f"Did you mean {choice!r}?"
    ordered = choices if len(choices) <= 30 else _sort_by_similarity(name, choices)
    return f"Choose from: {format_list(ordered, max_items=30)}."


def find_close_match(name: str, choices: Iterable[str]) -> str | None:
    """Return the most similar choice for which `name` could be a typo, or None."""
    matches = [
        choice for choice in choices if _is_typo(_normalize_name(name), _normalize_name(choice))
    ]
    return next(iter(_sort_by_similarity(name, matches)), None)


def _sort_by_similarity(name: str, choices: list[str]) -> list[str]:
    return sorted(
        choices,
        key=lambda choice: _compute_edit_distance(_normalize_name(name), _normalize_name(choice)),
    )


def _normalize_name(name: str) -> str:
    return re.sub(r"[\s._`]", "", name.casefold())


def _compute_edit_distance(a: str, b: str) -> int:
    """Count the characters of the longer string that are unmatched in the other."""
    blocks = difflib.SequenceMatcher(None, a, b).get_matching_blocks()
    return max(len(a), len(b)) - sum(block.size for block in blocks)


def _is_typo(typed: str, choice: str) -> bool:
    """Return whether `typed` is a typo of `choice`. x2 is none of x1, nor cloglog of loglog."""
    if typed == choice:
        return True
    short, long = sorted((typed, choice), key=len)
    if len(short) < 3 or long.endswith(short):
        return False
    if re.findall(r"[\d\W]", typed) != re.findall(r"[\d\W]", choice):
        return False
    return _compute_edit_distance(typed, choice) <= (
        2 if len(short) > 4 and long.startswith(short) else 1
    )
