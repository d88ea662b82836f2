"""The mutual information of the model and the next observation, at a block of sites.

Arguments that end in `_m`, `_k`, `_b` and `_i` are strides along the rivals, the components, the
situations and the sites.
"""

import triton.language as tl

from torchdisc.compiled.gpu.jit import fused, helper


@fused
def information(
    location: tl.tensor,
    location_m: tl.int64,
    location_k: tl.int64,
    location_b: tl.int64,
    location_i: tl.int64,
    scale: tl.tensor,
    scale_m: tl.int64,
    scale_k: tl.int64,
    scale_b: tl.int64,
    scale_i: tl.int64,
    log_weight: tl.tensor,
    log_weight_m: tl.int64,
    log_weight_k: tl.int64,
    log_weight_b: tl.int64,
    probability: tl.tensor,
    probability_m: tl.int64,
    probability_b: tl.int64,
    found: tl.tensor,
    freedom: tl.float64,
    tail: tl.float64,
    rivals: tl.int32,
    components: tl.int32,
    sites: tl.int32,
    outcomes: tl.int32,
    OUTCOMES: tl.constexpr,
    SITES: tl.constexpr,
) -> None:
    """Write the information (B, P). The components are normal if `freedom` is 0."""
    tiles = tl.cdiv(sites, SITES)
    situation = (tl.program_id(0) // tiles).to(tl.int64)
    site = (tl.program_id(0) % tiles) * SITES + tl.arange(0, SITES)
    location += situation * location_b + tl.minimum(site, sites - 1) * location_i
    scale += situation * scale_b + tl.minimum(site, sites - 1) * scale_i
    log_weight += situation * log_weight_b

    # The grid starts from the narrowest rival, and reaches the tails of all.
    middle = tl.zeros([SITES], tl.float64)
    width = tl.full([SITES], float("inf"), tl.float64)
    lowest, highest = width, -width
    for rival in range(rivals):
        centre, spread = _collapsed(
            location + rival * location_m,
            location_k,
            scale + rival * scale_m,
            scale_k,
            log_weight + rival * log_weight_m,
            log_weight_k,
            components,
        )
        middle = tl.where(spread < width, centre, middle)
        width = tl.minimum(spread, width)
        lowest = tl.minimum(lowest, centre - tail * spread)
        highest = tl.maximum(highest, centre + tail * spread)
    reach = tl.maximum(highest - middle, middle - lowest) / width
    outcome = tl.arange(0, OUTCOMES)
    is_outcome = (outcome < outcomes)[:, None]
    steps = (2 * tl.minimum(outcome, outcomes - 1)).to(tl.float64) / (outcomes - 1) - 1
    inverse_sinh = tl.log(reach) + tl.log(1 + tl.sqrt(1 + 1 / (reach * reach)))
    growth = tl.exp(steps[:, None] * inverse_sinh[None, :])
    # Added to `middle`, these could lose digits.
    offsets = width[None, :] * (growth - 1 / growth) / 2
    spacing = tl.where(is_outcome, growth + 1 / growth, 0.0)

    # The likeliest rival comes last and is kept apart, so that the others' share loses no digits.
    probability += situation * probability_b
    likeliest, highest_share = 0, tl.zeros([], tl.float64)
    for rival in range(rivals):
        its_share = tl.load(probability + rival * probability_m)
        likeliest = tl.where(its_share > highest_share, rival, likeliest)
        highest_share = tl.maximum(its_share, highest_share)
    share, other_shares = tl.zeros([], tl.float64), tl.zeros([], tl.float64)
    mass = tl.zeros([OUTCOMES, SITES], tl.float64)
    others, gain = mass, mass
    for turn in range(rivals):
        other_shares += share
        others += share * mass
        gain += share * mass * tl.log(tl.maximum(mass, 1e-300))
        member = (likeliest + 1 + turn) % rivals
        # The mixture's density is `total` times exp(`top`), which cannot underflow.
        top = tl.full([OUTCOMES, SITES], -1e308, tl.float64)
        total = tl.zeros([OUTCOMES, SITES], tl.float64)
        for k in range(components):
            spread = tl.load(scale + member * scale_m + k * scale_k)
            centre = tl.load(location + member * location_m + k * location_k)
            level = tl.load(log_weight + member * log_weight_m + k * log_weight_k) - tl.log(spread)
            z = (offsets + (middle - centre)[None, :]) * (1 / spread)[None, :]
            if freedom > 0:
                term = level[None, :] - tl.log(1 + z * z / freedom) * (freedom + 1) / 2
            else:
                term = level[None, :] - z * z / 2
            ratio = tl.exp(-tl.abs(term - top))
            total = tl.where(term > top, total * ratio + 1, total + ratio)
            top = tl.maximum(term, top)
        mass = total * spacing * tl.exp(top - tl.max(top, 0)[None, :])
        mass = mass / tl.sum(mass, 0)[None, :]
        share = tl.load(probability + member * probability_m)
    overall = tl.maximum(others + share * mass, 1e-300)
    ratio = tl.maximum(mass / overall, 1e-300)
    gain += overall * (other_shares + share * (ratio * tl.log(ratio) - (ratio - 1)))
    gain -= others * (tl.log(overall) + 1)
    tl.store(found + situation * sites + site, tl.sum(gain, 0), site < sites)


@fused
def rough_information(
    mean: tl.tensor,
    mean_m: tl.int64,
    mean_b: tl.int64,
    mean_i: tl.int64,
    variance: tl.tensor,
    variance_m: tl.int64,
    variance_b: tl.int64,
    variance_i: tl.int64,
    probability: tl.tensor,
    probability_m: tl.int64,
    probability_b: tl.int64,
    found: tl.tensor,
    for_centre: tl.float64,
    for_log_variance: tl.float64,
    rivals: tl.int32,
    sites: tl.int32,
    SITES: tl.constexpr,
) -> None:
    """Write the rough information (B, P), taking in one rival at a time by Welford's update."""
    tiles = tl.cdiv(sites, SITES)
    situation = (tl.program_id(0) // tiles).to(tl.int64)
    site = (tl.program_id(0) % tiles) * SITES + tl.arange(0, SITES)
    mean += situation * mean_b + site * mean_i
    variance += situation * variance_b + site * variance_i
    total, scale = tl.zeros([], tl.float64), tl.zeros([SITES], tl.float64)
    centre, level, of_centres, of_levels = scale, scale, scale, scale
    for rival in range(rivals):
        share = tl.load(probability + rival * probability_m + situation * probability_b)
        spread = tl.load(variance + rival * variance_m, site < sites, 1.0)
        centre_gap = tl.load(mean + rival * mean_m, site < sites, 0.0) - centre
        level_gap = tl.log(spread) - level
        pull = share / tl.maximum(total + share, 1e-300)
        of_centres += total * pull * centre_gap * centre_gap
        of_levels += total * pull * level_gap * level_gap
        centre += pull * centre_gap
        level += pull * level_gap
        scale += share * spread
        total += share
    halves = (for_centre * of_centres / scale + for_log_variance * of_levels) / 2
    tl.store(found + situation * sites + site, halves, site < sites)


@helper
def _collapsed(
    location: tl.tensor,
    location_k: tl.int64,
    scale: tl.tensor,
    scale_k: tl.int64,
    log_weight: tl.tensor,
    log_weight_k: tl.int64,
    components: tl.int32,
) -> tuple[tl.tensor, tl.tensor]:
    """Return the centre and the scale of one rival's mixture as a whole."""
    centre = tl.zeros(location.shape, tl.float64)
    for k in range(components):
        weight = tl.exp(tl.load(log_weight + k * log_weight_k))
        centre += weight * tl.load(location + k * location_k)
    squares = tl.zeros(location.shape, tl.float64)
    for k in range(components):
        weight = tl.exp(tl.load(log_weight + k * log_weight_k))
        gap, spread = tl.load(location + k * location_k) - centre, tl.load(scale + k * scale_k)
        squares += weight * (spread * spread + gap * gap)
    return centre, tl.sqrt(squares)
