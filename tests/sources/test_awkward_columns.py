"""Columns that are not what they seem: declared missing codes, integer64 and empty ones."""

import numpy as np
import pytest

import pearsoncorr as pc

DECLARED = """spss <- haven::labelled_spss
d$x <- spss(replace(d$x, 1:4, c(99, -1, -9, NA)), na_values = 99, na_range = c(-Inf, -1))
d$f <- spss(replace(as.character(d$f), 5, "?"), na_values = "?")
d"""


def test_declared_missing_values_are_missing(live, saved):
    frame = pc.read_table(saved(DECLARED))
    assert list(np.flatnonzero(frame["x"].isna())) == [0, 1, 2, 3]
    assert list(np.flatnonzero(frame["f"].isna())) == [4]
    right = list(live("coef(lm(y ~ x + f, d[-(1:5), ]))"))
    for data in (frame, live(DECLARED)):
        np.testing.assert_allclose(pc.fit("y ~ x + f", data).coefficients, right)


@pytest.mark.parametrize(
    "fit",
    ["lm(v ~ x, d)", "lm(y ~ v, d)", "lm(y ~ x, d, weights = v)", "lm(v ~ x, d, model = FALSE)"],
)
def test_integer64_is_named(saved, fit):
    with pytest.raises(pc.InputError, match=r"integer64.*as\.numeric"):
        pc.load(saved(f"d$v <- bit64::as.integer64(d$z); {fit}"))


def test_converted_integer64_is_accepted(live, assert_same_residuals):
    fit = live("d$v <- bit64::as.integer64(d$z); g(y ~ as.numeric(v))")
    assert_same_residuals(fit, live("g(y ~ z)"))


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x + empty", {}, "column 'empty' is missing in every row"),
        ("y ~ poly(empty, 2)", {}, "column 'empty'"),
        ("empty ~ x", {}, "column 'empty'"),
        ("y ~ x", {"weights": "empty"}, "column 'empty'"),
        ("y ~ log(-x)", {}, r"term 'log\(-x\)' is missing in every row"),
        ("y ~ low + high", {}, "one of low, high"),
        ("y ~ x", {"subset": "x < 0"}, "the subset"),
    ],
)
def test_empty_frame_error_names_its_cause(frame, formula, options, cause):
    x = frame["x"]
    frame = frame.assign(empty=None, low=x.where(x < 12), high=x.where(x >= 12))
    with pytest.raises(pc.InputError, match=cause):
        pc.fit(formula, frame, **options)
