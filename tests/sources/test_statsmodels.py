import json
import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pearsoncorr as pc

families, links = sm.families, sm.families.links
GAMMA = families.Gamma(links.Log())
TIGHT = {"tol": 1e-13, "tol_criterion": "params"}

pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")


def with_variance(power):
    family = families.Gamma(links.Log())
    family.variance = families.varfuncs.Power(power)
    return family


@pytest.mark.parametrize(
    ("family", "in_r"),
    [
        (GAMMA, "Gamma('log')"),
        (families.Gamma(), "Gamma"),
        (families.Gaussian(), "gaussian"),
        (families.Gaussian(links.Log()), "gaussian('log')"),
        (families.InverseGaussian(links.Log()), "inverse.gaussian('log')"),
        (families.Tweedie(var_power=2.5), "statmod::tweedie(2.5, 0)"),
    ],
)
def test_matches_r(frame, live, assert_same_residuals, family, in_r):
    result = smf.glm("y ~ x + f", frame, family=family, var_weights=frame["w"]).fit(**TIGHT)
    assert_same_residuals(result, live(f"g(y ~ x + f, family = {in_r}, weights = w)"))


def test_a_replaced_variance_is_a_quasi_family(frame, live, assert_same_residuals):
    result = smf.glm("y ~ x", frame, family=with_variance(3)).fit(**TIGHT)
    with pytest.warns(pc.PearsonCorrWarning, match=r"mu\^3 is taken as inverse.gaussian"):
        assert_same_residuals(result, live("g(y ~ x, family = inverse.gaussian('log'))"))


def test_offset_exposure_and_missing_rows(frame, live, assert_same_residuals):
    frame.loc["tree 2", "x"] = np.nan
    model = smf.glm("y ~ x", frame, family=GAMMA, offset=frame["o"], exposure=frame["z"])
    result = model.fit(**TIGHT)
    assert_same_residuals(result, live("g(y ~ x, d[-2, ], offset = o + log(z))"))
    assert pc.load(result).omitted == {"missing values": 1}
    assert np.flatnonzero(pc.correct(result).join(frame)["corrected"].isna()).tolist() == [1]


def test_least_squares_is_lm(frame, live, assert_same_residuals):
    frame.loc["tree 2", "x"] = np.nan
    ols = smf.ols("y ~ x + f + I(2 * z)", frame).fit()
    assert_same_residuals(ols, live("lm(y ~ x + f + z, d[-2, ])"))
    with pytest.warns(pc.PearsonCorrWarning, match="cov_type='HC1'"):
        assert_same_residuals(ols.get_robustcov_results(), ols)
    wls = smf.wls("y ~ x", frame, weights=frame["w"] - 1).fit()
    assert_same_residuals(wls, live("lm(y ~ x, d[-2, ], weights = w - 1)"))
    assert pc.load(wls).omitted == {"missing values": 1, "zero weight": 7}
    arrays = sm.WLS(frame["y"].to_numpy(), np.column_stack([np.ones(31), frame["z"], frame["z"]]))
    assert_same_residuals(arrays.fit(), live("lm(y ~ z, d)"), labels=False)


def test_arrays_with_an_aliased_column(frame, live, assert_same_residuals):
    X = np.column_stack([np.ones(31), frame["x"], 2 * frame["x"]])
    result = sm.GLM(frame["y"].to_numpy(), X).fit()
    assert_same_residuals(result, live("lm(y ~ x, d)"), labels=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: smf.glm("y ~ x", d, freq_weights=d["w"]).fit(), "freq_weights"),
        (lambda d: smf.glm("y ~ x", d).fit_regularized(alpha=0.1), "not a plain"),
        (lambda d: smf.glm("y ~ x + z", d).fit_constrained("z = 0"), "constrained"),
        (lambda d: smf.glm("y ~ x + z", d).fit_regularized(alpha=9, refit=True), "regularised"),
        (lambda d: smf.glm("y ~ f", d, family=with_variance(2.5)).fit(), "variance function"),
        (lambda d: smf.ols("y ~ x", d).fit_regularized(alpha=0.1), "not a plain"),
        (lambda d: smf.ols("y ~ x + z", d).fit_regularized(alpha=9, refit=True), "regularised"),
        (lambda d: smf.gls("y ~ x", d, sigma=np.eye(31) + 1).fit(), "not a plain"),
        (lambda d: smf.quantreg("y ~ x", d).fit(), "not a plain"),
        (lambda d: smf.gee("y ~ x", "f", d).fit(), "not a plain"),
        (lambda d: smf.glm("y ~ x", d), "not the model"),
    ],
)
def test_refusals(frame, make, message):
    with pytest.raises(pc.InputError, match=message):
        pc.load(make(frame))


def test_result_without_its_data(frame):
    result = smf.glm("y ~ x", frame).fit()
    result.remove_data()
    with pytest.raises(pc.InputError, match="remove_data"):
        pc.load(result)


def test_unconverged_fit_warns(frame):
    with pytest.warns(pc.PearsonCorrWarning, match="did not converge"):
        pc.load(smf.glm("y ~ x", frame, family=GAMMA).fit(maxiter=1))


