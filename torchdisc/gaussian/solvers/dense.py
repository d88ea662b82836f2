"""The solver for any kernel: a Cholesky factor of the whole matrix."""

from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import each_chunk
from torchdisc.gaussian.factor import (
    Factor,
    diagonal,
    factorise,
    identity,
    inverse_from,
    log_determinant,
    solve_triangular,
    whiten,
)
from torchdisc.gaussian.solvers.base import Solver, chain_rule
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

# With more sites the kernel is evaluated in bands of the lower triangle. That is half the work,
# and its temporaries, ten or so under autograd, stay within the memory budget.
_BANDED = 800
_TAME = 1e3  # How much a product with L⁻¹ may magnify rounding error.
_THINNEST_BAND = 12
_BLOCK = 1024


class Dense(Solver):
    """K is factorised when that is first needed. Where it is singular, I stands in for L."""

    allows_matrices = True
    _kernel: Tensor | None = None
    _is_tame = False

    @classmethod
    def from_factor(cls, factor: Factor, is_tame: bool = False) -> Self:
        """Wrap factors that are at hand. The solver has no process, and so does only algebra.

        `is_tame` promises that the matrices are far from singular, which saves a check.
        """
        solver = cls.__new__(cls)
        solver.factor, solver._is_tame = factor, is_tame
        return solver

    @classmethod
    def from_matrices(cls, covariance: Tensor, variance: Tensor | None = None) -> Self:
        """Factorise matrices (..., n, n), and wrap them as `from_factor` does.

        If they are conditional covariances, `variance` (..., n) is their diagonal beforehand, by
        which rounding error is judged.
        """
        return cls.from_factor(factorise(covariance, variance))

    @classmethod
    def compiled(cls, operation: str, work: float, *inputs: Tensor, n: int = 0) -> Any:
        return compiled.function_for(operation, work, *inputs, n=n)

    @cached_property
    def factor(self) -> Factor:
        noise = self.process.noise(self.points)
        if self._is_banded and not torch.is_grad_enabled():
            return factorise(self._lower_triangle(noise))
        kernel = self.process.covariance(self.pairs) if self._kernel is None else self._kernel
        batch = torch.broadcast_tensors(diagonal(kernel), noise)[0].shape
        matrices = kernel.expand(*batch, -1).clone(memory_format=torch.contiguous_format)
        diagonal(matrices).add_(noise)
        return factorise(matrices)

    @property
    def root(self) -> Tensor:
        return self.factor.lower

    @property
    def singular(self) -> Tensor:
        return self.factor.singular

    @cached_property
    def log_det(self) -> Tensor:
        return log_determinant(self.root).masked_fill(self.singular, torch.inf)

    @cached_property
    def inverse_root(self) -> Tensor:
        """L⁻¹, (..., n, n)."""
        return whiten(self.root, identity(self.root))

    def whiten(self, columns: Tensor) -> Tensor:
        lower, batch = self.root, columns.shape[:-2]
        if lower.shape[:-2].numel() > 1 or batch.numel() < 2 or lower.ndim > columns.ndim:
            return whiten(lower, columns)
        # Broadcasting would copy the one factor for each member of the batch.
        n, count = columns.shape[-2:]
        in_a_row = columns.mT.reshape(batch.numel() * count, n).T
        return whiten(lower.reshape(n, n), in_a_row).T.reshape(*batch, count, n).mT

    def colour(self, columns: Tensor) -> Tensor:
        return self.root @ columns

    def solve(self, columns: Tensor) -> Tensor:
        return self.solve_whitened(self.whiten(columns))

    def solve_whitened(self, whitened: Tensor) -> Tensor:
        return solve_triangular(self.root.mT, whitened, upper=True)

    def whiten_wide(self, columns: Tensor) -> Tensor:
        if not self._multiplies(columns):
            return self.whiten(columns)
        if self._is_shared_by(columns):  # `@` would copy a matrix for each that it is set against.
            return torch.einsum("...ij,...jk->...ik", self.inverse_root, columns)
        return self.inverse_root @ columns

    def loadings(self, whitened: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Where L⁻¹ is used, one product gives both results, and reads the covariances once."""
        is_alike = whitened.shape[:-2] == cross.shape[:-2] == self.singular.shape
        if not (is_alike and self._is_tame and self._multiplies(cross)):
            return super().loadings(whitened, cross)
        transposed = self.inverse_root.mT
        both = torch.cat([transposed @ whitened, transposed], dim=-1).mT @ cross
        return both[..., : whitened.shape[-1], :], both[..., whitened.shape[-1] :, :]

    def _multiplies(self, columns: Tensor) -> bool:
        """Say whether a product with L⁻¹ is quicker than a solve for these columns, and exact."""
        if not (self._is_shared_by(columns) or columns.shape[-1] > 2 * columns.shape[-2]):
            return False
        return self._is_tame or (
            columns.is_cpu and columns.numel() > 0 and self._magnification < _TAME
        )

    def _is_shared_by(self, columns: Tensor) -> bool:
        return columns.shape[:-2].numel() > self.singular.numel()

    def squares(self, columns: Tensor) -> Tensor:
        n, count = columns.shape[-2:]
        if count <= n or columns.shape[:-2].numel() > 1 or torch.is_grad_enabled():
            return super().squares(columns)
        shared, size = columns.reshape(n, count), self.singular.numel()
        squares = columns.new_zeros(size, count)
        for band in self._bands_of_inverse:
            whitened = band @ shared[: band.shape[-1]]
            squares += whitened.square_().unflatten(0, (size, -1)).sum(-2)
        return squares.view(*self.singular.shape, count)

    def pivots(self) -> Tensor:
        return diagonal(self.root).square()

    def precision_diagonal(self) -> Tensor:
        """Sum the squares of L⁻¹ in blocks of columns, which are zero above the diagonal."""
        lower, n = self.root, self.root.shape[-1]
        if n <= _BLOCK:
            return self.inverse_root.square().sum(-2)
        blocks = []
        for start in range(0, n, _BLOCK):
            size = n - start
            units = torch.eye(size, min(size, _BLOCK), dtype=lower.dtype, device=lower.device)
            blocks.append(whiten(lower[..., start:, start:], units).square().sum(-2))
        return torch.cat(blocks, dim=-1)

    def kernel_variances(self) -> Tensor:
        """Read them off the kernel's matrices, which `factor` and `gradient` then reuse."""
        if self._is_banded or "factor" in vars(self):
            return super().kernel_variances()
        self._kernel = self.process.covariance(self.pairs)
        return diagonal(self._kernel)

    def with_noise(self, process: GaussianProcess) -> Self:
        solver = super().with_noise(process)
        solver._kernel = self._kernel
        return solver

    def rows(self, rows: slice | Tensor) -> Self:
        if len(self.root) == 1:
            return self
        solver = super().rows(rows)
        solver.factor = Factor(self.root[rows], self.singular[rows])
        return solver

    def gradient(self, whitened: Tensor, x: Tensor) -> Tensor:
        """Use the closed form, which costs a third of differentiating through the factorisation."""
        solved = self.solve_whitened(whitened)
        in_covariance = inverse_from(self.root)
        if len(in_covariance) < len(solved):
            in_covariance = in_covariance.repeat(len(solved), 1, 1)
        in_covariance.baddbmm_(solved, solved.mT, beta=0.5, alpha=-0.5)
        with torch.enable_grad():
            noise = self.process.noise(self.points).expand(len(solved), -1)
            slopes = [(noise, diagonal(in_covariance))]
            if self._kernel is not None:
                slopes.append((self._kernel.expand_as(in_covariance), in_covariance))
                return chain_rule(x, slopes)

        @torch.enable_grad()
        def of_rows(rows: slice) -> Tensor:
            weights = in_covariance[:, rows, : rows.stop].clone()
            weights[..., : rows.start] *= 2  # For the mirror image.
            return chain_rule(x, [(self._band(rows).expand_as(weights), weights)])

        n, dimension = self.points.shape[-2:]
        parts = each_chunk(of_rows, n, (10 + 2 * dimension) * n * len(x), x.device)
        return sum(parts, chain_rule(x, slopes))

    @property
    def _is_banded(self) -> bool:
        return self.points.shape[-2] > _BANDED

    def _band(self, rows: slice) -> Tensor:
        """Return those rows of the kernel's matrices, as far as the column `rows.stop`."""
        sites = self.points[..., rows, :]
        square = self.process.covariance(Pairs.within(sites))
        if not rows.start:
            return square
        before = self.process.covariance(Pairs(sites, self.points[..., : rows.start, :]))
        return torch.cat([before, square], dim=-1)

    def _lower_triangle(self, noise: Tensor) -> Tensor:
        """Return K filled only as far as the diagonal, with no temporary as large as that."""
        n, dimension = self.points.shape[-2:]
        shape = torch.broadcast_tensors(self._band(slice(0, 1))[..., 0], noise)[0].shape
        matrices = noise.new_zeros(*shape, n)
        doubles = (4 + dimension) * shape.numel()
        bands = each_chunk(lambda rows: (rows, self._band(rows)), n, doubles, noise.device)
        for rows, band in bands:
            matrices[..., rows, : rows.stop] = band
        diagonal(matrices).add_(noise)
        return matrices

    @cached_property
    def _magnification(self) -> float:
        """A bound on how much a product with L⁻¹ can magnify rounding error."""
        row_sums = self.inverse_root.detach().abs().sum(-1).amax(-1)
        return (row_sums * diagonal(self.root).detach().amax(-1)).max().item()

    @cached_property
    def _bands_of_inverse(self) -> list[Tensor]:
        """L⁻¹ in bands of rows, less the zeros to their right, each stacked for the whole batch.

        With many columns, products with these are three times as fast as solving.
        """
        n = self.root.shape[-1]
        inverse = whiten(self.root, identity(self.root)).reshape(-1, n, n)
        height = max(_THINNEST_BAND, -(-n // 4))
        tops = range(0, n, height)
        return [inverse[:, top : top + height, : top + height].flatten(0, 1) for top in tops]
