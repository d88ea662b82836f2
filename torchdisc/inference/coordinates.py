"""Parameters as the coordinates of a search."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc.models.hyperparameters.parameters import Parameter
from torchdisc.models.process import GaussianProcess


@dataclass(frozen=True)
class Coordinates:
    """Some parameters of a process as one vector of p components, each on its own scale."""

    process: GaussianProcess
    names: Sequence[str]

    @property
    def parameters(self) -> list[Parameter]:
        return [self.process.parameters[name] for name in self.names]

    @property
    def sizes(self) -> list[int]:
        return [own.size for own in self.parameters]

    def columns(self, names: Collection[str]) -> list[int]:
        """Where the components of these parameters stand."""
        starts = itertools.accumulate(self.sizes, initial=0)
        return [
            start + component
            for own, start in zip(self.parameters, starts, strict=False)
            if own.name in names
            for component in range(own.size)
        ]

    def encode(self, values: Mapping[str, Tensor]) -> Tensor:
        """Values (B, 1) or (B, k) -> (B, p)."""
        parts = [
            own.transform.forward(values[own.name]).expand(-1, own.size) for own in self.parameters
        ]
        return torch.cat(parts, dim=-1)

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """(..., p) -> (..., k) for each parameter."""
        parts = x.split(self.sizes, dim=-1) if self.names else ()
        return dict(zip(self.names, parts, strict=True))

    def decode(self, x: Tensor) -> dict[str, Tensor]:
        """(..., p) -> values (..., k)."""
        parameters = self.process.parameters
        return {name: parameters[name].transform.inverse(at) for name, at in self.split(x).items()}

    def at(self, x: Tensor) -> GaussianProcess:
        """The process with a batch of values, from (B, p)."""
        return self.process.with_values(self.decode(x))

    def by_place(self, parts: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Parts (..., k) as callers see them: under each tied name, and (...) if k is 1."""
        return {
            place: own.as_written(parts[own.name]).squeeze(-1)
            for own in self.parameters
            for place in own.places
        }
