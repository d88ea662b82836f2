"""The evidence as an integral over the likelihood surface, by nested Clenshaw–Curtis rules.

Near a peak such a rule is the trapezoid rule, whose relative error is 2 exp(−2π²/δ) when the log
integrand has the second difference δ. If that is too large, or the rule with every second node
disagrees, the nodes are doubled. That is done only where the posterior has mass, so the work
hardly grows as it narrows.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc._memory import join_fields
from torchdisc.inference.integrand import Evidence, Integrand
from torchdisc.inference.sobol import sobol
from torchdisc.inference.store import Residuals, SliceStore
from torchdisc.models.parameters import Role, at_each_site
from torchdisc.models.process import GaussianProcess

TOLERANCE = 2e-4
_FINEST = 4096
_WIDEST_STEPS = (0.3, 1.4)  # Of the first rules, in the coordinates of ψ and of the noise.
_MANY_SITES = 600  # With more, nodes are costly and the posterior has one clear peak.
_NEGLIGIBLE = 16.0  # Below the highest node, in the logarithm.
_CONVERGENCE = 2.5  # Halving the step raises the error to this power: 4 at a peak, 2 at a wall.
_MARGIN = 1.3  # On second differences.
_FINE = 4.0  # On second differences: twice the nodes, as quantiles need.


class GridAxes(NamedTuple):
    """Which of the unknowns' axes stand for ψ and for the noise, if any."""

    shape: int | None
    noise: int | None


def grid_axes(integrand: Integrand) -> GridAxes | None:
    """None if the unknowns do not fit on a surface."""
    process, unknowns = integrand.process, integrand.unknowns
    roles = [process.parameters[axis.parameter].role for axis in unknowns.axes]
    noise = roles.index(Role.NOISE) if Role.NOISE in roles else None
    others = [index for index in range(len(roles)) if index != noise]
    if len(others) > 1 or Role.COEFFICIENT in roles:
        return None
    moves_the_noise = unknowns.relative_noise and Role.VARIANCE in roles
    if noise is not None and (moves_the_noise or not process.noise_function.is_uniform):
        return None
    return GridAxes(others[0] if others else None, noise)


