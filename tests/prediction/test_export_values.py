"""The numbers that an export holds and reads back, and the thresholds of its redaction."""

import json
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pearsoncorr as pc
from pearsoncorr.prediction import disclosure, export, json_format
from pearsoncorr.prediction.predictive_model import PredictiveModel, Uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
LEVELS = np.array([0, 50, 80, 90, 95, 98, 99, 99.5, 99.9, 99.99]) / 100


def fit_mean(y, family="gaussian"):
    fitted = np.full(len(y), np.mean(y))
    return pc.Model.from_arrays(np.ones((len(y), 1)), y, family=family, fitted=fitted)


@pytest.fixture
def reopened(tmp_path):
    def export_and_read(model):
        pc.export(model, tmp_path / "m.json", min_group_size=1)
        return json_format.read_json(tmp_path / "m.json")

    return export_and_read


def test_each_tail_is_read_back_on_its_own_side(reopened):
    y = np.random.default_rng(1).lognormal(size=1000)
    shares = stats.t.cdf((y - y.mean()) / y.std(), 999)[:, None]
    actual = reopened(fit_mean(y)).uncertainty
    counts, tails = actual.tail_counts, (1 - LEVELS) / 2
    assert counts.n == actual.quantiles.n == 1000
    for stored, outside in ((counts.below, shares < tails), (counts.above, shares > 1 - tails)):
        assert_array_equal(stored[:7], outside.sum(axis=0)[:7])
    assert actual.find_miscoverage(0.95, is_sensitive=False) == (
        0.95,
        0,
        np.mean(shares > 0.975),
        False,
    )
    assert_allclose(
        actual.quantiles.interpolate(0.95),
        np.quantile(special.ndtri(shares), [0.025, 0.975]),
        atol=0.15,
    )


def test_a_fits_summaries_are_read_back_whole(live, reopened):
    model = pc.load(live("glm(y ~ x + z + I(x - 2 * z), G, old, weights = w)"))
    full = PredictiveModel.from_model(
        model, Uncertainty.from_model(model, ["pearson", "deviance", "ml"], empirical=False)
    )
    actual = reopened(model)
    for field in fields(full.uncertainty.estimator):
        assert_array_equal(*(getattr(m.uncertainty.estimator, field.name) for m in (actual, full)))
    assert actual.uncertainty.dispersions == full.uncertainty.dispersions
    assert_allclose(actual.aliasing[:, 0], [0, 1, -2], atol=1e-12)
    assert_allclose(actual.aliased_sizes, live("mean(abs(old$x - 2 * old$z))"))


@pytest.mark.parametrize(
    ("y", "family", "step"),
    [
        (np.arange(200) ** 2 / 7 + 1, "quasipoisson", 0.1),
        (np.arange(200) % 3 + 9, "poisson", 0.1),
        (np.arange(200) % 37 + 9, "poisson", None),
    ],
    ids=["amounts", "narrow counts", "wide counts"],
)
def test_quantiles_are_rounded_outward_to_a_tenth_of_a_standard_deviation(
    reopened, y, family, step
):
    deviance = 2 * np.sum(special.rel_entr(y, y.mean()))
    step, model = step or np.sqrt(deviance / 199) / 10, fit_mean(y, family)
    full, actual = (
        Uncertainty.from_model(model, [], empirical=True).quantiles,
        reopened(model).uncertainty,
    )
    exact = np.transpose([full.interpolate(level) for level in LEVELS])
    stored = np.array([actual.quantiles.low, actual.quantiles.high]) / step
    assert_allclose(stored, stored.round(), atol=1e-9)
    outward = (stored - exact / step) * [[-1], [1]]
    assert ((outward >= 0) & (outward < 1)).all()


def test_continuous_quantiles_are_rounded_in_the_standardised_residual():
    def score(r):
        return np.sign(r) * np.sqrt(-9 * np.log(1 - np.square(r) / 9))

    fit = Uncertainty.from_model(fit_mean(np.arange(10.0)), [], empirical=False).estimator
    actual = disclosure._round_residuals_up(
        score(np.array([-2.17, -0.31, 0.02, 1.51, 2.79, 2.91])), fit
    )
    assert_allclose(actual, [*score(np.array([-2.1, -0.3, 0.1, 1.6, 2.8])), np.inf])


