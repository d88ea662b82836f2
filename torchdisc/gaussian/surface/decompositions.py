"""The likelihood of many realisations under P correlation matrices, each factorised once.

With K = R + τI, all that the likelihood needs is log det K and the generalised residual sum of
squares S. For REML, which has `removed` the trend's dimensions, the determinant is that of the
contrasts that are left.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import in_chunks
from torchdisc.gaussian.conditioned import LEAST_SQUARES, log_volume, regress, regress_products
from torchdisc.gaussian.eigen import decomposed
from torchdisc.gaussian.factor import (
    SINGULAR,
    diagonal,
    identity,
)
from torchdisc.gaussian.solvers import Solver

_SHARED = 8  # From this many realisations on, products with shared weights are faster.


class Misfits(NamedTuple):
    """What the likelihood needs at P nodes whose covariances include the noise."""

    log_det: Tensor
    """log det K, (P,); +inf where singular."""
    log_squares: Tensor
    """log S, (P, R)."""
    corrections: Tensor
    """Generalised less ordinary least-squares weights, (P, R, c)."""

    def table(
        self, slots: Tensor, realisations: slice | Tensor, _: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return log det K (D, G, 1, 1) and log S (D, G, R, 1) for the `slots` (D, G)."""
        return self.log_det[slots, None, None], self.log_squares[:, realisations][slots, :, None]

    def statistics(self, slots: Tensor, realisations: Tensor, _: Tensor) -> Tensor:
        """Return log det K and log S for slots (W, K) and realisations (K,), as (1, 2, W, K)."""
        flat = slots * self.log_squares.shape[-1] + realisations
        return torch.stack([self.log_det.take(slots), self.log_squares.take(flat)]).unsqueeze(0)

    def correction(self, slots: Tensor, realisations: Tensor, _: Tensor) -> Tensor:
        """Return the `corrections` for slots (W, K) and realisations (K,), as (W, K, c)."""
        return self.corrections[slots, realisations]


def misfits(solver: Solver, basis: Tensor, residuals: Tensor, is_restricted: bool) -> Misfits:
    """Return the misfits of residuals (..., R, n) about an orthonormal basis (..., n, c)."""
    if (products := solver.products(basis, residuals.mT)) is not None:
        of_the_trend, squares, weights = regress_products(products)
        log_det = solver.log_det + (of_the_trend[..., 0] if is_restricted else 0.0)
        return Misfits(log_det, squares.clamp_min(LEAST_SQUARES).log_(), weights)
    if not basis.shape[-1]:

        def of_residuals(part: slice) -> tuple[Tensor, Tensor]:
            squares = solver.squares(residuals[..., part, :].mT)
            return squares, squares.unsqueeze(-2)[..., :0, :]

        log_det = solver.log_det
    else:
        whitened_basis = solver.whiten(basis)

        def of_residuals(part: slice) -> tuple[Tensor, Tensor]:
            regression = regress(whitened_basis, solver.whiten(residuals[..., part, :].mT))
            return regression.residuals.square_().sum(-2), regression.weights

        log_det = solver.log_det + (2 * log_volume(whitened_basis) if is_restricted else 0.0)
    count, n = residuals.shape[-2:]
    doubles = (4 if basis.shape[-1] else 2) * n * log_det.numel()
    squares, weights = in_chunks(of_residuals, count, doubles, residuals.device, dim=-1)
    return Misfits(log_det, squares.clamp_min_(LEAST_SQUARES).log_(), weights.mT)


