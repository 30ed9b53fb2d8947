"""Stage 4 of `diagnose`: the search for remedies, which is deferred because it refits the model."""

from pearsoncorr.core import arrays
from pearsoncorr.diagnostics.calibration import CalibrationResult
from pearsoncorr.diagnostics.observed_fit import ObservedFit
from pearsoncorr.diagnostics.remedies import ranking
from pearsoncorr.diagnostics.remedies.remedy import Remedy
from pearsoncorr.diagnostics.variance_power import VariancePower, estimate_variance_power


class DeferredRemedySearch:
    """Fits the alternative models on the first call of each method, and caches the result."""

    def __init__(self, observed_fit: ObservedFit, calibration: CalibrationResult) -> None:
        self._observed_fit, self._calibration = observed_fit, calibration
        self._remedies: list[Remedy] | None = (
            None if calibration.pvalue <= observed_fit.level else []
        )
        self._variance_power: VariancePower | None = None

    def run(self) -> list[Remedy]:
        """Return the remedies, best first. There are none unless the model is rejected."""
        if self._remedies is None:
            with arrays.limit_blas_threads():
                self._remedies = ranking.find_remedies(
                    self._observed_fit, self._calibration, self.estimate_variance_power
                )
        return self._remedies

    def estimate_variance_power(self) -> VariancePower:
        """Return the profile-likelihood estimate, which `run` needs only for some remedies."""
        if self._variance_power is None:
            with arrays.limit_blas_threads():
                self._variance_power = estimate_variance_power(self._observed_fit.model)
        return self._variance_power
