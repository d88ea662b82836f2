"""Maximum likelihood for any model: rounds of climbs from different basins, until they agree."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.maximum.aliases import aliases_among
from torchdisc.inference.maximum.fits import Fits, no_aliases, snap_to_bounds
from torchdisc.inference.maximum.minimize import minimize
from torchdisc.inference.maximum.profile import ProfileLikelihood
from torchdisc.inference.maximum.starts import Starts

MAX_SEARCHED = 500

_SAME_HEIGHT = 0.005
_CONVERGED = 1e-3  # In the slope, or in the gain that one more step promises.
_IDLE_ROUNDS = 2
_FOR_LENGTH = 1e-5
_FLAT = 1e-9
_LEAST_GAIN = 1e-8


class Effort(NamedTuple):
    screened: int
    """Starts whose likelihood is looked at in a round, for each coordinate."""
    climbs: tuple[int, ...]
    """In each round that may be needed."""
    evaluations: int = 400
    """The most in one climb."""


NO_SEARCH = Effort(0, (0,))
"""Only the starts that are given."""
BRIEF = Effort(4, (1,), 200)
"""For choosing a site. One climb in thousands would crawl on, and hold up its whole batch."""


def full_effort(n: int) -> Effort:
    """Less for many sites, where climbs cost more and likelihoods have fewer rival peaks."""
    if n <= 150:
        return Effort(20, (6, *[12] * 5))
    if n <= 500:
        return Effort(12, (4, *[6] * 4))
    return Effort(10, (3, 3, 3, 3)) if n <= 2000 else Effort(4, (2, 2))


def simulation_effort(n: int) -> Effort:
    """The first rounds of the full effort: a rare, slight shortfall hardly moves a hit rate."""
    return Effort(10, (3, 3)) if n <= 2000 else full_effort(n)


class _Climbs(NamedTuple):
    """S for each of B fits."""

    x: Tensor
    """(S, B, p)."""
    cost: Tensor
    """(S, B)."""
    stalled: Tensor
    """(S, B)."""

    def joined(self, more: "_Climbs", rows: Tensor) -> "_Climbs":
        """With further climbs, which were made for only these fits."""
        new = _blank(self.x.new_empty(self.x.shape[1:]), len(more.x))
        for whole, part in zip(new, more, strict=True):
            whole[:, rows] = part
        return _Climbs(*map(torch.cat, zip(self, new, strict=True)))


def require_few(free: FreeParameters, searched: int) -> None:
    """Refuse a search over too many values."""
    if searched > MAX_SEARCHED:
        raise ValueError(
            f"{free.process.label} has {searched:,} values to fit that have no closed form; "
            f"the limit is {MAX_SEARCHED}. Name fewer in fit, or freeze some"
        )


def climb(
    likelihood: ProfileLikelihood, fits: Tensor, effort: Effort, given: Tensor | None = None
) -> Fits:
    """Maximise for these fits (B,). The starts `given` (B, p) are always climbed."""
    free, bounds, searched = likelihood.free, likelihood.bounds.rows(fits), likelihood.searched
    require_few(free, len(searched))
    x = bounds.stated if given is None else given.nan_to_num(0.0).clamp(bounds.low, bounds.high)
    stalled = unconfirmed = torch.zeros_like(fits, dtype=torch.bool)
    aliases = no_aliases(x)
    if searched:
        has_start = any(own.start is not None for own in free.overrides.values())
        first = [] if given is None else [x]
        first += [bounds.stated] if any(effort.climbs) and (has_start or effort.climbs[1:]) else []
        x, stalled, unconfirmed, aliases = _search(likelihood, fits, effort, first)

    at = likelihood(x, fits)
    x, _, on_bound = snap_to_bounds(
        lambda trial, _: likelihood(trial, fits, rescale=False).cost,
        at.x,
        at.cost,
        (bounds.low, bounds.high),
        searched,
        _FLAT,
    )
    at = likelihood(x, fits, rescale=False)
    return Fits(at.x, -at.cost, stalled | at.cost.isinf(), on_bound, unconfirmed, aliases)


def _search(
    likelihood: ProfileLikelihood, fits: Tensor, effort: Effort, first: list[Tensor]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The best points (B, p), where they are stalled or were reached only once, and aliases."""
    starts, rows = Starts(likelihood, fits), torch.arange(len(fits), device=fits.device)
    count = effort.screened * min(len(likelihood.searched) + 1, 12)
    ends = _Climbs(*(own[:0] for own in _blank(likelihood.bounds.rows(fits).low, 1)))
    best: Tensor | None = None
    totals: list[int] = []
    for round_, climbs in enumerate(effort.climbs):
        chosen = [point.unsqueeze(0) for point in first] if not round_ else []
        if climbs:
            near = None if best is None else (ends.x[best, rows], ends.cost[best, rows])
            trial = starts.spread(round_ * count, count, rows, near)
            screened = _screened(likelihood, trial, fits[rows])
            chosen.append(
                starts.distinct(*screened, rows, climbs, ends.x[:, rows], likelihood.searched)
            )
        reached = _descend(likelihood, starts, torch.cat(chosen), fits, rows, effort.evaluations)
        ends = ends.joined(reached, rows)

        lowest, best = ends.cost[:, rows].min(0)
        at_the_top = ends.cost[:, rows] <= lowest + _SAME_HEIGHT
        # The best has stood since before the last few rounds, and has been reached again.
        totals.append(len(ends.cost))
        earlier = totals[-1 - _IDLE_ROUNDS] if round_ >= _IDLE_ROUNDS else 0
        has_stood = at_the_top[:earlier].any(0) & (at_the_top.sum(0) > 1)
        is_settled = at_the_top.all(0) | has_stood
        going = (~is_settled).nonzero().squeeze(-1)
        rows, best = rows[going], best[going]
        if not len(rows):
            break

    everyone = torch.arange(len(fits), device=fits.device)
    if starts.signs and len(effort.climbs) > 1:
        ends = _with_other_periods(likelihood, starts, fits, effort, ends)
    lowest = ends.cost.amin(0)
    # Of periods that fit equally well, as on a lattice, the longest is taken.
    length = sum(sign * ends.x[..., column] for column, sign in starts.signs.items())
    best = (ends.cost - _FOR_LENGTH * length).argmin(0)
    x, aliases = ends.x[best, everyone], no_aliases(ends.x[0])
    if starts.signs:
        aliases = aliases_among(
            ends.x, ends.cost, x, list(starts.signs), starts.units(ends.x, everyone)
        )
    at_the_top = ends.cost <= lowest + _SAME_HEIGHT
    stalled = ~(at_the_top & ~ends.stalled).any(0)
    disagree = (ends.cost.isfinite() & ~at_the_top).any(0)
    return x, stalled, disagree & (at_the_top.sum(0) == 1), aliases


