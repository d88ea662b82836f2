"""For a scan of many sites and few realisations, at a seventh of the cost of eigenvectors.

With R = QTQᵀ and T tridiagonal, T + τI factorises in O(n) for every τ. Rounding makes that rough
in τ at the smallest ratios, so they give no derivatives: a climb finishes from the scan.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.conditioned import LEAST_SQUARES, regress
from torchdisc.gaussian.factor import SINGULAR, diagonal, identity


class TridiagonalDecompositions(NamedTuple):
    main: Tensor
    """The diagonal of T, (P, n)."""
    beside: Tensor
    """The entries beside that diagonal, (P, n − 1)."""
    basis: Tensor
    """Qᵀ times the trend's, (P, n, c)."""
    residuals: Tensor
    """Qᵀ times the residuals, (P, n, R)."""
    variance: Tensor
    """The largest entry of each matrix, (P,)."""
    is_restricted: Tensor
    """Whether the determinant is that of the contrasts, (P,)."""

    def table(
        self, slots: Tensor, realisations: slice | Tensor, log_ratio: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return log det K (D, G, 1, T) and log S (D, G, R, T), for slots (D, G), log τ (D, T)."""
        columns = torch.cat([self.basis[slots], self.residuals[slots][..., realisations]], -1)
        pivots = self.main[slots].movedim(-1, 0).unsqueeze(-1) + log_ratio.exp().unsqueeze(1)
        solved = columns.movedim(-2, 0).unsqueeze(-2).repeat(1, 1, 1, pivots.shape[-1], 1)
        for row, beside in enumerate(self.beside[slots].unsqueeze(-2).unbind(-1)):
            multiplier = beside / pivots[row]
            pivots[row + 1].addcmul_(multiplier, beside, value=-1)
            solved[row + 1].addcmul_(multiplier.unsqueeze(-1), solved[row], value=-1)

        regular = (pivots > SINGULAR * self.variance[slots].unsqueeze(-1)).all(0)
        scales = torch.where(regular, pivots.rsqrt(), 0.0).unsqueeze(-1)
        whitened = solved.mul_(scales).nan_to_num_(0.0).movedim(0, -1).contiguous().mT
        terms = self.basis.shape[-1]
        fit = regress(*whitened.tensor_split([terms], dim=-1))
        log_det = pivots.log().sum(0) + torch.where(
            self.is_restricted[slots, None], fit.log_det, 0.0
        )
        log_squares = fit.residuals.square().sum(-2).clamp_min(LEAST_SQUARES).log()
        return torch.where(regular, log_det, torch.inf).unsqueeze(-2), log_squares.mT


def tridiagonal_decompositions(
    covariance: Tensor, basis: Tensor, residuals: Tensor, removed: int
) -> TridiagonalDecompositions:
    """Do as `eigen_decompositions` does, for a scan on a CPU."""
    columns = torch.cat([basis, residuals.mT], dim=-1).expand(len(covariance), -1, -1)
    each = [
        _tridiagonalise(matrix if matrix.sum().isfinite() else -identity(matrix), vectors)
        for matrix, vectors in zip(covariance, columns, strict=True)
    ]
    main, beside, turned = map(torch.stack, zip(*each, strict=True))
    variance = diagonal(covariance).abs().amax(-1).clamp_min(LEAST_SQUARES)
    is_restricted = torch.full_like(variance, bool(removed), dtype=torch.bool)
    terms = basis.shape[-1]
    return TridiagonalDecompositions(
        main, beside, turned[..., :terms], turned[..., terms:], variance, is_restricted
    )


def _tridiagonalise(matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the diagonal of T (n,), the entries beside it, and Qᵀ `columns` (n, c)."""
    # At a short lengthscale most rows are diagonal to rounding, and need no reducing.
    main = matrix.diagonal()
    coupled = torch.linalg.vector_norm(matrix, 1, -1) > main.abs()
    if coupled.all():
        return _reduced(matrix, columns)
    coupled[:2] = True  # LAPACK wants something to do.
    alone = main[~coupled], torch.zeros_like(main[~coupled]), columns[~coupled]
    reduced = _reduced(matrix[coupled][:, coupled], columns[coupled])
    main, beside, turned = map(torch.cat, zip(alone, reduced, strict=True))
    return main, beside, turned


def _reduced(matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Reduce by Householder's method, which torch lacks and SciPy has."""
    from scipy.linalg import lapack

    with _libraries().limit(limits=torch.get_num_threads(), user_api="blas"):
        room = int(lapack.dsytrd_lwork(len(matrix), lower=1)[0])
        found = lapack.dsytrd(matrix.numpy().T, lower=1, lwork=room)
    reflectors, main, beside, weights = map(torch.from_numpy, found[:4])
    turned = torch.ormqr(reflectors[1:, :-1], weights, columns[1:], transpose=True)
    return main, beside, torch.cat([columns[:1], turned])


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
