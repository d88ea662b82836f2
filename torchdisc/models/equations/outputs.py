"""Several outputs as one process, over *entries*: a site, then an output's number and a row's.

An entry that was not measured has the output −1. It then has the value 0 with the density 1,
whatever the parameters, and so changes no likelihood.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchdisc._checks import Array, as_observations, as_tensor
from torchdisc._text import first_few
from torchdisc.models.covariance.terms import Term
from torchdisc.models.hyperparameters.parameters import Values
from torchdisc.models.noise import Noise
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess
from torchdisc.models.support import at_any_limit, require_supported

OUTPUT, ROW = -2, -1
"""The two further columns of an entry."""

_UNMEASURED = 1 / (2 * math.pi)  # The variance that gives a density of 1.


@dataclass(frozen=True)
class OutputNoise(Noise):
    """A variance for each output."""

    level: str
    levels: tuple[str, ...]
    is_uniform = False

    def __call__(self, points: Tensor, values: Values) -> Tensor:
        noise = torch.full_like(points[..., OUTPUT], _UNMEASURED)
        for output, name in enumerate(self.levels):
            level = values[name]
            level = level.to(points) if isinstance(level, Tensor) else level
            noise = torch.where(points[..., OUTPUT] == output, level, noise)
        return noise


@dataclass(frozen=True, eq=False)
class OutputProcess(GaussianProcess):
    """A process of several outputs, whose `kernel` holds the parameters of all of `kernels`."""

    kernels: tuple[Term | None, ...] = ()
    """The kernel of each output's discrepancy. The discrepancies are independent."""
    correlation: Tensor | None = None
    """The correlation between the noises within one row, (O, O), if there is any."""

    def entries(self, points: Tensor, first: int = 0) -> Tensor:
        width, (*batch, n, columns) = len(self.outputs), points.shape
        if columns == len(self.input_names) + 2:
            return points
        numbers = torch.arange(n * width, device=points.device)
        marks = torch.stack([numbers % width, first + numbers // width], dim=-1).to(points.dtype)
        return torch.cat([points.repeat_interleave(width, -2), marks.expand(*batch, -1, -1)], -1)

    def positions(self, points: Tensor) -> Tensor:
        positions = self.space(points)
        reach = (positions.amax(-2, True) - positions.amin(-2, True)).norm(dim=-1, keepdim=True)
        return torch.cat([positions, (2 * reach + 1) * points[..., OUTPUT, None]], dim=-1)

    @property
    def is_independent(self) -> bool:
        return not self.has_kernel and self.correlation is None

    def covariance(self, pairs: Pairs) -> Tensor:
        left = self._checked(pairs.left).unsqueeze(-2)
        right = left if pairs.right is None else self._checked(pairs.right).unsqueeze(-3)
        is_same = left[..., OUTPUT] == right[..., OUTPUT]
        total = torch.zeros_like(is_same, dtype=left.dtype)
        for term in {id(kernel): kernel for kernel in self.kernels if kernel}.values():
            outputs = [index for index, kernel in enumerate(self.kernels) if kernel is term]
            has_term = is_same & reduce(torch.logical_or, (left[..., OUTPUT] == k for k in outputs))
            total = torch.where(has_term, term(self.space.pairs(pairs), self.values), total)
        if self.correlation is None or pairs.right is None:
            return total
        first, second = left[..., OUTPUT].long(), right[..., OUTPUT].long()
        in_a_row = (left[..., ROW] == right[..., ROW]) & ~is_same & (first >= 0) & (second >= 0)
        variances = self.noise(pairs.left).unsqueeze(-1) * self.noise(pairs.right).unsqueeze(-2)
        return total + in_a_row * self.correlation.to(left.device)[first, second] * variances.sqrt()

    def uncorrelated(self) -> tuple[GaussianProcess, Tensor | None]:
        return replace(self, correlation=None), self.correlation

    def decay(self, points: Tensor) -> None:
        return None

    def mean(self, points: Tensor) -> Tensor:
        return super().mean(self._checked(points))

    def _checked(self, points: Tensor) -> Tensor:
        if points.shape[-1] != len(self.input_names) + 2:
            raise ValueError(f"{self.label} has several outputs, and this call takes only one")
        return points


def of_entries(table: Callable[[Tensor], Tensor], points: Tensor, width: int) -> Tensor:
    """Return each entry's output (..., n), from a function of sites that gives all, (..., n, O).

    With a `width` of 0 there is one output, and the entries are the sites.
    """
    if not width:
        return table(points)[..., 0]
    # Whole rows, as there usually are, need only one evaluation each.
    if are_whole_rows(points, width):
        return of_whole_rows(table, points, width)
    values, output = table(points[..., :OUTPUT]), points[..., OUTPUT].long()
    picked = values.gather(-1, output.clamp_min(0).expand(values.shape[:-1]).unsqueeze(-1))
    return picked[..., 0].masked_fill(output < 0, 0.0)


def of_whole_rows(table: Callable[[Tensor], Tensor], points: Tensor, width: int) -> Tensor:
    """Return `of_entries` for entries that `are_whole_rows`."""
    return table(points[..., ::width, :OUTPUT]).flatten(-2)


def are_whole_rows(points: Tensor, width: int) -> bool:
    """Say whether entries (..., n, ·) hold all `width` outputs of one row after another.

    With several outputs, this waits for the device.
    """
    if not width:
        return True
    if points.shape[-2] % width:
        return False
    rows = points.unflatten(-2, (points.shape[-2] // width, width))
    in_turn = rows[..., OUTPUT] == torch.arange(width, device=points.device)
    return bool((in_turn & (rows[..., ROW] == rows[..., :1, ROW])).all())


def as_outputs(
    value: Array, x: Tensor, processes: Sequence[GaussianProcess], *, batched: bool = False
) -> Tensor:
    """Return `as_observations` or, for several outputs, (..., n, O) with NaN for missing ones."""
    if not (names := processes[0].outputs):
        y = at_any_limit(processes, as_observations(value, x, batched=batched))
        require_supported(processes, x, y)
        return y
    labels = list(value) if isinstance(value, Mapping) else list(getattr(value, "columns", ()))
    if isinstance(value, Mapping) or set(labels) & set(names):
        if set(labels) != set(names):
            raise ValueError(
                f"y has {first_few(labels, 9)}, but the outputs are {', '.join(names)}"
            )
        columns = [as_tensor(value[name], f"y[{name!r}]", x.device, missing=True) for name in names]
        if len({column.shape for column in columns}) > 1:
            raise ValueError("the outputs in y differ in length; give NaN where one is missing")
        value = torch.stack(columns, dim=-1)
    y, shape = as_tensor(value, "y", x.device, missing=True), (x.shape[-2], len(names))
    if y.shape == (0,) and not shape[0]:
        return y.view(shape)
    if y.shape[-2:] != shape or (y.ndim > 2 and not batched):
        raise ValueError(
            f"y must have shape ({'..., ' * batched}{shape[0]}, {shape[1]}), with a column for "
            f"each of {', '.join(names)}; not {tuple(y.shape)}"
        )
    if (is_empty := y.isnan().all(-1)).any():
        raise ValueError(f"y has no output at all at index {is_empty.nonzero()[0].tolist()}")
    return y


def observed(
    process: GaussianProcess, x: Tensor, y: Tensor, first: int = 0
) -> tuple[Tensor, Tensor]:
    """Return sites (..., n, d) and their `as_outputs` as entries, with one value for each."""
    if (points := process.entries(x, first)) is x:
        return x, y
    y = y.flatten(-2)
    if not (is_missing := y.isnan()).any():
        return points, y
    points = points.expand(*torch.broadcast_shapes(points.shape[:-1], y.shape), -1).clone()
    points[..., OUTPUT].masked_fill_(is_missing, -1.0)
    return points, y.masked_fill(is_missing, 0.0)


def as_rows(process: GaussianProcess, points: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return entries and their values as sites and rows of outputs, which undoes `observed`."""
    if not (width := len(process.outputs)):
        return points, y
    values = y.masked_fill(points[..., OUTPUT] < 0, torch.nan)
    return points[..., ::width, :OUTPUT], by_output(process, values)


def by_output(process: GaussianProcess, values: Tensor) -> Tensor:
    """Reshape values at whole rows of entries, (..., n · O), to (..., n, O) for several outputs."""
    width = len(process.outputs)
    return values.unflatten(-1, (values.shape[-1] // width, width)) if width else values
