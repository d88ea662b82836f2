"""A kernel as a tree of terms whose hyperparameters are passed in, and so can be batched."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, RBFKernel, ScaleKernel
from torch import Tensor

from torchdisc._checks import callers_code
from torchdisc._pickling import publish
from torchdisc.models.covariance.correlation import CLOSED_FORMS, matern_correlation
from torchdisc.models.covariance.geostatistical import (
    NuggetKernel,
    RadialKernel,
    RotatedKernel,
    rotate,
)
from torchdisc.models.covariance.kernels import (
    MaternKernel,
    OuterScaleKernel,
    TransformedKernel,
    ard_dims,
)
from torchdisc.models.covariance.state_space import MAX_STATES, Kind, StateSpaceForm
from torchdisc.models.hyperparameters.copies import OnEachDevice
from torchdisc.models.hyperparameters.parameters import Parameter, Value, Values, as_components
from torchdisc.models.hyperparameters.slots import Writer, slot_of
from torchdisc.models.pairs import Pairs


class Input(NamedTuple):
    """The sites as the term that reads a parameter sees them."""

    parameter: str
    points: Tensor
    """The sites after the term's transforms, (..., n, d)."""
    is_euclidean: bool
    """Whether the term is known to measure plain distances between these points."""
    components: tuple[int, ...] = ()
    """The parameter's component for each axis, if some axes share one."""
    quality: str | None = None
    """The parameter that says how long an oscillation of this period lasts, if it fades."""
    variance: str | None = None
    """The innermost variance that multiplies the term."""

    def extents(self, size: int) -> tuple[Tensor, Tensor]:
        """Return each component's extent, (..., size or 1), and each axis's component, (d,)."""
        extent = self.points.amax(-2) - self.points.amin(-2)
        count = extent.shape[-1]
        owners = self.components or (range(count) if size == count else [0] * count)
        owner = torch.tensor(list(owners), device=extent.device)
        squares = extent.new_zeros(*extent.shape[:-1], max(owners) + 1)
        return squares.index_add_(-1, owner, extent.square()).sqrt(), owner


def for_matrices(value: Value, like: Tensor) -> Value:
    """Shape a one-component value so that it broadcasts against matrices (..., n, m)."""
    return value.to(like.device).unsqueeze(-1) if isinstance(value, Tensor) else value


class Term(ABC):
    """A covariance function."""

    @abstractmethod
    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        """Return the covariance of each pair, (..., n, m)."""

    @abstractmethod
    def export(self, writer: Writer) -> Kernel:
        """Return the same function as a GPyTorch kernel."""

    def inputs(self, points: Tensor) -> Iterator[Input]:
        """Yield the sites as each parameter that may have the unit of a distance sees them."""
        return iter(())

    def decay(self, values: Values, device: torch.device) -> Tensor | None:
        """Return coefficients (..., 5), if at distance r it is (p₀ + p₁r + p₂r²) 2^(e₁r + e₂r²)."""
        return None

    def state_space(self, values: Values, device: torch.device) -> StateSpaceForm | None:
        """Return its form for sites with one coordinate, if it has one."""
        return None

    @property
    def has_nugget(self) -> bool:
        """Whether it is known to give each observation a variance that no other shares."""
        return False

    def outer_variances(self, among: Collection[str]) -> list[str]:
        """Return the variances of `among` that together rescale the whole term, if they can."""
        return []

    def identifiable_variances(self, among: Collection[str], covered: bool = False) -> list[str]:
        """Return those of `among` that data can tell apart; `covered` if an outer factor is one."""
        return []


@dataclass(frozen=True)
class Isotropic(Term):
    """A Matérn correlation or, without `nu`, a squared exponential."""

    lengthscale: str
    nu: str | None

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        distance, rate = _distance_and_rate(pairs, values[self.lengthscale])
        if self.nu is None:
            return torch.exp(distance.square() * (-0.5 * rate**2))
        return matern_correlation(distance, rate, for_matrices(values[self.nu], distance))

    def decay(self, values: Values, device: torch.device) -> Tensor | None:
        lengthscale = as_components(values[self.lengthscale], device)
        nu = math.inf if self.nu is None else values[self.nu]
        if lengthscale.shape[-1] > 1 or isinstance(nu, Tensor) or nu not in CLOSED_FORMS:
            return None
        rate = 1 / lengthscale
        powers = torch.cat([torch.ones_like(rate), rate, rate * rate, rate, rate * rate], dim=-1)
        return powers * rate.new_tensor(CLOSED_FORMS[nu])

    def state_space(self, values: Values, device: torch.device) -> StateSpaceForm | None:
        lengthscale = as_components(values[self.lengthscale], device)
        nu = math.inf if self.nu is None else values[self.nu]
        if lengthscale.shape[-1] > 1 or isinstance(nu, Tensor) or nu not in (0.5, 1.5, 2.5):
            return None
        rate = math.sqrt(2 * nu) / lengthscale
        return StateSpaceForm.of(Kind(nu), rate, rate)

    def export(self, writer: Writer) -> Kernel:
        dims = _ard_dims(writer.parameters[self.lengthscale])
        kernel = (RBFKernel if self.nu is None else MaternKernel)(ard_num_dims=dims).double()
        writer.write(kernel, slot_of(kernel, "raw_lengthscale"), self.lengthscale)
        if self.nu is not None:
            writer.write(kernel, slot_of(kernel, "raw_nu"), self.nu)
        return kernel

    def inputs(self, points: Tensor) -> Iterator[Input]:
        yield Input(self.lengthscale, points, True)


