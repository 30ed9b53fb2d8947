"""Resolve families and links from names, stored descriptions, or R calls such as Gamma("log").

An R call is parsed, and never evaluated.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from pearsoncorr.core.families.base import Family
from pearsoncorr.core.families.discrete import Binomial, NegativeBinomial, Poisson, Quasi
from pearsoncorr.core.families.tweedie import CLOSED_FORMS, tweedie
from pearsoncorr.core.links import NAMED_LINKS, Link, power_link
from pearsoncorr.errors import InputError, UnsupportedModelError, format_list, suggest_choice
from pearsoncorr.formulas import parsing

NEGATIVE_BINOMIAL_NAMES = ("negativebinomial", "negbin")
_CALL = re.compile(r"(?:\w+::)?(?P<name>[\w.]+)(?:\((?P<arguments>.*)\))?")
_ARGUMENT = re.compile(r"(?:(?P<keyword>[\w.]+)=)?(?P<value>.+)")

_POISSON, _BINOMIAL = Poisson(), Binomial()
NAMED_FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (*CLOSED_FORMS.values(), _POISSON, _BINOMIAL, Quasi(_POISSON), Quasi(_BINOMIAL))
}
QUASI_VARIANCES = {
    "constant": "gaussian",
    "mu": "quasipoisson",
    "mu(1-mu)": "quasibinomial",
    "mu^2": "Gamma",
    "mu^3": "inverse.gaussian",
}
"""The family that gives the same fit as R's quasi family with each variance."""
_THETA_TO_ESTIMATE = NegativeBinomial(1.0, is_estimated=True)


def get_link(link: str | Link) -> Link:
    """Resolve R's name for a link, or a power written as 'mu^0.25' or 'power(1/3)'."""
    if isinstance(link, Link):
        return link
    if not isinstance(link, str):
        raise InputError(f"link must be a name such as 'log' or a pc.Link; got {link!r}.")
    if link in NAMED_LINKS:
        return NAMED_LINKS[link]
    power = re.fullmatch(r"(?:mu\^|power)\(?([-+.\de/]+)\)?", link.replace(" ", ""))
    if power and (exponent := _parse_number(power[1])) is not None:
        return power_link(exponent)
    raise InputError(f"Unknown link {link!r}. {suggest_choice(link, [*NAMED_LINKS, 'power(1/3)'])}")


@dataclass(frozen=True)
class FamilyCall:
    """The parts of an R family call."""

    family: str
    """The family without its link, in the form that `get_family` accepts."""
    link: str | None = None
    """The link that the text names."""
    default_link: str | None = None
    """R's default for this call, if it differs from `Family.default_link`."""


def parse_family_call(text: str) -> FamilyCall:
    """Split the text into its family and its link, matching the arguments as R does."""
    call = _CALL.fullmatch(re.sub(r"""[\s"']""", "", text))
    if not call:
        return FamilyCall(text)
    name = call["name"]
    arguments = list(filter(None, parsing.split_top_level(call["arguments"] or "", ",")))
    if name == "quasi":
        matched = _match_arguments(text, arguments, ["link", "variance"])
        variance = matched.get("variance", "constant")
        link = _normalize_link_name(matched.get("link"))
        return FamilyCall(f"quasi({variance})", link, "identity")
    if name.lower() == "tweedie":
        return _parse_tweedie_call(text, arguments)
    if _normalize_family_name(name) in NEGATIVE_BINOMIAL_NAMES:
        matched = _match_arguments(text, arguments, ["theta", "link"])
        link = _normalize_link_name(matched.get("link"))
        return FamilyCall(f"{name}({matched.get('theta', '')})", link)
    matched = _match_arguments(text, arguments, ["link"])
    return FamilyCall(name, _normalize_link_name(matched.get("link")))


def parse_quasi_variance(family: str | Family) -> str | None:
    """Return the variance that text such as 'quasi(log, mu^2)' names; None for any other family."""
    if not isinstance(family, str):
        return None
    return _extract_quasi_variance(parse_family_call(family).family)


def get_family_by_variance(variance: str) -> Family:
    """Return the family whose fit is that of R's quasi family with this variance."""
    if variance not in QUASI_VARIANCES:
        raise UnsupportedModelError(
            f"The quasi family's variance {variance} is not built into R. For a variance of "
            "mu^p, use tweedie(p), which takes zeros if p is between 1 and 2."
        )
    return NAMED_FAMILIES[QUASI_VARIANCES[variance]]


def get_family_by_power(power: float) -> Family:
    """Return the family whose fit is that of statmod's tweedie with this variance power."""
    return get_family_by_variance("mu") if power == 1 else tweedie(power)


