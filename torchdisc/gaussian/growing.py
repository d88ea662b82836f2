"""The Cholesky factors of growing data sets under K parameter values, one row per observation.

An observation costs n²/2 multiplications for each value. No matrix is decomposed, and nothing is
read back from the device. The values are the last axis, so each operation takes them all at once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.factor import SINGULAR, Factor, diagonal


class Column(NamedTuple):
    """Covariances with one more site: `factor[k] * entries[..., kernel[k]]` under value k."""

    entries: Tensor
    """The covariances under G distinct kernels, (B or 1, n, G)."""
    kernel: Tensor
    """Which of those each value has, (K,)."""
    factor: Tensor
    """The multiple of that kernel, (K,)."""

    @classmethod
    def of(cls, entries: Tensor) -> "Column":
        """Wrap covariances (B or 1, n, K), for values that each have a kernel of their own."""
        count = entries.shape[-1]
        return cls(entries, torch.arange(count, device=entries.device), entries.new_ones(count))


@dataclass(eq=False)
class _Rows:
    """Memory that factors share with those that they grew from, which read only its first rows."""

    lower: Tensor
    """L, row after row as far as the diagonal, (B, room · (room + 1) / 2, K)."""
    whitened: Tensor
    """L⁻¹ times the trend's basis and y, (B, room, c + 1, K)."""
    filled: int = 0
    edition: int = 0
    """How often rows have been overwritten, after which earlier readers cannot use them."""


@dataclass(frozen=True, eq=False)
class GrowingCholesky:
    """Cholesky factors of B data sets under K values, which gain a row with each observation."""

    rows: _Rows
    n: int
    log_det: Tensor
    """The log determinant of the covariance, (B, K); +inf where singular."""
    triangle: Tensor
    """R in the QR decomposition of the whitened columns, (B, c + 1, c + 1, K)."""
    edition: int = 0

    @classmethod
    def empty(
        cls, like: Tensor, count: int, values: int, terms: int, room: int
    ) -> "GrowingCholesky":
        """Reserve for `count` data sets of up to `room` rows, with this many terms in the trend."""
        lower = like.new_empty(count, _start(room), values)
        rows = _Rows(lower, like.new_empty(count, room, terms + 1, values))
        triangle = like.new_zeros(count, terms + 1, terms + 1, values)
        return cls(rows, 0, like.new_zeros(count, values), triangle)

    @staticmethod
    def doubles(values: int, terms: int, room: int) -> int:
        """Return the memory for one data set."""
        return values * (_start(room) + (room + terms + 1) * (terms + 1))

    @property
    def room(self) -> int:
        """The number of observations that the memory can hold."""
        return self.rows.whitened.shape[1]

    @property
    def is_intact(self) -> bool:
        """Whether its rows have not been overwritten."""
        return self.edition == self.rows.edition

    def misfits(self) -> tuple[Tensor, Tensor]:
        """Return the contrasts' log determinant and the log residual squares, (B, K) each."""
        logs = 2 * self.triangle.diagonal(dim1=1, dim2=2).clamp_min(1e-100).log()
        return self.log_det + logs[..., :-1].sum(-1), logs[..., -1]

    def extended(
        self, column: Column, variance: Tensor, basis: Tensor, residual: Tensor
    ) -> "GrowingCholesky":
        """Return the factors with one more observation.

        It has this variance and residual (B, K), and the trend has the terms (B, c) there.
        """
        n, rows = self.n, self.rows
        if rows.filled > n or n == self.room:
            rows = self._copied(slice(None), max(self.room, room_for(n)))
        rows.filled, row = n + 1, rows.lower[:, _start(n) : _start(n + 1)]
        row[:, n] = variance
        rows.whitened[:, n, :-1] = basis.unsqueeze(-1)
        rows.whitened[:, n, -1] = residual
        triangle = self.triangle.clone()
        _complete_row(rows.lower, rows.whitened, triangle, column)
        log_det = torch.add(self.log_det, row[:, n].log(), alpha=2)
        return GrowingCholesky(rows, n + 1, log_det, triangle, rows.edition)

    def fill(self, data_sets: slice | Tensor, values: slice, whole: Conditioned) -> None:
        """Write the factors of some data sets and values, from a whole factorisation."""
        lower, fit = whole.solver.root, whole.regression
        for row in range(self.n):
            entries = lower[..., row, : row + 1].mT
            self.rows.lower[data_sets, _start(row) : _start(row + 1), values] = entries
        basis = whole.whitened_basis.expand(*whole.whitened.shape[:2], -1, -1)
        whitened = torch.cat([basis, whole.whitened], -1)
        self.rows.whitened[data_sets, : self.n, :, values] = whitened.movedim(1, -1)
        self.log_det[data_sets, values] = whole.solver.log_det
        triangle = whitened.new_zeros(*whitened.shape[:2], *self.triangle.shape[1:3])
        triangle[..., :-1, :-1], triangle[..., :-1, -1:] = fit.root.mT, fit.root.mT @ fit.weights
        diagonal(triangle)[..., -1] = whole.squares[..., 0].sqrt()
        self.triangle[data_sets, ..., values] = triangle.movedim(1, -1)

    def to_fill(self, n: int) -> "GrowingCholesky":
        """Return factors of n observations in this memory, which earlier readers then lose."""
        self.rows.filled, self.rows.edition = n, self.rows.edition + 1
        return GrowingCholesky(
            self.rows, n, self.log_det.clone(), self.triangle.clone(), self.rows.edition
        )

    def restarted(self, count: int, start: "GrowingCholesky") -> "GrowingCholesky":
        """Return copies of one data set's factors, in this memory, whose last user is done."""
        rows, n = _Rows(self.rows.lower[:count], self.rows.whitened[:count], start.n), start.n
        rows.lower[:, : _start(n)] = start.rows.lower[:, : _start(n)]
        rows.whitened[:, :n] = start.rows.whitened[:, :n]
        return GrowingCholesky(
            rows, n, start.log_det.repeat(count, 1), start.triangle.repeat(count, 1, 1, 1)
        )

    def of(self, data_sets: slice | Tensor) -> "GrowingCholesky":
        """Return the factors of some data sets. A slice shares memory, and is for reading only."""
        if isinstance(data_sets, slice):
            rows = _Rows(self.rows.lower[data_sets], self.rows.whitened[data_sets], self.room + 1)
        else:
            rows = self._copied(data_sets, self.room)
        log_det, triangle = self.log_det[data_sets], self.triangle[data_sets]
        return replace(self, rows=rows, log_det=log_det, triangle=triangle, edition=0)

    def as_matrices(self, index: Tensor) -> Factor:
        """Return the factors (B, S, n, n) of the values at `index` (B, S)."""
        size = _start(self.n)
        packed = self.rows.lower[:, :size].gather(-1, index.unsqueeze(1).expand(-1, size, -1))
        lower = packed.new_zeros(*index.shape, self.n, self.n)
        for row in range(self.n):
            lower[..., row, : row + 1] = packed[:, _start(row) : _start(row + 1)].mT
        return Factor(lower, self.log_det.gather(-1, index) == torch.inf)

    def _copied(self, data_sets: slice | Tensor, room: int) -> _Rows:
        (count, values), terms = self.log_det[data_sets].shape, self.triangle.shape[1] - 1
        rows = self.empty(self.log_det, count, values, terms, room).rows
        rows.lower[:, : _start(self.n)] = self.rows.lower[data_sets, : _start(self.n)]
        rows.whitened[:, : self.n] = self.rows.whitened[data_sets, : self.n]
        rows.filled = self.n
        return rows


