"""One rival's posterior: a set of parameter values, each with its likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc._memory import MAX_MATRICES, in_chunks
from torchdisc.gaussian.factor import Factor, diagonal
from torchdisc.gaussian.marginals import doubles_per_design
from torchdisc.inference.domain import undefined_somewhere
from torchdisc.inference.integral.effort import ROUGH, Precision
from torchdisc.inference.integral.evidence import evidence
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.inference.integral.quadrature import grid_axes
from torchdisc.inference.posterior.conditioned import Conditioned
from torchdisc.inference.posterior.factors import Factors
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
from torchdisc.inference.trend import regress
from torchdisc.models.process import GaussianProcess

_MOST_PLACED = 4096
_ZOOMS = 4  # In one move.
_ROUNDING_WALL = 1e-10  # A pivot's share of the variance, below which rounding moves a likelihood.


@dataclass(frozen=True, eq=False)
class RivalPosterior:
    """For B data sets, which are not kept here: methods take the `design` and y (B, n)."""

    integrand: Integrand
    values: ValueSet
    log_mass: Tensor
    """Each value's term in the evidence: its weight times its likelihood, (B, K)."""
    factors: Factors | None = None
    """What it takes to add observations one by one."""
    log_weight: Tensor | None = None
    """`log_mass` less the log-likelihood, (B or 1, K); there whenever `factors` is."""
    table: KernelTable | None = None
    """Of the values, while all data sets share them."""
    known_factor: Factor | None = None
    """If the set has one value, its Cholesky factors (B or 1, 1, n, n)."""

    @classmethod
    def placed(
        cls,
        integrand: Integrand,
        design: Sites,
        y: Tensor,
        size: int | None = None,
        precision: Precision = ROUGH,
    ) -> "RivalPosterior":
        """With values where the posterior is: `size` of them, or as many as accuracy needs."""
        if not design.size:
            values = prior_values(integrand, design.points[0])
            log_mass = values.log_weight
            if (domain := integrand.unknowns.domain) is not None:
                is_undefined = undefined_somewhere(integrand.process, values.u[0], domain)
                log_mass = log_mass.masked_fill(is_undefined, -torch.inf).log_softmax(-1)
            return cls(integrand, values, log_mass.expand(len(y), -1))
        by_design = y[None] if len(design.points) == 1 else y.unsqueeze(1)
        found = evidence(
            integrand, design.points, by_design, nodes=size or _MOST_PLACED, precision=precision
        )
        if not size:
            used = int((found.share > 0).sum(-1).max())
            found = found._replace(nodes=found.nodes[:, :used].clone(), share=found.share[:, :used])
        # The evidence is for an orthonormal basis of the trend, and the set's for the design's.
        volume = regress(design.basis, design.basis[..., :0]).log_det / 2
        is_smooth = bool(grid_axes(integrand)) and not integrand.has_periods
        log_mass = (found.log - volume).unsqueeze(-1) + found.share.log()
        return cls(integrand, PlacedValues.of(found, is_smooth), log_mass)

    @cached_property
    def log_evidence(self) -> Tensor:
        """(B,)."""
        return self.log_mass.logsumexp(-1)

    @cached_property
    def weight(self) -> Tensor:
        """(B, K), normalised."""
        return self.log_mass.softmax(-1)

    @cached_property
    def error(self) -> Tensor:
        """Of `log_evidence`, (B,); infinite if no value has any likelihood."""
        return self.values.error(self.weight.detach()).nan_to_num(torch.inf, torch.inf)

    @property
    def intact_factors(self) -> Factors | None:
        return self.factors if self.factors and self.factors.is_intact else None

    @property
    def has_flat_terms(self) -> bool:
        """Whether its forecasts have coefficients of the mean to estimate from the data."""
        return bool(self.integrand.unknowns.flat)

    def at(self, index: Tensor | None = None) -> Evaluated | Tabulated:
        """The rival at the values at `index` (B, S), or at all."""
        if self.table:
            return Tabulated(self.table, index)
        return Evaluated(self.at_values(index))

    def at_values(self, index: Tensor | None) -> GaussianProcess:
        """The same as a process, whether or not there is a table."""
        u = self.values.u
        return self.integrand.at(u if index is None or u.shape[1] == 1 else at_index(u, index))

    def conditioned(self, index: Tensor, design: Sites, y: Tensor) -> Conditioned:
        """Condition the values at `index` (B, S) on y (B, n), or on F sets of them, (B, n, F).

        Those are the posterior's own data, (B, n), or the same followed by imagined outcomes.
        """
        if y.ndim == 3:
            model = Evaluated(self.at_values(index).unchecked())
            return Conditioned(self.integrand, model, index.shape[-1], design, y)

        def stored() -> Factor | None:
            factors = self.intact_factors
            return self.known_factor or (factors.as_matrices(index) if factors else None)

        at = self.at(index) if self.table else Evaluated(self.at_values(index).unchecked())
        return Conditioned(self.integrand, at, index.shape[-1], design, y.unsqueeze(-1), stored)

    def with_factors(self, design: Sites, y: Tensor, room: int) -> "RivalPosterior":
        """Ready to take observations one by one, with memory for `room` in all."""
        if self.intact_factors:
            return self
        shape = *self.log_mass.shape, design.basis.shape[-1], room
        factors = Factors.empty(y, *shape).to_fill(design.size)
        self._fill(factors, torch.arange(len(y), device=y.device), design, y)
        log_weight = _without_nan(self.log_mass - factors.log_likelihood(self.integrand))
        return replace(self, factors=factors, log_weight=log_weight)

    def extended(self, design: Sites, sites: Sites, y: Tensor) -> "RivalPosterior":
        """With the same values, after observations y (B, q) at q further sites."""
        assert self.factors and self.log_weight is not None
        factors, model, whole = self.factors, self.at(), design.joined(sites)
        for new, value in enumerate(y.unbind(-1), design.size):
            earlier, site = whole.columns(slice(new)), whole.columns(slice(new, new + 1))
            factors = factors.with_observation(model, earlier, site, value)
        log_mass = self.log_weight + factors.log_likelihood(self.integrand)
        return replace(self, log_mass=log_mass, factors=factors, known_factor=None)

    def moved(self, rows: Tensor, design: Sites, y: Tensor, tolerance: float) -> "RivalPosterior":
        """With as many values as before, placed anew for these data sets (R,)."""
        assert self.factors and self.log_weight is not None
        moved, count = replace(self, table=None), len(y)
        for _ in range(_ZOOMS):
            assert moved.factors and moved.log_weight is not None
            own_design, own_y, values = design.rows(rows), y[rows], moved.values.rows(rows)
            if isinstance(values, ProductRule):
                values = values.zoomed(moved.weight[rows].nan_to_num(1.0))
                part = RivalPosterior(self.integrand, values, moved.log_mass[rows])
            else:
                part = self.placed(self.integrand, own_design, own_y, self.log_mass.shape[-1])
            factors = moved.factors.to_fill(design.size)
            part._fill(factors, rows, own_design, own_y)
            log_likelihood = factors.log_likelihood(self.integrand)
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

    def reweighed(self, before: tuple[Sites, Tensor], design: Sites, y: Tensor) -> "RivalPosterior":
        """With the same values, given data that have grown since `before`. It takes no factors."""
        rows, u = torch.arange(len(y), device=y.device), self.values.u.expand(len(y), -1, -1)
        old, new = (
            Likelihoods(self.integrand, sites.points, values.unsqueeze(1))(rows, u)
            - regress(sites.basis, sites.basis[..., :0]).log_det.unsqueeze(-1) / 2
            for sites, values in (before, (design, y))
        )
        return RivalPosterior(self.integrand, self.values, _without_nan(self.log_mass + new - old))

    def with_rows(self, rows: Tensor, part: "RivalPosterior") -> "RivalPosterior":
        """With these data sets (R,) taken from `part`. The shorter set gets values of no weight."""
        count, size = len(self.log_mass), max(self.log_mass.shape[-1], part.log_mass.shape[-1])
        assert isinstance(self.values, PlacedValues) and isinstance(part.values, PlacedValues)
        values = self.values.padded(size).with_rows(rows, part.values.padded(size), count)
        old, new = (
            pad(log_mass, (0, size - log_mass.shape[-1]), value=-torch.inf)
            for log_mass in (self.log_mass, part.log_mass)
        )
        return RivalPosterior(part.integrand, values, with_rows(old, rows, new, count))

    def with_gradients(self, design: Sites, y: Tensor) -> tuple["RivalPosterior", Tensor]:
        """The same numbers as functions of the data, with the values held where they are.

        Also returns the posterior's share that lies where rounding decides the likelihood, (B,).
        """
        size, n = self.log_mass.shape[-1], design.size

        def of_values(part: slice) -> Tensor:
            u = self.values.u[:, part]
            model = Evaluated(self.integrand.at(u))
            given = Conditioned(self.integrand, model, u.shape[1], design, y.unsqueeze(-1))
            pivots = diagonal(given.factor.lower).square() / model.variance(design)
            at_the_wall = (pivots < _ROUNDING_WALL).any(-1).to(y.dtype)
            return torch.stack(torch.broadcast_tensors(given.log_likelihood[..., 0], at_the_wall))

        doubles = len(y) * doubles_per_design(1, n, design.points.shape[-1])
        log_likelihood, at_the_wall = in_chunks(
            of_values, size, doubles, y.device, dim=-1, limit=MAX_MATRICES
        )
        log_likelihood = torch.where(log_likelihood.isfinite(), log_likelihood, 0.0)
        log_mass = self.log_mass + (log_likelihood - log_likelihood.detach())
        doubtful = (self.weight * at_the_wall.detach()).sum(-1)
        return RivalPosterior(self.integrand, self.values, log_mass), doubtful

    def rows(self, rows: slice | Tensor) -> "RivalPosterior":
        """That of some of the data sets."""
        known = self.known_factor and Factor(*(rows_of(own, rows) for own in self.known_factor))
        return replace(
            self,
            values=self.values.rows(rows),
            log_mass=self.log_mass[rows],
            factors=self.intact_factors and self.intact_factors.of(rows),
            log_weight=None if self.log_weight is None else rows_of(self.log_weight, rows),
            known_factor=known,
        )

    def _fill(self, factors: Factors, rows: Tensor, design: Sites, y: Tensor) -> None:
        """Factorise under every value, and write the results to these rows (B,) of `factors`."""
        size = self.log_mass.shape[-1]
        doubles = doubles_per_design(1, design.size, design.points.shape[-1])

        def of_data_sets(part: slice) -> None:
            def of_values(some: slice) -> None:
                u = rows_of(self.values.u, part)[:, some]
                model, own_y = Evaluated(self.integrand.at(u)), y[part].unsqueeze(-1)
                given = Conditioned(self.integrand, model, u.shape[1], design.rows(part), own_y)
                factors.fill(rows[part], some, given)

            in_chunks(of_values, size, doubles * len(rows[part]), y.device)

        in_chunks(of_data_sets, len(y), doubles * size, y.device)


def _without_nan(log_weight: Tensor) -> Tensor:
    """A value that is singular has no weight, now or later."""
    return log_weight.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
