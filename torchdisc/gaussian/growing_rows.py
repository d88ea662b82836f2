"""Two ways to store growing Cholesky factors, and how each gains a row.

Compiled functions, and a CPU's vector units, work on many parameter values side by side, one row
after another. In torch on a GPU each row would be several launches, so there every factor is a
matrix of its own, and a few batched products and solves do the same.
"""

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc.gaussian.factor import SINGULAR, whiten

_TINY = 1e-150
_BANDS = 4  # A solve reads a whole square. In this many bands, five eighths of it are read.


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

    def by_value(self) -> Tensor:
        """Return the covariances under each value, (B or 1, K, n)."""
        return self.entries.mT.index_select(1, self.kernel).mul_(self.factor.unsqueeze(-1))


class Observation(NamedTuple):
    """One more observation in each of B data sets, as K values see it."""

    column: Column
    variance: Tensor
    """Its variance, which broadcasts to (B, K)."""
    basis: Tensor
    """The terms of the trend at its site, (B or 1, c)."""
    residual: Tensor
    """Its value less the rest of the mean, which broadcasts to (B, K)."""


class Rows(ABC):
    """The factors of B data sets under K values, with the trend's terms and y whitened by them.

    Factors share this memory with those that they grew from, which read only its first rows.
    """

    def __init__(self, arrays: tuple[Tensor, ...], room: int, filled: int = 0) -> None:
        self.arrays = arrays
        """All that is stored, with the data sets on the first axis."""
        self.room = room
        self.filled = filled
        self.edition = 0
        """How often rows have been overwritten, after which earlier readers cannot use them."""

    @classmethod
    def empty(cls, like: Tensor, count: int, values: int, terms: int, room: int) -> Self:
        """Reserve for `count` data sets of up to `room` rows, with this many terms in the trend."""
        return cls(tuple(like.new_empty(count, *s) for s in cls.shapes(values, terms, room)), room)

    def of(self, data_sets: slice, filled: int) -> Self:
        """Return some data sets' share of this memory."""
        return type(self)(tuple(array[data_sets] for array in self.arrays), self.room, filled)

    def stored_as(self, storage: type["Rows"], n: int) -> "Rows":
        """Return the first n rows in this storage, copied only if it is another."""
        if isinstance(self, storage):
            return self
        whitened = self.whitened(n)
        count, values, _, columns = whitened.shape
        every_value = torch.arange(values, device=whitened.device).expand(count, -1)
        rows = storage.empty(whitened, count, values, columns - 1, n)
        rows.write(slice(None), slice(None), self.matrices(n, every_value), whitened)
        return rows

    @staticmethod
    @abstractmethod
    def shapes(values: int, terms: int, room: int) -> list[tuple[int, ...]]:
        """Return the shape of each array, for one data set."""

    @abstractmethod
    def head(self, n: int) -> list[Tensor]:
        """Return the part of each array that holds the first n rows."""

    @abstractmethod
    def add(self, n: int, observation: Observation, triangle: Tensor) -> Tensor:
        """Write row n, and rotate its whitened part into `triangle` (B, c + 1, c + 1, K).

        Returns L's new diagonal entry, (B, K). That is infinite at a site that the others
        determine, so that later rows pass over it.
        """

    @abstractmethod
    def write(
        self, data_sets: slice | Tensor, values: slice, lower: Tensor, whitened: Tensor
    ) -> None:
        """Store whole factors (B, K, n, n), and the columns (B, K, n, c + 1) that they whiten."""

    @abstractmethod
    def matrices(self, n: int, index: Tensor) -> Tensor:
        """Return the factors (B, S, n, n) of the values at `index` (B, S)."""

    @abstractmethod
    def whitened(self, n: int) -> Tensor:
        """Return the whitened columns, (B, K, n, c + 1)."""


class PackedRows(Rows):
    """L, row after row as far as the diagonal, and the whitened columns. Values come last."""

    @staticmethod
    def shapes(values: int, terms: int, room: int) -> list[tuple[int, ...]]:
        return [(_start(room), values), (room, terms + 1, values)]

    def head(self, n: int) -> list[Tensor]:
        lower, whitened = self.arrays
        return [lower[:, : _start(n)], whitened[:, :n]]

    def add(self, n: int, observation: Observation, triangle: Tensor) -> Tensor:
        lower, whitened = self.arrays
        root = lower[:, _start(n) + n].copy_(observation.variance)
        whitened[:, n, :-1] = observation.basis.unsqueeze(-1)
        whitened[:, n, -1] = observation.residual
        # On a GPU, a loop over the rows would be slow however little they hold.
        work = lower[:, : _start(n + 1)].numel() if lower.is_cpu else math.inf
        terms = observation.basis.shape[-1]
        fused = compiled.function_for("complete_row", work, lower, n=n, width=terms)
        (fused or complete_row)(lower, whitened, triangle, observation.column, SINGULAR)
        return root

    def write(
        self, data_sets: slice | Tensor, values: slice, lower: Tensor, whitened: Tensor
    ) -> None:
        n = lower.shape[-1]
        rows, columns = torch.tril_indices(n, n, device=lower.device)
        for array, part in zip(self.head(n), (lower[..., rows, columns], whitened), strict=True):
            array[data_sets, ..., values] = part.movedim(1, -1)

    def matrices(self, n: int, index: Tensor) -> Tensor:
        packed = self.head(n)[0].gather(-1, index.unsqueeze(1).expand(-1, _start(n), -1)).mT
        numbers = torch.arange(n, device=index.device)
        places = (numbers.cumsum(0).unsqueeze(-1) + numbers).flatten()
        return packed.gather(-1, places.expand(*index.shape, -1)).unflatten(-1, (n, n)).tril_()

    def whitened(self, n: int) -> Tensor:
        return self.head(n)[1].movedim(-1, 1)


