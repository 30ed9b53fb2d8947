"""The pearsoncorr command. Heavy imports wait inside the commands, so that --help is quick."""

import io
import sys
import warnings
from typing import Annotated

import typer

from pearsoncorr import __version__
from pearsoncorr.cli import convert, diagnose, doctor, predict, residuals, validate
from pearsoncorr.cli.options import expand_option_groups
from pearsoncorr.cli.output import (
    MainCommand,
    Subcommand,
    print_to_stderr,
    print_warning,
    translate_stdout_errors,
)
from pearsoncorr.errors import PearsonCorrError, format_memory_error, is_out_of_memory
from pearsoncorr.rbridge.startup import configure_minimal_startup

app = typer.Typer(
    cls=MainCommand,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    residuals.correct,
    residuals.fit,
    validate.validate,
    convert.convert,
    predict.predict,
    diagnose.diagnose,
    residuals.study,
    doctor.doctor,
):
    app.command(cls=Subcommand)(expand_option_groups(_command))


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(f"pearsoncorr {__version__}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Residuals that you can trust in small samples, for R's glm models.

    Exit codes: 0 done, 1 a check or some models failed, 2 bad input or set-up.
    """


def main() -> None:
    configure_minimal_startup()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    warnings.showwarning = lambda message, *_, **__: print_warning(str(message))
    try:
        with translate_stdout_errors():
            app(prog_name="pearsoncorr")
    except PearsonCorrError as error:
        _exit_with_error(str(error))
    except Exception as error:
        if is_out_of_memory(error):
            _exit_with_error(format_memory_error(error))
        if not isinstance(error, OSError) or error.filename is None:
            raise
        _exit_with_error(
            f"Cannot use {error.filename}: {error.strerror}. Fix that, or name another path."
        )


def _exit_with_error(message: str) -> None:
    print_to_stderr(f"Error: {message}")
    sys.exit(2)
