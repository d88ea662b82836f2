"""Many small bounded minimisations at once, each with its own convergence test."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.factor import identity, solve_triangular, whiten

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""A function from points (K, p) and their problems (K,) to values, +inf if none, and gradients."""

_SUFFICIENT_DECREASE = 1e-4
_SMALLEST_STEP = 1e-10
_LONGEST_STEP = 2.0


class Minimum(NamedTuple):
    """The ends of B minimisations."""

    x: Tensor
    """The points, (B, p)."""
    value: Tensor
    """The objective there, (B,)."""
    slope: Tensor
    """The largest component of the projected gradient, (B,)."""
    gain: Tensor
    """What one more full step would be expected to gain, (B,)."""


def differentiated(function: Callable[[Tensor, Tensor], Tensor]) -> Objective:
    """Make an objective from a function that autograd can differentiate."""

    @torch.enable_grad()
    def objective(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        x = x.detach().requires_grad_()
        value = function(x, rows)
        if not value.requires_grad:
            return value, torch.zeros_like(x)
        return value.detach(), torch.autograd.grad(value.sum(), x, materialize_grads=True)[0]

    return objective


def minimize(
    objective: Objective,
    start: Tensor,
    low: Tensor,
    high: Tensor,
    *,
    tolerance: float = 1e-6,
    evaluations: int = 400,
    least_gain: float = 0.0,
) -> Minimum:
    """Minimise by projected BFGS from `start` (B, p), within bounds that broadcast to it.

    Variables should be scaled so that a step of 1 is a large one. Each round costs one
    evaluation per unfinished problem, whether it is taking a new step or shortening one.
    A problem also ends with a step that was expected to gain, and gained, less than `least_gain`.
    """
    low, high = low.expand_as(start), high.expand_as(start)
    x = start.clamp(low, high)
    rows = torch.arange(len(x), device=x.device)
    value, gradient = _evaluate(objective, x, rows)
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    hessian = eye * gradient.norm(dim=-1).clamp_min(tolerance)[:, None, None] * 2
    fraction = torch.ones_like(value)
    fresh = torch.ones_like(value, dtype=torch.bool)

    for _ in range(evaluations):
        free = free_to_move(x[rows], gradient[rows], low[rows], high[rows])
        slope = torch.where(free, gradient[rows], 0.0)
        step = _newton_step(hessian[rows], slope, free) * fraction[rows, None]
        going = (slope.abs().amax(-1) > tolerance) & (step.abs().amax(-1) > _SMALLEST_STEP)
        kept = going.nonzero().squeeze(-1)
        rows, step = rows[kept], step[kept]
        if not len(rows):
            break
        here, before, old_gradient = x[rows], value[rows], gradient[rows]
        trial = (here + step).clamp(low[rows], high[rows])
        after, new_gradient = _evaluate(objective, trial, rows)
        moved, change = trial - here, new_gradient - old_gradient
        expected = (moved * old_gradient).sum(-1)
        accepted = (after <= before + _SUFFICIENT_DECREASE * expected) & (after < before)

        updated = _bfgs(hessian[rows], moved, change, fresh[rows])
        hessian[rows] = torch.where(accepted[:, None, None], updated, hessian[rows])
        x[rows] = torch.where(accepted[:, None], trial, here)
        gradient[rows] = torch.where(accepted[:, None], new_gradient, old_gradient)
        value[rows] = torch.where(accepted, after, before)
        fresh[rows] &= ~accepted
        shrink = (-expected / (2 * (after - before - expected))).nan_to_num(0.0).clamp(0.1, 0.5)
        # Once the expected gain is lost in the value's rounding, no shorter step can be judged.
        shrink = shrink.masked_fill(expected.abs() < 1e-14 * before.abs(), 0.0)
        is_spent = torch.maximum(-(step * old_gradient).sum(-1), before - after) < least_gain
        is_spent &= ~accepted | (fraction[rows] == 1)
        shortened = torch.where(accepted, 1.0, fraction[rows] * shrink)
        fraction[rows] = shortened.masked_fill(is_spent, 0)
    free = free_to_move(x, gradient, low, high)
    slope = torch.where(free, gradient, 0.0)
    gain = -(slope * _newton_step(hessian, slope, free)).sum(-1) / 2
    return Minimum(x, value, slope.abs().amax(-1), gain)


def _evaluate(objective: Objective, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    value, gradient = objective(x, rows)
    feasible = value.isfinite() & gradient.isfinite().all(-1)
    return torch.where(feasible, value, torch.inf), torch.where(feasible[:, None], gradient, 0.0)


def free_to_move(x: Tensor, gradient: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Mark the variables that the gradient does not press against a bound."""
    return ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))


def _newton_step(hessian: Tensor, slope: Tensor, free: Tensor) -> Tensor:
    both = free.unsqueeze(-1) & free.unsqueeze(-2)
    reduced = torch.where(both, hessian, identity(hessian))
    lower, info = torch.linalg.cholesky_ex(reduced)
    half = whiten(lower, -slope.unsqueeze(-1))
    step = solve_triangular(lower.mT, half, upper=True).squeeze(-1)
    step = torch.where((info == 0).unsqueeze(-1), step, -slope)
    return step / (step.abs().amax(-1, keepdim=True) / _LONGEST_STEP).clamp_min(1)


def _bfgs(hessian: Tensor, moved: Tensor, change: Tensor, fresh: Tensor) -> Tensor:
    """Update with Powell's damping, which lengthens steps where the curvature is negative."""
    curvature = (moved * change).sum(-1, keepdim=True)
    # The first step only set a length; what it measured sets the scale.
    measured = curvature / moved.square().sum(-1, keepdim=True)
    rescale = torch.where(fresh[:, None] & (curvature > 0), measured / hessian[:, :1, 0], 1.0)
    hessian = hessian * rescale.unsqueeze(-1)
    image = (hessian @ moved.unsqueeze(-1)).squeeze(-1)
    assumed = (moved * image).sum(-1, keepdim=True)
    blend = torch.where(curvature < 0.2 * assumed, 0.8 * assumed / (assumed - curvature), 1.0)
    change = blend * change + (1 - blend) * image
    gained = change / (moved * change).sum(-1, keepdim=True).sqrt()
    lost = image / assumed.sqrt()
    return hessian + gained[:, :, None] * gained[:, None] - lost[:, :, None] * lost[:, None]
