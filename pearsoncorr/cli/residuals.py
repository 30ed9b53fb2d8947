"""The `correct`, `fit` and `study` commands."""

import sys
from collections.abc import Iterator
from enum import StrEnum, auto
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

import pearsoncorr as pc
from pearsoncorr.cli.options import (
    Cluster,
    DataFile,
    DispersionText,
    FittingOptions,
    MethodText,
    ModelFile,
    Name,
    ReadingOptions,
    Seed,
    Studentized,
    TableFile,
    Threads,
    WeightTypeText,
    parse_dispersion,
    parse_method,
    parse_numbers,
    parse_weight_type,
)
from pearsoncorr.cli.output import check_table_output, output_result, print_summary, print_to_stderr
from pearsoncorr.files import PLOT_SUFFIXES, check_output, check_suffix, make_directory


class Table(StrEnum):
    RESIDUALS, COEFFICIENTS, RATIOS = auto(), auto(), auto()


PlotFile = Annotated[Path | None, Option(help="Write the QQ plot: .png, .pdf or .svg.")]
TableChoice = Annotated[
    Table, Option(help="What to print or write. The ratios are odds ratios or relativities.")
]


def correct(
    model: ModelFile,
    output: TableFile = None,
    plot: PlotFile = None,
    name: Name = None,
    weight_type: WeightTypeText = None,
    dispersion: DispersionText = "pearson",
    method: MethodText = "first_order",
    studentized: Studentized = False,
    cluster: Cluster = None,
    table: TableChoice = Table.RESIDUALS,
) -> None:
    """Correct the Pearson residuals of a saved model. Piped, it prints them as CSV."""
    _check_outputs(output, plot, table, model)
    options = {"dispersion": parse_dispersion(dispersion), "method": parse_method(method)}
    fitted = pc.load(model, name=name, weight_type=parse_weight_type(weight_type))
    result = pc.correct(fitted, **options, studentized=studentized, cluster=cluster)
    _output_correction(result, table, output, plot)


def fit(
    data: DataFile,
    fitting: FittingOptions,
    reading: ReadingOptions,
    output: TableFile = None,
    plot: PlotFile = None,
    name: Name = None,
    dispersion: DispersionText = "pearson",
    method: MethodText = "first_order",
    studentized: Studentized = False,
    cluster: Cluster = None,
    table: TableChoice = Table.RESIDUALS,
) -> None:
    """Fit a formula to a data file with R's glm, and correct its residuals."""
    options = {"dispersion": parse_dispersion(dispersion), "method": parse_method(method)}
    _check_outputs(output, plot, table, data)
    fitting.check_save(data, [output])
    model, frame = fitting.fit(data, reading, name, cluster)
    result = pc.correct(model, **options, studentized=studentized, cluster=cluster, data=frame)
    _output_correction(result, table, output, plot, is_new_fit=True)


def _check_outputs(output: Path | None, plot: Path | None, table: Table, source: Path) -> None:
    check_table_output(output, source, also=PLOT_SUFFIXES if table is Table.RESIDUALS else ())
    if plot is not None:
        check_suffix(check_output(plot, source), PLOT_SUFFIXES)


def _output_correction(
    result: "pc.Correction",
    table: Table,
    output: Path | None,
    plot: Path | None,
    *,
    is_new_fit: bool = False,
) -> None:
    from pearsoncorr.residuals.coefficients import select_coefficient_columns, select_ratio_columns

    if plot is not None:
        result.save(plot)
        print_to_stderr(f"Wrote {plot}.")
    is_clustered, is_terminal = result.clusters is not None, sys.stdout.isatty()
    if table is Table.RESIDUALS:
        tables = (
            result.build_coefficient_tables(is_clustered) if is_new_fit and is_terminal else None
        )
        output_result(
            result, output, leading_tables=tables, reminders=_iter_reminders(result.model)
        )
        if is_clustered and (output or not is_terminal):
            print_to_stderr(
                "--cluster changes no residual. For its intervals, add --table coefficients."
            )
        return
    selected = result.ratios if table is Table.RATIOS else result.coefficients
    select_columns = select_ratio_columns if table is Table.RATIOS else select_coefficient_columns
    tables = {
        "Model-based confidence intervals": select_columns(selected, is_robust=False),
        f"{'Cluster-robust' if is_clustered else 'Robust'} confidence intervals": select_columns(
            selected, is_robust=True
        ),
    }
    output_result(
        result,
        output,
        leading_tables=tables,
        replacement=selected,
        reminders=_iter_reminders(result.model),
    )


def _iter_reminders(model: "pc.Model") -> Iterator[str]:
    """Yield the event's name and the omitted rows, which a table does not show."""
    from pearsoncorr.models.record import describe_event, describe_omitted

    if model.outcomes:
        yield f"Event: {describe_event(model.outcomes)}."
    if model.omitted:
        yield f"Rows left out: {describe_omitted(model)}."


def study(
    model: Annotated[
        Path | None,
        Argument(
            metavar="MODEL", help="A saved model, in place of --family, --link, -n and --beta."
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(help="A directory for the paper's tables and figures.")
    ] = None,
    name: Name = None,
    family: Annotated[str | None, Option(help="Gamma by default.")] = None,
    link: Annotated[str | None, Option(help="log by default.")] = None,
    n: Annotated[int | None, Option("--n", "-n", help="Rows; 20 by default.")] = None,
    beta: Annotated[str | None, Option(help="True coefficients, such as 0.5,1,-1.")] = None,
    precision: Annotated[float | None, Option(help="The true 1/dispersion.")] = None,
    method: MethodText = "first_order",
    replicates: Annotated[int, Option(help="Data sets to simulate and refit.")] = 10_000,
    engine: Annotated[str, Option(help="What refits: numpy, or r for R's glm.fit.")] = "numpy",
    seed: Seed = None,
    threads: Threads = None,
) -> None:
    """Simulate how much the correction helps: in Cordeiro and Simas's study, or on your model."""
    if out is not None:
        make_directory(out)
    result = pc.study(
        model,
        name=name,
        family=family,
        link=link,
        n=n,
        beta=parse_numbers(beta, "--beta"),
        precision=precision,
        method=parse_method(method),
        replicates=replicates,
        engine=cast(Any, engine),
        rng=seed,
        threads=threads,
    )
    print_summary(result)
    if out is not None:
        result.save(out)
        print_to_stderr(f"Wrote the tables and figures to {out}.")
