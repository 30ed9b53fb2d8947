"""The `predict` command."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import pearsoncorr as pc
from pearsoncorr.cli.options import (
    DISPERSION_HELP,
    DataFile,
    Name,
    ReadingOptions,
    TableFile,
    WeightTypeText,
    parse_dispersion,
    parse_weight_type,
)
from pearsoncorr.cli.output import check_table_output, output_result, print_to_stderr
from pearsoncorr.files import PLOT_SUFFIXES, check_output, check_suffix

_FORMS = "a column, a number, or arithmetic such as"


def predict(
    model: Annotated[Path, Argument(metavar="MODEL", help="An .rds, .RData, .npz or .json file.")],
    data: DataFile,
    reading: ReadingOptions,
    output: TableFile = None,
    plot: Annotated[
        Path | None, Option(help="Write the report (.html), or a plot (.png, .pdf or .svg).")
    ] = None,
    by: Annotated[
        list[str] | None, Option(help="Compare actual with expected by this column. Repeatable.")
    ] = None,
    level: Annotated[float, Option(help="The coverage of the intervals.")] = 0.95,
    no_limits: Annotated[bool, Option("--no-limits", help="Give the means alone.")] = False,
    empirical: Annotated[
        bool | None,
        Option(
            "--empirical/--no-empirical",
            help="Prediction intervals from the fit's residuals, or from the family. By default, "
            "the family's unless they fail on the fit's own rows.",
            show_default=False,
        ),
    ] = None,
    dispersion: Annotated[str | None, Option(help=DISPERSION_HELP)] = None,
    offset: Annotated[str | None, Option(help=f"The whole offset: {_FORMS} 'log(t)'.")] = None,
    weights: Annotated[str | None, Option(help=f"Prior weights: {_FORMS} '1/v'.")] = None,
    weight_type: WeightTypeText = None,
    response: Annotated[str | None, Option(help="The response, if it has another name.")] = None,
    prepared: Annotated[
        bool, Option("--prepared", help="The rows have been through the model's recipe.")
    ] = False,
    name: Name = None,
    data_name: Annotated[str | None, Option(help="Which frame or zipped file of DATA.")] = None,
) -> None:
    """Predict new rows, with intervals. Piped, it prints CSV. An .npz or .json needs no R."""
    from pearsoncorr.prediction.export import load_for_prediction
    from pearsoncorr.prediction.inputs import read_new_rows

    for source in (model, data):
        check_table_output(output, source, also=[".html"])
        if plot is not None:
            check_suffix(plot, (*PLOT_SUFFIXES, ".html"))
            check_output(plot, source)
    fitted = load_for_prediction(model, name, parse_weight_type(weight_type))
    options = replace(reading.to_read_options(data_name), name_flag="--data-name")
    frame = read_new_rows(data, fitted.terms, (offset, weights, response), options, by)
    result = pc.score(
        fitted,
        frame,
        by=by,
        level=None if no_limits else level,
        empirical=empirical,
        dispersion=None if dispersion is None else parse_dispersion(dispersion),
        offset=offset,
        weights=weights,
        response=response,
        prepared=prepared,
    )
    if plot is not None:
        result.save(plot)
        print_to_stderr(f"Wrote {plot}.")
    if by and not sys.stdout.isatty():  # Without -o, the rows take stdout.
        (print if output else print_to_stderr)(result.summary().to_text(with_warnings=False))
    output_result(result, output, example="predictions.csv")
