"""Reading the parameters of a torch module, and putting other values in their places."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan, Positive
from torch import Tensor, nn

from torchdisc._checks import CPU
from torchdisc.models.hyperparameters.copies import private_copy
from torchdisc.models.hyperparameters.parameters import (
    Parameter,
    Role,
    Transform,
    as_components,
    unbatched,
)

_LARGEST_RAW = 700.0  # Stands for the infinite raw value of a parameter on its bound.


class Slot(NamedTuple):
    """One parameter tensor of a module."""

    path: str
    """The path of the submodule that owns it."""
    attribute: str
    shape: torch.Size
    is_constrained: bool
    """Whether GPyTorch passes it through a constraint, as "raw_lengthscale" is."""

    @property
    def word(self) -> str:
        """The name by which its owner calls the value."""
        return self.attribute.removeprefix("raw_") if self.is_constrained else self.attribute

    def storage(self, module: nn.Module) -> Any:
        return module.get_submodule(self.path)._parameters[self.attribute]

    def constraint(self, module: nn.Module) -> Any:
        return _constraint(module.get_submodule(self.path), self.attribute)

    def fill(self, module: nn.Module, value: Tensor) -> None:
        """Put any tensor there, one with a graph or with batch axes included."""
        parameters: dict[str, Any] = module.get_submodule(self.path)._parameters
        parameters[self.attribute] = value


def slots_of(module: nn.Module) -> Iterator[Slot]:
    """Yield every place that holds a parameter; a shared tensor comes once for each place."""
    for path, owner in module.named_modules(remove_duplicate=False):
        for attribute, tensor in owner._parameters.items():
            if tensor is not None and tensor.is_floating_point() and tensor.numel():
                yield slot_of(owner, attribute)._replace(path=path)


def slot_of(owner: nn.Module, attribute: str) -> Slot:
    shape = getattr(owner, attribute).shape
    return Slot("", attribute, shape, _constraint(owner, attribute) is not None)


def read(module: nn.Module, slot: Slot, name: str, role: Role) -> Parameter:
    """Return the record of what a slot holds, with its constraint and whether it is frozen."""
    raw, constraint = slot.storage(module), slot.constraint(module)
    record = Parameter(
        name, unbatched(raw), role, Transform.IDENTITY, (slot.word,), frozen=not raw.requires_grad
    )
    if constraint is None:
        return record
    value = constraint.transform(raw.detach())
    low, high = (end.expand_as(value) for end in constraint)
    # An interval that starts at zero, such as an angle's, is searched evenly.
    from_zero = (low == 0).all() and high.isfinite().all() and role is Role.SHAPE
    is_positive = (low >= 0).all() and role is not Role.COEFFICIENT and not from_zero
    return replace(
        record,
        value=unbatched(value),
        transform=Transform.LOG if is_positive else Transform.IDENTITY,
        constraint=(unbatched(low), unbatched(high)),
    )


def opened(module: nn.Module) -> Any:
    """Return a copy whose slots take the values themselves, with no constraint in between."""
    module = private_copy(module)
    for slot in slots_of(module):
        if slot.is_constrained:
            slot.constraint(module)._transform = None
    return module


class Writer:
    """Writes parameters into fresh modules, with their constraints, ties and freezing."""

    def __init__(self, parameters: dict[str, Parameter]) -> None:
        self.parameters = parameters
        self._written: dict[str, tuple[nn.Parameter, Interval | None]] = {}

    def write(self, module: nn.Module, slot: Slot, name: str) -> None:
        if name not in self._written:
            self._written[name] = _stored(self.parameters[name], slot)
        raw, constraint = self._written[name]
        slot.fill(module, raw)
        if constraint is not None:
            owner: Any = module.get_submodule(slot.path)
            owner.register_constraint(slot.attribute, constraint)


def _stored(parameter: Parameter, slot: Slot) -> tuple[nn.Parameter, Interval | None]:
    raw, constraint = parameter.as_written(parameter.tensor(CPU)).reshape(slot.shape), None
    if slot.is_constrained:
        constraint = _exact_constraint(parameter, slot.shape)
        raw = constraint.inverse_transform(raw).clamp(-_LARGEST_RAW, _LARGEST_RAW)
    trained = not (parameter.frozen or parameter.defines_model)
    return nn.Parameter(raw.clone(), requires_grad=trained), constraint


def _exact_constraint(parameter: Parameter, shape: torch.Size) -> Interval:
    """Return the parameter's interval in float64, or a looser one if its value lies outside.

    Logarithms are stored: the default softplus is off by 1e-9 just above 20.
    """
    value, low, high = (
        parameter.as_written(as_components(number, CPU).expand(parameter.size))
        for number in (parameter.value, *parameter.constraint)
    )
    is_inside = ((low <= value) & (value <= high)).all()
    if is_inside and low.isfinite().all() and high.isfinite().all():
        constraint = Interval(0, 1)
    elif is_inside and low.isfinite().all() and low.any():
        constraint = GreaterThan(0, torch.exp, torch.log)
    elif is_inside and high.isfinite().all():
        constraint = LessThan(0, torch.exp, torch.log)
    elif (value > 0).all():
        return Positive(torch.exp, torch.log).double()
    else:
        return GreaterThan(-math.inf, transform=None).double()
    constraint.lower_bound, constraint.upper_bound = (
        end[0].clone() if (end == end[0]).all() else end.reshape(shape).clone()
        for end in (low, high)
    )
    return constraint


def _constraint(owner: nn.Module, attribute: str) -> Any:
    return getattr(owner, "_constraints", {}).get(f"{attribute}_constraint")
