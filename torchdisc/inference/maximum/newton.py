"""Newton's method for many small bounded problems, with the batch axis last."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.maximum.tuples import take


class Expansion(NamedTuple):
    """A function of p variables, to second order, at K points."""

    value: Tensor
    """The values, (K,); +inf where the function does not exist."""
    gradient: Tensor
    """The gradients, (p, K)."""
    hessian: Tensor
    """The Hessians, (p, p, K)."""
    error: Tensor
    """The likely error of `value`, (K,)."""


class NewtonResult(NamedTuple):
    """The ends of K minimisations by Newton's method."""

    x: Tensor
    """The points, (p, K)."""
    value: Tensor
    """The function's values there, (K,)."""
    doubt: Tensor
    """How far each value may be from its minimum, by error or by stopping short, (K,)."""
    curvature: Tensor
    """The second derivative along each variable, (p, K)."""


_LAST_GAIN = 1e-6  # A step that promises less is taken on trust, and ends the descent.
_SHORT_STEP = 0.01
_STEPS = 60
_USUAL_STEPS = 4  # A descent that takes more is following a valley, or a tail that dies away.


def newton(
    expand: Callable[[Tensor, Tensor], Expansion],
    start: Tensor,
    low: Tensor,
    high: Tensor,
    reach: Tensor,
    bend: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> NewtonResult:
    """Minimise from `start` (p, K), with steps no longer than `reach` (p, 1).

    `expand` takes points and the numbers of their problems. Where a descent is slow, `bend` takes
    points and steps, and returns steps that follow a valley which is known to be curved.
    """
    rows = torch.arange(start.shape[-1], device=start.device)
    x, at, fraction = start, expand(start, rows), torch.ones_like(start[0])
    found = start.new_empty(2 * len(start) + 2, len(rows))
    for remaining in reversed(range(_STEPS)):
        step = _step(at, x, low, high, reach)
        gain = -(at.gradient * step).sum(0)
        going = (gain * fraction.clamp_max(1) > _LAST_GAIN).nonzero().squeeze(-1)
        if len(going) < len(rows) or not remaining:
            # On a plateau a small gain can belong to a long step, which cannot be trusted.
            is_short = (gain <= _LAST_GAIN) & (step.abs().amax(0) < _SHORT_STEP)
            last = torch.where(is_short, (x + step).clamp(low, high), x)
            value = at.value + (at.gradient * (last - x)).sum(0).nan_to_num(0.0) / 2
            doubt = torch.where(is_short, at.error, at.error + gain.abs() / 2)
            found[:, rows] = torch.cat([last, value[None], doubt[None], at.hessian.diagonal().T])
        if not len(going) or not remaining:
            break
        if len(going) < len(rows):
            rows, x, low, high, fraction, step = (
                tensor[..., going] for tensor in (rows, x, low, high, fraction, step)
            )
            at = take(at, (..., going))

        # The step ends at the first bound that it meets, so that it keeps its direction.
        room = torch.where(step > 0, high - x, x - low) / step.abs()
        room = torch.where(room > 0, room * (1 + 1e-9), torch.inf).amin(0)
        is_slow, fraction = remaining < _STEPS - _USUAL_STEPS, torch.minimum(fraction, room)
        step = step * fraction
        trial = (x + (bend(x, step) if bend and is_slow else step)).clamp(low, high)
        there = expand(trial, rows)
        accepted = (there.value < at.value) | ((room < 1e-6) & (there.value < torch.inf))
        longer: Tensor | float = 1.0
        if is_slow:  # A step that still goes downhill at its end, as on a tail, was too short.
            still_falls = ((there.gradient - at.gradient / 10) * step).sum(0) < 0
            longer = torch.where(still_falls, (2 * fraction).clamp(1, 4), 1.0)
        x = torch.where(accepted, trial, x)
        at = Expansion(*(torch.where(accepted, *pair) for pair in zip(there, at, strict=True)))
        fraction = torch.where(accepted, longer, fraction / 4)
    count = len(start)
    return NewtonResult(found[:count], found[count], found[count + 1], found[count + 2 :])


def _step(at: Expansion, x: Tensor, low: Tensor, high: Tensor, reach: Tensor) -> Tensor:
    """Return the damped Newton step of the variables that are not pressed against a bound."""
    pressed = ((x <= low) & (at.gradient >= 0)) | ((x >= high) & (at.gradient <= 0))
    # Damping by the slope keeps flat directions in reach, and fades as the minimum nears.
    damping = at.gradient.abs() / reach + 1e-9
    matrix, right, rows = at.hessian, -at.gradient, []
    for index in range(len(x)):
        pivot = (matrix[0, 0].abs() + damping[index]).masked_fill_(pressed[index], torch.inf)
        rows.append((matrix[0, 1:], right[0], pivot))
        if len(matrix) > 1:
            column = matrix[1:, 0] / pivot
            matrix = torch.addcmul(matrix[1:, 1:], column.unsqueeze(1), matrix[0, 1:], value=-1)
            right = torch.addcmul(right[1:], column, right[0], value=-1)
    step = x[:0]
    for others, target, pivot in reversed(rows):
        known = target - (others * step).sum(0) if len(step) else target
        step = torch.cat([(known / pivot).unsqueeze(0), step])
    return step / (step.abs() / reach).amax(0).clamp_min(1)