def get_family(family: str | Family) -> Family:
    """Resolve R's name for a family, or text such as 'tweedie(2.5)' or 'negative.binomial(3)'.

    A negative binomial with no θ is marked as estimated, and its θ is only a placeholder.
    """
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise InputError(f"family must be a name such as 'Gamma' or a pc.Family; got {family!r}.")
    key = _normalize_family_name(family)
    for known in NAMED_FAMILIES.values():
        if key == _normalize_family_name(known.name):
            return known
    if power := re.fullmatch(r"tweedie\((-?\d*\.?\d+)\)", family.lower().replace(" ", "")):
        return get_family_by_power(float(power[1]))
    if variance := _extract_quasi_variance(family):
        return get_family_by_variance(variance)
    name, _, theta = family.strip().removesuffix(")").partition("(")
    if _normalize_family_name(name) in NEGATIVE_BINOMIAL_NAMES:
        return make_negative_binomial(theta) if theta else _THETA_TO_ESTIMATE
    names = [*NAMED_FAMILIES, "negative.binomial", "tweedie(2.5)"]
    raise UnsupportedModelError(f"Unknown family {family!r}. {suggest_choice(family, names)}")


def make_negative_binomial(theta: str | float, is_estimated: bool = False) -> NegativeBinomial:
    """Return the negative binomial family, or raise `InputError` unless 0 < `theta` < ∞."""
    with suppress(TypeError, ValueError):
        if 0 < float(theta) < math.inf:
            return NegativeBinomial(float(theta), is_estimated)
    raise InputError(
        f"The negative binomial's θ must be a positive number; got {theta!r}. Write it as in "
        "negative.binomial(3), or omit it to have it estimated."
    )


def deserialize_family(stored: Mapping[str, Any]) -> Family:
    """Return the family that `Family.to_plain` described."""
    if "variance_power" in stored:
        return tweedie(stored["variance_power"])
    if stored["family"] == NegativeBinomial.name:
        return make_negative_binomial(stored["theta"], bool(stored["theta_estimated"]))
    return NAMED_FAMILIES[stored["family"]]


def get_family_and_link(
    family: str | Family, link: str | Link | None, default_link: str | None = None
) -> tuple[Family, Link]:
    """Resolve `family` and `link`. The text of `family` may name the link, as in 'Gamma(log)'."""
    call = parse_family_call(family) if isinstance(family, str) else None
    resolved = get_family(call.family if call else family)
    if call and call.link:
        named = get_link(call.link)
        if link is not None and get_link(link) != named:
            raise InputError(
                f"The family {family!r} has the {named.name} link, but the link given is "
                f"{get_link(link).name}. Specify the link only once."
            )
        return resolved, named
    default_link = default_link or (call and call.default_link) or resolved.default_link
    return resolved, get_link(default_link if link is None else link)


def _parse_tweedie_call(text: str, arguments: list[str]) -> FamilyCall:
    """Parse statmod's tweedie(var.power, link.power) or mgcv's Tweedie(p, link)."""
    is_mgcv = "mgcv::" in text or any(argument.startswith("p=") for argument in arguments)
    is_statmod = "statmod::" in text or any(argument.startswith("var") for argument in arguments)
    matched = _match_arguments(text, arguments, ["p" if is_mgcv else "var.power", "link.power"])
    link = matched.pop("link.power", None)
    power = _parse_number(next(iter(matched.values()), ""))
    if power is None:
        raise InputError(
            f"The family {text!r} needs its variance power as a number. Write it as in "
            "tweedie(var.power = 2.5, link.power = 0), which has the log link."
        )
    if link is not None and _parse_number(link) is not None:
        link = f"power({link})"
    default = "log" if is_mgcv else f"power({1 - power!r})" if is_statmod else None
    return FamilyCall(f"tweedie({power!r})", _normalize_link_name(link), default)


def _match_arguments(text: str, arguments: list[str], parameters: list[str]) -> dict[str, str]:
    """Match `arguments` to `parameters` as R does: by keyword prefix, then by position."""
    parsed = [match.groups() for match in map(_ARGUMENT.fullmatch, arguments) if match]
    matched: dict[str, str] = {}
    for keyword, value in sorted(parsed, key=lambda pair: pair[0] is None):
        unmatched = [name for name in parameters if name not in matched]
        candidates = [name for name in unmatched if name.startswith(keyword or "")]
        if not candidates:
            raise InputError(
                f"Cannot parse the family {text!r}. It accepts only: {format_list(parameters)}."
            )
        matched[candidates[0]] = value
    return matched


def _normalize_link_name(text: str | None) -> str | None:
    return text and re.sub(r"^make\.link\((.*)\)$", r"\1", re.sub(r"stats::|lambda=", "", text))


def _parse_number(text: str) -> float | None:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        return None


def _extract_quasi_variance(name: str) -> str | None:
    match = re.fullmatch(r"quasi\((.+)\)", name)
    return match[1] if match else None


def _normalize_family_name(name: str) -> str:
    return re.sub(r"[ ._-]", "", name.lower())
