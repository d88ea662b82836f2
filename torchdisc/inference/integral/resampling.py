"""Choosing among weighted values."""

import torch
from torch import Tensor

from torchdisc.gaussian.factor import small_root, whiten

_DIGITS = 12  # Binary, of a place on the curve: enough to tell some 4,000 points apart.
_OFFSET = 0.49853  # Not a half, at which symmetric weights would leave the choice to rounding.


def pick(weight: Tensor, uniform: Tensor) -> Tensor:
    """Return the cells of weights (..., K) at the shares (..., S) of their total."""
    cumulative = weight.cumsum(-1)
    target = (uniform * cumulative[..., -1:]).contiguous()
    return torch.searchsorted(cumulative, target).clamp_max(weight.shape[-1] - 1)


def resampled(weight: Tensor, count: int, least: float = 1e-300) -> tuple[Tensor, Tensor]:
    """Choose up to `count` different ones of weights (..., K), and weigh them anew, (..., count).

    This is the method of Fearnhead and Clifford (2003). Weights above a level are kept as they
    are. The others are sampled, and get the level, which is the lowest that `count` and `least`
    allow. Places that are left over come last, with the weight 0.
    """
    ordered = weight.sort(-1).values.cumsum(-1).flip(-1)[..., :count]
    places = count - torch.arange(ordered.shape[-1], device=weight.device)
    level = (ordered / places).amin(-1, keepdim=True).clamp_min(least)
    cumulative = (weight / level).clamp_max(1).cumsum(-1)
    target = torch.arange(count, dtype=weight.dtype, device=weight.device) + _OFFSET
    is_used = target < cumulative[..., -1:]
    index = torch.searchsorted(cumulative, torch.where(is_used, target, _OFFSET))
    index = index.clamp_max(weight.shape[-1] - 1)
    return index, weight.gather(-1, index).maximum(level) * is_used


def along_a_curve(points: Tensor, weight: Tensor) -> Tensor:
    """Order points (B, K, p) so that neighbours lie close, with weights of 0 last, as (B, K).

    Every k-th of them then stands for all far better than a random choice does. The curve is
    Morton's, through the quantiles of the decorrelated points.
    """
    gaps = points - weight.unsqueeze(1) @ points
    scatter = (weight.unsqueeze(-1) * gaps).mT @ gaps
    shares = torch.special.ndtr(whiten(small_root(scatter), gaps.mT))
    key = torch.zeros_like(weight)
    for digit in range(1, _DIGITS // len(shares[0]) + 2):
        for axis in shares.unbind(1):
            key = 2 * key + (axis * 2**digit).floor() % 2
    return key.masked_fill(weight == 0, torch.inf).argsort(dim=-1, stable=True)
