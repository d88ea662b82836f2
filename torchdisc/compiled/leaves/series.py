"""Feeding lanes to a Kalman filter, a tile of rows at a time. `compiled.series` describes them."""

import math

from torchdisc.compiled.elementary import LOG_2
from torchdisc.compiled.jit import Compiled, Index1, Index2, Real2, Real3, Tiles, aligned, helper
from torchdisc.compiled.leaves.kalman import TOTALS
from torchdisc.compiled.simd import WIDTH, as_vectors, broadcast
from torchdisc.compiled.unrolled import call

_TILE = 48


@Compiled
def run(
    start: int,
    stop: int,
    loop: int,
    lanes: int,
    state_size: int,
    values: Real2,
    sources: Index2,
    lags: Real2,
    known: Real2,
    terms: Real3,
    columns: Real2,
    summary: Real2,
    products: Real3,
    rows: Real2,
) -> None:
    """Write the `Series.results` for groups of `lanes`, by the `loop_for` them at this address."""
    count, n, last = terms.shape[1], lags.shape[1], len(values) - 1
    given, state = aligned((values.shape[1], WIDTH)), aligned((state_size, WIDTH))
    tile = aligned((_TILE, count + 3, WIDTH))
    for first in range(start * lanes, stop * lanes, lanes):
        own = sources[first : first + lanes]
        for lane in range(lanes):
            for k in range(len(given)):
                given[k, lane] = values[min(first + lane, last), k]
        for k in range(state_size):
            as_vectors(state)[k] = broadcast(1 if k in (0, 2) else 0)
        for top in range(0, n, _TILE):
            height = min(_TILE, n - top)
            _gather(lags, own[:, 0], top, height, tile, 0)
            _gather(known, own[:, 1], top, height, tile, 1)
            for k in range(count):
                _gather(terms[:, k], own[:, 2], top, height, tile, 2 + k)
            _gather(columns, own[:, 3], top, height, tile, 2 + count)
            call(loop, given, state, tile, height)
            for lane in range(len(own) if rows.shape[1] else 0):
                target = rows[first + lane, top : top + height]
                for row in range(height):
                    target[row] = tile[row, 2 + count, lane]
        for lane in range(len(own)):
            log_det = math.log(state[0, lane]) + LOG_2 * state[1, lane]
            summary[first + lane, 0] = log_det if state[2, lane] > 0 else math.inf
            summary[first + lane, 1] = state[2, lane]
            for i in range(count + 1):
                for j in range(i + 1):
                    entry = state[TOTALS + i * (i + 1) // 2 + j, lane]
                    products[first + lane, i, j] = products[first + lane, j, i] = entry


@helper
def _gather(table: Real2, sources: Index1, top: int, height: int, tile: Tiles, place: int) -> None:
    """Copy entries from `top` on, of each lane's row of the table, to one place of the tile."""
    is_shared = True
    for lane in range(1, len(sources)):
        is_shared &= sources[lane] == sources[0]
    if is_shared:
        source, vectors = table[sources[0], top : top + height], as_vectors(tile)
        for row in range(height):
            vectors[row, place] = broadcast(source[row])
        return
    for lane in range(len(sources)):
        source = table[sources[lane], top : top + height]
        for row in range(height):
            tile[row, place, lane] = source[row]
