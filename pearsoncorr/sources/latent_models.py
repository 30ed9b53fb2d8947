"""Mixed, additive and zero-inflated fits, each of which is a GLM given its latent variables.

The data and one draw of the latent variables given the data have the same joint distribution as
the data and the true latent variables (Waagepetersen 2006). So the conditional GLM is correct
whenever the fit is. The conditional modes do not have that property, since they are shrunk.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pearsoncorr.core.arrays import Booleans, Floats, Integers
from pearsoncorr.core.families.discrete import NegativeBinomial
from pearsoncorr.core.fitting import refit, replace_solution
from pearsoncorr.errors import InputError, RError, UnsupportedModelError
from pearsoncorr.files import MAX_CELLS
from pearsoncorr.models.model import Model
from pearsoncorr.rbridge.session import Handle, call
from pearsoncorr.sources.r_components import RESAVE_HINT
from pearsoncorr.sources.r_models import extract_model

_METROPOLIS_SWEEPS = 12
"""Each sweep leaves about 0.63 of the error of the Laplace approximation."""
_METROPOLIS_STEP = 2.4
_MAX_MODE_ERROR = 0.25
"""In conditional standard deviations."""


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """A term such as (x | g). A level's effects are `root` @ u, for a standard normal u."""

    names: list[str]
    codes: Integers
    """Each row's level."""
    design: Floats
    """Each row's coefficients of its level's u."""
    root: Floats
    mode: Floats
    """The conditional mode of u, with a row for each level."""


@dataclass(frozen=True, eq=False)
class LatentDraw:
    model: Model
    """The conditional GLM, refitted."""
    rows: Booleans
    """Which rows of `LatentModel.model` it has: all but the structural zeros."""
    random_effects: dict[str, Floats]
    """By name: each level's effect divided by the estimated standard deviation."""


