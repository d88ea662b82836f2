"""Φ_F: the squared Fréchet (Wasserstein) distance between the rivals' distributions."""

import math

import torch
from torch import Tensor

from torchdisc.criteria.base import Static, pair_mean
from torchdisc.gaussian.eigen import decomposed
from torchdisc.gaussian.factor import diagonal
from torchdisc.gaussian.kriging import Kriging
from torchdisc.gaussian.marginals import Marginals

_STEP = 0.375
_LOG_RANGE = (-12.0, 7.5)  # Of t, relative to the largest singular value.


class Frechet(Static):
    """The distance tr[K₀ + K₁ − 2 (K₀K₁)^½] + ‖m₀ − m₁‖²."""

    name = "frechet"
    updates = "additions"

    def __call__(self, at: Marginals) -> Tensor:
        def distance(i: int, j: int) -> Tensor:
            # Singular values have finite gradients where a matrix root through eigh has none.
            root_trace = decomposed(torch.linalg.svdvals, at.factor[j].mT @ at.factor[i]).sum(-1)
            return (_traces_and_means(at, i, j) - 2 * root_trace).clamp_min(0)

        return pair_mean(at.prior, distance)

    def additions(self, kriging: Kriging, usable: Tensor) -> Tensor:
        if kriging.whitened.requires_grad or not kriging.whitened.shape[-2]:
            return super().additions(kriging, usable)
        at, mean, variance = kriging.design, kriging.field_means, kriging.field_variances

        def distance(i: int, j: int) -> Tensor:
            added = variance[i] + variance[j] + (mean[i] - mean[j]).square()
            root_trace = _root_trace_with_candidates(kriging, i, j)
            return _traces_and_means(at, i, j).unsqueeze(-1) + added - 2 * root_trace

        return pair_mean(at.prior, distance)


def _traces_and_means(at: Marginals, i: int, j: int) -> Tensor:
    variances = diagonal(at.covariance)
    return (variances[i] + variances[j] + (at.mean[i] - at.mean[j]).square()).sum(-1)


def _root_trace_with_candidates(kriging: Kriging, i: int, j: int) -> Tensor:
    """Return tr (KᵢKⱼ)^½ with each candidate added, (B, P), from one SVD per design.

    The trace is ∫ log det(I + KᵢKⱼ/t²) dt / π over t > 0. That determinant belongs to the
    block matrix [[Kᵢ, −t], [t, Kⱼ]], which a new site multiplies by a 2 × 2 Schur complement.
    """
    factor = kriging.design.factor
    left, values, right = decomposed(torch.linalg.svd, factor[j].mT @ factor[i])
    first, second = right @ kriging.whitened[i], left.mT @ kriging.whitened[j]

    largest_new = (kriging.field_variances[i] * kriging.field_variances[j]).amax(-1).sqrt()
    grid = torch.arange(*_LOG_RANGE, _STEP, dtype=values.dtype, device=values.device)
    t = torch.maximum(values[:, 0], largest_new).unsqueeze(-1) * grid.exp()
    weights = t * (_STEP / math.pi)
    # Past both ends the terms sum as series: the integrand goes as −2 log t and as 1/t².
    ratio = math.exp(-_STEP)
    weights[:, :: len(grid) - 1] /= 1 - ratio
    low_tail = weights[:, :1] * (2 * _STEP * ratio / (1 - ratio))

    squared = t.square().unsqueeze(-1)
    damping = 1 / (values.square().unsqueeze(-2) + squared)
    first_left = torch.baddbmm(kriging.variance[i].unsqueeze(-2), squared * damping, first.square())
    second_left = torch.baddbmm(
        kriging.variance[j].unsqueeze(-2) / squared, damping, second.square()
    )
    overlap = (values.unsqueeze(-2) * damping) @ (first * second)
    growth = (first_left * second_left).addcmul_(overlap, overlap + 2)
    gain = weights.unsqueeze(-2) @ growth.clamp_min_(-1 + 1e-16).log1p_()
    return values.sum(-1, keepdim=True) + gain.squeeze(-2) + low_tail
