"""Which hyperparameters are estimated, within what bounds, and from where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import as_number, as_tensor, unknown
from torchdisc.inference.coordinates import Coordinates, lengthscale_limits
from torchdisc.models.kernels import as_smoothness
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess, kind_of

KINDS = ("lengthscale", "variance", "noise", "mean", "nu")

FitLike = Any
"""Kinds to estimate; or a mapping from kinds to None, (low, high) or {"bounds", "start"}."""

# Variance and noise are in units of the data's variance.
_VARIANCE_BOUNDS, _NOISE_BOUNDS, _NU_BOUNDS = (1e-6, 1e6), (1e-8, 1e2), (0.1, 25.0)
_LENGTHSCALE_STARTS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)  # Shares of the logarithmic range.
_NOISE_STARTS = (0.3, 0.01)


class Override(NamedTuple):
    bounds: tuple[float, float] | None = None
    start: float | None = None


class Box(NamedTuple):
    """The search region of B fits, in coordinates."""

    low: Tensor
    """(B, p)."""
    high: Tensor
    """(B, p)."""
    starts: Tensor
    """(S, B, p)."""
    unit: Tensor
    """The length of a large step along each coordinate, (B, p)."""


@dataclass(frozen=True, eq=False)
class Free:
    """The estimated values of one process."""

    process: GaussianProcess
    overrides: Mapping[str, Override]
    lengthscale_limits: Mapping[str, tuple[Tensor, Tensor]] | None = None

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.process, list(self.overrides))

    @property
    def count(self) -> int:
        return sum(self.coordinates.sizes)

    def scaled_to(self, points: Tensor) -> "Free":
        """With lengthscale bounds that suit sites (n, d) or (B, n, d), unless overridden."""
        limits = lengthscale_limits(self.process, points)
        for name, override in self.overrides.items():
            if name in limits and override.bounds:
                ones = torch.ones_like(limits[name][0])
                limits[name] = (override.bounds[0] * ones, override.bounds[1] * ones)
        return replace(self, lengthscale_limits=limits)

    def box(self, points: Tensor, y: Tensor) -> Box:
        """Bounds and starts for observations (B, n) at points (B or 1, n, d)."""
        residual = y - self.process.mean(points)
        level = residual.mean(-1, keepdim=True) * ("mean" in self.overrides)
        power = (residual - level).square().mean(-1, keepdim=True)
        power = torch.where(power > 0, power, 1.0)
        bounds, guesses, own = {}, {}, {}
        for name, override in self.overrides.items():
            own[name] = self.process.tensor(name, y.device).expand(len(y), -1)
            bounds[name], guesses[name] = self._defaults(name, points, power, own[name] + level)
            if override.bounds:
                bounds[name] = (override.bounds[0], override.bounds[1])
            if override.start is not None:
                own[name] = torch.full_like(own[name], override.start)
                guesses[name] = [own[name]] * len(guesses[name])

        def encode(values: Mapping[str, Tensor | float]) -> Tensor:
            zeros = torch.zeros_like(power)
            return self.coordinates.encode({name: zeros + values[name] for name in self.overrides})

        low, high = (encode({name: bounds[name][end] for name in bounds}) for end in (0, 1))
        count = max(map(len, guesses.values()))
        starts = [encode(own)] + [
            encode({name: options[index % len(options)] for name, options in guesses.items()})
            for index in range(count)
        ]
        unit = torch.cat(
            [
                (power.sqrt() if name == "mean" else torch.ones_like(power)).expand(-1, size)
                for name, size in zip(self.overrides, self.coordinates.sizes, strict=True)
            ],
            dim=-1,
        )
        return Box(low, high, torch.stack(starts).clamp(low, high), unit)

    def _defaults(
        self, name: str, points: Tensor, power: Tensor, data_mean: Tensor
    ) -> tuple[tuple[Tensor | float, Tensor | float], list[Tensor]]:
        """Bounds, and starts that are cycled through in step with the other values'."""
        kind = kind_of(name)
        if kind == "mean":
            return (-torch.inf, torch.inf), [data_mean]
        if kind == "nu":
            return _NU_BOUNDS, [self.process.tensor(name, power.device)]
        if kind == "noise":
            bounds = (_NOISE_BOUNDS[0] * power, _NOISE_BOUNDS[1] * power)
            return bounds, [share * power for share in _NOISE_STARTS]
        if kind == "variance":
            scale = power / self._variance_per_unit(name, points)
            return (_VARIANCE_BOUNDS[0] * scale, _VARIANCE_BOUNDS[1] * scale), [scale]
        assert self.lengthscale_limits is not None
        low, high = self.lengthscale_limits[name]
        shares = list(_LENGTHSCALE_STARTS)
        if list(self.lengthscale_limits).index(name) % 2:
            shares.reverse()  # Terms of a sum that start alike would stay alike.
        repeats = len(_NOISE_STARTS) if "noise" in self.overrides else 1
        return (low, high), [
            low * (high / low) ** share for share in shares for _ in range(repeats)
        ]

    def _variance_per_unit(self, name: str, points: Tensor) -> Tensor:
        """The sites' mean variance for each unit of the value `name`, (B or 1, 1)."""
        huge = 1e30  # Drowns the other terms of a sum.
        alone = self.process.with_values({name: huge}).covariance(Pairs(points))
        return (alone.mean(-2) / huge).clamp_min(1e-100)


