"""Inverse links in arbitrary precision."""

import mpmath

INVERSES = {
    "logit": lambda eta: 1 / (1 + mpmath.exp(-eta)),
    "probit": mpmath.ncdf,
    "cauchit": lambda eta: 0.5 + mpmath.atan(eta) / mpmath.pi,
    "cloglog": lambda eta: 1 - mpmath.exp(-mpmath.exp(eta)),
    "log": mpmath.exp,
    "identity": lambda eta: eta,
}