class SquareRows(Rows):
    """For each value, a matrix whose rows hold the whitened columns and then L."""

    @staticmethod
    def shapes(values: int, terms: int, room: int) -> list[tuple[int, ...]]:
        return [(values, room, terms + 1 + room)]

    def head(self, n: int) -> list[Tensor]:
        return [self.arrays[0][:, :, :n, : self._width + n]]

    def add(self, n: int, observation: Observation, triangle: Tensor) -> Tensor:
        shape, width = self.arrays[0].shape[:2], self._width
        earlier, new = self.head(n + 1)[0].flatten(0, 1).split([n, 1], dim=1)
        whitened, lower, row = earlier[..., :width], earlier[..., width:], new[..., width:-1].mT
        column = observation.column.by_value().expand(*shape, -1).flatten(0, 1).unsqueeze(-1)
        for start, stop in pairwise(sorted({n * band // _BANDS for band in range(_BANDS + 1)})):
            band, sides = lower[:, start:stop], column[:, start:stop]
            if start:
                sides = torch.baddbmm(sides, band[..., :start], row[:, :start], alpha=-1)
            row[:, start:stop] = whiten(band[..., start:stop], sides)
        root = _root(observation.variance, (row.mT @ row).view(shape), SINGULAR)
        new = new.view(*shape, -1)
        new[..., -1] = root
        new[..., : width - 1] = observation.basis.unsqueeze(1)
        new[..., width - 1] = observation.residual
        new = new[..., :width].sub_((row.mT @ whitened).view(*shape, width))
        _rotate_in(triangle, new.div_(root.unsqueeze(-1)).mT)
        return root

    def write(
        self, data_sets: slice | Tensor, values: slice, lower: Tensor, whitened: Tensor
    ) -> None:
        rows = torch.cat([whitened, lower.expand(*whitened.shape[:2], -1, -1)], dim=-1)
        self.head(lower.shape[-1])[0][data_sets, values] = rows

    def matrices(self, n: int, index: Tensor) -> Tensor:
        data_sets = torch.arange(len(index), device=index.device).unsqueeze(-1)
        return self.head(n)[0][data_sets, index, :, self._width :]

    def whitened(self, n: int) -> Tensor:
        return self.head(n)[0][..., : self._width]

    @classmethod
    def empty(cls, like: Tensor, count: int, values: int, terms: int, room: int) -> Self:
        rows = super().empty(like, count, values, terms, room)
        rows.arrays[0].zero_()  # Nothing is ever written above the diagonal.
        return rows

    @property
    def _width(self) -> int:
        return self.arrays[0].shape[-1] - self.room


def storage_for(like: Tensor, terms: int, room: int) -> type[Rows]:
    """Return the quickest way to grow factors to `room` rows, on the device of `like`."""
    if like.is_cpu or compiled.function_for(
        "complete_row", math.inf, like, n=room - 1, width=terms
    ):
        return PackedRows
    return SquareRows


def complete_row(
    lower: Tensor, whitened: Tensor, triangle: Tensor, column: Column, least: float
) -> None:
    """Turn a new row's variance and raw columns into what `PackedRows` keeps, in place.

    `least` is the least share of its variance that a regular pivot has.
    """
    n = column.entries.shape[1]
    row, variance = lower[:, _start(n) : _start(n) + n], lower[:, _start(n) + n]
    entries = column.entries.gather(-1, column.kernel.expand(*column.entries.shape[:2], -1))
    torch.mul(entries.expand_as(row), column.factor, out=row)
    for i in range(n):
        earlier = lower[:, _start(i) : _start(i + 1)]
        row[:, i].sub_((earlier[:, :i] * row[:, :i]).sum(1)).div_(earlier[:, i])
    root = variance.copy_(_root(variance, row.square().sum(1), least))
    new = whitened[:, n].sub_((row.unsqueeze(2) * whitened[:, :n]).sum(1)).div_(root.unsqueeze(1))
    _rotate_in(triangle, new)


def _start(row: int) -> int:
    return row * (row + 1) // 2


def _root(variance: Tensor, explained: Tensor, least: float) -> Tensor:
    pivot = variance - explained
    return torch.where(pivot > least * variance, pivot, torch.inf).sqrt_()


def _rotate_in(triangle: Tensor, row: Tensor) -> None:
    """Add a row (B, c + 1, K) to QR decompositions (B, c + 1, c + 1, K), by Givens rotations.

    Unlike sums of squares, those lose no digits to a large mean.
    """
    for j in range(row.shape[1] - 1):
        old = triangle[:, j, j:]
        corner = old[:, :1].clamp_min(_TINY)  # Two zeros then make no rotation.
        length = torch.hypot(corner, row[:, :1])
        cosine, sine = corner / length, row[:, :1] / length
        rest = torch.addcmul(cosine * row[:, 1:], sine, old[:, 1:], value=-1)
        old.mul_(cosine).addcmul_(sine, row)
        row = rest
    triangle[:, -1, -1].hypot_(row[:, 0])
