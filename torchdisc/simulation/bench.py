"""Simulated experiments that the caller steps by hand."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._checks import MAX_SITES, Array, as_count, without_gradients
from torchdisc._memory import asking_once, memory_available
from torchdisc._pickling import Rebuilt
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.inference.verdict import VerdictRule, as_procedure
from torchdisc.models.model import ModelLike, as_model, as_process, as_stated_rivals
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.fields.fixed_field import FixedField, field_source
from torchdisc.simulation.fields.true_field import SharedFields, TrueField
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.runs.posterior import run_work
from torchdisc.simulation.runs.shown import ShownPosterior
from torchdisc.simulation.runs.stepper import RunSetup, measure
from torchdisc.simulation.streams import as_seed
from torchdisc.simulation.truths import as_truths, true_parameters

_PER_CANDIDATE = 8  # The numbers that a field, its noise and the forecasts of a step come to.


class Runs(Rebuilt):
    """Many simulated experiments that are stepped together, R under each of T truths.

    A seed, a truth and a run fix the value at every candidate, whichever sites are asked for and in
    whatever order. They are the fields of `simulate_sequential` with `paired=True`.

    Args:
        models: The rivals.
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

    _shown: Posterior | None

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
        self._require_memory(self._setup.size)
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
        fields, normals = [], []
        for source in truths:
            numbers = KeyedNumbers.of(self._origin["seed"], source.position(len(models)), indices)
            fields.append(field_source(source, problem).drawn(numbers))
            normals.append(numbers.normals(Use.PARAMETERS, source.width))
        self._start(FixedField.joined(fields), true_parameters(truths, normals))

    @property
    def x(self) -> Tensor:
        """The measured sites, (T, R, n, d)."""
        return self._setup.problem.candidates[self._state.posterior.path].unflatten(0, self._batch)

    @property
    def y(self) -> Tensor:
        """The observations there, (T, R, n) or (T, R, n, O)."""
        return self._state.posterior.y.unflatten(0, self._batch).clone()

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

    @without_gradients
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
        places, before = self._checked(index), self._state.posterior.size
        size = before + places.shape[-1]
        if size > self._setup.size:
            self._require_memory(size, copied=size - 1)
        self._measure(places)
        return self._state.posterior.y[:, before:].unflatten(0, self._batch).clone()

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
        problem = as_problem(models, candidates, None, prior, Spacing(replicates=replicates))
        problem = problem._replace(candidates=problem.candidates.clone())
        procedure = as_procedure(problem.rivals, fit, reml, verdict)
        self._setup = RunSetup(problem, procedure, as_count(size, "size"))
        self._arguments: dict[str, Any] = {
            "models": [as_model(rival) for rival in as_stated_rivals(models)],
            "candidates": problem.targets.clone(),
            "prior": problem.prior,
            "replicates": replicates,
            "size": size,
            "fit": deepcopy(fit),
            "reml": reml,
            "verdict": verdict,
        }
        self._places = _places(problem)

    def _start(self, field: FixedField, parameters: dict[str, Tensor]) -> None:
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
        self._shown = None
        with compiled.expecting(run_work(setup.problem, len(places), size, setup.is_known)):
            for index in places.unbind(-1):
                self._state = measure(self._state, index)

    def _checked(self, index: Array) -> Tensor:
        """Return the places (T · R, q) of these candidates among those that can be measured."""
        problem, count = self._setup.problem, len(self._places)
        sites = torch.as_tensor(index, device=problem.prior.device)
        if sites.is_floating_point() or sites.is_complex() or sites.dtype == torch.bool:
            raise ValueError(
                f"index must hold whole numbers, the positions of candidates; not {sites.dtype}"
            )
        lengths = zip(sites.shape, self._batch, strict=False)
        broadcasts = sites.ndim == 3 and all(found in (1, wanted) for found, wanted in lengths)
        if sites.ndim != 1 and not broadcasts:
            shape = "({}, {}, q)".format(*self._batch)
            raise ValueError(f"index must have shape (q,) or {shape}, not {tuple(sites.shape)}")
        if self._state.posterior.size + sites.shape[-1] > MAX_SITES:
            raise ValueError(f"a run is limited to {MAX_SITES:,} observations")
        if ((sites < 0) | (sites >= count)).any():
            raise ValueError(f"index must lie between 0 and {count - 1}, for {count} candidates")
        sites = sites.long().expand(*self._batch, -1).flatten(0, 1)
        places = self._places[sites]
        is_refused = (places < 0) | ~self._state.usable().gather(-1, places.clamp_min(0))
        if not problem.spacing.replicates:
            is_refused |= (sites.unsqueeze(-1) == sites.unsqueeze(-2)).tril(-1).any(-1)
        if is_refused.any():
            row, place = is_refused.nonzero()[0].tolist()
            if places[row, place] < 0:
                raise ValueError(
                    f"candidate {int(sites[row, place])} cannot be measured: a model is NaN or "
                    "infinite there"
                )
            truth, run = divmod(row, self._batch[1])
            raise ValueError(
                f"run {run} of truth {truth} cannot measure candidate {int(sites[row, place])}: "
                "it has done so, or a rival knows its value to working precision. Keep to "
                "runs.available, or give the models noise and set replicates=True"
            )
        return places

    def _require_memory(self, size: int, copied: int = 0) -> None:
        """Refuse runs of `size` observations that the device could not hold.

        Runs that outgrow their memory also hold the earlier one, for `copied` observations.
        """
        setup, (truths, runs) = self._setup, self._batch
        sites = setup.problem.candidates

        def doubles(observations: int) -> int:
            if setup.is_known:
                return len(setup.problem.rivals) * len(sites) * observations
            return setup.doubles_per_run(observations)

        per_run = doubles(size) + (doubles(copied) if copied else 0) + _PER_CANDIDATE * len(sites)
        needed, available = 8 * per_run * truths * runs, memory_available(sites.device)
        if available is not None and needed > available:
            advised = max(1, available * runs // (2 * needed))
            raise ValueError(
                f"{runs:,} runs of {size} observations under {truths} truth(s) need about "
                f"{needed / 2**30:,.1f} GiB on {sites.device}, which has "
                f"{available / 2**30:,.1f}. Take about {advised:,} runs at a time, each time "
                "with another seed; or fewer observations; or simulate_sequential, which works "
                "through any number of runs in batches and takes a rule of your own as its policy"
            )

    def _contents(self) -> dict[str, Any]:
        index = _positions(self._setup.problem, self._state.posterior.path)
        return {"arguments": self._arguments, "origin": self._origin, "index": index}

    @without_gradients
    @asking_once()
    def _rebuild(self, arguments: dict[str, Any], origin: dict[str, Any], index: Tensor) -> None:  # type: ignore[override]
        """Set the runs up again, and measure the caller's candidates at `index` (T · R, n)."""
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
        self._measure(self._places[index])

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
            "places": _places(problem),
            "parameters": state["_parameters"],
        }
        self._rebuild(arguments, origin, _positions(problem, runs.path))


def _places(problem: DesignProblem) -> Tensor:
    """Return the place of each of the caller's candidates among the problem's, (N,).

    It is −1 for those that were left out, because an equation is undefined there.
    """
    kept = torch.arange(len(problem.candidates), device=problem.prior.device)
    return kept.new_full((len(problem.targets),), -1).index_copy_(
        0, _positions(problem, kept), kept
    )


def _positions(problem: DesignProblem, places: Tensor) -> Tensor:
    """Return the positions among the caller's candidates of some of the problem's."""
    return places if problem.rows is None else problem.rows[places]
