"""A few of a set's values, with weights that let them stand for all in predictions."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc.gaussian.factor import diagonal, identity, small_root, solve_triangular, whiten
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
    index, upper, embedding = pivots(centred / (_LENGTHSCALE * deviation), weight, max(counts))
    subsets = []
    for count in counts:
        share = solve_triangular(upper[:, :count, :count], embedding[:, :count, None], upper=True)
        share = share.squeeze(-1).clamp_min(0)
        subsets.append(Subset(index[:, :count], share / share.sum(-1, keepdim=True)))
    return subsets


def pivots(points: Tensor, weight: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Factorise the kernel 1 + exp(−r²/2) among points (B, p, K), pivoting by weighted variance.

    Returns the pivots (B, S), the factor among them (B, S, S), and its rows' weighted sums (B, S).
    """
    work = count * (count + compiled.ENTRY) * weight.numel()
    if fused := compiled.function_for("pivots", work, weight, n=weight.shape[-1], width=count):
        return fused(points, weight, count, _NUGGET, _TIE_BREAK)
    index, rows, roots = _pivoted(points.detach(), weight.detach(), count)
    if points.requires_grad:  # The pivots are then held, and the rest follows in closed form.
        gaps = points.unsqueeze(-2) - points.take_along_dim(index.unsqueeze(1), -1).unsqueeze(-1)
        kernel = 1 + (gaps.square().sum(1) * -0.5).exp()
        among = kernel.take_along_dim(index.unsqueeze(1), -1)
        lower = small_root(among + _NUGGET * identity(among))
        return index, lower.mT, whiten(lower, kernel @ weight.unsqueeze(-1))[..., 0]
    upper = rows.gather(-1, index.unsqueeze(1).expand(-1, count, -1)).triu_(1)
    diagonal(upper).copy_(roots)
    return index, upper, (rows @ weight.unsqueeze(-1))[..., 0]


def _pivoted(points: Tensor, weight: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the pivots (B, S), the factor's rows (B, S, K), and its diagonal (B, S)."""
    data_sets, axes, size = points.shape
    numbers = torch.arange(size, dtype=weight.dtype, device=weight.device)
    priority = torch.addcmul(weight, weight, numbers, value=-_TIE_BREAK / size).unsqueeze(1)
    # One lookup then gives a pivot's remaining variance, its place, and its column of the factor.
    table = weight.new_empty(data_sets, 1 + axes + count, size)
    left, rows = table[:, :1].fill_(2.0), table[:, 1 + axes :]
    table[:, 1 : 1 + axes] = points
    zero, chosen, roots = weight.new_zeros(()), [], []
    for step in range(count):
        pivot = (priority * left).argmax(-1, keepdim=True)
        column = table.gather(-1, pivot.expand(-1, 1 + axes + step, -1))
        gaps = points - column[:, 1 : 1 + axes]
        row = torch.addcmul(zero, gaps, gaps, value=-0.5).sum(1, keepdim=True).exp_().add_(1)
        row.baddbmm_(column[:, 1 + axes :].mT, rows[:, :step], alpha=-1)
        root = (column[:, :1] + _NUGGET).sqrt_()
        row = torch.div(row, root, out=rows[:, step : step + 1])
        left.addcmul_(row, row, value=-1)
        chosen.append(pivot)
        roots.append(root)
    return torch.cat(chosen, -1)[:, 0], rows, torch.cat(roots, -1)[:, 0]
