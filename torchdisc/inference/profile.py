"""The fast fit of one lengthscale: the likelihood on a fixed grid, interpolated.

log det K and log yᵀK⁻¹y are analytic in the log lengthscale, so a local polynomial through
grid values locates the maximum to rounding, and the grid makes it the global one. The
factorisations do not depend on y. Any fit that the grid cannot vouch for is redone in full.
"""

import math

import torch
from torch import Tensor

from torchdisc._memory import join, join_columns
from torchdisc.gaussian.factor import SINGULAR, factorise, identity, log_determinant, whiten
from torchdisc.gaussian.likelihood import LOG_2PI
from torchdisc.gaussian.marginals import moments, noisy_covariances
from torchdisc.inference.fitting import Fits, maximise_likelihood
from torchdisc.inference.free import Free
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import kind_of

_SPACING = 0.1
_HALF = 7  # Nodes on each side of the best one.
_COARSE = 4
_TOLERANCE = 1e-6  # On the estimated interpolation error of the log-likelihood.


def has_profile(free: Free) -> bool:
    """Whether one lengthscale is free, alone or with the variance of a noise-free process."""
    lengthscale, *others = free.overrides or [""]
    if kind_of(lengthscale) != "lengthscale" or free.process.size(lengthscale) != 1:
        return False
    if free.overrides[lengthscale].start is not None:
        return False
    scales_all = len(others) == 1 and others == free.process.term.outer_variances()
    return not others or (scales_all and not free.process.is_noisy)


