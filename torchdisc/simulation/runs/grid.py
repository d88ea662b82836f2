"""Unknown parameters of fields in sequential runs: a grid of values that all runs start from."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Literal

import torch
from torch import Tensor

from torchdisc.gaussian.growing import GrowingCholesky
from torchdisc.inference.integral.evidence import is_unsettled
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.forecasts import values_in_a_run
from torchdisc.inference.posterior.predictions import Moments, Predictions, committee, predictions
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.posterior.stack import Stack
from torchdisc.inference.posterior.state import PosteriorState, sites_in_basis, trend_basis
from torchdisc.inference.posterior.tables import kernel_table
from torchdisc.inference.posterior.value_sets import ProductRule, prior_values
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.rates import Count
from torchdisc.simulation.runs.posterior import RunPosterior, Updater, Weights, without_memory

TOLERANCE = 0.1
"""The most estimated error that a run's log evidence may have before its grid is too coarse."""

_GIVEN_TOLERANCE = 0.005  # What the data in hand may leave, so that further rows have room.
_SAMPLE_TOLERANCE = 0.2  # If a sample stands for the grid: some 25 effective values are left.
_LARGEST_TOLERANCE = 1.0  # Beyond this a grid is moved however little the last move helped.
_REPLACEMENT_VALUES = 256  # Of a run whose values are placed anew to predict from.
_STILL_GOING = 0.75  # Stopped runs are dropped once this share or less of those held goes on.

Remedy = Literal["move", "flag", "defer"]
"""What is done when a run's grid no longer resolves its posterior.

"move" moves the grid, which means waiting for the device at every step. "flag" only reports the
run, which is then taken again. "defer" leaves the grid, and places values anew when they are read.
"""


class PriorGrids:
    """What all runs among one problem's sites start from: each rival's values, and its tables."""

    def __init__(self, integrands: Sequence[Integrand], problem: DesignProblem) -> None:
        points = problem.all_sites
        self.problem = problem
        self._basis = trend_basis(integrands[0], points[None])
        numbers = torch.arange(len(points), device=points.device)[None]
        sites = sites_in_basis(integrands[0], self._basis[0], points[None])
        self.sites = sites._replace(numbers=numbers)
        self._memory: list[GrowingCholesky] = []
        # The data in hand are the same in every run, and so are taken in only once.
        self._y = problem.given.y[None] if problem.given else points.new_empty(1, 0)
        first = len(problem.candidates)
        self._design = self.sites.columns(slice(first, first + self._y.shape[-1]))
        self.rivals = [self._first_posterior(integrand) for integrand in integrands]

    @property
    def seldom_move(self) -> bool:
        """Whether most runs can be expected to end with the values that they began with."""
        return all(
            isinstance(rival.values, ProductRule) or rival.log_mass.numel() == 1
            for rival in self.rivals
        )

    def state(self, runs: int, size: int, may_stack: bool) -> PosteriorState:
        """Return the posterior of runs that have only the data in hand, with room for `size`.

        It takes over the memory of any earlier one: fresh memory would add a tenth to a CPU's time.
        Rivals of one shape are kept as one if `may_stack`, and then their grids cannot be moved.
        """
        stack = self._stack if may_stack else None
        starts = [rival.factors for rival in ([stack.joint] if stack else self.rivals)]
        memory = self._reserved([start for start in starts if start], runs, size)
        assert self._design.numbers is not None
        design = self.sites.picked(self._design.numbers.expand(runs, -1))
        state = PosteriorState(
            [], self.problem.prior, design, self._y.expand(runs, -1), *self._basis
        )
        if stack:
            return state.with_stack(stack.repeated(runs, memory[0]))
        rivals = [
            replace(
                rival,
                log_mass=rival.log_mass.expand(runs, -1),
                factors=space.restarted(runs, rival.factors),
            )
            for rival, space in zip(self.rivals, memory, strict=True)
            if rival.factors
        ]
        return replace(state, rivals=rivals)

    def _reserved(
        self, starts: list[GrowingCholesky], runs: int, size: int
    ) -> list[GrowingCholesky]:
        """Return memory for `runs` copies of each of these factors, to grow to `size` rows in."""
        kept, count = self._memory, runs * len(starts[0].log_det)
        if len(kept) != len(starts) or kept[0].room != size or len(kept[0].log_det) < count:
            kept.clear()
            kept += [start.empty_like(count, size) for start in starts]
        return kept

    @cached_property
    def _stack(self) -> Stack | None:
        return Stack.of(self.rivals, self._design, self._y)

    def release(self) -> None:
        """Leave the memory to the last state alone, which may outgrow it."""
        self._memory = []

    def _first_posterior(self, integrand: Integrand) -> RivalPosterior:
        points, design, y = self.problem.all_sites, self._design, self._y
        values = prior_values(integrand, points)
        weight, terms = values.log_weight, self.sites.basis.shape[-1]
        factors = GrowingCholesky.empty(points, 1, weight.shape[-1], terms, design.size)
        rival = RivalPosterior(integrand, values, weight, factors, weight)
        if self.problem.given:
            rival = rival.extended(design.columns(slice(0)), design, y)
            if rival.error > _GIVEN_TOLERANCE:
                rival = rival.moved(y.new_zeros(1, dtype=torch.long), design, y, _GIVEN_TOLERANCE)
        table = kernel_table(integrand, rival.values.u[0], points, len(self.problem.candidates))
        return replace(rival, table=table)


