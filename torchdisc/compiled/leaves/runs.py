"""Whole sequential runs under fixed models, each of which stays in the cache from start to end.

A step is that of `conditioning`, with the next site chosen in between. Covariances come from a
table, so any covariance function will do.
"""

import math

import numpy as np

from torchdisc.compiled import WHOLE_RUN_RULES
from torchdisc.compiled.jit import (
    Compiled,
    Index1,
    Index2,
    Real1,
    Real2,
    Real3,
    Table,
    aligned,
    helper,
    inlined,
)
from torchdisc.compiled.simd import WIDTH, Vector, as_vectors, broadcast, if_greater, level, minimum

_PREDICTIVE_KL, _BOX_HILL, _MEAN_GAP, _POOLED, _WEIGHTED, _BUZZI_FERRARIS = range(
    len(WHOLE_RUN_RULES)
)
_LOG_2PI = math.log(2 * math.pi)


@Compiled
def run(
    start: int,
    stop: int,
    covariance: Table,
    moments: Table,
    barred: Table,
    never: Table,
    least_share: float,
    opening: Index1,
    prior: Real1,
    rule: int,
    truth: int,
    threshold: float,
    normals: Real2,
    path: Index2,
    y: Real2,
    log_likelihood: Real3,
) -> None:
    """Simulate R runs among N sites, under C models of which the first M are the rivals.

    Sites are tiled, as (·, WIDTH): `covariance` (C, N, ·), the means, noisy variances and noises
    in `moments` (3, C, ·), `barred` (1, N, ·), which is 1 where a site rules another out, and
    `never` (1, 1, ·), which is 1 where one is no candidate. `normals`, `path` and `y`
    are (R, size), and `log_likelihood` (R, size, M). A run that reaches `threshold`, finds no
    usable site or scores NaN leaves the rest of its entries as they are.
    """
    models, _, tiles, _ = covariance.shape
    size, rivals = path.shape[1], len(prior)
    rows, state = aligned((models, tiles, size, WIDTH)), aligned((2, models, tiles, WIDTH))
    score_table = aligned((tiles, WIDTH))
    closed, scores = as_vectors(aligned((tiles, WIDTH))), as_vectors(score_table)
    now, before, bars = as_vectors(state), as_vectors(moments), as_vectors(barred)[0]
    loadings, spare = np.empty(size), aligned((2, WIDTH))
    totals, posterior = np.empty(models), np.empty(rivals)
    for index in range(start, stop):
        for tile in range(tiles):
            closed[tile] = as_vectors(never)[0, 0, tile]
            for model in range(models):
                now[0, model, tile] = before[0, model, tile]
                now[1, model, tile] = before[1, model, tile]
        totals[:] = 0
        for step in range(size):
            if step < len(opening):
                site = opening[step]
            else:
                _score(rule, now, before[2], posterior if rule == _BOX_HILL else prior, scores)
                site = _best(scores, closed, now[1], before[1], least_share, spare)
            if site < 0:
                break
            tile, lane = divmod(site, WIDTH)
            if step >= len(opening) and math.isnan(score_table[tile, lane]):
                break
            spread = math.sqrt(state[1, truth, tile, lane])
            value = state[0, truth, tile, lane] + spread * normals[index, step]
            path[index, step], y[index, step] = site, value
            for model in range(models):
                root = math.sqrt(state[1, model, tile, lane])
                innovation = (value - state[0, model, tile, lane]) / root
                totals[model] -= (innovation**2 + 2 * math.log(root) + _LOG_2PI) / 2
                for k in range(step):
                    loadings[k] = rows[model, tile, k, lane]
                _observe(
                    as_vectors(covariance)[model, site],
                    as_vectors(rows)[model],
                    loadings[:step],
                    root,
                    innovation,
                    now[0, model],
                    now[1, model],
                )
            for tile in range(tiles):
                closed[tile] += bars[site, tile]
            for rival in range(rivals):
                log_likelihood[index, step, rival] = totals[rival]
            if _update(prior, totals, posterior) > threshold and step + 1 >= len(opening):
                break


