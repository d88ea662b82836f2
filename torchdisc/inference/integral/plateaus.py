"""The error of an evidence whose draws have all stayed on a plateau of the likelihood."""

import math

import torch
from torch import Tensor

from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.inference.sobol import sobol

_PLACES = 64
_DEVIATIONS = 5  # Of χ², beyond which the data plainly hold something that was not fitted.


def plateau_error(integrand: Integrand, points: Tensor, y: Tensor, u: Tensor) -> Tensor:
    """Return what a peak too narrow to be found could add to each log evidence, (B,); usually 0.

    The data are y (B, n) at points (B, n, d), and u (B, p) is a value from each posterior. If some
    constant makes no difference there, and the fit is bad, the good fit may be hidden.
    """
    axes, (count, n) = integrand.sampling.in_the_mean, y.shape
    # Without a unit, or normal noise, no χ² can call a fit bad.
    if integrand.unknowns.any_scale or not integrand.is_normal:
        return y.new_zeros(count)
    rows, u = torch.arange(count, device=y.device), u.unsqueeze(1)
    places = integrand.unknowns.quantile(sobol(_PLACES, u.shape[-1], y.device))
    is_moved = torch.eye(u.shape[-1], dtype=torch.bool, device=y.device)[axes]
    tried = torch.where(is_moved.unsqueeze(1), places, u.unsqueeze(1)).flatten(1, 2)
    likelihoods = Likelihoods(integrand, points, y.unsqueeze(1))
    here, elsewhere = likelihoods(rows, u), likelihoods(rows, tried)
    is_level = (elsewhere - here).abs() <= 1e-12 * here.abs()
    is_flat = is_level.unflatten(-1, (len(axes), _PLACES)).all(-1).any(-1)

    fitted = integrand.at(u).mean(points.unsqueeze(1))
    gain = (Likelihoods(integrand, points, fitted)(rows, u) - here)[:, 0] - n / 2
    return torch.where(is_flat & (gain > _DEVIATIONS * math.sqrt(n / 2)), gain, 0.0)
