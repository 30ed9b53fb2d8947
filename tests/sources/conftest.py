import warnings

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

# `g` fits tightly, so that equivalent fits converge to the same values from different starts.
PRELUDE = """
d <- data.frame(y = trees$Volume, x = trees$Girth, z = trees$Height,
                f = factor(rep(c("a", "b", "c"), length.out = 31)), w = 1 + (1:31) %% 4,
                o = (1:31) %% 5 / 50, row.names = paste("tree", 1:31))
g <- function(...) {
  call <- match.call(function(formula, data, family, ...) NULL)
  call[[1]] <- quote(glm)
  if (is.null(call$data)) call$data <- quote(d)
  if (is.null(call$family)) call$family <- quote(Gamma("log"))
  if (is.null(call$control)) call$control <- list(epsilon = 1e-14, maxit = 200)
  eval(call, parent.frame())
}
without <- function(fit, ...) {
  fit[c(...)] <- NULL
  fit
}
"""


@pytest.fixture(scope="session")
def live(r):
    """Evaluate R code that sees the frame `d`, and `g`: glm() on `d`, by default Gamma-log."""
    return lambda code: r(f"{PRELUDE}\nsuppressWarnings(suppressMessages({{\n{code}\n}}))")


@pytest.fixture
def saved(live, tmp_path):
    """Save the value of such code as an .rds file, and return its path."""

    def save(code):
        path = tmp_path / f"object{len(list(tmp_path.iterdir()))}.rds"
        live(f"saveRDS({{\n{code}\n}}, '{path.as_posix()}')")
        return path

    return save


@pytest.fixture
def frame(saved):
    """The frame `d`, in pandas."""
    return pc.read_table(saved("d"))


@pytest.fixture(scope="session")
def assert_same_residuals():
    """Two sources give the same table, and the first agrees with the R reference."""

    def check(source, reference, *, labels=True, validate=True, name=None):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The correction is unreliable")
            actual, expected = pc.correct(source, name=name).table, pc.correct(reference).table
        # Iterated fits agree only to about the square root of their stopping rule.
        np.testing.assert_allclose(
            actual.astype(float), expected.astype(float), rtol=1e-6, atol=1e-7
        )
        if labels:
            pd.testing.assert_index_equal(actual.index, expected.index, exact=False)
        if validate:
            validation = pc.cross_validate(source, name=name)
            assert validation.passed, validation.table

    return check