def as_free(fit: FitLike, processes: Sequence[GaussianProcess]) -> list[Free] | None:
    """Read `fit`, which applies to every process or is a list with one entry for each."""
    if isinstance(fit, list | tuple) and fit and not any(isinstance(item, str) for item in fit):
        if len(fit) != len(processes):
            raise ValueError(f"fit has {len(fit)} entries for {len(processes)} models")
        return [
            (as_free(own, [process]) or [Free(process, {})])[0]
            for own, process in zip(fit, processes, strict=True)
        ]
    requests = _requests(fit)
    for key in requests:
        if not any(process.names(key) for process in processes):
            raise ValueError(f"fit asks for {key!r}, but no model has such a hyperparameter")
    return [
        Free(process, {name: requests[key] for key in requests for name in process.names(key)})
        for process in processes
        if requests
    ] or None


def _requests(fit: FitLike) -> dict[str, Override]:
    if fit is None or isinstance(fit, str):
        fit = [] if fit is None else [fit]
    if not isinstance(fit, Mapping | list | tuple | set | frozenset):
        raise ValueError(f"fit must list what to estimate, from {', '.join(KINDS)}; not {fit!r}")
    for key in fit:
        if not isinstance(key, str) or kind_of(key) not in KINDS:
            raise unknown("entry of fit (only five kinds can be fitted):", key, KINDS)
    # A fixed order, with full names last so that they override their kind.
    keys = sorted(fit, key=lambda key: (key not in KINDS, KINDS.index(kind_of(key)), key))
    return {key: _override(key, fit[key] if isinstance(fit, Mapping) else None) for key in keys}


def _override(key: str, given: Any) -> Override:
    settings = given if isinstance(given, Mapping) else {"bounds": given}
    for setting in settings:
        if setting not in Override._fields:
            raise unknown(f"setting of fit[{key!r}]", setting, Override._fields)

    def number(value: Any, role: str) -> float:
        checked = as_number(value, f"the {role} of {key}", above=None if key == "mean" else 0)
        return as_smoothness(checked) if kind_of(key) == "nu" else checked

    bounds, start = settings.get("bounds"), settings.get("start")
    start = None if start is None else number(start, "start")
    if bounds is None:
        return Override(None, start)
    bounds = (
        as_tensor(bounds, f"the bounds of {key}").tolist() if hasattr(bounds, "shape") else bounds
    )
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise ValueError(f"the bounds of {key} must be (low, high), not {bounds!r}")
    low, high = number(bounds[0], "lower bound"), number(bounds[1], "upper bound")
    if low >= high or not (start is None or low <= start <= high):
        raise ValueError(f"{key} needs low < high, and any start between them, not {given!r}")
    return Override((low, high), start)
