"""The periods that stand out in data."""

import itertools
import math
import warnings

import torch
from torch import Tensor
from torch.nn import functional

from torchdisc._memory import in_chunks

_OVERSAMPLING = 8
_MOST_FREQUENCIES = 2**22
_HARMONICS = (1.0, 0.8, 0.6)  # The weights of a cycle's overtones.
_BACKGROUND = 20 * _OVERSAMPLING + 1
_BROAD = 4 * _OVERSAMPLING + 1
_PEAKS, _BANDS = 8, 12
_ROWS = 2048  # That are summed at a time.


def strong_periods(times: Tensor, y: Tensor, shortest: Tensor, longest: Tensor) -> Tensor:
    """Return the periods (B, K) that stand out in y (B, n) at times (B or 1, n), strongest first.

    They lie between `shortest` and `longest` (B or 1,), and are peaks of the periodogram: the
    highest; the highest with their overtones, for a cycle that is no sine wave; those highest above
    their surroundings, for a weak cycle beside a strong drift; broad ones, for a cycle that
    wanders; and the highest in each band, since the aliases of one peak can crowd out all others.
    """
    extent = (times.amax(-1) - times.amin(-1)).clamp_min(1e-300)
    lowest, span = 1 / longest, 1 / shortest - 1 / longest
    needed = _OVERSAMPLING * (span * extent).max().item()
    if needed > _MOST_FREQUENCIES:
        warnings.warn(
            f"the bounds of a period allow over {_MOST_FREQUENCIES // _OVERSAMPLING:,} cycles in "
            "the record, too many to try them all, so the best may be missed; narrow the bounds",
            stacklevel=1,
        )
    side = math.ceil(math.sqrt(min(max(needed, 4 * _PEAKS), _MOST_FREQUENCIES)))
    step, times = span / (side**2 - 1), times - times.mean(-1, keepdim=True)
    residuals = _less_a_parabola(times / extent.unsqueeze(-1), y)
    edges = [math.floor((side**2) ** (band / _BANDS)) - 1 for band in range(_BANDS)] + [side**2]

    def work(part: slice) -> Tensor:
        at, first, spacing = (
            tensor if len(tensor) == 1 else tensor[part] for tensor in (times, lowest, step)
        )
        powers = [
            weight * _power(order * at, residuals[part], first, spacing, side)
            for order, weight in enumerate(_HARMONICS, 1)
        ]
        power, peaks = powers[0], _peaks(powers[0])
        heights = [
            peaks,
            _peaks(torch.stack(powers).sum(0)),
            peaks / _running_mean(power, _BACKGROUND).clamp_min(1e-300),
            _peaks(_running_mean(_running_mean(power, _BROAD), _BROAD)),
        ]
        index = [torch.stack([height.topk(_PEAKS).indices for height in heights], -1).flatten(1)]
        index += [
            start + peaks[:, start : max(stop, start + 1)].argmax(-1, keepdim=True)
            for start, stop in itertools.pairwise(edges)
        ]
        return 1 / (first.unsqueeze(-1) + spacing.unsqueeze(-1) * torch.cat(index, dim=-1))

    return in_chunks(work, len(y), side * (12 * side + 8 * min(y.shape[-1], _ROWS)), y.device)


def _power(times: Tensor, y: Tensor, first: Tensor, step: Tensor, side: int) -> Tensor:
    """Return |Σ y exp(2πi f t)|² at side² even frequencies, (B, side²).

    Each frequency is a coarse one plus a fine one, which turns the sums into a matrix product.
    """
    steps = step.unsqueeze(-1) * torch.arange(side, device=y.device)
    frequencies = 2 * math.pi * (first.unsqueeze(-1) + side * steps).unsqueeze(-1)
    real, imaginary = y.new_zeros(2, len(y), side, side)
    for at, values in zip(times.split(_ROWS, -1), y.unsqueeze(-2).split(_ROWS, -1), strict=True):
        coarse = frequencies * at.unsqueeze(-2)
        fine = 2 * math.pi * at.unsqueeze(-1) * steps.unsqueeze(-2)
        cos, sin, fine_cos, fine_sin = (
            values * coarse.cos(),
            values * coarse.sin(),
            fine.cos(),
            fine.sin(),
        )
        real += cos @ fine_cos - sin @ fine_sin
        imaginary += sin @ fine_cos + cos @ fine_sin
    return (real.square() + imaginary.square()).flatten(1)


def _peaks(power: Tensor) -> Tensor:
    """Return the power (B, F), with 0 wherever a neighbour is higher."""
    padded = functional.pad(power, (1, 1))
    return torch.where(power >= torch.maximum(padded[:, :-2], padded[:, 2:]), power, 0.0)


def _running_mean(power: Tensor, width: int) -> Tensor:
    """Average (B, F) over windows of an odd width, which are shorter at the ends."""
    if not power.is_cpu:  # CUDA adds the terms of a cumulative sum in no fixed order.
        return functional.avg_pool1d(power, width, 1, width // 2, count_include_pad=False)

    def sums(values: Tensor) -> Tensor:
        total = functional.pad(values, (width // 2 + 1, width // 2)).cumsum(-1)
        return total[:, width:] - total[:, :-width]

    return sums(power) / sums(torch.ones_like(power[:1]))


def _less_a_parabola(times: Tensor, y: Tensor) -> Tensor:
    """Return y (B, n) less its least-squares parabola in the times (B or 1, n)."""
    powers = torch.stack([torch.ones_like(times), times, times.square()], dim=-1)
    basis = torch.linalg.qr(powers).Q
    return y - (basis @ (basis.mT @ y.unsqueeze(-1))).squeeze(-1)
