"""The diagnosis of a mixed, additive or zero-inflated fit, through one of its conditional GLMs.

That GLM's standard errors, intervals and likelihood are not the fit's, so none is shown.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from pearsoncorr.core import arrays
from pearsoncorr.diagnostics.remedies import ranking
from pearsoncorr.diagnostics.remedies.latent import (
    propose_log_response,
    translate_remedy,
    write_zero_inflation,
)
from pearsoncorr.diagnostics.remedies.remedy import Baseline, Remedy
from pearsoncorr.diagnostics.report import advice, methods, page, verdict
from pearsoncorr.diagnostics.report.impact import Impact
from pearsoncorr.diagnostics.residuals import ZeroCount
from pearsoncorr.diagnostics.result import Diagnosis
from pearsoncorr.diagnostics.variance_power import VariancePower
from pearsoncorr.display.text import Summary
from pearsoncorr.errors import UnsupportedModelError
from pearsoncorr.models.weights import build_weight_warnings
from pearsoncorr.sources.latent_models import LatentDraw, LatentModel

if TYPE_CHECKING:
    from pearsoncorr.diagnostics.report.plots import DiagnosticPlots

DRAW_COUNT = 5
_VERDICT_LABELS = ("Other rows", "Lack of fit", "Also failed", "Mean model", "Caution", "Untested")
"""The lines of a GLM's verdict that also hold for the fit."""