@dataclass(frozen=True, eq=False)
class LatentModel:
    """A fit of lme4, glmmTMB, mgcv or pscl."""

    model: Model
    """The GLM at the modes of the latent variables. It is not at its maximum likelihood."""
    select_rows: Callable[[Booleans], Model]
    coefficients: "pd.Series[float]"
    dispersion: float
    random_terms: list[RandomTerm]
    smooths: list[dict[str, Any]]
    """As `describe_smooth` in latent.R returns them."""
    smooth_root: Floats | None
    """A square root of the posterior covariance of the smooths' sum at the rows."""
    zero_probability: Floats | None
    zero_formula: str
    is_frame_complete: bool
    """Whether the model frame has every variable of the fit's call, untransformed."""

    @property
    def package(self) -> str:
        return self.model.provenance["package"]

    @property
    def is_nbinom1(self) -> bool:
        return self.package == "glmmTMB" and self.model.family.name == "quasipoisson"

    def draw(self, rng: np.random.Generator) -> LatentDraw:
        """Draw the latent variables given the data, and fit the GLM that is conditional on them."""
        model, rows = self.model, np.ones(self.model.n, bool)
        eta, random_effects = self._draw_random_effects(rng)
        if self.smooth_root is not None:
            eta = eta + self.smooth_root @ rng.standard_normal(self.smooth_root.shape[1])
        if self.zero_probability is not None:
            rows = rng.random(model.n) >= self._compute_structural_probability(eta)
            model = self.select_rows(rows)
        offset = model.offset + eta[rows] - model.eta
        if (fit := refit(replace_solution(model, offset=offset, eta=eta[rows]))) is None:
            raise UnsupportedModelError(
                "The fixed effects cannot be refitted given the latent variables. Check that the "
                "fit converged, and that its link keeps every mean in the family's range."
            )
        estimates = {name: getattr(fit, name) for name in ("family", "eta", "coefficients")}
        return LatentDraw(replace(model, offset=offset, **estimates), rows, random_effects)

    def measure_mode_error(self) -> float:
        """Return the largest Newton step from the stored modes, in conditional deviations."""
        eta, step = self.model.eta, 1e-6 * np.abs(self.model.eta).max() + 1e-12
        above, below = (self._compute_log_likelihoods(eta + shift) for shift in (step, -step))
        gradient = self._design.T @ ((above - below) / (2 * step)) - self._mode
        return float(np.max(np.abs(gradient) / np.sqrt(self._precision.diagonal())))

    @cached_property
    def _design(self) -> Any:
        """The sparse matrix that maps u, ordered by term, effect and level, to the rows."""
        rows = np.arange(self.model.n)
        blocks = [
            scipy.sparse.csc_array((column, (rows, term.codes)), (len(rows), len(term.mode)))
            for term in self.random_terms
            for column in term.design.T
        ]
        return scipy.sparse.hstack(blocks, format="csc")

    @cached_property
    def _mode(self) -> Floats:
        return np.concatenate([term.mode.T.ravel() for term in self.random_terms])

    @cached_property
    def _root_weights(self) -> Floats:
        fraction = 1 - self._compute_structural_probability(self.model.eta)
        return self.model.state.root_weights * np.sqrt(fraction / self.dispersion)

    @cached_property
    def _precision(self) -> Any:
        """The precision matrix of u given the data, in the Laplace approximation."""
        weighted = scipy.sparse.diags(self._root_weights) @ self._design
        return weighted.T @ weighted + scipy.sparse.identity(len(self._mode))

    @np.errstate(all="ignore")
    def _compute_log_likelihoods(self, eta: Floats, is_inflated: bool = True) -> Floats:
        """Return each row's log-likelihood, up to a constant that is 0 for a zero response."""
        model, mu = self.model, self.model.link.inverse(eta)
        if self.is_nbinom1:
            family = NegativeBinomial(mu / (self.dispersion - 1))
            values = family.log_density(model.y, mu, np.ones(()))
        else:
            values = model.family.unit_deviance(model.y, mu) * model.weights
            values /= -2 * self.dispersion
        if is_inflated and (zero := self.zero_probability) is not None:
            mixture = np.logaddexp(np.log(zero), np.log1p(-zero) + values)
            values = np.where(model.y == 0, mixture, values)
        return values

    def _compute_structural_probability(self, eta: Floats) -> Floats | float:
        """Return the probability that each row is a structural zero, given its response."""
        if self.zero_probability is None:
            return 0.0
        log_odds = scipy.special.logit(self.zero_probability)
        log_odds -= self._compute_log_likelihoods(eta, is_inflated=False)
        return np.where(self.model.y == 0, scipy.special.expit(log_odds), 0.0)

    def _draw_random_effects(self, rng: np.random.Generator) -> tuple[Floats, dict[str, Floats]]:
        """Return the linear predictor at a draw of u, and the standardised effects."""
        if not self.random_terms:
            return self.model.eta, {}
        # The right side has the precision as its covariance, so the solution has the inverse.
        # Conjugate gradients need linear memory, where a factorization of crossed groups fills in.
        noise = self._design.T @ (self._root_weights * rng.standard_normal(self.model.n))
        noise += rng.standard_normal(len(noise))
        diagonal = self._precision.diagonal()
        shift, _ = scipy.sparse.linalg.cg(
            self._precision, noise, M=scipy.sparse.diags(1 / diagonal), atol=1e-6
        )
        eta = self.model.eta + self._design @ shift
        if not np.isfinite(self._compute_log_likelihoods(eta)).all():  # A mean is out of range.
            eta, shift = self.model.eta.copy(), np.zeros(len(shift))
        starts = np.cumsum([term.mode.size for term in self.random_terms])[:-1]
        draws, steps = (
            [
                part.reshape(term.mode.T.shape)
                for part, term in zip(np.split(values, starts), self.random_terms, strict=True)
            ]
            for values in (self._mode + shift, _METROPOLIS_STEP / np.sqrt(diagonal))
        )
        self._run_metropolis(eta, draws, steps, rng)
        return eta, {
            name: loadings @ u / np.linalg.norm(loadings)
            for term, u in zip(self.random_terms, draws, strict=True)
            for name, loadings in zip(term.names, term.root, strict=True)
            if loadings.any()
        }

    @np.errstate(invalid="ignore")
    def _run_metropolis(
        self, eta: Floats, draws: list[Floats], steps: list[Floats], rng: np.random.Generator
    ) -> None:
        """Update `draws` and `eta` in place, towards their exact distribution.

        The Laplace approximation's error in each level adds up over many small groups. The levels
        of a term share no row, so they are updated at once.
        """
        current = self._compute_log_likelihoods(eta)
        blocks = [
            (term.codes, *block)
            for term, draw, step in zip(self.random_terms, draws, steps, strict=True)
            for block in zip(term.design.T, draw, step, strict=True)
        ]
        for codes, column, u, step in blocks * _METROPOLIS_SWEEPS:
            move = step * rng.standard_normal(len(u))
            proposed_eta = eta + column * move[codes]
            proposed = self._compute_log_likelihoods(proposed_eta)
            log_ratio = np.bincount(codes, proposed - current, len(u)) - move * (u + move / 2)
            is_accepted = log_ratio > -rng.standard_exponential(len(u))
            u += move * is_accepted
            moved_rows = np.flatnonzero(is_accepted[codes])
            eta[moved_rows], current[moved_rows] = proposed_eta[moved_rows], proposed[moved_rows]


