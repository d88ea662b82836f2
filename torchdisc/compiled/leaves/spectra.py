"""Eigenvalues of sixteen small matrices at a time, and likelihoods from them.

A likelihood needs only a few vectors in the eigenbasis. Those are carried through Householder's
reduction and the QL iteration, so no eigenvectors are ever formed.
"""

import numpy as np

from torchdisc.compiled.elementary import LOG_2, exponent, gather, log, scatter
from torchdisc.compiled.jit import Compiled, Index1, Real1, Real2, Real3, aligned, helper
from torchdisc.compiled.leaves.covariances import DECAY, fill_triangles
from torchdisc.compiled.simd import (
    WIDTH,
    Vector,
    absolute,
    any_greater,
    as_vectors,
    broadcast,
    copysign,
    if_greater,
    mantissa,
    maximum,
    sqrt,
)

_TINY = 1e-200
_NEGLIGIBLE = 1e-100  # A sum of squares, in a matrix whose largest entry is 1.
_ROUNDING = 2.0**-53
_SWEEPS = 100  # For one eigenvalue; two or three are usual.
_TERMS = 8  # As many shifted eigenvalues as can be multiplied with no risk of underflow.


@Compiled
def diagonalise(
    start: int,
    stop: int,
    decay: Real2,
    positions: Real3,
    dense: Real3,
    basis: Real3,
    residuals: Real3,
    eigenvalues: Real2,
    rotated: Real3,
    variance: Real2,
) -> None:
    """Diagonalise L models, and rotate a trend's basis (L, c, n) and residuals (L, R, n).

    `rotated` (L, c + R, n) gets the coupling, then the residuals. Of the eigenvalues, only the
    first c + 1 are in order.
    """
    n, terms, carried = eigenvalues.shape[1], basis.shape[1], rotated.shape[1]
    matrices, vectors = aligned((n, n, WIDTH)), aligned((carried, n, WIDTH))
    spare = aligned((n + 1, positions.shape[-1] + DECAY, WIDTH))
    columns, work = aligned((terms, n, WIDTH)), aligned((3, n, WIDTH))
    matrix, z, trend = as_vectors(matrices), as_vectors(vectors), as_vectors(columns)
    diagonal, beside, other = as_vectors(work[0]), as_vectors(work[1]), as_vectors(work[2])
    for first in range(start * WIDTH, stop * WIDTH, WIDTH):
        fill_triangles(decay, positions, dense, first, matrices, spare)
        for term in range(terms):
            gather(basis[:, term], first, columns[term])
        for row in range(terms, carried):
            gather(residuals[:, row - terms], first, vectors[row])
        scale = _normalise(matrix)
        for term in range(terms):
            _multiply(matrix, trend[term], z[term], n)
        _project_out(matrix, trend, z, other)
        _tridiagonalise(matrix, z, diagonal, beside, other)
        _iterate(diagonal, beside, z)
        _least_first(diagonal, z, terms + 1)
        for i in range(n):
            diagonal[i] *= scale
            for term in range(terms):
                z[term, i] *= scale
        scatter(work[0], first, eigenvalues)
        for row in range(carried):
            scatter(vectors[row], first, rotated[:, row])
        other[0] = scale
        scatter(work[2], first, variance)


@helper
def _normalise(matrix: Vector) -> Vector:
    """Divide by the largest variance, and return it. What is not finite becomes −I."""
    scale, probe = broadcast(_TINY), broadcast(0)
    for i in range(len(matrix)):
        scale, row_sum = maximum(absolute(matrix[i, i]), scale), broadcast(0)
        for j in range(i + 1):
            row_sum += matrix[i, j]
        probe += absolute(row_sum)
    scale = if_greater(np.inf, probe, scale, 1)
    reciprocal = 1 / scale
    for i in range(len(matrix)):
        for j in range(i + 1):
            matrix[i, j] = if_greater(np.inf, probe, matrix[i, j] * reciprocal, -int(i == j))
    return scale


