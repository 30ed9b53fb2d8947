"""The arguments and options that several commands share."""

from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial, wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Argument, Option

import pearsoncorr as pc
from pearsoncorr.errors import InputError, suggest_choice
from pearsoncorr.files import check_output, check_suffix, resolve_path
from pearsoncorr.options import check_dispersion, check_method, check_weight_type

if TYPE_CHECKING:
    import pandas as pd

    from pearsoncorr.tables.inputs import ReadOptions


@dataclass(frozen=True)
class OptionGroup:
    """A set of options, one for each field of a subclass, annotated as Typer requires."""

    def list_set_flags(self) -> list[str]:
        names = [field.name for field in fields(self) if getattr(self, field.name) != field.default]
        return [f"--{name.replace('_', '-')}" for name in names]


def expand_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap the command so that Typer sees each group's fields as separate options."""
    groups, parameters = {}, list[Parameter]()
    for name, parameter in signature(command).parameters.items():
        if parameter.annotation in OptionGroup.__subclasses__():
            groups[name] = parameter.annotation
            parameters += signature(parameter.annotation).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    flat = [parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in parameters]
    run.__signature__ = Signature(flat)  # type: ignore[attr-defined]
    return run


ModelFile = Annotated[Path, Argument(metavar="MODEL", help="An .rds, .RData or .npz file.")]
Name = Annotated[str | None, Option(help="Which object, in a file that holds several.")]
DISPERSION_HELP = "Its estimator (pearson, deviance or ml), or its known value."
DispersionText = Annotated[str, Option(help=DISPERSION_HELP)]
MethodText = Annotated[
    str, Option(help="first_order for the paper's correction; resummed for high leverages.")
]
Studentized = Annotated[
    bool, Option("--studentized", help="Add a column of standard normal residuals.")
]
WEIGHT_TYPE_HELP = "frequency if the weights count identical cases; sampling for survey weights."
WeightTypeText = Annotated[str | None, Option(help=WEIGHT_TYPE_HELP)]
Cluster = Annotated[
    str | None, Option(help="The column of cluster identifiers, for cluster-robust errors.")
]
Seed = Annotated[int | None, Option(help="The random seed, for a reproducible run.")]
DiagnosisReplicates = Annotated[
    int | None,
    Option(
        help="Data sets to simulate, up to a million. By default 999, or none for a large model."
    ),
]
Threads = Annotated[int | None, Option(help="Threads for the refits. By default, every core.")]
TableFile = Annotated[
    Path | None,
    Option("--output", "-o", help="Write the table: .csv, .tsv, .parquet, .json, .xlsx or .rds."),
]


def parse_dispersion(text: str) -> Any:
    method: str | float = text
    with suppress(ValueError):
        method = float(text)
    check_dispersion(method)
    return method


def parse_method(text: str) -> Any:
    check_method(text)
    return text


def parse_weight_type(text: str | None) -> Any:
    check_weight_type(text)
    return text


def parse_numbers(text: str | None, flag: str) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} must be numbers such as 0.5,1,-1; got {text!r}.") from None


DataFile = Annotated[
    Path,
    Argument(
        metavar="DATA",
        help="A CSV, Excel, Parquet, R, Stata, SPSS or SAS file, or - for standard input.",
    ),
]

_make_reading_option = partial(Option, rich_help_panel="Reading DATA (each is guessed if left out)")


