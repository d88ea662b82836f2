"""Decompositions of a likelihood surface, each factorised when it is first needed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import each_chunk
from torchdisc.gaussian.solvers import likelihood_kind, solver_kind
from torchdisc.gaussian.surface.decompositions import (
    EigenDecompositions,
    Misfits,
    eigen_decompositions,
    fused_eigen_decompositions,
    misfits,
)
from torchdisc.gaussian.surface.tridiagonal import (
    TridiagonalDecompositions,
    tridiagonal_decompositions,
)
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

FEW_REALISATIONS = 8
"""With this many at one design, it pays to share a factorised matrix among them."""
Decompositions = Misfits | EigenDecompositions | TridiagonalDecompositions


class Residuals(NamedTuple):
    """R realisations at each of D designs, less their least-squares trend."""

    points: Tensor
    """The designs, (D, n, d)."""
    basis: Tensor
    """The trend's orthonormal basis, (D, n, c)."""
    values: Tensor
    """The residuals, (D, R, n)."""
    removed: int
    """The trend's dimensions, if the likelihood is that of the contrasts; otherwise 0."""


class DecompositionCache:
    """The decompositions at nodes 0 to `nodes` − 1 of each design.

    With `one_ratio`, the matrices include the noise. With `scan_only`, tables are all they give.
    """

    def __init__(
        self,
        process_at: Callable[[Tensor, Tensor], GaussianProcess],
        nodes: int,
        data: Residuals,
        one_ratio: bool,
        scan_only: bool = False,
    ) -> None:
        """Start empty. `process_at` takes designs and nodes (P,) to a process with P values."""
        self._process_at, self._data, self._one_ratio = process_at, data, one_ratio
        self._decompose = tridiagonal_decompositions if scan_only else eigen_decompositions
        points = data.points
        self._shared = Pairs.within(points) if len(points) == 1 else None
        self._slots = torch.full((len(points), nodes), -1, dtype=torch.long, device=points.device)
        self._decompositions: Decompositions | None = None
        self._filled = 0

    @property
    def decompositions(self) -> Decompositions:
        assert self._decompositions is not None
        return self._decompositions

    def adopt(self, decompositions: Decompositions, stride: int) -> None:
        """Start from those that are known at every `stride`-th node of each design in turn."""
        self._decompositions, self._filled = decompositions, len(decompositions[0])
        known = torch.arange(self._filled, device=self._slots.device)
        self._slots[:, ::stride] = known.view(len(self._slots), -1)

    def slots(self, designs: Tensor, nodes: Tensor, *, known: bool = False) -> Tensor:
        """Return the places of these nodes in `decompositions`, computing any that are missing."""
        width, slots = self._slots.shape[-1], self._slots.view(-1)
        index = designs * width + nodes
        if not known and len(missing := index[slots.take(index) < 0]):
            missing, first = missing.unique(), self._filled
            self._compute(missing // width, missing % width)
            slots[missing] = torch.arange(first, self._filled, device=slots.device)
        return slots.take(index)

    def _compute(self, designs: Tensor, nodes: Tensor) -> None:
        data = self._data
        (count, n), dimension = data.values.shape[1:], data.points.shape[-1]

        operations = 3 * len(nodes) * n * n * (n + compiled.ENTRY)
        fused = (
            None
            if self._one_ratio
            else compiled.function_for("diagonalised", operations, data.points, n=n)
        )

        first = self._process_at(designs[:1], nodes[:1])
        kind = solver_kind(first, data.points)
        if count < FEW_REALISATIONS:
            kind = likelihood_kind(first, data.points, len(nodes))

        def work(part: slice) -> Decompositions:
            some = designs[part]
            process, index = self._process_at(some, nodes[part]), 0 if self._shared else some
            points = data.points if self._shared else data.points[some]
            basis, residuals = data.basis[index], data.values[index]
            if fused:
                return fused_eigen_decompositions(
                    partial(fused, process, points, len(some)), basis, residuals, data.removed
                )
            pairs = self._shared or Pairs.within(points)
            if not self._one_ratio:
                return self._decompose(
                    process.covariance(pairs).expand(len(some), -1, -1),
                    basis,
                    residuals,
                    data.removed,
                )
            found = misfits(kind(process, pairs), basis, residuals, bool(data.removed))
            return Misfits(*(member.expand(len(some), *member.shape[1:]) for member in found))

        doubles = (7 + dimension) * n * n
        if self._one_ratio and not kind.allows_matrices:
            doubles = kind.doubles(data.points)
        if fused and first.decay(data.points) is not None:
            doubles = (4 + dimension + 2 * data.basis.shape[-1]) * n
        doubles += 0 if self._one_ratio else 2 * n * count
        for decompositions in each_chunk(work, len(nodes), doubles, nodes.device):
            self._store(decompositions, len(nodes))

    def _store(self, decompositions: Decompositions, expected: int) -> None:
        start, stop = self._filled, self._filled + len(decompositions[0])
        if self._decompositions is None or stop > len(self._decompositions[0]):
            room = min(self._slots.numel(), 3 * (start + expected) // 2)
            larger = type(decompositions)(
                *(member.new_empty(room, *member.shape[1:]) for member in decompositions)
            )
            for new, old in zip(larger, self._decompositions or (), strict=False):
                new[:start] = old[:start]
            self._decompositions = larger
        for stored, computed in zip(self._decompositions, decompositions, strict=True):
            stored[start:stop] = computed
        self._filled = stop
