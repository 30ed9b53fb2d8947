"""The `validate` command."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import pearsoncorr as pc
from pearsoncorr.batch.planning import find_sources
from pearsoncorr.cli.options import DispersionText, MethodText, Name, parse_dispersion, parse_method
from pearsoncorr.cli.output import print_summary, print_to_stderr
from pearsoncorr.errors import warn


def validate(
    paths: Annotated[
        list[Path], Argument(metavar="PATH", help="Saved models: files, directories or globs.")
    ],
    name: Name = None,
    dispersion: DispersionText = "pearson",
    method: MethodText = "first_order",
    tolerance: Annotated[
        float, Option(help="The error allowed, relative to each quantity's scale.")
    ] = 1e-8,
) -> None:
    """Check each model's correction against an independent R program, and print a line for it."""
    from pearsoncorr.residuals.cross_validation import check_tolerance, validate_correction
    from pearsoncorr.sources.loading import find_models, select_entry

    estimator, correction_method = parse_dispersion(dispersion), parse_method(method)
    check_tolerance(tolerance)
    exit_codes, sources, only_result = list[int](), list[Path](), None
    for path in paths:
        with _report_errors(str(path), exit_codes):
            sources += find_sources([path])
    for source in dict.fromkeys(map(_shorten_path, sources)):
        entries = []
        with _report_errors(str(source), exit_codes):
            models = find_models(source)
            entries = models if name is None else [select_entry(models, name, str(source))]
        for entry in entries:
            with _report_errors(label := f"{source} {entry.name}".rstrip(), exit_codes):
                correction = pc.Correction.from_model(
                    entry.read(), estimator, method=correction_method
                )
                warn(f"{label}: {warning}" for warning in correction.model.warnings)
                result = validate_correction(correction, entry.r_object, tolerance)
                failed = ", ".join(result.table.index[~result.table["passed"]])
                suffix = f" These differ: {failed}." if failed else ""
                print(f"{label}: {result.summary().verdict}{suffix}", flush=True)
                only_result = None if exit_codes else result
                exit_codes.append(int(not result.passed))
    if only_result is not None and len(exit_codes) == 1:
        print()
        print_summary(only_result)
    raise Exit(max(exit_codes))


@contextmanager
def _report_errors(label: str, exit_codes: list[int]) -> Iterator[None]:
    """Print an error and record exit code 2, so that the other models are still checked."""
    try:
        yield
    except (pc.InputError, pc.RError) as error:
        print_to_stderr(f"Error: {error}" if label in str(error) else f"Error: {label}: {error}")
        exit_codes.append(2)


def _shorten_path(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