@helper
def _observe(
    covariance: Vector,
    rows: Vector,
    loadings: Real1,
    root: float,
    innovation: float,
    mean: Vector,
    variance: Vector,
) -> None:
    """Add a row to `rows` (tiles, size), and update the moments at all sites."""
    step, scale = len(loadings), 1 / root
    for tile in range(len(rows)):
        # Two sums, so that neither waits for its last term.
        row, other = covariance[tile], broadcast(0)
        for k in range(1, step, 2):
            row -= rows[tile, k - 1] * loadings[k - 1]
            other += rows[tile, k] * loadings[k]
        if step % 2:
            other += rows[tile, step - 1] * loadings[step - 1]
        rows[tile, step] = row = (row - other) * scale
        mean[tile] += row * innovation
        variance[tile] -= row * row


@helper
def _update(prior: Real1, log_likelihood: Real1, posterior: Real1) -> float:
    """Fill in the posterior, and return its largest entry."""
    top, total, largest = -np.inf, 0.0, 0.0
    for rival in range(len(prior)):
        top = max(top, log_likelihood[rival])
    for rival in range(len(prior)):
        posterior[rival] = prior[rival] * math.exp(log_likelihood[rival] - top)
        total += posterior[rival]
    for rival in range(len(prior)):
        posterior[rival] /= total
        largest = max(largest, posterior[rival])
    return largest


@helper
def _score(rule: int, now: Vector, noise: Vector, weights: Real1, scores: Vector) -> None:
    total = 0.0
    for i in range(len(weights)):
        for j in range(i):
            total += weights[i] * weights[j]
    for tile in range(len(scores)):
        scores[tile] = broadcast(0)
    for i in range(len(weights)):
        for j in range(i):
            share = weights[i] * weights[j] / (1.0 if rule == _BOX_HILL else total)
            for tile in range(len(scores)):
                gap = now[0, i, tile] - now[0, j, tile]
                both = noise[i, tile] + noise[j, tile]
                scores[tile] += share * _pair_score(
                    rule, gap * gap, now[1, i, tile], now[1, j, tile], both
                )


@inlined
def _pair_score(rule: int, gap: Vector, first: Vector, second: Vector, noise: Vector) -> Vector:
    """Return a pair's score, from its means' squared gap, its variances and its noises' sum."""
    if rule == _PREDICTIVE_KL:
        return (first + gap) / second + (second + gap) / first
    if rule == _BOX_HILL:
        return ((first - second + gap) / second + (second - first + gap) / first) / 2
    if rule == _MEAN_GAP:
        return gap
    if rule == _POOLED:
        return gap / (first + second)
    if rule == _WEIGHTED:
        return gap * (1 / first + 1 / second)
    return (gap + noise) / (first + second)


@helper
def _best(
    scores: Vector,
    closed: Vector,
    variance: Vector,
    before: Vector,
    least_share: float,
    spare: Real2,
) -> int:
    """Return the first usable site with the highest level, which NaN has; −1 if there is none."""
    top, leader = broadcast(-np.inf), broadcast(0)
    for tile in range(len(scores)):
        score = if_greater(closed[tile], 0, -np.inf, minimum(level(scores[tile]), np.inf))
        for model in range(len(variance)):
            score = if_greater(
                variance[model, tile], least_share * before[model, tile], score, -np.inf
            )
        leader = if_greater(score, top, tile * WIDTH, leader)
        top = if_greater(score, top, score, top)
    as_vectors(spare)[0], as_vectors(spare)[1] = top, leader
    highest, site = -np.inf, -1
    for lane in range(WIDTH):
        candidate = int(spare[1, lane]) + lane
        if spare[0, lane] > highest or (spare[0, lane] == highest and candidate < site):
            highest, site = spare[0, lane], candidate
    return site
