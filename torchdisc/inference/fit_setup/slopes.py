"""The slopes of a mean in its constants, by differences whose steps follow each constant.

Autograd gives NaN wherever a part of an expression is infinite, as log(x) is at a dose of 0, though
the whole has a value and a slope. Differences need only the values. A step is set by how soon the
mean bends along it, so neither the unit nor the origin of a constant matters.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.eigen import decomposed
from torchdisc.inference.constants import HUGE, Constants
from torchdisc.inference.trend import orthonormalised

Curve = Callable[[Tensor], Tensor]
"""A function from constants (..., K, k) to values (..., K, n)."""

EPSILON = torch.finfo(torch.float64).eps
BEND = 1e-3
"""A step aims at a second difference that is this share of the first."""

_LARGEST_CHANGE = 100.0
_SETTLED = 10.0  # A step within this factor of its aim serves.
_ROUGH = 0.1  # At this bend, a difference is no slope.
_CALIBRATIONS = 16
_LEAST_ERROR = 1e-11  # A slope by differences has this error, however well two of them agree.


class Differences(NamedTuple):
    """The differences along m constants at K points."""

    value: Tensor
    """The curve itself, (K, n)."""
    slopes: Tensor
    """The slopes, (m, K, n); one-sided beside a bound, or where the curve ends on one side."""
    is_rough: Tensor
    """Where a step spans a jump or a sharp bend, (K, m)."""
    steps: Tensor
    """Better steps for the next time, (K, m)."""
    is_settled: Tensor
    """Where the steps that were used are all near those, (K,)."""


def first_steps(values: Tensor) -> Tensor:
    """Return a guess at the steps for constants (..., m)."""
    return BEND * torch.where(values == 0, 1.0, values.abs())


def differences(
    curve: Curve, x: Tensor, columns: slice, steps: Tensor, low: Tensor, high: Tensor
) -> Differences:
    """Difference the curve at x (K, k) along `columns`, by steps (K, m), within bounds (K, k)."""
    here, count = x[:, columns], steps.shape[-1]
    least = 4 * EPSILON * here.abs()
    steps = (here + steps.maximum(least)) - here  # Exactly the step that is taken.
    ends = torch.stack([x, x])
    ends[..., columns] = torch.stack([here + steps, here - steps])
    inside = ends.clamp(low, high)
    is_moved = torch.eye(x.shape[-1], dtype=torch.bool, device=x.device)[columns, None]
    values = curve(torch.cat([x[None], torch.where(is_moved, inside[:, None], x).flatten(0, 1)]))
    value = values[0]
    changes = values[1:].unflatten(0, (2, count)) - value
    is_defined = (changes.sum(-1) * 0 == 0).mT
    is_usable = is_defined & (inside == ends)[..., columns]
    up, down = torch.where(is_usable.mT.unsqueeze(-1), changes, 0.0)
    sides, rise = is_usable.sum(0), up - down
    slopes = rise / (sides.clamp_min(1) * steps).T.unsqueeze(-1)

    first, second, level = length(rise).T, length(up + down).T, length(value)[:, None]
    rounding, change = EPSILON * level, first.maximum(second)
    factor = torch.maximum(BEND * first / second, (30 * rounding / second).sqrt())
    # Along a straight line, a step need only stand clear of rounding. One side's must be short.
    enough = torch.where(sides == 2, 2 * BEND * level, 1e-8 * level) / change
    factor = torch.where(sides == 2, factor, 1.0).minimum(torch.where(level > 0, enough, 1.0))
    factor = factor.maximum(1e4 * rounding / change).nan_to_num(_LARGEST_CHANGE)
    factor = factor.masked_fill(sides == 0, 0.0).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    better = (steps * factor).clamp(1e-150, 1e150).maximum(least)
    is_settled = ((better < _SETTLED * steps) & (steps < _SETTLED * better)).all(-1)
    return Differences(value, slopes, (sides == 2) & (second > _ROUGH * first), better, is_settled)


def calibrated(curve: Curve, x: Tensor, columns: slice, low: Tensor, high: Tensor) -> Tensor:
    """Return steps (K, m) that suit the constants `columns` of x (K, k)."""
    steps = first_steps(x[:, columns])
    is_done = torch.zeros_like(x[:, 0], dtype=torch.bool)
    for _ in range(_CALIBRATIONS):
        at = differences(curve, x, columns, steps, low, high)
        steps, is_done = torch.where(is_done[:, None], steps, at.steps), is_done | at.is_settled
        if is_done.all():
            break
    return steps


class Jacobian(NamedTuple):
    """The slopes along m constants at K points, to about ten digits."""

    slopes: Tensor
    """The slopes, (K, n, m); zero for a constant that has none there."""
    steps: Tensor
    """The steps that gave them, (K, m)."""
    error: Tensor
    """The error of each column, as a share of its length, (K, m)."""


def extrapolated(curve: Curve, x: Tensor, columns: slice, steps: Tensor) -> Tensor:
    """Return slopes (m, K, n) at x (K, k), by Richardson's rule from steps (K, m) and half."""
    ends = torch.stack([steps, -steps, steps / 2, -steps / 2]) + x[:, columns]
    is_moved = torch.eye(x.shape[-1], dtype=torch.bool, device=x.device)[columns, None]
    moved = x.expand(4, -1, -1).slice_scatter(ends, -1, columns.start, columns.stop)
    values = curve(torch.where(is_moved, moved[:, None], x))
    coarse, fine = (values[::2] - values[1::2]) / (ends[::2] - ends[1::2]).mT.unsqueeze(-1)
    return (4 * fine - coarse) / 3


