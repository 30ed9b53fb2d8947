"""Parametric simulation: drawing responses from a model, refitting and expanding them in chunks."""

import math
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from pearsoncorr.core import arrays
from pearsoncorr.core.arrays import Floats, iter_blocks, sum_row_products
from pearsoncorr.core.basis import BatchedBasis, Gram
from pearsoncorr.core.expansion import Expansion, build_expansion
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.fitted import Fitted, compute_mean
from pearsoncorr.core.fitting import Solution
from pearsoncorr.core.links import Link, Log, Logit, is_built_in, power_link
from pearsoncorr.core.newton import NewtonFitter
from pearsoncorr.core.projection import BatchedProjection, Projection
from pearsoncorr.display.progress import show_progress
from pearsoncorr.errors import check_count
from pearsoncorr.options import Dispersion, check_replicates, count_available_cpus

REFIT_TOLERANCE = 1e-8
"""As in R's glm: a fit has converged when a step changes the deviance by less, relatively."""


Seed = int | np.random.Generator | None
T = TypeVar("T")

# _CELLS_PER_STREAM determines what every seed draws. The chunk bounds affect only speed.
_CELLS_PER_STREAM = 8192
_MIN_CHUNK_CELLS, _MAX_CHUNK_CELLS = 32_768, 131_072
_SEPARATED_ETA = 15.0


@dataclass(frozen=True, eq=False)
class Refits:
    """The refits that converged, stacked along the first axis."""

    eta: Floats
    fit: Fitted
    expansion: Expansion
    gram: Gram
    """ZᵀWZ for the design's basis Z; just one, if every fit has the same weights."""


@dataclass(frozen=True, eq=False)
class Design:
    """A model with known coefficients and dispersion, from which responses are simulated."""

    family: Family
    link: Link
    X: Floats
    coefficients: Floats
    eta: Floats
    weights: Floats
    offset: Floats
    dispersion: float

    @classmethod
    def from_model(cls, model: Solution, dispersion: float) -> Self:
        arrays = model.X, model.coefficients, model.eta, model.weights, model.offset
        return cls(model.family, model.link, *arrays, dispersion)

    @cached_property
    def truth(self) -> Fitted:
        mu = self.link.inverse(self.eta)
        return Fitted.from_eta(self.family, self.link, mu, self.eta, self.weights)

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.X, self.truth.root_weights)

    @cached_property
    def basis(self) -> BatchedBasis:
        return self._projection.build_batched_basis()

    @cached_property
    def has_constant_weights(self) -> bool:
        """Whether μ′²/V is the same at every μ, so that one factorisation serves every fit."""
        power = self.family.variance_power
        return power is not None and self.link == power_link(1 - power / 2)

    @property
    def is_binary(self) -> bool:
        """Whether every row is a single trial, whose mean fixes its whole distribution."""
        return bool((self.family.upper_bound * self.weights < 1.5).all())

    @property
    def has_identical_residuals(self) -> bool:
        """Whether every row's true residual has the same distribution."""
        power = self.family.variance_power
        return power == 0 or (power == 2 and bool((self.weights == self.weights[0]).all()))

    def refit_in_numpy(self, y: Floats, tolerance: float = REFIT_TOLERANCE) -> Floats:
        """Return η̂ for each row of `y`, starting from the true η; NaN where the fit fails."""
        solved, valid = np.full(y.shape, np.nan), self.family.contains(y).all(axis=1)
        if valid.any():
            start = self._choose_start(y[valid])
            # The basis is orthonormal at the truth, and with constant weights at every fit.
            chord_steps = 20 if self.has_constant_weights else 1
            problem = self.family, self.link, self.basis, y[valid], self.weights
            fitter = NewtonFitter(*problem, tolerance=tolerance, chord_steps=chord_steps)
            solved[valid], _ = fitter.run_with_shape(start)
        return solved

    @np.errstate(divide="ignore", invalid="ignore")
    def _choose_start(self, y: Floats) -> Floats:
        """Return the true η, shifted in each level of a large factor to match its mean response.

        That saves up to half of the Newton steps. A level whose responses are all 0, or all 1, is
        moved far out, since each step would move it by only 1.
        """
        codes = self._projection.structure.level_codes
        is_logistic = self.family.is_proportion and isinstance(self.link, Logit)
        is_log_linear = self.family.is_for_counts and isinstance(self.link, Log)
        if codes is None or not (is_logistic or is_log_linear):
            return self.eta

        def compute_level_means(values: Floats) -> Floats:
            return np.bincount(codes, self.weights * values) / level_weights

        level_weights = np.bincount(codes, self.weights)
        observed = self.link.link(np.array([compute_level_means(responses) for responses in y]))
        expected = self.link.link(compute_level_means(self.truth.mu))
        sides = np.sign(observed)
        to_edge = sides * (_SEPARATED_ETA - sides * compute_level_means(self.eta)).clip(min=0)
        return self.eta + np.where(np.isinf(observed), to_edge, observed - expected)[:, codes]

    @np.errstate(all="ignore")
    def correct(self, y: Floats, eta: Floats, method: Dispersion) -> Refits:
        """Expand each refit about its own estimates, dropping those that failed."""
        family = self.family
        if family.shape_parameters:
            family = family.reestimated(y, compute_mean(family, self.link, eta), self.weights)
        fit = Fitted.from_eta(family, self.link, y, eta, self.weights)
        dispersion = fit.estimate_dispersion(method, self.X.shape[1])[:, None]
        projection = BatchedProjection(self.basis, fit.root_weights, self.has_constant_weights)
        expansion, _ = build_expansion(fit, dispersion, projection)
        is_valid = np.isfinite(sum_row_products(expansion.scaled_bias, fit.pearson)) & (
            dispersion[:, 0] > 0
        )
        if not is_valid.all():
            return self.correct(y[is_valid], eta[is_valid], method)
        return Refits(eta, fit, expansion, projection.gram)