@dataclass(frozen=True)
class Radial(Term):
    """One of the geostatistical correlations."""

    family: type[RadialKernel]
    lengthscale: str
    power: str | None

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        self.family.require_valid(pairs.left.shape[-1])
        distance, rate = _distance_and_rate(pairs, values[self.lengthscale])
        shape = [for_matrices(values[self.power], distance)] if self.power else []
        return self.family.correlation(distance * rate, *shape)

    def export(self, writer: Writer) -> Kernel:
        kernel = self.family(ard_num_dims=_ard_dims(writer.parameters[self.lengthscale]))
        writer.write(kernel, slot_of(kernel, "raw_lengthscale"), self.lengthscale)
        if self.power:
            writer.write(kernel, slot_of(kernel, "raw_power"), self.power)
        return kernel

    def inputs(self, points: Tensor) -> Iterator[Input]:
        yield Input(self.lengthscale, points, True)


def _ard_dims(lengthscale: Parameter) -> int | None:
    return len(lengthscale.shown) or ard_dims(lengthscale.value)


def _distance_and_rate(pairs: Pairs, lengthscale: Value) -> tuple[Tensor, Value]:
    """Return two factors whose product is the distance in lengthscales."""
    if not isinstance(lengthscale, Tensor) or lengthscale.shape[-1] == 1:
        return pairs.distance, 1 / for_matrices(lengthscale, pairs.left)
    if lengthscale.shape[-1] != pairs.left.shape[-1]:
        raise ValueError(
            f"a kernel has {lengthscale.shape[-1]} lengthscales (ard_num_dims) but the sites have "
            f"dimension {pairs.left.shape[-1]}; give one lengthscale, or one per axis"
        )
    return pairs.rescaled(lengthscale.to(pairs.left.device)).distance, 1.0


class Nugget(Term):
    """1 for an observation with itself, and otherwise 0."""

    has_nugget = True

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        if pairs.right is None:
            return torch.ones_like(pairs.distance)
        matrix = torch.zeros_like(pairs.distance)
        matrix.diagonal(dim1=-2, dim2=-1).fill_(float(pairs.is_square))
        return matrix

    def state_space(self, values: Values, device: torch.device) -> StateSpaceForm:
        return StateSpaceForm((), 1.0)

    def export(self, writer: Writer) -> Kernel:
        return NuggetKernel()


@dataclass(frozen=True)
class Wrapper(Term):
    """A term that modifies another, and by default answers as that does."""

    base: Term

    @property
    def has_nugget(self) -> bool:
        return self.base.has_nugget

    def inputs(self, points: Tensor) -> Iterator[Input]:
        return self.base.inputs(points)

    def outer_variances(self, among: Collection[str]) -> list[str]:
        return self.base.outer_variances(among)

    def identifiable_variances(self, among: Collection[str], covered: bool = False) -> list[str]:
        return self.base.identifiable_variances(among, covered)


