"""Whether a mean can be the same under values of its constants that lie far apart.

A symmetry does that, as do a ridge and a plateau. Such a posterior cannot be learnt by following
one peak.
"""

import torch
from torch import Tensor

from torchdisc._checks import without_gradients
from torchdisc.gaussian.factor import identity
from torchdisc.inference.sobol import sobol
from torchdisc.models.process import GaussianProcess

_TARGETS, _STARTS, _ITERATIONS = 32, 8, 20
_STEP, _SITES = 1e-7, 24
_SAME, _APART = 1e-7, 0.01  # As shares of the mean's size, and of a prior's range.


@without_gradients
def is_ambiguous(process: GaussianProcess, axes: list[int], sites: Tensor) -> bool:
    """Along these axes of the priors, at sites (N, ·).

    Some values from the priors give targets. Levenberg–Marquardt steps from other values look for
    a second way to reach each.
    """
    assert process.unknowns
    sites = process.some_of(sites, max(_SITES, 4 * len(axes)))
    shape = _TARGETS, 1 + _STARTS, len(process.unknowns.axes)
    u = process.unknowns.quantile(sobol(shape[0] * shape[1], shape[2], sites.device)).view(shape)
    origin, u = u[:, :1], u[:, 1:]
    target, directions = process.at(origin).mean(sites), identity(u)[axes]
    stencil = torch.cat([0 * directions[:1], _STEP * directions])

    def linearised(u: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals (..., N, 1), and their derivatives (..., N, axes)."""
        means = process.at(u.unsqueeze(-2) + stencil).mean(sites).mT
        return means[..., :1] - target.unsqueeze(-1), (means[..., 1:] - means[..., :1]) / _STEP

    def size(residuals: Tensor) -> Tensor:
        return residuals.norm(dim=-2, keepdim=True).nan_to_num(torch.inf, torch.inf)

    residuals, slopes = linearised(u)
    damping = torch.full_like(size(residuals), 0.1)
    for _ in range(_ITERATIONS):
        normal = slopes.mT @ slopes
        normal = normal + (damping * normal + 1e-300) * identity(normal)
        step = torch.linalg.solve_ex(normal, -slopes.mT @ residuals)[0].nan_to_num(0.0, 0.0, 0.0)
        trial = (u + (step.mT @ directions).squeeze(-2)).clamp(_STEP, 1 - 2 * _STEP)
        found, there = linearised(trial)
        is_better = size(found) < size(residuals)
        u = torch.where(is_better[..., 0], trial, u)
        residuals, slopes = found.where(is_better, residuals), there.where(is_better, slopes)
        damping = damping * torch.where(is_better, 0.1, 10.0)
    is_same = size(residuals)[..., 0, 0] <= _SAME * target.norm(dim=-1)
    is_apart = (u - origin)[..., axes].abs().amax(-1) > _APART
    return bool((is_same & is_apart & target.isfinite().all(-1)).any())
