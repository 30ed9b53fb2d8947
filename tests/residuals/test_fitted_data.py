"""A column that the fit holds is found by name, and refutes a Series in another order."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

pytestmark = pytest.mark.filterwarnings("error::pearsoncorr.PearsonCorrWarning")

ROW_COUNT = 80
DATA = pd.DataFrame({"id": np.arange(ROW_COUNT) // 4, "time": np.arange(ROW_COUNT) + 0.5})
DATA["day"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.index, "D")).astype(str)
SETUP = """set.seed(1)
d <- data.frame(id = 0:79 %/% 4, time = 0:79 + 0.5, day = as.Date("2020-01-01") + 0:79,
                x = runif(80, 1, 2), y = rnbinom(80, mu = 9, size = 3) + 1)
shuffle <- function(d) `rownames<-`(d[sample(nrow(d)), ], NULL)"""


def get_robust_errors(source, cluster):
    return pc.correct(source, cluster=cluster).coefficients["robust_std_error"]


@pytest.mark.parametrize(
    "code",
    [
        "glm(y ~ x, poisson, d)",
        "glm(y ~ x, poisson, d, model = FALSE)",
        "glm(d$y ~ d$x, poisson, d)",
        "glm(y ~ x, poisson, tibble::as_tibble(d)[80:1, ][80:1, ])",
        "glm(y ~ x, poisson, as.list(d))",
        "lm(y ~ . - id, d[c('y', 'x', 'id')])",
        "lm(log(y) ~ poly(x, 2) + id - id, d)",
        "MASS::glm.nb(y ~ x + id - id, d)",
    ],
)
def test_a_column_that_the_fit_holds_is_found_by_name(r, code):
    fit = r(f"{SETUP}; {code}")
    expected = get_robust_errors(fit, DATA["id"].to_numpy())
    for source in (fit, pc.load(fit)):
        pd.testing.assert_series_equal(get_robust_errors(source, "id"), expected)


def test_a_model_from_fit_holds_the_columns_that_it_used():
    data = DATA.assign(y=np.random.default_rng(1).poisson(5, ROW_COUNT))
    model = pc.fit("y ~ time", data, family="poisson", subset="id > 0")
    expected = get_robust_errors(model, data["id"])
    pd.testing.assert_series_equal(get_robust_errors(model, "id"), expected)


def test_a_pickled_model_holds_no_r_object(r):
    model = pickle.loads(pickle.dumps(pc.load(r(f"{SETUP}; glm(y ~ x, poisson, d)"))))
    with pytest.raises(pc.InputError, match="has kept no column 'id'"):
        pc.correct(model, cluster="id")


@pytest.mark.parametrize("data", ["shuffle(d)", "`rownames<-`(d[-(2:9), ], NULL)"])
@pytest.mark.parametrize(
    ("option", "name"),
    [("cluster", "id"), ("order", "time"), ("order", "day"), ("against", "time")],
)
def test_a_series_in_another_order_is_refused(r, data, option, name):
    fit = r(f"{SETUP}; d <- {data}; glm(y ~ x, poisson, d)")
    with pytest.raises(pc.InputError, match=f"{name} differs from the fitted column"):
        pc.diagnose(fit, replicates=19, **{option: DATA[name]})


def test_a_transformed_series_is_accepted_under_its_old_name(r):
    fit, merged = r(f"{SETUP}; glm(y ~ x, poisson, d)"), DATA["id"].clip(upper=15)
    with pytest.warns(pc.PearsonCorrWarning, match="matched by number alone"):
        actual = get_robust_errors(fit, merged)
    pd.testing.assert_series_equal(actual, get_robust_errors(fit, merged.to_numpy()))
