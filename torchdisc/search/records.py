"""Which candidate a written record stands for, when its coordinates have been rounded."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from torchdisc.models.space import Space

_Rounding = Callable[[np.ndarray], np.ndarray]
"""A function from sites (k, d) to the unit that each coordinate is rounded to, (k, d)."""

_HAIR = 0.02  # Of the distance to the second nearest candidate.
_MIRRORED = 0.01  # Of a record's distance from its candidate.
_TOLD_APART = 0.9  # The share of candidates that a rounding must leave distinct.
_STEPS = (1.0, 2.0, 2.5, 5.0)
_MOST_DIGITS = 9
_MOST_MIXED_AXES = 3


class CandidateFinder:
    """Finds the candidates that written records stand for.

    A record stands for a candidate that is a hair away, or that gives the record when it is
    rounded in some way that still tells the candidates apart. Records and candidates that lie
    midway between each other, as a grid and the centres of its cells do, are different sites.
    """

    def __init__(self, candidates: Tensor, space: Space) -> None:
        self._candidates, self._space = candidates, space

    def rows_of(self, records: Tensor) -> list[set[int]]:
        """Return the candidates' rows for each of records (n, d): usually one, or none."""
        if not len(records):
            return []
        written = self._as_written(records)
        sites, owner = self._distinct
        gaps, nearest, is_plain = self._nearest(written)
        found = [{site} if flag else set() for site, flag in zip(nearest, is_plain, strict=True)]
        left = np.flatnonzero(~is_plain)
        if len(left) and len(sites) > 1:
            for rounding in _roundings(written[left], gaps[left].min(), np.ptp(sites, 0).max()):
                for row, site in self._matches(rounding, written[left], gaps[left]):
                    found[left[row]].add(site)
            records_tree = KDTree(written)
            for row in left.tolist():
                found[row] -= {
                    site for site in found[row] if self._is_midway(written[row], site, records_tree)
                }
        if len(sites) == len(owner):
            rows = np.argsort(owner)
            return [{int(rows[site]) for site in matches} for matches in found]
        return [set(np.flatnonzero(np.isin(owner, list(matches))).tolist()) for matches in found]

    def taken_by(self, records: Tensor) -> list[int]:
        """Return the rows of all the candidates that records (n, d) stand for."""
        return sorted(set().union(*self.rows_of(records)))

    def rounded(self, records: Tensor) -> list[int]:
        """Return the rows of records (n, d) that stand for a candidate more than a hair away."""
        is_plain = self._nearest(self._as_written(records))[2]
        return [
            row for row, found in enumerate(self.rows_of(records)) if found and not is_plain[row]
        ]

    def _as_written(self, records: Tensor) -> np.ndarray:
        """Return the coordinates (n, d), with longitudes counted as the candidates' are."""
        written, sites = self._numbers(records), self._distinct[0]
        if self._space.lonlat:
            middle = (sites[:, 0].min() + sites[:, 0].max()) / 2
            written = written.copy()
            written[:, 0] += 360 * ((middle - written[:, 0]) / 360).round()
        return written

    def _nearest(self, written: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each record's gap to the nearest site, that site, and if the gap is a hair."""
        gaps, nearest = self._tree.query(written, k=2, p=np.inf)
        is_plain = gaps[:, 0] <= _HAIR * np.nan_to_num(gaps[:, 1], posinf=0.0)
        return gaps[:, 0], nearest[:, 0], is_plain

    def _is_midway(self, record: np.ndarray, site: int, records: KDTree) -> bool:
        """Say whether the site is midway between two records, or half a step from this one."""
        place = self._distinct[0][site]
        offset = record - place
        gap = np.abs(offset).max()
        to_record = records.query(place - offset, p=np.inf)[0]
        steps = 2 * np.vstack([offset, np.diag(offset)[np.abs(offset) > _MIRRORED * gap]])
        to_candidate = self._tree.query(place + np.vstack([steps, -steps]), p=np.inf)[0]
        return to_record <= _MIRRORED * gap or to_candidate.min() <= 1e-6 * gap

    def _matches(
        self, rounding: _Rounding, written: np.ndarray, gaps: np.ndarray
    ) -> Iterator[tuple[int, int]]:
        """Yield the pairs of a record and a distinct site that this rounding explains."""
        sites, units = self._distinct[0], rounding(written)
        multiples = written / units
        could_be = (np.abs(multiples - multiples.round()) < 1e-3).all(-1)
        # To significant digits, a coordinate of 0 has no unit of its own.
        reach = units.max(-1) * (0.5 + 1e-6)
        rows = np.flatnonzero(could_be & (gaps <= reach))
        if not len(rows) or not _tells_apart(rounding, sites):
            return
        for row in rows:
            near = np.array(self._tree.query_ball_point(written[row], reach[row], p=np.inf), int)
            offsets = np.abs(sites[near] - written[row]) / rounding(sites[near])
            yield from ((int(row), int(site)) for site in near[(offsets <= 0.5 + 1e-6).all(-1)])

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The different places among the candidates, and which of them each candidate is at."""
        sites, owner = np.unique(self._numbers(self._candidates), axis=0, return_inverse=True)
        return sites, owner.reshape(-1)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._distinct[0])

    def _numbers(self, points: Tensor) -> np.ndarray:
        return self._space.coordinates(points).detach().cpu().numpy()


def _roundings(written: np.ndarray, least_gap: float, extent: float) -> Iterator[_Rounding]:
    """Yield roundings to one unit, to significant digits, and to other decimals on each axis."""
    for power in range(math.floor(math.log10(least_gap)), math.floor(math.log10(extent)) + 1):
        yield from (partial(_fixed, np.array(step * 10.0**power)) for step in _STEPS)
    yield from (partial(_significant, digits) for digits in range(1, _MOST_DIGITS))
    dimension = written.shape[-1]
    if dimension > 1:
        units = np.array([_coarsest_decimal(axis, extent) for axis in written.T])
        # Trailing zeros make a few records look coarser than they are.
        finer = (1, 10, 100) if dimension <= _MOST_MIXED_AXES else (1,)
        for divisors in itertools.product(finer, repeat=dimension):
            yield partial(_fixed, units / divisors)


def _fixed(units: np.ndarray, sites: np.ndarray) -> np.ndarray:
    return np.broadcast_to(units, sites.shape)


def _significant(digits: int, sites: np.ndarray) -> np.ndarray:
    return 10.0 ** (np.floor(np.log10(np.abs(sites).clip(1e-200))) + 1 - digits)


def _coarsest_decimal(values: np.ndarray, extent: float) -> float:
    unit = 10.0 ** math.floor(math.log10(extent))
    while unit > 1e-12 * extent and (np.abs(values / unit - (values / unit).round()) > 1e-6).any():
        unit /= 10
    return unit


def _tells_apart(rounding: _Rounding, sites: np.ndarray) -> bool:
    units = rounding(sites)
    # It must do so whether ties go up or to the even number, since writers differ in that.
    for nudge in (0.0, 1e-9):
        rounded = (sites / units + nudge).round() * units + 0.0
        counts = np.unique(rounded, axis=0, return_counts=True)[1]
        if (counts == 1).sum() < _TOLD_APART * len(sites):
            return False
    return True
