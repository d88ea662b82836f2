"""The Cholesky factors of growing data sets under K parameter values, one row per observation.

An observation costs some n² multiplications for each value. No matrix is decomposed, and nothing
is read back from the device.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.factor import Factor, diagonal
from torchdisc.gaussian.growing_rows import Observation, Rows, storage_for


@dataclass(frozen=True, eq=False)
class GrowingCholesky:
    """Cholesky factors of B data sets under K values, which gain a row with each observation."""

    rows: Rows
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
        triangle = like.new_zeros(count, terms + 1, terms + 1, values)
        rows = storage_for(like, terms, room).empty(like, count, values, terms, room)
        return cls(rows, 0, like.new_zeros(count, values), triangle)

    @staticmethod
    def doubles(like: Tensor, values: int, terms: int, room: int) -> int:
        """Return the memory for one data set."""
        shapes = storage_for(like, terms, room).shapes(values, terms, room)
        return sum(map(math.prod, shapes)) + values * (terms + 1) ** 2

    @property
    def room(self) -> int:
        """The number of observations that the memory can hold."""
        return self.rows.room

    @property
    def is_intact(self) -> bool:
        """Whether its rows have not been overwritten."""
        return self.edition == self.rows.edition

    def misfits(self) -> tuple[Tensor, Tensor]:
        """Return the contrasts' log determinant and the log residual squares, (B, K) each."""
        logs = torch.xlogy(2, self.triangle.diagonal(dim1=1, dim2=2).clamp_min(1e-100))
        return self.log_det + logs[..., :-1].sum(-1), logs[..., -1]

    def extended(self, observation: Observation) -> "GrowingCholesky":
        """Return the factors with one more observation."""
        n, rows = self.n, self.rows
        if rows.filled > n or n == self.room:
            rows = self._copied(slice(None), max(self.room, room_for(n)))
        rows.filled, triangle = n + 1, self.triangle.clone()
        log_det = torch.add(self.log_det, rows.add(n, observation, triangle).log(), alpha=2)
        return GrowingCholesky(rows, n + 1, log_det, triangle, rows.edition)

    def fill(self, data_sets: slice | Tensor, values: slice, whole: Conditioned) -> None:
        """Write the factors of some data sets and values, from a whole factorisation."""
        fit = whole.regression
        basis = whole.whitened_basis.expand(*whole.whitened.shape[:2], -1, -1)
        whitened = torch.cat([basis, whole.whitened], -1)
        self.rows.write(data_sets, values, whole.solver.root, whitened)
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

    @classmethod
    def joined(cls, parts: Sequence["GrowingCholesky"]) -> "GrowingCholesky":
        """Return the data sets of factors that have the same size and room, one after another."""
        first = parts[0]
        arrays = tuple(map(torch.cat, zip(*(part.rows.arrays for part in parts), strict=True)))
        log_det = torch.cat([part.log_det for part in parts])
        triangle = torch.cat([part.triangle for part in parts])
        return cls(type(first.rows)(arrays, first.room, first.n), first.n, log_det, triangle)

    def restarted(self, count: int, start: "GrowingCholesky") -> "GrowingCholesky":
        """Return `count` copies of some factors, in this memory, whose last user is done."""
        n, size = start.n, len(start.log_det)
        rows = self.rows.of(slice(count * size), n)
        sources = start.rows.stored_as(type(rows), n).head(n)
        for array, first in zip(rows.head(n), sources, strict=True):
            array.unflatten(0, (count, size)).copy_(first)
        return GrowingCholesky(
            rows, n, start.log_det.repeat(count, 1), start.triangle.repeat(count, 1, 1, 1)
        )

    def of(self, data_sets: slice | Tensor) -> "GrowingCholesky":
        """Return the factors of some data sets. A slice shares memory, and is for reading only."""
        if isinstance(data_sets, slice):
            rows = self.rows.of(data_sets, self.room + 1)
        else:
            rows = self._copied(data_sets, self.room)
        log_det, triangle = self.log_det[data_sets], self.triangle[data_sets]
        return replace(self, rows=rows, log_det=log_det, triangle=triangle, edition=0)

    def as_matrices(self, index: Tensor) -> Factor:
        """Return the factors (B, S, n, n) of the values at `index` (B, S)."""
        return Factor(
            self.rows.matrices(self.n, index), self.log_det.gather(-1, index) == torch.inf
        )

    def whitened(self, index: Tensor) -> Tensor:
        """Return the trend's terms and y, whitened by those factors, (B, S, n, c + 1)."""
        data_sets = torch.arange(len(index), device=index.device).unsqueeze(-1)
        return self.rows.whitened(self.n)[data_sets, index]

    def empty_like(self, count: int, room: int) -> "GrowingCholesky":
        """Reserve for `count` data sets like these, of up to `room` rows."""
        _, _, columns, values = self.triangle.shape
        return self.empty(self.log_det, count, values, columns - 1, room)

    def _copied(self, data_sets: slice | Tensor, room: int) -> Rows:
        n, rows = self.n, self.empty_like(len(self.log_det[data_sets]), room).rows
        sources = self.rows.stored_as(type(rows), n).head(n)
        for array, source in zip(rows.head(n), sources, strict=True):
            array.copy_(source[data_sets])
        rows.filled = n
        return rows


def room_for(n: int) -> int:
    """Return how many rows to reserve for n, so that growing factors are seldom copied."""
    return n + max(8, n // 8)
