"""A process given observations: its likelihood and universal kriging, on top of any solver.

The mean may have terms X whose coefficients have a flat prior, and the covariance may have a free
overall scale v with the prior dv/v. With m = n − rank X and S the generalised residual sum of
squares, the likelihood is then the density of m orthonormal contrasts: |QᵀKQ|^−½ times exp(−S/2)
or, with a free scale, S^−m/2.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.factor import identity, log_determinant, solve_triangular, whiten
from torchdisc.gaussian.solvers import Solver, normal_log_density

LEAST_SQUARES = 1e-200
"""Stands for a residual sum of squares of 0, whose logarithm would spread NaN."""


def likelihood_terms(
    log_det: Tensor, log_squares: Tensor, freedom: int | Tensor, any_scale: bool
) -> tuple[Tensor, Tensor, float]:
    """Return a level, a misfit and a slope, such that level − slope · misfit is the log-likelihood.

    Many data sets share a level. `freedom` is m, and `log_det` is that of the contrasts.
    """
    if not any_scale:
        return normal_log_density(log_det, 0.0, freedom), log_squares.exp(), 0.5
    half = freedom / 2
    if isinstance(half, Tensor):
        return half.lgamma() - half * math.log(math.pi) - log_det / 2, half * log_squares, 1.0
    return math.lgamma(half) - half * math.log(math.pi) - log_det / 2, log_squares, half


class Regression(NamedTuple):
    """Generalised least squares for R whitened columns on c whitened terms."""

    residuals: Tensor
    """The whitened residuals, (..., n, R)."""
    weights: Tensor
    """The coefficients of the terms, (..., c, R)."""
    directions: Tensor
    """The whitened terms, made orthonormal, (..., n, c)."""
    root: Tensor
    """The Cholesky factor of XᵀK⁻¹X, (..., c, c)."""

    @property
    def log_det(self) -> Tensor:
        return log_determinant(self.root)


def regress(basis: Tensor, columns: Tensor) -> Regression:
    """Regress L⁻¹y (..., n, R) on L⁻¹X (..., n, c). A zero column of X gets the weight 0."""
    if not basis.shape[-1]:
        return Regression(columns, columns[..., :0, :], basis, basis[..., :0, :])
    gram = basis.mT @ basis
    gram = gram + (gram.diagonal(dim1=-2, dim2=-1) == 0).diag_embed()
    lower = torch.linalg.cholesky_ex(gram)[0]
    directions = whiten(lower, basis.mT).mT
    overlap = directions.mT @ columns
    weights = solve_triangular(lower.mT, overlap, upper=True)
    return Regression(columns - directions @ overlap, weights, directions, lower)


def regress_products(products: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Regress y on c terms, from the inner products (..., c + 1, c + 1) of the terms and then y.

    Returns log det XᵀK⁻¹X, the residual squares, and the weights (..., c). The terms are swept out
    one by one, which for so few is far quicker than LAPACK.
    """
    count, log_det = products.shape[-1] - 1, torch.zeros_like(products[..., 0, 0])
    for term in range(count):
        pivot = products[..., term : term + 1, :1]
        pivot = pivot.masked_fill(pivot == 0, 1.0)
        log_det = log_det + pivot[..., 0, 0].log()
        row = products[..., term : term + 1, 1:] / pivot
        products = torch.addcmul(products[..., 1:], products[..., :1], row, value=-1)
        products[..., term : term + 1, :] = row
    return log_det, products[..., -1, 0], products[..., :-1, 0]


def log_volume(basis: Tensor) -> Tensor:
    """Return ½ log det XᵀX for terms (..., n, c), which is 0 if they are orthonormal."""
    return regress(basis, basis[..., :0]).log_det / 2


class Kriged(NamedTuple):
    """What R sets of observations change at P new sites.

    With a for `loadings` and b for `from_trend`, the covariance of two sites gains bᵀb′ − aᵀa′.
    """

    shift: Tensor
    """What the observations add to the mean, (..., R, P)."""
    explained: Tensor
    """aᵀa, which they take from each variance, (..., P); from `loadings`, a itself, (..., n, P)."""
    from_trend: Tensor
    """b, which is due to the uncertainty of the trend, (..., c, P)."""


class Conditioned:
    """A solver's process, given R sets of observations at its sites.

    `residuals` (..., n, R) are the observations less the known part of the mean, and `basis`
    (..., n, c) holds the terms X. Nothing is computed until it is read.
    """

    def __init__(self, solver: Solver, residuals: Tensor, basis: Tensor | None = None) -> None:
        self.solver = solver
        self._residuals = residuals
        self._basis = residuals[..., :0] if basis is None else basis
        self._has_trend = bool(self._basis.shape[-1])

    @classmethod
    def from_whitened(cls, solver: Solver, columns: Tensor) -> "Conditioned":
        """Start from L⁻¹X and one set of whitened residuals, side by side as (..., n, c + 1)."""
        basis, residuals = columns[..., :-1], columns[..., -1:]
        found = cls(solver, residuals, basis)
        found.whitened_basis, found.whitened = basis, residuals
        return found

    @cached_property
    def whitened_basis(self) -> Tensor:
        """L⁻¹X, (..., n, c)."""
        return self.solver.whiten(self._basis) if self._has_trend else self.whitened[..., :0]

    @cached_property
    def whitened(self) -> Tensor:
        """L⁻¹ times the residuals, (..., n, R)."""
        return self.solver.whiten(self._residuals)

    @cached_property
    def regression(self) -> Regression:
        return regress(self.whitened_basis, self.whitened)

    @cached_property
    def squares(self) -> Tensor:
        """S, the generalised residual sum of squares, (..., R)."""
        return self.regression.residuals.square().sum(-2).clamp_min(LEAST_SQUARES)

    @property
    def log_det(self) -> Tensor:
        """log det K + log det XᵀK⁻¹X, (...): that of the contrasts, if X is orthonormal."""
        log_det = self.solver.log_det
        return log_det + self.regression.log_det if self._has_trend else log_det

    @cached_property
    def inverse_root(self) -> Tensor:
        """R⁻¹, such that R⁻ᵀR⁻¹ is the covariance of the trend's coefficients, (..., c, c)."""
        return whiten(self.regression.root, identity(self.regression.root))

    def krige(self, sites: Tensor, basis: Tensor) -> Kriged:
        """Predict at each of sites (..., P, d), where the trend has the terms (..., P, c)."""
        predicted, explained = self.solver.krige(self._columns, sites)
        return self._with_trend(predicted, explained, basis)

    def loadings(self, cross: Tensor, basis: Tensor) -> Kriged:
        """Predict at P sites jointly, from their covariances with the observations, (..., n, P)."""
        return self._with_trend(*self.solver.loadings(self._columns, cross), basis)

    @cached_property
    def _columns(self) -> Tensor:
        """What the trend leaves of the observations, and then its terms, whitened."""
        residuals = self.regression.residuals
        if not self._has_trend:
            return residuals
        terms = self.whitened_basis.expand(*residuals.shape[:-1], -1)
        return torch.cat([residuals, terms], dim=-1)

    def _with_trend(self, predicted: Tensor, explained: Tensor, basis: Tensor) -> Kriged:
        """Turn the simple kriging of `_columns`, (..., R + c, P), into universal kriging."""
        shift, terms = predicted.tensor_split([self._residuals.shape[-1]], dim=-2)
        if not self._has_trend:
            return Kriged(shift, explained, terms)
        trend = self.regression.weights.mT @ basis.mT
        return Kriged(shift + trend, explained, self.inverse_root @ (basis.mT - terms))
