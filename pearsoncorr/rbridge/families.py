"""Converting families and links to and from R."""

from functools import partial
from typing import Any

import numpy as np

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import NegativeBinomial
from pearsoncorr.core.links import NAMED_LINKS, CustomLink, Link, Power, is_built_in
from pearsoncorr.formulas.families import NAMED_FAMILIES
from pearsoncorr.rbridge.session import Callback, Handle, call


def encode_family(family: Family) -> Any:
    """Return R's family name, a Tweedie power, a θ, or callbacks into Python."""
    if family in NAMED_FAMILIES.values():
        return family.name
    if family.variance_power is not None:
        return family.variance_power
    if isinstance(family, NegativeBinomial):
        return {"theta": family.theta, "is_estimated": family.is_estimated}
    return {
        "name": family.name,
        "positive": family.positive,
        "variance": Callback(family.variance),
        "deviance": Callback(family.unit_deviance),
    }


def encode_link(link: Link) -> Any:
    """Return R's link name, an exponent, or callbacks into Python."""
    if is_built_in(link):
        return (
            link.exponent if isinstance(link, Power) and link.name not in NAMED_LINKS else link.name
        )
    return {
        "name": link.name,
        "linkfun": Callback(link.link),
        "linkinv": Callback(link.inverse),
        "mu.eta": Callback(lambda eta: link.slope(eta, link.inverse(eta))),
    }


def wrap_r_link(name: str, fit: Handle) -> Link | None:
    """Return a link that calls a live fit's R functions, or None if any is missing."""
    handles = call("extract", "get_link_functions", fit)
    functions = {
        part.replace(".", "_"): partial(_apply_r_function, f) for part, f in handles.items()
    }
    return CustomLink(name, **functions) if len(functions) == 3 else None


def _apply_r_function(function: Handle, x: Floats) -> Floats:
    return np.array(call("extract", "evaluate_elementwise", function, np.ravel(x))).reshape(
        np.shape(x)
    )
