"""Two ways to store growing Cholesky factors, and how each gains a row.

Compiled functions solve with L itself, for many parameter values side by side. Torch is quicker
with L⁻¹, which makes a new row two batched products. But that loses one or two more digits near a
singular matrix, and so serves only where the noise rules those out.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import SINGULAR, Factor, identity, whiten, whiten_vector
from torchdisc.gaussian.solvers import Dense
from torchdisc.gaussian.solvers.inverted import Inverted

_TINY = 1e-150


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
    def solver(self, n: int, index: Tensor, singular: Tensor) -> Dense:
        """Return the first n rows under the values at `index` (B, S), with that batch."""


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
        work, terms = lower[:, : _start(n + 1)].numel(), observation.basis.shape[-1]
        fused = compiled.function_for("complete_row", work, lower, n=n, terms=terms)
        (fused or complete_row)(lower, whitened, triangle, observation.column, SINGULAR)
        return root

    def write(
        self, data_sets: slice | Tensor, values: slice, lower: Tensor, whitened: Tensor
    ) -> None:
        n = lower.shape[-1]
        rows, columns = torch.tril_indices(n, n, device=lower.device)
        for array, part in zip(self.head(n), (lower[..., rows, columns], whitened), strict=True):
            array[data_sets, ..., values] = part.movedim(1, -1)

    def read(self, n: int) -> tuple[Tensor, Tensor]:
        """Return the first n rows as `write` takes them."""
        lower, whitened = (array.movedim(-1, 1) for array in self.head(n))
        return _unpacked(lower, slice(0, n)).tril_(), whitened

    def solver(self, n: int, index: Tensor, singular: Tensor) -> Dense:
        packed = self.head(n)[0].mT.take_along_dim(index.unsqueeze(-1), 1)
        return Dense.from_factor(Factor(_unpacked(packed, slice(0, n)).tril_(), singular))


class InverseRows(Rows):
    """Each row of the whitened columns and then of L⁻¹, as a matrix (room, c + 1 + room)."""

    @staticmethod
    def shapes(values: int, terms: int, room: int) -> list[tuple[int, ...]]:
        return [(values, room, terms + 1 + room)]

    @classmethod
    def empty(cls, like: Tensor, count: int, values: int, terms: int, room: int) -> Self:
        rows = super().empty(like, count, values, terms, room)
        rows.arrays[0].zero_()  # Nothing is ever written above the diagonal.
        return rows

    def head(self, n: int) -> list[Tensor]:
        return [self.arrays[0][:, :, :n, : self._width + n]]

    def add(self, n: int, observation: Observation, triangle: Tensor) -> Tensor:
        matrices, width = self.arrays[0], self._width
        # L⁻¹ whitens the terms, y and the identity alike, so the raw row holds all three.
        row = matrices[:, :, n, : width + n + 1]
        earlier, shape = matrices[:, :, :n, : width + n + 1].flatten(0, 1), row.shape[:2]
        column = observation.column.by_value().expand(*shape, -1).flatten(0, 1).unsqueeze(1)
        loadings = column @ earlier[..., width:-1].mT
        root = _root(observation.variance, (loadings @ loadings.mT).view(shape), SINGULAR)
        new = (loadings @ earlier).view_as(row)
        new[..., : width - 1] -= observation.basis.unsqueeze(1)
        new[..., width - 1] -= observation.residual
        new[..., -1] = -1
        torch.div(new, -root.unsqueeze(-1), out=row)
        _rotate_in(triangle, row[..., :width].mT)
        return root

    def write(
        self, data_sets: slice | Tensor, values: slice, lower: Tensor, whitened: Tensor
    ) -> None:
        inverse = whiten(lower, identity(lower)).expand(*whitened.shape[:2], -1, -1)
        self.head(lower.shape[-1])[0][data_sets, values] = torch.cat([whitened, inverse], -1)

    def solver(self, n: int, index: Tensor, singular: Tensor) -> Dense:
        data_sets = torch.arange(len(index), device=index.device).unsqueeze(-1)
        return Inverted.from_inverse(self.head(n)[0][data_sets, index, :, self._width :], singular)

    @property
    def _width(self) -> int:
        return self.arrays[0].shape[-1] - self.room


def complete_row(
    lower: Tensor, whitened: Tensor, triangle: Tensor, column: Column, least: float
) -> None:
    """Turn a new row's variance and raw columns into what `PackedRows` keeps, in place.

    `least` is the least share of its variance that a regular pivot has.
    """
    (count, _, values), n = lower.shape, column.entries.shape[1]
    covariances = column.by_value().expand(count, -1, -1)

    def substituted(part: slice) -> Tensor:
        solved = covariances[part].clone()

        def of_band(rows: slice) -> None:
            band = _unpacked(lower[part].mT, rows)
            sides = solved[..., rows]
            if rows.start:
                sides = sides - (band[..., : rows.start] @ solved[..., : rows.start, None])[..., 0]
            solved[..., rows] = whiten_vector(band[..., rows], sides)

        in_chunks(of_band, n, 3 * solved.numel(), lower.device)
        return solved

    # CUDA's limit on a batch of matrices is that of `eigh`, which does not bind here.
    row = in_chunks(substituted, count, 3 * values * n * n, lower.device, limit=count).mT
    lower[:, _start(n) : _start(n) + n] = row
    variance = lower[:, _start(n) + n]
    root = variance.copy_(_root(variance, row.square().sum(1), least))
    new = whitened[:, n].sub_((row.unsqueeze(2) * whitened[:, :n]).sum(1)).div_(root.unsqueeze(1))
    _rotate_in(triangle, new)


def _start(row: int) -> int:
    return row * (row + 1) // 2


def _unpacked(packed: Tensor, rows: slice) -> Tensor:
    """Return some rows of packed triangles (..., ·), with other entries above the diagonal."""
    numbers = torch.arange(rows.stop, device=packed.device)
    places = numbers.cumsum(0)[rows, None] + numbers
    found = packed.gather(-1, places.flatten().expand(*packed.shape[:-1], -1))
    return found.unflatten(-1, places.shape)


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
