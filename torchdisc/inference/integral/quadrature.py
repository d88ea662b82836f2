"""The evidence as an integral over the likelihood surface, by nested Clenshaw–Curtis rules.

Near a peak such a rule is the trapezoid rule, whose relative error is 2 exp(−2π²/δ) when the log
integrand has the second difference δ. If that is too large, or the rule with every second node
disagrees, the nodes are doubled. That is done only where the posterior has mass, so the work
hardly grows as it narrows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._checks import CPU
from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import identity
from torchdisc.gaussian.solvers import likelihood_kind, solver_kind
from torchdisc.gaussian.surface.cache import FEW_REALISATIONS, DecompositionCache, Residuals
from torchdisc.gaussian.surface.decompositions import EigenDecompositions, misfits
from torchdisc.inference.integral.clenshaw_curtis import Rule, place
from torchdisc.inference.integral.effort import Precision
from torchdisc.inference.integral.grid_sums import GridSums, grid_sums
from torchdisc.inference.integral.integrand import Evidence, GridAxes, Integrand
from torchdisc.inference.integral.resampling import resampled
from torchdisc.models.hyperparameters.parameters import at_each_site
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

TOLERANCE = 2e-4
FINEST = 4096
_WIDEST_STEPS = (0.3, 1.4)  # Of the first rules, in the coordinates of ψ and of the noise.
_MANY_SITES = 600  # With more, nodes are costly and the posterior has one clear peak.
_FEW_SITES = 200  # With more, the eigenvectors of all nodes would outgrow the memory budget.
_USUAL_NODES = 2000
_LEAST_SHARE = 1e-6  # Of a node that is handed on. Lighter ones are sampled.
_NEGLIGIBLE = 16.0  # Below the highest node, in the logarithm.
_CONVERGENCE = 2.5  # Halving the step raises the error to this power: 4 at a peak, 2 at a wall.
_MARGIN = 1.3  # On second differences.
_FINE = 4.0  # On second differences: twice the nodes, as quantiles need.


def doubles_per_data_set(
    integrand: Integrand, axes: GridAxes, count: int, n: int
) -> tuple[int, int]:
    """Return the grid's memory for each of `count` data sets at a design, and for the design."""
    nodes = 4 * (first_intervals(integrand, axes, n)[0] + 1)
    if axes.noise is None:
        return 2 * nodes + 4 * n, FINEST
    if _keeps_eigenvectors(axes, count, n):
        return nodes + 4 * n, FINEST + nodes * n * n
    return nodes * n, FINEST + 3 * nodes * n


def _keeps_eigenvectors(axes: GridAxes, count: int, n: int) -> bool:
    return axes.noise is not None and n <= min(count, _FEW_SITES)


def first_intervals(integrand: Integrand, axes: GridAxes, n: int) -> list[int]:
    """Return the intervals of the first rule along each axis."""
    counts = [0, 0]
    for side, index in enumerate(axes):
        if index is None:
            continue
        name, _, prior = integrand.unknowns.axes[index]
        counts[side] = 16
        if n <= _MANY_SITES:
            # Ripples between nodes go unseen, so a wide prior starts with more of them.
            shares = torch.tensor([0.5, 0.5 + 1 / 16], dtype=torch.float64, device=CPU)
            step = prior.coordinate(place(shares)).diff().item()
            counts[side] *= 2 ** math.ceil(math.log2(min(max(step / _WIDEST_STEPS[side], 1), 16)))
        if integrand.process.parameters[name].role.is_cyclic:
            counts[side] = FINEST // 4
    return counts


