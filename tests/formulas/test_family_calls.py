"""A family's text means what it means in R."""

import numpy as np
import pytest

import pearsoncorr as pc
from pearsoncorr.formulas.families import get_family_and_link

MEANS = np.array([0.3, 0.8])


@pytest.mark.parametrize(
    "text",
    [
        "Gamma()",
        "Gamma(log)",
        'Gamma(link = "log")',
        "stats::Gamma(link='identity')",
        "gaussian(link = log)",
        "inverse.gaussian(link = '1/mu^2')",
        "Gamma(power(1/3))",
        "Gamma(link = stats::power(lambda = 0.25))",
        "Gamma(make.link('sqrt'))",
        "quasi(log, 'mu^2')",
        "quasi(variance = 'mu^3')",
        "quasi(link = power(1/3))",
        "statmod::tweedie(2.5)",
        "statmod::tweedie(2.5, 0)",
        "statmod::tweedie(var.power=2.5, link.power=0)",
        "statmod::tweedie(link.power = -1, 3)",
        "statmod::tweedie(var = 4, link = 1/2)",
        "statmod::tweedie(2.5, link.power = 'log')",
        "statmod::tweedie(var.power = 1.5)",
        "statmod::tweedie(var.power = 1.5, link.power = 0)",
        "mgcv::Tweedie(p = 1.5)",
        "mgcv::Tweedie(2)",
        "mgcv::Tweedie(p = 2, link = 'inverse')",
    ],
)
def test_variance_and_link_are_those_of_r(r, text):
    family, link = get_family_and_link(text, None)
    expected = r(f"f <- {text}; mu <- c(0.3, 0.8); c(f$variance(mu), f$linkfun(mu))")
    np.testing.assert_allclose([*family.variance(MEANS), *link.link(MEANS)], list(expected))


def test_a_link_may_be_named_twice_if_it_is_the_same():
    assert get_family_and_link("tweedie(2.5, 0)", "log")[1].name == "log"


@pytest.mark.parametrize(
    ("family", "link", "message"),
    [
        ("Gamma(log)", "inverse", "has the log link, but the link given is inverse"),
        ("tweedie(2.5, link.power=0)", "sqrt", "only once"),
        ("Gama(log)", None, "Unknown family 'Gama'. Did you mean 'Gamma'"),
        ("Gamma(lg)", None, "Unknown link 'lg'"),
        ("Gamma(log, 2)", None, "accepts only: link"),
        ("Gamma(shape = 2)", None, "accepts only: link"),
        ("Gamma(log", None, "Choose from"),
        ("tweedie", None, "needs its variance power"),
        ("tweedie(link.power = 0)", None, "needs its variance power"),
        ("poisson(link = lg)", None, "Unknown link"),
        ("MASS::negative.binomial(theta = -2)", None, "θ must be a positive number"),
    ],
)
def test_invalid_family_text_is_rejected(family, link, message):
    with pytest.raises(pc.InputError, match=message):
        get_family_and_link(family, link)


@pytest.mark.parametrize(("family", "link"), [("Gamma", "log"), ("Gamma(inverse)", "inverse")])
def test_a_study_takes_the_link_from_the_text(family, link):
    assert pc.study(family=family, replicates=19, rng=1).design.link.name == link


@pytest.mark.parametrize("power", [np.arange(1.1, 3, 0.1)[9], np.nextafter(2, 0), 2 + 1e-12])
def test_a_power_within_rounding_error_of_2_is_the_gamma(power):
    assert power != 2
    assert pc.tweedie(power).name == "Gamma"