@pytest.mark.parametrize(
    ("ends", "widened"),
    [((0.5, 20.3), (0, 21)), ((-0.5, 19.7), (-2, 20)), ((3.3, 3.3), (3.3, 3.3))],
)
def test_a_range_is_widened_to_a_power_of_two_and_a_constant_weight_is_kept(ends, widened):
    model = PredictiveModel.from_model(fit_mean(np.arange(10.0)), None)
    actual = disclosure.round_row_statistics(
        replace(model, column_ranges={"x": ends}, weight_range=(1.234, 1.234))
    )
    assert (actual.column_ranges["x"], actual.weight_range) == (widened, (1.234, 1.234))


@pytest.mark.parametrize(
    ("fit", "is_bound"), [("cbind(w, k) ~ x, weights = w", False), ("cbind(w, k) ~ x", True)]
)
def test_version_1_has_no_bound_on_the_leverage_of_a_table(live, reopened, tmp_path, fit, is_bound):
    current = reopened(live(f"glm({fit}, binomial, old)")).uncertainty
    document = json.loads((path := tmp_path / "m.json").read_bytes()) | {"format_version": 1}
    del document["sha256"], document["limits"]["is_frequency_table"]
    path.write_text(json.dumps(document | {"sha256": json_format._compute_checksum(document)}))
    old = json_format.read_json(path).uncertainty
    assert current.largest_leverage < 1
    assert old.largest_leverage == (current.largest_leverage if is_bound else np.inf)
    assert not old.is_frequency_table


def test_a_long_matrix_is_written_a_row_to_a_line(live, reopened, tmp_path):
    reopened(live("glm(y ~ x + z + f, G, old)"))
    text = (tmp_path / "m.json").read_text("utf-8")
    rows = [f"      {json.dumps(row)}" for row in json.loads(text)["limits"]["covariance_root"]]
    assert '    "covariance_root": [\n' + ",\n".join(rows) + "\n    ]," in text
    assert '\n  "weight_range": [1.0, 1.0],\n' in text


@pytest.mark.parametrize(
    ("y", "family", "words"),
    [
        (np.arange(5), "gaussian", "has 5 rows and rank 1"),
        (np.arange(6), "gaussian", None),
        (np.r_[np.ones(8), 50], "gaussian", None),  # The outlier has 8/9 of the squares.
        (np.r_[np.ones(10), 50], "gaussian", "One outlier"),
        (np.r_[np.ones(10), 50], "poisson", "One outlier"),
        (np.r_[np.ones(10), 3], "poisson", None),
    ],
)
def test_disclosure_is_warned_of_from_its_thresholds(y, family, words):
    actual = export.get_disclosure_warnings(fit_mean(y, family))
    assert [words in item for item in actual] == ([True] if words else [])


def test_warnings_are_counted_apart_from_that_on_convergence(live):
    loose = pc.load(live("glm(y ~ x, G, old, maxit = 1)"))
    assert ["had not converged" in item for item in export.redact_warnings(loose)] == [True]
    noted = export.redact_warnings(replace(loose, notes=(*loose.notes, "One.", "Two.")))
    assert "gives 2 warnings" in noted[1]
    assert export.redact_warnings(fit_mean(np.arange(9))) == ()


@pytest.mark.parametrize(("n", "max_count"), [(8, 2), (64, 12), (300, 50)])
def test_a_compared_column_keeps_its_values_only_if_they_are_few(
    live, reopened, tmp_path, n, max_count
):
    for count in (max_count, max_count + 1):
        data = f"transform(make({n}), g = paste0('value', rep_len(1:{count}, {n})))"
        reopened(live(f"d <- {data}; glm(y ~ I(g == 'value1'), G, d)"))
        assert ("value2" in (tmp_path / "m.json").read_text("utf-8")) == (count == max_count)


def test_a_formula_may_inline_fewer_values_than_it_has_rows(live, reopened):
    fit = "glm(y ~ x + I(findInterval(z, c({}))), G, old[1:9, ])"
    assert reopened(live(fit.format("-4, -3, -2, -1, 0, 1, 2, 3"))).n == 9
    with pytest.raises(pc.InputError, match="a value for each row"):
        reopened(live(fit.format("-4, -3, -2, -1, 0, 1, 2, 3, 4")))


def test_a_file_is_an_export_by_its_content(reopened, tmp_path):
    reopened(model := fit_mean(np.arange(9.0)))
    model.save(tmp_path / "m.npz")
    (tmp_path / "m.json").rename(exported := tmp_path / "exported.txt")
    (tmp_path / "m.npz").rename(full := tmp_path / "whole.json")
    assert isinstance(export.load_for_prediction(full, None), pc.Model)
    assert pc.predict(exported, pd.DataFrame(index=[0]))["fitted"].tolist() == pytest.approx([4])
    with pytest.raises(pc.InputError, match="Omit name"):
        export.load_for_prediction(exported, "m")