class _Rule(NamedTuple):
    """Some nodes of a rule with this many intervals; none of them along an axis that is absent."""

    intervals: int
    nodes: Tensor

    @property
    def places(self) -> Tensor:
        return _place(self.nodes.double() / max(self.intervals, 1))

    @property
    def log_weights(self) -> Tensor:
        return _log_weights(self.intervals, self.nodes.device)[self.nodes]

    @property
    def to_coarser(self) -> Tensor:
        """Factors that turn its weights into those of the rule with every second node."""
        if not self.intervals:
            return torch.ones_like(self.log_weights)
        coarser = _log_weights(self.intervals // 2, self.nodes.device)[self.nodes // 2]
        return torch.where(self.nodes % 2 == 0, (coarser - self.log_weights).exp(), 0.0)

    def doubled(self, kept: Tensor) -> "_Rule":
        """With the neighbourhoods of the nodes `kept` (G,) at half the spacing."""
        around = 2 * self.nodes[kept].unsqueeze(-1) + torch.arange(-2, 3, device=kept.device)
        return _Rule(2 * self.intervals, around.clamp(0, 2 * self.intervals).unique())


def integrate_on_grid(
    integrand: Integrand, axes: GridAxes, points: Tensor, y: Tensor, nodes: int, fine: bool
) -> Evidence:
    """For y (D, R, n) at designs (D, n, d), with this many posterior `nodes` for each."""
    grid = _Grid(integrand, axes, points, y)
    designs, realisations = (torch.arange(size, device=y.device) for size in y.shape[:2])
    rules = grid.first_rules()
    found = Evidence(
        y.new_zeros(y.shape[:2]),
        y.new_full(y.shape[:2], torch.inf),
        y.new_zeros(*y.shape[:2], nodes, len(integrand.unknowns.axes)),
    )
    while True:
        log, errors, drawn, *kept = grid.sums(rules, designs, realisations, nodes, fine)
        pairs = designs.unsqueeze(-1), realisations
        is_open = found.error[pairs] > TOLERANCE
        for whole, part in zip(found, (log, errors.sum(-1), drawn), strict=True):
            mask = is_open.view(*is_open.shape, *[1] * (part.ndim - 2))
            whole[pairs] = torch.where(mask, part, whole[pairs])
        is_rough = (errors > TOLERANCE / 2) & (is_open & (errors.sum(-1) > TOLERANCE))[..., None]
        flags = is_rough.flatten(0, 1).any(0).tolist()
        is_open = is_rough.any(-1)
        refine = [
            flag and rule.intervals < _FINEST for flag, rule in zip(flags, rules, strict=True)
        ]
        if not any(refine):
            return Evidence(*(member.flatten(0, 1) for member in found))
        rules = [
            rule.doubled((own & is_open.unsqueeze(-1)).flatten(0, 1).any(0)) if flag else rule
            for rule, own, flag in zip(rules, kept, refine, strict=True)
        ]
        designs, realisations = designs[is_open.any(1)], realisations[is_open.any(0)]


class _Grid:
    def __init__(self, integrand: Integrand, axes: GridAxes, points: Tensor, y: Tensor) -> None:
        self._integrand, self._axes, self._n, self._like = integrand, axes, y.shape[-1], y
        trend = integrand.trend(points)
        data = Residuals(points, trend.basis, trend.residuals(y)[0], integrand.removed)
        nodes = 1 if axes.shape is None else _FINEST + 1
        self._store = SliceStore(self._process_at, nodes, data, axes.noise is None)

    def first_rules(self) -> list[_Rule]:
        counts = [0, 0]
        for side, index in enumerate(self._axes):
            if index is None:
                continue
            name, _, prior = self._integrand.unknowns.axes[index]
            counts[side] = 16
            if self._n <= _MANY_SITES:
                # Ripples between nodes go unseen, so a wide prior starts with more of them.
                middle = prior.coordinate(
                    _place(torch.tensor([0.5, 0.5 + 1 / 16], dtype=torch.float64, device=CPU))
                )
                shortfall = min(max(middle.diff().item() / _WIDEST_STEPS[side], 1), 16)
                counts[side] *= 2 ** math.ceil(math.log2(shortfall))
            if self._integrand.process.parameters[name].role in (Role.PERIOD, Role.FREQUENCY):
                counts[side] = _FINEST // 4
        return [_Rule(count, torch.arange(count + 1, device=self._like.device)) for count in counts]

    def sums(
        self, rules: list[_Rule], designs: Tensor, realisations: Tensor, nodes: int, fine: bool
    ) -> tuple[Tensor, ...]:
        """Each (D, R, ...): the log integral, its error along each axis, posterior nodes, and
        for each axis the nodes that may have mass near them."""
        shape, noise = rules
        slots = self._store.slots(
            designs.unsqueeze(-1), shape.nodes * (_FINEST // max(shape.intervals, 1))
        )
        u = self._points(shape.places.unsqueeze(-1), noise.places)
        log_prior = self._integrand.unknowns.log_density(u)
        process = self._integrand.process.at(u[0])
        level = process.values[process.noise_function.level]
        log_noise = at_each_site(level, self._like.new_zeros(len(u[0]), 1, 1)).log().view(1, -1)
        log_weights = shape.log_weights.unsqueeze(-1) + noise.log_weights

        def of_designs(some: slice) -> tuple[Tensor, ...]:
            def work(part: slice) -> tuple[Tensor, ...]:
                table = self._store.slices.table(slots[some], realisations[part], log_noise)
                log_f = self._integrand.log_likelihood(*table, self._n).transpose(1, 2) + log_prior
                return self._summary(log_f.nan_to_num_(-1e300), log_weights, rules, nodes, fine)

            each = doubles * len(slots[some])
            return join_fields(work, len(realisations), each, slots.device, dim=1)

        doubles = len(shape.nodes) * (8 * len(noise.nodes) + self._n) + 4 * nodes * len(noise.nodes)
        weights = len(shape.nodes) * len(noise.nodes) * self._n * 3
        return join_fields(of_designs, len(designs), doubles + weights, slots.device)

    def _summary(
        self, log_f: Tensor, log_weights: Tensor, rules: list[_Rule], nodes: int, fine: bool
    ) -> tuple[Tensor, ...]:
        """From the log integrand (D, R, G, T)."""
        top = log_f.amax((-2, -1), keepdim=True)
        log_f = log_f - top
        mass = (log_f + log_weights).exp_()
        total = mass.sum((-2, -1), keepdim=True)
        errors, kept = [], []
        for rule, axis, other in zip(rules, (-2, -1), (-1, -2), strict=True):
            bend = _second_difference(log_f, axis).abs_()
            # A peak between two nodes rises above them by less than its second difference.
            kept.append(torch.add(log_f, bend, alpha=0.5).amax(other) > -_NEGLIGIBLE)
            aliasing = (
                bend.reciprocal_().mul_(-2 * math.pi**2 / (_FINE if fine else _MARGIN)).exp_()
            )
            as_a_peak = 2 * aliasing.mul_(mass).sum((-2, -1)) / total[..., 0, 0]
            change = mass.sum(other) @ rule.to_coarser / total[..., 0, 0] - 1
            errors.append(torch.maximum(as_a_peak, change.abs() ** _CONVERGENCE))
        log = (top + total.log())[..., 0, 0]
        log = log.masked_fill(log < -1e299, -torch.inf)
        return log, torch.stack(errors, -1), self._draw(mass, rules, nodes, fine), *kept

    def _draw(self, mass: Tensor, rules: list[_Rule], count: int, spread: bool) -> Tensor:
        """Quasi-random nodes by their `mass` (D, R, G, T); `spread` moves each within its cell."""
        if not count:
            return mass.new_empty(*mass.shape[:2], 0, len(self._integrand.unknowns.axes))
        uniform = sobol(count, 2, mass.device).expand(*mass.shape[:2], -1, -1)
        row, row_offset = pick(mass.sum(-1), uniform[..., 0])
        given_row = mass.gather(-2, row.unsqueeze(-1).expand(-1, -1, -1, mass.shape[-1]))
        column, column_offset = (own.squeeze(-1) for own in pick(given_row, uniform[..., 1:]))
        places = [
            _place(
                (rule.nodes[index].double() + (offset - 0.5 if spread else 0.0))
                / max(rule.intervals, 1)
            )
            for rule, index, offset in zip(
                rules, (row, column), (row_offset, column_offset), strict=True
            )
        ]
        return self._points(*places)

    def _points(self, shape: Tensor, noise: Tensor) -> Tensor:
        """Places along the two axes, broadcast to points u (..., p)."""
        places = dict(zip(self._axes, torch.broadcast_tensors(shape, noise), strict=True))
        columns = [places[axis] for axis in range(len(self._integrand.unknowns.axes))]
        return torch.stack(columns, -1) if columns else places[None].unsqueeze(-1)[..., :0]

    def _process_at(self, _: Tensor, nodes: Tensor) -> GaussianProcess:
        place = _place(nodes.double() / _FINEST)
        return self._integrand.process.at(self._points(place, place))


def pick(mass: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Cells of mass (..., G) at shares (..., K) of the total, and how far into each they fall."""
    cumulative = mass.cumsum(-1)
    target = uniform * cumulative[..., -1:]
    index = torch.searchsorted(cumulative, target.contiguous()).clamp_max(mass.shape[-1] - 1)
    within = 1 - (cumulative.gather(-1, index) - target) / mass.gather(-1, index)
    return index, within.nan_to_num(0.5).clamp(0, 1)


def _place(share: Tensor) -> Tensor:
    """The Chebyshev point at this share of the way along a rule."""
    return (1 - torch.cos(math.pi * share)) / 2


def _second_difference(values: Tensor, axis: int) -> Tensor:
    """With the ends reflected, as the integrand is in the angle of the Chebyshev points."""
    size = values.shape[axis]
    if size == 1:
        return torch.zeros_like(values)
    ends = values.narrow(axis, 1, 1), values.narrow(axis, size - 2, 1)
    padded = torch.cat([ends[0], values, ends[1]], axis)
    return (padded.narrow(axis, 0, size) + padded.narrow(axis, 2, size)).add_(values, alpha=-2)


@cache
@torch.inference_mode(False)
def _log_weights(intervals: int, device: torch.device) -> Tensor:
    """Of the Clenshaw–Curtis rule on [0, 1], from the integrals of the Chebyshev polynomials."""
    weights = np.ones(1)
    if intervals:
        moments = np.zeros(intervals + 1)
        moments[::2] = 1 / (1 - np.arange(0, intervals + 1, 2.0) ** 2)
        weights = 2 * np.fft.irfft(moments)[: intervals + 1]
        weights[[0, -1]] /= 2
    return torch.from_numpy(np.log(weights)).to(device)
