"""One row of a Kalman filter, in symbols. `gaussian.solvers.state_space` has the method."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from torchdisc.compiled.series import (
    COSINE_OF_A_HALF_TURN,
    FILLER,
    SINE_OF_A_HALF_TURN,
    Output,
    state_table,
)
from torchdisc.compiled.unrolled import Body, Lanes, Loop, Number, unrolled
from torchdisc.models.covariance.state_space import (
    COSINE_SERIES,
    GENERATORS,
    NEAR_CRITICAL,
    SINE_SERIES,
    Kind,
    Layout,
)

TOTALS = 3
"""A state begins with the mantissa and the exponent of det K, and the least share of a pivot.
The lower triangle of the products follows, then the columns' predicted states, and then S."""

_ROUNDER = 1.5 * 2**52
_Matrix = list[list[Any]]


def state_size(states: int, columns: int) -> int:
    return TOTALS + math.comb(columns + 1, 2) + columns * states + math.comb(states + 1, 2)


@lru_cache(maxsize=256)
def loop_for(layout: Layout, columns: int, least: float, output: Output, lanes: int) -> Loop:
    """Return the filter for rows that hold a lag, a known noise, and this many columns."""
    table, kinds = state_table(layout), [kind for part in layout for kind in part]
    size, factors = table.shape

    def prepare(values: list[Lanes]) -> Body:
        movers = list(map(_mover, kinds, values[:factors], values[factors : 2 * factors]))
        is_seen = table.max(-1) == 0
        h = [value if seen else 0.0 for value, seen in zip(values[-1 - size :], is_seen)]  # noqa: B905
        variance = _dot(h, h)

        def body(state: list[Lanes], row: list[Lanes]) -> tuple[list[Number], Number | None]:
            mantissa, exponent, least_share, *rest = state
            (lag, known, *ys), entries = row, iter(rest)
            products = _symmetric(entries, columns)
            means = [[next(entries) for _ in h] for _ in ys]
            explained = _symmetric(entries, size)

            noise, left = values[-1] + known, [h[i] - _dot(explained[i], h) for i in range(size)]
            pivot = noise + _dot(h, left)
            share = noise.if_above(FILLER, 1.0, pivot / (variance + noise))
            least_share = share.if_above(
                least_share, least_share, share.if_above(least, share, 0.0)
            )
            precision = share.if_above(least, 1 / pivot, 0.0)
            pivot = precision.if_above(0.0, pivot, 1.0)
            mantissa, shift = (mantissa * pivot).split()

            predicted = [_dot(h, mean) for mean in means]
            misses, written = [y - guess for y, guess in zip(ys, predicted, strict=True)], None
            if output is Output.COLOURED:
                misses = [y * pivot.sqrt() for y in ys]
                written = predicted[-1] + misses[-1]
            elif output is Output.WHITENED:
                written = misses[-1] * precision.sqrt()
            weighted = [miss * precision for miss in misses]

            step = _assembled(table, [move(lag) for move in movers])
            gains = [_dot(line, left) for line in step]
            carried = [[_dot(line, column) for column in explained] for line in step]
            later = [mantissa, exponent + shift, least_share]
            later += [products[i][j] + weighted[i] * misses[j] for i, j in _triangle(columns)]
            for mean, weight in zip(means, weighted, strict=True):
                later += [_dot(step[i], mean) + gains[i] * weight for i in range(size)]
            later += [
                _dot(carried[i], step[j]) + gains[i] * gains[j] * precision
                for i, j in _triangle(size)
            ]
            return later, written

        return body

    return unrolled(prepare, 2 * factors + size + 1, state_size(size, columns), 2 + columns, lanes)


def _mover(kind: Kind, damping: Lanes, frequency: Lanes) -> Callable[[Lanes], _Matrix]:
    """Return the function from a lag to one factor's A."""
    if kind is Kind.OSCILLATOR:
        return _oscillator(damping, frequency)
    generator = np.sum(GENERATORS[kind.size], axis=0)
    powers = [np.linalg.matrix_power(generator, k) / math.factorial(k) for k in range(kind.size)]
    by_entry = np.stack(powers, axis=-1).tolist()

    def move(lag: Lanes) -> _Matrix:
        reach = damping * lag
        weights = [reach.decay()]
        for _ in powers[1:]:
            weights.append(weights[-1] * reach)
        return [[_dot(weights, entry) for entry in line] for line in by_entry]

    return move


def _oscillator(damping: Lanes, frequency: Lanes) -> Callable[[Lanes], _Matrix]:
    """Return `_mover` by the method of `damped_waves`."""
    squared = (frequency - damping) * (frequency + damping)
    rate = squared.if_above(0.0, squared, 0.0 - squared).sqrt()
    fast, per_rate, turning = damping + rate, 1 / rate, rate * (0.5 / math.pi)
    slow = squared.if_above(0.0, damping, frequency * frequency / fast)

    def move(lag: Lanes) -> _Matrix:
        phase_squared, turns = squared * lag * lag, turning * lag
        first, second = (slow * lag).decay(), (fast * lag).decay()
        turns = turns - ((turns + _ROUNDER) - _ROUNDER)
        half_sine = turns * (turns * turns).polynomial(SINE_OF_A_HALF_TURN)
        half_cosine = (turns * turns).polynomial(COSINE_OF_A_HALF_TURN)
        twice = 2 * first * half_sine
        cosine = squared.if_above(0.0, first - twice * half_sine, 0.5 * (first + second))
        sine = squared.if_above(0.0, twice * half_cosine, 0.5 * (first - second)) * per_rate
        # Near critical damping that sine cancels, and is better had from the cosine.
        ratio = phase_squared.polynomial(SINE_SERIES) / phase_squared.polynomial(COSINE_SERIES)
        is_far = (phase_squared * phase_squared).if_above
        sine = is_far(NEAR_CRITICAL**2, sine, cosine * lag * ratio)
        swing = frequency * sine
        return [[cosine + damping * sine, swing], [0.0 - swing, cosine - damping * sine]]

    return move


def _assembled(table: np.ndarray, factors: Sequence[_Matrix]) -> _Matrix:
    """Return the whole A, from a `state_table` and the factors' own."""

    def entry(row: np.ndarray, column: np.ndarray) -> Number:
        if ((row < 0) != (column < 0)).any():
            return 0.0
        return math.prod(factors[f][row[f]][column[f]] for f, i in enumerate(row) if i >= 0)

    return [[entry(row, column) for column in table] for row in table]


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum(one * other for one, other in zip(left, right, strict=True))


def _triangle(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i + 1)]


def _symmetric(entries: Iterable[Lanes], size: int) -> _Matrix:
    """Take the next lower triangle from the entries, and return the whole matrix."""
    places = _triangle(size)
    lower = dict(zip(places, itertools.islice(entries, len(places)), strict=True))
    return [[lower[max(i, j), min(i, j)] for j in range(size)] for i in range(size)]
