"""A dense solver that was handed L⁻¹, for matrices that are far from singular."""

from functools import cached_property
from typing import Self

from torch import Tensor

from torchdisc.gaussian.factor import Factor, identity, whiten
from torchdisc.gaussian.solvers.dense import Dense


class Inverted(Dense):
    """It whitens by multiplying, and forms L only if that is asked for."""

    _is_tame = True
    _singular: Tensor

    @classmethod
    def from_inverse(cls, inverse_root: Tensor, singular: Tensor) -> Self:
        """Wrap L⁻¹ (..., n, n). The solver has no process, and so does only algebra."""
        solver = cls.__new__(cls)
        solver.inverse_root, solver._singular = inverse_root, singular
        return solver

    @cached_property
    def factor(self) -> Factor:
        return Factor(whiten(self.inverse_root, identity(self.inverse_root)), self._singular)

    @property
    def singular(self) -> Tensor:
        return self._singular

    def whiten(self, columns: Tensor) -> Tensor:
        return self.whiten_wide(columns)

    def whiten_wide(self, columns: Tensor) -> Tensor:
        return self.inverse_root @ columns
