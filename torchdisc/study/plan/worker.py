"""Computing one work unit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from torchdisc._checks import CPU, without_gradients
from torchdisc._memory import asking_once
from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.mutual_information import Subject, subject_of
from torchdisc.criteria.ranking import best_or_central
from torchdisc.criteria.scoring import score_designs
from torchdisc.criteria.static.baselines import RANDOM_DESIGNS, Random
from torchdisc.criteria.static.hit_rate import HitRate
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.verdict import Procedure
from torchdisc.models.process import GaussianProcess, has_proper_priors, has_responses
from torchdisc.search.optimize import (
    DesignProblem,
    beliefs,
    best_design,
    mean_kriging_variance,
    on_the_domain,
)
from torchdisc.simulation.gain import Contrasts
from torchdisc.simulation.runs.batches import Keep
from torchdisc.simulation.runs.strategy import LOOKAHEAD, RunRule, Strategy
from torchdisc.simulation.sequential import sequential_runs
from torchdisc.simulation.static import static_tallies
from torchdisc.simulation.truths import Truth, truths_at
from torchdisc.study.file.building import build_criterion, build_procedure, swept
from torchdisc.study.file.loading import LoadedStudy
from torchdisc.study.plan.identity import fingerprint
from torchdisc.study.plan.payloads import (
    Payload,
    gain_payload,
    of_one_size,
    run_payloads,
    tally_payload,
)
from torchdisc.study.plan.work import Cell, Kind, Plan, Task, Unit, random_block


class Worker:
    """Computes the tasks of one plan, and keeps the design problems that it last built."""

    def __init__(self, loaded: LoadedStudy, plan: Plan) -> None:
        self._loaded, self._plan = loaded, plan
        self._specs = {spec.title: spec for spec in loaded.settings.criteria}
        self._criteria = {title: build_criterion(spec) for title, spec in self._specs.items()}
        self._problems = lru_cache(maxsize=8)(self._build)

    @without_gradients
    @asking_once()
    def compute(self, task: Task, design: Payload | None) -> dict[Unit, Payload]:
        """Return the task's units. `design` is the result of the row's search, if needed."""
        cell = self._plan.cells[task.cell].model_copy(update={"sizes": list(task.sizes)})
        if len(task.sizes) > 1 and self._criteria[cell.criterion] == LOOKAHEAD:
            # Each size has paths of its own.
            parts = (self.compute(task._replace(sizes=(size,)), None) for size in task.sizes)
            return {unit: result for part in parts for unit, result in part.items()}
        problem = self._problem(cell, task.kind)
        units = [Unit(cell.row(size), task.kind, task.start, task.stop) for size in task.sizes]
        try:
            if task.kind == "search":
                return {units[0]: self._search(cell, problem)}
            result = self._simulate(cell, problem, task, design)
            return {unit: of_one_size(result, index) for index, unit in enumerate(units)}
        except ValueError as error:
            where = "".join(f", {key} = {value:g}" for key, value in cell.settings.items())
            sizes = ", ".join(map(str, cell.sizes))
            raise ValueError(
                f"criterion {cell.criterion!r}, n = {sizes}{where}: {error}"
            ) from error

    @without_gradients
    def sample(self, task: Task) -> None:
        """Do work like that of a task of draws, at a random design, so that it can be timed."""
        cell, design = self._plan.cells[task.cell], None
        if not cell.sequential:
            problem = self._problem(cell, task.kind)
            design = {"points": best_design(problem, task.sizes[0], Random(), 0).points.tolist()}
        self.compute(task, design)

    def _problem(self, cell: Cell, kind: Kind) -> DesignProblem:
        """Return the cell's problem, on the device that the plan gives this work to."""
        return self._problems(tuple(cell.settings.items()), kind in cell.on_gpu)

    def _build(self, settings: tuple[tuple[str, float], ...], on_gpu: bool) -> DesignProblem:
        loaded = self._loaded if on_gpu else replace(self._loaded, device=CPU)
        models = loaded.models(swept(loaded.study, dict(settings)))
        return loaded.problem(models)._replace(guides={})

    def _search(self, cell: Cell, problem: DesignProblem) -> Payload:
        criterion, spec = self._criteria[cell.criterion], self._specs[cell.criterion]
        assert isinstance(criterion, Static | Incremental)
        start = self._loaded.start.to(problem.candidates.device)
        start = start if isinstance(criterion, Incremental) else start[:0]
        begun = _begun(problem, start)
        count = self._loaded.settings.starts
        size = cell.sizes[0] - len(start)
        design = best_design(begun, size, criterion, cell.search_seed, count, spec.map_loss)
        points = torch.cat([start, design.points]).tolist()
        exact = None
        if (
            len(problem.rivals) == len(self._plan.truths) == 2
            and self._procedure(problem, "known").is_plain
            and not problem.given
        ):
            designs = [torch.cat([begun.existing, design.points])]
            if cell.averaged:
                designs = [self._random_design(cell, problem, k) for k in range(RANDOM_DESIGNS)]
            rates = score_designs(problem.rivals, problem.prior, torch.stack(designs), HitRate())
            exact = rates.mean().item()
        value = None if cell.averaged else design.value
        found = {"points": points, "value": value, "exact_hit_rate": exact}
        if spec.rates_the_map:
            found["kriging_variance"] = mean_kriging_variance(problem, design.points).item()
        return found

    def _simulate(
        self, cell: Cell, problem: DesignProblem, task: Task, design: Payload | None
    ) -> Payload:
        rivals, draws = problem.rivals, range(task.start, task.stop)
        sources = rivals
        if self._loaded.settings.truth == "stated":
            sources = [replace(rival, unknowns=None) for rival in rivals]
        truths = [Truth(sources[index], index) for index in self._plan.truths]
        procedure = self._procedure(problem, task.kind)
        truths = truths_at(truths, problem, procedure)[0]
        if cell.sequential:
            return self._sequential(cell, problem, procedure, truths, draws)
        if design is None:
            points = self._random_design(cell, problem, random_block(task.start)[0])
        else:
            points = torch.cat([problem.existing, problem.existing.new_tensor(design["points"])])
        tallies = static_tallies(
            rivals, problem.prior, points[None], truths, draws, cell.draw_seed, procedure
        )
        return tally_payload(tallies) | (
            {"design": fingerprint(design["points"])} if design else {}
        )

    def _sequential(
        self,
        cell: Cell,
        problem: DesignProblem,
        procedure: Procedure,
        truths: list[Truth],
        runs: range,
    ) -> Payload:
        settings = self._loaded.settings
        candidates = problem.candidates
        start = self._loaded.start.to(candidates.device)
        rule = self._criteria[cell.criterion]
        assert isinstance(rule, RunRule)
        has_start = len(start) + len(problem.existing) + settings.random_start
        if not (has_start or _chooses_the_first_site(rule, problem.rivals)):
            ties = torch.zeros_like(candidates[:, 0])
            start = candidates[best_or_central(ties, problem.space(candidates)), None]
        sizes = [size + len(problem.existing) for size in cell.sizes]
        q = self._specs[cell.criterion].q or settings.q
        strategy = Strategy(rule, q, paired=settings.paired, random_start=settings.random_start)
        begun = _begun(problem, start)
        if len(start):  # These need not be candidates.
            begun = on_the_domain(begun, beliefs(begun.given))
            truths = [truth.among(begun.all_sites) for truth in truths]
        # A policy that draws from torch's own generator then does so alike on every rank.
        with torch.random.fork_rng(
            [] if candidates.is_cpu else [candidates.device], bool(self._loaded.code)
        ):
            if self._loaded.code:
                torch.manual_seed((cell.draw_seed + runs.start) % 2**63)
            keep: Keep = "paths" if settings.keep or settings.contrasts else "records"
            totals, records = sequential_runs(
                begun, sizes, strategy, procedure, truths, runs, cell.draw_seed, keep
            )
        tallies = torch.stack([sums.tallies for sums in totals], dim=1)
        found = tally_payload(tallies) | run_payloads(truths, records, sizes, settings)
        if not settings.contrasts:
            return found
        draws = Contrasts(begun, settings.contrasts, cell.draw_seed)
        return found | gain_payload(draws.at_sizes(truths, runs, records, sizes), settings.paired)

    def _random_design(self, cell: Cell, problem: DesignProblem, number: int) -> Tensor:
        """Return a random design after the existing sites. The cell's search shows number 0."""
        seed = cell.search_seed + (number << 128)
        design = best_design(problem, cell.sizes[0], Random(), seed)
        return torch.cat([problem.existing, design.points])

    def _procedure(self, problem: DesignProblem, kind: Kind) -> Procedure:
        study = self._loaded.study
        return build_procedure(study, problem.rivals, self._plan.verdict, kind == "fitted")


def _chooses_the_first_site(rule: RunRule, rivals: Sequence[GaussianProcess]) -> bool:
    """Say whether runs without a start begin from no data.

    Those that a released format can hold begin at the central candidate, so that their rows stand.
    """
    is_about_parameters = Subject.PARAMETERS in (subject_of(rule) or Subject.RIVAL)
    is_newer = is_about_parameters or has_responses(rivals) or len(rivals) == 1
    return is_newer and has_proper_priors(rivals)


def _begun(problem: DesignProblem, start: Tensor) -> DesignProblem:
    """Return the problem with the study's starting sites among the existing ones."""
    existing = torch.cat([problem.existing, start])
    at = marginals([rival.typical() for rival in problem.rivals], problem.prior, existing[None])
    at.require_regular(lambda _: "the existing sites followed by study.start")
    return problem._replace(existing=existing).without_recorded()
