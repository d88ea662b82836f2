"""One rival's posterior: a set of parameter values, each with its likelihood."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc._memory import MAX_MATRICES, in_chunks
from torchdisc.gaussian.conditioned import log_volume
from torchdisc.gaussian.factor import Factor
from torchdisc.gaussian.growing import GrowingCholesky
from torchdisc.gaussian.growing_rows import Observation
from torchdisc.gaussian.marginals import doubles_per_design
from torchdisc.gaussian.solvers import Solver, matrix_kind
from torchdisc.inference.domain import undefined_somewhere
from torchdisc.inference.integral.effort import ROUGH, Precision
from torchdisc.inference.integral.evidence import evidence
from torchdisc.inference.integral.integrand import Evidence, Integrand, grid_axes
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.inference.posterior.conditioned import ConditionedRival
from torchdisc.inference.posterior.sites import Evaluated, Sites, rows_of
from torchdisc.inference.posterior.tables import KernelTable, Tabulated
from torchdisc.inference.posterior.value_sets import (
    PlacedValues,
    ProductRule,
    ValueSet,
    at_index,
    prior_values,
    with_rows,
)
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

MOST_PLACED = 4096
_ZOOMS = 4  # In one move.
_ROUNDING_WALL = 1e-10  # A pivot's share of the variance, below which rounding moves a likelihood.


@dataclass(frozen=True, eq=False)
class RivalPosterior:
    """One rival at K parameter values for each of B data sets.

    The data are not kept here, so methods take their `design` and y (B, n).
    """

    integrand: Integrand
    values: ValueSet
    log_mass: Tensor
    """Each value's term in the evidence: its weight times its likelihood, (B, K)."""
    factors: GrowingCholesky | None = None
    """What it takes to add observations one by one."""
    log_weight: Tensor | None = None
    """`log_mass` less the log-likelihood, (B or 1, K); there whenever `factors` is."""
    table: KernelTable | None = None
    """The rival's covariances under the values, while all data sets share those."""
    solver: Solver | None = None
    """The data's factorised covariance, with the batch (B or 1, 1), if the parameters are known."""

    @classmethod
    def placed(
        cls,
        integrand: Integrand,
        design: Sites,
        y: Tensor,
        size: int | None = None,
        precision: Precision = ROUGH,
    ) -> "RivalPosterior":
        """Place values where the posterior is: `size` of them, or as many as accuracy needs."""
        if not design.size:
            values = prior_values(integrand, design.points[0])
            log_mass = values.log_weight
            if (domain := integrand.unknowns.domain) is not None:
                is_undefined = undefined_somewhere(integrand.process, values.u[0], domain)
                log_mass = log_mass.masked_fill(is_undefined, -torch.inf).log_softmax(-1)
            return cls(integrand, values, log_mass.expand(len(y), -1))
        by_design = y[None] if len(design.points) == 1 else y.unsqueeze(1)
        found = evidence(
            integrand, design.points, by_design, nodes=size or MOST_PLACED, precision=precision
        )
        return cls.of(integrand, found if size else found.trimmed(), design.basis)

    @classmethod
    def of(cls, integrand: Integrand, found: Evidence, basis: Tensor) -> "RivalPosterior":
        """Return the values that an evidence was found from, for the trend's basis (B, n, c)."""
        # The evidence is for an orthonormal basis of the trend, and the set's for the design's.
        log_mass = (found.log - log_volume(basis)).unsqueeze(-1) + found.share.log()
        has_grid = bool(grid_axes(integrand))
        values = PlacedValues.of(found, has_grid and not integrand.has_periods, not has_grid)
        return cls(integrand, values, log_mass)

    @cached_property
    def log_evidence(self) -> Tensor:
        """The log evidence of each data set, (B,)."""
        return self.log_mass.logsumexp(-1)

    @cached_property
    def weight(self) -> Tensor:
        """The posterior probability of each value, (B, K)."""
        return self.log_mass.softmax(-1)

    @cached_property
    def error(self) -> Tensor:
        """The likely error of `log_evidence`, (B,); infinite if no value has any likelihood."""
        return self.values.error(self.weight.detach()).nan_to_num(torch.inf, torch.inf)

    @property
    def intact_factors(self) -> GrowingCholesky | None:
        """The factors, unless their memory has since been overwritten."""
        return self.factors if self.factors and self.factors.is_intact else None

    @property
    def has_flat_terms(self) -> bool:
        """Whether its forecasts have coefficients of the mean to estimate from the data."""
        return bool(self.integrand.unknowns.flat)

    def variance_of_fit(self, points: Tensor) -> Tensor | float:
        """Return what the error of a response's fit adds to a forecast at (B or 1, P, d)."""
        return 0.0

    def at(self, index: Tensor | None = None) -> Evaluated | Tabulated:
        """Return the rival at the values at `index` (B, S), or at all."""
        if self.table:
            return Tabulated(self.table, index)
        return Evaluated(self.at_values(index))

    def at_values(self, index: Tensor | None) -> GaussianProcess:
        """Return the rival as a process, at the values at `index` (B, S) or at all."""
        u = self.values.u
        return self.integrand.at(u if index is None or u.shape[1] == 1 else at_index(u, index))

    def conditioned(self, index: Tensor, design: Sites, y: Tensor) -> ConditionedRival:
        """Condition the values at `index` (B, S) on y (B, n), or on F sets of them, (B, n, F).

        Those are the posterior's own data, (B, n), or the same followed by imagined outcomes.
        """
        if y.ndim == 3:
            model = Evaluated(self.at_values(index).unchecked())
            return ConditionedRival(self.integrand, model, index.shape[-1], design, y)

        factors = self.intact_factors

        def stored() -> Solver | Factor | None:
            return self.solver or (factors.as_matrices(index) if factors else None)

        at = self.at(index) if self.table else Evaluated(self.at_values(index).unchecked())
        # Only runs have a table, and they take no gradient in y.
        whitened = partial(factors.whitened, index) if factors and self.table else None
        return ConditionedRival(
            self.integrand, at, index.shape[-1], design, y.unsqueeze(-1), stored, whitened
        )

    def with_factors(self, design: Sites, y: Tensor, room: int) -> "RivalPosterior":
        """Return the rival ready to take observations one by one, up to `room` in all."""
        if self.intact_factors:
            return self
        shape = *self.log_mass.shape, design.basis.shape[-1], room
        factors = GrowingCholesky.empty(y, *shape).to_fill(design.size)
        self._fill(factors, torch.arange(len(y), device=y.device), design, y)
        log_weight = _without_nan(self.log_mass - self._log_likelihood(factors))
        return replace(self, factors=factors, log_weight=log_weight)

    def extended(self, design: Sites, sites: Sites, y: Tensor) -> "RivalPosterior":
        """Return the rival with the same values, after y (B, q) at q further sites."""
        assert self.factors and self.log_weight is not None
        factors, model, whole = self.factors, self.at(), design.joined(sites)
        for new, value in enumerate(y.unbind(-1), design.size):
            earlier, site = whole.columns(slice(new)), whole.columns(slice(new, new + 1))
            column = model.column(earlier, site, self.log_mass.shape[-1])
            residual = value.unsqueeze(-1) - model.mean(site)[..., 0]
            variance = model.variance(site)[..., 0]
            factors = factors.extended(Observation(column, variance, site.basis[:, 0], residual))
        log_mass = self.log_weight + self._log_likelihood(factors)
        return replace(self, log_mass=log_mass, factors=factors, solver=None)

    def moved(self, rows: Tensor, design: Sites, y: Tensor, tolerance: float) -> "RivalPosterior":
        """Return the rival with as many values as before, placed anew for these data sets (R,)."""
        assert self.factors and self.log_weight is not None
        moved, count = replace(self, table=None), len(y)
        for _ in range(_ZOOMS):
            assert moved.factors and moved.log_weight is not None
            some_design, some_y = design.rows(rows), y[rows]
            values = moved.values.rows(rows)
            if isinstance(values, ProductRule):
                values = values.zoomed(moved.weight[rows].nan_to_num(1.0))
                part = RivalPosterior(self.integrand, values, moved.log_mass[rows])
            else:
                part = self.placed(self.integrand, some_design, some_y, self.log_mass.shape[-1])
            factors = moved.factors.to_fill(design.size)
            part._fill(factors, rows, some_design, some_y)
            log_likelihood = self._log_likelihood(factors)
            if isinstance(values, ProductRule):
                log_weight = values.log_weight
            else:
                log_weight = _without_nan(part.log_mass - log_likelihood[rows])
            log_weight = with_rows(moved.log_weight, rows, log_weight, count)
            all_values = moved.values.with_rows(rows, part.values, count)
            moved = RivalPosterior(
                self.integrand, all_values, log_weight + log_likelihood, factors, log_weight
            )
            rows = rows[moved.error[rows] > tolerance]
            if not len(rows) or not isinstance(values, ProductRule):
                break
        return moved

    def reweighed(
        self, before: tuple[Sites, Tensor], design: Sites, y: Tensor, has_whole_rows: bool = False
    ) -> "RivalPosterior":
        """Reweigh the values for data that have grown since `before`, without using factors.

        `has_whole_rows` is as for `Likelihoods`.
        """
        rows, u = torch.arange(len(y), device=y.device), self.values.u.expand(len(y), -1, -1)

        def log_likelihood(sites: Sites, values: Tensor) -> Tensor:
            data = sites.points, values.unsqueeze(1)
            return Likelihoods(self.integrand, *data, has_whole_rows)(rows, u)

        if self.integrand.has_separate_terms and (seen := before[0].size) < design.size:
            gain = log_likelihood(design.columns(slice(seen, None)), y[:, seen:])
            if (share := self.integrand.unknowns.defined_share) < 1:  # It has been allowed for.
                gain = gain + math.log(share)
        else:
            old, new = (
                log_likelihood(sites, values) - log_volume(sites.basis).unsqueeze(-1)
                for sites, values in (before, (design, y))
            )
            gain = new - old
        return RivalPosterior(self.integrand, self.values, _without_nan(self.log_mass + gain))

    def placed_anew(
        self, rows: Tensor, design: Sites, y: Tensor, size: int | None, precision: Precision
    ) -> "RivalPosterior":
        """Return the rival with the values of these data sets (R,) `placed` anew."""
        return self.with_rows(
            rows, self.placed(self.integrand, design.rows(rows), y[rows], size, precision)
        )

    def with_rows(self, rows: Tensor, part: "RivalPosterior") -> "RivalPosterior":
        """Return the rival with the placed values of these data sets (R,) taken from `part`.

        If the old and the new sets differ in size, the shorter gets values of no weight.
        """
        count, size = len(self.log_mass), max(self.log_mass.shape[-1], part.log_mass.shape[-1])
        assert isinstance(self.values, PlacedValues) and isinstance(part.values, PlacedValues)
        values = self.values.padded(size).with_rows(rows, part.values.padded(size), count)
        old, new = (
            pad(log_mass, (0, size - log_mass.shape[-1]), value=-torch.inf)
            for log_mass in (self.log_mass, part.log_mass)
        )
        return RivalPosterior(self.integrand, values, with_rows(old, rows, new, count))

    def with_gradients(self, design: Sites, y: Tensor) -> tuple["RivalPosterior", Tensor]:
        """Return the same numbers as functions of the data, with the values held where they are.

        Also returns the posterior's share that lies where rounding decides the likelihood, (B,).
        """
        size, n = self.log_mass.shape[-1], design.size

        def of_values(part: slice) -> Tensor:
            u = self.values.u[:, part]
            model = Evaluated(self.integrand.at(u))
            conditioned = ConditionedRival(
                self.integrand, model, u.shape[1], design, y.unsqueeze(-1)
            )
            pivots = conditioned.solver.pivots() / model.variance(design)
            at_the_wall = (pivots < _ROUNDING_WALL).any(-1).to(y.dtype)
            log_likelihood = conditioned.log_likelihood[..., 0]
            return torch.stack(torch.broadcast_tensors(log_likelihood, at_the_wall))

        doubles = len(y) * doubles_per_design(1, n, design.points.shape[-1])
        log_likelihood, at_the_wall = in_chunks(
            of_values, size, doubles, y.device, dim=-1, limit=MAX_MATRICES
        )
        log_likelihood = torch.where(log_likelihood.isfinite(), log_likelihood, 0.0)
        log_mass = self.log_mass + (log_likelihood - log_likelihood.detach())
        doubtful = (self.weight * at_the_wall.detach()).sum(-1)
        return RivalPosterior(self.integrand, self.values, log_mass), doubtful

    def rows(self, rows: slice | Tensor) -> "RivalPosterior":
        """Return the posterior of some of the data sets."""
        return replace(
            self,
            values=self.values.rows(rows),
            log_mass=self.log_mass[rows],
            factors=self.intact_factors and self.intact_factors.of(rows),
            log_weight=None if self.log_weight is None else rows_of(self.log_weight, rows),
            solver=self.solver and self.solver.rows(rows),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle. Released `Predictions` held factors, which are only a short cut."""
        vars(self).update(state)
        if "known_factor" in state:
            vars(self).update(factors=None, table=None, known_factor=None)

    def _log_likelihood(self, factors: GrowingCholesky) -> Tensor:
        """Return the log-likelihood under each value, (B, K); −inf where singular."""
        return _without_nan(self.integrand.log_likelihood(*factors.misfits(), factors.n))

    def _fill(self, factors: GrowingCholesky, rows: Tensor, design: Sites, y: Tensor) -> None:
        """Factorise under every value, and write the results to these rows (B,) of `factors`."""
        size = self.log_mass.shape[-1]
        doubles = doubles_per_design(1, design.size, design.points.shape[-1])

        def of_data_sets(part: slice) -> None:
            def of_values(some: slice) -> None:
                u = rows_of(self.values.u, part)[:, some]
                model, data = Evaluated(self.integrand.at(u)), (design.rows(part), y[part, :, None])
                pairs = Pairs.within(data[0].points.unsqueeze(1))
                solver = partial(matrix_kind(model.process, pairs.left), model.process, pairs)
                conditioned = ConditionedRival(self.integrand, model, u.shape[1], *data, solver)
                factors.fill(rows[part], some, conditioned.gaussian)

            in_chunks(of_values, size, doubles * len(rows[part]), y.device)

        in_chunks(of_data_sets, len(y), doubles * size, y.device)


def _without_nan(log_weight: Tensor) -> Tensor:
    """Return the logarithms with −inf where a value is singular, which leaves it no weight."""
    return log_weight.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
