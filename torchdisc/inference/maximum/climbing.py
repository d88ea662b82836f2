"""Maximum likelihood for any model: rounds of climbs from different basins, until they agree."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.maximum.aliases import aliases_among
from torchdisc.inference.maximum.fits import Fits, no_aliases, snap_to_bounds
from torchdisc.inference.maximum.minimize import minimize
from torchdisc.inference.maximum.profile import Evaluation, ProfileLikelihood
from torchdisc.inference.maximum.resonances import resonant_starts
from torchdisc.inference.maximum.starts import Starts
from torchdisc.inference.maximum.tuples import concatenated, put

_MOST_SEARCHED = 500

_SAME_HEIGHT = 0.005
_CONVERGED = 1e-3  # A limit on the slope, or on the gain that one more step promises.
_PATIENCE = 2  # The rounds for which the best must stand.
_LONGER_PERIOD = 1e-5  # The bonus for each unit of log period, which breaks ties.
_FLAT = 1e-9
_LEAST_GAIN = 1e-8


class Effort(NamedTuple):
    """How widely a search looks."""

    screened: int
    """The starts whose likelihood is looked at in a round, for each coordinate."""
    climbs: tuple[int, ...]
    """The climbs in each round that may be needed."""
    evaluations: int = 400
    """The most evaluations in one climb."""
    per_coordinate: int = 100
    """A further limit on them, for each coordinate that is searched. Fewer than 4 count as 4."""
    stragglers: int = 0
    """How many climbs may end lower, without the search going on for that."""

    def limit(self, coordinates: int) -> int:
        """Return the most evaluations in one climb over this many coordinates."""
        return min(self.evaluations, self.per_coordinate * max(coordinates, 4))


NO_SEARCH = Effort(0, (0,))
"""The effort that climbs only from the starts at hand."""
BRIEF = Effort(4, (1,), 200, per_coordinate=16)
"""The effort for choosing a site. Its limits keep a crawling climb from holding up the batch."""


def full_effort(n: int) -> Effort:
    """Return the usual effort. Many sites get less: climbs cost more, and peaks are fewer."""
    if n <= 150:
        return Effort(20, (6, *[12] * 5))
    if n <= 500:
        return Effort(12, (4, *[6] * 4))
    return Effort(10, (3, 3, 3, 3)) if n <= 2000 else Effort(4, (2, 2))


def simulation_effort(n: int) -> Effort:
    """Return the full effort's first rounds: a rare, slight shortfall hardly moves a hit rate."""
    return Effort(10, (3, 3), per_coordinate=40) if n <= 2000 else full_effort(n)


class _Climbs(NamedTuple):
    """The ends of S climbs for each of B fits."""

    x: Tensor
    """The coordinates, (S, B, p)."""
    cost: Tensor
    """Minus the log-likelihood, (S, B)."""
    stalled: Tensor
    """Where a climb stopped short of a maximum, (S, B)."""

    def joined(self, more: "_Climbs", rows: Tensor) -> "_Climbs":
        """Append further climbs, which were made for only these fits."""
        new = _blank(self.x.new_empty(self.x.shape[1:]), len(more.x))
        put(new, (slice(None), rows), more)
        return concatenated(self, new)


def require_few(free: FreeParameters, searched: int) -> None:
    """Refuse a search over too many values."""
    if searched > _MOST_SEARCHED:
        raise ValueError(
            f"{free.process.label} has {searched:,} values to fit that have no closed form; "
            f"the limit is {_MOST_SEARCHED}. Name fewer in fit, or freeze some"
        )


def climb(
    likelihood: ProfileLikelihood, fits: Tensor, effort: Effort, start: Tensor | None = None
) -> Fits:
    """Maximise the likelihoods of these fits (B,). Any `start` (B, p) is always climbed."""
    free, bounds = likelihood.free, likelihood.bounds.rows(fits)
    require_few(free, len(free.searched))
    x = bounds.stated if start is None else start.nan_to_num(0.0).clamp(bounds.low, bounds.high)
    stalled = unconfirmed = torch.zeros_like(fits, dtype=torch.bool)
    aliases = no_aliases(x)
    if free.searched:
        has_start = any(override.start is not None for override in free.overrides.values())
        first = [] if start is None else [x]
        first += [bounds.stated] if any(effort.climbs) and (has_start or effort.climbs[1:]) else []
        x, stalled, unconfirmed, aliases = _search(likelihood, fits, effort, first)

    at = likelihood(x, fits)
    x, _, on_bound = snap_to_bounds(
        lambda trial, _: likelihood(trial, fits, rescale=False).cost,
        at.x,
        at.cost,
        (bounds.low, bounds.high),
        free.searched,
        _FLAT,
    )
    at = likelihood(x, fits, rescale=False)
    return Fits(at.x, -at.cost, stalled | at.cost.isinf(), on_bound, unconfirmed, aliases)


