"""The mutual information of the model and the next observation, at sixteen sites at a time."""

from typing import NamedTuple

import numpy as np

from torchdisc.compiled.elementary import exp, log, scatter
from torchdisc.compiled.jit import (
    Compiled,
    Real2,
    Real3,
    Real4,
    aligned,
    allocating,
    helper,
    inlined,
)
from torchdisc.compiled.simd import (
    WIDTH,
    Vector,
    absolute,
    as_vectors,
    broadcast,
    if_greater,
    maximum,
    minimum,
    sqrt,
)

_TINY = 1e-300


class _Workspace(NamedTuple):
    """The working memory for M rivals of K components, at Q outcomes."""

    collapsed: Real3
    y: Real2
    steps: Real2
    misfit: Real3
    density: Real3


@Compiled
def information(
    start: int,
    stop: int,
    location: Real4,
    scale: Real4,
    weight: Real3,
    freedom: float,
    tail: float,
    probability: Real2,
    outcomes: int,
    found: Real2,
) -> None:
    """Write the mutual information for components (M, K, B, P) into (B · P, 1)."""
    rivals, components, situations, sites = location.shape
    inputs, shares = aligned((3, rivals, components, WIDTH)), aligned((rivals, WIDTH))
    work, result = _workspace(rivals, components, outcomes), aligned((1, WIDTH))
    for first in range(start * WIDTH, stop * WIDTH, WIDTH):
        situation, site = divmod(first, sites)
        for lane in range(WIDTH):
            for rival in range(rivals):
                shares[rival, lane] = probability[rival, situation]
                for k in range(components):
                    inputs[0, rival, k, lane] = location[rival, k, situation, site]
                    inputs[1, rival, k, lane] = scale[rival, k, situation, site]
                    inputs[2, rival, k, lane] = weight[rival, k, situation]
            site += 1
            if site == sites:
                situation, site = min(situation + 1, situations - 1), 0
        as_vectors(result)[0] = _tile_information(work, inputs, shares, freedom, tail)
        scatter(result, first, found)


@allocating
def _workspace(rivals: int, components: int, outcomes: int) -> _Workspace:
    return _Workspace(
        aligned((2, rivals, WIDTH)),
        aligned((outcomes, WIDTH)),
        aligned((outcomes, WIDTH)),
        aligned((components, outcomes, WIDTH)),
        aligned((rivals, outcomes, WIDTH)),
    )


@helper
def _tile_information(
    work: _Workspace, mixtures: Real4, shares: Real2, freedom: float, tail: float
) -> Vector:
    """Return one tile's information, from mixtures (3, M, K, WIDTH) and shares (M, WIDTH)."""
    collapsed, density = as_vectors(work.collapsed), as_vectors(work.density)
    y, steps = as_vectors(work.y), as_vectors(work.steps)
    _collapse(as_vectors(mixtures), collapsed)
    _spread_outcomes(collapsed, tail, y, steps)
    used = as_vectors(mixtures)
    for rival in range(len(shares)):
        _density(used, rival, freedom, y, steps, as_vectors(work.misfit), density[rival])
    return _expected_gain(density, as_vectors(shares))


@helper
def _collapse(mixtures: Vector, collapsed: Vector) -> None:
    """Reduce locations, scales and weights (3, M, K) to each rival's centre and spread (2, M)."""
    for rival in range(mixtures.shape[1]):
        centre, spread = broadcast(0), broadcast(0)
        for k in range(mixtures.shape[2]):
            centre += mixtures[2, rival, k] * mixtures[0, rival, k]
        for k in range(mixtures.shape[2]):
            gap, scale = mixtures[0, rival, k] - centre, mixtures[1, rival, k]
            spread += mixtures[2, rival, k] * (scale * scale + gap * gap)
        collapsed[0, rival], collapsed[1, rival] = centre, sqrt(spread)


@helper
def _spread_outcomes(collapsed: Vector, tail: float, y: Vector, steps: Vector) -> None:
    """Place the outcomes at centre + width · sinh t, for evenly spaced t."""
    centre, width, reach = collapsed[0, 0], collapsed[1, 0], broadcast(0)
    for rival in range(1, collapsed.shape[1]):
        centre = if_greater(width, collapsed[1, rival], collapsed[0, rival], centre)
        width = minimum(collapsed[1, rival], width)
    for rival in range(collapsed.shape[1]):
        furthest = absolute(collapsed[0, rival] - centre) + tail * collapsed[1, rival]
        reach = maximum(furthest, reach)
    ratio = reach / width
    end = log(ratio + sqrt(ratio * ratio + 1))
    for low in range((len(y) + 1) // 2):
        high = len(y) - 1 - low
        rising = exp(end * ((high - low) / (len(y) - 1)))
        falling = 1 / rising
        offset = width * (rising - falling) / 2
        y[low], y[high] = centre - offset, centre + offset
        steps[low] = steps[high] = rising + falling


@helper
def _density(
    mixtures: Vector,
    rival: int,
    freedom: float,
    y: Vector,
    steps: Vector,
    misfit: Vector,
    density: Vector,
) -> None:
    """Fill in a rival's probability of each outcome, scaled by its best fit against underflow."""
    components, least = mixtures.shape[2], broadcast(np.inf)
    for k in range(components):
        reciprocal = 1 / mixtures[1, rival, k]
        for q in range(len(y)):
            z = (y[q] - mixtures[0, rival, k]) * reciprocal
            misfit[k, q] = if_greater(mixtures[2, rival, k], 0, z * z, np.inf)
            least = minimum(misfit[k, q], least)
    for q in range(len(y)):
        density[q] = broadcast(0)
    for k in range(components):
        height = mixtures[2, rival, k] / mixtures[1, rival, k]
        if freedom == np.inf:
            for q in range(len(y)):
                density[q] += height * exp((least - misfit[k, q]) / 2)
            continue
        for q in range(len(y)):
            misfit[k, q] = (freedom + least) / (freedom + misfit[k, q])
        for q in range(len(y)):
            density[q] += height * _half_power(misfit[k, q], int(freedom) + 1)
    total = broadcast(0)
    for q in range(len(y)):
        density[q] *= steps[q]
        total += density[q]
    reciprocal = 1 / total
    for q in range(len(y)):
        density[q] *= reciprocal


@inlined
def _half_power(base: Vector, doubled: int) -> Vector:
    """Return base^(doubled / 2), by repeated squaring."""
    power = sqrt(base) if doubled & 1 else broadcast(1)
    while doubled > 1:
        doubled >>= 1
        if doubled & 1:
            power *= base
        base *= base
    return power


@helper
def _expected_gain(density: Vector, probability: Vector) -> Vector:
    gain = broadcast(0)
    for q in range(density.shape[1]):
        overall = broadcast(0)
        for rival in range(len(density)):
            overall += probability[rival] * density[rival, q]
        overall = maximum(overall, _TINY)
        for rival in range(len(density)):
            ratio = maximum(density[rival, q] / overall, _TINY)
            gain += probability[rival] * overall * (ratio * log(ratio) - (ratio - 1))
    return gain