def _with_other_periods(
    likelihood: ProfileLikelihood, starts: Starts, fits: Tensor, effort: Effort, ends: _Climbs
) -> _Climbs:
    """With climbs from the best point at other periods, for as long as those find a better one."""
    rows = torch.arange(len(fits), device=fits.device)
    for _ in effort.climbs[1:]:
        lowest, best = ends.cost[:, rows].min(0)
        best = ends.x[best, rows]
        screened = _screened(likelihood, starts.other_periods(best, rows), fits[rows])
        chosen = starts.distinct(*screened, rows, effort.climbs[1], best[None], list(starts.signs))
        ends = ends.joined(
            _descend(likelihood, starts, chosen, fits, rows, effort.evaluations), rows
        )
        rows = rows[ends.cost[:, rows].amin(0) < lowest - _SAME_HEIGHT]
        if not len(rows):
            break
    return ends


def _screened(likelihood: ProfileLikelihood, trial: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
    """Points (S, B, p) with their closed forms filled in, and their costs (S, B)."""
    at = likelihood(trial.flatten(0, 1), fits.repeat(len(trial)))
    return at.x.view_as(trial), at.cost.view(len(trial), -1)


def _blank(like: Tensor, count: int) -> _Climbs:
    """Climbs that were not made, for points like (B, p)."""
    cost = like.new_full((count, len(like)), torch.inf)
    return _Climbs(
        like.new_zeros(count, *like.shape), cost, torch.ones_like(cost, dtype=torch.bool)
    )


def _descend(
    likelihood: ProfileLikelihood,
    starts: Starts,
    x: Tensor,
    fits: Tensor,
    rows: Tensor,
    evaluations: int,
) -> _Climbs:
    """From x (S, B, p), for the fits `fits[rows]`."""
    searched, owners = likelihood.searched, fits[rows].repeat(len(x))
    start, unit = x.flatten(0, 1), starts.units(x, rows).flatten(0, 1)[:, searched]
    low, high = (end[:, searched] for end in likelihood.bounds.rows(owners)[:2])

    def unscaled(scaled: Tensor, some: Tensor | slice) -> Tensor:
        point = start[some].clone()
        point[:, searched] = (scaled * unit[some]).clamp(low[some], high[some])
        return point

    def objective(scaled: Tensor, some: Tensor) -> tuple[Tensor, Tensor]:
        at = likelihood(unscaled(scaled, some), owners[some], gradient=True)
        return at.cost, at.gradient[:, searched] * unit[some]

    found = minimize(
        objective,
        start[:, searched] / unit,
        low / unit,
        high / unit,
        evaluations=evaluations,
        least_gain=_LEAST_GAIN,
    )
    # A climb that never left its start has a value or a gradient that is not finite there.
    stalled = ((found.slope > _CONVERGED) & (found.gain > _CONVERGED)) | found.value.isinf()
    # With the closed forms filled in, so that equal maxima stand at equal points.
    reached = likelihood(unscaled(found.x, slice(None)), owners).x
    return _Climbs(reached.view_as(x), found.value.view(len(x), -1), stalled.view(len(x), -1))
