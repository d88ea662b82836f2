"""A scan of the whole likelihood surface, for the basins that may hold its maximum.

Points are (log v, the coordinate of ψ, log vτ), and values are the deviance, −2 log-likelihood.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.solvers import LOG_2PI
from torchdisc.inference.fit_setup.bounds import NOISE_FLOOR, Bounds, has_floor
from torchdisc.inference.surface.lattice import SPACING, Form, Surface, unit_process
from torchdisc.models.pairs import Pairs

VARIANCE, SHAPE, NOISE = range(3)

_BASINS = 4
_NOTICEABLE = 0.002
_RIDGE_SLOPE = 3  # How fast log τ falls along the ridge, as the log lengthscale grows.
_WHITE = 1e5  # The τ beyond which the kernel no longer matters.


def scan_stride(form: Form, n: int) -> int:
    """Return how many nodes apart the scan looks. More sites cost more, and leave fewer peaks."""
    if n <= 300:
        return 4
    return 8 if n <= 600 or form.has_one_ratio else 16 if n <= 1000 else 32


class Region(NamedTuple):
    """Where B = D · R fits may lie."""

    low: Tensor
    """The lower bounds, (3, B); equal to `high` along an axis that is not free."""
    high: Tensor
    columns: dict[int, int]
    """The place of each free axis among the fit's coordinates."""
    floor: Tensor
    """The least log τ, (D,)."""
    white: Tensor
    """The log τ at which only noise is left, (D,)."""


def region_for(surface: Surface, bounds: Bounds, points: Tensor) -> Region:
    """Translate the bounds of fits at designs (D, n, d) to the surface's axes."""
    free, form = surface.free, surface.form
    names = (form.variance, form.shape and form.shape.name, form.noise)
    columns = {axis: free.coordinates.columns([name])[0] for axis, name in enumerate(names) if name}
    low, high = points.new_zeros(2, 3, len(bounds.low))
    for axis, column in columns.items():
        low[axis], high[axis] = bounds.low[:, column], bounds.high[:, column]
    floor = white = points.new_full((len(points),), -torch.inf)
    if not form.has_one_ratio:
        process = unit_process(free, form)
        if form.scales_apart:
            low[NOISE] = high[NOISE] = process.noise(points[0, :1]).log()
        log_variance = process.covariance(Pairs(points)).amax((-2, -1)).log()
        white = log_variance + math.log(_WHITE)
        if has_floor(free):
            floor = log_variance + math.log(NOISE_FLOOR)
    return Region(low, high, columns, floor, white)


class Basins(NamedTuple):
    """The K starts for B fits, each of which has at least one."""

    x: Tensor
    """The points, (3, K)."""
    value: Tensor
    """The deviance there, (K,)."""
    fits: Tensor
    """The fit that each belongs to, in ascending order, (K,)."""
    ranks: Tensor
    """Each one's place among those of its fit, (K,)."""

    def lowest(self, value: Tensor, count: int) -> Tensor:
        """Return, for each of `count` fits, which of its basins has the lowest of values (K,)."""
        position = torch.arange(len(value), device=value.device)
        if len(value) == count:
            return position
        table = value.new_full((count, _BASINS + 2), torch.inf)
        positions = torch.zeros_like(table, dtype=torch.long)
        table[self.fits, self.ranks], positions[self.fits, self.ranks] = value, position
        return positions.gather(-1, table.argmin(-1, keepdim=True)).squeeze(-1)


def scan(surface: Surface, region: Region) -> Basins:
    """Return the lowest local minima of the deviance on a coarse grid of ψ and τ."""
    (count, realisations, n), lattice = surface.shape, surface.lattice
    device, freedom, stride = lattice.low.device, surface.freedom, scan_stride(surface.form, n)
    designs = torch.arange(count, device=device)[:, None]
    nodes = torch.arange(0, lattice.intervals + 1, stride, device=device)
    slots, log_ratio = surface.slots(designs, nodes, stride), _log_ratios(surface, region)
    low, high = (ends.view(3, count, 1, -1, 1) for ends in region[:2])
    drift = max(1, round(_RIDGE_SLOPE * SPACING * stride / _ratio_spacing(n)))

    def work(part: slice) -> tuple[Tensor, ...]:
        log_det, log_squares = surface.decompositions.table(slots, part, log_ratio)
        least, most = low[VARIANCE, :, :, part], high[VARIANCE, :, :, part]
        if not surface.form.has_one_ratio:
            least = torch.maximum(least, low[NOISE, :, :, part] - log_ratio[:, None, None])
            most = torch.minimum(most, high[NOISE, :, :, part] - log_ratio[:, None, None])
        log_scale = (log_squares - math.log(freedom)).clamp_(least, most)
        deviance = log_squares.sub_(log_scale).exp_().add_(log_scale, alpha=freedom)
        deviance = deviance.add_(log_det).masked_fill_(least > most + 1e-9, torch.inf)
        node, level, value, contends = _dips(deviance.transpose(1, 2), drift)
        realisation = torch.arange(node.shape[1], device=device)[:, None]
        scale = log_scale[designs[..., None], node, realisation, level]
        place = lattice.low[:, None, None] + lattice.step[:, None, None] * nodes[node]
        if surface.form.has_one_ratio:
            offset = _vertex(deviance.transpose(1, 2)[..., 0], node)
            beside = (node + offset.sign().long()).clamp(0, len(nodes) - 1)
            scale = scale.lerp(log_scale[designs[..., None], beside, realisation, 0], offset.abs())
            place = place + offset * stride * lattice.step[:, None, None]
        return scale, place, scale + log_ratio[designs[..., None], level], value, contends

    doubles = slots.numel() * (8 * log_ratio.shape[-1] + (0 if surface.form.has_one_ratio else n))
    *x, value, contends = (
        result.flatten(0, 1) for result in in_chunks(work, realisations, doubles, device, dim=1)
    )
    fits, ranks = contends.nonzero().unbind(-1)
    inside = torch.stack(x)[:, fits, ranks].clamp(region.low[:, fits], region.high[:, fits])
    return Basins(inside, value[fits, ranks] + freedom * LOG_2PI, fits, ranks)


