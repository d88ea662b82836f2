"""A model's parameters as records, which fitting, criteria and searches all read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import as_number
from torchdisc.models.hyperparameters.priors import TabulatedPrior

Value = float | Tensor
"""A number, or (..., k): k components, with leading axes that broadcast against the points'."""

Values = Mapping[str, Value]


class Role(Enum):
    """How a parameter enters the model, which sets its default bounds and any closed form."""

    LENGTH = auto()
    """A distance over which correlation decays."""
    PERIOD = auto()
    FREQUENCY = auto()
    ANGLE = auto()
    """An angle in degrees; a half turn changes nothing in a stationary kernel."""
    VARIANCE = auto()
    """A factor on one term of the covariance."""
    NOISE = auto()
    """A variance added to each observation's own."""
    COEFFICIENT = auto()
    """Any parameter of the mean."""
    SHAPE = auto()
    """A parameter of the kernel that has no other role."""
    QUALITY = auto()  # Pickles hold these numbers, so a new role goes last.
    """How long an oscillation lasts, in units of its period."""

    @property
    def is_cyclic(self) -> bool:
        """Whether the likelihood has many narrow peaks along it."""
        return self in (Role.PERIOD, Role.FREQUENCY)


class Transform(Enum):
    """The scale on which a parameter is searched."""

    LOG = auto()
    IDENTITY = auto()
    RADIANS = auto()
    """The scale for a value in degrees."""

    @property
    def unit(self) -> float:
        """The coordinate of a value of 1, on a scale that is linear."""
        return math.pi / 180 if self is Transform.RADIANS else 1.0

    def forward(self, value: Tensor) -> Tensor:
        if self is Transform.RADIANS:
            return value.deg2rad()
        return value.log() if self is Transform.LOG else value

    def inverse(self, coordinate: Tensor) -> Tensor:
        if self is Transform.RADIANS:
            return coordinate.rad2deg()
        return coordinate.exp() if self is Transform.LOG else coordinate

    def slope(self, coordinate: Tensor) -> Tensor:
        """Return the derivative of the value in its coordinate."""
        if self is Transform.LOG:
            return coordinate.exp()
        return torch.full_like(coordinate, 1 / self.unit)


@dataclass(frozen=True, eq=False)
class Parameter:
    name: str
    value: Value
    role: Role
    transform: Transform = Transform.LOG
    kinds: tuple[str, ...] = ()
    """The words that stand for it and its like in other terms, such as "lengthscale"."""
    group: str | None = None
    """A word that frees it for fitting together with unlike parameters."""
    ties: tuple[str, ...] = ()
    """The names of the other places where it is used, once for each use."""
    domain: tuple[float, float] = (-math.inf, math.inf)
    """The interval where the model can be evaluated, beyond what the transform asks."""
    bounds: tuple[float, float] | None = None
    """The interval that is searched by default, unless that follows from the sites or the data."""
    constraint: tuple[Value, Value] = (-math.inf, math.inf)
    """The interval that the model's author keeps it in."""
    frozen: bool = False
    """Whether the model's author keeps it fixed."""
    defines_model: bool = False
    """Whether it is what rivals usually differ in, so that "all" leaves it alone."""
    obstacle: str | None = None
    """The reason why it cannot be varied, if there is one."""
    prior: tuple[TabulatedPrior, ...] = ()
    """The prior that its module carries for each component, if that was asked for."""
    shown: tuple[int, ...] = ()
    """The component in each place of the value as its author wrote it, if places share one."""
    is_constant: bool = False
    """Whether it is one of an equation's."""

    @property
    def places(self) -> tuple[str, ...]:
        return (self.name, *self.ties)

    @property
    def size(self) -> int:
        return self.value.shape[-1] if isinstance(self.value, Tensor) else 1

    def tensor(self, device: torch.device) -> Tensor:
        """Return the value as (..., k)."""
        return as_components(self.value, device)

    def as_written(self, value: Tensor) -> Tensor:
        """Return components (..., k), with one for each place that its author gave."""
        return torch.stack([value[..., index] for index in self.shown], -1) if self.shown else value

    def has_name(self, key: str) -> bool:
        """Return whether `key` is a full name, such as "1.period" for "1.period_length"."""
        prefixes = [place[: place.rfind(".") + 1] for place in self.places]
        return key in self.places or any(key == p + kind for p in prefixes for kind in self.kinds)

    def checked(self, value: Any, label: str) -> float:
        """Return one number that the parameter can take; `label` is what an error calls it."""
        may_vanish = self.role is Role.NOISE
        positive = self.transform is Transform.LOG and not may_vanish
        number = as_number(value, label, above=0 if positive else None, least=self.domain[0])
        if number > self.domain[1]:
            raise ValueError(f"{label} must be at most {self.domain[1]:g}, not {number:g}")
        return number

    def rescaled(self, scale: float, shift: float = 0.0) -> "Parameter":
        """Return the same parameter in units where it reads `shift + scale * value`."""
        low, high = (shift + scale * end for end in self.constraint)
        move = (math.log(scale), 1.0) if self.transform is Transform.LOG else (shift, scale)
        prior = tuple(table.moved(*move) for table in self.prior)
        return replace(self, value=shift + scale * self.value, constraint=(low, high), prior=prior)


