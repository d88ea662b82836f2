"""A Kalman filter for a block of lanes. `compiled.series` describes them."""

from functools import cache

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torchdisc.compiled.gpu.jit import fused, helper
from torchdisc.compiled.series import state_table
from torchdisc.models.covariance.state_space import GENERATORS, Layout


@cache
@torch.inference_mode(False)
def patterns(layout: Layout, block: int, device: torch.device) -> Tensor:
    """Return the five matrices that make each factor's part in A, (F, 5, block, block).

    A is the product of those parts, entry by entry. In a factor's own component, the matrices are
    I, the two `GENERATORS`, and half the first one's square. The fifth is 1 in other components.
    """
    table, kinds = state_table(layout), [kind for part in layout for kind in part]
    found = np.zeros((len(kinds), 5, block, block))
    is_alike = ((table[:, None] < 0) == (table < 0)).all(-1)
    for index, (kind, states) in enumerate(zip(kinds, table.T, strict=True)):
        damped, turning = np.array(GENERATORS[kind.size], dtype=np.float64)
        own = np.stack([np.eye(kind.size), damped, turning, damped @ damped / 2 * (kind.size > 2)])
        is_own = is_alike & (states >= 0)
        spread = own[:, states[:, None], states] * is_own
        found[index, :, : len(table), : len(table)] = [*spread, is_alike & ~is_own]
    return torch.from_numpy(found).to(device)


@fused
def kalman(
    values: tl.tensor,
    sources: tl.tensor,
    pattern: tl.tensor,
    lags: tl.tensor,
    known: tl.tensor,
    known_b: tl.int64,
    known_i: tl.int64,
    terms: tl.tensor,
    columns: tl.tensor,
    summary: tl.tensor,
    products: tl.tensor,
    rows: tl.tensor,
    least: tl.float64,
    output: tl.int32,
    lanes: tl.int32,
    n: tl.int32,
    factors: tl.int32,
    size: tl.int32,
    count: tl.int32,
    LANES: tl.constexpr,
    STATES: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Filter `count` terms and a column along n rows. Only the rows themselves leave registers."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    is_lane, j, c = lane < lanes, tl.arange(0, STATES), tl.arange(0, COLUMNS)
    values += lane * (2 * factors + size + 1)
    h = tl.load(values[:, None] + 2 * factors + j, is_lane[:, None] & (j < size)[None, :], 0.0)
    level, variance = tl.load(values + 2 * factors + size, is_lane, 1.0), tl.sum(h * h, 1)
    lags += tl.load(sources + 4 * lane, is_lane, 0) * n
    known += tl.load(sources + 4 * lane + 1, is_lane, 0) * known_b
    terms += (tl.load(sources + 4 * lane + 2, is_lane, 0)[:, None] * count + c[None, :]) * n
    columns += tl.load(sources + 4 * lane + 3, is_lane, 0) * n
    is_term, is_last = is_lane[:, None] & (c < count)[None, :], (c == count)[None, :]

    explained = tl.zeros([LANES, STATES, STATES], tl.float64)
    means = tl.zeros([LANES, COLUMNS, STATES], tl.float64)
    sums = tl.zeros([LANES, COLUMNS, COLUMNS], tl.float64)
    log_det, least_share = tl.zeros([LANES], tl.float64), tl.full([LANES], 1, tl.float64)
    for row in range(n):
        noise = level + tl.load(known + row * known_i, is_lane, 0.0)
        left = h - tl.sum(explained * h[:, None, :], 2)
        pivot, is_filler = noise + tl.sum(h * left, 1), noise == float("inf")
        share = tl.where(is_filler, 1.0, pivot / tl.where(is_filler, 1.0, variance + noise))
        least_share = tl.minimum(least_share, tl.where(share > least, share, 0.0))
        is_seen = (share > least) & ~is_filler
        pivot = tl.where(is_seen, pivot, 1.0)
        precision = tl.where(is_seen, 1 / pivot, 0.0)
        log_det += tl.log(pivot)

        y = tl.where(is_last, tl.load(columns + row, is_lane, 0.0)[:, None], 0.0)
        y += tl.load(terms + row, is_term, 0.0)
        predicted = tl.sum(means * h[:, None, :], 2)
        misses = tl.where(output == 2, y * tl.sqrt(pivot)[:, None], y - predicted)
        if output > 0:
            written = tl.where(
                output == 2, predicted + misses, misses * tl.sqrt(precision)[:, None]
            )
            tl.store(rows + lane * n + row, tl.sum(tl.where(is_last, written, 0.0), 1), is_lane)
        weighted = misses * precision[:, None]
        sums += weighted[:, :, None] * misses[:, None, :]
        means += weighted[:, :, None] * left[:, None, :]
        explained += (left * precision[:, None])[:, :, None] * left[:, None, :]

        lag, step = (
            tl.load(lags + row, is_lane, 0.0),
            tl.full([LANES, STATES, STATES], 1, tl.float64),
        )
        for f in range(factors):
            damping = tl.load(values + f, is_lane, 1.0)
            frequency = tl.load(values + factors + f, is_lane, 1.0)
            step *= _part(damping, frequency, lag, pattern + 5 * f * STATES * STATES, STATES)
        means = _by_transpose(means, step)
        explained = _by_transpose(step, _by_transpose(step, explained))

    tl.store(summary + 2 * lane, tl.where(least_share > 0, log_det, float("inf")), is_lane)
    tl.store(summary + 2 * lane + 1, least_share, is_lane)
    places = (lane[:, None, None] * (count + 1) + c[None, :, None]) * (count + 1) + c[None, None, :]
    is_used = (c <= count)[None, :, None] & (c <= count)[None, None, :]
    tl.store(products + places, sums, is_lane[:, None, None] & is_used)


@helper
def _by_transpose(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """Multiply each lane's left matrix by the transpose of its right one."""
    return tl.sum(left[:, :, None, :] * right[:, None, :, :], 3)


@helper
def _part(
    damping: tl.tensor,
    frequency: tl.tensor,
    lag: tl.tensor,
    pattern: tl.tensor,
    STATES: tl.constexpr,
) -> tl.tensor:
    """Return one factor's part in A, by the method of `damped_waves`, which serves a Matérn too."""
    squared = (frequency - damping) * (frequency + damping)
    rate, z = tl.sqrt(tl.abs(squared)), squared * lag * lag
    fast, decay = damping + rate, tl.exp(-damping * lag)
    slow = tl.exp(-lag * frequency * frequency / tl.where(fast > 0, fast, 1.0))
    quick = tl.exp(-lag * fast)
    cosine = tl.where(squared > 0, decay * tl.cos(rate * lag), (slow + quick) / 2)
    sine = tl.where(squared > 0, decay * tl.sin(rate * lag), (slow - quick) / 2)
    series = 1 - z / 6 * (1 - z / 20 * (1 - z / 42 * (1 - z / 72 * (1 - z / 110))))
    is_near = 25 * tl.abs(z) < 1
    sine = tl.where(is_near, decay * lag * series, sine / tl.where(is_near, 1.0, rate))
    j, reach = tl.arange(0, STATES), damping * lag
    pattern += (j[:, None] * STATES + j[None, :])[None, :, :]
    return (
        cosine[:, None, None] * tl.load(pattern)
        + (damping * sine)[:, None, None] * tl.load(pattern + STATES * STATES)
        + (frequency * sine)[:, None, None] * tl.load(pattern + 2 * STATES * STATES)
        + (decay * reach * reach)[:, None, None] * tl.load(pattern + 3 * STATES * STATES)
        + tl.load(pattern + 4 * STATES * STATES)
    )
