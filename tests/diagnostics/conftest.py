from functools import cache

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc
from pearsoncorr.diagnostics import fit_summary
from pearsoncorr.diagnostics.auxiliary import AuxiliaryVariables
from pearsoncorr.diagnostics.calibration import CalibrationResult
from pearsoncorr.diagnostics.fit_summary import summarize_fit
from pearsoncorr.diagnostics.observed_fit import compute_statistics
from pearsoncorr.diagnostics.remedies.remedy import Baseline, Remedy
from pearsoncorr.formulas.families import get_family_and_link
from pearsoncorr.residuals.simulation import Design


@pytest.fixture(scope="session")
def simulate_model():
    """Make a correct log-linear model with two covariates, weights and an offset."""

    def make(n, dispersion=0.25, family="Gamma", seed=1):
        rng = np.random.default_rng(seed)
        X = np.column_stack([np.ones(n), rng.uniform(size=(n, 2))])
        beta, weights, offset = (
            np.array([0.5, 1, -1]),
            np.geomspace(0.5, 2, n),
            np.cos(range(n)) / 2,
        )
        family, link = get_family_and_link(family, "log")
        design = Design(family, link, X, beta, X @ beta + offset, weights, offset, dispersion)
        y = family.sampler(design.truth.mu, dispersion / weights)(rng, 1)
        fit = {"eta": design.refit_in_numpy(y, 1e-13)[0], "weights": weights, "offset": offset}
        return pc.Model.from_arrays(X, y[0], family=family, link=link, **fit)

    return make


@pytest.fixture
def evaluate_r(r):
    """Evaluate R code in a workspace that lasts for the test."""
    workspace = r("new.env()")
    return lambda code: r("function(code, where) eval(parse(text = code), where)")(code, workspace)


@pytest.fixture
def observe_fit(evaluate_r, monkeypatch):
    """Compute the ObservedFit of a model or of R code. R stores the model as `fit`."""

    def make(model, large=False, against=None, cluster=None, dispersion="pearson", level=0.05):
        if isinstance(model, str):
            model = pc.load(evaluate_r(f"fit <- {{{model}}}"))
        correction = pc.Correction.from_model(model, dispersion, cluster=cluster)
        auxiliary = AuxiliaryVariables.from_arguments(model, None, against)
        with monkeypatch.context() as patch:
            if large:
                patch.setattr(fit_summary, "is_large_sample", lambda *_: True)
            return compute_statistics(summarize_fit(correction, auxiliary, level, seed=1))

    return make


@pytest.fixture(scope="session")
def fit_least_squares():
    """Make the linear model of a response on an intercept and any columns, without R."""

    def make(y, *columns, **options):
        X = np.column_stack([np.ones(len(y)), *columns])
        coefficients = np.linalg.lstsq(X, y)[0]
        return pc.Model.from_arrays(X, y, family="gaussian", coefficients=coefficients, **options)

    return make


@pytest.fixture(scope="session")
def make_baseline(r):
    """Make the `fit` of an R script into a baseline for remedies, without running any test."""
    model_of = cache(lambda script: pc.load(r(f"suppressWarnings({{{script}; fit}})")))

    def make(script, level=0.05, order=None, against=None, **options):
        model = model_of(script)
        auxiliary = AuxiliaryVariables.from_arguments(model, order, against)
        summary = summarize_fit(pc.correct(model, **options), auxiliary, level, seed=1)
        return Baseline(compute_statistics(summary))

    return make


@pytest.fixture(scope="session")
def make_calibration():
    """Make a CalibrationResult from one p-value per test, or (marginal, adjusted, robust)."""

    def make(flagged=(), **pvalues):
        rows = {name: p if isinstance(p, tuple) else (p, p, np.nan) for name, p in pvalues.items()}
        tests = pd.DataFrame(rows, ["pvalue", "adjusted_pvalue", "robust_pvalue"], dtype=float).T
        by_row = np.where(np.isin(np.arange(max(flagged, default=0) + 1), flagged), 0.001, 1)
        return CalibrationResult(tests.assign(statistic=1.0, term=""), by_row, None, None)

    return make


@pytest.fixture(scope="session")
def make_remedy():
    """Make a Remedy without fitting a model."""

    def make(kind, gain=10, **fields):
        plain = {"action": kind.title(), "penalty": 0, "write_code": str}
        return Remedy(kind=kind, gain=gain, **plain | fields)

    return make
