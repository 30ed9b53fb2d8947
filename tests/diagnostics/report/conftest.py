import pandas as pd
import pytest

from pearsoncorr.diagnostics.report.impact import Coverage, Impact

LINE = "set.seed(1); x <- 1:n / n; y <- 9 + x + sample(qnorm(ppoints(n))); fit <- "


@pytest.fixture
def make_impact(make_baseline, make_calibration):
    """Make an `Impact` from p-values and remedies, for a correctly specified fit.

    `ratios` overrides `std_error_ratios`, and `outside` overrides `Coverage.observed`.
    """

    def make(
        *remedies,
        call="lm(y ~ x)",
        n=200,
        groups=None,
        ratios=(1,),
        outside=None,
        zeros=None,
        **pvalues,
    ):
        observed_fit = make_baseline(f"n <- {n}; {LINE}{call}", cluster=groups).observed_fit
        vars(observed_fit).update(std_error_ratios=pd.Series(ratios, dtype=float), zeros=zeros)
        impact = Impact(observed_fit, make_calibration(**pvalues or {"shape": 0.01}), remedies)
        if outside:
            vars(impact)["coverage"] = Coverage(0.95, 1000, outside, (0.025, 0.025))
        return impact

    return make
