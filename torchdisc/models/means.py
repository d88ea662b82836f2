"""The mean of a model: a constant, and perhaps a function with parameters of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch import means as stock
from torch import Tensor, nn

from torchdisc._checks import as_number, broadcast_batches, callers_code
from torchdisc.models.hyperparameters.copies import OnEachDevice
from torchdisc.models.hyperparameters.parameters import (
    Declarations,
    Parameter,
    Role,
    Transform,
    Values,
    as_components,
    at_each_site,
)
from torchdisc.models.hyperparameters.slots import Slot, opened, read, slot_of, slots_of

_GROUP = "mean"


class Mean(ABC):
    constant: str
    """The parameter that is added at every site."""

    @abstractmethod
    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        """Return the mean (..., n) at sites (..., n, d). Errors call the model `owner`."""


@dataclass(frozen=True)
class ConstantMean(Mean):
    constant: str

    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        return at_each_site(values[self.constant], points)


@dataclass(frozen=True, eq=False)
class FunctionMean(Mean):
    """The constant plus `scale` times a function of the sites, after any `transform` of them."""

    constant: str
    function: OnEachDevice[Any]
    slots: list[tuple[str, Slot]]
    transform: OnEachDevice[Callable[[Tensor], Tensor]] | None = None
    scale: float = 1.0

    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        constant = at_each_site(values[self.constant], points)
        if not points.numel():
            return constant
        weights = self.weights(values, points.device)
        if any(value.ndim > 1 for value in weights.values()):
            return constant + self.scale * self.batched(points, weights, owner)

        def call(rows: Tensor) -> Tensor:
            return self._call(rows, weights)

        rows, what = points.reshape(-1, points.shape[-1]), f"the mean of {owner}"
        trend = row_by_row(call, rows, what, "values")
        if not trend.isfinite().all():
            raise ValueError(f"{what} is NaN or infinite at some of the sites")
        return constant + self.scale * trend.reshape(points.shape[:-1])

    def weights(self, values: Values, device: torch.device) -> dict[str, Tensor]:
        """Return the values of the function's parameters, (..., k) each."""
        return {name: as_components(values[name], device) for name, _ in self.slots}

    def batched(self, points: Tensor, weights: dict[str, Tensor], owner: str) -> Tensor:
        """Return the function alone, under weights that may differ by batch and may give NaN."""
        shapes = {name: value.shape[:-1] for name, value in weights.items()}
        batch = broadcast_batches(points=points.shape[:-2], **shapes)
        sites = points.expand(*batch, -1, -1).reshape(-1, *points.shape[-2:])
        weights = {k: v.expand(*batch, -1).reshape(len(sites), -1) for k, v in weights.items()}
        with callers_code(f"the mean of {owner}", points):
            try:
                trend = torch.vmap(self._call)(sites, weights)
            except RuntimeError:  # It branches on values, which vmap cannot follow.
                members = ({k: v[index] for k, v in weights.items()} for index in range(len(sites)))
                trend = torch.stack(list(map(self._call, sites, members)))
        return trend.reshape(*batch, -1)

    def _call(self, rows: Tensor, weights: dict[str, Tensor]) -> Tensor:
        function = self.function.on(rows.device)
        for name, slot in self.slots:
            slot.fill(function, weights[name].reshape(slot.shape))
        rows = rows.clone()
        if self.transform is not None:
            rows = self.transform.on(rows.device)(rows)
        return torch.as_tensor(function(rows), dtype=rows.dtype, device=rows.device)


def row_by_row(
    function: Callable[[Tensor], Tensor], rows: Tensor, what: str, results: str, advice: str = ""
) -> Tensor:
    """Return a caller's function of sites (n, d) as (n,), and refuse one that mixes the rows.

    Errors call the function `what` and its values `results`, and add `advice` to a wrong shape.
    """
    with callers_code(what, rows):
        found, alone = function(rows), function(rows[-1:])
    is_wrong = found.shape not in ((len(rows),), (len(rows), 1))
    if is_wrong or alone.numel() != 1:
        result, sites = (found, rows) if is_wrong else (alone, rows[-1:])
        raise ValueError(
            f"{what} must map points (n, d) to {results} (n,), but gave {tuple(result.shape)} for "
            f"{tuple(sites.shape)}{advice}"
        )
    # Values that are not finite are left for the caller to name.
    allowed = 1e-5 * found.abs().max()
    if ((allowed < torch.inf) & ~((found[-1] - alone).abs() <= allowed)).any():
        raise ValueError(f"{what} at one site must not depend on the others")
    return found.flatten()


def declare_mean(mean: Any, declarations: Declarations) -> Mean:
    """Return the mean for what a caller gives as `mean`; a module must be a `faithful_copy`."""
    if type(mean) is stock.ConstantMean and not mean.batch_shape:
        slot = slot_of(mean, "raw_constant")
        constant = _in_group(read(mean, slot, _GROUP, Role.COEFFICIENT))
        return ConstantMean(declarations.add(constant, slot.storage(mean)))
    if mean is None or type(mean) is stock.ZeroMean:
        mean = 0.0
    if not callable(mean):
        return ConstantMean(declarations.add(_constant(as_number(mean, "mean"))))

    slots = []
    if isinstance(mean, nn.Module):
        for slot in slots_of(mean):
            name = ".".join(filter(None, (_GROUP, slot.path, slot.word)))
            parameter = _in_group(read(mean, slot, name, Role.COEFFICIENT))
            slots.append((declarations.add(parameter, slot.storage(mean)), slot))
        mean = opened(mean)
    # Declared last, so that it gives way to an intercept of the function's own.
    return FunctionMean(declarations.add(_constant(0.0)), OnEachDevice(mean), slots)


def declare_coefficient(term: str, value: float, declarations: Declarations) -> str:
    """Declare one more number that enters the mean linearly, and return its name."""
    return declarations.add(replace(_constant(value), name=f"{_GROUP}.{term}"))


def _constant(value: float) -> Parameter:
    return _in_group(Parameter(_GROUP, value, Role.COEFFICIENT, Transform.IDENTITY))


def _in_group(parameter: Parameter) -> Parameter:
    return replace(parameter, kinds=(), group=_GROUP)