def _log_ratios(surface: Surface, region: Region) -> Tensor:
    """Return the values of log τ to scan at each design, (D, T)."""
    form, (count, _, n) = surface.form, surface.shape
    if form.has_one_ratio:
        return region.low.new_zeros(count, 1)
    low, high = (ends.view(3, count, -1) for ends in region[:2])
    least, most = low[NOISE] - high[VARIANCE], high[NOISE] - low[VARIANCE]
    top = most.amax(-1)
    if form.variance and form.noise:
        top = torch.minimum(top, torch.maximum(region.white, least.amax(-1) + 1))
    bottom = torch.minimum(torch.maximum(least.amin(-1), region.floor), top)
    steps = 2 + math.floor((top - bottom).max().item() / _ratio_spacing(n))
    shares = torch.linspace(0, 1, steps, dtype=top.dtype, device=top.device)
    return torch.lerp(bottom.unsqueeze(-1), top.unsqueeze(-1), shares)


def _ratio_spacing(n: int) -> float:
    return min(1.0, max(0.15, math.sqrt(50 / n)))


def _dips(deviance: Tensor, drift: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Find the lowest local minima of (..., G, T): two indices, values, and if they may win.

    Each is (..., C). The first always contends. A valley may move by `drift` columns
    from one row to the next, and still counts once.
    """
    rows, columns = deviance.shape[-2:]
    # A slight tilt leaves a plateau with one minimum, rather than one at every rounding error.
    cell = torch.arange(rows * columns, dtype=deviance.dtype, device=deviance.device)
    deviance = (deviance + 1e-9 * cell.view(rows, columns)).nan_to_num_(torch.inf, torch.inf)
    beside = _lowest_nearby(deviance, -1)
    drifted = beside
    for _ in range(drift - 1):
        drifted = _lowest_nearby(drifted, -1)
    lowest = _lowest_nearby(beside, -2, drifted)
    flat = deviance.flatten(-2)
    minima = torch.where(flat <= lowest.flatten(-2), flat, torch.inf)
    value, index = minima.topk(min(_BASINS, rows * columns), largest=False)
    row, column = index // columns, index % columns

    # Between its neighbours, a dip can hardly go down by more than half of what they go up.
    depth = torch.zeros_like(value)
    for here, size, stride in ((row, rows, columns), (column, columns, 1)):
        if size == 1:
            continue
        sides = [index + stride * ((here + side).clamp(0, size - 1) - here) for side in (-1, 1)]
        depth += torch.maximum(*(flat.gather(-1, side) for side in sides)) - value
    contends = ~(value - depth / 2 > value[..., :1])
    contends[..., 1:] &= value[..., 1:].isfinite()
    if columns == 1 or rows == 1:
        return row, column, value, contends

    # The minimum lies between rows, so a neighbouring row that prefers quite another column may
    # be the edge of a basin that no row crosses.
    next_rows = (row[..., :1] + torch.arange(-1, 2, 2, device=row.device)).clamp(0, rows - 1)
    along = deviance.gather(-2, next_rows.unsqueeze(-1).expand(*next_rows.shape, columns))
    row_best, row_column = along.min(-1)
    followed = drifted.flatten(-2).gather(-1, next_rows * columns + column[..., :1])
    is_apart = (row_best < followed - _NOTICEABLE) & (
        (row_column - column[..., :1]).abs() > 3 * drift
    )
    further = (next_rows, row_column, row_best, is_apart)
    row, column, value, contends = (
        torch.cat(pair, dim=-1)
        for pair in zip((row, column, value, contends), further, strict=True)
    )
    return row, column, value, contends


def _vertex(values: Tensor, index: Tensor) -> Tensor:
    """Return how far beyond `index` (..., C) the parabola through values (..., G) is lowest."""
    padded = torch.nn.functional.pad(values, (1, 1), value=torch.inf)
    left, middle, right = (padded.gather(-1, index + shift) for shift in range(3))
    return ((left - right) / (2 * (left + right - 2 * middle))).nan_to_num(0.0).clamp(-0.5, 0.5)


def _lowest_nearby(values: Tensor, axis: int, neighbours: Tensor | None = None) -> Tensor:
    """Return the least of each value and those, or the `neighbours`, beside it along `axis`."""
    neighbours, size = values if neighbours is None else neighbours, values.shape[axis]
    if size == 1:
        return values
    lowest = values.clone()
    for target, source in ((0, 1), (1, 0)):
        part = lowest.narrow(axis, target, size - 1)
        torch.minimum(part, neighbours.narrow(axis, source, size - 1), out=part)
    return lowest
