"""Recurrences along the rows of a series, in O(n) work and O(log n) operations of torch.

Two steps of each recurrence compose to one of the same kind, so neighbours are joined in pairs, the
shorter problem is solved, and the states in between are filled in (Särkkä and García-Fernández,
2021). Small matrices are stored as (..., J, K, n), so that each operation runs along the rows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import most_at_once

Steps = Sequence[Tensor]
"""The matrices that describe n steps."""

_ROWS_AT_ONCE = 2**14


def times(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices (..., J, K, n) and (..., K, M, n)."""
    product = left[..., :1, :] * right[..., :1, :, :]
    for k in range(1, left.shape[-2]):
        product = torch.addcmul(product, left[..., k : k + 1, :], right[..., k : k + 1, :, :])
    return product


def transposed(matrices: Tensor) -> Tensor:
    return matrices.transpose(-3, -2)


class Recurrence(NamedTuple):
    """A kind of step. Its second matrix is where it takes a state of 0."""

    apply: Callable[[Steps, Tensor], Tensor]
    compose: Callable[[Steps, Steps], Steps]

    def along(
        self,
        n: int,
        steps_at: Callable[[slice], Steps],
        read: Callable[[slice, Tensor], Sequence[Tensor]],
        device: torch.device,
        backwards: bool = False,
    ) -> list[Tensor]:
        """Run from a state of 0, and return what `read` makes of the state before each step.

        The rows go in pieces, so that only those results (..., n) are ever held for all of them.
        """
        length, state, pieces = most_at_once(_ROWS_AT_ONCE, device), None, []
        direction = -1 if backwards else 1
        for start in range(0, n, length)[::direction]:
            rows = slice(start, start + length)
            steps = [matrices.flip(-1) if backwards else matrices for matrices in steps_at(rows)]
            states = self._scan(
                steps, torch.zeros_like(steps[1][..., :1]) if state is None else state
            )
            before, state = states[..., :-1], states[..., -1:]
            pieces.append(read(rows, before.flip(-1) if backwards else before))
        return [torch.cat(parts, dim=-1) for parts in zip(*pieces[::direction], strict=True)]

    def _scan(self, steps: Steps, first: Tensor) -> Tensor:
        """Return the states before each step and after the last."""
        if not (n := steps[0].shape[-1]):
            return first
        pairs = self.compose(_rows(steps, slice(0, n - 1, 2)), _rows(steps, slice(1, n, 2)))
        even = self._scan(pairs, first)
        odd = self.apply(_rows(steps, slice(0, n, 2)), even[..., : (n + 1) // 2])
        states = odd.new_empty(*odd.shape[:-1], n + 1)
        states[..., ::2], states[..., 1::2] = even, odd
        return states


def _congruence(factor: Tensor, matrices: Tensor) -> Tensor:
    """Return factor · matrices · factorᵀ."""
    return times(times(factor, matrices), transposed(factor))


def _linear(carry: Callable[[Tensor, Tensor], Tensor]) -> Recurrence:
    def apply(steps: Steps, state: Tensor) -> Tensor:
        return carry(steps[0], state) + steps[1]

    return Recurrence(
        apply, lambda first, second: (times(second[0], first[0]), apply(second, first[1]))
    )


def _riccati_step(steps: Steps, state: Tensor) -> Tensor:
    return _congruence(steps[0], _solved(times(state, steps[2]), state)) + steps[1]


def _riccati_pair(first: Steps, second: Steps) -> Steps:
    both = torch.cat(torch.broadcast_tensors(first[0], first[1]), dim=-2)
    carried, widened = _solved(times(first[1], second[2]), both).chunk(2, dim=-2)
    return (
        times(second[0], carried),
        _congruence(second[0], widened) + second[1],
        times(transposed(first[0]), times(second[2], carried)) + first[2],
    )


AFFINE = _linear(times)
"""X ← FX + C, for steps (F, C)."""
CONGRUENT = _linear(_congruence)
"""X ← FXFᵀ + C."""
RICCATI = Recurrence(_riccati_step, _riccati_pair)
"""X ← F(I − XM)⁻¹XFᵀ + C, for steps (F, C, M). X and M are symmetric, between 0 and I."""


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


def _rows(steps: Steps, rows: slice) -> Steps:
    return [matrices[..., rows] for matrices in steps]
