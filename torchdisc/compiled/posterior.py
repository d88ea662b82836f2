"""The evidence and posterior nodes of one growing data set, as `inference.quadrature` finds them.

Nodes are numbered as on the finest rule, and a rule of level l has 2^l intervals. Level 0 stands
for an axis that is absent.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdisc.compiled.jit import Index1, Index2, Real1, Real2, Real3, allocating, helper
from torchdisc.compiled.leaves.covariances import DECAY
from torchdisc.compiled.pool import LOWEST, Data, Pool, look_up

_UNFELT = -50.0  # A node this far below the highest, in the logarithm, is lost in rounding.


class Grids(NamedTuple):
    """M rivals along the F nodes of ψ and of the noise, and how they are integrated."""

    decay: Real3
    """(M, F, DECAY)."""
    noise: Real2
    """(M, F)."""
    log_prior: Real3
    """(M, 2, F)."""
    first_levels: Index2
    """(M, 2)."""
    log_weights: Real2
    """Of each level, (·, F); −inf at the nodes that it lacks."""
    uniform: Real2
    """The shares at which K nodes are drawn, (K, 2)."""
    tolerance: float
    negligible: float
    convergence: float
    sharpness: float


@allocating
def integrate(
    grids: Grids, rival: int, pool: Pool, data: Data, keys: Index1, laws: Real2
) -> tuple[float, float]:
    """The log evidence and its error. Posterior nodes go to `keys` (K,) and `laws` (K, ·)."""
    finest, top_level = grids.noise.shape[1] - 1, len(grids.log_weights) - 1
    shape_level, noise_level = grids.first_levels[rival, 0], grids.first_levels[rival, 1]
    shapes, noises = _all_nodes(shape_level, finest), _all_nodes(noise_level, finest)
    while True:
        rows, columns = len(shapes), len(noises)
        names, members = np.empty(rows * columns, np.int64), np.empty((rows * columns, DECAY + 1))
        values, mass = np.empty((rows, columns)), np.empty((rows, columns))
        _list_laws(grids, rival, shapes, noises, names, members)
        look_up(pool, data, names, members, values.reshape(-1))
        log = _weigh(grids, rival, shapes, noises, shape_level, noise_level, values, mass)
        shape_reach, noise_reach = np.empty(rows), np.empty(columns)
        shape_error = _error(grids, shapes, shape_level, values, mass, 0, shape_reach)
        noise_error = _error(grids, noises, noise_level, values, mass, 1, noise_reach)
        error, half = shape_error + noise_error, grids.tolerance / 2
        refine_shape = error > grids.tolerance and shape_error > half and shape_level < top_level
        refine_noise = error > grids.tolerance and noise_error > half and noise_level < top_level
        if not (refine_shape or refine_noise):
            break
        if refine_shape:
            shape_level += 1
            shapes = _doubled(shapes, shape_reach, grids.negligible, shape_level, finest)
        if refine_noise:
            noise_level += 1
            noises = _doubled(noises, noise_reach, grids.negligible, noise_level, finest)

    by_row = np.zeros(rows)
    for g in range(rows):
        for t in range(columns):
            by_row[g] += mass[g, t]
    for node in range(len(keys)):
        row = _pick(by_row, grids.uniform[node, 0])
        drawn = row * columns + _pick(mass[row], grids.uniform[node, 1])
        keys[node] = names[drawn]
        for k in range(DECAY + 1):
            laws[node, k] = members[drawn, k]
    return log, error


@allocating
def _all_nodes(level: int, finest: int) -> Index1:
    nodes = np.empty((1 << level) + 1 if level else 1, np.int64)
    for index in range(len(nodes)):
        nodes[index] = index * (finest >> level)
    return nodes


@allocating
def _doubled(nodes: Index1, reach: Real1, negligible: float, level: int, finest: int) -> Index1:
    """The neighbourhoods, at this level, of the nodes that may have mass near them."""
    finer, count = np.empty(5 * len(nodes), np.int64), 0
    for index in range(len(nodes)):
        for offset in range(-2, 3):
            node = nodes[index] + offset * (finest >> level)
            is_new = 0 <= node <= finest and (not count or node > finer[count - 1])
            if is_new and reach[index] > -negligible:
                finer[count] = node
                count += 1
    return finer[:count]


@helper
def _list_laws(
    grids: Grids, rival: int, shapes: Index1, noises: Index1, keys: Index1, laws: Real2
) -> None:
    count = grids.noise.shape[1]
    for g in range(len(shapes)):
        for t in range(len(noises)):
            law = g * len(noises) + t
            keys[law] = (rival * count + shapes[g]) * count + noises[t]
            for k in range(DECAY):
                laws[law, k] = grids.decay[rival, shapes[g], k]
            laws[law, DECAY] = grids.noise[rival, noises[t]]


@helper
def _weigh(
    grids: Grids,
    rival: int,
    shapes: Index1,
    noises: Index1,
    shape_level: int,
    noise_level: int,
    values: Real2,
    mass: Real2,
) -> float:
    """The log integral. Log-likelihoods become the log integrand less its highest value, and
    `mass` gets each node's share."""
    prior, top, total = grids.log_prior[rival], LOWEST, 0.0
    for g in range(len(shapes)):
        for t in range(len(noises)):
            values[g, t] += prior[0, shapes[g]] + prior[1, noises[t]]
            top = max(top, values[g, t])
    for g in range(len(shapes)):
        for t in range(len(noises)):
            values[g, t] -= top
            weight = grids.log_weights[shape_level, shapes[g]]
            weight += grids.log_weights[noise_level, noises[t]]
            mass[g, t] = math.exp(values[g, t] + weight)
            total += mass[g, t]
    for g in range(len(shapes)):
        for t in range(len(noises)):
            mass[g, t] /= total
    return top + math.log(total)


@helper
def _error(
    grids: Grids, nodes: Index1, level: int, values: Real2, mass: Real2, axis: int, reach: Real1
) -> float:
    """Along one axis. `reach` gets the most that the log integrand may be near each node."""
    (size, others), aliasing, coarser = (len(nodes), values.shape[1 - axis]), 0.0, 0.0
    for node in range(size):
        # The ends are reflected.
        before, after = min(abs(node - 1), size - 1), size - 1 - min(abs(size - 2 - node), size - 1)
        share, reach[node] = 0.0, -np.inf
        for other in range(others):
            if axis:
                here, around = (other, node), values[other, before] + values[other, after]
            else:
                here, around = (node, other), values[before, other] + values[after, other]
            bend = abs(around - 2 * values[here])
            reach[node] = max(reach[node], values[here] + bend / 2)
            share += mass[here]
            if values[here] * bend - grids.sharpness > _UNFELT * bend:
                aliasing += 2 * math.exp(-grids.sharpness / bend) * mass[here]
        own = grids.log_weights[level, nodes[node]]
        coarser += share * math.exp(grids.log_weights[max(level - 1, 0), nodes[node]] - own)
    return max(aliasing, abs(coarser - 1) ** grids.convergence)


@helper
def _pick(mass: Real1, share: float) -> int:
    """The cell at this share of the total."""
    total = cumulative = 0.0
    for own in mass:
        total += own
    for cell in range(len(mass)):
        cumulative += mass[cell]
        if cumulative >= share * total:
            break
    return cell