@dataclass(frozen=True)
class Scale(Wrapper):
    """A term that is `base` times a variance."""

    variance: str

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        base, variance = self.base(pairs, values), values[self.variance]
        if isinstance(variance, float) and variance == 1:
            return base
        return base * for_matrices(variance, base)

    def decay(self, values: Values, device: torch.device) -> Tensor | None:
        if (base := self.base.decay(values, device)) is None:
            return None
        is_factor = torch.arange(base.shape[-1], device=device) < 3
        return base * torch.where(is_factor, as_components(values[self.variance], device), 1.0)

    def state_space(self, values: Values, device: torch.device) -> StateSpaceForm | None:
        base = self.base.state_space(values, device)
        return base and base.scaled(as_components(values[self.variance], device))

    def export(self, writer: Writer) -> Kernel:
        base = self.base.export(writer)
        has_inner_batch = any(inner.batch_shape for inner in base.sub_kernels())
        kernel = (OuterScaleKernel if has_inner_batch else ScaleKernel)(base).double()
        writer.write(kernel, slot_of(kernel, "raw_outputscale"), self.variance)
        return kernel

    def inputs(self, points: Tensor) -> Iterator[Input]:
        for seen in self.base.inputs(points):
            yield seen._replace(variance=seen.variance or self.variance)

    def outer_variances(self, among: Collection[str]) -> list[str]:
        return [self.variance] if self.variance in among else self.base.outer_variances(among)

    def identifiable_variances(self, among: Collection[str], covered: bool = False) -> list[str]:
        if covered or self.variance not in among:
            return self.base.identifiable_variances(among, covered)
        return [self.variance, *self.base.identifiable_variances(among, True)]


@dataclass(frozen=True)
class Combination(Term):
    """The sum or the product of `parts`."""

    parts: tuple[Term, ...]
    is_sum: bool

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        combine = operator.add if self.is_sum else operator.mul
        return reduce(combine, (part(pairs, values) for part in self.parts))

    def state_space(self, values: Values, device: torch.device) -> StateSpaceForm | None:
        forms = [form for part in self.parts if (form := part.state_space(values, device))]
        sizes = [form.size for form in forms]
        size = sum(sizes) if self.is_sum else math.prod(filter(None, sizes))
        if len(forms) < len(self.parts) or size > MAX_STATES:
            return None
        return reduce(StateSpaceForm.plus if self.is_sum else StateSpaceForm.times, forms)

    def export(self, writer: Writer) -> Kernel:
        kind = AdditiveKernel if self.is_sum else ProductKernel
        return kind(*(part.export(writer) for part in self.parts))

    def inputs(self, points: Tensor) -> Iterator[Input]:
        for part in self.parts:
            yield from part.inputs(points)

    @property
    def has_nugget(self) -> bool:
        return any(part.has_nugget for part in self.parts)

    def outer_variances(self, among: Collection[str]) -> list[str]:
        outer = [part.outer_variances(among) for part in self.parts]
        if self.is_sum:
            return [name for names in outer for name in names] if all(outer) else []
        return next(filter(None, outer), [])

    def identifiable_variances(self, among: Collection[str], covered: bool = False) -> list[str]:
        names = []
        # An outer factor stands in for one summand's variance, and for every factor's.
        covered = covered and bool(self.outer_variances(among))
        for part in self.parts:
            names += part.identifiable_variances(among, covered)
            covered = not self.is_sum and (covered or bool(part.outer_variances(among)))
        return names


@dataclass(frozen=True)
class Mapped(Wrapper):
    """A term that is `base` on transformed points."""

    transform: OnEachDevice[Callable[[Tensor], Tensor]]

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        return self.base(pairs.mapped(self._moved), values)

    def state_space(self, values: Values, device: torch.device) -> StateSpaceForm | None:
        is_unmoved = self.transform.on(device) == Columns((0,))
        return self.base.state_space(values, device) if is_unmoved else None

    def export(self, writer: Writer) -> Kernel:
        return TransformedKernel(self.base.export(writer), self.transform.copy())

    def inputs(self, points: Tensor) -> Iterator[Input]:
        return self.base.inputs(self._moved(points))

    def _moved(self, points: Tensor) -> Tensor:
        with callers_code("a kernel's choice or transform of its inputs", points):
            return self.transform.on(points.device)(points)


@dataclass(frozen=True)
class Rotated(Wrapper):
    """A term that is `base` on axes that are turned by an angle."""

    angle: str

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        degrees = as_components(values[self.angle], pairs.left.device)
        return self.base(pairs.mapped(lambda points: rotate(points, degrees)), values)

    def export(self, writer: Writer) -> Kernel:
        kernel = RotatedKernel(self.base.export(writer))
        writer.write(kernel, slot_of(kernel, "angle"), self.angle)
        return kernel

    def inputs(self, points: Tensor) -> Iterator[Input]:
        # A lengthscale may come to lie in any direction. With a third, empty axis none is
        # matched to an axis of the sites, and each is measured against their whole extent.
        for seen in self.base.inputs(points):
            yield seen._replace(points=torch.nn.functional.pad(seen.points, (0, 1)))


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


publish("torchdisc._pickling", [Columns, OuterScaleKernel, TransformedKernel])
