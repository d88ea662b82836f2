"""One run's most informative next site, as `PosteriorBeliefs` chooses it."""

from typing import NamedTuple

import numpy as np

from torchdisc.compiled.jit import (
    Index1,
    Index2,
    Real1,
    Real2,
    Real3,
    Real4,
    Real5,
    aligned,
    allocating,
    helper,
    unset,
)
from torchdisc.compiled.leaves import conditioning, information
from torchdisc.compiled.leaves.covariances import DECAY
from torchdisc.compiled.pool import Data
from torchdisc.compiled.simd import (
    WIDTH,
    as_vectors,
    broadcast,
    if_greater,
    level,
    maximum,
    minimum,
    prefetch,
)

_LOCATION, _SCALE, _WEIGHT, _LEFT = range(4)
"""The members of a forecast, (tiles, 4, M, K, WIDTH), at each site under K laws of M rivals."""


class Sites(NamedTuple):
    """In tiles, each member as (⌈N / WIDTH⌉, ·, WIDTH)."""

    basis: Real3
    """Of the trend."""
    mean: Real3
    """Each rival's."""
    noise: Real3
    """Each rival's, on top of a law's own."""
    distance: Real3
    """From each site of the design."""


class Choice(NamedTuple):
    """How closely the information is estimated."""

    screening_nodes: int
    screening_outcomes: int
    shortlist: int
    outcomes: int
    tails: Real1
    """Of the predictive distribution, by the size of the design."""


class Posteriors(NamedTuple):
    probability: Real1
    """Of each rival, (M,)."""
    keys: Index2
    """The names of K laws from each posterior, (M, K)."""
    laws: Real3
    """Their decays and noises, (M, K, DECAY + 1)."""


class Whitened(NamedTuple):
    """L⁻¹ times the design's covariances with the sites, under the S laws that were used last."""

    rows: Real4
    """(S, tiles, size, WIDTH)."""
    states: Real4
    """As `conditioning.predict` keeps them, (S, tiles, c + 2, WIDTH)."""
    keys: Index1
    counts: Index1
    """Of the rows that are filled; 0 if the slot is free."""


@allocating
def new_whitened(slots: int, sites: Sites) -> Whitened:
    (tiles, size, _), terms = sites.distance.shape, sites.basis.shape[1]
    rows, states = unset((slots, tiles, size, WIDTH)), unset((slots, tiles, terms + 2, WIDTH))
    return Whitened(rows, states, np.zeros(slots, np.int64), np.zeros(slots, np.int64))


@allocating
def taken(sites: Sites, chosen: Index1, n: int) -> Sites:
    """Some of the sites, with their distances from the first n of the design."""
    return Sites(
        _columns(sites.basis, chosen, sites.basis.shape[1]),
        _columns(sites.mean, chosen, sites.mean.shape[1]),
        _columns(sites.noise, chosen, sites.noise.shape[1]),
        _columns(sites.distance, chosen, n),
    )


