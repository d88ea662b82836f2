"""Cholesky factors with checked pivots, and no jitter."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES
from torchdisc._memory import MAX_COLUMNS
from torchdisc._text import first_few
from torchdisc.gaussian import interleaved
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

SINGULAR = 1e-12
"""A conditional variance below this share of the site's variance is mostly rounding error."""

SAFE = 100 * SINGULAR
"""A site that is being chosen must keep this share, since a search seeks rounding error out."""

SUSPECT = 1e-3
"""A smaller pivot may hide a singular matrix: a smooth kernel's least eigenvalue is its cube."""

_HALVED = 300
_SOME_OF_A_SERIES = 100


class SingularError(ValueError):
    """A covariance matrix is not positive definite to working precision."""


class Factor(NamedTuple):
    lower: Tensor
    """The factors, (..., n, n); the identity where `singular`, so that nothing turns NaN."""
    singular: Tensor
    """Where a matrix is not positive definite to working precision, (...)."""


def factorise(covariance: Tensor, variance: Tensor | None = None) -> Factor:
    """Factorise (..., n, n). Pivots are judged against `variance`, by default the diagonal."""
    if interleaved.suits(covariance):
        lower, failed = interleaved.cholesky(covariance), covariance.new_zeros((), dtype=torch.bool)
    else:
        lower, failed = torch.linalg.cholesky_ex(covariance)
    variance = diagonal(covariance) if variance is None else variance
    # LAPACK reports success on about half of the matrices with a repeated row.
    singular = failed.logical_or(~(diagonal(lower).square() > SINGULAR * variance).all(-1))
    if not (lower.is_cpu or lower.requires_grad):  # Asking would mean a wait for the device.
        lower = torch.where(singular[..., None, None], identity(lower), lower)
    elif singular.any():
        stand_in = torch.where(singular[..., None, None], identity(covariance), covariance)
        lower = torch.linalg.cholesky_ex(stand_in)[0]
    return Factor(lower, singular)


def small_root(covariance: Tensor) -> Tensor:
    """Return the Cholesky factors of small matrices (..., k, k) that are not the data's covariance.

    They may be those of a site's outputs, or of parameters. A singular one gets the identity.
    """
    return factorise(covariance).lower


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def solve_triangular(triangle: Tensor, sides: Tensor, *, upper: bool, left: bool = True) -> Tensor:
    """Solve as `torch.linalg.solve_triangular` does, but for any number of right-hand sides.

    The triangle is (..., n, n). The sides are (..., n, m), or (..., m, n) unless `left`.
    """
    if triangle.shape[-1] == 1:  # As for a constant mean. LAPACK would be called once for each.
        return sides / triangle
    solve = partial(torch.linalg.solve_triangular, triangle, upper=upper, left=left)
    axis = -1 if left else -2
    if sides.shape[axis] <= MAX_COLUMNS:
        return solve(sides)
    return torch.cat([solve(part) for part in sides.split(MAX_COLUMNS, axis)], axis)


def whiten(lower: Tensor, columns: Tensor) -> Tensor:
    """Return L⁻¹ B, for factors (..., n, n) and columns (..., n, m)."""
    return solve_triangular(lower, columns, upper=False)


def squared_lengths(columns: Tensor) -> Tensor:
    """Return the sum of squares of each of the columns (..., n, m), as (..., m)."""
    if columns.is_cpu or columns.requires_grad:
        return torch.linalg.vecdot(columns, columns, dim=-2)
    # This reads them once and not four times, but on a CPU it is ten times as slow.
    return torch.linalg.vector_norm(columns, dim=-2).square_()


def factor_excess(base: Tensor, lower: Tensor) -> Tensor:
    """Return L_base⁻¹ L − I for two factors (..., n, n); exactly 0 where they are the same."""
    difference = lower - base
    if interleaved.suits(difference) and base.shape == lower.shape:
        return interleaved.substitute(base, difference)
    return whiten(base, difference)


def whiten_vector(lower: Tensor, vector: Tensor) -> Tensor:
    """Return L⁻¹ v, for factors (..., n, n) and vectors (..., n)."""
    return whiten(lower, vector.unsqueeze(-1)).squeeze(-1)


