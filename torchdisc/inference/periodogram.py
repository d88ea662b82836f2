"""The periods that stand out in data."""

import math

import torch
from torch import Tensor

from torchdisc._memory import join_columns
from torchdisc.inference.resolution import period_range

PEAKS = 4
_OVERSAMPLING = 6
_MOST_FREQUENCIES = 2**15
_BACKGROUND = 20 * _OVERSAMPLING + 1


def strong_periods(times: Tensor, y: Tensor, shortest: Tensor, longest: Tensor) -> Tensor:
    """Of y (B, n) at times (B or 1, n), between two periods (B or 1,): (B, 2 · PEAKS).

    First come the highest peaks of the periodogram, then those highest above their surroundings,
    which finds a weak cycle beside a strong drift.
    """
    extent = (period_range(times.unsqueeze(-1))[1][:, 0] / 2).nan_to_num(1.0)
    span = 1 / shortest - 1 / longest
    count = math.ceil(min(_OVERSAMPLING * (span * extent).max().item(), _MOST_FREQUENCIES))
    shares = torch.linspace(0, 1, max(count, 4 * PEAKS), dtype=y.dtype, device=y.device)
    frequencies = (1 / longest).unsqueeze(-1) + span.unsqueeze(-1) * shares
    times = times - times.mean(-1, keepdim=True)
    residuals = _less_a_parabola(times / extent.unsqueeze(-1), y).unsqueeze(-2)

    def power(part: slice) -> Tensor:
        phase = (2 * math.pi * times.unsqueeze(-1) * frequencies[:, None, part]).squeeze(0)
        return ((residuals @ phase.cos()).square() + (residuals @ phase.sin()).square())[:, 0]

    doubles = 3 * len(frequencies) * times.shape[-1] + 3 * len(y)
    spectrum = join_columns(power, len(shares), doubles, y.device).unsqueeze(-2)
    pool = torch.nn.functional
    background = pool.avg_pool1d(spectrum, _BACKGROUND, 1, _BACKGROUND // 2, False, False)
    peaks = torch.where(spectrum >= pool.max_pool1d(spectrum, 3, 1, 1), spectrum, 0.0)
    heights = torch.cat([peaks, peaks / background.clamp_min(1e-300)], dim=-2)
    return 1 / frequencies.expand(len(y), -1).gather(-1, heights.topk(PEAKS).indices.flatten(-2))


def _less_a_parabola(times: Tensor, y: Tensor) -> Tensor:
    powers = torch.stack([torch.ones_like(times), times, times.square()], dim=-1)
    basis = torch.linalg.qr(powers).Q
    return y - (basis @ (basis.mT @ y.unsqueeze(-1))).squeeze(-1)
