"""The command's output: help, results on stdout, and messages on stderr."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer.core import TyperCommand, TyperGroup

from pearsoncorr.errors import InputError, warn
from pearsoncorr.files import check_output, check_suffix

if TYPE_CHECKING:
    import pandas as pd

    from pearsoncorr.display.text import SummaryMixin
    from pearsoncorr.prediction.result import Prediction
    from pearsoncorr.residuals.correction import Correction


class Subcommand(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _clear_flag_metavars(super().get_params(ctx))


class MainCommand(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _clear_flag_metavars(super().get_params(ctx))


def _clear_flag_metavars(parameters: list[Any]) -> list[Any]:
    """Keep Typer from printing <bool> after each flag in the help."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


def print_to_stderr(message: str) -> None:
    print(message, file=sys.stderr)


def print_warning(message: str) -> None:
    """Print a warning: wrapped on a terminal, and on one line in a log."""
    from pearsoncorr.display.text import wrap_paragraph

    print_to_stderr(
        wrap_paragraph(message, "Warning: ") if sys.stderr.isatty() else f"Warning: {message}"
    )


@contextmanager
def translate_stdout_errors() -> Iterator[None]:
    """Turn a full disk behind stdout into an InputError, even if it shows only on flushing."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Exiting flushes again.
        if error.errno == errno.EPIPE:  # The reader, such as head, has closed the pipe.
            sys.exit(1)
        raise InputError(
            f"Cannot write the output: {os.strerror(error.errno)}. Fix that, or write elsewhere."
        ) from None


def print_summary(result: "SummaryMixin") -> None:
    """Print a summary. Its warnings have already gone to stderr."""
    print(result.summary().to_text(with_warnings=False))


def output_result(
    result: "Correction | Prediction",
    output: Path | None,
    example: str = "residuals.csv",
    leading_tables: "dict[str, pd.DataFrame] | None" = None,
    replacement: "pd.DataFrame | None" = None,
    reminders: Iterable[str] = (),
) -> None:
    """Write the result's table, or `replacement`, to a file or a pipe.

    On a terminal, print the summary, with `leading_tables` first. Elsewhere, the `reminders` go
    to stderr in its place.
    """
    from pearsoncorr.display.text import Summary
    from pearsoncorr.tables.writing import to_columns, write_csv, write_table

    if output is not None and replacement is None:
        result.save(output)
    elif output is not None and replacement is not None:
        write_table(to_columns(replacement), output)
    if sys.stdout.isatty():
        summary = (
            result.summary() if replacement is None else Summary("Model", result.describe(), {})
        )
        summary = replace(summary, tables={**(leading_tables or {}), **summary.tables})
        warn(warning for warning in summary.warnings if warning not in result.warnings)
        print(summary.to_text(with_warnings=False))
    else:
        for reminder in reminders:
            print_to_stderr(reminder)
    if output is not None:
        print_to_stderr(f"Wrote {output}.")
    elif not sys.stdout.isatty():
        table = result.table if replacement is None else replacement
        write_csv(to_columns(table), sys.stdout.buffer)
        sys.stdout.flush()
    elif replacement is None:
        print_to_stderr(f"\nFor every row, add -o {example} or pipe the output.")


def check_table_output(output: Path | None, source: Path, also: Iterable[str] = ()) -> None:
    from pearsoncorr.tables.writing import TABLE_SUFFIXES

    if output is not None:
        check_output(output, source)
        check_suffix(output, (*TABLE_SUFFIXES, *also))