@dataclass(frozen=True)
class ReplicationPlan:
    """The options of a simulation. Only `count` and `seed` affect the responses."""

    count: int
    seed: int
    chunk_size: int | None = None
    threads: int | None = None
    is_default: bool = False
    """Whether `count` is the default, in which case an asymptotic method may replace simulation."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", check_replicates(self.count))
        for name in ("chunk_size", "threads"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_count(name, getattr(self, name)))

    def run(
        self,
        design: Design,
        method: Dispersion,
        reduce: Callable[[Refits], T],
        refit: Callable[[Floats], Floats] | None = None,
    ) -> Iterator[T]:
        """Yield `reduce` of each chunk's successful refits, in order."""
        draw = self._make_response_sampler(design)
        refit = refit or design.refit_in_numpy
        # A link written in R would wait for R's lock, which the calling thread may hold.
        threads = self.threads or (count_available_cpus() if is_built_in(design.link) else 1)
        size = self.chunk_size or _compute_chunk_size(design, self.count / threads)
        chunks = list(iter_blocks(self.count, size))

        def process_chunk(chunk: slice) -> T:
            with np.errstate(all="ignore"):  # Failed fits are NaN, and are counted.
                y = draw(chunk)
                return reduce(design.correct(y, refit(y), method))

        # Limit BLAS to one thread, to avoid oversubscribing the cores.
        with arrays.limit_blas_threads(), show_progress("Refitting", self.count) as advance:
            for chunk, result in arrays.map_blocks(process_chunk, chunks, threads):
                advance(chunk.stop - chunk.start)
                yield result

    def _make_response_sampler(self, design: Design) -> Callable[[slice], Floats]:
        """Return a function that draws a chunk's responses, independently of the chunk size."""
        sampler = design.family.sampler(design.truth.mu, design.dispersion / design.weights)
        size = _get_stream_size(design)

        def draw_responses(chunk: slice) -> Floats:
            first, last = chunk.start // size, (chunk.stop - 1) // size
            keys = range(first, last + 1)
            seeds = (np.random.SeedSequence(self.seed, spawn_key=(k,)) for k in keys)
            drawn = np.concatenate([sampler(np.random.default_rng(seed), size) for seed in seeds])
            return drawn[chunk.start - first * size : chunk.stop - first * size]

        return draw_responses


def resolve_seed(rng: Seed) -> int:
    """Return `rng` as an integer seed, which results report so that they can be reproduced."""
    if rng is None:
        return secrets.randbits(31)
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**63))
    return check_count("rng", rng, minimum=0)


def _get_stream_size(design: Design) -> int:
    """Return the number of replicates drawn from each random stream."""
    return max(_CELLS_PER_STREAM // len(design.eta), 1)


def _compute_chunk_size(design: Design, per_thread: float) -> int:
    """Return a chunk size in whole streams that divides `per_thread` evenly and fits in cache."""
    cells, stream = design.basis.cells_per_fit, _get_stream_size(design)
    parts = math.ceil(per_thread * cells / _MAX_CHUNK_CELLS)
    return math.ceil(max(per_thread / parts, _MIN_CHUNK_CELLS / cells) / stream) * stream