def _search(
    likelihood: ProfileLikelihood, fits: Tensor, effort: Effort, first: list[Tensor]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the best points (B, p), where they stalled or were reached just once, and aliases."""
    starts, rows = Starts(likelihood, fits), torch.arange(len(fits), device=fits.device)
    searched = likelihood.free.searched
    count = effort.screened * min(len(searched) + 1, 12)
    ends = _blank(likelihood.bounds.low[fits], 0)
    best: Tensor | None = None
    totals: list[int] = []
    # A scan does more for oscillators than further rounds would.
    scans = bool(starts.resonances) and len(effort.climbs) > 1
    only_scans = scans and starts.resonances.keys() == starts.signs.keys()
    for round_, climbs in enumerate(effort.climbs[: 2 if only_scans else None]):
        chosen = [point.unsqueeze(0) for point in first] if not round_ else []
        if climbs:
            near = None if best is None else (ends.x[best, rows], ends.cost[best, rows])
            trial = starts.spread(round_ * count, count, rows, near)
            screened = _screened(likelihood, trial, fits[rows])
            chosen.append(starts.distinct(*screened, rows, climbs, ends.x[:, rows], searched))
        reached = _descend(likelihood, starts, torch.cat(chosen), fits, rows, effort)
        ends = ends.joined(reached, rows)

        lowest, best = ends.cost[:, rows].min(0)
        at_the_top = ends.cost[:, rows] <= lowest + _SAME_HEIGHT
        # The best has stood since before the last few rounds, and has been reached again.
        totals.append(len(ends.cost))
        earlier = totals[-1 - _PATIENCE] if round_ >= _PATIENCE else 0
        has_stood = at_the_top[:earlier].any(0) & (at_the_top.sum(0) > 1)
        is_settled = ((~at_the_top).sum(0) <= effort.stragglers) | has_stood
        going = (~is_settled).nonzero().squeeze(-1)
        rows, best = rows[going], best[going]
        if not len(rows):
            break

    everyone = torch.arange(len(fits), device=fits.device)
    unscanned = len(ends.cost)
    if scans:
        ends = _with_resonances(likelihood, starts, fits, effort, ends)
    scanned = slice(unscanned, len(ends.cost))
    if starts.signs and len(effort.climbs) > 1 and not only_scans:
        ends = _with_other_periods(likelihood, starts, fits, effort, ends)
    lowest = ends.cost.amin(0)
    # Among periods that fit equally well, as on a lattice, the longest is taken.
    length = sum(sign * ends.x[..., column] for column, sign in starts.signs.items())
    best = (ends.cost - _LONGER_PERIOD * length).argmin(0)
    x, aliases = ends.x[best, everyone], no_aliases(ends.x[0])
    if starts.signs:
        units = starts.units(ends.x, everyone)
        aliases = aliases_among(ends.x, ends.cost, x, list(starts.signs), units)
    at_the_top = ends.cost <= lowest + _SAME_HEIGHT
    stalled = ~(at_the_top & ~ends.stalled).any(0)
    disagree = (ends.cost.isfinite() & ~at_the_top).any(0)
    is_alone = (at_the_top.sum(0) == 1) & ~at_the_top[scanned].any(0)
    return x, stalled, disagree & is_alone, aliases


def _with_resonances(
    likelihood: ProfileLikelihood, starts: Starts, fits: Tensor, effort: Effort, ends: _Climbs
) -> _Climbs:
    """Add climbs from the peaks of each oscillator's scan. Of several, some are scanned twice."""
    rows, bounds = torch.arange(len(fits), device=fits.device), likelihood.bounds.rows(fits)
    resonances = list(starts.resonances.values())
    for resonance in resonances + resonances[:-1]:
        base = ends.x[ends.cost.argmin(0), rows]
        if (column := resonance.variance) is not None:
            # The oscillator may have been doing another term's work, which that now takes back.
            silent = torch.stack([base, starts.typical()[1]])
            silent[..., column] = bounds.low[:, column]
            rest = _descend(likelihood, starts, silent, fits, rows, effort)
            ends, base = ends.joined(rest, rows), rest.x[rest.cost.argmin(0), rows]
            base[:, column] = bounds.low[:, column]
        peaks = resonant_starts(likelihood, fits, resonance, base, max(effort.climbs[1], 6))
        ends = ends.joined(_descend(likelihood, starts, peaks, fits, rows, effort), rows)
    return ends


def _with_other_periods(
    likelihood: ProfileLikelihood, starts: Starts, fits: Tensor, effort: Effort, ends: _Climbs
) -> _Climbs:
    """Add climbs from the best point at other periods, for as long as those find a better one."""
    rows = torch.arange(len(fits), device=fits.device)
    for _ in effort.climbs[1:]:
        lowest, best = ends.cost[:, rows].min(0)
        best = ends.x[best, rows]
        screened = _screened(likelihood, starts.other_periods(best, rows), fits[rows])
        chosen = starts.distinct(*screened, rows, effort.climbs[1], best[None], list(starts.signs))
        reached = _descend(likelihood, starts, chosen, fits, rows, effort)
        ends = ends.joined(reached, rows)
        rows = rows[ends.cost[:, rows].amin(0) < lowest - _SAME_HEIGHT]
        if not len(rows):
            break
    return ends


def _screened(likelihood: ProfileLikelihood, trial: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
    """Return points (S, B, p) with their closed forms filled in, and their costs (S, B)."""
    at = likelihood(trial.flatten(0, 1), fits.repeat(len(trial)))
    return at.x.view_as(trial), at.cost.view(len(trial), -1)


def _blank(like: Tensor, count: int) -> _Climbs:
    """Return placeholders for `count` climbs that were not made, for points like (B, p)."""
    cost = like.new_full((count, len(like)), torch.inf)
    stalled = torch.ones_like(cost, dtype=torch.bool)
    return _Climbs(like.new_zeros(count, *like.shape), cost, stalled)


def _descend(
    likelihood: ProfileLikelihood,
    starts: Starts,
    x: Tensor,
    fits: Tensor,
    rows: Tensor,
    effort: Effort,
) -> _Climbs:
    """Minimise the cost from each of x (S, B, p), for the fits `fits[rows]`."""
    searched = torch.tensor(likelihood.free.searched, device=x.device)
    owners = fits[rows].repeat(len(x))
    start, unit = x.flatten(0, 1), starts.units(x, rows).flatten(0, 1)[:, searched]
    low, high = (end[:, searched] for end in likelihood.bounds.rows(owners)[:2])
    frames = torch.cat([start, unit, low, high], dim=1)  # So that one lookup finds all four.
    widths = [start.shape[1], *[len(searched)] * 3]

    def evaluated(scaled: Tensor, some: Tensor | slice, gradient: bool) -> Evaluation:
        point, unit, low, high = frames[some].split(widths, dim=1)
        point = point.index_copy(1, searched, (scaled * unit).clamp(low, high))
        at = likelihood(point, owners[some], gradient=gradient)
        return at._replace(gradient=at.gradient[:, searched] * unit)

    def objective(scaled: Tensor, some: Tensor) -> tuple[Tensor, Tensor]:
        at = evaluated(scaled, some, gradient=True)
        return at.cost, at.gradient

    found = minimize(
        objective,
        start[:, searched] / unit,
        low / unit,
        high / unit,
        evaluations=effort.limit(len(searched)),
        least_gain=_LEAST_GAIN,
    )
    # A climb that never left its start has a value or a gradient that is not finite there.
    stalled = ((found.slope > _CONVERGED) & (found.gain > _CONVERGED)) | found.value.isinf()
    # The closed forms are filled in, so that equal maxima stand at equal points.
    reached = evaluated(found.x, slice(None), gradient=False).x
    return _Climbs(reached.view_as(x), found.value.view(len(x), -1), stalled.view(len(x), -1))
