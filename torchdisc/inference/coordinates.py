"""Parameters as the coordinates of a search."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc.models.hyperparameters.parameters import Parameter, Role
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
        return [parameter.size for parameter in self.parameters]

    @property
    def roles(self) -> list[Role]:
        """The role of each of the p components."""
        return [parameter.role for parameter in self.parameters for _ in range(parameter.size)]

    def with_role(self, role: Role) -> list[tuple[int, Parameter]]:
        """Return the parameters that have this role, each after its first column."""
        starts = itertools.accumulate(self.sizes, initial=0)
        return [pair for pair in zip(starts, self.parameters, strict=False) if pair[1].role is role]

    def columns(self, names: Collection[str]) -> list[int]:
        """Return where the components of these parameters stand."""
        owners = [name for name in self.names for _ in range(self.process.parameters[name].size)]
        return [column for column, name in enumerate(owners) if name in names]

    def encode(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return the coordinates (B, p) of values by name, (B, 1) or (B, k) each."""
        parts = [
            parameter.transform.forward(values[parameter.name]).expand(-1, parameter.size)
            for parameter in self.parameters
        ]
        return torch.cat(parts, dim=-1)

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """Split coordinates (..., p) into a part (..., k) for each parameter."""
        parts = x.split(self.sizes, dim=-1) if self.names else ()
        return dict(zip(self.names, parts, strict=True))

    def decode(self, x: Tensor) -> dict[str, Tensor]:
        """Return the values (..., k) by name at coordinates (..., p)."""
        parameters = self.process.parameters
        return {name: parameters[name].transform.inverse(at) for name, at in self.split(x).items()}

    def at(self, x: Tensor) -> GaussianProcess:
        """Return the process with a batch of values, from coordinates (B, p)."""
        return self.process.with_values(self.decode(x))

    def by_place(self, parts: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return parts (..., k) as callers see them: under each tied name, and (...) if k is 1."""
        return {
            place: parameter.as_written(parts[parameter.name]).squeeze(-1)
            for parameter in self.parameters
            for place in parameter.places
        }


def with_column(x: Tensor, column: int, values: Tensor) -> Tensor:
    """Return points (..., p) that hold the values (...) in one column, and x in the others."""
    return x.expand(*values.shape, -1).select_scatter(values, -1, column)
