"""The verdict, `methods_text` and plots of whole diagnoses."""

import re

import numpy as np
import pytest
import scipy
from matplotlib.figure import Figure

import pearsoncorr as pc

OZONE = 'glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality)'
X = "set.seed(1); x <- runif({0}); mu <- exp(1 + x);"


def diagnose_script(r, code, **options):
    return pc.diagnose(r(code), rng=1, **{"replicates": 199} | options)


def get_plotted_points(ax):
    return np.concatenate(
        [
            line.get_ydata()
            for line in ax.lines
            if line.get_mfc() != "none"
            if line.get_marker() in ("o", "^")
        ]
    )


def test_claims_that_no_family_fits_get_a_report_of_valid_uses(r):
    y = "y <- mu * (1 + rlnorm(3000, 0, 1.3));"
    diagnosis = diagnose_script(
        r, f"{X.format(3000)} {y} glm(y ~ x, Gamma('log'))", replicates=None
    )
    summary, table = diagnosis.summary(), diagnosis.correction.coefficients
    assert summary.headline.endswith("large enough to matter for its prediction intervals.")
    assert summary.findings["Mean model"].startswith("Passed")
    ratios = table["robust_std_error"] / table["std_error"]
    assert f"{ratios.max():.2f} times the model-based ones" in summary.findings["Std. errors"]
    assert any("empirical=True" in line for line in diagnosis.advice)
    assert max(map(len, summary.findings.values())) < 130


@pytest.mark.parametrize(
    ("y", "words"), [("rnbinom(300, 2, mu = mu)", "Over"), ("rbinom(300, 9, mu / 9)", "Under")]
)
def test_the_verdict_gives_the_direction_and_factor_of_overdispersion(r, y, words):
    diagnosis = diagnose_script(r, f"{X.format(300)} y <- {y}; glm(y ~ x, poisson)")
    factor = r(f"{X.format(300)} y <- {y}; summary(glm(y ~ x, quasipoisson))$dispersion")[0]
    assert f"{words}dispersion, by an estimated factor of {factor:.2f}" in diagnosis.verdict
    assert "standard errors" in diagnosis.summary().headline


def test_what_cannot_be_tested_is_not_claimed(r):
    quasi = diagnose_script(r, f"{X.format(90)} y <- rpois(90, mu); glm(y ~ x, quasipoisson)")
    assert quasi.verdict.startswith("No evidence against the mean model")
    assert "no distribution" in quasi.summary().findings["Untested"]
    binary = diagnose_script(r, f"{X.format(90)} y <- rbinom(90, 1, x); glm(y ~ x, binomial)")
    for actual in (quasi, binary):
        assert not {"Coverage", "Zeros"} & set(actual.summary().findings)
        assert "Simas" not in actual.methods_text
        assert "variance function" not in actual.methods_text


def test_the_methods_text_cites_each_test_and_the_correction(r):
    diagnosis = diagnose_script(r, OZONE)
    tests, calibration, credit = diagnosis.methods_text.split(". ")
    citations = re.findall(r"\((.*?)\)", tests)
    assert citations == [
        *("Jarque and Bera 1987", "Aerts, Claeskens and Hart 2000", "Pregibon 1980"),
        *("Jørgensen 1987", "Rosner 1983", "Rao 1948", "Glejser 1969"),
    ]
    assert "199 refits" in calibration
    assert f"(overall p = {diagnosis.pvalue:.3g})" in calibration
    assert re.search("corrected .* Cordeiro and Simas.*; the .* the package's own", credit)


@pytest.mark.parametrize("replicates", [None, 39])
def test_plots_show_the_residual_of_the_table_and_fill_their_axes(r, replicates):
    fit = f"{X.format(2500)} y <- mu * rlnorm(2500); glm(y ~ x, Gamma('log'))"
    diagnosis = diagnose_script(r, fit, replicates=replicates)
    z = diagnosis.table["studentized"]
    np.testing.assert_array_equal(diagnosis.qq["observed"], z[diagnosis.qq.index])
    for draw in (diagnosis.plot_residuals, diagnosis.plot_leverage):
        assert sorted(get_plotted_points(draw(ax=Figure().add_subplot()))) == sorted(z)
    for draw in (diagnosis.plot_qq, diagnosis.plot_correction):
        ax = draw(ax=Figure().add_subplot())
        # The axes must also hold the whole envelope, which can be wider than the points.
        envelope = [y for band in ax.collections for y in band.get_datalim(ax.transData).intervaly]
        assert np.ptp([*get_plotted_points(ax), *envelope]) > 0.7 * np.ptp(ax.get_ylim())


def test_a_calibrated_residual_stops_at_the_last_rank(r):
    calibrated = diagnose_script(r, OZONE).table["calibrated"]
    assert calibrated.abs().max() == pytest.approx(scipy.special.ndtri(199 / 200))
    assert calibrated["21"] == calibrated.min()


@pytest.mark.parametrize(
    "fit",
    [
        OZONE,
        "lm(mpg ~ hp, mtcars)",
        "glm(breaks ~ wool + tension, poisson, warpbreaks)",
        "glm(cbind(Menarche, Total - Menarche) ~ I(Age^3), binomial, MASS::menarche)",
        "glm(count ~ spray, quasipoisson, InsectSprays)",
    ],
)
def test_the_page_shows_no_plot_twice(r, fit, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda *_, **__: None
    )  # Titles suffice.
    diagnosis = diagnose_script(r, fit)
    diagnosis.save(tmp_path / "report.html")
    titles = re.findall('<img alt="(.*?)"', (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert len(titles) == len(set(titles)) >= 5


def test_a_rootogram_needs_counts(r):
    with pytest.raises(pc.InputError, match="plot_calibration"):
        diagnose_script(r, OZONE, replicates=19).plot_rootogram(Figure().add_subplot())
