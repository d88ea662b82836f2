"""A few of a set's values, with weights that let them stand for all in predictions."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc.gaussian.factor import solve_triangular
from torchdisc.inference.integral.resampling import pick, resampled
from torchdisc.inference.posterior.value_sets import ValueSet
from torchdisc.inference.sobol import sobol

MOST_PIVOTS = 32
"""More values than this add nothing to a kernel quadrature in up to three dimensions."""

_LENGTHSCALE = 4.0  # In posterior standard deviations.
_NUGGET = 1e-6
_TIE_BREAK = 1e-7  # Symmetric values tie, and rounding must not choose between them.


class Subset(NamedTuple):
    """S of a rival's parameter values for each of B data sets."""

    positions: Tensor
    """The values' positions in their set, (B, S)."""
    weight: Tensor
    """Their normalised weights, (B, S)."""


def thinned(values: ValueSet, weight: Tensor, counts: Sequence[int]) -> list[Subset]:
    """Return, for each of `counts`, at most that many of the values with weights (B, K)."""
    size = weight.shape[-1]
    if size <= min(counts):
        everything = torch.arange(size, device=weight.device).expand_as(weight)
        return [Subset(everything, weight) for _ in counts]
    if values.is_smooth:
        return _kernel_quadrature(values.u, weight, [min(count, MOST_PIVOTS) for count in counts])
    # Rounded, so that the same values are chosen when the data change a little.
    rounded = weight.detach().log2().round().exp2()
    subsets = []
    for count in counts:
        index, share = resampled(rounded, count)
        share = share * weight.gather(-1, index) / rounded.gather(-1, index)
        subsets.append(Subset(index, share / share.sum(-1, keepdim=True)))
    return subsets


def drawn(weight: Tensor, count: int) -> Tensor:
    """Return the indices (B, count) of equally likely values, spread over the weights (B, K)."""
    return pick(weight.detach(), sobol(count, 1, weight.device).T.expand(len(weight), -1))


def _kernel_quadrature(u: Tensor, weight: Tensor, counts: Sequence[int]) -> list[Subset]:
    """Choose a few values from which predictions, being smooth in u, interpolate to the others.

    The posterior mean of that interpolant is a weighted sum over the few. They are the pivots of a
    Cholesky factorisation of the interpolating kernel, so a shorter list begins each longer one.
    """
    by_axis, shares = u.mT.contiguous(), weight.unsqueeze(1)
    centred = by_axis - (shares * by_axis).sum(-1, keepdim=True)
    deviation = ((shares * centred.square()).sum(-1, keepdim=True) + 1e-18).sqrt()
    index, upper, embedding = _pivots(centred / (_LENGTHSCALE * deviation), weight, max(counts))
    subsets = []
    for count in counts:
        share = solve_triangular(upper[:, :count, :count], embedding[:, :count, None], upper=True)
        share = share.squeeze(-1).clamp_min(0)
        subsets.append(Subset(index[:, :count], share / share.sum(-1, keepdim=True)))
    return subsets


def _pivots(points: Tensor, weight: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Factorise the kernel 1 + exp(−r²/2) among points (B, p, K), pivoting by weighted variance.

    Returns the pivots (B, S), the factor among them (B, S, S), and its rows' weighted sums (B, S).
    """
    if fused := compiled.function_for(
        "pivots", count * (count + compiled.ENTRY) * weight.numel(), weight
    ):
        return fused(points, weight, count, _NUGGET, _TIE_BREAK)
    size = weight.shape[-1]
    priority = weight.detach() * (1 - _TIE_BREAK / size * torch.arange(size, device=weight.device))
    left, rows = torch.full_like(priority, 2.0), weight.new_zeros(len(weight), 0, size)
    pivots, roots = [], []
    for _ in range(count):
        pivot = (priority * left.clamp_min(_NUGGET**2)).argmax(-1)[:, None, None]
        gaps = points - points.take_along_dim(pivot, -1)
        row = 1 + (gaps.square().sum(1, keepdim=True) * -0.5).exp()
        row = row - rows.take_along_dim(pivot, -1).mT @ rows
        root = (row.gather(-1, pivot) + _NUGGET).sqrt()
        rows = torch.cat([rows, row / root], dim=1)
        left = left - rows[:, -1].detach().square()
        pivots.append(pivot)
        roots.append(root)
    index = torch.cat(pivots, dim=-1)
    upper = rows.take_along_dim(index, -1).triu(1) + torch.cat(roots, dim=-1)[:, 0].diag_embed()
    return index[:, 0], upper, (rows @ weight.unsqueeze(-1)).squeeze(-1)
