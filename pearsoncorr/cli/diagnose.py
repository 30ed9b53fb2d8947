"""The `diagnose` command."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import pearsoncorr as pc
from pearsoncorr.cli.options import (
    Cluster,
    DiagnosisReplicates,
    DispersionText,
    FittingOptions,
    Name,
    ReadingOptions,
    Seed,
    Threads,
    parse_dispersion,
    parse_weight_type,
)
from pearsoncorr.cli.output import print_summary, print_to_stderr
from pearsoncorr.files import check_output, check_suffix

if TYPE_CHECKING:
    import pandas as pd


def diagnose(
    source: Annotated[
        Path,
        Argument(metavar="MODEL|DATA", help="A saved model or, with --formula, a data file."),
    ],
    fitting: FittingOptions,
    reading: ReadingOptions,
    output: Annotated[
        list[Path] | None,
        Option(
            "--output",
            "-o",
            help="The report (.html), plots (.png, .pdf, .svg) or table (.csv and others). "
            "It can be repeated.",
        ),
    ] = None,
    name: Name = None,
    order: Annotated[
        str | None, Option(help="The column of times or positions, to test serial correlation.")
    ] = None,
    against: Annotated[
        list[str] | None,
        Option(help="A column to test as an omitted variable. It can be repeated."),
    ] = None,
    cluster: Cluster = None,
    data: Annotated[
        Path | None,
        Option(help="The data file of a saved model, for columns that the model has not kept."),
    ] = None,
    replicates: DiagnosisReplicates = None,
    seed: Seed = None,
    level: Annotated[
        float, Option(help="The significance level of the verdict and outliers.")
    ] = 0.05,
    dispersion: DispersionText = "pearson",
    threads: Threads = None,
) -> None:
    """Test a model's goodness of fit, and suggest remedies. Any verdict exits with 0."""
    from pearsoncorr.diagnostics.result import REPORT_SUFFIXES

    method = parse_dispersion(dispersion)
    for path in output or ():
        check_output(path, source, data)
        check_suffix(path, REPORT_SUFFIXES)
    fitting.check_save(source, output or ())
    named = list(filter(None, [order, *(against or ())]))
    if fitting.formula is None:
        model, frame = _load_with_data(source, data, fitting, reading, name, cluster, named)
    elif data is None:
        model, frame = fitting.fit(source, reading, name, cluster, *named)
    else:
        raise pc.InputError("--data goes with a saved model. With --formula, leave it out.")
    result = pc.diagnose(
        model,
        order=order,
        against={column: column for column in against} if against else None,
        cluster=cluster,
        data=frame,
        replicates=replicates,
        rng=seed,
        level=level,
        dispersion=method,
        threads=threads,
    )
    print_summary(result)
    for path in output or ():
        result.save(path)
        print_to_stderr(f"Wrote {path}.")


def _load_with_data(
    source: Path,
    data: Path | None,
    fitting: FittingOptions,
    reading: ReadingOptions,
    name: str | None,
    cluster: str | None,
    named: list[str],
) -> "tuple[object, pd.DataFrame | None]":
    """Return the saved model and, from `data`, the named columns and those that verify its rows."""
    from pearsoncorr.sources.latent_models import LatentModel
    from pearsoncorr.sources.loading import load_for_diagnosis

    flags = replace(fitting, weight_type=None).list_set_flags()
    if flags := [*flags, *(() if data else reading.list_set_flags())]:
        raise pc.InputError(
            f"{flags[0]} goes with a data file and --formula. Add the formula or, if "
            f"{source} is a saved model, leave {flags[0]} out."
        )
    weight_type = parse_weight_type(fitting.weight_type)
    loaded = load_for_diagnosis(source, name=name, weight_type=weight_type)
    if data is None:
        return loaded, None
    model = loaded.model if isinstance(loaded, LatentModel) else loaded
    used = [column for variable in model.terms.all_variables for column in variable.inputs]
    return loaded, reading.read(data, None, used, cluster, [*filter(None, [cluster]), *named])
