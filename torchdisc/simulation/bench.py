"""Simulated experiments that the caller steps by hand."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._checks import Array, as_count, without_gradients
from torchdisc._memory import asking_once
from torchdisc._pickling import Rebuilt
from torchdisc.criteria.base import without_nan
from torchdisc.criteria.ranking import best
from torchdisc.criteria.registry import (
    CriterionLike,
    as_next_site_rule,
    fewest_models,
    for_next_sites,
)
from torchdisc.criteria.rules import Candidates, PosteriorView, as_rule
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.inference.verdict import VerdictRule, as_procedure
from torchdisc.models.model import ModelLike, as_model, as_process, as_stated_rivals
from torchdisc.search.optimize import NoRoomError, as_problem
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.fields.fixed_field import FixedField, WholeField, field_source, joined
from torchdisc.simulation.fields.free_sites import measured_next
from torchdisc.simulation.fields.true_field import SharedFields, TrueField
from torchdisc.simulation.gain import Contrasts, mean_gain, require_from_the_priors
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.requests import (
    as_free_sites,
    as_places,
    candidate_places,
    positions_of,
    require_memory,
    require_room,
)
from torchdisc.simulation.runs.posterior import run_work, without_memory
from torchdisc.simulation.runs.shown import ShownPosterior
from torchdisc.simulation.runs.stepper import RunSetup, RunState, measure
from torchdisc.simulation.sequential_rates import InformationGain
from torchdisc.simulation.streams import as_seed
from torchdisc.simulation.truths import Truth, as_truths, true_parameters


class _FreeData(NamedTuple):
    """What R runs have seen, with any gradients."""

    x: Tensor
    y: Tensor
    places: Tensor
    """Which of the problem's candidates each site is, (R, n); −1 for one that `measure` took."""


