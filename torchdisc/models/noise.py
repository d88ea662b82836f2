"""The variance that each observation has on top of the process's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchdisc._checks import CPU, as_count, as_number
from torchdisc._memory import in_chunks
from torchdisc.models.hyperparameters.copies import OnEachDevice, faithful_copy
from torchdisc.models.hyperparameters.parameters import (
    Declarations,
    Parameter,
    Role,
    Transform,
    Values,
    at_each_site,
)
from torchdisc.models.means import row_by_row
from torchdisc.models.pairs import distances
from torchdisc.models.space import column_of


class Noise(ABC):
    """Independent noise: the parameter `level` at every site, and perhaps more at some."""

    level: str
    is_uniform: bool
    """Whether there is nothing but `level`."""

    @abstractmethod
    def __call__(self, points: Tensor, values: Values) -> Tensor:
        """Return the variances (..., n) at sites (..., n, d)."""


@dataclass(frozen=True)
class UniformNoise(Noise):
    level: str
    is_uniform = True

    def __call__(self, points: Tensor, values: Values) -> Tensor:
        return at_each_site(values[self.level], points)


@dataclass(frozen=True, eq=False)
class SiteNoise(Noise):
    """Noise that is `level` on top of known variances, each a function from (n, d) to (n,)."""

    level: str
    known: tuple[OnEachDevice[Callable[[Tensor], Tensor]], ...]
    is_uniform = False

    def __call__(self, points: Tensor, values: Values) -> Tensor:
        noise = at_each_site(values[self.level], points)
        for function in self.known if points.numel() else ():
            rows = points.reshape(-1, points.shape[-1])
            noise = noise + _checked(function.on(rows.device), rows).view(points.shape[:-1])
        return noise


@dataclass(frozen=True)
class ErrorBars:
    """The variances that a column of standard deviations stands for."""

    column: int

    def __call__(self, rows: Tensor) -> Tensor:
        errors = column_of(rows, self.column, "errors")
        return errors * errors.abs()  # A negative one keeps its sign, and is refused.


@dataclass(eq=False)
class TrainingNoise:
    """Variances (n,) that are known at sites (n, d); elsewhere their mean, as in BoTorch."""

    sites: Tensor
    variances: Tensor
    transform: OnEachDevice[Callable[[Tensor], Tensor]] | None
    """The transform that takes sites to the form in which they are stored."""

    def __call__(self, rows: Tensor) -> Tensor:
        rows = rows.detach()
        rows = rows if self.transform is None else self.transform.on(rows.device)(rows)
        sites, variances = self.sites.to(rows.device), self.variances.to(rows.device)
        resolution = 1e-6 * (sites.amax(0) - sites.amin(0)).norm()

        def work(part: slice) -> Tensor:
            gap, nearest = distances(rows[part], sites).min(-1)
            return torch.where(gap <= resolution, variances[nearest], variances.mean())

        return in_chunks(work, len(rows), sites.numel(), rows.device, dim=-1)


def declare_noise(noise: Any, errors: Any, declarations: Declarations) -> Noise:
    """Return the noise for what a caller gives as `noise` and `errors`."""
    known: list[Any] = [] if errors is None else [ErrorBars(as_count(errors, "errors", 0))]
    if callable(noise):
        known.append(faithful_copy(noise) if isinstance(noise, nn.Module) else noise)
        noise = 0.0
    parameter = Parameter("noise", as_number(noise, "noise", least=0), Role.NOISE)
    level = declarations.add(as_noise_level(parameter))
    return SiteNoise(level, tuple(map(OnEachDevice, known))) if known else UniformNoise(level)


def error_column(noise: Noise) -> int | None:
    """Return the column of the sites that holds standard deviations, if there is one."""
    for known in noise.known if isinstance(noise, SiteNoise) else ():
        if isinstance(function := known.on(CPU), ErrorBars):
            return function.column
    return None


def _checked(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    def call(sites: Tensor) -> Tensor:
        return torch.as_tensor(function(sites.clone()), dtype=rows.dtype, device=rows.device)

    advice = ". Error bars that belong to particular rows go in a column of the sites; see errors"
    variances = row_by_row(call, rows, "the noise", "variances", advice)
    if not (is_valid := variances.isfinite() & (variances >= 0)).all():
        site = rows[~is_valid][0].tolist()
        raise ValueError(f"the noise or error bar is negative, NaN or infinite at the site {site}")
    return variances


def as_noise_level(parameter: Parameter) -> Parameter:
    return replace(parameter, transform=Transform.LOG, kinds=("noise",), domain=(0.0, float("inf")))
