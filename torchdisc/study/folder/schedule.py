"""Which stored units make up each row, and what is still to be computed.

A draw is the same in any unit that holds it, so a row takes whichever stored ranges cover its
draws without overlap, however they were cut.
"""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from torchdisc.study.folder.folder import StudyFolder
from torchdisc.study.folder.pooling import pooled
from torchdisc.study.plan.work import Cell, Kind, Task, Unit, random_block


class Shard(NamedTuple):
    """One of `total` independent jobs that share out a study."""

    number: int
    total: int


class Coverage(NamedTuple):
    units: list[Unit]
    gaps: list[Unit]
    """The missing units; under a target, only those needed to judge the row again."""


def coverage(
    store: StudyFolder, cell: Cell, size: int, kind: Kind, check: Callable[[Unit], bool] = bool
) -> Coverage:
    """Return the stored and the missing units of one row.

    Units for which `check` holds, by default all, are read, and passed over if they are unsound.
    """
    row, target = cell.row(size), store.plan.target
    if kind == "search":
        unit = Unit(row, kind)
        is_there = store.units_of(row, kind) and (not check(unit) or store.read(unit))
        return Coverage([unit], []) if is_there else Coverage([], [unit])
    total, step = cell.simulations[kind]
    for stop in _ladder(total) if target else [total]:
        units = _tiling(store.units_of(row, kind), stop)
        while [unit for unit in units if (target or check(unit)) and not store.read(unit)]:
            units = _tiling(store.units_of(row, kind), stop)
        edges = [0, *(end for unit in units for end in (unit.start, unit.stop)), stop]
        gaps = [
            Unit(row, kind, *piece)
            for first, last in zip(edges[::2], edges[1::2], strict=True)
            for piece in _pieces(first, last, step, cell.averaged)
        ]
        if gaps or not target or pooled(store, cell, units).of_draws <= target:
            break
    return Coverage(units, gaps)


def kinds_of(cell: Cell) -> list[Kind]:
    return [*cell.simulations] if cell.sequential else ["search", *cell.simulations]


def shard_of(store: StudyFolder, index: int, unit: Unit, shards: int) -> int:
    """Return the shard, from 0, that computes a unit of the cell at `index`.

    A design's first block of draws stays with its search, and the rest go round. Under a target a
    row stays whole, since each block depends on those before it.
    """
    if unit.kind == "search" or store.plan.target:
        return index % shards
    return (index + unit.start // store.plan.cells[index].simulations[unit.kind][1]) % shards


def pending(store: StudyFolder, shard: Shard | None, check: bool) -> tuple[list[Task], int]:
    """Return the tasks of one job, and how many of its units are finished. `check` reads those."""

    def owns(index: int, unit: Unit) -> bool:
        return not shard or shard_of(store, index, unit, shard.total) == shard.number % shard.total

    sizes: dict[tuple[int, Kind, int, int], list[int]] = defaultdict(list)
    seen: set[Unit] = set()  # Rows that differ only in their labels share their units.
    finished = 0
    for index, cell in enumerate(store.plan.cells):
        is_ours = partial(owns, index)
        for size, kind in itertools.product(cell.sizes, kinds_of(cell)):
            found = coverage(store, cell, size, kind, is_ours if check else lambda _: False)
            finished += sum(map(is_ours, found.units))
            wanted = list(filter(is_ours, found.gaps))
            if wanted and kind != "search" and cell.has_one_design:
                # A shard finds for itself any design that its draws need.
                wanted += coverage(store, cell, size, "search").gaps
            for unit in itertools.filterfalse(seen.__contains__, wanted):
                sizes[index, unit.kind, unit.start, unit.stop].append(size)
                seen.add(unit)
    return [Task(*key, tuple(task_sizes)) for key, task_sizes in sizes.items()], finished


def _ladder(first: int) -> Iterator[int]:
    """Yield the totals at which a target is checked: 1, 2, 3, 4, 6, 8, 12, ... times `first`."""
    yield first
    for power in itertools.count():
        yield from (2 * first << power, 3 * first << power)


def _tiling(units: list[Unit], total: int) -> list[Unit]:
    """Return the units that cover the most of 0..total without overlap, in order."""
    units = sorted((unit for unit in units if unit.stop <= total), key=lambda unit: unit.stop)
    stops, covered, before = [unit.stop for unit in units], [0], []
    for unit in units:
        before.append(bisect.bisect_right(stops, unit.start))
        covered.append(max(covered[-1], covered[before[-1]] + unit.stop - unit.start))
    chosen, count = [], len(units)
    while count:
        if covered[count] > covered[count - 1]:
            chosen.append(units[count - 1])
            count = before[count - 1]
        else:
            count -= 1
    return chosen[::-1]


def _pieces(start: int, stop: int, step: int, averaged: bool) -> Iterator[tuple[int, int]]:
    """Cut a range at multiples of `step`, and wherever the random design changes."""
    while start < stop:
        end = min(stop, (start // step + 1) * step, random_block(start)[1] if averaged else stop)
        yield start, end
        start = end
