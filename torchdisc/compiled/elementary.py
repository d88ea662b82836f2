"""Exponentials and logarithms of vectors, to a few units of rounding; loading and storing."""

import math

from numpy.polynomial import Chebyshev, Polynomial

from torchdisc.compiled.jit import Real2, helper, inlined
from torchdisc.compiled.simd import (
    WIDTH,
    Vector,
    broadcast,
    exponent_field,
    if_greater,
    into_exponent,
    mantissa,
    maximum,
)

LOG_2 = math.log(2)
ROUNDER = 1.5 * 2**52 + 1023  # Adding it leaves the nearest integer, biased, in the lowest bits.
_SERIES = Polynomial([LOG_2**k / math.factorial(k) for k in range(18)])
# On [−½, ½], twelve Chebyshev terms are as good as fourteen of the series.
EXP2 = tuple(_SERIES.convert([-0.5, 0.5], Chebyshev).cutdeg(11).convert(kind=Polynomial).coef[::-1])
_ATANH = tuple(2 / (2 * k + 1) for k in reversed(range(10)))


@inlined
def exp2(x: Vector) -> Vector:
    """Return 2ˣ for x below 1023, and 0 where it would be subnormal."""
    x = maximum(-1023.0, x)
    rounded = x + ROUNDER
    return _polynomial(EXP2, x - (rounded - ROUNDER)) * into_exponent(rounded)


@inlined
def exp(x: Vector) -> Vector:
    return exp2(x * (1 / LOG_2))


@inlined
def exponent(x: Vector) -> Vector:
    """Return ⌊log₂ x⌋ of a positive number."""
    return exponent_field(x) - (2.0**52 + 1023)


@inlined
def log(x: Vector) -> Vector:
    """Return the logarithm of a positive number that is finite and not subnormal."""
    power = exponent(x) + if_greater(mantissa(x), math.sqrt(2), 1.0, 0.0)
    rest = mantissa(x) * if_greater(mantissa(x), math.sqrt(2), 0.5, 1.0)
    ratio = (rest - 1) / (rest + 1)
    return power * LOG_2 + ratio * _polynomial(_ATANH, ratio * ratio)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    """Evaluate a polynomial of odd degree, highest power first, in two chains that overlap."""
    odd, even, square = broadcast(coefficients[0]), broadcast(coefficients[1]), x * x
    for index in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[index], even * square + coefficients[index + 1]
    return odd * x + even


@helper
def gather(source: Real2, start: int, target: Real2) -> None:
    """Copy rows of (B, m) from `start` on into the lanes of (m, WIDTH); the last fills the rest."""
    for lane in range(WIDTH):
        row = min(start + lane, len(source) - 1)
        for column in range(source.shape[1]):
            target[column, lane] = source[row, column]


@helper
def scatter(source: Real2, start: int, target: Real2) -> None:
    """Copy the lanes of (m, WIDTH) into as many rows of (B, m) as there are from `start` on."""
    for lane in range(min(WIDTH, len(target) - start)):
        for column in range(target.shape[1]):
            target[start + lane, column] = source[column, lane]