def integrate_on_grid(
    integrand: Integrand,
    axes: GridAxes,
    points: Tensor,
    y: Tensor,
    nodes: int,
    precision: Precision,
) -> Evidence:
    """Integrate for y (D, R, n) at designs (D, n, d), with this many posterior `nodes` for each."""
    grid, shape = _Grid(integrand, axes, points, y), y.shape[:2]
    fine, tolerance = precision.is_for_real_data, min(TOLERANCE, precision.tolerance or TOLERANCE)
    log = y.new_zeros(shape)
    found = Evidence(log, log.clone(), *_unplaced(log, nodes, len(integrand.unknowns.axes)))
    first = [
        Rule(count, torch.arange(count + 1, device=y.device))
        for count in first_intervals(integrand, axes, y.shape[-1])
    ]
    # Each data set refines only the axes that it needs, so the others cannot change its result.
    waiting = {(0, 0): _Stage(first, torch.ones_like(found.log, dtype=torch.bool))}
    while waiting:
        doublings = min(waiting, key=sum)
        rules, is_open = waiting.pop(doublings)
        designs, realisations = (is_open.any(axis).nonzero().squeeze(-1) for axis in (1, 0))
        pairs = designs.unsqueeze(-1), realisations
        log, errors, *further = grid.sums(rules, designs, realisations, nodes, fine)
        kept, placed = further[:2], further[2:]
        here, error = is_open[pairs], errors.sum(-1)
        for whole, part in zip(found, (log, error, *placed), strict=True):
            mask = here.view(*here.shape, *[1] * (part.ndim - 2))
            whole[pairs] = torch.where(mask, part, whole[pairs])

        limits = [tolerance / 2 if rule.intervals < grid.finest else math.inf for rule in rules]
        is_rough = (errors > errors.new_tensor(limits)) & (here & (error > tolerance)).unsqueeze(-1)
        needs = is_rough[..., 0] + 2 * is_rough[..., 1]
        for need in filter(None, needs.unique().tolist()):
            flags, group = (need % 2, need // 2), needs == need
            finer = [
                rule.doubled((has_mass & group.unsqueeze(-1)).flatten(0, 1).any(0))
                if flag
                else rule
                for rule, has_mass, flag in zip(rules, kept, flags, strict=True)
            ]
            stage = _Stage(finer, torch.zeros_like(is_open).index_put_(pairs, group))
            key = doublings[0] + flags[0], doublings[1] + flags[1]
            waiting[key] = waiting[key].joined(stage) if key in waiting else stage
    return Evidence(*(member.flatten(0, 1) for member in found))


def _unplaced(like: Tensor, nodes: int, width: int) -> tuple[Tensor, ...]:
    """Return zeros in the shapes of the last three members of `Evidence`."""
    return tuple(
        like.new_zeros(*like.shape, *shape) for shape in ((nodes, width), (nodes,), (width,))
    )


class _Stage(NamedTuple):
    """A rule for each axis, and the data sets (D, R) that they are for."""

    rules: list[Rule]
    is_open: Tensor

    def joined(self, other: "_Stage") -> "_Stage":
        rules = [rule.joined(more) for rule, more in zip(self.rules, other.rules, strict=True)]
        return _Stage(rules, self.is_open | other.is_open)


class _Grid:
    def __init__(self, integrand: Integrand, axes: GridAxes, points: Tensor, y: Tensor) -> None:
        self._integrand, self._axes, self._n, self._like = integrand, axes, y.shape[-1], y
        trend = integrand.trend(points)
        self._residuals = trend.residuals(y)[0]
        # Many residuals are turned to the eigenbasis a few at a time, and never stored there.
        self._kind = solver_kind(integrand.process, points)
        if y.shape[1] < FEW_REALISATIONS:
            self._kind = likelihood_kind(integrand.process, points, _USUAL_NODES * len(points))
        self._solves_each = axes.noise is not None and not self._kind.allows_matrices
        self.finest = FINEST * (8 if self._solves_each and self._n > _MANY_SITES else 1)
        """The most intervals. A long series has a narrow posterior, and keeps no table of nodes."""
        self._rotates = _keeps_eigenvectors(axes, *y.shape[1:]) and not self._solves_each
        stored = identity(y).expand(len(y), -1, -1) if self._rotates else self._residuals
        self._data = data = Residuals(points, trend.basis, stored, integrand.removed)
        nodes = 1 if axes.shape is None else FINEST + 1
        # Tridiagonal forms give the same tables, and large ones take far less time.
        is_large = self._n > _FEW_SITES and y.shape[1] < FEW_REALISATIONS and y.is_cpu
        self._store = DecompositionCache(
            self._process_at, nodes, data, axes.noise is None, is_large
        )

    def sums(
        self, rules: list[Rule], designs: Tensor, realisations: Tensor, nodes: int, fine: bool
    ) -> tuple[Tensor, ...]:
        """Sum over the rules' nodes, for these designs and realisations. Results are (D, R, ...).

        They are the log integral, its error along each axis, for each axis the nodes that may have
        mass near them, and the last three members of `Evidence`.
        """
        shape, noise = rules
        slots = shape.nodes.expand(len(designs), -1) * (FINEST // max(shape.intervals, 1))
        if not self._solves_each:
            slots = self._store.slots(designs.unsqueeze(-1), slots)
        u = self._axes.points(shape.places.unsqueeze(-1), noise.places)
        log_prior = self._integrand.unknowns.log_density(u)
        process = self._integrand.process.at(u[0])
        level = process.values[process.noise_function.level]
        log_noise = at_each_site(level, self._like.new_zeros(len(u[0]), 1, 1)).log().view(1, -1)
        sharpness = 2 * math.pi**2 / (_FINE if fine else _MARGIN)
        log_weights = shape.log_weights.unsqueeze(-1) + noise.log_weights

        def of_designs(some: slice) -> tuple[Tensor, ...]:
            rotate = None
            sizes = process.size(self._data.points[designs[some], None, None, None])
            if self._rotates:
                assert isinstance(self._store.decompositions, EigenDecompositions)
                rotate = self._store.decompositions.rotating(slots[some], log_noise)

            def work(part: slice) -> tuple[Tensor, ...]:
                if rotate:
                    table = rotate(self._residuals[designs[some, None], realisations[part]])
                elif self._solves_each:
                    table = self._solved(u, designs[some], realisations[part])
                else:
                    table = self._store.decompositions.table(
                        slots[some], realisations[part], log_noise
                    )
                log_det, log_squares = table
                if (
                    isinstance(sizes, Tensor)
                    and self._axes.noise is not None
                    and not self._solves_each
                ):
                    log_det = log_det - (self._n - sizes) * log_noise  # Fillers got the noise too.
                level, misfit, slope = self._integrand.terms(log_det, log_squares, sizes)
                level, misfit = level.transpose(1, 2) + log_prior, misfit.transpose(1, 2)
                sums = grid_sums(level, misfit, slope, log_weights, sharpness, nodes > 0)
                return self._summary(sums, rules, nodes)

            each = doubles * len(slots[some])
            return in_chunks(work, len(realisations), each, slots.device, dim=1)

        rows, columns, n = len(shape.nodes), len(noise.nodes), self._n
        doubles, shared = rows * (8 * columns + n), rows * n * (3 * columns + n * self._rotates)
        if compiled.function_for(
            "summed", compiled.ENTRY * slots.numel() * len(realisations) * columns, slots
        ):
            doubles = rows * columns * (1 if self._rotates else 4)
            if not self._rotates and len(realisations) == 1:
                shared = 0  # There are no weights to share.
        shared = 0 if self._solves_each else shared
        doubles += 8 * (nodes + rows * columns) if nodes else 0
        return in_chunks(of_designs, len(designs), doubles + shared, slots.device)

    def _solved(self, u: Tensor, designs: Tensor, realisations: Tensor) -> tuple[Tensor, Tensor]:
        """Return log det K (D, G, 1, T) and log S (D, G, R, T), by a solver at each u (G, T, p)."""
        points, basis = self._data.points[designs, None], self._data.basis[designs, None]
        residuals, places = (
            self._residuals[designs[:, None], realisations][:, None],
            u.flatten(0, 1),
        )

        def work(part: slice) -> tuple[Tensor, Tensor]:
            solver = self._kind(self._integrand.process.at(places[None, part], points), pairs)
            return misfits(solver, basis, residuals, is_restricted=True)[:2]

        pairs = Pairs.within(points)
        doubles = len(designs) * self._kind.doubles_per_likelihood(points)
        log_det, log_squares = in_chunks(work, len(places), doubles, u.device, dim=1)
        return log_det.unflatten(1, u.shape[:2]).unsqueeze(2), log_squares.unflatten(
            1, u.shape[:2]
        ).mT

    def _summary(self, sums: GridSums, rules: list[Rule], nodes: int) -> tuple[Tensor, ...]:
        shares = sums.shape_share, sums.noise_share
        changes = [
            (share * rule.to_coarser).sum(-1) - 1 for share, rule in zip(shares, rules, strict=True)
        ]
        errors = torch.maximum(sums.aliasing, torch.stack(changes, -1).abs() ** _CONVERGENCE)
        placed = _unplaced(sums.log, 0, len(self._integrand.unknowns.axes))
        if nodes:
            placed = self._heaviest(sums.mass, rules, nodes)
        log = sums.log.masked_fill(sums.log < -1e299, -torch.inf)
        kept = sums.shape_reach > -_NEGLIGIBLE, sums.noise_reach > -_NEGLIGIBLE
        return log, errors, *kept, *placed

    def _heaviest(self, mass: Tensor, rules: list[Rule], count: int) -> tuple[Tensor, ...]:
        """Return the last three members of `Evidence`, from the nodes' `mass` (D, R, G, T)."""
        batch, mass = mass.shape[:2], mass.flatten(2)
        index, share = resampled(mass / mass.sum(-1, keepdim=True), count, _LEAST_SHARE)
        shape, noise = rules
        places = shape.places[index // len(noise.nodes)], noise.places[index % len(noise.nodes)]
        intervals = (mass.new_full(batch, rule.intervals) for rule in rules)
        share = share / share.sum(-1, keepdim=True)
        return self._axes.points(*places), share, self._axes.points(*intervals)

    def _process_at(self, designs: Tensor, nodes: Tensor) -> GaussianProcess:
        places = place(nodes.double() / FINEST)
        return self._integrand.process.at(
            self._axes.points(places, places), self._data.points[designs, :1]
        )
