"""Recurrences along the rows of a series, in O(n) work and O(log n) operations of torch.

Two steps of each recurrence compose to one of the same kind, so neighbours are joined in pairs, the
shorter problem is solved, and the states in between are filled in (Särkkä and García-Fernández,
2021). Small matrices are stored as (..., J, K, n), so that each operation runs along the rows.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdisc._memory import most_at_once

Steps = Sequence[Tensor]
"""The matrices that describe n steps."""

_ROWS_AT_ONCE = 2**15


def times(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices (..., J, K, n) and (..., K, M, n)."""
    product = left[..., :1, :] * right[..., :1, :, :]
    for k in range(1, left.shape[-2]):
        product = torch.addcmul(product, left[..., k : k + 1, :], right[..., k : k + 1, :, :])
    return product


def transposed(matrices: Tensor) -> Tensor:
    return matrices.transpose(-3, -2)


def affine_states(factor: Tensor, shift: Tensor) -> Tensor:
    """Return X before each step of X ← factor X + shift, from 0. The shape is that of `shift`."""

    def apply(steps: Steps, state: Tensor) -> Tensor:
        return times(steps[0], state) + steps[1]

    def compose(first: Steps, second: Steps) -> Steps:
        return times(second[0], first[0]), apply(second, first[1])

    return _states((factor, shift), apply, compose)


def congruent_states(factor: Tensor, shift: Tensor) -> Tensor:
    """Return X before each step of X ← factor X factorᵀ + shift, from 0."""

    def apply(steps: Steps, state: Tensor) -> Tensor:
        return times(times(steps[0], state), transposed(steps[0])) + steps[1]

    def compose(first: Steps, second: Steps) -> Steps:
        return times(second[0], first[0]), apply(second, first[1])

    return _states((factor, shift), apply, compose)


def riccati_states(factor: Tensor, shift: Tensor, information: Tensor) -> Tensor:
    """Return X before each step of X ← factor (I − X information)⁻¹ X factorᵀ + shift, from 0.

    X and the information are symmetric, and lie between 0 and I.
    """

    def apply(steps: Steps, state: Tensor) -> Tensor:
        widened = _solved(times(state, steps[2]), state)
        return times(times(steps[0], widened), transposed(steps[0])) + steps[1]

    def compose(first: Steps, second: Steps) -> Steps:
        both = torch.cat(torch.broadcast_tensors(first[0], first[1]), dim=-2)
        carried, widened = _solved(times(first[1], second[2]), both).chunk(2, dim=-2)
        return (
            times(second[0], carried),
            times(times(second[0], widened), transposed(second[0])) + second[1],
            times(transposed(first[0]), times(second[2], carried)) + first[2],
        )

    return _states((factor, shift, information), apply, compose)


def _solved(contraction: Tensor, sides: Tensor) -> Tensor:
    """Return (I − contraction)⁻¹ times the sides. Such a matrix needs no pivoting."""
    size = contraction.shape[-2]
    eye = torch.eye(size, dtype=sides.dtype, device=sides.device).unsqueeze(-1)
    rows = torch.cat([eye - contraction, sides.expand(*contraction.shape[:-2], -1, -1)], dim=-2)
    for k in range(size):
        pivot_row = rows[..., k : k + 1, 1:, :] / rows[..., k : k + 1, :1, :].clamp_min(1e-30)
        rows = torch.addcmul(rows[..., 1:, :], rows[..., :1, :], pivot_row, value=-1)
        rows[..., k : k + 1, :, :] = pivot_row
    return rows


def _states(
    steps: Steps,
    apply: Callable[[Steps, Tensor], Tensor],
    compose: Callable[[Steps, Steps], Steps],
) -> Tensor:
    """Return the state before each step. `steps[1]` is where each step takes a state of 0."""

    def scan(steps: Steps, first: Tensor) -> Tensor:
        """Return the states before each step and after the last."""
        if not (n := steps[0].shape[-1]):
            return first
        pairs = compose(_rows(steps, slice(0, n - 1, 2)), _rows(steps, slice(1, n, 2)))
        even = scan(pairs, first)
        odd = apply(_rows(steps, slice(0, n, 2)), even[..., : (n + 1) // 2])
        states = odd.new_empty(*odd.shape[:-1], n + 1)
        states[..., ::2], states[..., 1::2] = even, odd
        return states

    shift, pieces = steps[1], []
    state, length = torch.zeros_like(shift[..., :1]), most_at_once(_ROWS_AT_ONCE, shift.device)
    for start in range(0, shift.shape[-1], length):
        states = scan(_rows(steps, slice(start, start + length)), state)
        pieces.append(states[..., :-1])
        state = states[..., -1:]
    return torch.cat(pieces, dim=-1)


def _rows(steps: Steps, rows: slice) -> Steps:
    return [matrices[..., rows] for matrices in steps]
