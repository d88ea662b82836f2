"""How precise an evidence is to be, and how much work sampling may spend on it."""

import math
from typing import NamedTuple

from torchdisc._checks import as_count, as_number
from torchdisc.inference.integral.coordinates import SamplingCoordinates

REPEATS = 16
"""Independent estimates, whose spread gives the error."""

IN_SIMULATIONS = 0.1
"""The tolerance there."""

LARGE_ERROR = 0.1
"""One that real data get a warning for, unless the caller has set a tolerance."""

_SECONDS = 25  # What a first search may take for real data, roughly.
_CHEAP = 0.03  # Seconds that are spent on draws even if fewer seem to do.
_MOST_SCANNED = 2**19
_MOST_LEARNT = 6  # Unknowns. With more, a proposal is not learnt without tempering.
_MOST_ON_A_RIDGE = 6  # Unknowns. With more, no affordable number of particles follows a ridge.


class Precision(NamedTuple):
    is_for_real_data: bool = False
    tolerance: float | None = None
    """The standard error to reach in a log evidence, if the caller has set one."""
    seed: int = 0
    shares_designs: bool = False
    """Whether this is a simulation of many realisations at each design."""


ROUGH, USUAL = Precision(), Precision(True)
"""The precisions of simulations and of real data."""


def as_precision(tolerance: float | None, seed: int) -> Precision:
    """Read these arguments of a call."""
    if tolerance is not None:
        tolerance = as_number(tolerance, "tolerance", least=1e-4)
    return Precision(True, tolerance, as_count(seed, "seed", 0))


class Search(NamedTuple):
    """One attempt to find a posterior by tempering."""

    populations: int
    scan: int
    """How many values are tried along axes with many cycles, by all populations together."""
    particles: int
    """How many particles each population has."""
    sweeps: int
    """How many Metropolis steps are taken at each power."""
    splits: int
    """How often a component is split, in the mixture that is fitted to all populations."""
    wanted_above: float
    """The error, after all that came before."""
    held_out: int = 0
    """How many of the populations play no part in that fit, and show what it overlooks."""
    most_draws: float = math.inf
    """Beyond these, a closer fit is better than further draws."""
    resolution: float = 0.0
    """The share of the posterior that all populations may lose together, such as a ridge's end."""


class Effort(NamedTuple):
    tolerance: float
    round_: int
    """The draws of a round in which a proposal is learnt without tempering; 0 if none is."""
    most_draws: int
    """The most draws from one proposal."""
    searches: list[Search]
    fewest_draws: int = 0
    """The fewest draws from one proposal. A few hundred can all miss a thin tail, and agree."""


def is_rugged(coordinates: SamplingCoordinates, precision: Precision) -> bool:
    """Say whether to allow for a few peaks, ridges and plateaus. Many peaks are scanned for.

    Real data get that for any mean that is not linear. A simulation cannot afford it, unless
    different constants are seen to give the same mean.
    """
    if coordinates.has_many_peaks or not coordinates.is_nonlinear:
        return False
    return precision.is_for_real_data or coordinates.is_ambiguous


def effort_for(
    precision: Precision,
    coordinates: SamplingCoordinates,
    n: int,
    cost: float,
    knows_the_way: bool = False,
) -> Effort:
    """Plan the work for n observations, if one likelihood costs so many microseconds.

    A simulation that `knows_the_way` to a rugged posterior tries that before any search.
    """
    width, cycles = len(coordinates.cycles), sum(coordinates.cycles)
    if not precision.is_for_real_data:
        scan, particles = _doubled(512, 32 * cycles, 2**15), _doubled(64, 8 * width, 256)
        searches = [
            Search(4, k * scan, k * particles, 4, 3 + k // 4, IN_SIMULATIONS) for k in (1, 4)
        ]
        round_ = _doubled(256, 8 * cycles, 2**10) if cycles <= 128 and width <= 10 else 0
        if is_rugged(coordinates, precision):
            searches = [each._replace(populations=8, held_out=2) for each in searches]
            round_ = round_ if knows_the_way else 0
        return Effort(precision.tolerance or IN_SIMULATIONS, round_, 2**13, searches)

    tolerance = precision.tolerance or (0.01 if n <= 200 else 0.03)
    affordable = _SECONDS * 1e6 / (cost + width**2 / 40)
    scan = _doubled(512, max(32 * cycles, min(256 * cycles, affordable / 4)), _MOST_SCANNED)
    sweeps = 4 if width <= 4 else 8 if width <= 14 else 12
    wanted = min(32 * width + cycles / 16, affordable / (8 * sweeps * (4 + width)) / 2)
    particles = _doubled(32, wanted, 1024)
    splits = max(1, min(5, int(math.log2(particles / width))))
    searches = [
        Search(8, scan, particles, sweeps, splits, max(tolerance, 0.02)),
        Search(
            16, 2 * scan, particles, 2 * sweeps, splits + 1, precision.tolerance or LARGE_ERROR / 2
        ),
    ]
    round_ = _doubled(128, 32 * width, 256) if width <= _MOST_LEARNT and not cycles else 0
    if is_rugged(coordinates, precision) and width > _MOST_ON_A_RIDGE:
        searches = [each._replace(held_out=each.populations // 4) for each in searches]
    elif is_rugged(coordinates, precision):
        round_, searches = 0, _for_peaks_and_ridges(searches[0], width, affordable, tolerance)
    most_draws = 2**22 if precision.tolerance else _doubled(2048, affordable / 8, 2**18)
    return Effort(tolerance, round_, most_draws, searches, min(2**13, int(_CHEAP * 1e6 / cost)))


def _for_peaks_and_ridges(
    usual: Search, width: int, affordable: float, tolerance: float
) -> list[Search]:
    """Plan searches that hold half the populations out, and have the many particles of a ridge."""
    scan, half = 8 * _doubled(64, affordable / 256, 2**15), 8 if affordable > 2**16 else 4
    first = usual._replace(populations=2 * half, held_out=half, scan=scan)
    first = first._replace(most_draws=3 / tolerance**2, resolution=tolerance / 5)
    particles = _doubled(usual.particles, affordable / (16 * 2 * usual.sweeps * (4 + width)), 512)
    splits = max(usual.splits + 1, min(6, int(math.log2(particles / width))))
    # Where likelihoods are costly, only an error that matters is worth a second search.
    wanted_above = tolerance if half == 8 else max(tolerance, LARGE_ERROR / 2)
    second = Search(16, 2 * scan, particles, 2 * usual.sweeps, splits, wanted_above, 8)
    return [first, second._replace(resolution=2 / particles)]


def _doubled(least: int, wanted: float, most: int) -> int:
    """Round `wanted` up to a power of two, between two others."""
    return min(most, 2 ** math.ceil(math.log2(max(least, wanted))))
