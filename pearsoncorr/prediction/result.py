"""`predict`, `score` and their result."""

from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pearsoncorr.core.arrays import Floats
from pearsoncorr.display.text import Summary, SummaryMixin, format_cells
from pearsoncorr.errors import InputError, format_list, warn
from pearsoncorr.files import PLOT_SUFFIXES, StrPath, check_output, check_suffix, record_inputs
from pearsoncorr.models.model import Model
from pearsoncorr.options import Dispersion
from pearsoncorr.prediction import report
from pearsoncorr.prediction.column_checks import check_recipe
from pearsoncorr.prediction.experience import (
    By,
    Experience,
    parse_group_names,
    select_group_columns,
)
from pearsoncorr.prediction.export import load_for_prediction
from pearsoncorr.prediction.inputs import Inputs, Overrides, read_new_rows
from pearsoncorr.prediction.intervals import IntervalOptions, select_interval_method
from pearsoncorr.prediction.predictive_model import PredictiveModel, Uncertainty
from pearsoncorr.prediction.ratio_intervals import Outcomes
from pearsoncorr.prediction.table import PredictionTable
from pearsoncorr.rbridge.frames import as_data
from pearsoncorr.tables.inputs import ReadOptions
from pearsoncorr.tables.writing import TABLE_SUFFIXES, to_columns, write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PRINTED_GROUPS = 30
_RATIO_COLUMNS = ["ratio", "ratio_lower", "ratio_upper"]
_NO_RESPONSES = (
    "No row has both a response and a prediction to compare. Add the response's column, or name "
    "it with response= (or --response)."
)


def predict(
    model: Any,
    frame: Any,
    *,
    level: float | None = 0.95,
    empirical: bool | None = None,
    dispersion: Dispersion | None = None,
    offset: Any = None,
    weights: Any = None,
    response: Any = None,
    name: str | None = None,
    prepared: bool = False,
) -> pd.DataFrame:
    """Predict new rows, with confidence intervals for their means and prediction intervals.

    Parameters
    ----------
    model, name
        Whatever `load` takes, or a file from `export`. A Model, .npz or .json needs no R.
    frame : pandas, polars or Arrow frame, or path
        The new rows, with the columns that the formula uses, or a file that `read_table` reads.
        Each column is first brought to the type that it had in the fit.
    level : float or None
        The coverage of the intervals. None gives `fitted` alone, which is much quicker.
    empirical : bool, optional
        The source of the prediction intervals: False for the family's distribution, True for the
        fit's own residuals. Empirical intervals hold on average over rows like those fitted. By
        default they are used, with a warning that says so, if the family has no distribution or
        its intervals fail on the fit's own rows.
    dispersion : {"pearson", "deviance", "ml"} or float, optional
        An estimator, or the known value. By default the confidence interval uses Pearson's, as in
        R, and the prediction interval a likelihood-based estimate.
    offset, weights, response : str, float or array_like, optional
        In place of the model's own: a column's name, arithmetic such as ``"log(exposure)"``, a
        number, or a value for each row. The offset is the whole of it, on the link's scale.
    prepared : bool
        Whether the rows have been through the model's tidymodels recipe or caret ``preProcess``.
        If not, a model whose columns it changed is refused.

    Returns
    -------
    pandas.DataFrame
        On the frame's index: the means and the intervals, and a score for each response that the
        frame has. A row that cannot be predicted is NaN, and a warning names it.

    See Also
    --------
    score : The same table, with a summary and a plot.

    Notes
    -----
    The formula is stored as data and evaluated from a closed list of functions. A term outside
    that list, or one that depends on the whole column, must come as a ready-made column.

    `lower` and `upper` allow for the estimation of both the coefficients and the dispersion. For
    a linear model they are those of R's ``predict.lm``. For others they are this project's own,
    checked by simulation and not proved.

    Examples
    --------
    >>> import pandas as pd
    >>> import pearsoncorr as pc
    >>> data = pd.DataFrame({"x": [1, 2, 3, 4, 5, 6], "y": [2.1, 3.9, 6.2, 7.8, 10.3, 11.9]})
    >>> table = pc.predict(pc.fit("y ~ x", data), pd.DataFrame({"x": [3.5, 9]}))
    >>> table[["fitted", "lower", "upper", "extrapolated"]].round(2)
       fitted  lower  upper  extrapolated
    0    7.03   6.38   7.69         False
    1   18.00  16.96  19.04          True
    """
    options = IntervalOptions(level, empirical, dispersion)
    overrides = Overrides(offset, weights, response)
    model = load_for_prediction(model, name)
    return _run_prediction(
        model, frame, options, overrides, prepared, needs_response=level is not None
    ).table


