"""Running a real experiment: ask for sites, tell what was measured."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import (
    MAX_SITES,
    Array,
    as_count,
    warn_of_odd_values,
    without_gradients,
)
from torchdisc._memory import asking_once, in_chunks
from torchdisc._pickling import Rebuilt
from torchdisc._progress import step
from torchdisc.analysis.comparison import Comparison, Weighing, weigh
from torchdisc.criteria.base import Incremental, Static, is_rule, without_nan
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION
from torchdisc.criteria.next_site import design_scores, extra_fields
from torchdisc.criteria.ranking import best_or_central
from torchdisc.criteria.registry import (
    CriterionLike,
    fewest_models,
    for_next_sites,
    given_observations,
)
from torchdisc.criteria.rules import Candidates, PosteriorView, as_rule
from torchdisc.criteria.static.evidence import evidence_for
from torchdisc.gaussian.limits import as_sites
from torchdisc.gaussian.marginals import Marginals, marginals
from torchdisc.gaussian.solvers import solver_for
from torchdisc.gaussian.solvers.state_space import has_states
from torchdisc.inference.domain import measurable, without_forecast
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.given import informed
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.posterior.parameters import at_medians
from torchdisc.inference.posterior.posterior import as_copies
from torchdisc.inference.posterior.state import PosteriorState, leaves_nothing_over
from torchdisc.inference.verdict import VerdictRule, as_procedure
from torchdisc.models.covariates import regressors_of
from torchdisc.models.equations.outputs import as_outputs, by_output
from torchdisc.models.model import ModelLike, as_model, as_rivals
from torchdisc.models.process import GaussianProcess
from torchdisc.models.site_checks import check_sites, column_names, require_one_order
from torchdisc.models.support import expect_ties
from torchdisc.search.opening import can_predict, opening_scores
from torchdisc.search.optimize import NoRoomError, as_stated_problem, check_size, require_noise
from torchdisc.search.records import CandidateFinder
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.runs.lookahead import planned_sites, rule_after_the_plan
from torchdisc.simulation.runs.strategy import LOOKAHEAD

_ALL_SITES = "the measured sites followed by the pending ones"


class Campaign(Rebuilt):
    """Chooses sites as the measurements come in.

    Sites that have been asked for are pending until they are told or cancelled, and later
    choices allow for them. A site that was written down with rounded coordinates takes the
    candidate that it plainly stands for.

    Args:
        models: The rivals.
        candidates: The sites to choose from, (N, d).
        criterion: The rule that scores the next site: by default `"predictive_kl"`, or
            `"mutual_information"` if any parameter is unknown. `"lookahead"` needs `size`.
        prior: The rivals' probabilities, (M,); equal by default.
        threshold: The posterior probability at which `ask` gives no more sites.
        min_distance: Between any two sites.
        replicates: Whether a site may be measured again, which needs noise, given or fitted.
        fit: What every rival estimates anew from all the data so far.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.
        tolerance: The standard error to reach in each log evidence that is sampled, however long
            it takes. By default 0.01, or 0.03 above 200 rows, within a limit on the work.
        seed: Fixes the random numbers of that sampling.
        size: The number of sites in all that `"lookahead"` plans for, when it is first asked.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> campaign = td.Campaign(models, td.grid([(0, 2)], 11), threshold=0.99)
        >>> x = campaign.ask(3)
        >>> campaign.tell(x, x[:, 0].sin())
        >>> campaign.comparison.probabilities.round(decimals=2).tolist(), campaign.done
        ([0.09, 0.91], False)
    """

    def __init__(
        self,
        models: Sequence[ModelLike],
        candidates: Array,
        *,
        criterion: CriterionLike | None = None,
        fit: FitLike = None,
        prior: Array | None = None,
        threshold: float | None = None,
        min_distance: float = 0.0,
        replicates: bool = False,
        reml: bool = False,
        verdict: VerdictRule = "bic",
        tolerance: float | None = None,
        seed: int = 0,
        size: int | None = None,
    ) -> None:
        self._columns = column_names(candidates)
        spacing = Spacing(min_distance, replicates)
        models = with_starting_noise(models, fit)
        fewest = fewest_models(criterion, models)
        problem = as_stated_problem(models, candidates, None, prior, Spacing(), fewest=fewest)
        usable = problem.candidates[measurable(problem.rivals, problem.candidates)]
        procedure = as_procedure(problem.rivals, fit, reml, verdict, threshold, tolerance, seed)
        self._procedure = procedure
        self._arguments = {
            "models": as_copies(models),
            "criterion": criterion,
            "fit": deepcopy(fit),
        }
        self._integrand = None
        if procedure.integrates:
            self._integrand = integrands_for(problem.rivals, usable)[0]
        if replicates:
            requests = procedure.fitting.requests if procedure.fitting else []
            fitted = [request.process for request in requests if request.frees_noise]
            require_noise([rival for rival in problem.rivals if rival not in fitted])
        candidates = problem.candidates.clone()
        spacing = spacing.among(candidates, problem.space)
        self._problem = problem._replace(candidates=candidates, spacing=spacing)
        self._finder = CandidateFinder(candidates, problem.space)
        if (criterion == LOOKAHEAD.name) != (size is not None):
            raise ValueError('criterion="lookahead" and size go together; give both or neither')
        self._size = None if size is None else as_count(size, "size")
        self._planned: Tensor | None = None
        criterion = rule_after_the_plan(problem, procedure) if size else criterion
        self._criterion = given_observations(for_next_sites(criterion, problem.rivals))
        if isinstance(self._criterion, Static):
            self._criterion = self._criterion.for_candidates(problem.candidates)
        self._x = self._pending = problem.existing
        self._y = by_output(problem.rivals[0], problem.existing.new_empty(0))
        self._weighing: Weighing | None = None
        self._is_lost = torch.zeros_like(candidates[:, 0], dtype=torch.bool)
        """Where the data leave some rival with no forecast, (N,)."""

    @property
    def x(self) -> Tensor:
        """The measured sites, (n, d)."""
        return self._x.clone()

    @property
    def y(self) -> Tensor:
        """The observations there, (n,) or (n, O)."""
        return self._y.clone()

    @property
    def pending(self) -> Tensor:
        """The sites that are still being measured, (q, d)."""
        return self._pending.clone()

    @property
    def comparison(self) -> Comparison:
        """The verdict so far."""
        if self._weighing is None:
            advice = "tell some measurements first"
            if self._integrand:
                fewest = self._integrand.fewest_sites
                advice = f'what is "any" needs at least {fewest} measurements, which must vary'
            raise ValueError(f"there is nothing to compare yet; {advice}")
        return self._weighing.comparison

    @property
    def done(self) -> bool:
        """Whether the comparison has a winner, whose probability has reached the threshold.

        With `fit`, values that are constant, or too few for what is fitted, never give one.
        """
        if self._procedure.threshold is None or self._weighing is None:
            return False
        return self.comparison.winner is not None

    @asking_once()
    def tell(self, x: Array, y: Array) -> None:
        """Add measurements, and weigh the rivals anew. If this raises, nothing has changed.

        Args:
            x: Any sites, (k, d). Those that were pending no longer are.
            y: The observations there, (k,); or (k, O), with NaN where an output is missing.

        Examples:
            >>> campaign = td.Campaign([td.matern(0.5), td.matern(2.5)], td.grid([(0, 2)], 5))
            >>> campaign.tell([[0.0], [0.7]], [0.2, 0.5])
            >>> campaign.y.tolist()
            [0.2, 0.5]
        """
        x = self._as_sites(x)
        y = as_outputs(y, x, self._problem.rivals).detach()
        all_x, all_y = torch.cat([self._x, x]), torch.cat([self._y, y])
        warn_of_odd_values(all_y, expect_ties(self._problem.rivals))
        if len(x) and self._can_weigh(as_sites(self._problem.rivals, all_x, "x"), all_y):
            rivals, prior = self._problem.rivals, self._problem.prior
            weighing = weigh(rivals, self._procedure, prior, all_x, all_y)
            self._is_lost = without_forecast(informed(weighing.state), self._problem.candidates)
            self._weighing = weighing
        self._x, self._y = all_x, all_y
        self._pending = self._pending_without(x)[0]

    def add_pending(self, x: Array) -> None:
        """Note sites that are being measured but were not chosen here.

        Args:
            x: The sites, (k, d).

        Examples:
            >>> campaign = td.Campaign([td.matern(0.5), td.matern(2.5)], td.grid([(0, 2)], 5))
            >>> campaign.add_pending([[0.5]])
            >>> campaign.pending.tolist()
            [[0.5]]
        """
        self._pending = torch.cat([self._pending, self._as_sites(x)])

    def cancel(self, x: Array) -> None:
        """Give up on pending sites; they may be chosen again.

        Args:
            x: Some of `pending`, (k, d).

        Examples:
            >>> campaign = td.Campaign([td.matern(0.5), td.matern(2.5)], td.grid([(0, 2)], 5))
            >>> campaign.cancel(campaign.ask(2)[:1])
            >>> len(campaign.pending)
            1
        """
        remaining, unmatched = self._pending_without(self._as_sites(x))
        if unmatched:
            raise ValueError(f"rows {unmatched} of x are not pending")
        self._pending = remaining

    @without_gradients
    @asking_once()
    def ask(self, count: int = 1) -> Tensor:
        """Choose the next sites, which become pending.

        Args:
            count: How many.

        Returns:
            The sites, (count, d), best first; (0, d) once `done`.

        Examples:
            >>> campaign = td.Campaign([td.matern(0.5), td.matern(2.5)], td.grid([(0, 2)], 5))
            >>> campaign.ask(2).tolist()
            [[1.0], [0.5]]
        """
        self._check_size(self._x, as_count(count, "count"))
        self._warn_of_unseen_levels()
        pending, candidates = self._pending, self._problem.candidates
        positions = self._problem.space(candidates)
        for index in range(0 if self.done else count):
            step(f"choosing site {index + 1} of {count}")
            scores = self._scores(pending)
            if not scores.max() > -torch.inf:
                raise _no_room(len(pending) - len(self._pending))
            pending = torch.cat([pending, candidates[best_or_central(scores, positions), None]])
        chosen = pending[len(self._pending) :].clone()
        self._pending = pending
        return chosen

    @without_gradients
    @asking_once()
    def scores(self) -> Tensor:
        """Return the criterion at every candidate, given the data and the pending sites.

        Returns:
            Scores (N,), with −inf where a candidate cannot be chosen.

        Examples:
            >>> campaign = td.Campaign([td.matern(0.5), td.matern(2.5)], td.grid([(0, 2)], 5))
            >>> campaign.tell([[0.0]], [0.2])
            >>> campaign.scores().round(decimals=2).tolist()
            [-inf, 2.52, 2.03, 2.0, 2.0]
        """
        return self._scores(self._pending)

    def _contents(self) -> dict[str, Any]:
        problem = self._problem
        arguments = {
            "candidates": problem.candidates,
            "prior": problem.prior,
            "threshold": self._procedure.threshold,
            "min_distance": problem.spacing.min_distance,
            "replicates": problem.spacing.replicates,
            "size": self._size,
        }
        return {
            "arguments": self._procedure.arguments() | arguments | self._arguments,
            "columns": self._columns,
            "x": self._x,
            "y": self._y,
            "pending": self._pending,
            "planned": self._planned,
        }

    def _rebuild(self, **contents: Any) -> None:
        super()._rebuild(**contents["arguments"])
        self.tell(contents["x"], contents["y"])
        self._columns, self._pending = contents["columns"], contents["pending"]
        self._planned = contents["planned"]

    def _open_released(self, state: dict[str, Any]) -> None:
        vars(self).update({"_columns": [], "_size": None, "_planned": None} | state)
        self._arguments = {
            "models": list(map(as_model, self._problem.rivals)),
            "criterion": LOOKAHEAD.name if self._size else self._criterion,
        }
        self._rebuild(**self._contents())

    def _check_size(self, measured: Tensor, count: int) -> None:
        """Refuse too many sites. Only a rule that reads forecasts can follow a long series."""
        problem, rule = self._problem, self._criterion
        reads_forecasts = isinstance(rule, Incremental) and rule.needs_y and not self._size
        if reads_forecasts and all(has_states(rival, measured) for rival in problem.rivals):
            measured = measured[:0]
        elif len(measured) > MAX_SITES:
            raise ValueError(
                f"criterion {rule.name!r} needs the covariances of all {len(measured):,} sites; "
                f"beyond {MAX_SITES:,}, use one that reads the observations, as the default does"
            )
        check_size(problem._replace(existing=measured), count)

    def _scores(self, pending: Tensor) -> Tensor:
        """Return the scores (N,) with these sites (q, d) pending."""
        design, points = torch.cat([self._x, pending]), self._problem.candidates[None]
        usable = ~(self._barred(design) | self._is_lost)
        if state := self._posterior():
            if len(pending) and not self._procedure.integrates:
                for rival in at_medians(state):
                    solver_for(rival, rival.entries(design)).require_regular(lambda _: _ALL_SITES)
            candidates = Candidates(points, pending[None], usable[None])
            scores = as_rule(self._criterion)(PosteriorView(state), candidates)[0]
        else:
            scores = self._scores_of_sites_alone(design).masked_fill(~usable, -torch.inf)
        scores = without_nan(self._criterion.name, scores)
        return self._with_the_plan(scores, design) if self._size else scores

    def _scores_of_sites_alone(self, design: Tensor) -> Tensor:
        """Score each candidate beside the sites (n, d), where no posterior is to be read."""
        problem, criterion = self._problem, self._criterion
        if isinstance(criterion, Incremental) and criterion.needs_y:
            return opening_scores(problem, design)
        is_fitted = self._procedure.fitting and self._weighing
        rivals = as_rivals(self.comparison.models, fewest=1) if is_fitted else problem.rivals
        at = self._marginals([rival.standardised() for rival in rivals], design)
        return design_scores(criterion, at, problem.candidates[None])[0]

    def _barred(self, design: Tensor) -> Tensor:
        """Return which candidates the sites (n, d) stand for or lie too close to, (N,)."""
        problem, candidates = self._problem, self._problem.candidates

        def clashes(part: slice) -> Tensor:
            return problem.spacing.clash(problem.space.distances(design, candidates[part])).any(0)

        is_barred = in_chunks(clashes, len(candidates), design.numel(), design.device, dim=-1)
        if not problem.spacing.replicates:
            is_barred[self._finder.taken_by(design)] = True
        return is_barred

    def _with_the_plan(self, scores: Tensor, design: Tensor) -> Tensor:
        """Return scores (N,) under which planned sites, while any are left, come in their order."""
        problem, size = self._problem._replace(existing=design), self._size or 0
        if self._planned is None:
            self._planned = planned_sites(problem.without_recorded(), size, self._procedure)
        gaps = problem.space.distances(self._planned, problem.candidates)
        is_left = ~(problem.space.distances(self._planned, design) == 0).any(-1)
        rows = gaps.argmin(-1)[is_left & (gaps.amin(-1) == 0)]
        rows = rows[scores[rows] > -torch.inf]
        ranks = torch.arange(len(rows), 0, -1, dtype=scores.dtype, device=scores.device)
        return (
            torch.full_like(scores, -torch.inf).index_put((rows,), ranks) if len(rows) else scores
        )

    def _posterior(self) -> PosteriorState | None:
        """Return the posterior, unless the criterion has no use for one or there is none yet."""
        criterion, rivals = self._criterion, self._problem.rivals
        if isinstance(criterion, Static) and criterion.integrates:
            return None
        if self._weighing:
            return self._weighing.state
        if self._integrand:
            # Under a stationary kernel every first site has the same information.
            are_alike = (
                is_rule(criterion, MUTUAL_INFORMATION) and evidence_for(rivals).ranks_openings
            )
            if are_alike or self._integrand.fewest_sites > 1:
                return None
        return PosteriorState.from_data(rivals, self._problem.prior, self._x[None], self._y[None])

    def _marginals(self, rivals: Sequence[GaussianProcess], design: Tensor) -> Marginals:
        """Return the rivals' distributions at the sites (n, d), which must be regular."""
        extra = extra_fields(self._criterion, rivals)
        at = marginals(rivals, self._problem.prior, design[None], extra)
        return at.require_regular(lambda _: _ALL_SITES)

    def _can_weigh(self, x: Tensor, y: Tensor) -> bool:
        """Say whether the data do more than settle what is "any", as the first few may not."""
        integrand = self._integrand
        return not integrand or (
            can_predict(integrand, x) and not leaves_nothing_over(integrand, x[None], y[None])
        )

    def _warn_of_unseen_levels(self) -> None:
        fitting = self._procedure.fitting
        for request in fitting.requests if fitting and len(self._y) else ():
            for term in regressors_of(request.process.mean_function):
                is_fitted = term.level is not None and term.parameter in request.overrides
                if is_fitted and term(self._problem.candidates).any() and not term(self._x).any():
                    warnings.warn(
                        f"some candidates have a level that no measured site has, so "
                        f"{term.parameter} keeps its stated value; measure one such site to fit it",
                        stacklevel=1,
                    )

    def _as_sites(self, x: Array) -> Tensor:
        require_one_order(x=column_names(x), candidates=self._columns)
        check_sites(self._problem.rivals, x=x)
        return as_sites(self._problem.rivals, x, "x", like=self._problem.candidates).detach()

    def _pending_without(self, x: Tensor) -> tuple[Tensor, list[int]]:
        """Return the pending sites less a match for each row of x, and the rows that had none."""
        waiting, unmatched = list(range(len(self._pending))), []
        all_gaps = self._problem.space.distances(x, self._pending).tolist()
        told = self._finder.rows_of(x) if waiting else [set() for _ in all_gaps]
        asked = self._finder.rows_of(self._pending)
        for row, gaps in enumerate(all_gaps):
            resolution = self._problem.spacing.resolution
            same = [site for site in waiting if gaps[site] <= resolution or asked[site] & told[row]]
            if same:
                waiting.remove(min(same, key=gaps.__getitem__))
            else:
                unmatched.append(row)
        return self._pending[torch.tensor(waiting, dtype=torch.long, device=x.device)], unmatched


def require_room(campaign: Campaign, x: Tensor, count: int) -> None:
    """Refuse now a `count` that `ask` would refuse only after weighing the rivals at x (n, d)."""
    problem = campaign._problem
    measured = as_sites(problem.rivals, torch.cat([campaign.x, x]), "x")
    campaign._check_size(measured, count)
    # Once a threshold is reached no site is asked for, so none need be left.
    if not problem.spacing.replicates and campaign._procedure.threshold is None:
        left = int((~campaign._barred(torch.cat([measured, campaign.pending]))).sum())
        if left < count:
            raise _no_room(left)


def _no_room(left: int) -> NoRoomError:
    return NoRoomError(
        f"only {left} more candidates can be used: the rest are measured, pending, too close, "
        "already known to working precision, or where an equation may be undefined"
    )
