"""Counts and proportions from every source, against R's own numbers and the R reference."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pearsoncorr as pc

pytestmark = pytest.mark.filterwarnings("ignore:.*(intervals do not hold|prediction intervals)")

COUNTS = """
i <- 1:31
d <- transform(d, k = c(0, 3, 1, 9, 2, 5, 0, 14)[i %% 8 + 1] + i %/% 6, n = 6 + i %% 5)
d <- transform(d, s = pmin(k %/% 2, n), b = as.numeric(k > 5))
d <- transform(d, r = n - s, e = factor(ifelse(b == 1, "dead", "well"), c("well", "dead")))
"""
NEGBIN = "MASS::glm.nb(k ~ x, d, control = glm.control(1e-12, 100))"
FITS = [
    *(f"g(k ~ x, family = poisson('{link}'))" for link in ("log", "sqrt", "identity")),
    *(
        f"g(cbind(s, r) ~ x, family = binomial('{link}'))"
        for link in ("logit", "probit", "cauchit", "cloglog")
    ),
    "g(s / n ~ x, weights = n, family = binomial('log'), start = c(-1, 0))",
    "g(e ~ x + f, family = binomial)",
    "g(I(k * 1e6 + z) ~ x, family = MASS::negative.binomial(2 / 3))",
    "g(I(3e6 + 300 * k) ~ x, family = poisson)",
    "g(k / n ~ x, weights = n, family = MASS::negative.binomial(2, 'sqrt'))",
    NEGBIN,
    "g(k ~ x, offset = log(n), family = quasipoisson)",
    "g(cbind(s, n - s) ~ x, family = quasibinomial)",
    "g(y / 100 ~ x, family = quasi('logit', 'mu(1-mu)'))",
    "g(y ~ x, family = quasi('log', 'mu'))",
    "g(y ~ x, family = statmod::tweedie(1, 0))",
]
BINARY = "g(b ~ x, family = binomial)"
GROUPED = "g(s / n ~ x, weights = n, family = binomial)"
CARET = "caret::train(e ~ x, d, method = 'glm', trControl = caret::trainControl('none'))"
LRM = "rms::lrm(e ~ x, d, x = TRUE, y = TRUE, eps = 1e-12)"
TIGHT = {"epsilon": 1e-13, "maxit": 100}


@pytest.fixture(scope="module")
def fit(live):
    return lambda code: live(COUNTS + code)


@pytest.fixture(scope="module")
def counts(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("counts") / "d.rds"
    fit(f"saveRDS(d, '{path.as_posix()}')")
    return pc.read_table(path)


@pytest.mark.parametrize("code", FITS)
def test_a_fit_validates_is_stored_joins_and_predicts(fit, counts, tmp_path, code):
    in_r = fit(code)
    check = pc.cross_validate(in_r)
    model = check.correction.model
    assert check.passed, check.table
    assert check.studentized_rows == 31 * model.family.is_discrete
    assert not model.warnings
    model.save(tmp_path / "fit.npz")
    stored = pc.load(tmp_path / "fit.npz")
    assert (stored.family, stored.describe()) == (model.family, model.describe())
    assert pc.cross_validate(stored).passed
    fitted = np.array(in_r.rx2("fitted.values"))
    np.testing.assert_allclose(pc.correct(stored).join(counts)["fitted"], fitted, rtol=1e-10)
    np.testing.assert_allclose(pc.predict(stored, counts, level=None)["fitted"], fitted, rtol=1e-10)


@pytest.mark.parametrize(
    "code",
    [
        "g(cbind(s, r) ~ x, family = binomial, y = FALSE)",
        "g(cbind(s, r) ~ x, family = binomial, y = FALSE, model = FALSE)",
        "sr <- cbind(d$s, d$r); g(sr ~ x, family = binomial)",
        "rms::Glm(cbind(s, r) ~ x, binomial, d, control = list(epsilon = 1e-14))",
    ],
)
def test_forms_of_a_grouped_response(fit, assert_same_residuals, code):
    assert_same_residuals(fit(code), fit(GROUPED))


@pytest.mark.parametrize(
    ("code", "outcomes"),
    [
        ("g(k > 5 ~ x, family = binomial)", ("FALSE", "TRUE")),
        ("g(e ~ x, family = binomial, y = FALSE, model = FALSE)", ("well", "dead")),
        ("g(factor(b + 1) ~ x, family = binomial)", ("1", "2")),
        ("g(cut(k, c(-1, 5, 9, 99), 1:3) ~ x, family = binomial)", ("1", "2", "3")),
        (LRM, ("well", "dead")),
        (
            "structure(list(fit = g(e ~ x, family = binomial)), class = 'model_fit')",
            ("well", "dead"),
        ),
        (CARET, ("well", "dead")),
    ],
)
def test_forms_of_a_binary_response(fit, assert_same_residuals, code, outcomes):
    in_r = fit(code)
    assert_same_residuals(in_r, fit(BINARY), labels=False)
    model = pc.load(in_r)
    assert model.outcomes == outcomes
    assert model.describe()["Event"].endswith(f"{outcomes[-1]}, against {outcomes[0]}")


@pytest.mark.filterwarnings("ignore:rpy2's converter dropped")
@pytest.mark.parametrize("converter", ["pandas2ri", "numpy2ri"])
@pytest.mark.parametrize("code", [NEGBIN, "g(e ~ x, family = binomial)", GROUPED, LRM])
def test_a_notebook_gives_the_live_fit(fit, assert_same_residuals, converter, code):
    in_r = fit(code)
    # Imported once R is running: started by rpy2, it would change every subprocess's libraries.
    robjects, module = map(import_module, ("rpy2.robjects", f"rpy2.robjects.{converter}"))
    with (robjects.default_converter + module.converter).context():
        converted = robjects.conversion.get_conversion().rpy2py(in_r)
    assert_same_residuals(converted, in_r, labels=False)
    assert pc.load(converted).describe() == pc.load(in_r).describe()


@pytest.mark.parametrize(
    ("formula", "options", "code"),
    [
        (
            "k / n ~ x",
            {"family": "poisson", "weights": "n"},
            "g(k / n ~ x, d, poisson, weights = n)",
        ),
        ("cbind(s, r) ~ x", {"family": "binomial"}, GROUPED),
        ("e ~ x", {"family": "binomial"}, BINARY),
        ("ifelse(b == 1, 'Yes', 'no') ~ x", {"family": "binomial"}, BINARY),
        ("k ~ x", {"family": "tweedie(1, 0)"}, "g(k ~ x, family = quasipoisson)"),
        ("k ~ x", {"family": "negative.binomial(2)"}, "g(k ~ x, d, MASS::negative.binomial(2))"),
        (
            "k ~ x",
            {"family": "negative.binomial", "offset": "log(n)"},
            NEGBIN.replace("~ x", "~ x + offset(log(n))"),
        ),
    ],
)
def test_fit_can_be_updated_in_r(
    fit, counts, assert_same_residuals, tmp_path, formula, options, code
):
    path = tmp_path / "fit.rds"
    model = pc.fit(formula, counts, control=TIGHT, save=path, **options)
    assert not model.warnings
    assert_same_residuals(model, fit(code))
    assert_same_residuals(fit(f"update(readRDS('{path.as_posix()}'))"), model, validate=False)


def test_a_rate_is_a_count_with_an_offset(counts):
    rate = pc.fit("k / n ~ x", counts, family="poisson", weights="n", control=TIGHT)
    count = pc.fit("k ~ x", counts, family="poisson", offset="log(n)", control=TIGHT)
    tables = [pc.correct(fit, studentized=True).table for fit in (rate, count)]
    pd.testing.assert_frame_equal(*(table.drop(columns=["y", "fitted"]) for table in tables))
    of_rate, of_count = (pc.predict(fit, counts) for fit in (rate, count))
    np.testing.assert_allclose(of_rate["upper"] * counts["n"], of_count["upper"])
    np.testing.assert_allclose(of_rate["studentized"], of_count["studentized"], atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("as.character(f) ~ x", "binomial", "needs two values, but .* has 3: 'a', 'b', 'c'"),
        ("cbind(k, n - k) ~ x", "binomial", "negative in rows tree 7, "),
        ("k ~ x", "binomial", r"cbind\(successes, failures\)"),
        ("e ~ x", "poisson", "use the binomial family"),
        ("I(k - 2) ~ x", "negative.binomial", "negative in rows tree 2, "),
        ("I(k > 99) ~ x", "binomial", "zero in every row"),
        ("s ~ x", "Gamma", "For counts, try poisson"),
    ],
)
def test_a_response_that_does_not_suit_is_refused(counts, formula, family, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(formula, counts, family=family)


def test_theta_without_overdispersion(counts):
    with pytest.warns(pc.PearsonCorrWarning, match="no more than a Poisson's") as caught:
        model = pc.fit("n ~ x", counts, family="negative.binomial")
    assert len(caught) == 1
    assert pc.cross_validate(model).passed


def test_arrays(fit, counts, assert_same_residuals):
    def arrays(code, y, family):
        known = pc.load(fit(code))
        model = pc.Model.from_arrays(known.X, y, family=family, coefficients=known.coefficients)
        assert_same_residuals(model, known, labels=False)
        return model

    assert arrays(NEGBIN, counts["k"], "negative.binomial").family.is_estimated
    assert arrays(GROUPED, counts[["s", "r"]], "binomial").outcomes == ("r", "s")
    assert arrays(BINARY, counts["e"], "binomial").outcomes == ("well", "dead")
    assert arrays(BINARY, np.where(counts["b"], "Yes", "no"), "binomial").outcomes == ("no", "Yes")


def fit_statsmodels_glm(formula, data, family, scale=None, **options):
    model = smf.glm(formula, data, family=family, **options)
    return model.fit(tol=1e-12, tol_criterion="params", scale=scale)


@pytest.mark.parametrize(
    ("make", "code"),
    [
        (lambda d: smf.logit("b ~ x", d).fit(disp=0), BINARY),
        (lambda d: smf.probit("b ~ x", d).fit(disp=0), "g(b ~ x, family = binomial('probit'))"),
        (
            lambda d: smf.poisson("k ~ x", d, exposure=d["n"]).fit(disp=0),
            "g(k ~ x, family = poisson, offset = log(n))",
        ),
        (lambda d: smf.negativebinomial("k ~ x", d).fit(disp=0, gtol=1e-8, maxiter=200), NEGBIN),
        (lambda d: fit_statsmodels_glm("s + r ~ x", d, sm.families.Binomial()), GROUPED),
        (
            lambda d: fit_statsmodels_glm(
                "I(s / n) ~ x", d, sm.families.Binomial(), var_weights=d["n"]
            ),
            GROUPED,
        ),
        (
            lambda d: fit_statsmodels_glm("e ~ x", d, sm.families.Binomial()),
            "g(1 - b ~ x, family = binomial)",
        ),
        (
            lambda d: fit_statsmodels_glm("k ~ x", d, sm.families.Poisson(), "X2"),
            "g(k ~ x, d, quasipoisson)",
        ),
        (
            lambda d: fit_statsmodels_glm("k ~ x", d, sm.families.NegativeBinomial(alpha=0.5)),
            "g(k ~ x, family = MASS::negative.binomial(2))",
        ),
    ],
)
def test_statsmodels(fit, counts, assert_same_residuals, make, code):
    result, in_r = make(counts), fit(code)
    assert_same_residuals(result, in_r)
    assert pc.correct(result).join(counts)["fitted"].notna().all()
    model = pc.load(result)
    options = {"offset": model.offset, "weights": model.weights}
    actual, expected = (pc.predict(fit, counts, **options) for fit in (result, in_r))
    pd.testing.assert_frame_equal(actual, expected, atol=1e-5)


def test_statsmodels_takes_the_first_level_for_the_event(counts):
    model = pc.load(fit_statsmodels_glm("e ~ x", counts, sm.families.Binomial()))
    assert model.describe()["Event"] == "well, against dead"


def test_new_responses_in_any_form(fit, counts):
    def scores(code, rows, **options):
        return pc.predict(fit(code), rows, **options)["studentized"]

    expected, by_factor = scores(BINARY, counts), "g(e ~ x, family = binomial)"
    for actual in (
        scores(by_factor, counts.astype({"e": str})),
        scores(by_factor, counts.assign(e=counts["e"].cat.reorder_categories(["dead", "well"]))),
        scores(by_factor, counts, response=counts["e"].astype(str)),
        scores(by_factor, counts, response="b"),
        scores(by_factor, counts, response=counts["b"] == 1),
        scores("g(e ~ x, family = binomial, model = FALSE)", counts),
        scores(LRM, counts),
        scores(CARET, counts),
        scores("g(k > 5 ~ x, family = binomial)", counts),
        scores("g(factor(b + 1) ~ x, family = binomial)", counts),
    ):
        np.testing.assert_allclose(actual, expected, atol=1e-6)
    mistyped = counts.assign(e=["ill", *counts["e"][1:]])
    with pytest.warns(pc.PearsonCorrWarning, match="row tree 1: .* never saw the outcome 'ill'"):
        actual = scores(by_factor, mistyped)
    np.testing.assert_allclose(actual, [np.nan, *expected[1:]], atol=1e-6)


def test_new_rows_take_their_trials(fit, counts):
    expected = pc.predict(fit(GROUPED), counts)
    both, rest = (fit(f"g(cbind(s, {term}) ~ x, family = binomial)") for term in ("r", "n - s"))
    pd.testing.assert_frame_equal(pc.predict(both, counts), expected)
    limits = expected.drop(columns="studentized")
    pd.testing.assert_frame_equal(pc.predict(rest, counts[["x", "n"]]), limits)
    pd.testing.assert_frame_equal(pc.predict(both, counts[["x", "n"]], weights="n"), limits)
    with pytest.warns(pc.PearsonCorrWarning, match=r"assume one trial.*\(s \+ r\) from 6 to 10"):
        pc.predict(both, counts[["x"]])


@pytest.mark.parametrize("response", ["b", "cbind(s, r)"])
@pytest.mark.filterwarnings("ignore:.*weight_type")
def test_a_frequency_table_has_no_studentized_residuals(fit, counts, response):
    table = fit(f"g({response} ~ x, family = binomial, weights = w)")
    with pytest.warns(pc.PearsonCorrWarning, match="the weights are frequencies"):
        assert pc.correct(table, studentized=True).join(counts)["studentized"].isna().all()
    assert pc.cross_validate(table).passed


def test_all_success_groups_are_not_frequencies(fit):
    in_r = fit("g(cbind(b * w, (1 - b) * w) ~ x, family = binomial)")
    assert pc.correct(in_r).studentized.notna().all()


def test_join_checks_a_factor_response(fit, counts):
    result = pc.correct(fit("g(e ~ x, family = binomial)"))
    with pytest.raises(pc.InputError, match="differ in e"):
        result.join(counts.assign(e=counts["e"].array[::-1]))


@pytest.mark.parametrize(
    ("formula", "family", "cause"),
    [
        ("I(k * (f != 'b')) ~ x + f", "poisson", "set apart by level b of f"),
        ("I(5 * (z > 86)) ~ I(pmin(z, 85) + (z > 86) / 10)", "poisson", "set apart by I(pmin"),
        ("I(k * (f != 'a')) ~ x + f", "negative.binomial", "set apart by level a of f"),
        ("I(b == 1 | f == 'c') ~ x + f", "binomial", "separation by level c of f"),
        ("I(x > 12.5) ~ x + z", "binomial", "separation by x:"),
        ("I(abs(x - 13) > 3) ~ poly(x, 2)", "binomial", "separation by poly(x, 2):"),
        ("I(x > 12.5) ~ x + z", "binomial(probit)", "separation by x:"),
    ],
)
def test_separation_names_its_term(counts, formula, family, cause):
    with pytest.warns(pc.PearsonCorrWarning) as caught:
        model = pc.fit(formula, counts, family=family)
    assert any(cause in str(warning.message) for warning in caught)
    with pytest.warns(pc.PearsonCorrWarning):
        predicted = pc.predict(model, counts, level=None)["fitted"]
    np.testing.assert_allclose(predicted, model.state.mu, atol=1e-10)
    assert not any("restarted" in note for note in model.notes)
    assert pc.cross_validate(model).passed


def test_separation_is_found_before_the_other_rows_converge(fit):
    in_r = fit("g(I(b == 1 | f == 'c') ~ x + f, family = binomial('cauchit'), control = list())")
    with pytest.warns(pc.PearsonCorrWarning, match="separation by level c of f"):
        pc.load(in_r)


def test_means_that_r_has_clipped(fit):
    in_r = fit("d$x[c(1, 30)] <- c(-150, 180); d$b[c(1, 30)] <- 0:1;" + BINARY)
    assert min(in_r.rx2("fitted.values")) < 1e-15
    assert not pc.load(in_r).warnings
    assert pc.cross_validate(in_r).passed


def test_the_manifest_has_theta_and_the_event(fit, tmp_path):
    path = tmp_path / "fits.rds"
    fit(f"saveRDS(list({NEGBIN}, g(e ~ x, family = binomial)), '{path.as_posix()}')")
    manifest = pc.convert(path, tmp_path / "out", jobs=1, validate=True)
    assert list(manifest["status"]) == ["ok", "ok"]
    assert manifest["theta"][0] == pytest.approx(fit(f"{NEGBIN}$theta")[0])
    assert list(manifest["event"]) == ["", "dead"]


@pytest.mark.parametrize("use", [pc.study, lambda fit: pc.correct(fit).true_distribution()])
def test_density_dependent_options_are_refused(fit, use):
    with pytest.raises(pc.UnsupportedModelError, match=r"is discrete, and .* density"):
        use(fit(BINARY))
