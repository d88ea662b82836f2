"""Whole sequential runs under rivals with unknown parameters.

A posterior moves little from one step to the next, so most of the laws that a step needs were
there at the last, and only have to be conditioned on one more site.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdisc.compiled.jit import (
    Index1,
    Index2,
    Kernel,
    Real1,
    Real2,
    Real3,
    Table,
    Tiles,
    aligned,
    allocating,
    helper,
)
from torchdisc.compiled.leaves.covariances import DECAY, decayed
from torchdisc.compiled.leaves.runs import observe, update
from torchdisc.compiled.next_site import (
    Choice,
    Posteriors,
    Sites,
    new_whitened,
    next_site,
    taken,
)
from torchdisc.compiled.pool import LOWEST, Data, clear, new_pool
from torchdisc.compiled.posterior import Grids, integrate
from torchdisc.compiled.simd import WIDTH, as_vectors, broadcast, if_greater, sqrt


class Protocol(NamedTuple):
    """What every run measures first, what it may measure next, and when it stops."""

    opening: Index1
    candidates: int
    """The first this many sites."""
    least_gap: float
    """Sites that are closer rule each other out."""
    least_share: float
    """Of the truth's variance, that a usable site has left."""
    least_pivot: float
    any_scale: bool
    prior: Real1
    threshold: float


class _Truth(NamedTuple):
    """At all sites, given the observations so far. Members have the tiles leading."""

    mean: Real2
    variance: Real2
    floor: Real2
    """Of the variance, below which a site is as good as known."""
    closed: Real2
    """1 where a site cannot be chosen."""
    covariance: Real2
    """With the latest site."""
    rows: Real3
    loadings: Real1


@Kernel
def run_integrated(
    start: int,
    stop: int,
    grids: Grids,
    choice: Choice,
    protocol: Protocol,
    given: Sites,
    positions: Tiles,
    pool_tiles: int,
    slots: int,
    truth_decay: Real2,
    truth_moments: Table,
    normals: Real2,
    path: Index2,
    y: Real2,
    log_evidence: Real3,
    error: Real3,
) -> None:
    """R runs, each under a truth of its own decay, and means and noisy variances (R, 2, ·, WIDTH).

    `positions` is tiled like the `given` sites, whose distances are not read. The results are as in
    `runs.run`, with the evidence and its error, (R, size, M), from the end of the opening on.
    """
    (tiles, terms, _), size, rivals = given.basis.shape, path.shape[1], len(protocol.prior)
    sites = Sites(given.basis, given.mean, given.noise, aligned((tiles, size, WIDTH)))
    pool, whitened = new_pool(pool_tiles, size, terms), new_whitened(slots, sites)
    nodes = len(grids.uniform)
    probability, keys = np.empty(rivals), np.empty((rivals, nodes), np.int64)
    laws = np.empty((rivals, nodes, DECAY + 1))
    for run in range(start, stop):
        clear(pool)
        whitened.counts.fill(0)
        truth, site = _new_truth(protocol, truth_moments[run], size), protocol.opening[0]
        for step in range(size):
            n, path[run, step] = step + 1, site
            _fill_distances(positions, site, sites.distance, step)
            y[run, step] = _measure(
                truth, truth_decay[run], sites.distance, site, step, normals[run, step]
            )
            _close(truth, sites.distance, step, protocol.least_gap)
            if n < len(protocol.opening):
                site = protocol.opening[n]
                continue

            # No comprehension: Numba would then drop writes to the members of named tuples.
            design, data, logs = taken(sites, path[run, :n], n), [], log_evidence[run, step]
            for rival in range(rivals):
                data.append(_as_data(protocol, design, rival, y[run, :n]))
                logs[rival], error[run, step, rival] = integrate(
                    grids, rival, pool, data[rival], keys[rival], laws[rival]
                )
                if not logs[rival] > LOWEST / 10:  # Singular at every node.
                    path[run, step] = -1
            is_decided = update(protocol.prior, logs, probability) > protocol.threshold
            if is_decided or n == size or path[run, step] < 0:
                break
            posteriors = Posteriors(probability, keys, laws)
            site = next_site(choice, sites, truth.closed, data, posteriors, whitened)
            if site < 0:
                break


@allocating
def _new_truth(protocol: Protocol, moments: Real3, size: int) -> _Truth:
    tiles = moments.shape[1]
    state = aligned((5, tiles, WIDTH))
    mean, variance, floor, closed = state[0], state[1], state[2], state[3]
    for site in range(tiles * WIDTH):
        here = divmod(site, WIDTH)
        mean[here], variance[here] = moments[0][here], moments[1][here]
        floor[here] = protocol.least_share * variance[here]
        closed[here] = site >= protocol.candidates
    rows = aligned((tiles, size, WIDTH))
    return _Truth(mean, variance, floor, closed, state[4], rows, np.empty(size))


@helper
def _fill_distances(positions: Real3, site: int, distance: Real3, row: int) -> None:
    for tile in range(len(positions)):
        squares = broadcast(0)
        for axis in range(positions.shape[1]):
            gap = as_vectors(positions)[tile, axis] - positions[site // WIDTH, axis, site % WIDTH]
            squares += gap * gap
        as_vectors(distance)[tile, row] = sqrt(squares)


@helper
def _measure(
    truth: _Truth, decay: Real1, distance: Real3, site: int, step: int, normal: float
) -> float:
    """Draw y at a site, and condition the truth on it."""
    tile, lane = divmod(site, WIDTH)
    root, loadings = math.sqrt(truth.variance[tile, lane]), truth.loadings[:step]
    value = truth.mean[tile, lane] + root * normal
    for k in range(step):
        loadings[k] = truth.rows[tile, k, lane]
    own, covariance = (
        (decay[0], decay[1], decay[2], decay[3], decay[4]),
        as_vectors(truth.covariance),
    )
    for t in range(len(covariance)):
        covariance[t] = decayed(own, as_vectors(distance)[t, step])
    moments = as_vectors(truth.mean), as_vectors(truth.variance)
    observe(covariance, as_vectors(truth.rows), loadings, root, normal, *moments)
    return value


@helper
def _close(truth: _Truth, distance: Real3, step: int, least_gap: float) -> None:
    """The sites that the latest one rules out, or has all but determined."""
    closed, variance = as_vectors(truth.closed), as_vectors(truth.variance)
    for t in range(len(closed)):
        closed[t] = if_greater(least_gap, as_vectors(distance)[t, step], 1, closed[t])
        closed[t] = if_greater(variance[t], as_vectors(truth.floor)[t], closed[t], 1)


@allocating
def _as_data(protocol: Protocol, design: Sites, rival: int, y: Real1) -> Data:
    terms = design.basis.shape[1]
    noise, columns = np.empty(len(y)), np.empty((terms + 1, len(y)))
    for site in range(len(y)):
        tile, lane = divmod(site, WIDTH)
        noise[site] = design.noise[tile, rival, lane]
        for term in range(terms):
            columns[term, site] = design.basis[tile, term, lane]
        columns[terms, site] = y[site] - design.mean[tile, rival, lane]
    return Data(design.distance, noise, columns, protocol.any_scale, protocol.least_pivot)
