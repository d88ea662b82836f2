"""How a compiled function comes by the covariances of L models.

Where they are (p₀ + p₁r + p₂r²) 2^(e₁r + e₂r²) at distance r, it computes them as it goes, from
`decay` = (p₀, p₁, p₂, e₁, e₂), (L, 5), and the sites' `positions`. For any other covariance
function those two are empty, and torch has filled `dense`. `calls` prepares both forms.
"""

from torchdisc.compiled.elementary import exp2, gather
from torchdisc.compiled.jit import Real2, Real3, helper, inlined
from torchdisc.compiled.simd import WIDTH, Vector, as_vectors, broadcast, sqrt

DECAY = 5


@inlined
def decayed(decay: Vector, r: Vector) -> Vector:
    return (decay[0] + (decay[1] + decay[2] * r) * r) * exp2((decay[3] + decay[4] * r) * r)


@helper
def fill_triangles(
    decay: Real2, positions: Real3, dense: Real3, first: int, matrix: Real3, spare: Real3
) -> None:
    """Fill (n, n, WIDTH) with the lower triangles of the models from `first` on.

    `spare` is working memory, (n + 1, d + DECAY, WIDTH).
    """
    n = len(matrix)
    if len(dense):
        for i in range(n):
            gather(dense[:, i, : i + 1], first, matrix[i])
        return
    gather(decay, first, spare[n])
    for i in range(n):
        gather(positions[:, i], first, spare[i])
    x, entries = as_vectors(spare), as_vectors(matrix)
    coefficients = x[n, 0], x[n, 1], x[n, 2], x[n, 3], x[n, 4]
    for i in range(n):
        for j in range(i):
            squares = broadcast(0)
            for axis in range(positions.shape[-1]):
                squares += (x[i, axis] - x[j, axis]) * (x[i, axis] - x[j, axis])
            entries[i, j] = sqrt(squares)
        # Apart from the roots, whose long wait would hold up the exponentials.
        for j in range(i):
            entries[i, j] = decayed(coefficients, entries[i, j])
        entries[i, i] = coefficients[0]


@helper
def fill_distances(left: Real2, right: Real2, tiles: Real3, spare: Real2) -> None:
    """Fill tiles (⌈P / WIDTH⌉, n, WIDTH) with the distances from points (n, d) to (P, d)."""
    x, distance = as_vectors(spare), as_vectors(tiles)
    for tile in range(-(-len(right) // WIDTH)):
        gather(right, tile * WIDTH, spare)
        for i in range(len(left)):
            squares = broadcast(0)
            for axis in range(left.shape[1]):
                squares += (x[axis] - left[i, axis]) * (x[axis] - left[i, axis])
            distance[tile, i] = sqrt(squares)
