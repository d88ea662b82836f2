"""The worst case of a static criterion over sets and ranges of hyperparameters."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import as_tensor
from torchdisc._memory import in_chunks
from torchdisc._pickling import Rebuilt
from torchdisc._text import unknown
from torchdisc.criteria.base import Custom, Static, without_nan
from torchdisc.criteria.registry import CriterionLike, as_static
from torchdisc.gaussian.kriging import Kriging
from torchdisc.gaussian.marginals import Marginals, doubles_per_design, marginals
from torchdisc.inference.maximum.minimize import differentiated, minimize
from torchdisc.models.hyperparameters.priors import Range
from torchdisc.models.process import GaussianProcess, RandomField

MAX_SCENARIOS = 4096
_RANGE_NODES = 9
_RANGE_LENGTH = 4.0  # A range spans this much of a coordinate, so a unit step is a large one.


@dataclass(frozen=True)
class RivalFamily:
    """Rivals that depend on coordinates x (K, A), judged by a static criterion."""

    rivals_at: Callable[[Tensor], Sequence[GaussianProcess]]
    criterion: Static
    prior: Tensor

    def value(self, x: Tensor, points: Tensor) -> Tensor:
        """Return the criterion at x (K, A) and designs (K, n, d), (K,); −inf where singular."""
        rivals = self.rivals_at(x)
        at = marginals(rivals, self.prior, points, self.criterion.extra_fields(rivals))
        return without_nan(self.criterion.name, self.criterion.unless_singular(at))

    @torch.no_grad()
    def scan(self, grid: Tensor, points: Tensor) -> Tensor:
        """Return the criterion at every node of grid (G, A) for every design (B, n, d), (B, G)."""
        index = torch.arange(len(points) * len(grid), device=points.device)

        def work(part: slice) -> Tensor:
            return self.value(grid[index[part] % len(grid)], points[index[part] // len(grid)])

        values = in_chunks(work, len(index), self._doubles(points), points.device)
        return values.view(len(points), -1)

    @torch.no_grad()
    def descend(self, start: Tensor, low: Tensor, high: Tensor, points: Tensor) -> Tensor:
        """Return local minima (K, A) from `start` (K, A), for designs (K, n, d)."""
        points, doubles = points.detach(), self._doubles(points)
        size = in_chunks(
            lambda part: self.value(start[part], points[part]), len(start), doubles, points.device
        ).abs()
        size = torch.where(size.isfinite() & (size > 0), size, 1.0)
        relative = differentiated(lambda x, rows: self.value(x, points[rows]) / size[rows])

        def objective(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            return in_chunks(
                lambda part: relative(x[part], rows[part]), len(rows), 4 * doubles, x.device
            )

        return minimize(objective, start, low, high, tolerance=1e-7).x

    def _doubles(self, points: Tensor) -> int:
        return doubles_per_design(len(self.prior), *points.shape[-2:])


class _Axis(NamedTuple):
    """One varied hyperparameter. Its coordinate is a place in a range, or an index into a set."""

    model: int | str
    key: str
    values: Range | Tensor

    def nodes(self) -> list[float]:
        if isinstance(self.values, Range):
            return [_RANGE_LENGTH * k / (_RANGE_NODES - 1) for k in range(_RANGE_NODES)]
        return [float(k) for k in range(len(self.values))]

    def extremes(self) -> list[float]:
        if isinstance(self.values, Range):
            return [self.values.low, self.values.high]
        return [end.item() for end in self.values.aminmax()]

    def at(self, x: Tensor) -> Tensor:
        if isinstance(self.values, Range):
            return self.values.at(x / _RANGE_LENGTH)
        return self.values.to(x.device)[x.detach().long()]


class WorstCase(Rebuilt, Static):
    """The minimum of a static criterion over hyperparameters of the rivals.

    Args:
        criterion: The one to minimise.
        parameters: From a model's name or position to a mapping from hyperparameters to lists of
            values or `Range`s. Every combination counts.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> worst = td.criteria.WorstCase("kl", {1: {"lengthscale": td.criteria.Range(0.2, 2)}})
        >>> x = td.grid([(0, 2)], 6)
        >>> round(td.score(models, x).item(), 2), round(td.score(models, x, worst).item(), 2)
        (16.16, 0.36)
    """

    needs_regular = False  # Not at the stated values; each case is checked at its own.

    def __init__(
        self,
        criterion: CriterionLike,
        parameters: Mapping[int | str, Mapping[str, Range | Sequence[float]]],
    ) -> None:
        self._criterion = as_static(criterion)
        self.name = f"worst_case_{self._criterion.name}"
        if isinstance(self._criterion, WorstCase):
            raise ValueError("a WorstCase cannot wrap another; list all parameters in one")
        if self._criterion.integrates:
            raise ValueError(
                f"{self._criterion.name!r} is not about stated values, so it has no worst case"
            )
        if not isinstance(parameters, Mapping) or not all(
            isinstance(varied, Mapping) for varied in parameters.values()
        ):
            raise ValueError("parameters must look like {1: {'lengthscale': Range(0.5, 2)}}")
        self._parameters: dict[int | str, dict[str, Any]] = {
            model: {key: _checked(key, values) for key, values in varied.items()}
            for model, varied in parameters.items()
        }
        axes = [
            _Axis(model, key, values)
            for model, varied in self._parameters.items()
            for key, values in varied.items()
        ]
        # Sets first, so that the scan falls into one block of range nodes per combination.
        self._axes = sorted(axes, key=lambda axis: isinstance(axis.values, Range))
        count = math.prod(len(axis.nodes()) for axis in axes)
        if not axes or count > MAX_SCENARIOS:
            raise ValueError(
                f"parameters must give 1 to {MAX_SCENARIOS} combinations, where a range counts "
                f"as {_RANGE_NODES} values; they give {count if axes else 0}"
            )

    def _contents(self) -> dict[str, Any]:
        criterion: CriterionLike = self._criterion
        if isinstance(criterion, Custom):
            criterion = criterion.function
        elif type(self._criterion).__module__.startswith("torchdisc.criteria.static."):
            criterion = self._criterion.name  # Its class is private, and takes no settings.
        return {"criterion": criterion, "parameters": self._parameters}

    def _open_released(self, state: dict[str, Any]) -> None:
        self._rebuild(criterion=state["_criterion"], parameters=state["_parameters"])

    def extra_fields(self, rivals: Sequence[GaussianProcess]) -> list[RandomField]:
        # None, as the rivals vary by design; but wrong names are refused here, before any work.
        self._criterion.extra_fields(rivals)
        for axis in self._axes:
            for parameter in rivals[_position(axis.model, rivals)].require([axis.key]):
                for value in axis.extremes():
                    parameter.checked(value, axis.key)
        return []

    def for_candidates(self, candidates: Tensor) -> Static:
        return WorstCase(self._criterion.for_candidates(candidates), self._parameters)

    def __call__(self, at: Marginals) -> Tensor:
        # The minimiser is held fixed, which by the envelope theorem gives the right gradient.
        return self._family(at.rivals, at.prior).value(self.hardest(at), at.points)

    @torch.no_grad()
    def hardest(self, at: Marginals) -> Tensor:
        """Return the coordinates of the worst case of each design, (B, A)."""
        family, points = self._family(at.rivals, at.prior), at.points
        grid = points.new_tensor(list(itertools.product(*(axis.nodes() for axis in self._axes))))
        scanned = family.scan(grid, points)
        ranges = sum(isinstance(axis.values, Range) for axis in self._axes)
        if not ranges:
            return grid[scanned.argmin(-1)]
        block = _RANGE_NODES**ranges
        offsets = torch.arange(0, len(grid), block, device=grid.device)
        starts = grid[scanned.view(len(points), -1, block).argmin(-1) + offsets].flatten(0, 1)
        low, high = starts.clone(), starts.clone()
        low[:, -ranges:], high[:, -ranges:] = 0, _RANGE_LENGTH
        repeated = points.repeat_interleave(len(offsets), dim=0)
        minima = family.descend(starts, low, high, repeated).view(len(points), len(offsets), -1)
        values = torch.stack([family.value(x, points) for x in minima.unbind(1)], dim=1)
        return minima[torch.arange(len(points), device=grid.device), values.argmin(-1)]

    def on_scenarios(self, rivals: Sequence[GaussianProcess], x: Tensor) -> Static:
        """Return the minimum over the coordinates x (G, A): an upper bound with fast updates."""
        return _Scenarios(self._criterion, [self._rivals_at(rivals, row) for row in x])

    def _family(self, rivals: Sequence[GaussianProcess], prior: Tensor) -> RivalFamily:
        return RivalFamily(lambda x: self._rivals_at(rivals, x), self._criterion, prior)

    def _rivals_at(self, rivals: Sequence[GaussianProcess], x: Tensor) -> list[GaussianProcess]:
        varied = list(rivals)
        for axis, coordinate in zip(self._axes, x.unbind(-1), strict=True):
            index = _position(axis.model, rivals)
            value = axis.at(coordinate).unsqueeze(-1)
            rival = varied[index]
            varied[index] = rival.with_values(
                {
                    parameter.name: value.expand(*value.shape[:-1], parameter.size)
                    for parameter in rival.require([axis.key])
                }
            )
        return varied


class _Scenarios(Static):
    """The minimum of a criterion over a few fixed sets of rivals."""

    needs_regular = False

    def __init__(self, criterion: Static, scenarios: Sequence[Sequence[GaussianProcess]]) -> None:
        self.name, self.updates = criterion.name, criterion.updates
        self._criterion, self._scenarios = criterion, scenarios
        self._fields = [[*rivals, *criterion.extra_fields(rivals)] for rivals in scenarios]

    def extra_fields(self, rivals: Sequence[GaussianProcess]) -> list[RandomField]:
        return [field for fields in self._fields for field in fields]

    def __call__(self, at: Marginals) -> Tensor:
        cases = (at.select(*case) for case in self._cases())
        return reduce(torch.minimum, map(self._criterion.unless_singular, cases))

    def additions(self, kriging: Kriging, usable: Tensor) -> Tensor:
        def score(case: Kriging) -> Tensor:
            regular = usable & case.can_add()
            return self._criterion.additions(case, regular).masked_fill(~regular, -torch.inf)

        return reduce(torch.minimum, (score(kriging.select(*case)) for case in self._cases()))

    def swaps(self, kriging: Kriging) -> Tensor:
        def score(case: Kriging) -> Tensor:
            return self._criterion.swaps(case).masked_fill(~case.can_swap(), -torch.inf)

        return reduce(torch.minimum, (score(kriging.select(*case)) for case in self._cases()))

    def _cases(self) -> list[tuple[Sequence[GaussianProcess], range]]:
        """Return each scenario's rivals, and where its fields stand among all."""
        first, size = len(self._scenarios[0]), len(self._fields[0])
        return [
            (rivals, range(first + index * size, first + (index + 1) * size))
            for index, rivals in enumerate(self._scenarios)
        ]


def _position(model: int | str, rivals: Sequence[GaussianProcess]) -> int:
    names = [str(rival.name) for rival in rivals]
    if isinstance(model, int) and 0 <= model < len(rivals):
        return model
    if isinstance(model, str) and names.count(model) == 1:
        return names.index(model)
    raise unknown("model in the worst case:", model, names)


def _checked(key: str, values: Range | Sequence[float]) -> Range | Tensor:
    if isinstance(values, Range):
        return values
    checked = as_tensor(values, key).detach().clone()
    if checked.ndim != 1 or not len(checked):
        raise ValueError(f"{key} must be a list of values or a Range, not {values!r}")
    return checked
