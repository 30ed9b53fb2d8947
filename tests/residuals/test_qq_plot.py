import numpy as np
import pytest
import scipy
from matplotlib import colors, style
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.residuals.qq_plot import build_qq_table
from pearsoncorr.residuals.simulation import Design

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


def build_table(result, seed=0):
    options = result.dispersion_option, result.method, seed
    return build_qq_table(result.model, result.expansion, result.columns["corrected"], *options)


def test_a_gamma_model_is_drawn_against_gamma_quantiles(r):
    result = pc.correct(r('glm(Volume ~ Girth, Gamma("log"), trees)'))
    x, y = result.plot_qq(Figure().add_subplot()).lines[-1].get_data()
    probabilities, shape = (np.arange(31) + 0.5) / 31, result.precision
    assert_allclose(x, scipy.stats.gamma.ppf(probabilities, shape, scale=1 / shape) - 1, atol=1e-9)
    assert_allclose(y, np.sort(result.table["corrected"]))


def test_rows_with_different_distributions_are_scored_in_their_own(r):
    result = pc.correct(r('glm(mpg ~ wt, Gamma("log"), mtcars, weights = gear)'))
    shape = result.model.weights * result.precision
    ratio = 1 + result.table["corrected"] / np.sqrt(result.model.weights)
    expected = scipy.stats.norm.ppf(scipy.stats.gamma.cdf(ratio, shape, scale=1 / shape))
    table, is_normal_scale = build_table(result)
    assert is_normal_scale
    assert_allclose(table["observed"], np.sort(expected), rtol=1e-7)


def test_the_envelope_allows_for_the_estimated_dispersion(r):
    fit = r("lm(dist ~ speed, cars[1:12, ])")
    estimated = pc.correct(fit)
    tables = (
        build_table(result)[0]
        for result in (estimated, pc.correct(fit, dispersion=estimated.dispersion))
    )
    narrow, wide = (
        (table["pointwise_upper"] - table["pointwise_lower"]).iloc[-1] for table in tables
    )
    assert narrow < 0.8 * wide


def test_the_simulated_data_do_not_depend_on_the_dispersion_estimator(r, monkeypatch):
    fit = r('glm(Ozone ~ Temp, Gamma("log"), airquality)')
    dispersions, from_model = [], Design.from_model

    def record_dispersion(model, dispersion):
        dispersions.append(dispersion)
        return from_model(model, dispersion)

    monkeypatch.setattr(Design, "from_model", record_dispersion)
    for option in ("pearson", "ml", 0.5):
        build_table(pc.correct(fit, dispersion=option))
    matched = r("""function(fit) 1 / uniroot(function(k) {
      nobs(fit) * 2 * (log(k) - digamma(k)) - fit$rank / k - deviance(fit)
    }, c(1, 10), tol = 1e-10)$root""")(fit)[0]
    assert_allclose(dispersions, [matched, matched, 0.5], rtol=1e-5)


def test_a_gross_outlier_is_labelled(r):
    result = pc.correct(r('glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality)'))
    assert result.plot_qq(Figure().add_subplot()).texts[0].get_text() == "21"


def test_a_family_without_a_density_is_refused(r):
    with pytest.raises(pc.UnsupportedModelError, match="needs a density"):
        pc.correct(r("glm(carb ~ wt, poisson, mtcars)")).plot_qq()


def test_the_command_saves_the_plot(r, command, tmp_path):
    r(f'saveRDS(lm(cars), "{tmp_path}/fit.rds")')
    assert command("correct", "fit.rds", "--plot", "qq.pdf").returncode == 0
    content = (tmp_path / "qq.pdf").read_bytes()
    assert content.startswith(b"%PDF")
    assert b"/FontFile2" in content  # An embedded TrueType font.
    assert b"/Type3" not in content


def test_a_transparent_style_has_the_envelope_colour_of_a_white_one(r):
    result, band_colors = pc.correct(r("lm(cars)")), []
    for facecolor in ("none", "white"):
        with style.context({"axes.facecolor": facecolor}):
            ax = result.plot_qq(Figure().add_subplot())
        band_colors.append(ax.collections[0].get_facecolor())
    assert_allclose(*band_colors)


@pytest.mark.filterwarnings("error:constrained_layout not applied")
@pytest.mark.parametrize(("by", "has_clipped_intervals"), [("Month", False), ("day_name", True)])
def test_clipped_ratio_intervals_are_marked(r, by, has_clipped_intervals):
    data = r("transform(na.omit(airquality), day_name = paste('day', Day))")
    fit = r('glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality)')
    scores = pc.score(fit, data, by=by)
    ax = scores.plot_ratios(by, Figure(layout="constrained").add_subplot())
    ax.figure.draw_without_rendering()
    assert any(line.get_marker() == ">" for line in ax.lines) == has_clipped_intervals


def test_every_plot_follows_the_style_and_shows_its_whole_envelope(r):
    fit, counts = (
        r('glm(Volume ~ Girth, Gamma("log"), trees)'),
        r("glm(carb ~ wt, poisson, mtcars)"),
    )
    result, scores = pc.correct(fit), pc.score(fit, r("trees"))
    with style.context("grayscale"):
        figures = [pc.diagnose(f, replicates=99, rng=1).plot(Figure()) for f in (fit, counts)]
        figures.append(Figure())
        plots = (
            result.plot_qq,
            scores.plot,
            scores.plot_lift,
            lambda ax: result.plot_density("3", ax),
        )
        for plot, ax in zip(plots, figures[-1].subplots(4), strict=True):
            plot(ax=ax)
    for ax in (ax for figure in figures for ax in figure.axes):
        used = [line.get_color() for line in ax.lines]
        used += [color for band in ax.collections for color in band.get_facecolor()]
        assert np.ptp(colors.to_rgba_array(used)[:, :3], axis=1).max() == 0
        low, high = ax.get_ylim()
        for band in ax.collections:
            limits = band.get_datalim(ax.transData)
            assert low <= limits.ymin <= limits.ymax <= high, ax.get_title("left")
