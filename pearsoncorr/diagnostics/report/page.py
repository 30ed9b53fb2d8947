"""The HTML report, and the tables that it shares with the printed summary."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pearsoncorr.diagnostics import outliers
from pearsoncorr.diagnostics.calibration import CalibrationResult
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.report.impact import Impact
from pearsoncorr.display.html import render_plot_image, save_page
from pearsoncorr.display.text import Summary, format_cells

if TYPE_CHECKING:
    from pearsoncorr.diagnostics.report.plots import DiagnosticPlots

_MAX_FLAGGED_ROWS = 10
_COLUMNS = ["y", "fitted", "leverage", "studentized", "outlier_pvalue"]
_FLAGS = ["outlier", "influential"]


def build_test_tables(
    observed_fit: ObservedFit, calibration: CalibrationResult
) -> dict[str, pd.DataFrame]:
    """Return {caption: table} for the tests that were run; empty if there are none."""
    subjects = {name: statistic.subject for name, statistic in observed_fit.statistics.items()}
    displayed = calibration.tests.dropna(subset="statistic")
    if displayed["robust_pvalue"].isna().all():
        del displayed["robust_pvalue"]
    displayed.insert(0, "tests for", displayed.index.map(subjects | {"outlier": outliers.SUBJECT}))
    return {"Tests": displayed} if len(displayed) else {}


def build_flagged_row_tables(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return {caption: table} for the most extreme flagged rows; empty if there are none."""
    flagged = table[table[_FLAGS].any(axis=1)]
    order = np.argsort(-flagged["studentized"].abs().to_numpy())[:_MAX_FLAGGED_ROWS]
    suffix = f" ({len(order)} of {len(flagged):,})" if len(order) < len(flagged) else ""
    displayed = flagged.iloc[order][_COLUMNS + _FLAGS].dropna(axis=1, how="all")
    return {f"Flagged rows{suffix}": displayed} if len(displayed) else {}


def write_page(
    summary: Summary,
    plots: "DiagnosticPlots",
    impact: Impact,
    methods: str,
    path: Path,
    estimates: pd.DataFrame | None = None,
) -> None:
    """Write the report. If the GLM is conditional, `estimates` are those of the original fit."""
    from pearsoncorr.diagnostics.report.plots import MAX_PLOTTED_PREDICTORS

    correction, remedies = impact.observed_fit.correction, impact.remedies
    lead = plots.select_lead_plot(impact.first_remedy)
    is_clustered, is_serial = (
        impact.observed_fit.clusters is not None,
        "serial" in impact.failed_tests,
    )
    needs_robust_errors = impact.is_rejected and impact.affects_std_errors and not is_serial
    is_robust = is_clustered or needs_robust_errors or impact.observed_fit.is_binary_by_design
    standard, by_predictor = (
        {plot.name: render_plot_image(plot.draw) for plot in section if plot.name != lead.name}
        for section in (plots.list_default_plots(), plots.list_predictor_plots())
    )
    save_page(
        "diagnostics/report/templates/report.html",
        path,
        correction.model.provenance,
        summary=summary,
        lead=render_plot_image(lead.draw),
        lead_kind=remedies[0].kind if lead.shows_remedy else lead.name,
        standard=standard,
        by_predictor=by_predictor.values(),
        is_randomised=plots.observed_fit.response_model.is_randomised,
        predictor_count=len(plots.observed_fit.predictors),
        against_count=len(plots.observed_fit.auxiliary.against or ()),
        max_plotted=MAX_PLOTTED_PREDICTORS,
        remedies=remedies,
        tests=_format_tables(build_test_tables(impact.observed_fit, impact.calibration)),
        flagged=_format_tables(build_flagged_row_tables(plots.table)),
        is_conditional=estimates is not None,
        coefficient_tables=_format_tables(
            correction.build_coefficient_tables(is_robust)
            if estimates is None
            else {"Coefficients": estimates}
        ),
        tested=impact.calibration.tests["statistic"].dropna().index,
        has_refits=bool(impact.calibration.replicates),
        is_robust=is_robust,
        is_clustered=is_clustered,
        is_serial=is_serial,
        methods=methods,
    )


def _format_tables(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    return {caption: format_cells(table) for caption, table in tables.items()}
