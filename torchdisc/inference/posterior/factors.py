"""The Cholesky factors of growing data sets under K parameter values, one row per observation.

An observation costs n²/2 multiplications for each value. No matrix is decomposed, and nothing is
read back from the device. The values are the last axis, so each operation takes them all at once.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc.gaussian.factor import SINGULAR, Factor, diagonal, log_determinant
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.conditioned import Conditioned
from torchdisc.inference.posterior.sites import AtValues, Column, Sites


@dataclass(eq=False)
class _Rows:
    """Memory that factors share with those that they grew from, which read only its first rows."""

    lower: Tensor
    """L, row after row as far as the diagonal, (B, room · (room + 1) / 2, K)."""
    whitened: Tensor
    """L⁻¹ times the trend's basis and y, (B, room, c + 1, K)."""
    filled: int = 0
    edition: int = 0
    """Counts the times that rows were overwritten, which spoils them for earlier readers."""


@dataclass(frozen=True, eq=False)
class Factors:
    """Of B data sets of n observations."""

    rows: _Rows
    n: int
    log_det: Tensor
    """Of the covariance, (B, K); +inf where singular."""
    triangle: Tensor
    """R in the QR decomposition of the whitened columns, (B, c + 1, c + 1, K)."""
    edition: int = 0

    @classmethod
    def empty(cls, like: Tensor, count: int, values: int, terms: int, room: int) -> "Factors":
        """For `count` data sets of up to `room` observations, with this many terms in the trend."""
        lower = like.new_empty(count, _start(room), values)
        rows = _Rows(lower, like.new_empty(count, room, terms + 1, values))
        triangle = like.new_zeros(count, terms + 1, terms + 1, values)
        return cls(rows, 0, like.new_zeros(count, values), triangle)

    @staticmethod
    def doubles(values: int, terms: int, room: int) -> int:
        """The memory for one data set."""
        return values * (_start(room) + (room + terms + 1) * (terms + 1))

    @property
    def room(self) -> int:
        return self.rows.whitened.shape[1]

    @property
    def is_intact(self) -> bool:
        return self.edition == self.rows.edition

    def log_likelihood(self, integrand: Integrand) -> Tensor:
        """(B, K); −inf where singular."""
        logs = 2 * self.triangle.diagonal(dim1=1, dim2=2).clamp_min(1e-100).log()
        log_det = self.log_det + logs[..., :-1].sum(-1)
        value = integrand.log_likelihood(log_det, logs[..., -1], self.n)
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def with_observation(self, model: AtValues, design: Sites, site: Sites, y: Tensor) -> "Factors":
        """With y (B,) at one more site. `design` holds the n sites so far."""
        n, rows = self.n, self.rows
        if rows.filled > n or n == self.room:
            rows = self._copied(slice(None), max(self.room, room_for(n)))
        rows.filled, row = n + 1, rows.lower[:, _start(n) : _start(n + 1)]
        row[:, n] = model.variance(site)[..., 0]
        rows.whitened[:, n, :-1] = site.basis.mT
        rows.whitened[:, n, -1] = y.unsqueeze(-1) - model.mean(site)[..., 0]
        triangle = self.triangle.clone()
        _complete_row(
            rows.lower, rows.whitened, triangle, model.column(design, site, row.shape[-1])
        )
        log_det = torch.add(self.log_det, row[:, n].log(), alpha=2)
        return Factors(rows, n + 1, log_det, triangle, rows.edition)

    def fill(self, data_sets: slice | Tensor, values: slice, given: Conditioned) -> None:
        """Write the factors of some data sets and values, from a whole factorisation."""
        (lower, singular), fit = given.factor, given.regression
        for row in range(self.n):
            entries = lower[..., row, : row + 1].mT
            self.rows.lower[data_sets, _start(row) : _start(row + 1), values] = entries
        count = len(given.whitened_y)
        whitened = torch.cat([given.whitened_basis.expand(count, -1, -1, -1), given.whitened_y], -1)
        self.rows.whitened[data_sets, : self.n, :, values] = whitened.movedim(1, -1)
        self.log_det[data_sets, values] = log_determinant(lower).masked_fill(singular, torch.inf)
        triangle = whitened.new_zeros(*whitened.shape[:2], *self.triangle.shape[1:3])
        triangle[..., :-1, :-1], triangle[..., :-1, -1:] = fit.root.mT, fit.root.mT @ fit.weights
        diagonal(triangle)[..., -1] = given.squares[..., 0].sqrt()
        self.triangle[data_sets, ..., values] = triangle.movedim(1, -1)

    def to_fill(self, n: int) -> "Factors":
        """Factors of n observations in this memory, which earlier readers can no longer use."""
        self.rows.filled, self.rows.edition = n, self.rows.edition + 1
        return Factors(self.rows, n, self.log_det.clone(), self.triangle.clone(), self.rows.edition)

    def restarted(self, count: int, start: "Factors") -> "Factors":
        """Copies of one data set's factors, in this memory, whose last user is done."""
        rows, n = _Rows(self.rows.lower[:count], self.rows.whitened[:count], start.n), start.n
        rows.lower[:, : _start(n)] = start.rows.lower[:, : _start(n)]
        rows.whitened[:, :n] = start.rows.whitened[:, :n]
        return Factors(
            rows, n, start.log_det.repeat(count, 1), start.triangle.repeat(count, 1, 1, 1)
        )

    def of(self, data_sets: slice | Tensor) -> "Factors":
        """Those of some of the data sets. A slice shares their memory, and is for reading only."""
        if isinstance(data_sets, slice):
            rows = _Rows(self.rows.lower[data_sets], self.rows.whitened[data_sets], self.room + 1)
        else:
            rows = self._copied(data_sets, self.room)
        log_det, triangle = self.log_det[data_sets], self.triangle[data_sets]
        return replace(self, rows=rows, log_det=log_det, triangle=triangle, edition=0)

    def as_matrices(self, index: Tensor) -> Factor:
        """The factors (B, S, n, n) of the values at `index` (B, S)."""
        size = _start(self.n)
        packed = self.rows.lower[:, :size].gather(-1, index.unsqueeze(1).expand(-1, size, -1))
        lower = packed.new_zeros(*index.shape, self.n, self.n)
        for row in range(self.n):
            lower[..., row, : row + 1] = packed[:, _start(row) : _start(row + 1)].mT
        return Factor(lower, self.log_det.gather(-1, index) == torch.inf)

    def _copied(self, data_sets: slice | Tensor, room: int) -> _Rows:
        (count, values), terms = self.log_det[data_sets].shape, self.triangle.shape[1] - 1
        rows = Factors.empty(self.log_det, count, values, terms, room).rows
        rows.lower[:, : _start(self.n)] = self.rows.lower[data_sets, : _start(self.n)]
        rows.whitened[:, : self.n] = self.rows.whitened[data_sets, : self.n]
        rows.filled = self.n
        return rows


def room_for(n: int) -> int:
    """Room to grow, so that factors are seldom copied."""
    return n + max(8, n // 8)


def _start(row: int) -> int:
    return row * (row + 1) // 2


def _complete_row(lower: Tensor, whitened: Tensor, triangle: Tensor, column: Column) -> None:
    """In place, take a new row from its variance and raw columns to what `Factors` keeps.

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
