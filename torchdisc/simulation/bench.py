"""Simulated experiments that the caller steps by hand."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._checks import MAX_SITES, Array, as_count, without_gradients
from torchdisc._memory import asking_once, memory_available
from torchdisc.inference.integral.evidence import has_unknowns, integrands_for
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.inference.verdict import as_procedure
from torchdisc.models.model import ModelLike
from torchdisc.models.process import has_equations
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.fields.fixed_field import FieldSource, FixedField
from torchdisc.simulation.fields.true_field import SharedFields, TrueField
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.runs import integrating, resampling
from torchdisc.simulation.runs.analysts import Analyst, KnownAnalyst
from torchdisc.simulation.runs.integrating import IntegratingAnalyst, PriorTables
from torchdisc.simulation.runs.resampling import ResamplingAnalyst
from torchdisc.simulation.runs.run_posterior import run_work
from torchdisc.simulation.runs.stepping import SteppedRuns
from torchdisc.simulation.streams import as_seed
from torchdisc.simulation.truths import as_truths, true_parameters

_PER_CANDIDATE = 8


class Runs:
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

    Examples:
        >>> models, sites = [td.matern(0.5), td.matern(2.5)], td.grid([(0, 4)], 21)
        >>> runs = td.Runs(models, sites, runs=500, seed=0)
        >>> runs.observe([9, 10, 11]).shape
        torch.Size([2, 500, 3])
        >>> runs.posterior.probabilities.mean(1).round(decimals=1).tolist()
        [[0.8, 0.2], [0.2, 0.8]]
    """

    _reserved = MAX_SITES  # For runs pickled by an earlier release, whose memory is not checked.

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
    ) -> None:
        problem = as_problem(models, candidates, None, prior, Spacing(replicates=replicates))
        problem = problem._replace(candidates=problem.candidates.clone())
        as_procedure(problem.rivals)  # Warns of what would be idle.
        truths = [own.among(problem.candidates) for own in as_truths(truth, models, problem.rivals)]
        size = as_count(size, "size")
        self._batch = torch.Size([len(truths), as_count(runs, "runs")])
        self._is_known = not (has_unknowns(problem.rivals) or has_equations(problem.rivals))
        integrands = [] if self._is_known else integrands_for(problem.rivals, problem.candidates)
        _require_memory(problem, integrands, self._batch, size)
        self._integrands, self._reserved = integrands, size
        indices, count = torch.arange(runs, device=problem.prior.device), self._batch.numel()
        fields = [
            FieldSource(own, problem).drawn(
                KeyedNumbers.of(as_seed(seed), own.position(len(models)), indices)
            )
            for own in truths
        ]
        normals = [
            field.numbers.normals(Use.PARAMETERS, own.width)
            for field, own in zip(fields, truths, strict=True)
        ]
        self._parameters = true_parameters(truths, normals)

        field = TrueField(
            SharedFields(None, problem, self._is_known), FixedField.joined(fields), size
        )
        analyst: Analyst
        if self._is_known:
            analyst = KnownAnalyst(field.krigings[0], problem)
        elif has_equations(problem.rivals):
            analyst = ResamplingAnalyst(problem, integrands, count)
        else:
            tables = PriorTables(integrands, problem, integrands[0].fewest_sites)
            analyst = IntegratingAnalyst(
                tables, count, size, "reread" if tables.seldom_move else "move"
            )
            tables.release()
        self._runs = SteppedRuns(problem, field, analyst, count)
        self._posterior: Posterior | None = None

    @property
    def x(self) -> Tensor:
        """The measured sites, (T, R, n, d)."""
        return self._runs.problem.candidates[self._runs.path].unflatten(0, self._batch)

    @property
    def y(self) -> Tensor:
        """The observations there, (T, R, n) or (T, R, n, O)."""
        return self._runs.y.unflatten(0, self._batch).clone()

    @property
    def available(self) -> Tensor:
        """The candidates that each run may still measure, (T, R, N)."""
        usable = self._runs.usable().index_select(-1, self._places.clamp_min(0))
        usable &= self._places >= 0
        return usable.unflatten(0, self._batch)

    @property
    def true_parameters(self) -> dict[str, Tensor]:
        """By name, (T, R), or (T, R, k) for k components; NaN where a truth has none."""
        return {name: own.clone() for name, own in self._parameters.items()}

    @property
    def posterior(self) -> Posterior:
        """Given each run's observations so far, with the leading shape (T, R).

        Its probabilities, and predictions at the candidates, are quick until the next `observe`.
        """
        self._posterior = self._posterior or self._runs.posterior(self._batch)
        return self._posterior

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
        sites, runs = self._checked(index), self._runs
        size = runs.size + sites.shape[-1]
        if size > self._reserved:
            _require_memory(runs.problem, self._integrands, self._batch, size, copied=size - 1)
        self._posterior = None
        with compiled.expecting(run_work(runs.problem, len(sites), size, self._is_known)):
            for site in sites.unbind(-1):
                runs.measure(site)
        return runs.y[:, size - sites.shape[-1] :].unflatten(0, self._batch).clone()

    @cached_property
    def _places(self) -> Tensor:
        """The place of each of the caller's candidates among the problem's, (N,).

        It is −1 for those that were left out, because an equation is undefined there.
        """
        problem = self._runs.problem
        kept = torch.arange(len(problem.candidates), device=problem.prior.device)
        rows = kept if problem.rows is None else problem.rows
        return kept.new_full((len(problem.targets),), -1).index_copy_(0, rows, kept)

    def _checked(self, index: Array) -> Tensor:
        """Return the places (T · R, q) of these candidates among those that can be measured."""
        problem = self._runs.problem
        count, sites = len(self._places), torch.as_tensor(index, device=problem.prior.device)
        if sites.is_floating_point() or sites.is_complex() or sites.dtype == torch.bool:
            raise ValueError(
                f"index must hold whole numbers, the positions of candidates; not {sites.dtype}"
            )
        if sites.ndim != 1 and (
            sites.ndim != 3
            or any(k not in (1, own) for k, own in zip(sites.shape, self._batch, strict=False))
        ):
            shape = "({}, {}, q)".format(*self._batch)
            raise ValueError(f"index must have shape (q,) or {shape}, not {tuple(sites.shape)}")
        if self._runs.size + sites.shape[-1] > MAX_SITES:
            raise ValueError(f"a run is limited to {MAX_SITES:,} observations")
        if ((sites < 0) | (sites >= count)).any():
            raise ValueError(f"index must lie between 0 and {count - 1}, for {count} candidates")
        sites = sites.long().expand(*self._batch, -1).flatten(0, 1)
        places = self._places[sites]
        is_refused = (places < 0) | ~self._runs.usable().gather(-1, places.clamp_min(0))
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


