"""The solver for independent observations, such as those of an equation with noise alone."""

from functools import cached_property

import torch
from torch import Tensor

from torchdisc.gaussian.solvers.base import Solver
from torchdisc.models.process import GaussianProcess


class Diagonal(Solver):
    """K holds only the noise, so everything costs O(n)."""

    allows_matrices = True

    @classmethod
    def suits(cls, process: GaussianProcess, points: Tensor) -> bool:
        return process.is_independent

    @classmethod
    def doubles(cls, points: Tensor) -> int:
        return 4 * points.shape[-2]

    @classmethod
    def cost(cls, n: int) -> float:
        return 0.0

    @cached_property
    def log_det(self) -> Tensor:
        return self._noise.log().sum(-1).nan_to_num(torch.inf, torch.inf, torch.inf)

    def whiten(self, columns: Tensor) -> Tensor:
        return self._scales * columns

    def colour(self, columns: Tensor) -> Tensor:
        return self._noise.sqrt().unsqueeze(-1) * columns

    def solve(self, columns: Tensor) -> Tensor:
        return self._scales.square() * columns

    def krige(self, whitened: Tensor, sites: Tensor) -> tuple[Tensor, Tensor]:
        nothing = sites.new_zeros(sites.shape[:-1])
        return nothing.unsqueeze(-2).expand(*nothing.shape[:-1], whitened.shape[-1], -1), nothing

    def precision_diagonal(self) -> Tensor:
        return self._scales[..., 0].square()

    def whiten_symmetrically(self, columns: Tensor) -> Tensor:
        return self.whiten(columns)

    @cached_property
    def _noise(self) -> Tensor:
        return self.process.noise(self.points)

    @cached_property
    def _scales(self) -> Tensor:
        """The reciprocal standard deviations, (..., n, 1), with 1 for a variance of 0."""
        return self._noise.rsqrt().nan_to_num(1.0, 1.0).unsqueeze(-1)
