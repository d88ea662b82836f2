"""The mean of a model: a constant, and perhaps a function with parameters of its own."""

import warnings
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
from torchdisc.models.hyperparameters.slots import Slot, opened, own_slot, read, slots_of

_GROUP = "mean"
_APART = 0.02  # Of the values' spread. An adaptive solver's errors follow the whole batch.


class Mean(ABC):
    constant: str
    """The parameter that is added at every site."""

    @abstractmethod
    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        """(..., n, d) -> (..., n). `owner` is what an error calls the model."""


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
        own = {name: as_components(values[name], points.device) for name, _ in self.slots}
        if all(value.ndim == 1 for value in own.values()):
            rows = points.reshape(-1, points.shape[-1])
            trend = self._checked(rows, own, owner).reshape(points.shape[:-1])
        else:
            trend = self._batched(points, own, owner)
        return constant + self.scale * trend

    def outputs(self, points: Tensor, values: Values, owner: str, width: int) -> Tensor:
        """The function alone, which may be NaN, as (..., n, width)."""
        if not points.numel():
            return points.new_zeros(*points.shape[:-1], width)
        own = {name: as_components(values[name], points.device) for name, _ in self.slots}
        found = self._batched(points, own, owner)
        if found.shape[-1] != points.shape[-2] * width:
            raise ValueError(f"the mean of {owner} must give {width} value(s) for each site")
        found = found.unflatten(-1, (-1, width))
        if not vars(self).get("keeps_rows_apart"):
            sites = points.reshape(-1, *points.shape[-2:])[0]
            first = {name: value.reshape(-1, value.shape[-1])[0] for name, value in own.items()}

            def at(rows: Tensor) -> Tensor:
                return self._batched(sites[rows], first, owner).view(-1, width)

            table = found.reshape(-1, *found.shape[-2:])[0]
            vars(self)["keeps_rows_apart"] = keeps_rows_apart(at, table, owner)
        return found

    def _checked(self, rows: Tensor, own: dict[str, Tensor], owner: str) -> Tensor:
        with callers_code(f"the mean of {owner}", rows):
            trend, alone = self._call(rows, own), self._call(rows[-1:], own)
        if trend.shape not in ((len(rows),), (len(rows), 1)):
            raise ValueError(
                f"the mean of {owner} must map points (n, d) to values (n,), "
                f"but gave {tuple(trend.shape)} for {tuple(rows.shape)}"
            )
        if not trend.isfinite().all():
            raise ValueError(f"the mean of {owner} is NaN or infinite at some of the sites")
        if not ((trend[-1] - alone).abs() <= 1e-5 * trend.abs().max()).all():
            raise ValueError(f"the mean of {owner} at one site must not depend on the others")
        return trend

    def _batched(self, points: Tensor, own: dict[str, Tensor], owner: str) -> Tensor:
        """With other values for each member of a batch. Trial values may give NaN."""
        shapes = {name: value.shape[:-1] for name, value in own.items()}
        batch = broadcast_batches(points=points.shape[:-2], **shapes)
        sites = points.expand(*batch, -1, -1).reshape(-1, *points.shape[-2:])
        own = {name: v.expand(*batch, -1).reshape(len(sites), -1) for name, v in own.items()}
        with callers_code(f"the mean of {owner}", points):
            try:
                trend = torch.vmap(self._call)(sites, own)
            except RuntimeError:  # It branches on values, which vmap cannot follow.
                members = ({k: v[index] for k, v in own.items()} for index in range(len(sites)))
                trend = torch.stack(list(map(self._call, sites, members)))
        return trend.reshape(*batch, -1)

    def _call(self, rows: Tensor, own: dict[str, Tensor]) -> Tensor:
        function = self.function.on(rows.device)
        for name, slot in self.slots:
            slot.fill(function, own[name].reshape(slot.shape))
        rows = rows.clone()
        if self.transform is not None:
            rows = self.transform.on(rows.device)(rows)
        return torch.as_tensor(function(rows), dtype=rows.dtype, device=rows.device)


def keeps_rows_apart(
    at: Callable[[Tensor], Tensor],
    table: Tensor,
    owner: str,
    at_typical: Callable[[Tensor], Tensor] | None = None,
) -> bool:
    """Refuse a function whose value in one row depends on the others.

    It has given the `table` (N, O), and `at` evaluates it on some of those rows. Returns False if
    the table is too uniform to show that, so that a later one is tried. A solver may give up on a
    whole batch for one extreme row, so the last word goes to `at_typical`, if there is one: the
    same rows with their constants drawn in towards the typical ones.
    """
    with torch.no_grad():
        rows = table.isfinite().all(-1).nonzero()[:, 0]
        if len(rows) < 2 or (table[rows] == table[rows[0]]).all():
            return False
        usual = (table[rows] - table[rows].median(0).values).abs().median(0).values
        rows = rows[[(len(rows) - 1) * step // 7 for step in range(8)]]
        # Each goes twice, as some functions cannot take a single row.
        alone = torch.stack([at(row.expand(2)) for row in rows])
        among_others = table[rows].unsqueeze(1)
        spread = usual.maximum(among_others.amax(0) - among_others.amin(0))
        allowed = _APART * spread + 1e-5 * among_others.abs().amax(0)
        if ((alone - among_others).abs() <= allowed).all():
            return True
        if at_typical is None:
            raise ValueError(
                f"the mean of {owner} gives other values for a row alone than among other rows, "
                "so it mixes rows or is random. Rows come in any order, each with its own "
                "constants, so compute each by itself: for an ODE, solve from the start to that "
                "row's time"
            )
        typical = at_typical(torch.arange(len(table), device=table.device))
        is_shown = keeps_rows_apart(at_typical, typical, owner)
    warnings.warn(
        f"the mean of {owner} gives other values for a row when it is among rows with extreme "
        "constants, as when a solver gives up, so results may be wrong. Give narrower bounds in "
        "fit or ranges in unknown, or tighten the solver's tolerances",
        stacklevel=1,
    )
    return is_shown


def declare_mean(mean: Any, declarations: Declarations) -> Mean:
    """From what a caller gives as `mean`; a module must be a `faithful_copy`."""
    if type(mean) is stock.ConstantMean and not mean.batch_shape:
        slot = own_slot(mean, "raw_constant")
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
    """One more number that enters the mean linearly."""
    return declarations.add(replace(_constant(value), name=f"{_GROUP}.{term}"))


def _constant(value: float) -> Parameter:
    return _in_group(Parameter(_GROUP, value, Role.COEFFICIENT, Transform.IDENTITY))


def _in_group(parameter: Parameter) -> Parameter:
    return replace(parameter, kinds=(), group=_GROUP)