@helper
def _multiply(matrix: Vector, vector: Vector, product: Vector, size: int) -> None:
    """Multiply by the leading block of a symmetric matrix, whose lower triangle is stored."""
    for i in range(size):
        element = vector[i]
        total = matrix[i, i] * element
        for j in range(i):
            entry = matrix[i, j]
            total += entry * vector[j]
            product[j] += entry * element
        product[i] = total


@helper
def _subtract_outer(matrix: Vector, first: Vector, second: Vector, size: int) -> None:
    """Subtract uvᵀ + vuᵀ from the leading block."""
    for i in range(size):
        one, other = first[i], second[i]
        for j in range(i + 1):
            matrix[i, j] = matrix[i, j] - one * second[j] - other * first[j]


@helper
def _dot(first: Vector, second: Vector, size: int) -> Vector:
    total = broadcast(0)
    for i in range(size):
        total += first[i] * second[i]
    return total


@helper
def _project_out(matrix: Vector, trend: Vector, spread: Vector, half: Vector) -> None:
    """Give the trend's columns the eigenvalue −1. `spread` holds the matrix times each."""
    n = len(matrix)
    for term in range(len(trend)):
        for i in range(n):
            half[i] = spread[term, i] + trend[term, i] / 2
        for other in range(len(trend)):
            within = _dot(trend[other], spread[term], n) / 2
            for i in range(n):
                half[i] -= within * trend[other, i]
        _subtract_outer(matrix, half, trend[term], n)


@helper
def _tridiagonalise(
    matrix: Vector, z: Vector, diagonal: Vector, beside: Vector, image: Vector
) -> None:
    """Reduce from the last row up, which leaves small entries on top, where QL is most exact."""
    for size in range(len(matrix) - 1, 0, -1):
        v, last = matrix[size], matrix[size, size - 1]
        squares = _dot(v, v, size)
        length = copysign(sqrt(squares), last)
        diagonal[size], beside[size - 1] = v[size], 0 - length
        v[size - 1] = last + length
        weight = if_greater(squares, _NEGLIGIBLE, 1 / (squares + length * last), 0)

        _multiply(matrix, v, image, size)
        along = weight * _dot(v, image, size) / 2
        for i in range(size):
            image[i] = weight * (image[i] - along * v[i])
        _subtract_outer(matrix, v, image, size)
        for row in range(len(z)):
            along = weight * _dot(v, z[row], size)
            for i in range(size):
                z[row, i] -= along * v[i]
    diagonal[0], beside[len(matrix) - 1] = matrix[0, 0], broadcast(0)


@helper
def _iterate(diagonal: Vector, beside: Vector, z: Vector) -> None:
    """Run QL with Wilkinson's shift, made explicitly, so that lanes may split anywhere."""
    last = len(diagonal) - 1
    for top in range(last):
        for _ in range(_SWEEPS):
            size = absolute(diagonal[top]) + absolute(diagonal[top + 1]) + 1e-3
            if not any_greater(absolute(beside[top]), _ROUNDING * size):
                break
            gap, square = (diagonal[top + 1] - diagonal[top]) / 2, beside[top] * beside[top]
            root = sqrt(gap * gap + square + _NEGLIGIBLE)
            shift = diagonal[top] - square / (gap + copysign(root, gap))
            pivot, cosine, sine = diagonal[last] - shift, broadcast(1), broadcast(0)
            for i in range(last - 1, top - 1, -1):
                entry, shifted = beside[i], diagonal[i] - shift
                upper, lower = cosine * entry, cosine * pivot
                squares = pivot * pivot + entry * entry
                length = sqrt(squares)
                beside[i + 1], reciprocal = sine * length, 1 / length
                cosine = if_greater(squares, _NEGLIGIBLE, pivot * reciprocal, 1)
                sine = if_greater(squares, _NEGLIGIBLE, entry * reciprocal, 0)
                pivot = cosine * shifted - sine * upper
                diagonal[i + 1] = lower + sine * (cosine * upper + sine * shifted) + shift
                for row in range(len(z)):
                    one, other = z[row, i], z[row, i + 1]
                    z[row, i] = cosine * one - sine * other
                    z[row, i + 1] = sine * one + cosine * other
            beside[top], diagonal[top] = sine * pivot, cosine * pivot + shift


