"""The serial statistic of a refit depends on that refit alone."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.diagnostics.calibration import make_replication_plan
from pearsoncorr.diagnostics.statistics.dependence import Serial

# Without an intercept, the mean residual differs substantially between refits.
NO_INTERCEPT_FIT = "lm(I(mpg - 20) ~ 0 + I(wt - 3.2), mtcars)"
ORDER = np.arange(32) * 7 % 32


def test_each_refit_in_a_chunk_has_the_autocorrelation_that_r_computes(r, observe_fit):
    observed_fit = observe_fit(NO_INTERCEPT_FIT)
    plan = make_replication_plan(19, 1, chunk_size=19, threads=1)
    (refits,) = plan.run(observed_fit.design, observed_fit.dispersion_method, lambda chunk: chunk)
    residuals = observed_fit.response_model.compute_residuals(refits, observed_fit.free_rows)
    autocorrelations = [
        r(f"acf(c({', '.join(map(str, z[np.argsort(ORDER)]))}), 1, plot = FALSE)$acf[2]")[0]
        for z in residuals.normalised
    ]

    actual = Serial(pd.Series(ORDER), observed_fit.free_rows).compute(residuals)

    assert_allclose(actual[:, 0], np.sqrt(32) * np.array(autocorrelations))


def test_the_serial_pvalue_does_not_depend_on_chunk_size(r):
    separate, together = (
        pc.diagnose(r(NO_INTERCEPT_FIT), order=ORDER, replicates=199, rng=1, chunk_size=size).tests
        for size in (1, 199)
    )
    pd.testing.assert_frame_equal(separate, together)
