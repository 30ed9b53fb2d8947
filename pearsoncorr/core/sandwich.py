"""Mancl and DeRouen's cluster-robust covariance of β̂. With singleton clusters it is HC3."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pearsoncorr.core.arrays import Floats, Integers, iter_blocks, sum_row_products
from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.core.fitting import Solution

_BLOCK_CELLS = 160_000
_IDENTIFICATION_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class SandwichCovariance:
    """The sum of outer products of the one-step changes in β̂ as each cluster is deleted.

    The matrices are in the coordinates in which the weighted columns are orthonormal.
    """

    root: Floats
    """The map from those coordinates to the coefficients."""
    meat: Floats
    unidentified: Floats
    """The projection on directions that are not identified without one of the clusters."""
    df: float
    effective_clusters: Floats
    """For each coefficient, 1/Σ(cluster's share of the variance)²; NaN without clusters."""

    @classmethod
    def from_solution(cls, fit: Solution, clusters: Integers | None, cases: Floats) -> Self:
        """Estimate it for `clusters`, coded from 0. If None, each of the `cases` is a cluster."""
        copies = cases if clusters is None else np.ones(fit.n)
        root = fit.projection.compute_covariance_root()
        root_weights = fit.state.root_weights / np.sqrt(copies)
        meat, unidentified = np.zeros((2, fit.rank, fit.rank))
        unit, squared_shares = root.T / np.linalg.norm(root, axis=1), np.zeros(fit.rank)
        for rows in _iter_cluster_batches(fit, clusters):
            basis = np.tensordot(fit.X[rows], root, 1)
            basis *= root_weights[rows, None]
            steps, directions = _compute_deletion_steps(basis, fit.state.pearson[rows, None])
            meat += steps.T @ steps
            unidentified += directions.T @ directions
            if clusters is not None:
                influence = np.tensordot(basis, unit, 1)
                squared_shares += (np.einsum("kij,kij->kj", influence, influence) ** 2).sum(axis=0)
        if clusters is None:
            return cls(root, meat, unidentified, cases.sum() - 1, np.full(fit.rank, np.nan))
        return cls(root, meat, unidentified, clusters.max(), 1 / squared_shares)

    def compute_standard_errors(self, contrasts: Floats) -> Floats:
        """Return the standard error of each contrast cᵀβ̂; NaN if one cluster determines it."""
        weights = contrasts @ self.root
        variance, unidentified = sum_row_products(weights @ [self.meat, self.unidentified], weights)
        squared_norms = sum_row_products(weights, weights)
        is_identified = unidentified <= _IDENTIFICATION_TOLERANCE * squared_norms
        return np.where(is_identified, np.sqrt(np.maximum(variance, 0)), np.nan)


def _iter_cluster_batches(fit: Solution, clusters: Integers | None) -> Iterator[Integers]:
    """Yield matrices of row indices, each for a batch of equal-sized clusters, one per row."""
    codes = np.arange(fit.n) if clusters is None else clusters
    sizes = np.bincount(codes)
    size_ranks = np.argsort(np.argsort(sizes, kind="stable"))
    # NumPy sorts small integers in linear time.
    order = np.argsort(size_ranks.astype(np.min_scalar_type(len(sizes)))[codes], kind="stable")
    distinct, counts = np.unique(sizes, return_counts=True)
    for size, rows in zip(distinct, np.split(order, np.cumsum(distinct * counts)), strict=False):
        members = rows.reshape(-1, size)
        for batch in iter_blocks(len(members), _BLOCK_CELLS // (size * max(fit.rank, 1)) + 1):
            yield members[batch]


def _compute_deletion_steps(basis: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Return each cluster's (I − QᵀQ)⁻¹Qᵀr, and the directions in which I − QᵀQ is singular."""
    size, rank = basis.shape[1:]
    if size > rank:
        gram, right = basis.mT @ basis, basis.mT @ residuals
        to_coordinates = np.broadcast_to(np.eye(rank), gram.shape)
    else:  # The step is also Qᵀ(I − QQᵀ)⁻¹r, which is then the smaller system.
        gram, right, to_coordinates = basis @ basis.mT, residuals, basis
    # The traces sum to the rank, so few clusters can have an eigenvalue of one.
    may_be_singular = np.einsum("kii->k", gram) > MAX_LEVERAGE
    eigenvalues, vectors = np.linalg.eigh(gram[may_be_singular])
    exact = vectors * (eigenvalues > MAX_LEVERAGE)[:, None]
    gram[may_be_singular] -= exact @ exact.mT
    solved = np.linalg.solve(np.eye(gram.shape[1]) - gram, right)
    directions = exact.mT @ to_coordinates[may_be_singular]
    return (solved.mT @ to_coordinates)[:, 0], directions[eigenvalues > MAX_LEVERAGE]