@helper
def _least_first(values: Vector, z: Vector, count: int) -> None:
    for place in range(min(count, len(values))):
        for i in range(place + 1, len(values)):
            least, value = values[place], values[i]
            values[place] = if_greater(least, value, value, least)
            values[i] = if_greater(least, value, least, value)
            for row in range(len(z)):
                one, other = z[row, place], z[row, i]
                z[row, place] = if_greater(least, value, other, one)
                z[row, i] = if_greater(least, value, one, other)


@Compiled
def tabulate(
    start: int,
    stop: int,
    spectrum: Real2,
    eigenvalues: Real2,
    rotated: Real3,
    variance: Real1,
    least_pivot: float,
    slots: Index1,
    realisations: Index1,
    ratio: Real2,
    log_det: Real2,
    log_squares: Real2,
) -> None:
    """Tabulate log det K and log S for Q pairs of a slot and a realisation; τ is (Q, T)."""
    m, n, count = spectrum.shape[1], eigenvalues.shape[1], ratio.shape[1]
    inputs, outputs = aligned((4, n, WIDTH)), aligned((2, count, WIDTH))
    factors, values, z = as_vectors(inputs[0]), as_vectors(inputs[1]), as_vectors(inputs[2])
    dets, sums = as_vectors(outputs[0]), as_vectors(outputs[1])
    for first in range(start * WIDTH, stop * WIDTH, WIDTH):
        for lane in range(WIDTH):
            pair = min(first + lane, len(slots) - 1)
            slot, realisation = slots[pair], realisations[pair]
            inputs[3, 0, lane] = variance[slot]
            for i in range(m):
                inputs[0, i, lane] = spectrum[slot, i]
            for i in range(n):
                inputs[1, i, lane] = eigenvalues[slot, i]
                inputs[2, i, lane] = rotated[slot, realisation, i]
        scale = as_vectors(inputs)[3, 0]
        for i in range(n):
            z[i] = if_greater(np.inf, values[i], z[i] * z[i], 0)
            values[i] = if_greater(np.inf, values[i], values[i], scale)
        gather(ratio, first, outputs[0])
        for column in range(count):
            tau = dets[column]
            margin = factors[0] + tau - least_pivot * scale
            squares = _sum_of_ratios(z, values, tau, scale + tau)
            dets[column] = if_greater(
                margin, 0, _log_product(factors[:m], tau, scale + tau), np.inf
            )
            sums[column] = log(maximum(if_greater(margin, 0, squares, 0), _TINY))
        scatter(outputs[0], first, log_det)
        scatter(outputs[1], first, log_squares)


@helper
def _log_product(values: Vector, shift: Vector, unit: Vector) -> Vector:
    """Return Σ log(λ + τ), with two logarithms in all."""
    reciprocal, product, powers = 1 / unit, broadcast(1), broadcast(0)
    for first in range(0, len(values), _TERMS):
        part = broadcast(1)
        for i in range(first, min(first + _TERMS, len(values))):
            part *= (values[i] + shift) * reciprocal
        powers += exponent(product * part)
        product = mantissa(product * part)
    return log(product) + LOG_2 * powers + len(values) * log(unit)


@helper
def _sum_of_ratios(squares: Vector, values: Vector, shift: Vector, unit: Vector) -> Vector:
    """Return Σ z² / (λ + τ), over common denominators, since division is slow."""
    reciprocal, total = 1 / unit, broadcast(0)
    for first in range(0, len(values), _TERMS):
        numerator, denominator = broadcast(0), broadcast(1)
        for i in range(first, min(first + _TERMS, len(values))):
            shifted = (values[i] + shift) * reciprocal
            numerator = numerator * shifted + squares[i] * denominator
            denominator *= shifted
        total += numerator / denominator
    return total * reciprocal
