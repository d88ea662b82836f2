"""Pairs of points, and the distances between them."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

_FEW_AXES = 3  # With more, all the differences at once would outgrow the memory budget.
_T = TypeVar("_T")


def distances(left: Tensor, right: Tensor) -> Tensor:
    """Return the Euclidean distances (..., n, m) between points (..., n, d) and (..., m, d).

    Differences are taken directly: the squared-norm trick loses every digit at map coordinates.
    """
    differentiated = torch.is_grad_enabled() and (left.requires_grad or right.requires_grad)
    if left.is_cpu and not differentiated:
        return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")
    # Either way avoids cdist's one CUDA block per pair, and the first has gradient 0 at 0.
    if differentiated or left.shape[-1] <= _FEW_AXES:
        return torch.linalg.vector_norm(left.unsqueeze(-2) - right.unsqueeze(-3), dim=-1)
    squares = (left[..., :, None, 0] - right[..., None, :, 0]).square_()
    for axis in range(1, left.shape[-1]):
        gap = left[..., :, None, axis] - right[..., None, :, axis]
        squares.addcmul_(gap, gap)
    return squares.sqrt_()


class Pairs:
    """The pairs (..., n, m) of each point of `left` (..., n, d) with each of `right` (..., m, d).

    Without `right`, each point with itself, giving (..., n, 1). Rivals that are evaluated on
    one object share its distances, which may also be given if they are known: for sites with
    further columns, those between their positions.

    Two sides are two sets of observations, even where their sites coincide. Only `within`, and
    the form without `right`, pair an observation with itself, which is where a nugget counts.
    """

    def __init__(
        self, left: Tensor, right: Tensor | None = None, distance: Tensor | None = None
    ) -> None:
        self.left = left
        self.right = right
        self.is_square = False
        """Whether both sides are the same observations."""
        self._distance = distance
        self._placed: dict[Callable[[Tensor], Tensor], Pairs] = {}
        self._kept: dict[Hashable, Any] = {}

    @classmethod
    def within(cls, points: Tensor) -> "Pairs":
        """Pair the observations at points (..., n, d) with each other, as (..., n, n)."""
        pairs = cls(points, points)
        pairs.is_square = True
        return pairs

    @property
    def distance(self) -> Tensor:
        if self.right is None:
            return self.left.new_zeros(*self.left.shape[:-1], 1)
        if self._distance is None:
            self._distance = distances(self.left, self.right)
        return self._distance

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Pairs":
        """Return the same pairs after `function` has moved the points."""
        if self.is_square:
            return Pairs.within(function(self.left))
        return Pairs(function(self.left), None if self.right is None else function(self.right))

    def placed(self, space: Callable[[Tensor], Tensor]) -> "Pairs":
        """Return the pairs of the sites' positions, which rivals in one space share."""
        if space not in self._placed:
            self._placed[space] = self.mapped(space)
            self._placed[space]._distance = self._distance
        return self._placed[space]

    def kept(self, key: Hashable, function: Callable[[Tensor], _T]) -> _T:
        """Return a function of the left points, which all who share the pairs compute only once."""
        if key not in self._kept:
            self._kept[key] = function(self.left)
        return self._kept[key]

    def at(self, space: Callable[[Tensor], Tensor], positions: "Pairs") -> "Pairs":
        """Tell these pairs their positions, which then need no computing or checking."""
        self._placed[space], self._distance = positions, positions.distance
        return self

    def rescaled(self, lengthscale: Tensor) -> "Pairs":
        """Return the pairs in units of one lengthscale per axis, (..., d)."""
        # Centred first, so that the division does not round away small differences.
        origin = self.left[..., :1, :].detach() if self.left.shape[-2] else 0.0
        return self.mapped(lambda points: (points - origin) / lengthscale.unsqueeze(-2))