class EigenDecompositions(NamedTuple):
    """Eigenvectors of the contrasts, which give S = Σ z² / (λ + τ) for every τ in O(n)."""

    spectrum: Tensor
    """The eigenvalues whose product is the determinant, the least first, (P, m)."""
    eigenvalues: Tensor
    """λ, (P, n); +inf along the trend."""
    rotated: Tensor
    """z, (P, R, n)."""
    coupling: Tensor
    """The covariance of the trend's basis with each eigenvector, (P, c, n)."""
    variance: Tensor
    """The largest entry of each matrix, (P,)."""

    def table(
        self, slots: Tensor, realisations: slice | Tensor, log_ratio: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return log det K (D, G, 1 or R, T) and log S (D, G, R, T).

        The slots are (D, G), and log τ is (D, T).
        """
        chosen = torch.arange(self.rotated.shape[1], device=slots.device)[realisations]
        work = (
            compiled.ENTRY
            * slots.numel()
            * len(chosen)
            * log_ratio.shape[-1]
            * self.rotated.shape[-1]
        )
        if len(chosen) < _SHARED and (
            fused := compiled.function_for("tabulated", work, self.rotated)
        ):
            members = self.spectrum, self.eigenvalues, self.rotated, self.variance
            return fused(members, slots, chosen, log_ratio.exp(), SINGULAR)
        log_det, weights = self._shifted(slots, log_ratio)
        squares = self._rotated(slots.unsqueeze(-1), chosen).square_() @ weights
        return log_det, squares.clamp_min_(LEAST_SQUARES).log_()

    def rotating(
        self, slots: Tensor, log_ratio: Tensor
    ) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """Return `table` as a function of any residuals (D, R, n), if the stored ones are I."""
        (log_det, weights), vectors = self._shifted(slots, log_ratio), _rows(self.rotated, slots)

        def table(residuals: Tensor) -> tuple[Tensor, Tensor]:
            if fused := compiled.function_for(
                "projected", vectors.numel() * residuals.shape[1], residuals
            ):
                return log_det, fused(vectors, weights, residuals)
            squares = (residuals.unsqueeze(1) @ vectors).square_() @ weights
            return log_det, squares.clamp_min_(LEAST_SQUARES).log_()

        return table

    def statistics(self, slots: Tensor, realisations: Tensor, log_ratio: Tensor) -> Tensor:
        """Return log det K and log S, and two derivatives in log τ (K,), as (3, 2, W, K)."""
        ratio = log_ratio.exp()
        shifted = _rows(self.spectrum, slots).add_(ratio.unsqueeze(-1))
        regular = shifted[..., 0] > SINGULAR * self.variance[slots]
        log_det = torch.where(regular, shifted.log().sum(-1), torch.inf)
        det_slope = ratio * shifted.reciprocal_().sum(-1)
        det_bend = det_slope - ratio.square() * shifted.square_().sum(-1)

        shifted = _rows(self.eigenvalues, slots).add_(ratio.unsqueeze(-1))
        terms = self._rotated(slots, realisations).square_()
        squares = terms.div_(shifted).sum(-1).clamp_min(LEAST_SQUARES)
        slope = -ratio * terms.div_(shifted).sum(-1) / squares
        bend = slope - slope.square() + 2 * ratio.square() * terms.div_(shifted).sum(-1) / squares
        orders = (log_det, squares.log(), det_slope, slope, det_bend, bend)
        return torch.stack(orders).unflatten(0, (3, 2))

    def correction(self, slots: Tensor, realisations: Tensor, log_ratio: Tensor) -> Tensor:
        """Return the generalised less ordinary least-squares weights, (W, K, c)."""
        shifted = _rows(self.eigenvalues, slots).add_(log_ratio.exp().unsqueeze(-1))
        solved = self._rotated(slots, realisations).div_(shifted)
        return -(_rows(self.coupling, slots) * solved.unsqueeze(-2)).sum(-1)

    def _shifted(self, slots: Tensor, log_ratio: Tensor) -> tuple[Tensor, Tensor]:
        """Return log det K (D, G, 1, T), and 1 / (λ + τ) as (D, G, n, T)."""
        ratio = log_ratio.exp()[:, None, None, :]
        shifted = self.spectrum[slots].unsqueeze(-1) + ratio
        regular = shifted[..., :1, :] > SINGULAR * self.variance[slots, None, None]
        log_det = torch.where(regular, shifted.log().sum(-2, keepdim=True), torch.inf)
        return log_det, torch.where(
            regular, 1 / (self.eigenvalues[slots].unsqueeze(-1) + ratio), 0.0
        )

    def _rotated(self, slots: Tensor, realisations: Tensor) -> Tensor:
        return _rows(self.rotated.flatten(0, 1), slots * self.rotated.shape[1] + realisations)


def eigen_decompositions(
    covariance: Tensor, basis: Tensor, residuals: Tensor, removed: int
) -> EigenDecompositions:
    """Decompose matrices (P, n, n), with an orthonormal basis and residuals.

    Those are ([P,] n, c) and ([P,] R, n).
    """
    is_finite = covariance.sum((-2, -1), keepdim=True).isfinite()
    covariance = torch.where(is_finite, covariance, -identity(covariance))
    variance = diagonal(covariance).abs().amax(-1).clamp_min(LEAST_SQUARES)
    # The trend is projected out and given the eigenvalue −variance, which sorts it first.
    spread = covariance @ basis
    within = basis.mT @ spread - variance[:, None, None] * identity(spread)
    half = (spread - basis @ within / 2) @ basis.mT
    eigenvalues, vectors = decomposed(torch.linalg.eigh, covariance - half - half.mT)
    del half

    spectrum = eigenvalues[:, removed:]
    if basis.shape[-1] and not removed:
        spectrum = decomposed(torch.linalg.eigvalsh, covariance)
    eigenvalues = _off_the_trend(eigenvalues, basis)
    return EigenDecompositions(
        spectrum, eigenvalues, residuals @ vectors, spread.mT @ vectors, variance
    )


def fused_eigen_decompositions(
    diagonalise: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
    basis: Tensor,
    residuals: Tensor,
    removed: int,
) -> EigenDecompositions:
    """Decompose by a compiled function, which takes a basis and the vectors to carry along."""
    is_few = residuals.shape[-2] <= residuals.shape[-1]
    carried = residuals if is_few else identity(residuals)
    eigenvalues, coupling, rotated, variance = diagonalise(basis, carried)
    spectrum = eigenvalues[:, removed:]
    if basis.shape[-1] and not removed:
        spectrum = diagonalise(basis[..., :0], carried[..., :0, :])[0]
    rotated = rotated if is_few else residuals @ rotated
    return EigenDecompositions(
        spectrum, _off_the_trend(eigenvalues, basis), rotated, coupling, variance
    )


def _off_the_trend(eigenvalues: Tensor, basis: Tensor) -> Tensor:
    rank = basis.square().sum((-2, -1)).round().unsqueeze(-1)
    along_trend = torch.arange(eigenvalues.shape[-1], device=basis.device) < rank
    return eigenvalues.masked_fill(along_trend, torch.inf)


def _rows(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.flatten()).unflatten(0, index.shape)
