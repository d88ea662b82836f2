"""Maximum likelihood for a response, by climbing its log density itself.

Constants are first searched on the scale of their logarithms, which suits any unit and puts the
usual edge at 0 out of reach. The best point is then finished in their own units.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchdisc._memory import in_chunks, most_at_once
from torchdisc.gaussian.eigen import decomposed
from torchdisc.gaussian.solvers import solver_for
from torchdisc.gaussian.solvers.responses import IMPOSSIBLE
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.maximum.climbing import Effort, require_few
from torchdisc.inference.maximum.fits import Fits, no_aliases
from torchdisc.inference.maximum.minimize import Minimum, differentiated, minimize
from torchdisc.inference.sobol import sobol
from torchdisc.models.hyperparameters.parameters import Transform, as_components

_REACHES = (1.0, 3.0, 8.0)  # Of the starts about the stated values, in their logarithms.
_FURTHEST = 40.0  # How far a logarithm may move.
_SAME_HEIGHT, _CONVERGED, _LEAST_GAIN = 0.005, 1e-3, 1e-10
_STEP_TO_AN_EDGE = 1e-5  # In standard errors, roughly.
_PROBES, _PROBED_SITES, _NEGLIGIBLE = 4, 256, 1e-6
_AT_ONCE = 2**16
_T = TypeVar("_T")


class DensitySearch:
    """The fits of y (D, R, n) at designs (D, n, d), as B = D · R. Values are (..., p)."""

    def __init__(self, free: FreeParameters, points: Tensor, y: Tensor) -> None:
        self._free, self._points = free, points
        self._count, self._y = y.shape[1], y.flatten(0, 1)
        self._fits = torch.arange(len(self._y), device=y.device)
        columns = []
        for parameter in free.coordinates.parameters:
            bounds, start = free.overrides[parameter.name]
            stated = parameter.tensor(y.device)
            low, high = (as_components(end, y.device) for end in bounds or parameter.constraint)
            is_log = parameter.transform is Transform.LOG
            stated = stated if start is None else torch.full_like(stated, start)
            members = low.clamp_min(1e-300 if is_log else -math.inf), high, stated
            marks = torch.full_like(stated, is_log)
            columns.append(torch.stack(torch.broadcast_tensors(*members, marks)))
        self._low, self._high, stated, marks = torch.cat(columns, dim=-1)
        self._stated, self._is_log = stated.clamp(self._low, self._high), marks > 0

    def fit(self, effort: Effort, warm: Tensor | None) -> Fits:
        """Climb from the stated values, from any `warm` coordinates and from the best starts."""
        require_few(self._free, self._free.width)
        first = [] if warm is None else [self._values(warm)]
        first += [self._stated.expand(len(self._y), -1)] * (warm is None or len(effort.climbs) > 1)
        starts = torch.cat([torch.stack(first), self._screened(effort)])
        limit = effort.limit(self._free.width)
        values, cost = self._in_logarithms(starts, limit)
        lowest, best = cost.min(0)
        at_the_top = cost <= lowest + _SAME_HEIGHT
        is_alone = (cost.isfinite() & ~at_the_top).any(0) & (at_the_top.sum(0) == 1)
        if not lowest.isfinite().all():
            raise ValueError(
                f"under all the constants that were tried, {self._free.process.label} is undefined "
                "at some site. Check its distribution's arguments, or state better constants"
            )
        values, found, on_bound = self._in_their_units(values[best, self._fits], limit)
        failed = (found.slope > _CONVERGED) & (found.gain > _CONVERGED)
        x = torch.where(self._is_log, values.log(), values)
        return Fits(x, -found.value, failed, on_bound, is_alone, no_aliases(x))

    def root(self, fits: Fits) -> tuple[Tensor, Tensor]:
        """Return a root (B, p, p) of the estimates' covariance, and which are determined, (B, p).

        It comes from the curvature at the maximum, with anything on a bound taken as known.
        """
        is_free = ~fits.on_bound
        curvature = self._curvature(self._values(fits.x)) * (
            is_free.unsqueeze(-1) & is_free[:, None]
        )
        scale = curvature.diagonal(0, -2, -1).clamp_min(0).rsqrt().nan_to_num(0.0, 0.0)
        scaled = (scale.unsqueeze(-1) * curvature * scale.unsqueeze(-2)).nan_to_num(0.0, 0.0, 0.0)
        sizes, axes = decomposed(torch.linalg.eigh, scaled)
        is_kept = (sizes > 1e-9).unsqueeze(-2)
        root = scale.unsqueeze(-1) * torch.where(is_kept, axes * sizes.rsqrt().unsqueeze(-2), 0.0)
        return root, (axes.square() * ~is_kept).sum(-1) < 1e-6

    def errors(self, fits: Fits) -> Tensor:
        """Return the standard errors (B, p), which are infinite along a flat direction."""
        root, is_determined = self.root(fits)
        return root.norm(dim=-1).masked_fill(~is_determined, torch.inf)

    def determined(self) -> Tensor:
        """Count the constants that each design determines, (D,).

        That is the rank of the slopes of the distributions' arguments, at a few values.
        """
        process, width = self._free.process.unchecked(), self._free.width
        sites = self._points[:, None, None, :: -(-self._points.shape[1] // _PROBED_SITES)]
        base = self._stated.where(self._stated != 0, 1.0)
        shares = sobol(_PROBES, width, sites.device)
        values = (base * (1 - 0.3 * shares)).clamp(self._low, self._high).unsqueeze(-2)
        steps = (1e-5 * values[:, 0]).diag_embed()
        up, down = (
            process.with_values(self._free.coordinates.split(values + step)).features(sites)
            for step in (steps, -steps)
        )
        change, size = (up - down).nan_to_num(0.0, 0.0, 0.0), up.abs().nan_to_num(0.0, 0.0, 0.0)
        change = change * (change.abs() > 1e-14 * size)
        # Arguments differ in unit, and so do constants.
        change = torch.nn.functional.normalize(change, dim=-2, eps=1e-300)
        change = torch.nn.functional.normalize(change, dim=-1, eps=1e-300)
        squares = decomposed(torch.linalg.eigvalsh, change @ change.mT)
        return (squares > _NEGLIGIBLE**2).sum(-1).amax(-1)

    def _values(self, x: Tensor) -> Tensor:
        return torch.where(self._is_log, x.exp(), x)

    def _cost(self, values: Tensor, fits: Tensor) -> Tensor:
        """Return minus the log-likelihoods (K,) of these fits (K,); +inf where undefined."""
        free = self._free
        process = free.process.with_values(free.coordinates.split(values))
        points = self._points if len(self._points) == 1 else self._points[fits // self._count]
        found = solver_for(process, points).log_likelihood(self._y[fits].unsqueeze(-1), True)[:, 0]
        if values.requires_grad and not found.requires_grad:
            raise ValueError(
                f"the response of {process.label} has no gradient in its constants, so it cannot "
                "be fitted. Write it in torch, or give the constants priors in unknown"
            )
        return (-found).nan_to_num(torch.inf, torch.inf, torch.inf)

    def _in_chunks(self, work: Callable[[slice], _T], count: int) -> _T:
        device, doubles = self._y.device, 4 * self._y.shape[-1]
        return in_chunks(work, count, doubles, device, limit=most_at_once(_AT_ONCE, device))

    def _screened(self, effort: Effort) -> Tensor:
        """Return the best starts (S, B, p) among values of many sizes, and some of other signs."""
        width, climbs = self._free.width, sum(effort.climbs[:2])
        count = 4 * effort.screened * min(width + 1, 12)
        if not count:
            return self._y.new_empty(0, len(self._y), width)
        shares, signs = sobol(count, 2 * width, self._y.device).split(width, dim=-1)
        reach = shares.new_tensor(_REACHES).repeat(count)[:count, None]
        trials = self._stated.where(self._stated != 0, 1.0) * (reach * (2 * shares - 1)).exp()
        trials = trials.where(signs > torch.where(self._stated == 0, 0.5, 0.15), -trials)
        is_outside = (trials < self._low) | (trials > self._high)
        within = torch.lerp(self._low, self._high, shares)
        trials = torch.where(is_outside, within.where(within.isfinite(), self._stated), trials)

        def work(part: slice) -> Tensor:
            numbers = torch.arange(part.start, part.stop, device=trials.device)
            return self._cost(trials[numbers % count], numbers // count)

        cost = self._in_chunks(work, count * len(self._y)).view(-1, count)
        return trials[cost.argsort(dim=-1, stable=True)[:, :climbs].T]

    def _in_logarithms(self, starts: Tensor, limit: int) -> tuple[Tensor, Tensor]:
        """Climb from starts (S, B, p), each keeping its signs. Returns the ends and their costs."""
        base, owners = starts.flatten(0, 1), self._fits.repeat(len(starts))
        ends = torch.stack([self._low / base, self._high / base]).nan_to_num(
            1.0, math.inf, -math.inf
        )
        low, high = ends.sort(0).values.clamp_min(0).log().clamp(-_FURTHEST, _FURTHEST)
        found = self._minimum(
            lambda z, rows: self._cost(base[rows] * z.exp(), owners[rows]), low, high, limit
        )
        values = (base * found.x.exp()).clamp(self._low, self._high)
        return values.view_as(starts), found.value.view(len(starts), -1)

    def _in_their_units(self, values: Tensor, limit: int) -> tuple[Tensor, Minimum, Tensor]:
        """Climb on from values (B, p), and say which end on a bound or an edge of the domain."""
        low, high = self._low.expand_as(values), self._high.expand_as(values)
        for _ in range(2):
            unit = self._curvature(values).diagonal(0, -2, -1).abs().rsqrt()
            unit = unit.nan_to_num(math.inf, math.inf).minimum(
                values.abs().maximum(self._stated.abs())
            )
            unit = unit.where(unit > 0, 1.0)
            # An edge that no bound marks, such as a probability of 1, would stop all constants.
            steps = (_STEP_TO_AN_EDGE * unit).diag_embed()
            beside = values.unsqueeze(-2) + torch.stack([-steps, steps])
            owners = self._fits.unsqueeze(-1).expand(beside.shape[:-1])
            there = self._cost(beside.flatten(0, -2), owners.flatten()).view(2, *unit.shape)
            is_edge = there > self._cost(values, self._fits).unsqueeze(-1) - IMPOSSIBLE / 2
            low, high = values.where(is_edge[0], low), values.where(is_edge[1], high)

            def cost(z: Tensor, rows: Tensor, base: Tensor = values, unit: Tensor = unit) -> Tensor:
                return self._cost(base[rows] + unit[rows] * z, rows)

            found = self._minimum(cost, (low - values) / unit, (high - values) / unit, limit)
            values = (values + unit * found.x).clamp(low, high)
        gap = torch.minimum(values - low, high - values)
        return values, found, gap <= _STEP_TO_AN_EDGE * unit

    def _minimum(
        self, cost: Callable[[Tensor, Tensor], Tensor], low: Tensor, high: Tensor, limit: int
    ) -> Minimum:
        """Minimise a function of steps (K, p) and their problems (K,), from no step."""
        whole = differentiated(cost)

        def objective(z: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            return self._in_chunks(lambda part: whole(z[part], rows[part]), len(z))

        start = torch.zeros_like(low)
        return minimize(objective, start, low, high, evaluations=limit, least_gain=_LEAST_GAIN)

    def _curvature(self, values: Tensor) -> Tensor:
        """Return the second derivatives (B, p, p) of the cost."""

        @torch.enable_grad()
        def work(part: slice) -> Tensor:
            at = values[part].detach().requires_grad_()
            cost = self._cost(at, self._fits[part]).sum()
            (slopes,) = torch.autograd.grad(cost, at, create_graph=True)
            rows = [
                torch.autograd.grad(column.sum(), at, retain_graph=True, materialize_grads=True)[0]
                for column in (slopes + 0 * at).unbind(-1)
            ]
            return torch.stack(rows, dim=-2)

        return self._in_chunks(work, len(values))
