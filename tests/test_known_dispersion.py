"""A numeric `dispersion` is known, so inference uses the normal distribution, not Student's t.

The model has 5 residual degrees of freedom, where the two 97.5% quantiles differ by 31%.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pearsoncorr as pc

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")

DISPERSION = 0.05
GAMMA_FIT = 'glm(mpg ~ wt, Gamma("log"), mtcars[1:7, ], epsilon = 1e-14)'
LINEAR_FIT = "lm(mpg ~ wt, mtcars[1:7, ])"
INTERVAL = ["lower", "upper"]
parametrize_references = pytest.mark.parametrize(
    ("dispersion", "r_dispersion", "reference"),
    [(DISPERSION, DISPERSION, stats.norm()), ("pearson", "NULL", stats.t(5))],
    ids=["known", "estimated"],
)


@parametrize_references
def test_coefficients_and_ratios_match_r(r, dispersion, r_dispersion, reference):
    r_table = r(f"coef(summary({GAMMA_FIT}, dispersion = {r_dispersion}))")
    estimate, std_error, _, pvalue = np.array(r_table).T
    interval = estimate[:, None] + std_error[:, None] * reference.ppf([0.025, 0.975])

    correction = pc.correct(r(GAMMA_FIT), dispersion=dispersion)

    assert_allclose(correction.coefficients["pvalue"], pvalue, rtol=1e-5)
    assert_allclose(correction.coefficients[INTERVAL], interval, rtol=1e-6)
    assert_allclose(correction.ratios["pvalue"], pvalue, rtol=1e-5)
    assert_allclose(correction.ratios[INTERVAL], np.exp(interval), rtol=1e-6)


@parametrize_references
def test_confidence_and_prediction_intervals_match_r(r, dispersion, r_dispersion, reference):
    fitted, std_error, scale = r(f"""unlist(predict(
        glm(mpg ~ wt, gaussian, mtcars[1:7, ]), data.frame(wt = 4),
        se.fit = TRUE, dispersion = {r_dispersion}
    ))""")
    quantiles = reference.ppf([0.025, 0.975])

    new_data = pd.DataFrame({"wt": [4.0]})
    row = pc.predict(r(LINEAR_FIT), new_data, dispersion=dispersion, empirical=False).iloc[0]

    assert_allclose([row["mean_lower"], row["mean_upper"]], fitted + quantiles * std_error)
    expected = fitted + quantiles * np.hypot(std_error, scale)
    assert_allclose([row["lower"], row["upper"]], expected, rtol=1e-6)


def test_studentized_residuals_ignore_a_known_dispersion(r):
    # They estimate the dispersion without the row, so Student's t applies even here.
    expected = r(f"qnorm(pt(rstudent({LINEAR_FIT}), 4))")
    correction = pc.correct(r(LINEAR_FIT), dispersion=DISPERSION)
    diagnosis = pc.diagnose(r(LINEAR_FIT), dispersion=DISPERSION, replicates=19, rng=1)
    assert_allclose(correction.studentized, expected, rtol=1e-6)
    assert_allclose(diagnosis.table["studentized"], expected, rtol=1e-6)
