"""Computing one work unit."""

import hashlib
import json
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import CPU, without_gradients
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.registry import as_sequential, as_static
from torchdisc.criteria.scoring import score_designs
from torchdisc.gaussian.marginals import marginals
from torchdisc.search.optimize import DesignProblem, best_design
from torchdisc.search.ranking import best_or_central
from torchdisc.simulation.paths import SequentialRuns
from torchdisc.simulation.rates import Truth
from torchdisc.simulation.static import static_tallies
from torchdisc.study.building import build_criterion, build_fitting
from torchdisc.study.loading import LoadedStudy
from torchdisc.study.plan import Cell, Plan, Unit

Payload = dict[str, Any]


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
        exact = None
        if len(problem.rivals) == 2:
            everything = torch.cat([begun.existing, design.points])
            exact = score_designs(
                problem.rivals, problem.prior, everything, as_static("hit_rate")
            ).item()
        points = torch.cat([start, design.points]).tolist()
        return {"points": points, "value": design.value, "exact_hit_rate": exact}

    def _simulate(
        self, cell: Cell, problem: DesignProblem, unit: Unit, design: Payload | None
    ) -> Payload:
        rivals, draws = problem.rivals, range(unit.start, unit.stop)
        truths = [Truth(rival, index) for index, rival in enumerate(rivals)]
        fitting = None
        if unit.kind == "fitted":
            fitting = build_fitting(self._loaded.study, rivals, self._plan.verdict)
        if design is not None:
            points = torch.cat([problem.existing, problem.existing.new_tensor(design["points"])])
            tallies = static_tallies(
                rivals, problem.prior, points[None], truths, draws, cell.draw_seed, fitting
            )
            return {"design": fingerprint(design["points"]), **_stored(tallies)}

        start, candidates = self._loaded.start, problem.candidates
        if not len(start) + len(problem.existing):
            start = candidates[
                best_or_central(torch.zeros_like(candidates[:, 0]), candidates), None
            ]
        sizes = [size + len(problem.existing) for size in cell.sizes]
        rule, begun = as_sequential(self._criteria[cell.criterion]), _begun(problem, start)
        judge = fitting.at(begun.all_sites) if fitting else None
        by_truth = [
            SequentialRuns(begun, sizes, rule, truth, judge, cell.draw_seed).run(draws, keep=False)[
                0
            ]
            for truth in truths
        ]
        return _stored(torch.stack(by_truth, dim=1))


def _stored(tallies: Tensor) -> Payload:
    """Tallies (sizes, T, M, 4) as the format has them, with the last count apart if it is not 0."""
    stored = {"tallies": tallies[..., :-1].tolist()}
    return stored | {"unconfirmed": tallies[..., -1].tolist()} if tallies[..., -1].any() else stored


def read_tallies(payload: Payload) -> Tensor:
    """A simulation unit's tallies, (sizes, T, M, 4)."""
    tallies = torch.tensor(payload["tallies"], dtype=torch.float64, device=CPU)
    unconfirmed = tallies.new_tensor(payload.get("unconfirmed", 0)).expand(tallies.shape[:-1])
    return torch.cat([tallies, unconfirmed.unsqueeze(-1)], dim=-1)


def _begun(problem: DesignProblem, start: Tensor) -> DesignProblem:
    """The problem with the study's starting sites among the existing ones."""
    existing = torch.cat([problem.existing, start])
    at = marginals(problem.rivals, problem.prior, existing[None])
    at.require_regular(lambda _: "the existing sites followed by study.start")
    return problem._replace(existing=existing)
