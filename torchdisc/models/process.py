"""A Gaussian process in the form that the numerical layers use."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchdisc._checks import callers_code, unknown
from torchdisc.models.pairs import Pairs
from torchdisc.models.placement import OnEachDevice
from torchdisc.models.terms import Term, Value, Values


class RandomField(Protocol):
    """Anything with a mean, a covariance function and a noise variance."""

    def covariance(self, pairs: Pairs) -> Tensor:
        """Without noise, (..., n, m)."""

    def mean(self, points: Tensor) -> Tensor:
        """(..., n, d) -> (..., n)."""

    def noise(self, points: Tensor) -> Tensor:
        """(..., n, d) -> (..., n)."""


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """A term with its values, which include "noise" and a constant "mean" added to `trend`."""

    term: Term
    values: Values
    trend: OnEachDevice[Callable[[Tensor], Tensor]] | None = None
    name: str | None = None

    def covariance(self, pairs: Pairs) -> Tensor:
        return self.term(pairs, self.values)

    def mean(self, points: Tensor) -> Tensor:
        constant = _at_each(self.values["mean"], points)
        if self.trend is None or not points.numel():
            return constant
        rows, function = points.reshape(-1, points.shape[-1]), self.trend.on(points.device)
        with callers_code(f"the mean of {self.label}", rows):
            trend, alone = (
                torch.as_tensor(function(some.clone()), dtype=rows.dtype, device=rows.device)
                for some in (rows, rows[-1:])
            )
        if trend.shape not in ((len(rows),), (len(rows), 1)):
            raise ValueError(
                f"the mean of {self.label} must map points (n, d) to values (n,), "
                f"but gave {tuple(trend.shape)} for {tuple(rows.shape)}"
            )
        if not trend.isfinite().all():
            raise ValueError(f"the mean of {self.label} is NaN or infinite at some of the sites")
        if not ((trend[-1] - alone).abs() <= 1e-5 * trend.abs().max()).all():
            raise ValueError(f"the mean of {self.label} at one site must not depend on the others")
        return constant + trend.reshape(points.shape[:-1])

    def noise(self, points: Tensor) -> Tensor:
        return _at_each(self.values["noise"], points)

    @property
    def label(self) -> str:
        return "the model" if self.name is None else f"model {self.name!r}"

    @property
    def is_noisy(self) -> bool:
        noise = self.values["noise"]
        return isinstance(noise, Tensor) or noise > 0

    def with_values(self, values: Mapping[str, Value]) -> "GaussianProcess":
        return replace(self, values={**self.values, **values})

    def size(self, name: str) -> int:
        """The number of components of a value."""
        value = self.values[name]
        return value.shape[-1] if isinstance(value, Tensor) else 1

    def tensor(self, name: str, device: torch.device) -> Tensor:
        """A value as (..., k)."""
        return torch.atleast_1d(
            torch.as_tensor(self.values[name], dtype=torch.float64, device=device)
        )

    def names(self, key: str) -> list[str]:
        """The values that `key` refers to: all of that kind, or the one of that full name."""
        if key == "variance":
            return self.term.free_variances()
        return [name for name in self.values if key in (name, kind_of(name))]

    def required_names(self, keys: Iterable[str]) -> list[str]:
        """`names` of each key, all of which the process must have."""
        for key in keys:
            if not self.names(key):
                raise unknown(f"hyperparameter of {self.label}:", key, self.values)
        return [name for key in keys for name in self.names(key)]


def kind_of(name: str) -> str:
    """The kind of a value such as "0.lengthscale"."""
    return name.rpartition(".")[2]


def _at_each(value: Value, points: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(points.device) + points.new_zeros(points.shape[:-1])
    return points.new_full(points.shape[:-1], value)
