"""A kernel as a tree of terms whose hyperparameters are passed in, and so can be batched."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, RBFKernel
from torch import Tensor

from torchdisc._checks import callers_code
from torchdisc.models.correlation import matern_correlation
from torchdisc.models.kernels import MaternKernel, TransformedKernel, ard_dims, scaled, set_exactly
from torchdisc.models.pairs import Pairs
from torchdisc.models.placement import OnEachDevice

Value = float | Tensor
"""A number, or (..., k): k components, with leading axes that broadcast against the points'."""

Values = Mapping[str, Value]


def for_matrices(value: Value, like: Tensor) -> Value:
    """A one-component value, shaped to broadcast against matrices (..., n, m)."""
    return value.to(like.device).unsqueeze(-1) if isinstance(value, Tensor) else value


class Term(ABC):
    """A covariance function."""

    @abstractmethod
    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        """The covariance of each pair, (..., n, m)."""

    @abstractmethod
    def export(self, values: Values) -> Kernel:
        """The same function as a GPyTorch kernel."""

    def lengthscales(self, points: Tensor) -> Iterator[tuple[str, Tensor | None]]:
        """Each lengthscale's name, and the points as it measures them; None if it has no unit."""
        return iter(())

    def outer_variances(self) -> list[str]:
        """Variances that together rescale the whole term; none if that cannot be done."""
        return []

    def free_variances(self, scale_is_free: bool = False) -> list[str]:
        """The variances that data can identify, given whether an outer factor is estimated."""
        return []


@dataclass(frozen=True)
class Isotropic(Term):
    """A Matérn correlation or, without `nu`, a squared exponential."""

    lengthscale: str
    nu: str | None

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        lengthscale = values[self.lengthscale]
        if isinstance(lengthscale, Tensor) and lengthscale.shape[-1] > 1:
            self._check_dimension(lengthscale.shape[-1], pairs.left.shape[-1])
            pairs, lengthscale = pairs.rescaled(lengthscale.to(pairs.left.device)), 1.0
        distance = pairs.distance
        rate = 1 / for_matrices(lengthscale, distance)
        if self.nu is None:
            return torch.exp(distance.square() * (-0.5 * rate**2))
        return matern_correlation(distance, rate, for_matrices(values[self.nu], distance))

    def export(self, values: Values) -> Kernel:
        dims = ard_dims(values[self.lengthscale])
        if self.nu is None:
            kernel = RBFKernel(ard_num_dims=dims).double()
        else:
            kernel = MaternKernel(float(values[self.nu]), ard_num_dims=dims)
        return set_exactly(kernel, "lengthscale", values[self.lengthscale])

    def lengthscales(self, points: Tensor) -> Iterator[tuple[str, Tensor | None]]:
        yield self.lengthscale, points

    @staticmethod
    def _check_dimension(lengthscales: int, dimension: int) -> None:
        if lengthscales != dimension:
            raise ValueError(
                f"a kernel has {lengthscales} lengthscales (ard_num_dims) but the sites have "
                f"dimension {dimension}; give one lengthscale, or one per axis"
            )


@dataclass(frozen=True)
class Scale(Term):
    """`base` times a variance."""

    base: Term
    variance: str

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        base, variance = self.base(pairs, values), values[self.variance]
        if isinstance(variance, float) and variance == 1:
            return base
        return base * for_matrices(variance, base)

    def export(self, values: Values) -> Kernel:
        return scaled(self.base.export(values), values[self.variance])

    def lengthscales(self, points: Tensor) -> Iterator[tuple[str, Tensor | None]]:
        return self.base.lengthscales(points)

    def outer_variances(self) -> list[str]:
        return [self.variance]

    def free_variances(self, scale_is_free: bool = False) -> list[str]:
        return ([] if scale_is_free else [self.variance]) + self.base.free_variances(True)


@dataclass(frozen=True)
class Combination(Term):
    """The sum or the product of `parts`."""

    parts: tuple[Term, ...]
    is_sum: bool

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        combine = operator.add if self.is_sum else operator.mul
        return reduce(combine, (part(pairs, values) for part in self.parts))

    def export(self, values: Values) -> Kernel:
        kind = AdditiveKernel if self.is_sum else ProductKernel
        return kind(*(part.export(values) for part in self.parts))

    def lengthscales(self, points: Tensor) -> Iterator[tuple[str, Tensor | None]]:
        for part in self.parts:
            yield from part.lengthscales(points)

    def outer_variances(self) -> list[str]:
        outer = [part.outer_variances() for part in self.parts]
        if self.is_sum:
            return [name for names in outer for name in names] if all(outer) else []
        return next(filter(None, outer), [])

    def free_variances(self, scale_is_free: bool = False) -> list[str]:
        names = []
        # An outer factor stands in for one summand's variance, and for every factor's.
        covered = scale_is_free and bool(self.outer_variances())
        for part in self.parts:
            names += part.free_variances(covered)
            covered = not self.is_sum and (covered or bool(part.outer_variances()))
        return names


@dataclass(frozen=True)
class Mapped(Term):
    """`base` on transformed points."""

    base: Term
    transform: OnEachDevice[Callable[[Tensor], Tensor]]

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        return self.base(pairs.mapped(self._moved), values)

    def export(self, values: Values) -> Kernel:
        return TransformedKernel(self.base.export(values), self.transform.copy())

    def lengthscales(self, points: Tensor) -> Iterator[tuple[str, Tensor | None]]:
        return self.base.lengthscales(self._moved(points))

    def outer_variances(self) -> list[str]:
        return self.base.outer_variances()

    def free_variances(self, scale_is_free: bool = False) -> list[str]:
        return self.base.free_variances(scale_is_free)

    def _moved(self, points: Tensor) -> Tensor:
        with callers_code("a kernel's choice or transform of its inputs", points):
            return self.transform.on(points.device)(points)


@dataclass(frozen=True)
class Columns:
    """The transform that `active_dims` stands for."""

    dims: tuple[int, ...]

    def __call__(self, points: Tensor) -> Tensor:
        if max(self.dims) >= points.shape[-1]:
            raise ValueError(
                f"a kernel has active_dims {list(self.dims)} but the sites have dimension "
                f"{points.shape[-1]}; axes count from 0"
            )
        return torch.stack([points[..., dim] for dim in self.dims], dim=-1)
