"""Laying a study out as cells, each named by what it computes."""

import itertools
import math

from torchdisc.analysis.comparison import require_estimable
from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.baselines import RANDOM_DESIGNS, Random
from torchdisc.criteria.scoring import extra_fields
from torchdisc.gaussian.marginals import moments
from torchdisc.inference.evidence import integrands_for
from torchdisc.inference.growing import can_grow
from torchdisc.inference.quadrature import grid_axes
from torchdisc.inference.surface import surface_form
from torchdisc.inference.verdict import Judge, VerdictRule
from torchdisc.search.optimize import DesignProblem, check_size
from torchdisc.simulation.streams import BLOCK
from torchdisc.study import identity
from torchdisc.study.building import build_criterion, build_procedure, is_sequential, swept
from torchdisc.study.devices import search_seconds
from torchdisc.study.loading import LoadedStudy
from torchdisc.study.schema import Settings
from torchdisc.study.work import Cell, Kind, Plan, most_draws

MAX_CELLS, MAX_UNITS = 100_000, 1_000_000
_BACKDROP = 4096

GPU_UNITS = 64
"""How many times larger a unit is on a GPU, so that each operation outweighs its launch."""

# On a CPU, a unit is a few seconds of one core's work.
_NORMALS_PER_UNIT = 2**27
_RUNS_PER_UNIT = 512
_FITTED_RUNS_PER_UNIT = {True: 64, False: 16}  # By whether the factors can be kept up.
_FITTED_DRAWS_PER_UNIT = {True: 2 * BLOCK, False: 128}  # By whether the fits share a surface.
_FIRST_RUNS, _FIRST_DRAWS = 32, 512  # Of a row with a target, unless its draws are cheap.
_UNKNOWN_RUNS = {True: 64, False: 4}  # By whether every evidence is a quadrature.
_UNKNOWN_DRAWS = {True: 2 * BLOCK, False: 512}


