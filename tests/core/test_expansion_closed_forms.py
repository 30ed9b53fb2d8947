"""The paper's section 4 and tables 2 and 3, errors corrected, against the general formula."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pearsoncorr as pc

POWERS = {"gaussian": 0, "Gamma": 2, "inverse.gaussian": 3}
TABLE_2 = {
    "identity": lambda mu: (1 + 0 * mu, 0 * mu),
    "log": lambda mu: (mu, mu),
    "inverse": lambda mu: (-(mu**2), 2 * mu**3),
    "1/mu^2": lambda mu: (-(mu**3) / 2, 3 * mu**5 / 4),
}
X = np.array([[-0.1], [0.0], [0.15]])


def compute_paper_terms(r, family, link):
    result = pc.correct(r(f'glm(mpg ~ wt, {family}("{link}"), mtcars)'))
    mu, phi, p, design = (
        result.table.fitted.to_numpy(),
        result.precision,
        POWERS[family],
        result.model.X,
    )
    d1, d2 = TABLE_2[link](mu)
    V, V1, V2 = mu**p, p * mu ** (p - 1.0), p * (p - 1) * mu ** (p - 2.0)
    Z = design @ np.linalg.solve(design.T * (d1**2 / V) @ design, design.T)
    z = Z.diagonal()
    y = mu + np.sqrt(V) * X
    q, dc = {
        0: (mu, -y * phi),
        2: (-1 / mu, (phi - 1) / (1 + X)),
        3: (-1 / (2 * mu**2), mu**1.5 * (phi / y - 3) / (2 * y)),
    }[p]
    return SimpleNamespace(
        rho=result.rho(X), mu=mu, phi=phi, d1=d1, d2=d2, V=V, V1=V1, V2=V2, z=z,
        B=-Z @ (z * d1 * d2 / V) / (2 * phi), score=phi * np.sqrt(V) * q + dc,
    )  # fmt: skip


@pytest.mark.parametrize("family", POWERS)
def test_linear(r, family):
    t = compute_paper_terms(r, family, "identity")
    first = 1 - t.V1**2 / (8 * t.phi * t.V) + t.V2 / (4 * t.phi) + t.V1 * X / (2 * t.V**0.5)
    second = 1 / t.V + t.V1 * X / t.V**1.5 + (t.V1 * X / t.V) ** 2 / 4
    assert_allclose(t.rho, t.z * X * first / t.V + t.z * second * t.score / (2 * t.phi), atol=1e-11)


@pytest.mark.parametrize(
    ("family", "link", "factor"),
    [("gaussian", "identity", 1), ("Gamma", "inverse", -1), ("inverse.gaussian", "1/mu^2", -2)],
)
def test_canonical(r, family, link, factor):
    t = compute_paper_terms(r, family, link)
    z, B, root = t.z / factor**2, t.B / factor, np.sqrt(t.V)  # R's link is θ times a factor.
    middle = (4 * root * t.V1 + t.V1**2 * X + 2 * t.V * t.V2 * X) / (8 * t.phi) + t.V * X
    last = z * (root + t.V1 * X / 2) ** 2 * t.score / (2 * t.phi)
    expected = (root + t.V1 * X / 2) * B + z * (middle + root * t.V1 * X**2 / 2) + last
    assert_allclose(t.rho, expected, atol=1e-11)


@pytest.mark.parametrize("link", TABLE_2)
def test_normal(r, link):
    t = compute_paper_terms(r, "gaussian", link)
    assert_allclose(
        t.rho, t.B * t.d1 + t.d2 * t.z / (2 * t.phi) + t.d1**2 * t.z * X / 2, atol=1e-11
    )


@pytest.mark.parametrize("link", TABLE_2)
def test_gamma(r, link):
    t = compute_paper_terms(r, "Gamma", link)
    leverage = (t.d1 / t.mu) ** 2 * t.z
    bias = t.d1 * t.B / t.mu + (t.d2 * t.z / t.mu - leverage) / (2 * t.phi)
    assert_allclose(t.rho, (1 + X) * (bias + leverage * X / 2), atol=1e-11)


@pytest.mark.parametrize("link", TABLE_2)
def test_inverse_gaussian(r, link):
    t = compute_paper_terms(r, "inverse.gaussian", link)
    mu, d1, d2, z, phi = t.mu, t.d1, t.d2, t.z, t.phi
    expected = (
        (d1 / mu**1.5 + 1.5 * d1 * X / mu) * t.B
        + d2 * z / (2 * phi * mu**1.5)
        + (3 * d1**2 / (8 * phi * mu**2) + 3 * d2 / (4 * phi * mu) + d1**2 / mu**3) * z * X
        + 1.5 * d1**2 * z * X**2 / mu**2.5
        + z * d1**2 * (1 + 1.5 * mu**0.5 * X) ** 2 * t.score / (2 * phi * mu**3)
    )
    assert_allclose(t.rho, expected, atol=1e-11)