def inverse_from(lower: Tensor) -> Tensor:
    """Return K⁻¹ from its factor (..., n, n). Large ones go by halves, as products are faster."""
    n, half = lower.shape[-1], lower.shape[-1] // 2
    if n < _HALVED:
        return torch.cholesky_inverse(lower)
    first, second = slice(half), slice(half, n)
    head, inverse = lower[..., first, first], lower.new_empty(lower.shape)
    weights = solve_triangular(head, lower[..., second, first], upper=False, left=False)
    inverse[..., second, second] = inverse_from(lower[..., second, second])
    inverse[..., second, first] = (inverse[..., second, second] @ weights).neg_()
    inverse[..., first, second] = inverse[..., second, first].mT
    inverse[..., first, first] = inverse_from(head).sub_(inverse[..., first, second] @ weights)
    return inverse


def log_determinant(lower: Tensor) -> Tensor:
    """Return log det K (...) from its factor (..., n, n)."""
    return 2 * diagonal(lower).log().sum(-1)


def repeated_rows(points: Tensor) -> list[list[int]]:
    """Return the groups of rows of (n, d) that hold one and the same site."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for row, site in enumerate(points.tolist()):
        groups.setdefault(tuple(site), []).append(row)
    return [rows for rows in groups.values() if len(rows) > 1]


def report_singular(
    processes: Sequence[GaussianProcess],
    designs: Tensor,
    singular: Tensor,
    nearly_singular: Tensor,
    describe: Callable[[int], str],
) -> None:
    """Raise or warn for the first of designs (B, n, d) that is flagged (M, B) under a process."""
    if singular.any():
        design, rival = singular.T.nonzero()[0].tolist()
        raise singular_error(processes[rival], designs[design], describe(design))
    if nearly_singular.any():
        design, rival = nearly_singular.T.nonzero()[0].tolist()
        warnings.warn(
            f"the covariance of {processes[rival].label} is nearly singular on "
            f"{describe(design)}: some site is all but determined by the others, so results "
            "may have no good digit. Add noise, or use fewer sites or sites further apart",
            stacklevel=1,
        )


def singular_error(process: GaussianProcess, points: Tensor, where: str) -> SingularError:
    """Say why the covariance of `process` at `points` (n, d) cannot be factorised."""
    points = points.detach()
    # Only a series is longer, and its kernel is known to be a covariance.
    some = points[:_SOME_OF_A_SERIES] if len(points) > MAX_SITES else points
    covariance = process.covariance(Pairs.within(some)) + process.noise(some).diag_embed()
    if not covariance.isfinite().all():
        return SingularError(f"the kernel of {process.label} is NaN or infinite on {where}")
    groups = repeated_rows(process.space.coordinates(points))
    if groups and not (process.is_noisy or process.kernel.has_nugget):
        shown = first_few([" and ".join(map(str, rows[:4])) for rows in groups], 5, "; ")
        return SingularError(
            f"{where} has repeated sites (rows {shown}, counting "
            f"from 0) and {process.label} has no noise, so its covariance is singular. "
            "Remove the duplicates, or give the model noise to make them replicates"
        )
    start = f"the covariance of {process.label} is not positive definite on {where}"
    eigenvalues = torch.linalg.eigvalsh(covariance)
    if eigenvalues[0] < -1e-9 * eigenvalues[-1].abs():
        return SingularError(
            f"{start}: it has the eigenvalue {eigenvalues[0]:.3g}. "
            "Check that the kernel is a valid covariance in this dimension"
        )
    closest = ""
    if 1 < len(points) <= MAX_SITES:
        gaps = process.space.distances(points, points).fill_diagonal_(torch.inf)
        first, second = divmod(int(gaps.argmin()), len(points))
        closest = f" (the closest, rows {first} and {second}, are {gaps.min():.3g} apart)"
    return SingularError(
        f"{start}: it is singular to working precision, because some sites are determined by the "
        f"others{closest}. Add noise, or use fewer sites or sites further "
        "apart; no jitter is ever added"
    )