def test_a_fixed_scale_gives_a_warning(frame):
    with pytest.warns(pc.PearsonCorrWarning, match="dispersion=2"):
        pc.load(smf.glm("y ~ x", frame).fit(scale=2.0))


@pytest.mark.parametrize("term", ["f", "C(f)", "0 + f"])
def test_misspelled_levels_give_a_warning(frame, term):
    frame["f"] = ["A", *frame["f"][1:]]
    frame.loc["tree 2", "x"] = np.nan
    with pytest.warns(pc.PearsonCorrWarning) as caught:
        pc.load(smf.ols(f"y ~ {term} + x", frame).fit())
    duplicates, singletons = (str(warning.message) for warning in caught)
    assert "differ only by case or spacing: 'A' and 'a'" in duplicates
    assert "only one row at 'A'. The fit passes through row tree 1" in singletons


def test_factors_are_the_fits_own(frame):
    frame = frame.assign(tall=frame["z"] > 75, half=frame["w"] / 2)
    result = smf.ols("y ~ x + f + tall + C(half)", frame).fit()
    assert set(pc.load(result).factors) == {"f", "tall", "half"}
    assert pc.correct(result).join(frame)["fitted"].notna().all()
    frame["f"] = frame["f"].array[::-1]
    assert "f" not in pc.load(result).factors


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"cov_type": "HC0"}, "robust_upper.$"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.arange(31) // 4}}, "as cluster="),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, "as cluster="),
    ],
)
def test_own_robust_errors_name_their_replacement(frame, options, advice):
    with pytest.warns(pc.PearsonCorrWarning, match=advice):
        pc.load(smf.glm("y ~ x", frame, family=GAMMA).fit(**options))


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (families.NegativeBinomial(alpha=0.1), {"scale": "X2"}),
        (families.Poisson(), {"scale": "dev"}),
        (GAMMA, {"scale": "dev"}),
        (None, {"cov_type": "fixed scale", "cov_kwds": {"scale": 2.0}}),
    ],
)
def test_the_dispersion_that_is_advised_gives_the_fits_own_errors(frame, family, options):
    if family:
        fit = smf.glm("z ~ x", frame, family=family).fit(**options, **TIGHT)
    else:
        fit = smf.ols("z ~ x", frame).fit(**options)
    with pytest.warns(pc.PearsonCorrWarning, match="dispersion="):
        model = pc.load(fit)
    dispersion = float(re.findall(r"dispersion=(\S+)", model.warnings[0])[0])
    errors = pc.correct(model, dispersion=dispersion).coefficients["std_error"]
    np.testing.assert_allclose(errors, fit.bse, rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_negative_binomial_stopped_early_is_given_its_start():
    y = np.array([0, 0, 0, 1, 9, 0, 2, 0, 30, 4, 0, 1, 0, 55, 7, 0])
    model = sm.NegativeBinomial(y, sm.add_constant(np.arange(16.0)))
    warnings = pc.load(model.fit(start_params=[0, 0.1, 0.01], maxiter=0, disp=0)).warnings
    assert warnings[0].startswith("statsmodels stopped at alpha = 0.01,")
    start = json.loads(re.findall(r"start_params=(\[.*\])", warnings[1])[0])
    best = model.fit(disp=0, gtol=1e-9, maxiter=500)
    np.testing.assert_allclose(start, best.params, rtol=1e-5)
    assert not pc.load(model.fit(start_params=start, disp=0)).warnings


@pytest.mark.filterwarnings("ignore")
def test_failed_fits_are_refused_by_their_cause(frame):
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    y = 1 * (rng.random(400) < np.exp(-0.4 + 0.25 * x))
    with pytest.raises(pc.InputError, match=r"on the boundary.*logit link"):
        pc.load(sm.GLM(y, X := sm.add_constant(x), families.Binomial(links.Log())).fit())
    (fit := smf.poisson("z ~ x", frame).fit(disp=0))._results.params[:] = np.nan
    with pytest.raises(pc.InputError, match="has diverged"):
        pc.load(fit)
    for coefficients in ([np.nan, np.nan], [0, np.nan], [0, np.inf]):
        with pytest.raises(pc.InputError, match="x1 is missing or infinite"):
            pc.Model.from_arrays(X, y, family="binomial", coefficients=coefficients)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", [families.Poisson(), GAMMA], ids=["poisson", "gamma"])
@pytest.mark.parametrize(
    ("scale", "later_scale"), [(None, "X2"), ("X2", None), ("dev", 2.0), (2.0, "dev")]
)
def test_result_is_unchanged_by_a_later_fit(frame, family, scale, later_scale):
    model = smf.glm("w ~ x", frame, family=family)
    result = model.fit(scale=scale)
    expected = pc.load(result)
    model.fit(scale=later_scale)
    actual = pc.load(result)
    assert (actual.family, actual.warnings) == (expected.family, expected.warnings)
    assert actual.family.name.startswith("quasi") == (family is not GAMMA and scale is not None)
    assert any("dispersion=" in note for note in actual.warnings) == (scale in ("dev", 2.0))
