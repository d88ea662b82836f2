"""The variance that each observation has on top of the process's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchdisc._checks import as_number
from torchdisc.models.parameters import (
    Declarations,
    Parameter,
    Role,
    Transform,
    Values,
    at_each_site,
)


class Noise(ABC):
    """Independent noise: the parameter `level` at every site, and perhaps more at some."""

    level: str
    is_uniform: bool
    """Whether there is nothing but `level`."""

    @abstractmethod
    def __call__(self, points: Tensor, values: Values) -> Tensor:
        """(..., n, d) -> (..., n)."""


@dataclass(frozen=True)
class UniformNoise(Noise):
    level: str
    is_uniform = True

    def __call__(self, points: Tensor, values: Values) -> Tensor:
        return at_each_site(values[self.level], points)


def declare_noise(noise: Any, declarations: Declarations) -> Noise:
    """From what a caller gives as `noise`."""
    level = Parameter("noise", as_number(noise, "noise", least=0), Role.NOISE)
    return UniformNoise(declarations.add(as_noise_level(level)))


def as_noise_level(parameter: Parameter) -> Parameter:
    return replace(parameter, transform=Transform.LOG, kinds=("noise",), domain=(0.0, float("inf")))