class Runs(Rebuilt):
    """Many simulated experiments that are stepped together, R under each of T truths.

    A seed, a truth and a run fix the value at every candidate, whichever sites are asked for and in
    whatever order. They are the fields of `simulate_sequential` with `paired=True`.

    Args:
        models: The rivals; or one model, to learn about its parameters.
        candidates: The sites to choose from, (N, d). The runs are on their device.
        runs: Experiments for each truth, R.
        seed: Fixes the fields.
        truth: The one model to draw from; by default each rival in turn. Its unknown
            parameters are drawn from their priors, anew for each run.
        prior: The rivals' probabilities, (M,); equal by default.
        replicates: Whether a site may be measured again, with new noise.
        size: How many observations to reserve memory for. A run may take more, but then the memory
            is copied from time to time. Runs that the device cannot hold are refused.
        fit: What every rival estimates anew whenever the posterior is read.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.

    Examples:
        >>> models, sites = [td.matern(0.5), td.matern(2.5)], td.grid([(0, 4)], 21)
        >>> runs = td.Runs(models, sites, runs=500, seed=0)
        >>> runs.observe([9, 10, 11]).shape
        torch.Size([2, 500, 3])
        >>> runs.posterior.probabilities.mean(1).round(decimals=1).tolist()
        [[0.8, 0.2], [0.2, 0.8]]
    """

    _state: RunState
    _shown: Posterior | None
    _truths: Sequence[tuple[Truth, KeyedNumbers]] = ()
    """Each truth with its runs' random numbers. A pickle from an earlier release has none."""
    _free: _FreeData | None = None
    """The data, once the runs have left the candidates."""

    @without_gradients
    @asking_once()
    def __init__(
        self,
        models: Sequence[ModelLike],
        candidates: Array,
        *,
        runs: int,
        seed: int,
        truth: ModelLike | None = None,
        prior: Array | None = None,
        replicates: bool = False,
        size: int = 16,
        fit: FitLike = None,
        reml: bool = False,
        verdict: VerdictRule = "bic",
    ) -> None:
        self._set_up(models, candidates, prior, replicates, size, fit, reml, verdict)
        problem = self._setup.problem
        truths = as_truths(truth, models, problem.rivals)
        self._batch = torch.Size([len(truths), as_count(runs, "runs")])
        require_memory(self._setup, self._batch, self._setup.size)
        # The copy of a truth that is one of the models has to be one of their copies.
        pairs = zip(models, self._arguments["models"], strict=True)
        if copies := [copy for model, copy in pairs if model is truth]:
            kept_truth = copies[0]
        elif truth is None or isinstance(truth, str):
            kept_truth = truth
        else:
            kept_truth = as_model(as_process(truth, "truth"))
        self._origin: dict[str, Any] = {"runs": runs, "seed": as_seed(seed), "truth": kept_truth}
        """What the fields follow from."""

        truths = [truth.among(problem.candidates) for truth in truths]
        indices = torch.arange(runs, device=problem.prior.device)
        self._truths = [
            (source, KeyedNumbers.of(self._origin["seed"], source.position(len(models)), indices))
            for source in truths
        ]
        fields = [field_source(source, problem).drawn(keys) for source, keys in self._truths]
        normals = [keys.normals(Use.PARAMETERS, source.width) for source, keys in self._truths]
        self._start(joined(fields), true_parameters(truths, normals))

    @property
    def x(self) -> Tensor:
        """The measured sites, (T, R, n, d)."""
        return self._data[0].unflatten(0, self._batch).clone()

    @property
    def y(self) -> Tensor:
        """The observations there, (T, R, n) or (T, R, n, O)."""
        return self._data[1].unflatten(0, self._batch).clone()

    @property
    def available(self) -> Tensor:
        """The candidates that each run may still measure, (T, R, N)."""
        usable = self._state.usable().index_select(-1, self._places.clamp_min(0))
        usable &= self._places >= 0
        return usable.unflatten(0, self._batch)

    @property
    def true_parameters(self) -> dict[str, Tensor]:
        """The truths' parameters by name, (T, R), or (T, R, k) for k components; NaN if absent."""
        return {name: values.clone() for name, values in self._parameters.items()}

    @property
    def posterior(self) -> Posterior:
        """The posterior given each run's observations so far, with the leading shape (T, R).

        Its probabilities, and predictions at the candidates, are quick until the next `observe`.
        """
        self._shown = self._shown or ShownPosterior(self._state.posterior, self._batch)
        return self._shown

    @asking_once()
    def observe(self, index: Array) -> Tensor:
        """Measure some candidates in every run. If this refuses an index, nothing has changed.

        Args:
            index: Their positions among the candidates: (q,) for all runs alike, or (T, R, q).

        Returns:
            The observations, (T, R, q); or (T, R, q, O) for several outputs.

        Examples:
            >>> models, sites = [td.matern(0.5), td.matern(2.5)], td.grid([(0, 4)], 21)
            >>> first, second = (td.Runs(models, sites, runs=3, seed=0) for _ in range(2))
            >>> torch.equal(first.observe([4, 7]), second.observe([7, 4]).flip(-1))
            True
        """
        places = as_places(index, self._state, self._places, self._batch)
        before = self._state.posterior.size
        size = before + places.shape[-1]
        if size > self._setup.size and not self._free:
            require_memory(self._setup, self._batch, size, copied=size - 1)
        self._measure(places)
        return self._data[1][:, before:].unflatten(0, self._batch).clone()

    @asking_once()
    def measure(self, sites: Array) -> Tensor:
        """Measure any sites in every run. If this refuses a site, nothing has changed.

        Each value is drawn given all that the run has seen, and so is any from `observe` after it.
        It is differentiable in the sites, unless it is a count or there is a detection limit.
        `x` and `y` keep those gradients.

        Args:
            sites: (q, d) for all runs alike, or (T, R, q, d).

        Returns:
            The observations, (T, R, q); or (T, R, q, O) for several outputs.

        Examples:
            >>> line = td.Model(response="normal(a*t, 1e-6)", inputs=["t"], unknown={"a": (1, 3)})
            >>> runs = td.Runs([line], [[0.0], [1.0]], runs=4, seed=0)
            >>> y = runs.measure([[0.5], [20.0]])
            >>> torch.allclose(y[..., 1], 20 * runs.true_parameters["a"])
            True
        """
        self._require_truths("measure")
        points = as_free_sites(sites, self._setup.problem, self._batch)
        before = self._state.posterior.size
        require_room(self._state, points.shape[1])
        self._measure_freely(points, points.new_full(points.shape[:2], -1).long())
        return self._data[1][:, before:].unflatten(0, self._batch).clone()

    @without_gradients
    @asking_once()
    def choose(self, criterion: CriterionLike | None = None, sites: Array | None = None) -> Tensor:
        """Return the site that a criterion would have each run measure next.

        Args:
            criterion: A rule for the next site; by default as in `simulate_sequential`.
            sites: What to choose from, (N, d) or (T, R, N, d); by default the available candidates.

        Returns:
            Positions among those sites, (T, R, 1), as `observe` takes them.

        Examples:
            >>> line = td.Model(response="normal(a*t, 1)", inputs=["t"], unknown={"a": (1, 3)})
            >>> runs = td.Runs([line], [[0.5], [2.0], [1.0]], runs=2, seed=0)
            >>> runs.choose("parameter_information").flatten().tolist()
            [1, 1]
        """
        problem, posterior = self._setup.problem, self._state.posterior
        models = self._arguments["models"]
        as_stated_rivals(models, fewest_models(criterion, models))
        rule = as_rule(as_next_site_rule(for_next_sites(criterion, problem.rivals)))
        posterior.updater.require_sites(posterior.size)
        view: PosteriorView = posterior
        if sites is None:
            points, usable = problem.candidates[None], self._state.usable()
        else:
            points = as_free_sites(sites, problem, self._batch)
            view = PosteriorView(without_memory(posterior.state))
            usable, view.screens = torch.ones_like(points[..., 0]).bool(), posterior.screens
        with compiled.expecting(run_work(problem, len(usable), posterior.size, False)):
            top, index = best(without_nan(rule.name, rule(view, Candidates(points, None, usable))))
        if not (top > -torch.inf).all():
            raise NoRoomError("some run has no site left that it can use")
        index = positions_of(problem, index) if sites is None else index
        return index.view(*self._batch, 1)

    @asking_once()
    def information_gain(self, contrasts: int = 100_000, seed: int = 0) -> InformationGain:
        """Bound what the runs have learnt about the rival and its parameters, on average.

        Each run's true parameters are set against draws from the priors. Nothing is counted for a
        parameter that is `"any"`. The bounds are differentiable in the sites of `measure`: through
        the observations or, if those are counts or censored, through their probabilities.

        Args:
            contrasts: How many draws of each rival's parameters, for each run.
            seed: Fixes those draws.

        Returns:
            An `InformationGain`.

        Examples:
            >>> slope = {"a": torch.distributions.Normal(0.0, 1.0)}
            >>> line = td.Model(response="normal(a*t, 1)", inputs=["t"], unknown=slope)
            >>> runs = td.Runs([line], [[3.0]], runs=2000, seed=0)
            >>> y = runs.observe([0])
            >>> gain = runs.information_gain(contrasts=1000)
            >>> bool(abs(gain.lower - 1.151) < 3 * gain.stderr)  # ½ log 10
            True
        """
        self._require_truths("information_gain")
        problem, terms = self._setup.problem, []
        require_from_the_priors([truth for truth, _ in self._truths], problem)
        draws = Contrasts(problem, contrasts, as_seed(seed))
        all_x, all_y = (data.unflatten(0, self._batch) for data in self._data)
        runs = torch.arange(self._batch[1], device=all_x.device)
        for (truth, keys), x, y in zip(self._truths, all_x, all_y, strict=True):
            terms.append(draws.by_run(truth, runs, keys.normals(Use.PARAMETERS, truth.width), x, y))
        return mean_gain(torch.stack(terms, dim=1), problem.prior)

    @property
    def _data(self) -> tuple[Tensor, Tensor]:
        """The sites (T · R, n, d) and the observations there."""
        posterior = self._state.posterior
        return (
            self._free[:2] if self._free else (posterior.updater.sites[posterior.path], posterior.y)
        )

    def _require_truths(self, call: str) -> None:
        if not self._truths:
            raise ValueError(f"these runs were pickled by a release without {call}; make them anew")

    def _measure_freely(self, sites: Tensor, places: Tensor) -> None:
        """Draw and take in values at sites (T · R, q, d), which are these candidates or else −1."""
        (x, y), state = self._data, self._state
        by_truth = (data.unflatten(0, self._batch) for data in (x, y, sites))
        each = zip(self._truths, *by_truth, strict=True)
        found = torch.cat([measured_next(*source, *data) for source, *data in each])
        earlier = self._free.places if self._free else state.posterior.path
        members = zip((x, y, earlier), (sites, found, places), strict=True)
        self._free, self._shown = _FreeData(*(torch.cat(pair, 1) for pair in members)), None
        with torch.no_grad():
            posterior = self._setup.off_the_tables(state.posterior)
            path = posterior.updater.added(sites.detach())
            for index, value in zip(path.unbind(1), found.detach().unbind(1), strict=True):
                posterior = posterior.observed(index, value)
        self._state = state._replace(posterior=posterior)

    def _set_up(
        self,
        models: Sequence[ModelLike],
        candidates: Array,
        prior: Array | None,
        replicates: bool,
        size: int = 16,
        fit: FitLike = None,
        reml: bool = False,
        verdict: VerdictRule = "bic",
    ) -> None:
        """Read the arguments that say how the runs are analysed, and keep them for a pickle."""
        problem = as_problem(
            models, candidates, None, prior, Spacing(replicates=replicates), fewest=1
        )
        problem = problem._replace(candidates=problem.candidates.clone())
        procedure = as_procedure(problem.rivals, fit, reml, verdict)
        self._setup = RunSetup(problem, procedure, as_count(size, "size"))
        self._arguments: dict[str, Any] = {
            "models": [as_model(rival) for rival in as_stated_rivals(models, 1)],
            "candidates": problem.targets.clone(),
            "prior": problem.prior,
            "replicates": replicates,
            "size": size,
            "fit": deepcopy(fit),
            "reml": reml,
            "verdict": verdict,
        }
        self._places = candidate_places(problem)

    def _start(self, field: WholeField, parameters: dict[str, Tensor]) -> None:
        setup = self._setup
        truth = TrueField(SharedFields(None, setup.problem, setup.is_known), field, setup.size)
        opening = setup.integrands[0].fewest_sites if setup.integrands else 1
        self._state = setup.start(truth, opening, "defer")
        setup.release_memory()
        self._parameters = parameters
        self._shown = None

    def _measure(self, places: Tensor) -> None:
        """Step every run through its sites (T · R, q), which are the problem's candidates."""
        setup, size = self._setup, self._state.posterior.size + places.shape[-1]
        if self._free:
            self._measure_freely(setup.problem.candidates[places], places)
            latest = self._free.y[:, size - places.shape[1] :].detach()
            for index, y in zip(places.T, latest.unbind(1), strict=True):
                self._state.field.observe(index, y)  # For what is still available.
            return
        self._shown, work = None, run_work(setup.problem, len(places), size, setup.is_known)
        with torch.no_grad(), compiled.expecting(work):
            for index in places.unbind(-1):
                self._state = measure(self._state, index)

    def _contents(self) -> dict[str, Any]:
        places = self._free.places if self._free else self._state.posterior.path
        index = positions_of(self._setup.problem, places).masked_fill(places < 0, -1)
        contents = {"arguments": self._arguments, "origin": self._origin, "index": index}
        return contents | ({"x": self._free.x.detach()} if self._free else {})

    @without_gradients
    @asking_once()
    def _rebuild(  # type: ignore[override]
        self,
        arguments: dict[str, Any],
        origin: dict[str, Any],
        index: Tensor,
        x: Tensor | None = None,
    ) -> None:
        """Set the runs up again, and measure the caller's candidates at `index` (T · R, n).

        Where that is −1, the site is the one in x (T · R, n, d).
        """
        if "seed" in origin:
            Runs.__init__(self, **arguments, **origin)
        else:
            self._set_up(**arguments)
            self._origin = origin
            self._batch = torch.Size(origin["shape"])
            places = origin["places"][self._places >= 0]
            if (places < 0).any() or (self._places[index] < 0).any():
                raise ValueError(
                    "these runs were pickled by a release that left out other candidates as "
                    "undefined; make them anew"
                )
            field = FixedField._make([*origin["tensors"], KeyedNumbers(origin["keys"]), places])
            self._start(field, origin["parameters"])
        for column, step in enumerate(index.split(1, dim=1)):
            if x is not None and step[0, 0] < 0:
                self._measure_freely(x[:, column, None], step)
            elif step.numel():
                self._measure(self._places[step])

    def _open_released(self, state: dict[str, Any]) -> None:
        """Rebuild runs that held their fields, but not the seed that those follow from."""
        runs = state["_runs"]
        problem, field = runs.problem, runs._field._drawn
        arguments = {
            "models": [as_model(rival) for rival in problem.rivals],
            "candidates": problem.targets,
            "prior": problem.prior,
            "replicates": problem.spacing.replicates,
        }
        origin = {
            "shape": tuple(state["_batch"]),
            "tensors": field[:3],
            "keys": field.numbers.keys,
            "places": candidate_places(problem),
            "parameters": state["_parameters"],
        }
        self._rebuild(arguments, origin, positions_of(problem, runs.path))
