"""Many small bounded minimisations at once, each with its own convergence test."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchdisc.gaussian.factor import solve_triangular, whiten
from torchdisc.inference.maximum.tuples import put, take

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""A function from points (K, p) and their problems (K,) to values, +inf if none, and gradients."""

_SUFFICIENT_DECREASE = 1e-4
_SMALLEST_STEP = 1e-10
_LONGEST_STEP = 2.0
_LEAST_CURVATURE = 0.2  # The share of the assumed curvature that one update must leave.
# Within this many evaluations, a step that is refused has usually just left the basin.
_SETTLING = 20
_BETWEEN_POLLS = 4  # The evaluations after which a GPU is asked which problems have ended.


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


class _State(NamedTuple):
    """Where K minimisations stand."""

    x: Tensor
    """The best points so far, (K, p)."""
    value: Tensor
    gradient: Tensor
    hessian: Tensor
    """The estimates of the curvature, (K, p, p)."""
    fraction: Tensor
    """How much of a full step is to be tried next, (K,)."""
    fresh: Tensor
    """Where the curvature is still a guess, (K,)."""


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
    value, gradient = objective(x, rows)
    is_feasible = _is_feasible(value, gradient)
    value, gradient = value.where(is_feasible, torch.inf), gradient.where(is_feasible[:, None], 0.0)
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    hessian = eye * gradient.norm(dim=-1).clamp_min(tolerance)[:, None, None] * 2
    ends = _State(x, value, gradient, hessian, torch.ones_like(value), torch.ones_like(is_feasible))

    state, box = take(ends, rows), (low, high)
    infinity = x.new_full((), torch.inf)
    between_polls = 1 if x.is_cpu else _BETWEEN_POLLS
    for count in range(evaluations):
        slope, step = _newton_step(state, *box, eye)
        step = step * state.fraction[:, None]
        going = (_largest(slope) > tolerance) & (_largest(step) > _SMALLEST_STEP)
        if count % between_polls == 0:
            kept = going.nonzero().squeeze(-1)
            if not len(kept):
                break
            if len(kept) < len(rows):
                put(ends, rows, state)
                state, rows, step, going = take(state, kept), rows[kept], step[kept], going[kept]
                box = low[rows], high[rows]
        trial = (state.x + step).clamp(*box)
        value, gradient = objective(trial, rows)
        # A problem that has ended has its steps refused until the next poll.
        value = value.where(going & _is_feasible(value, gradient), infinity)
        state = _advanced(state, step, trial, value, gradient, least_gain, count >= _SETTLING)
    put(ends, rows, state)

    slope, step = _newton_step(ends, low, high, eye)
    return Minimum(ends.x, ends.value, _largest(slope), -_dot(slope, step) / 2)


def free_to_move(x: Tensor, gradient: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Mark the variables that have room to go downhill, which is upwards if the slope is 0."""
    return torch.where(gradient > 0, x > low, x < high)


def _is_feasible(value: Tensor, gradient: Tensor) -> Tensor:
    """Say where values (K,) and gradients (K, p) are finite, in fewer launches than `isfinite`."""
    return (value + gradient.sum(-1)).abs() < torch.inf


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner products (K,) of vectors (K, p), in one launch."""
    return torch.bmm(first.unsqueeze(1), second.unsqueeze(2)).view(-1)


def _largest(vectors: Tensor) -> Tensor:
    return vector_norm(vectors, torch.inf, dim=-1)


def _newton_step(state: _State, low: Tensor, high: Tensor, eye: Tensor) -> tuple[Tensor, Tensor]:
    """Return the projected gradient and a full step, (K, p) each."""
    free = free_to_move(state.x, state.gradient, low, high)
    slope = state.gradient * free
    reduced = state.hessian.where(free.unsqueeze(-1) & free.unsqueeze(-2), eye)
    lower, info = torch.linalg.cholesky_ex(reduced)
    uphill = solve_triangular(lower.mT, whiten(lower, slope.unsqueeze(-1)), upper=True).squeeze(-1)
    uphill = uphill.where((info == 0).unsqueeze(-1), slope)
    return slope, uphill / (_largest(uphill) / -_LONGEST_STEP).clamp_max(-1).unsqueeze(-1)


def _advanced(
    state: _State,
    step: Tensor,
    trial: Tensor,
    value: Tensor,
    gradient: Tensor,
    least_gain: float,
    has_settled: bool,
) -> _State:
    """Take or refuse steps (K, p), which the bounds cut short at `trial`.

    The `value` (K,) is the objective there, or +inf, and then the `gradient` (K, p) is void.
    """
    moved, change = trial - state.x, gradient - state.gradient
    expected, gained = _dot(moved, state.gradient), state.value - value
    accepted = gained > (expected * -_SUFFICIENT_DECREASE).clamp_min(0)
    curvature = _dot(moved, change)
    hessian, fresh = state.hessian, state.fresh
    if has_settled:
        # Where a plateau ends in a wall, as where a bound takes hold of a closed form, only the
        # refused steps meet the wall. Without them a search creeps along it for hundreds of steps.
        learns = accepted | ((curvature > 0) & (value < torch.inf))
    else:
        # The first step only set a length; what it measured sets the scale.
        measured = curvature / _dot(moved, moved) / hessian[:, 0, 0]
        hessian = hessian * measured.where(fresh & (curvature > 0), 1.0)[:, None, None]
        learns, fresh = accepted, fresh & ~accepted
    hessian = _bfgs(hessian, moved, change, curvature).where(learns[:, None, None], state.hessian)

    shrink = (expected / (gained + expected) / 2).nan_to_num_(0.0).clamp_(0.1, 0.5)
    # Once the expected gain is lost in the value's rounding, no shorter step can be judged.
    shrink.masked_fill_((expected / state.value).abs() < 1e-14, 0.0)
    fraction = (state.fraction * shrink).masked_fill_(accepted, 1.0)
    is_slight = (_dot(step, state.gradient) > -least_gain) & (gained < least_gain)
    # A shortened step that was accepted says nothing of what a full one would gain.
    fraction.masked_fill_(is_slight & (fraction <= state.fraction), 0.0)
    return _State(
        trial.where(accepted[:, None], state.x),
        value.where(accepted, state.value),
        gradient.where(accepted[:, None], state.gradient),
        hessian,
        fraction,
        fresh,
    )


def _bfgs(hessian: Tensor, moved: Tensor, change: Tensor, curvature: Tensor) -> Tensor:
    """Update with Powell's damping, which lengthens steps where the curvature is negative."""
    image = (hessian @ moved.unsqueeze(-1)).squeeze(-1)
    assumed = _dot(moved, image)
    damped = curvature.maximum(_LEAST_CURVATURE * assumed)
    # The change is blended with the one that was assumed, until it shows that much curvature.
    blend = ((assumed - damped) / (assumed - curvature)).nan_to_num_(1.0)
    change = image.lerp(change, blend[:, None])
    gained, lost = change / damped[:, None], image / assumed[:, None]
    hessian = hessian.addcmul(gained[:, :, None], change[:, None])
    return hessian.addcmul_(lost[:, :, None], image[:, None], value=-1)