def room_for(n: int) -> int:
    """Return how many rows to reserve for n, so that growing factors are seldom copied."""
    return n + max(8, n // 8)


def _start(row: int) -> int:
    return row * (row + 1) // 2


def _complete_row(lower: Tensor, whitened: Tensor, triangle: Tensor, column: Column) -> None:
    """Turn a new row's variance and raw columns into what `GrowingCholesky` keeps, in place.

    A site that the others determine gets an infinite root, so that later rows pass over it.
    """
    n = column.entries.shape[1]
    if fused := compiled.function_for("complete_row", lower[:, : _start(n + 1)].numel(), lower):
        fused(lower, whitened, triangle, column, SINGULAR)
        return
    row, variance = lower[:, _start(n) : _start(n) + n], lower[:, _start(n) + n]
    row.copy_(column.entries.gather(-1, column.kernel.expand(*column.entries.shape[:2], -1)))
    row.mul_(column.factor)
    for i in range(n):
        earlier = lower[:, _start(i) : _start(i + 1)]
        row[:, i].sub_((earlier[:, :i] * row[:, :i]).sum(1)).div_(earlier[:, i])
    pivot = variance - row.square().sum(1)
    root = variance.copy_(torch.where(pivot > SINGULAR * variance, pivot, torch.inf).sqrt())
    new = whitened[:, n].sub_((row.unsqueeze(2) * whitened[:, :n]).sum(1)).div_(root.unsqueeze(1))

    # Givens rotations add the row to the QR decomposition, and so lose no digits to a large mean.
    for j in range(len(new[0])):
        old = triangle[:, j]
        length = torch.hypot(old[:, j], new[:, j]).unsqueeze(1)
        cosine = torch.where(length > 0, old[:, j, None] / length, 1.0)
        sine = torch.where(length > 0, new[:, j, None] / length, 0.0)
        triangle[:, j], new = cosine * old + sine * new, cosine * new - sine * old
