"""Computing one work unit."""

import hashlib
import json
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import CPU, without_gradients
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.baselines import RANDOM_DESIGNS
from torchdisc.criteria.hit_rate import HitRate
from torchdisc.criteria.registry import as_sequential
from torchdisc.criteria.scoring import score_designs
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.verdict import Procedure
from torchdisc.search.optimize import DesignProblem, best_design
from torchdisc.search.ranking import best_or_central
from torchdisc.simulation.paths import SequentialRuns
from torchdisc.simulation.rates import Count
from torchdisc.simulation.static import static_tallies
from torchdisc.simulation.truths import Truth
from torchdisc.study.building import build_criterion, build_procedure
from torchdisc.study.loading import LoadedStudy
from torchdisc.study.plan import Cell, Kind, Plan, Unit

Payload = dict[str, Any]

_FURTHER_COUNTS = {"unconfirmed": Count.UNCONFIRMED, "sites_saved": Count.SITES_SAVED}


def fingerprint(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, allow_nan=False).encode()).hexdigest()


class Worker:
    def __init__(self, loaded: LoadedStudy, plan: Plan) -> None:
        self._loaded, self._plan = loaded, plan
        self._criteria = {spec.title: build_criterion(spec) for spec in loaded.study.study.criteria}
        self._problem = lru_cache(maxsize=8)(lambda settings: loaded.problem(dict(settings)))

    @without_gradients
    def compute(self, unit: Unit, design: Payload | None) -> Payload:
        """The unit's result; `design` is that of the cell's search, if the unit needs it."""
        cell = self._plan.cells[unit.cell]
        problem = self._problem(tuple(cell.settings.items()))
        try:
            if unit.kind == "search":
                return self._search(cell, problem)
            return self._simulate(cell, problem, unit, design)
        except ValueError as error:
            where = "".join(f", {key} = {value:g}" for key, value in cell.settings.items())
            sizes = ", ".join(map(str, cell.sizes))
            raise ValueError(
                f"criterion {cell.criterion!r}, n = {sizes}{where}: {error}"
            ) from error

    def _search(self, cell: Cell, problem: DesignProblem) -> Payload:
        criterion, start = self._criteria[cell.criterion], self._loaded.start
        start = start if isinstance(criterion, Incremental) else start[:0]
        begun = _begun(problem, start)
        count = self._loaded.study.study.starts
        design = best_design(begun, cell.sizes[0] - len(start), criterion, cell.search_seed, count)
        points, exact = torch.cat([start, design.points]).tolist(), None
        if len(problem.rivals) == 2 and self._procedure(problem, "known").is_plain:
            designs = [torch.cat([begun.existing, design.points])]
            if cell.averaged:
                designs = [self._random_design(cell, problem, k) for k in range(RANDOM_DESIGNS)]
            rates = score_designs(problem.rivals, problem.prior, torch.stack(designs), HitRate())
            exact = rates.mean().item()
        return {
            "points": points,
            "value": None if cell.averaged else design.value,
            "exact_hit_rate": exact,
        }

    def _simulate(
        self, cell: Cell, problem: DesignProblem, unit: Unit, design: Payload | None
    ) -> Payload:
        rivals, draws = problem.rivals, range(unit.start, unit.stop)
        sources = rivals
        if self._loaded.study.study.truth == "stated":
            sources = [replace(rival, unknowns=None) for rival in rivals]
        truths = [Truth(source, index) for index, source in enumerate(sources)]
        procedure, seed = self._procedure(problem, unit.kind), cell.draw_seed
        if cell.sequential:
            return _stored(self._sequential(cell, problem, truths, procedure, draws))
        if design is None:
            points = self._random_design(
                cell, problem, unit.start // cell.simulations[unit.kind][1]
            )
        else:
            points = torch.cat([problem.existing, problem.existing.new_tensor(design["points"])])
        tallies = static_tallies(
            rivals, problem.prior, points[None], truths, draws, seed, procedure
        )
        return _stored(tallies) | ({"design": fingerprint(design["points"])} if design else {})

    def _sequential(
        self,
        cell: Cell,
        problem: DesignProblem,
        truths: list[Truth],
        procedure: Procedure,
        runs: range,
    ) -> Tensor:
        start, candidates = self._loaded.start, problem.candidates
        if not len(start) + len(problem.existing):
            start = candidates[
                best_or_central(torch.zeros_like(candidates[:, 0]), problem.space(candidates)), None
            ]
        sizes = [size + len(problem.existing) for size in cell.sizes]
        rule, begun = as_sequential(self._criteria[cell.criterion]), _begun(problem, start)
        by_truth = [
            SequentialRuns(begun, sizes, rule, truth, procedure, cell.draw_seed).run(runs, False)[0]
            for truth in truths
        ]
        return torch.stack(by_truth, dim=1)

    def _random_design(self, cell: Cell, problem: DesignProblem, number: int) -> Tensor:
        """With the existing sites. Design 0 is the one that the cell's search shows."""
        seed = cell.search_seed + (number << 128)
        design = best_design(problem, cell.sizes[0], self._criteria[cell.criterion], seed)
        return torch.cat([problem.existing, design.points])

    def _procedure(self, problem: DesignProblem, kind: Kind) -> Procedure:
        study = self._loaded.study
        return build_procedure(study, problem.rivals, self._plan.verdict, kind == "fitted")


def _stored(tallies: Tensor) -> Payload:
    """Tallies (sizes, T, M, 5) as the format has them: three counts, and any others by name."""
    further = {key: tallies[..., count] for key, count in _FURTHER_COUNTS.items()}
    stored = {key: counts.tolist() for key, counts in further.items() if counts.any()}
    return {"tallies": tallies[..., : -len(further)].tolist(), **stored}


def read_tallies(payload: Payload) -> Tensor:
    """A simulation unit's tallies, (sizes, T, M, 5)."""
    tallies = torch.tensor(payload["tallies"], dtype=torch.float64, device=CPU)
    further = [
        tallies.new_tensor(payload.get(key, 0)).expand(tallies.shape[:-1])
        for key in _FURTHER_COUNTS
    ]
    return torch.cat([tallies, torch.stack(further, dim=-1)], dim=-1)


def _begun(problem: DesignProblem, start: Tensor) -> DesignProblem:
    """The problem with the study's starting sites among the existing ones."""
    existing = torch.cat([problem.existing, start])
    at = marginals([rival.typical() for rival in problem.rivals], problem.prior, existing[None])
    at.require_regular(lambda _: "the existing sites followed by study.start")
    return problem._replace(existing=existing).without_recorded()
