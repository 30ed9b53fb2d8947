import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pearsoncorr as pc
from pearsoncorr.core.arrays import differentiate
from pearsoncorr.core.fitted import Fitted
from pearsoncorr.core.links import NAMED_LINKS
from pearsoncorr.formulas.families import get_family, get_link
from tests.exact_links import INVERSES

MU = np.linspace(0.15, 0.9, 6)


@pytest.mark.parametrize("name", [*NAMED_LINKS, "power(1/3)", "mu^-0.7"])
def test_round_trip_and_derivatives(name):
    link = get_link(name)
    eta = link.link(MU)
    assert_allclose(link.inverse(eta), MU, rtol=1e-13)
    assert_allclose(link.slope(eta, MU), differentiate(link.inverse, eta, 1e-4), rtol=1e-8)
    second = differentiate(lambda at: link.slope(at, link.inverse(at)), eta, 1e-4)
    assert_allclose(link.curvature(eta, MU) * link.slope(eta, MU), second, atol=1e-8)
    assert get_link(link.name) == link


def test_custom_link_gives_the_built_in_result(r):
    model = pc.load(r('glm(Volume ~ Girth, Gamma("log"), trees)'))
    custom_link = pc.CustomLink("custom", linkfun=np.log, linkinv=np.exp, mu_eta=np.exp)
    custom_model = pc.Model.from_arrays(
        model.X, model.y, family="Gamma", link=custom_link, eta=model.eta
    )
    assert_allclose(
        pc.correct(custom_model).table.corrected, pc.correct(model).table.corrected, atol=1e-10
    )


def test_custom_link_with_a_wrong_derivative_is_rejected():
    with pytest.raises(pc.InputError, match="mu_eta is not the derivative"):
        pc.CustomLink("custom", linkfun=np.log, linkinv=np.exp, mu_eta=np.cosh).check(MU)


def test_misspelt_link_gets_a_suggestion():
    with pytest.raises(pc.InputError, match="Did you mean 'inverse'"):
        get_link("invers")


@pytest.mark.parametrize("name", INVERSES)
@mpmath.workdps(40)
def test_the_residual_of_a_proportion_is_accurate_near_0_and_1(name):
    link, y = get_link(name), np.array([0, 0.25, 1, 0.75])
    eta = link.link(np.array([1e-13, 0.3, 1 - 1e-13, 1 - 1e-13]))
    means = np.array([INVERSES[name](mpmath.mpf(value)) for value in eta])
    exact = (y - means) / (means * (1 - means) / 4) ** 0.5
    fit = Fitted.from_eta(get_family("binomial"), link, y, eta, np.full(4, 4.0))
    assert_allclose(fit.pearson, exact.astype(float), rtol=1e-12)


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog"])
def test_probabilities_are_clipped_at_machine_epsilon(name):
    mu, epsilon = get_link(name).inverse(np.array([-1e3, 1e3])), np.finfo(float).eps
    assert_allclose([mu[0], 1 - mu[1]], epsilon, rtol=1e-9)


def test_the_cauchit_link_is_infinite_at_its_ends():
    assert_allclose(get_link("cauchit").link(np.array([0, 0.75, 1])), [-np.inf, 1, np.inf])


def test_only_the_inverse_among_the_powers_takes_a_negative_predictor():
    eta = np.array([-4, 0.25])
    assert_allclose(pc.power_link(-1).inverse(eta), [-0.25, 4])
    assert_allclose(pc.power_link(-2).inverse(eta), [np.nan, 2])
    assert_allclose(pc.power_link(0.5).inverse(eta), [np.nan, 1 / 16])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_numerical_link_curvature_is_accurate_at_any_scale(unit):
    functions = {"linkinv": lambda eta: np.sinh(eta / unit), "linkfun": np.arcsinh}
    link = pc.CustomLink("custom", **functions, mu_eta=lambda eta: np.cosh(eta / unit) / unit)
    assert_allclose(link.curvature(MU * unit, np.sinh(MU)), np.tanh(MU) / unit, rtol=1e-9)
    assert_allclose(link.curvature(np.zeros(1), np.zeros(1)), 0)


@pytest.mark.parametrize("name", ["mu_eta", "mu_eta2"])
def test_custom_derivatives_have_a_relative_tolerance_of_1e_6(name):
    def check(error):
        functions = dict.fromkeys(["linkinv", "mu_eta", "mu_eta2"], np.exp)
        functions[name] = lambda eta: np.exp(eta) * (1 + error)
        pc.CustomLink("custom", linkfun=np.log, **functions).check(5 * MU)

    check(0.9e-6)
    with pytest.raises(pc.InputError, match=f"{name} is not the derivative"):
        check(1.1e-6)


def test_a_second_derivative_of_zero_passes_despite_rounding():
    functions = {"mu_eta": lambda eta: (eta + 0.1) - eta + 0.9, "mu_eta2": np.zeros_like}
    pc.CustomLink("custom", linkfun=np.positive, linkinv=np.positive, **functions).check(MU)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_wrong_second_derivative_is_rejected_in_any_units(unit):
    def check(factor):
        pc.CustomLink(
            "custom",
            linkfun=lambda mu: unit * np.log(mu),
            linkinv=lambda eta: np.exp(eta / unit),
            mu_eta=lambda eta: np.exp(eta / unit) / unit,
            mu_eta2=lambda eta: factor * np.exp(eta / unit) / unit**2,
        ).check(unit * MU)

    check(1)
    with pytest.raises(pc.InputError, match="mu_eta2 is not the derivative"):
        check(1.01)