@dataclass(frozen=True)
class ReadingOptions(OptionGroup):
    encoding: Annotated[str | None, _make_reading_option(help="Such as utf-8 or cp1252.")] = None
    delimiter: Annotated[str | None, _make_reading_option(help="What separates fields.")] = None
    decimal: Annotated[str | None, _make_reading_option(help="The decimal mark.")] = None
    thousands: Annotated[str | None, _make_reading_option(help="The thousands separator.")] = None
    date_order: Annotated[str | None, _make_reading_option(help="dmy or mdy, for 01/02/2024.")] = (
        None
    )
    skip: Annotated[int | None, _make_reading_option(help="Lines above the header.")] = None
    row_names: Annotated[str | None, _make_reading_option(help="The column of row labels.")] = None
    no_row_names: Annotated[
        bool, _make_reading_option("--no-row-names", help="Number the rows.")
    ] = False
    missing: Annotated[
        list[str] | None,
        _make_reading_option(
            help="A missing value, in place of NA and the like. It can be repeated."
        ),
    ] = None
    factor: Annotated[
        list[str] | None, _make_reading_option(help="A categorical column. It can be repeated.")
    ] = None
    sheet: Annotated[str | None, _make_reading_option(help="The worksheet.")] = None

    def to_read_options(
        self, name: str | None, columns: Collection[str] | None = None
    ) -> "ReadOptions":
        from pearsoncorr.tables.inputs import ReadOptions

        return ReadOptions(
            columns=columns,
            encoding=self.encoding,
            delimiter=self.delimiter,
            decimal=self.decimal,
            thousands=self.thousands,
            date_order=cast(Any, self.date_order),
            skip=self.skip,
            row_names=False if self.no_row_names else self.row_names,
            missing=self.missing,
            factors=self.factor or (),
            sheet=self.sheet,
            name=name,
        )

    def read(
        self, path: Path, name: str | None, used: list[str], cluster: str | None, extra: list[str]
    ) -> "pd.DataFrame":
        """Read the model's `used` columns, where "." means all, and the required `extra` ones."""
        from pearsoncorr.tables.reading import read_with_options

        options = self.to_read_options(name, None if "." in used else [*used, *extra])
        if cluster and {cluster, "."}.isdisjoint(used):  # Identifiers such as 1.1 and 1.10 differ.
            options = replace(options, groups=[cluster])
        frame = read_with_options(path, options)
        for column in extra:
            if column not in frame:
                hint = suggest_choice(column, map(str, frame.columns))
                raise pc.InputError(f"The data have no column {column!r}. {hint}")
        return frame


_make_fitting_option = partial(Option, rich_help_panel="Fitting a model to DATA")


@dataclass(frozen=True)
class FittingOptions(OptionGroup):
    formula: Annotated[
        str | None, _make_fitting_option(help="An R formula, such as 'y ~ x + log(z)'.")
    ] = None
    family: Annotated[
        str | None,
        _make_fitting_option(
            help="As in R: gaussian (the default), poisson, binomial, negative.binomial, "
            "quasipoisson, 'Gamma(log)', 'tweedie(1.5, 0)' and so on."
        ),
    ] = None
    link: Annotated[
        str | None, _make_fitting_option(help="Such as log or 'power(1/3)'. R's by default.")
    ] = None
    weights: Annotated[str | None, _make_fitting_option(help="A column, or an R expression.")] = (
        None
    )
    weight_type: Annotated[str | None, _make_fitting_option(help=WEIGHT_TYPE_HELP)] = None
    offset: Annotated[
        str | None, _make_fitting_option(help="Likewise, such as 'log(exposure)'.")
    ] = None
    start: Annotated[
        str | None, _make_fitting_option(help="Starting coefficients, with commas.")
    ] = None
    maxit: Annotated[
        int | None, _make_fitting_option(help="The maximum iterations, as in R's glm.control.")
    ] = None
    epsilon: Annotated[
        float | None, _make_fitting_option(help="The tolerance, as in R's glm.control.")
    ] = None
    save: Annotated[Path | None, _make_fitting_option(help="Also save R's fit, as .rds.")] = None

    def check_save(self, data: Path, outputs: Iterable[Path | None]) -> None:
        if self.save is not None:
            check_suffix(self.save, [".rds"])
            check_output(self.save, data)
            if any(
                output and resolve_path(output) == resolve_path(self.save) for output in outputs
            ):
                raise pc.InputError("--output and --save name the same file. Change one of them.")

    def fit(
        self,
        data: Path,
        reading: ReadingOptions,
        name: str | None,
        cluster: str | None,
        *others: str,
    ) -> "tuple[pc.Model, pd.DataFrame]":
        """Read the data and fit the formula. The frame has the `cluster` and `others` columns."""
        from pearsoncorr.sources.formula_data import FormulaNames

        if self.formula is None:
            raise pc.InputError(
                "Give the model to fit, as in --formula 'y ~ x'. For one that is already fitted "
                "and saved, use pearsoncorr correct."
            )
        used = [*FormulaNames.from_formula(self.formula).mentioned, *others]
        for text in filter(None, [self.weights, self.offset]):
            names = FormulaNames.from_expression(text)
            used += [text, *(names.mentioned if names else ())]
        extra = list(dict.fromkeys(filter(None, [cluster, *others])))
        frame = reading.read(data, name, used, cluster, extra)
        control = {"maxit": self.maxit, "epsilon": self.epsilon}
        model = pc.fit(
            self.formula,
            frame,
            family="gaussian" if self.family is None else self.family,
            link=self.link,
            weights=self.weights,
            weight_type=parse_weight_type(self.weight_type),
            offset=self.offset,
            start=parse_numbers(self.start, "--start"),
            control={option: value for option, value in control.items() if value is not None},
            save=self.save,
        )
        return model, frame[extra]