def score(
    model: Any,
    frame: Any,
    *,
    by: By = None,
    level: float | None = 0.95,
    empirical: bool | None = None,
    dispersion: Dispersion | None = None,
    offset: Any = None,
    weights: Any = None,
    response: Any = None,
    name: str | None = None,
    prepared: bool = False,
) -> "Prediction":
    """Predict new rows, and compare their responses with what the model expects.

    Parameters
    ----------
    model, frame, level, empirical, dispersion, offset, weights, response, name, prepared
        As in `predict`. The comparison needs no intervals, so `level` may be None.
    by : str or list of str, optional
        Columns of the frame, in the model or not. Each in turn groups the rows of `experience`.

    Returns
    -------
    Prediction

    Notes
    -----
    A ratio's confidence interval uses the sandwich variance of the new rows. That of a small group
    is also at least as wide as the family's variance implies, with the fit's overdispersion.

    All the rows share one fit and its error. So after a small fit, the share outside the intervals
    varies more than a binomial share would.

    Examples
    --------
    >>> import pandas as pd
    >>> import pearsoncorr as pc
    >>> data = pd.DataFrame({"x": [1, 2, 3, 4, 5, 6], "y": [2.1, 3.9, 6.2, 7.8, 10.3, 11.9]})
    >>> later = pd.DataFrame({"x": [2, 3, 4, 5], "y": [4.1, 7.2, 8.5, 13.0]})
    >>> total = pc.score(pc.fit("y ~ x", data), later).experience.loc["all"]
    >>> total[["ratio", "ratio_lower", "ratio_upper"]].round(2).tolist()
    [1.17, 0.96, 1.53]
    """
    options = IntervalOptions(level, empirical, dispersion)
    overrides = Overrides(offset, weights, response)
    result = _run_prediction(
        load_for_prediction(model, name), frame, options, overrides, prepared, by
    )
    return record_inputs(result, model, frame)


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(SummaryMixin):
    """The result of `score`.

    Attributes
    ----------
    model : Model
        From an exported file, it lacks the rows and all that needs them.
    table : pandas.DataFrame
        What `predict` returns.
    experience : pandas.DataFrame or None
        Actual against expected, by the levels of `by` or else by band of the predicted mean, and
        for all rows. With a list for `by`, it is indexed by column and level.
    bands : pandas.DataFrame or None
        The same by band of the predicted mean, whatever `by` is.
    metrics : pandas.Series or None
        The deviance explained, and the Gini index or, for a binomial response, the AUC.
        Without a response, these three are None.
    level : float or None
    omitted : dict
        How many rows have no prediction, by reason.
    warnings : tuple of str
    """

    model: Model | PredictiveModel
    table: pd.DataFrame
    level: float | None
    omitted: dict[str, int]
    warnings: tuple[str, ...]
    _y: Floats | None
    _experience: Experience | None
    _notes: dict[str, str]
    _by: By

    @cached_property
    def experience(self) -> pd.DataFrame | None:
        if self._experience is None or not parse_group_names(self._by):
            return self.bands
        tables = self._experience.by_column
        if isinstance(self._by, str):
            return tables[self._by].copy()
        return pd.concat(tables, names=["by", "level"])

    @cached_property
    def bands(self) -> pd.DataFrame | None:
        return None if self._experience is None else self._experience.by_band.copy()

    @cached_property
    def metrics(self) -> "pd.Series[float] | None":
        return None if self._experience is None else self._experience.metrics.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each row's prediction interval and any response against its predicted mean.

        Where single rows say little (counts, or claims with zeros), where there are no intervals,
        or where `by` was given, it is `plot_ratios`.
        """
        has_zeros = self.model.family.has_mass_at_zero
        if self._has_outcomes and (self._by or not self.level or has_zeros):
            return self.plot_ratios(ax=ax)
        return self._plot_intervals(ax)

    def plot_ratios(self, by: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the ratios of actual to expected with their intervals, by a column in `by`.

        The default is the first such column, or else the bands of the predicted mean.
        """
        from pearsoncorr.prediction.plots import draw_ratios

        experience = self._require_experience()
        if (by := by or next(iter(experience.by_column), None)) is None:
            return draw_ratios(ax, experience.by_band, "predicted mean")
        if by not in experience.by_column:
            raise InputError(f"The rows were not grouped by {by!r}. Give it to `score` as `by`.")
        return draw_ratios(ax, experience.by_column[by], by)

    def plot_lift(self, ax: "Axes | None" = None) -> "Axes":
        """Draw actual and expected rates, in up to ten bands of equal exposure by prediction."""
        from pearsoncorr.prediction.plots import draw_lift

        return draw_lift(ax, self._require_experience().outcomes)

    def save(self, path: StrPath) -> None:
        """Write the report (.html), the plot (.png, .pdf, .svg) or the table (.csv and others)."""
        path = check_output(path, self)
        suffix = check_suffix(path, (*TABLE_SUFFIXES, *PLOT_SUFFIXES, ".html"))
        if suffix in TABLE_SUFFIXES:
            write_table(to_columns(self.table), path)
        elif suffix == ".html":
            self._save_page(path)
        else:
            from pearsoncorr.display.plots import create_figure, save_figure

            self.plot((figure := create_figure()).add_subplot())
            save_figure(figure, path)

    def describe(self) -> dict[str, str]:
        """The model, the new rows, and the method of the intervals."""
        terms, fit = self.model.terms, self.model.describe()
        extrapolated_count = 0 if self.level is None else self.table["extrapolated"].sum()
        is_unchecked = terms.computed and not terms.checked
        lines = {
            **{name: fit.get(name) for name in ("Formula", "Family")},
            "New rows": f"{len(self.table):,}"
            + (f", {extrapolated_count:,} extrapolated" if extrapolated_count else ""),
            "No prediction": ", ".join(f"{n:,} ({reason})" for reason, n in self.omitted.items()),
            "Terms": is_unchecked and "not checked against the fit, which did not keep its data",
            **self._notes,
        }
        return {name: str(text) for name, text in lines.items() if text}

    def summary(self) -> Summary:
        warnings = (*self.model.warnings, *self.warnings)
        if not self._has_outcomes:
            tables = {"First rows": self.table.head()}
            return Summary("Predictions", self.describe(), tables, warnings)
        experience, tables = self._require_experience(), {}
        for name, table in experience.named_tables:
            caption = f"Actual against expected, by {name}"
            if len(table) > _MAX_PRINTED_GROUPS + 1:
                caption += f" (the first {_MAX_PRINTED_GROUPS} of {len(table) - 1:,} groups)"
                table = table.iloc[[*range(_MAX_PRINTED_GROUPS), -1]]
            tables[caption] = table[["rows", "actual", "expected", *_RATIO_COLUMNS]]
        lines = list(report.describe_comparison(experience, self.level))
        verdict = report.describe_total(experience)
        return Summary("Predictions", self.describe(), tables, warnings, verdict, lines)

    @property
    def _has_outcomes(self) -> bool:
        return self._experience is not None and len(self._experience.outcomes.row_indices) > 0

    def _require_experience(self) -> Experience:
        if self._experience is None or not self._has_outcomes:
            raise InputError(_NO_RESPONSES)
        return self._experience

    def _save_page(self, path: Path) -> None:
        from pearsoncorr.display.html import render_plot_image, save_page
        from pearsoncorr.prediction.plots import draw_ratios

        summary, images = self.summary(), []
        tables = summary.format_tables()
        if self._has_outcomes:
            named_tables = self._require_experience().named_tables
            images += [
                render_plot_image(partial(draw_ratios, table=t, name=name))
                for name, t in named_tables
            ]
            images.append(render_plot_image(self.plot_lift))
            columns = ["rows", "actual_total", "expected_total", *_RATIO_COLUMNS]
            if self.level:
                columns += ["below", "above"]
            tables = {f"By {name}": format_cells(table[columns]) for name, table in named_tables}
        if self.level and not (self._has_outcomes and self.model.family.has_mass_at_zero):
            images.append(render_plot_image(self._plot_intervals))
        values = {"summary": summary, "images": images, "tables": tables}
        provenance = self.model.provenance if isinstance(self.model, Model) else {}
        save_page("prediction/templates/score.html", path, provenance, **values)

    def _plot_intervals(self, ax: "Axes | None") -> "Axes":
        from pearsoncorr.prediction.plots import draw_intervals

        if self.level is None:
            raise InputError("The plot needs intervals or responses. Pass level, such as 0.95.")
        bands = None if self._experience is None else self._experience.by_band
        return draw_intervals(ax, self.table, self._y, bands, self.level)