def extract_latent_model(fit: Handle, package: str, source: str) -> LatentModel:
    """Read an R fit of `package`."""
    provenance = {"source": source, "class": "latent", "package": package}
    try:
        parts = call("latent", "extract_latent_parts", fit, package, MAX_CELLS.value)
    except RError as error:
        raise InputError(f"The {package} fit lacks a component ({error}). {RESAVE_HINT}") from None
    parts = {name: value for name, value in parts.items() if value is not None}
    is_used = parts["weights"] > 0
    notes = () if parts["converged"][0] else ("The fit did not converge, so the tests may fail.",)
    select_rows = partial(_extract_conditional_model, parts, notes=notes, provenance=provenance)
    smooth_root = None
    if "smooth_basis" in parts:
        variances, axes = np.linalg.eigh(parts["smooth_covariance"])
        smooth_root = parts["smooth_basis"][is_used] @ (axes * np.sqrt(variances.clip(0)))
    latent = LatentModel(
        model=select_rows(np.ones(is_used.sum(), bool)),
        select_rows=select_rows,
        coefficients=pd.Series(parts["coefficients"], parts.get("coefficient_names")),
        dispersion=1.0,
        random_terms=[_convert_term(term, is_used) for term in parts.get("random_terms", ())],
        smooths=parts.get("smooths", []),
        smooth_root=smooth_root,
        zero_probability=parts["zero_probability"][is_used] if "zero_formula" in parts else None,
        zero_formula=parts.get("zero_formula", [""])[0],
        is_frame_complete=bool(parts["is_frame_complete"][0]),
    )
    candidates = [replace(latent, dispersion=value) for value in parts.get("dispersions", [1.0])]
    if not latent.random_terms:
        return candidates[0]
    # This confirms the family, link and covariance that were read, in any version of the package.
    latent = min(candidates, key=LatentModel.measure_mode_error)
    if not latent.measure_mode_error() < _MAX_MODE_ERROR:
        raise InputError(
            "The fit's random effects are not the conditional modes at its estimates, so it did "
            "not converge, or was changed. Refit it."
        )
    return latent


def _convert_term(term: dict[str, Any], rows: Booleans) -> RandomTerm:
    codes = term["codes"][rows].astype(np.intp)
    return RandomTerm(term["names"], codes, term["design"][rows], term["root"], term["mode"])


def _extract_conditional_model(parts: dict[str, Any], rows: Booleans, **fields: Any) -> Model:
    """Return the GLM at the modes, on those `rows` of the ones with positive weight."""
    is_retained = parts["weights"] > 0
    zero_weight_count = len(is_retained) - len(rows)
    is_retained[is_retained] = rows
    fit = call("latent", "build_conditional_fit", parts["skeleton"], is_retained)
    model = extract_model(fit, parts["family"][0], formula=parts["formula"][0], **fields)
    if model.source_terms and not model.labels.is_unique:  # The weights became repeated rows.
        model = replace(model, source_terms=replace(model.source_terms, weights=None))
    omitted = {"zero weight": zero_weight_count, "drawn as structural zeros": int((~rows).sum())}
    return replace(model, omitted={k: v for k, v in {**model.omitted, **omitted}.items() if v})