def _require_memory(
    problem: DesignProblem,
    integrands: list[Integrand],
    batch: torch.Size,
    size: int,
    copied: int = 0,
) -> None:
    """Refuse runs (T, R) of `size` observations that the device could not hold.

    Runs that outgrow their memory also hold the earlier one, for `copied` observations.
    """
    sites, available = problem.candidates, memory_available(problem.candidates.device)

    def doubles(observations: int) -> int:
        if not integrands:
            return len(problem.rivals) * len(sites) * observations
        if has_equations(problem.rivals):
            return resampling.doubles_per_run(integrands)
        return integrating.doubles_per_run(integrands, sites, observations)

    # A field, its noise and the forecasts of a step come to a few numbers for each candidate.
    each = 8 * (doubles(size) + (doubles(copied) if copied else 0) + _PER_CANDIDATE * len(sites))
    if available is not None and each * batch.numel() > available:
        fitting = available // (2 * each * batch[0])
        raise ValueError(
            f"{batch[1]:,} runs of {size} observations under {batch[0]} truth(s) need about "
            f"{each * batch.numel() / 2**30:,.1f} GiB on {sites.device}, which has "
            f"{available / 2**30:,.1f}. Take about {max(fitting, 1):,} runs at a time, each time "
            "with another seed; or fewer observations; or simulate_sequential, which works "
            "through any number of runs in batches and takes a rule of your own as its policy"
        )