class GridUpdater(Updater):
    """Reweighs a grid for each of `runs` runs, by one rank-one step for each observation.

    The first `opening` sites go in together, since fewer may give no evidence.
    """

    is_eager = True
    screens = True

    def __init__(
        self, grids: PriorGrids, runs: int, size: int, opening: int, remedy: Remedy
    ) -> None:
        super().__init__(grids.problem)
        self.waits = remedy == "move"
        self._grids = grids
        self._runs = runs
        self._size = size
        self._opening = opening
        self._remedy = remedy
        tolerances = grids.problem.prior.new_tensor([_tolerance(rival) for rival in grids.rivals])
        self._tolerances = tolerances.unsqueeze(-1).repeat(1, runs)

    @staticmethod
    def doubles_per_run(integrands: Sequence[Integrand], sites: Tensor, size: int) -> int:
        """Return the memory of the factors of one run to `size`, among sites (N, d)."""
        counts = (prior_values(integrand, sites).u.shape[1] for integrand in integrands)
        return GrowingCholesky.doubles(sites, sum(counts), integrands[0].removed, size)

    def updated(self, before: PosteriorState | None, path: Tensor, y: Tensor) -> PosteriorState:
        before = before or self._grids.state(self._runs, self._size, self._remedy != "move")
        if path.shape[-1] < max(self._opening, before.design.size + 1):
            return before
        new = slice(before.design.size, None)
        state = before.extended(self._grids.sites.picked(path[:, new]), y[:, new])
        return self._moved(state) if self._remedy == "move" else state

    def weights(self, posterior: RunPosterior) -> Weights:
        state = posterior.state
        log_weight, error = state.log_weight.clone(), state.error.clone()
        unsettled = error > TOLERANCE
        for k, rival in enumerate(state.rivals if self._remedy != "flag" else ()):
            # What the grid does not resolve is integrated anew, as for a fixed design. Among many
            # peaks, one can grow between the values without showing.
            unsettled[k] |= rival.integrand.sampling.has_many_peaks
            unsettled[k] &= self._tolerances[k].isfinite()
            if len(rows := unsettled[k].nonzero().squeeze(-1)):
                anew = rival.placed(rival.integrand, state.design.rows(rows), state.y[rows], 1)
                log_weight[k, rows] = anew.log_evidence
                error[k, rows] = anew.values.first_error
                unsettled[k, rows] = is_unsettled([rival.integrand], [error[k, rows]])[0]
        return Weights(log_weight - state.log_volume, error, {Count.FAILED: unsettled})

    def unresolved(self, posterior: RunPosterior) -> Tensor | None:
        given = self.problem.given
        if self._remedy != "flag" or posterior.state.design.size <= (len(given.x) if given else 0):
            return None
        return (posterior.state.error > self._tolerances).any(0)

    def rows_to_keep(self, going: Tensor) -> Tensor | None:
        rows = going.nonzero().squeeze(-1)
        self._tolerances = self._tolerances.masked_fill(~going, torch.inf)
        if len(rows) > _STILL_GOING * len(going):
            return None
        self._tolerances = self._tolerances[:, rows]
        return rows

    def require_sites(self, count: int) -> None:
        if count < self._opening > 1:
            raise ValueError(
                f'what is "any" gives no posterior until each run has {self._opening} '
                "observations; observe some sites first"
            )

    def candidate_sites(self, state: PosteriorState) -> Sites:
        return self._grids.sites.columns(slice(len(self.problem.candidates)))

    def predictions(self, posterior: RunPosterior) -> Predictions:
        state = posterior.state
        sites, count = self.candidate_sites(state), values_in_a_run(state)
        draws = partial(committee, without_memory(state), sites, None)
        found = replace(predictions(state, sites, count), _draws=draws)
        if self._remedy != "defer":
            return found
        if not len(rows := (state.error > TOLERANCE).any(0).nonzero().squeeze(-1)):
            return found
        design, y = state.design.rows(rows), state.y[rows]
        rivals = [
            rival.placed(rival.integrand, design, y, _REPLACEMENT_VALUES) for rival in state.rivals
        ]
        anew = replace(state, rivals=rivals, design=design, y=y)
        return _with_rows(found, rows, predictions(anew, sites, count))

    def _moved(self, state: PosteriorState) -> PosteriorState:
        """Return the state with every grid moved that no longer resolves its posterior."""
        rivals = list(state.rivals)
        for k, is_coarse in enumerate(state.error > self._tolerances):
            if len(rows := is_coarse.nonzero().squeeze(-1)):
                least = _tolerance(rivals[k])
                rivals[k] = rivals[k].moved(rows, state.design, state.y, TOLERANCE)
                error = rivals[k].error[rows]
                self._tolerances[k, rows] = (1.5 * error).clamp(least, _LARGEST_TOLERANCE)
        return replace(state, rivals=rivals)


def _tolerance(rival: RivalPosterior) -> float:
    return TOLERANCE if rival.values.is_smooth else _SAMPLE_TOLERANCE


def _with_rows(whole: Predictions, rows: Tensor, part: Predictions) -> Predictions:
    """Return the predictions with those of the runs at `rows` taken from `part`."""

    def draws(count: int) -> Moments:
        old, new = whole.draws(count), part.draws(count)
        mean = old.mean.index_copy(2, rows, new.mean)
        return Moments(mean, old.variance.index_copy(2, rows, new.variance))

    moments = {
        name: getattr(whole, name).index_copy(1, rows, getattr(part, name))
        for name in ("mean", "variance", "noise", "posterior")
    }
    return replace(whole, **moments, _draws=draws)
