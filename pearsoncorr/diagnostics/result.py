"""Stage 5 of `diagnose`: the result, presented as tables, text and plots."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pearsoncorr.diagnostics.calibration import CalibrationResult
from pearsoncorr.diagnostics.influence import Influence
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.remedies import ranking
from pearsoncorr.diagnostics.remedy_search import DeferredRemedySearch
from pearsoncorr.diagnostics.report import advice, methods, page, verdict
from pearsoncorr.diagnostics.report.impact import Impact
from pearsoncorr.diagnostics.variance_power import VariancePower
from pearsoncorr.display.text import Summary, SummaryMixin
from pearsoncorr.files import PLOT_SUFFIXES, StrPath, check_output, check_suffix
from pearsoncorr.models import row_matching
from pearsoncorr.models.model import Model
from pearsoncorr.residuals.correction import Correction
from pearsoncorr.tables.writing import TABLE_SUFFIXES, to_columns, write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pearsoncorr.diagnostics.report.plots import DiagnosticPlots


REPORT_SUFFIXES = (".html", *PLOT_SUFFIXES, *TABLE_SUFFIXES)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(SummaryMixin):
    """The result of `diagnose`. `print` shows its report.

    Attributes
    ----------
    pvalue : float
        All the tests combined. NaN if more than a tenth of the refits failed.
    tests : pandas.DataFrame
        By test: shape, curvature, dispersion, outlier, interaction and spread, then zeros,
        serial, omitted, offset and cluster where they apply.
    table : pandas.DataFrame
        By row label: the columns of `correct`, more residuals, and the flags.
    remedies : pandas.DataFrame
        Changes that help, best first. It is empty if the model passes, or if nothing helps.
    variance_power : VariancePower
        The maximum-likelihood power of the mean in the variance: `estimate`, `lower` and `upper`.
    influence : pandas.DataFrame
        For each influential row: the coefficient that it moves most, and by how many standard
        errors.
    qq : pandas.DataFrame
        The QQ plot's points and envelopes.
    envelope_holds : bool
        Whether the QQ plot stays inside its simultaneous band. None for a quasi family.
    verdict : str
        A headline, and then a few labelled lines: the lack of fit, its size, and what holds.
    advice, warnings : list of str, tuple of str
    methods_text : str
        Text for a paper's methods section, which names and cites each test.
    method : {"bootstrap", "large-sample"}
    replicates, failed, seed : int
        There are no replicates with the large-sample method.
    level : float
    correction : Correction
        Only for a glm or lm.
    """

    _observed_fit: ObservedFit
    _influence: Influence
    _calibration: CalibrationResult
    _remedy_search: DeferredRemedySearch

    @property
    def correction(self) -> Correction:
        return self._observed_fit.correction

    @property
    def level(self) -> float:
        return self._observed_fit.level

    @property
    def seed(self) -> int:
        return self._observed_fit.seed

    @property
    def replicates(self) -> int:
        return self._calibration.replicates

    @property
    def model(self) -> Model:
        return self._observed_fit.correction.model

    @property
    def method(self) -> str:
        return "bootstrap" if self.replicates else "large-sample"

    @property
    def pvalue(self) -> float:
        return self._calibration.pvalue

    @property
    def tests(self) -> pd.DataFrame:
        return self._calibration.tests.copy()

    @property
    def failed(self) -> int:
        return self._calibration.failed

    @property
    def envelope_holds(self) -> bool | None:
        return self._calibration.qq.holds

    @property
    def qq(self) -> pd.DataFrame:
        return self._index_by_label(self._calibration.qq.points)

    @cached_property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def influence(self) -> pd.DataFrame:
        return self._index_by_label(self._influence.rows)

    @property
    def remedies(self) -> pd.DataFrame:
        return ranking.tabulate_remedies(self._remedy_search.run())

    @property
    def variance_power(self) -> VariancePower:
        return self._remedy_search.estimate_variance_power()

    @property
    def verdict(self) -> str:
        return verdict.format_verdict(self._impact)

    @property
    def advice(self) -> list[str]:
        return advice.format_advice(self._impact, self._influence.rows)

    @property
    def methods_text(self) -> str:
        return methods.format_methods_text(self._observed_fit, self._calibration)

    @property
    def refit_warnings(self) -> list[str]:
        refits = methods.get_refit_warnings(self.failed, self.replicates, self.level)
        return refits + methods.get_dispersion_warnings(self._observed_fit)

    @property
    def warnings(self) -> tuple[str, ...]:
        correction = self._observed_fit.correction
        return (*correction.model.warnings, *correction._cluster_warnings, *self.refit_warnings)

    def plot_qq(self, ax: "Axes | None" = None) -> "Axes":
        """Sorted studentized residuals against normal quantiles, with both envelopes."""
        return self._make_plots().draw_qq(ax)

    def plot_residuals(self, against: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Studentized residuals against the fitted values or a predictor.

        `against` is the name of one of the model's variables (x, for ns(x, 3)) or of a column of
        its matrix, a Series from the data that it was fitted to, or one value for each row.
        """
        if against is None:
            return self._make_plots().draw_against_fitted(ax)
        variables = {effect.name: effect for effect in self._observed_fit.predictors}
        if isinstance(against, str) and against in variables:
            return self._make_plots().draw_against(variables[against].to_series(), ax)
        return self._make_plots().draw_against(
            row_matching.resolve_column(self._observed_fit.model, against), ax
        )

    def plot_leverage(self, ax: "Axes | None" = None) -> "Axes":
        """Studentized residuals against leverage."""
        return self._make_plots().draw_leverage(ax)

    def plot_correction(self, ax: "Axes | None" = None) -> "Axes":
        """Each Pearson residual before and after the correction."""
        return self._make_plots().draw_correction(ax)

    def plot_rootogram(self, ax: "Axes | None" = None) -> "Axes":
        """Observed against expected frequencies of each count, with a pointwise band."""
        return self._make_plots().draw_rootogram(ax)

    def plot_calibration(self, ax: "Axes | None" = None) -> "Axes":
        """Observed against predicted frequencies or means, in groups of rows, with a band."""
        return self._make_plots().draw_calibration(ax)

    def plot_random_effects(self, ax: "Axes | None" = None) -> "Axes":
        """A mixed model's drawn random effects, standardised, against normal quantiles."""
        return self._make_plots().draw_random_effects(ax)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The four plots that suit the family, as one panel."""
        return self._make_plots().draw_panel(figure)

    def join(self, frame: Any) -> pd.DataFrame:
        """As `Correction.join`, with this table."""
        return row_matching.join_results(self._observed_fit.model, self._table, frame)

    def save(self, path: StrPath) -> None:
        """Write the report (.html), the plots (.png, .pdf, .svg) or the table (.csv and others)."""
        path = check_output(path, self._observed_fit.correction)
        suffix = check_suffix(path, REPORT_SUFFIXES)
        if suffix in TABLE_SUFFIXES:
            write_table(to_columns(self.table), path)
        elif suffix == ".html":
            self._write_page(path)
        else:
            self._make_plots().save_panel(path)

    def summary(self) -> Summary:
        observed_fit, calibration = self._observed_fit, self._calibration
        tables = page.build_test_tables(observed_fit, calibration)
        if len(remedies := self.remedies):
            tables["Remedies"] = remedies.set_index("kind")[["gain", "score", "action"]]
        tables |= page.build_flagged_row_tables(self._table)
        method = methods.describe_method(observed_fit, calibration, self._influence)
        facts = self._observed_fit.correction.describe() | method
        return Summary("Model diagnosis", facts, tables, self.warnings, self.verdict, self.advice)

    def __str__(self) -> str:
        return self.summary().to_text()

    def __repr__(self) -> str:
        # Debuggers, loggers and containers call repr, so it must not run the remedy search.
        outcome = f", rejected at level {self.level:g}" if self.pvalue <= self.level else ""
        return f"<Diagnosis: p = {self.pvalue:.3g}{outcome}; print() shows the report>"

    @cached_property
    def _table(self) -> pd.DataFrame:
        """The table for plots and reports, since the user may modify `table` in place."""
        observed_fit, calibration = self._observed_fit, self._calibration
        response_model = observed_fit.response_model
        columns = self._influence.columns | {
            "quantile": response_model.compute_quantile_residuals(observed_fit.stacked_fit)[0],
            "calibrated": calibration.calibrated,
            "outlier_pvalue": calibration.outlier_pvalue,
            "outlier": calibration.outlier_pvalue <= self.level,
            "studentized": response_model.compute_studentized(observed_fit.plot_residuals),
            "influential": np.isin(
                np.arange(self._observed_fit.model.n), self._influence.rows.index
            ),
        }
        index = row_matching.get_result_index(self._observed_fit.model)
        return pd.DataFrame(self._observed_fit.correction.columns | columns, index, copy=False)

    def _write_page(self, path: Path) -> None:
        plots, impact = self._make_plots(), self._impact
        page.write_page(self.summary(), plots, impact, self.methods_text, path)

    @cached_property
    def _impact(self) -> Impact:
        return Impact(self._observed_fit, self._calibration, self._remedy_search.run())

    def _index_by_label(self, by_position: pd.DataFrame) -> pd.DataFrame:
        return by_position.set_axis(
            row_matching.get_result_index(self._observed_fit.model)[by_position.index]
        ).copy()

    def _make_plots(self) -> "DiagnosticPlots":
        from pearsoncorr.diagnostics.report.plots import DiagnosticPlots

        return DiagnosticPlots(self._table, self._calibration.qq, self._observed_fit)


def get_main_test_and_impacts(diagnosis: Diagnosis) -> tuple[str, list[str]]:
    """Return the test that the verdict reports first, and the affected uses of the model."""
    impact = diagnosis._impact
    return (
        (verdict.get_main_test(impact), impact.affected_outputs) if impact.is_rejected else ("", [])
    )