def _run_prediction(
    model: Model | PredictiveModel,
    frame: Any,
    options: IntervalOptions,
    overrides: Overrides,
    prepared: bool,
    by: By = None,
    needs_response: bool = True,
) -> "Prediction":
    """Implement `predict` and `score`: select intervals, read inputs, predict, then compare."""
    predictive = _to_predictive_model(model, options)
    method = select_interval_method(predictive.uncertainty, options)

    if isinstance(frame, str | PathLike):
        frame = read_new_rows(frame, model.terms, overrides, ReadOptions(), by)
    inputs = Inputs(predictive, as_data(frame))
    group_columns = select_group_columns(inputs.frame, by, model.terms)
    predictors, offset = inputs.read_predictors(), inputs.read_offset(overrides.offset)
    if not prepared:
        reads_response = overrides.response is None
        inputs.warnings += check_recipe(predictive, inputs.columns, reads_response=reads_response)
    y = inputs.read_response(overrides.response) if needs_response else None
    if group_columns and y is None:
        raise InputError(" ".join([*inputs.warnings, _NO_RESPONSES]))
    weights = inputs.read_weights(overrides.weights, y, has_intervals=method is not None)

    builder = PredictionTable(predictive, method, offset, weights.for_intervals, y)
    columns = builder.compute_columns(inputs, predictors)
    table = pd.DataFrame(columns, inputs.frame.index, copy=False)

    experience = None
    if y is not None:
        row_values = y, columns["fitted"], offset, weights.prior, weights.frequencies
        outcomes = Outcomes.from_predictions(
            model, *row_values, predictive.has_declared_frequencies
        )
        bounds = table.reindex(columns=["lower", "upper"]).to_numpy()[outcomes.row_indices]
        experience = Experience(outcomes, bounds, group_columns)
        inputs.warnings += report.check_responses(inputs, y, offset, outcomes)
    if predictive.weight_type == "sampling" and method:
        inputs.warnings.append(
            "The fit has sampling weights, but mean_lower and mean_upper use its model-based "
            "covariance, so they are not valid. Quote the robust intervals of `correct`."
        )

    notes = overrides.describe() | {
        "Ready-made": format_list(predictive.ready_made),
        "Weights": weights.source,
        "Intervals": method.description if method else "",
    }
    warn(warnings := tuple(inputs.warnings))
    return Prediction(
        model, table, options.level, inputs.omitted, warnings, y, experience, notes, by
    )


def _to_predictive_model(
    model: Model | PredictiveModel, options: IntervalOptions
) -> PredictiveModel:
    """Summarize a full model, computing only what `options` need."""
    if isinstance(model, PredictiveModel):
        return model
    if options.level is None:
        return PredictiveModel.from_model(model, None)
    dispersion_names = [options.dispersion] if isinstance(options.dispersion, str) else []
    uncertainty = Uncertainty.from_model(
        model, dispersion_names, empirical=options.empirical, level=options.level
    )
    return PredictiveModel.from_model(model, uncertainty)