class Declarations:
    """Collects the parameters of one model, and recognises those that are used twice."""

    def __init__(self) -> None:
        self.parameters: dict[str, Parameter] = {}
        self._by_storage: dict[Tensor, str] = {}

    def name_of(self, storage: Tensor) -> str | None:
        return self._by_storage.get(storage)

    def add(self, parameter: Parameter, storage: Tensor | None = None) -> str:
        """Add a record, and return the name that it is read by. `storage` holds its value."""
        name = parameter.name
        while any(name in other.places for other in self.parameters.values()):
            name = f"base.{name}"
        if not as_components(parameter.value, None).isfinite().all():
            raise ValueError(f"the model's {name} is NaN or infinite; give it a finite value")

        if storage is not None and storage in self._by_storage:
            first = self.parameters[self._by_storage[storage]]
            if _interchangeable(first, parameter):
                kinds = tuple(dict.fromkeys(first.kinds + parameter.kinds))
                self.parameters[first.name] = replace(first, ties=(*first.ties, name), kinds=kinds)
                return first.name
            obstacle = f"{first.name} and {name} share one tensor but read it differently"
            self.parameters[first.name] = replace(first, obstacle=obstacle)
            parameter = replace(parameter, obstacle=obstacle)
        elif storage is not None:
            self._by_storage[storage] = name
        self.parameters[name] = replace(parameter, name=name)
        return name


def as_components(value: Value, device: torch.device | None) -> Tensor:
    """Return a value as (..., k); without a device, a number goes to the CPU and a tensor stays."""
    if device is None:
        device = value.device if isinstance(value, Tensor) else torch.device("cpu")
    if isinstance(value, float):  # Filled in where it is needed, since a copy waits for the device.
        return torch.full((1,), value, dtype=torch.float64, device=device)
    return torch.atleast_1d(torch.as_tensor(value, dtype=torch.float64, device=device))


def unbatched(value: Value) -> Value:
    """Return a value with no batch axes as a number, or as (k,) on the CPU."""
    if not isinstance(value, Tensor):
        return value
    return value.item() if value.numel() == 1 else value.detach().flatten().to("cpu", copy=True)


def at_each_site(value: Value, points: Tensor) -> Tensor:
    """Repeat a one-component value for points (..., n, d), as (..., n)."""
    if isinstance(value, Tensor):
        return value.to(points.device) + points.new_zeros(points.shape[:-1])
    return points.new_full(points.shape[:-1], value)


def _interchangeable(first: Parameter, second: Parameter) -> bool:
    """Return whether one record can stand for two uses of the same tensor."""
    # These roles have closed forms, which hold only if the value is used for nothing else.
    exclusive = {Role.NOISE, Role.COEFFICIENT}
    if first.role is not second.role and {first.role, second.role} & exclusive:
        return False
    pairs = zip((first.value, *first.constraint), (second.value, *second.constraint), strict=True)
    return all(bool((as_components(a, None) == as_components(b, None)).all()) for a, b in pairs)