@dataclass(frozen=True, eq=False, repr=False)
class LatentDiagnosis(Diagnosis):
    """The diagnosis of the draw with the median p-value."""

    _latent: LatentModel
    _draw: LatentDraw

    @property
    def correction(self) -> NoReturn:
        raise UnsupportedModelError(
            f"A fit of {self._latent.package} has no `model` or `correction`. The GLM that was "
            "tested is conditional on a random draw, so take estimates and intervals from the fit."
        )

    model = correction

    @property
    def remedies(self) -> pd.DataFrame:
        numbers = ("gain", "score", "mean_shift", "dispersion_ratio")
        table = ranking.tabulate_remedies(self._remedies)
        notes = [" ".join(remedy.notes) for remedy in self._remedies]
        return table.assign(size=notes, **dict.fromkeys(numbers, np.nan))

    @property
    def variance_power(self) -> VariancePower:
        return VariancePower()

    @property
    def warnings(self) -> tuple[str, ...]:
        # The warnings about weights and clusters concern only robust standard errors.
        model = self._draw.model
        weight_warnings = build_weight_warnings(model)
        retained = [text for text in model.warnings if text not in weight_warnings]
        return (*retained, *self.refit_warnings)

    @property
    def verdict(self) -> str:
        # The size of a lack of fit is judged by the conditional GLM's errors and intervals.
        text = re.sub(r" The lack of fit is .*", "", verdict.format_verdict(self._impact))
        headline, *lines = text.split("\n")
        lines = [line for line in lines if line.startswith(_VERDICT_LABELS)]
        if self._latent.is_nbinom1:
            lines = [line for line in lines if not line.startswith("Untested")]
            lines.append("Untested: All but the mean: nbinom1 is tested as a quasi family.")
        if zeros := self._count_zeros():
            excess = ", which suggests zero inflation" if self._has_untested_excess_zeros() else ""
            lines.append(f"Zeros: {zeros}{excess}.")
        if self._latent.random_terms:
            lines.append("Caution: Predictors that are constant within a group are tested weakly.")
        return "\n".join([headline, *lines])

    @property
    def advice(self) -> list[str]:
        impact, lines = self._impact, []
        if remedy := impact.first_remedy:
            code = remedy.r_code and f" In R:\n{remedy.r_code}"
            lines.append(" ".join([f"{remedy.action}.", *remedy.notes]) + code)
        elif impact.is_rejected:
            lines.append("None of the changes tried improves the fit significantly.")
        if self._has_untested_excess_zeros():
            code = write_zero_inflation(self._latent, self._observed_fit)
            lines.append(f"Add zero inflation, and keep it if the AIC falls. In R:\n{code}")
        return [*lines, *advice.describe_rows(impact)]

    @property
    def methods_text(self) -> str:
        return (
            f"{super().methods_text} The tests were applied to the generalized linear model that "
            f"is conditional on a draw of {self._describe_latent_variables()} given the data "
            f"(Waagepetersen 2006). Of {DRAW_COUNT} draws, the one with the median p-value is "
            "reported."
        )

    def summary(self) -> Summary:
        latent, observed_fit = self._latent, self._observed_fit
        tables = page.build_test_tables(observed_fit, self._calibration)
        if len(remedies := self.remedies):
            tables["Remedies"] = remedies.set_index("kind")[["action"]]
        tables |= page.build_flagged_row_tables(self._table)
        facts = latent.model.describe() | {"Size": f"{latent.model.n:,} observations"}
        facts.pop("Aliased", None)
        if latent.is_nbinom1:
            facts["Family"] = f"nbinom1, {latent.model.link.name} link"
        if latent.zero_formula:
            facts["Zero part"] = f"~ {latent.zero_formula}"
        facts["Draws"] = f"the median of {DRAW_COUNT}, of {self._describe_latent_variables()}"
        if structural_count := np.count_nonzero(~self._draw.rows):
            facts["Draws"] += f"; it leaves out {structural_count:,} rows as structural"
        facts |= methods.describe_method(observed_fit, self._calibration, self._influence)
        facts["Refits"] = f"{self.replicates:,}, of which {self.failed:,} failed; seed {self.seed}"
        untested = {
            "the structure and distribution of the random effects": latent.random_terms,
            "the terms of the zero part": latent.zero_formula,
            "any offset; the influence of rows": True,
            facts.get("Not tested", ""): "Not tested" in facts,
        }
        facts["Not tested"] = "; ".join(text for text, applies in untested.items() if applies)
        return Summary("Model diagnosis", facts, tables, self.warnings, self.verdict, self.advice)

    @cached_property
    def _remedies(self) -> list[Remedy]:
        if not self.pvalue <= self.level:
            return []
        with arrays.limit_blas_threads():
            remedies = ranking.find_remedies(
                self._observed_fit,
                self._calibration,
                self._remedy_search.estimate_variance_power,
                partial(translate_remedy, self._latent),
            )
            for remedy in propose_log_response(self._latent, Baseline(self._observed_fit)):
                if remedy.net_gain > 0:
                    is_first = not remedies or remedy.net_gain > remedies[0].net_gain
                    remedies.insert(0 if is_first else 1, remedy)
        return list({remedy.action: remedy for remedy in remedies}.values())

    @cached_property
    def _impact(self) -> Impact:
        return Impact(self._observed_fit, self._calibration, self._remedies)

    def _make_plots(self) -> "DiagnosticPlots":
        return replace(super()._make_plots(), random_effects=self._draw.random_effects)

    def _write_page(self, path: Path) -> None:
        estimates = self._latent.coefficients.to_frame("estimate").rename_axis("term")
        plots, impact = self._make_plots(), self._impact
        page.write_page(self.summary(), plots, impact, self.methods_text, path, estimates)

    def _count_zeros(self) -> ZeroCount | None:
        """Return the observed and expected numbers of zeros, unless the fit has a part for them."""
        latent, model = self._latent, self._draw.model
        if latent.zero_formula or model.y.all():
            return None
        if not latent.is_nbinom1:
            return self._observed_fit.zeros
        probabilities = latent.dispersion ** (model.state.mu / (1 - latent.dispersion))
        return ZeroCount.from_probabilities(model.y, probabilities)

    def _has_untested_excess_zeros(self) -> bool:
        """Whether nbinom1, whose zeros no test covers, expects far too few of them."""
        zeros = self._count_zeros() if self._latent.is_nbinom1 else None
        return zeros is not None and zeros.is_far_off and zeros.observed > zeros.expected

    def _describe_latent_variables(self) -> str:
        latent = self._latent
        variables = {
            "the random effects": latent.random_terms,
            "the smooths": latent.smooths,
            "the structural zeros": latent.zero_formula,
        }
        return " and ".join(name for name, value in variables.items() if value) or "nothing"