@allocating
def _columns(tiles: Real3, chosen: Index1, rows: int) -> Real3:
    """The last of the chosen fills any lanes that are left over."""
    found = unset((-(-len(chosen) // WIDTH), rows, WIDTH))
    for place in range(len(found) * WIDTH):
        tile, lane = divmod(chosen[min(place, len(chosen) - 1)], WIDTH)
        for row in range(rows):
            found[place // WIDTH, row, place % WIDTH] = tiles[tile, row, lane]
    return found


@allocating
def next_site(
    choice: Choice,
    sites: Sites,
    closed: Real2,
    data: list[Data],
    posteriors: Posteriors,
    whitened: Whitened,
) -> int:
    """Among those not `closed` (tiles, WIDTH); −1 if none is usable, or a score is NaN."""
    (rivals, nodes), few, n = posteriors.keys.shape, choice.screening_nodes, len(data[0].noise)
    freedom = n - sites.basis.shape[1] if data[0].any_scale else np.inf
    shape = posteriors.probability, freedom, choice.tails[n]
    rough = unset((len(closed), 4, rivals, few, WIDTH))
    _forecast(sites, data, posteriors, whitened, 0, rough)
    scores = _levels(rough, *shape, choice.screening_outcomes, True)
    shortlist = np.empty(choice.shortlist + 1, np.int64)
    count = _leading(scores, closed, shortlist)
    if not count or scores[shortlist[0] // WIDTH, shortlist[0] % WIDTH] == np.inf:
        return -1

    listed = taken(sites, shortlist[:count], n)
    closer = unset((len(listed.basis), 4, rivals, nodes, WIDTH))
    _copy_forecasts(rough, shortlist[:count], closer)
    _forecast(listed, data, posteriors, new_whitened(1, listed), few, closer)
    scores = _levels(closer, *shape, choice.outcomes, False)
    highest, best = -np.inf, -1
    for place in range(count):
        score = scores[place // WIDTH, place % WIDTH]
        if score > highest or (score == highest and shortlist[place] < best):
            highest, best = score, shortlist[place]
    return best if highest < np.inf else -1


@allocating
def _forecast(
    sites: Sites,
    data: list[Data],
    posteriors: Posteriors,
    whitened: Whitened,
    first: int,
    forecast: Real5,
) -> None:
    """Under the laws from `first` on. Weights are 1, or 0 for a singular law."""
    terms, n = sites.basis.shape[1], len(data[0].noise)
    work, noise, found = conditioning.workspace(n, terms), np.empty(n), as_vectors(forecast)
    for rival in range(len(data)):
        own = data[rival]
        for node in range(first, forecast.shape[3]):
            law = posteriors.laws[rival, node]
            for site in range(n):
                noise[site] = own.noise[site] + law[DECAY]
            for t in range(len(work.factor)):
                distance = own.distance[min(t, len(own.distance) - 1), : (t + 1) * WIDTH]
                conditioning.fill(law, distance, 0, work.factor[t])
            squares, singular = conditioning.factorise(work, noise, own.columns, own.least_pivot)
            unit = squares / (n - terms) if own.any_scale else 1.0

            slot = _slot(whitened, posteriors.keys[rival, node])
            top, whitened.counts[slot] = whitened.counts[slot], n
            for t in range(len(forecast)):
                tile, state = whitened.rows[slot, t, :n], whitened.states[slot, t]
                prefetch(whitened.rows[slot, min(t + 1, len(forecast) - 1), :n])
                variance = law[0] + law[DECAY] + as_vectors(sites.noise)[t, rival]
                if not top:
                    for term in range(terms):
                        as_vectors(state)[term] = as_vectors(sites.basis)[t, term]
                    as_vectors(state)[terms] = as_vectors(sites.mean)[t, rival]
                    as_vectors(state)[terms + 1] = variance
                conditioning.fill(law, sites.distance[t, :n], top, tile)
                location, scale, left = conditioning.predict(
                    work, tile, top, state, own.least_pivot * variance, unit
                )
                found[t, _LOCATION, rival, node], found[t, _SCALE, rival, node] = location, scale
                found[t, _WEIGHT, rival, node] = broadcast(not singular)
                found[t, _LEFT, rival, node] = left


@helper
def _slot(whitened: Whitened, key: int) -> int:
    """That of this law, which takes the one that has waited longest if it has none."""
    oldest = 0
    for slot in range(len(whitened.keys)):
        if whitened.keys[slot] == key and whitened.counts[slot]:
            return slot
        if whitened.counts[slot] < whitened.counts[oldest]:
            oldest = slot
    whitened.keys[oldest], whitened.counts[oldest] = key, 0
    return oldest


@helper
def _copy_forecasts(source: Real5, chosen: Index1, target: Real5) -> None:
    """As `_columns`, into the first laws of the target."""
    for place in range(len(target) * WIDTH):
        tile, lane = divmod(chosen[min(place, len(chosen) - 1)], WIDTH)
        for member in range(source.shape[1]):
            for rival in range(source.shape[2]):
                for node in range(source.shape[3]):
                    value = source[tile, member, rival, node, lane]
                    target[place // WIDTH, member, rival, node, place % WIDTH] = value


@allocating
def _levels(
    forecast: Real5, probability: Real1, freedom: float, tail: float, outcomes: int, collapse: bool
) -> Real2:
    """Of the information, (tiles, WIDTH): −inf where a rival knows the site, and +inf for NaN."""
    tiles, _, rivals, nodes, _ = forecast.shape
    work, members = information.workspace(rivals, nodes, outcomes), as_vectors(forecast)
    shares, scores = aligned((rivals, WIDTH)), unset((tiles, WIDTH))
    for t in range(tiles):
        least_left = broadcast(np.inf)
        for rival in range(rivals):
            total, left = broadcast(0), broadcast(0)
            for node in range(nodes):
                members[t, _WEIGHT, rival, node] = if_greater(
                    members[t, _WEIGHT, rival, node], 0, 1, 0
                )
                total += members[t, _WEIGHT, rival, node]
                left = maximum(members[t, _LEFT, rival, node], left)
            reciprocal, least_left = 1 / total, minimum(left, least_left)
            for node in range(nodes):
                members[t, _WEIGHT, rival, node] *= reciprocal
            as_vectors(shares)[rival] = broadcast(probability[rival])
        gain = information.of_tile(work, forecast[t], shares, freedom, tail, collapse)
        as_vectors(scores)[t] = if_greater(least_left, 0, minimum(level(gain), np.inf), -np.inf)
    return scores


@helper
def _leading(scores: Real2, closed: Real2, shortlist: Index1) -> int:
    """Fill all but its last place with the best open sites, in order; returns how many."""
    count = 0
    for site in range(scores.size):
        if closed.flat[site]:
            continue
        place = count
        while place and scores.flat[site] > scores.flat[shortlist[place - 1]]:
            shortlist[place] = shortlist[place - 1]
            place -= 1
        shortlist[place], count = site, min(count + 1, len(shortlist) - 1)
    return count