def jacobian(curve: Curve, x: Tensor, constants: Constants) -> Jacobian:
    """Return the slopes at x (K, k) along the m constants that have them."""
    columns, (low, high) = constants.sloped, constants.surroundings(x)
    room = torch.minimum(x - low, high - x)[:, columns]
    steps = calibrated(curve, x, columns, low, high).minimum(room / 2)
    # A straight line is exact at any step, and a huge one loses no digits to the other terms.
    least = torch.full_like(steps, _LEAST_ERROR)
    straight = [column for column in constants.straight if column not in constants.guarded]
    steps[:, straight], least[:, straight] = HUGE, 0.0
    slopes, check = (extrapolated(curve, x, columns, share * steps) for share in (1, 1.7))
    error = length(slopes - check) / length(slopes)
    # At a jump, or where the curve ends, the differences do not converge.
    exists = error < 0.01
    slopes = torch.where(exists.unsqueeze(-1), slopes, 0.0).permute(1, 2, 0)
    return Jacobian(slopes, steps, torch.where(exists, error, 0.0).T + least)


class Directions(NamedTuple):
    """The singular value decomposition of columns (K, n, m) that are scaled to a length of 1."""

    lengths: Tensor
    """The columns' lengths, or 1 for a zero column, (K, m)."""
    values: Tensor
    """The singular values, (K, m)."""
    vectors: Tensor
    """The right singular vectors, (K, m, m), with one column for each value."""
    is_determined: Tensor
    """Where a value stands clear of the columns' error, (K, m)."""


def directions(columns: Tensor, error: Tensor) -> Directions:
    """Decompose columns (K, n, m) whose relative errors are (K, m).

    A GPU takes tall matrices one by one, so their small triangular factors are decomposed.
    """
    lengths = length(columns.mT)
    lengths = torch.where(lengths > 0, lengths, 1.0)
    _, triangle, aliased = orthonormalised(columns / lengths.unsqueeze(-2))
    triangle = (triangle - aliased.to(triangle.dtype).diag_embed()).nan_to_num(0.0, 0.0, 0.0)
    _, values, rows = decomposed(torch.linalg.svd, triangle)
    # A direction is in doubt only by the errors of the columns that it combines.
    doubt = (rows.abs() * error.unsqueeze(-2)).sum(-1) + EPSILON
    return Directions(lengths, values, rows.mT, values > 10 * doubt)


def length(vectors: Tensor) -> Tensor:
    """Return the Euclidean lengths (...) of vectors (..., n)."""
    return vectors.square().sum(-1).sqrt()