def make_plan(
    loaded: LoadedStudy, default_verdict: VerdictRule = "bic", least_for_gpu: float = math.inf
) -> Plan:
    """Lay out the work, and refuse now whatever would otherwise fail hours in.

    A row's search or draws go to a GPU if they would take one core `least_for_gpu` seconds.
    """
    study, settings = loaded.study, loaded.study.study
    if not settings.sizes:
        raise ValueError("study.sizes is missing or empty; list the design sizes under [study]")
    criteria = {spec.title: build_criterion(spec) for spec in settings.criteria}
    rows = len(loaded.variants) * settings.replicates * len(criteria) * len(settings.sizes)
    if rows > MAX_CELLS:
        raise ValueError(f"the study has {rows:,} rows; the limit is {MAX_CELLS:,}")

    cells: list[Cell] = []
    verdict = settings.verdict or default_verdict
    sites = {name: identity.sites_digest(own, loaded.layout) for name, own in loaded.inputs.items()}
    digests = {spec.title: identity.criterion_digest(spec) for spec in settings.criteria}
    for variant in loaded.variants:
        varied = swept(study, variant)
        models, problem = identity.models_digest(varied), loaded.problem(loaded.models(varied))
        _check(loaded, problem, list(criteria.values()))
        procedure = build_procedure(study, problem.rivals, verdict)
        fitting = procedure.fitting
        require_estimable(problem.rivals, procedure, problem.all_sites)
        judge = fitting.at(problem.all_sites) if fitting else None
        on_a_grid = _check_unknowns(problem, min(settings.sizes)) if study.has_unknowns else None
        for replicate, title in itertools.product(range(settings.replicates), criteria):
            sequential = is_sequential(criteria[title])
            for sizes in [settings.sizes] if sequential else [[n] for n in settings.sizes]:
                width = len(problem.rivals) * (sizes[0] + len(problem.existing))
                steps = _unit_sizes(sequential, width, judge, on_a_grid)
                averaged = isinstance(criteria[title], Random)
                seconds = _seconds(settings, problem, sequential, averaged, steps)
                on_gpu = [kind for kind, own in seconds.items() if own >= least_for_gpu]
                key = identity.cell_key(
                    models, digests[title], replicate, None if sequential else sizes[0]
                )
                name, draw_seed = identity.name_and_seed(key, sites, study.seed)
                cell = Cell(
                    name=name,
                    key=key,
                    settings=variant,
                    replicate=replicate,
                    criterion=title,
                    sizes=sizes,
                    sequential=sequential,
                    # The study's seed has 64 bits, so replicates cannot share one.
                    search_seed=study.seed + (replicate << 64),
                    draw_seed=draw_seed,
                    simulations=_simulations(settings, sequential, averaged, steps, on_gpu),
                    on_gpu=on_gpu,
                    averaged=averaged,
                )
                cells.append(cell)
    most = most_draws(problem.prior.tolist(), settings.stderr)
    units = sum(
        -(-max(total, most) // step) for cell in cells for total, step in cell.simulations.values()
    )
    if units > MAX_UNITS:
        raise ValueError(
            f"the study has {units:,} work units; the limit is {MAX_UNITS:,}. "
            "Raise study.unit_scale"
        )
    candidates = loaded.candidates.values
    resolved = study.model_dump(mode="json", exclude_none=True)
    resolved["study"]["verdict"] = verdict
    return Plan(
        study=resolved,
        inputs={section: sites.sha256 for section, sites in loaded.inputs.items() if sites.sha256},
        sites=sites,
        columns=loaded.candidates.names,
        forms=list(loaded.candidates.forms) if any(loaded.candidates.forms) else [],
        attributes=len(loaded.layout.attributes),
        prior=problem.prior.tolist(),
        cells=cells,
        backdrop=candidates[:: -(-len(candidates) // _BACKDROP)].tolist(),
        existing=problem.existing.tolist(),
        names=study.names if study.has_unknowns or settings.fit or settings.threshold else [],
    )


def _unit_sizes(
    sequential: bool, width: int, judge: Judge | None, on_a_grid: bool | None
) -> dict[Kind, tuple[int, int]]:
    """For each kind of simulation, the draws or runs of a unit, and what they are a multiple of."""
    if on_a_grid is not None:
        return {"known": ((_UNKNOWN_RUNS if sequential else _UNKNOWN_DRAWS)[on_a_grid], 1)}
    sizes: dict[Kind, tuple[int, int]] = {
        "known": (_RUNS_PER_UNIT, 1) if sequential else (_NORMALS_PER_UNIT // width, BLOCK)
    }
    if judge:
        is_quick = can_grow if sequential else surface_form
        is_fast = all(is_quick(own) for own in judge.free if own.width)
        sizes["fitted"] = (
            (_FITTED_RUNS_PER_UNIT if sequential else _FITTED_DRAWS_PER_UNIT)[is_fast],
            1,
        )
    return sizes


def _totals(settings: Settings, sequential: bool) -> dict[Kind, int]:
    return {
        "known": settings.runs if sequential else settings.draws,
        "fitted": settings.fit_runs if sequential else settings.fit_draws,
    }


def _seconds(
    settings: Settings,
    problem: DesignProblem,
    sequential: bool,
    averaged: bool,
    sizes: dict[Kind, tuple[int, int]],
) -> dict[Kind, float]:
    """Roughly, how much work of each kind a row has that can be done in large batches."""
    most, totals = (
        most_draws(problem.prior.tolist(), settings.stderr),
        _totals(settings, sequential),
    )
    seconds = {
        kind: (most or totals[kind]) / max(size, 1) / (RANDOM_DESIGNS if averaged else 1)
        for kind, (size, _) in sizes.items()
    }
    return seconds if sequential else {"search": search_seconds(len(problem.candidates)), **seconds}


def _simulations(
    settings: Settings,
    sequential: bool,
    averaged: bool,
    sizes: dict[Kind, tuple[int, int]],
    on_gpu: list[Kind],
) -> dict[Kind, tuple[int, int]]:
    totals, simulations = _totals(settings, sequential), {}
    for kind, (size, multiple) in sizes.items():
        scale = settings.unit_scale * (GPU_UNITS if kind in on_gpu else 1)
        step = multiple * max(1, round(min(size * scale, 1e18) / multiple))
        if settings.stderr:
            # Random designs are judged only once each has had its turn.
            is_cheap = averaged or multiple == BLOCK
            totals[kind] = _FIRST_RUNS if sequential else BLOCK if is_cheap else _FIRST_DRAWS
        simulations[kind] = (totals[kind], step)
    return simulations


def _check_unknowns(problem: DesignProblem, smallest: int) -> bool:
    """Returns whether every evidence is a quadrature."""
    integrands = integrands_for(problem.rivals, problem.all_sites)
    integrands[0].require_sites(smallest + len(problem.existing))
    return all(map(grid_axes, integrands))


def _check(
    loaded: LoadedStudy, problem: DesignProblem, criteria: list[Static | Incremental]
) -> None:
    sizes, start = loaded.study.study.sizes, len(loaded.start)
    check_size(problem, max(sizes))
    site = problem.candidates[None, :1]
    moments(problem.rivals, site)
    for criterion in criteria:
        extra_fields(criterion, problem.rivals)
        if isinstance(criterion, Incremental) and min(sizes) < start:
            raise ValueError(
                f"sizes count the {start} sites of study.start, so {criterion.name!r} has no "
                f"design of size {min(sizes)}"
            )