class _Grid:
    """G log lengthscales that cover the bounds, with room for a stencil beyond each."""

    def __init__(self, free: Free) -> None:
        assert free.lengthscale_limits is not None
        self.free = free
        self.name, *self.variance = free.overrides
        low, high = (limit.log() for limit in free.lengthscale_limits[self.name])
        self.intervals = math.ceil((high - low).item() / _SPACING)
        self.spacing = (high - low) / self.intervals
        steps = torch.arange(-_HALF, self.intervals + _HALF + 1, device=low.device)
        self.nodes = low + self.spacing * steps
        self.offsets = torch.arange(2 * _HALF + 1, device=low.device)
        stencil = (self.offsets - _HALF).to(low.dtype) / _HALF
        scaling = float(_HALF) ** -self.offsets.to(low.dtype)
        self.to_powers = torch.linalg.inv_ex(stencil[:, None] ** self.offsets)[0].T * scaling

    def maximise(self, log_det: Tensor, quadratic: Tensor, points: Tensor, y: Tensor) -> Fits:
        """Fits from grid values (B, G); `log_det` is +inf at singular nodes."""
        n = y.shape[-1]
        curves = torch.stack([log_det, quadratic.clamp_min(1e-300).log()])
        best = _lowest_basin(self._deviance(curves[0], curves[1], n)[0][:, _HALF:-_HALF])
        values = curves.gather(-1, (best[:, None] + self.offsets).expand(2, -1, -1))
        centre = values[..., _HALF]
        powers = (values - centre.unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0) @ self.to_powers
        powers[..., 0] = centre
        low, high = -(best > 0).to(y.dtype), (best < self.intervals).to(y.dtype)
        t, settled = self._descend(powers, low, high, n)

        log_det, log_quadratic = (powers * _powers_of(t)).sum(-1)
        deviance, weight, _ = self._deviance(log_det, log_quadratic, n)
        # The highest power's share of the interpolant estimates the error of leaving it out.
        nodal = (t.unsqueeze(-1) - (self.offsets[:-1] - _HALF)).prod(-1)
        error = (powers[0, :, -1] + weight * powers[1, :, -1]) * nodal / 2
        regular = values.isfinite().all(-1).all(0)
        trusted, t = settled & (error.abs() < _TOLERANCE) & regular, t * regular
        log_quadratic = torch.where(regular, log_quadratic, centre[1])

        x = (self.nodes[best + _HALF] + t * self.spacing).unsqueeze(-1)
        on_bound = (best + t <= 0) | (best + t >= self.intervals)
        flags = on_bound.unsqueeze(-1)
        if self.variance:
            given = self.free.process.tensor(self.variance[0], y.device)
            x = torch.cat([x, log_quadratic.unsqueeze(-1) + (given / n).log()], dim=-1)
            box = self.free.box(points, y)
            trusted &= (box.low[:, 1] < x[:, 1]) & (x[:, 1] < box.high[:, 1])
            flags = torch.cat([flags, torch.zeros_like(flags)], dim=-1)
        fits = Fits(x, -(deviance + n * LOG_2PI) / 2, torch.zeros_like(on_bound), flags)

        doubtful = (~trusted).nonzero().squeeze(-1)
        if len(doubtful):
            sites = points.expand(len(y), -1, -1)[doubtful]
            redone = maximise_likelihood(self.free, sites, y[doubtful], x[doubtful], climbs=0)
            for field, replacement in zip(fits, redone, strict=True):
                field[doubtful] = replacement
        return fits

    def dips(self, log_det: Tensor, quadratic: Tensor, n: int) -> Tensor:
        """The nodes (K,) where some row of `quadratic` (B, K) has a dip that may be its lowest."""
        deviance = self._deviance(log_det, quadratic.clamp_min(1e-300).log(), n)[0]
        padded = torch.nn.functional.pad(deviance, (1, 1), value=torch.inf)
        left, right = padded[:, :-2], padded[:, 2:]
        # Between its neighbours a dip can hardly go further down than they go up.
        reach = torch.maximum(*((side - deviance).nan_to_num(0.0, 0.0) for side in (left, right)))
        contends = deviance - reach <= deviance.amin(-1, keepdim=True)
        return ((deviance <= left) & (deviance <= right) & contends).any(0)

    def _deviance(
        self, log_det: Tensor, log_quadratic: Tensor, n: int
    ) -> tuple[Tensor, Tensor | float, Tensor | float]:
        """−2 log-likelihood less its constant, and two derivatives in `log_quadratic`."""
        if self.variance:
            return log_det + n * (log_quadratic + 1 - math.log(n)), float(n), 0.0
        quadratic = log_quadratic.exp()
        return log_det + quadratic, quadratic, quadratic

    def _descend(self, powers: Tensor, low: Tensor, high: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """Newton's method on the interpolants (2, B, K), in grid steps from the best node."""
        first = powers[..., 1:] * self.offsets[1:]
        second = first[..., 1:] * self.offsets[1:-1]
        padded = [torch.nn.functional.pad(c, (0, k)) for k, c in enumerate((powers, first, second))]
        derivatives = torch.stack(padded)
        t = torch.zeros_like(low)
        for _ in range(5):
            level, rise, bend = (derivatives * _powers_of(t)).sum(-1)
            _, weight, weight_rise = self._deviance(level[0], level[1], n)
            slope = rise[0] + weight * rise[1]
            curvature = bend[0] + weight * bend[1] + weight_rise * rise[1].square()
            previous, t = t, (t - slope / torch.maximum(curvature, slope.abs() + 1e-30))
            t = t.clamp(low, high).nan_to_num(0.0)
        return t, (slope * (t - previous)).abs() < _TOLERANCE


class SharedProfile:
    """Fits of many realisations at one design (n, d), which share G factorisations."""

    def __init__(self, free: Free, points: Tensor) -> None:
        self._grid, self._points = _Grid(free), points.unsqueeze(0)
        self._mean = free.process.mean(points)

    def fit(self, y: Tensor) -> Fits:
        """(B, n) -> B fits."""
        grid, columns = self._grid, (y - self._mean).T.contiguous()
        table = y.new_full((len(grid.nodes), 1 + len(y)), torch.inf)
        # Every few nodes first, then the rest only where some realisation has a dip.
        index = torch.arange(len(grid.nodes), device=y.device)
        coarse = (index - _HALF) % _COARSE == 0
        coarse[-1 - _HALF] = True
        coarse[:_HALF] = coarse[-_HALF:] = False
        table[coarse] = self._at_nodes(grid.nodes[coarse], columns)
        dips = index[coarse][grid.dips(table[coarse, 0], table[coarse, 1:].T, len(columns))]
        fine = ((index[:, None] - dips).abs() < _COARSE + _HALF).any(-1) & ~coarse
        table[fine] = self._at_nodes(grid.nodes[fine], columns)
        return grid.maximise(table[:, 0].expand(len(y), -1), table[:, 1:].T, self._points, y)

    def _at_nodes(self, nodes: Tensor, columns: Tensor) -> Tensor:
        """For each node, log det K and then the quadratic forms of columns (n, B): (G, 1 + B)."""
        grid, (n, count) = self._grid, columns.shape

        def work(part: slice) -> Tensor:
            process = grid.free.process.with_values({grid.name: nodes[part, None].exp()})
            points = self._points.expand(part.stop - part.start, -1, -1)
            lower, singular = factorise(noisy_covariances([process], points)[0])
            # With many columns a product with the inverse is twice as fast. Any rounding error
            # that it adds shows as roughness along the grid, which `maximise` looks for.
            inverse = whiten(lower, identity(lower)).flatten(0, 1) if count > n else None

            def quadratic(some: slice) -> Tensor:
                if inverse is None:
                    return whiten(lower, columns[:, some]).square().sum(-2)
                return (inverse @ columns[:, some]).square_().unflatten(0, (-1, n)).sum(-2)

            log_det = log_determinant(lower).masked_fill(singular, torch.inf)
            forms = join_columns(quadratic, count, 4 * n * len(lower), nodes.device)
            return torch.cat([log_det.unsqueeze(-1), forms], dim=-1)

        return join(work, len(nodes), 6 * n * n, nodes.device)


class GrowingProfile:
    """Fits of R runs that gain one site at a time; each node's factor grows by one row."""

    def __init__(self, free: Free, runs: int, size: int) -> None:
        self._grid = grid = _Grid(free)
        self._process = free.process.with_values({grid.name: grid.nodes[:, None].exp()})
        # K = L D Lᵀ with unit L. Runs and nodes come last, so each step is one wide operation.
        shape = (runs, len(grid.nodes))
        self._lower = grid.nodes.new_empty(size, size, *shape)
        self._pivots, self._innovations = grid.nodes.new_empty(2, size, *shape)
        self._log_det, self._quadratic = grid.nodes.new_zeros(2, *shape)
        self._count = 0

    @staticmethod
    def doubles_per_run(free: Free, size: int) -> int:
        return size * (size + 8) * len(_Grid(free).nodes)

    def fit(self, points: Tensor, y: Tensor) -> Fits:
        """Fit y (R, n) at points (R, n, d), whose earlier rows are those of the last call."""
        for row in range(self._count, y.shape[-1]):
            self._append(points[:, : row + 1], y[:, row])
        self._count = y.shape[-1]
        return self._grid.maximise(self._log_det, self._quadratic, points, y)

    def _append(self, points: Tensor, y: Tensor) -> None:
        row, site = points.shape[-2] - 1, points[:, None, -1:]
        mean, variance = (moment[0, :, :, 0] for moment in moments([self._process], site))
        cross = self._process.covariance(Pairs(points[:, None, :-1], site))
        solved = cross[..., 0].permute(2, 0, 1).contiguous()
        for column in range(row - 1):
            below = slice(column + 1, row)
            solved[below].addcmul_(self._lower[column, below], solved[column], value=-1)
        entries = solved / self._pivots[:row]
        pivot = variance - (entries * solved).sum(0)
        innovation = y[:, None] - mean - (entries * self._innovations[:row]).sum(0)
        regular = (pivot > SINGULAR * variance) & self._log_det.isfinite()

        self._lower[:row, row] = entries * regular
        self._pivots[row] = torch.where(regular, pivot, variance)
        self._innovations[row] = innovation * regular
        self._log_det += torch.where(regular, pivot.log(), torch.inf)
        self._quadratic += self._innovations[row].square() / self._pivots[row]


def _powers_of(t: Tensor) -> Tensor:
    return torch.linalg.vander(t, N=2 * _HALF + 1)


def _lowest_basin(deviance: Tensor) -> Tensor:
    """The node nearest the minimum, judging each dip by its parabola. (B, G) -> (B,)."""
    left, middle, right = deviance[:, :-2], deviance[:, 1:-1], deviance[:, 2:]
    depth = (left - right).square() / (8 * (left + right - 2 * middle))
    depth = torch.where((middle < left) & (middle < right) & depth.isfinite(), depth, 0.0)
    return (deviance - torch.nn.functional.pad(depth, (1, 1))).argmin(-1)
