"""Laying a study out as cells, each named by what it computes."""

import itertools

from torchdisc.analysis.comparison import require_estimable
from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.static.baselines import RANDOM_DESIGNS, Random
from torchdisc.criteria.static.kriging_variance import require_mappable
from torchdisc.gaussian.marginals import moments
from torchdisc.inference.integral.evidence import has_unknowns, integrands_for
from torchdisc.inference.integral.quadrature import grid_axes
from torchdisc.inference.verdict import VerdictRule
from torchdisc.models.process import has_equations
from torchdisc.search.optimize import DesignProblem, check_size, require_telling
from torchdisc.simulation.runs.strategy import RunRule, Strategy
from torchdisc.simulation.streams import BLOCK
from torchdisc.study.devices import WORTH_A_GPU, search_seconds
from torchdisc.study.file.building import build_procedure, swept
from torchdisc.study.file.loading import LoadedStudy
from torchdisc.study.file.rules import RowRule, build_criterion, is_sequential
from torchdisc.study.file.schema import Settings
from torchdisc.study.plan import identity
from torchdisc.study.plan.revisions import revision
from torchdisc.study.plan.unit_sizes import EQUATION_RUNS, Placement, UnitSize, unit_sizes
from torchdisc.study.plan.work import Cell, Kind, Plan, most_draws

MAX_CELLS, MAX_UNITS = 100_000, 1_000_000
_BACKDROP = 4096
_FIRST_RUNS, _FIRST_DRAWS = 32, 512  # Of a row with a target, unless its draws are cheap.


def make_plan(
    loaded: LoadedStudy, default_verdict: VerdictRule = "bic", placement: Placement = "cpu"
) -> Plan:
    """Lay out the work, and refuse now whatever would otherwise fail hours in."""
    study, settings = loaded.study, loaded.study.study
    if not settings.sizes:
        raise ValueError("study.sizes is missing or empty; list the design sizes under [study]")
    criteria = {spec.title: build_criterion(spec) for spec in settings.criteria}
    rows = len(loaded.variants) * settings.replicates * len(criteria) * len(settings.sizes)
    if rows > MAX_CELLS:
        raise ValueError(f"the study has {rows:,} rows; the limit is {MAX_CELLS:,}")
    _check_sequential(settings, criteria)

    cells: list[Cell] = []
    verdict = settings.verdict or default_verdict
    sites = {name: identity.sites_digest(own, loaded.layout) for name, own in loaded.inputs.items()}
    digests = {spec.title: identity.criterion_digest(spec) for spec in settings.criteria}
    code = {
        spec.title: [loaded.code[own] for own in (*study.factories, spec.imported) if own]
        for spec in settings.criteria
    }
    for variant in loaded.variants:
        varied = swept(study, variant)
        models, problem = identity.models_digest(varied), loaded.problem(loaded.models(varied))
        _check(loaded, problem, list(criteria.values()))
        procedure = build_procedure(study, problem.rivals, verdict)
        fitting = procedure.fitting
        require_estimable(problem.rivals, procedure, problem.all_sites)
        fitted = fitting.at(problem.all_sites) if fitting else None
        integrates = has_unknowns(problem.rivals)
        on_a_grid = _check_unknowns(problem, min(settings.sizes)) if integrates else None
        probabilities: dict[Kind, list[float]] = {}
        if problem.given:
            probabilities["known"] = problem.given.probability.tolist()
            probabilities["fitted"] = problem.given.under(procedure).probability.tolist()
        endings = {
            title: revision(problem, fitted, rule, settings.paired)
            for title, rule in criteria.items()
        }
        for replicate, title in itertools.product(range(settings.replicates), criteria):
            sequential = is_sequential(criteria[title])
            for sizes in [settings.sizes] if sequential else [[n] for n in settings.sizes]:
                width = len(problem.rivals) * (sizes[0] + len(problem.existing))
                steps = unit_sizes(sequential, width, fitted, on_a_grid)
                if has_equations(problem.rivals) and sequential:
                    steps["known"] = EQUATION_RUNS
                averaged = isinstance(criteria[title], Random)
                on_gpu = _on_gpu(settings, problem, sequential, averaged, steps, placement)
                key = identity.cell_key(
                    models, digests[title], replicate, None if sequential else sizes[0]
                )
                name = identity.cell_name(key, sites, study.seed, code[title])
                fields = identity.cell_key(models, "", replicate, None)
                stream = fields if sequential and settings.paired else key
                cell = Cell(
                    name=name + endings[title],
                    key=key,
                    settings=variant,
                    replicate=replicate,
                    criterion=title,
                    sizes=sizes,
                    sequential=sequential,
                    # The study's seed has 64 bits, so replicates cannot share one.
                    search_seed=study.seed + (replicate << 64),
                    draw_seed=identity.draw_seed(stream, sites, study.seed),
                    simulations=_simulations(settings, sequential, averaged, steps, on_gpu),
                    on_gpu=on_gpu,
                    averaged=averaged,
                    probabilities=probabilities,
                )
                cells.append(cell)
    most = _most_draws(settings, problem)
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
        names=study.names if integrates or settings.fit or settings.threshold else [],
        outputs=list(problem.rivals[0].outputs),
        code=dict(loaded.code),
        integrates=integrates,
    )


def _most_draws(settings: Settings, problem: DesignProblem) -> int:
    is_uneven = settings.true_model or problem.given
    return most_draws([1.0] if is_uneven else problem.prior.tolist(), settings.stderr)


def _totals(settings: Settings, sequential: bool) -> dict[Kind, int]:
    return {
        "known": settings.runs if sequential else settings.draws,
        "fitted": settings.fit_runs if sequential else settings.fit_draws,
    }


def _on_gpu(
    settings: Settings,
    problem: DesignProblem,
    sequential: bool,
    averaged: bool,
    sizes: dict[Kind, UnitSize],
    placement: Placement,
) -> list[Kind]:
    """The kinds of a row's work that go to a GPU."""
    if placement == "cpu":
        return []
    most, totals = _most_draws(settings, problem), _totals(settings, sequential)
    is_large: dict[Kind, bool] = {
        kind: size.suits_a_gpu((most or totals[kind]) // (RANDOM_DESIGNS if averaged else 1))
        for kind, size in sizes.items()
    }
    if not sequential:
        is_large["search"] = search_seconds(len(problem.candidates)) >= WORTH_A_GPU
    return [kind for kind, flag in is_large.items() if flag or placement == "cuda"]


def _simulations(
    settings: Settings,
    sequential: bool,
    averaged: bool,
    sizes: dict[Kind, UnitSize],
    on_gpu: list[Kind],
) -> dict[Kind, tuple[int, int]]:
    totals, simulations = _totals(settings, sequential), {}
    for kind, (on_a_cpu, on_a_gpu, multiple) in sizes.items():
        size = settings.unit_scale * (on_a_gpu if kind in on_gpu else on_a_cpu)
        step = multiple * max(1, round(min(size, 1e18) / multiple))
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


def _check_sequential(settings: Settings, criteria: dict[str, RowRule]) -> None:
    """Refuse settings of sequential runs that no row would use, or that one cannot."""
    sequential = [title for title, own in criteria.items() if is_sequential(own)]
    hint = 'for "random" and "space_filling", write { name = "random", sequential = true }'
    for key in ("q", "paired", "keep"):
        if not sequential and getattr(settings, key) != getattr(Settings(), key):
            raise ValueError(f"study.{key} is for sequential criteria, and there is none; {hint}")
    if settings.baseline not in (None, *sequential):
        raise ValueError(f"study.baseline must be a sequential criterion; {hint}")
    for spec in settings.criteria:
        rule = criteria[spec.title]
        if spec.map_loss is not None:
            require_telling(rule)
        if isinstance(rule, RunRule) and spec.title in sequential:
            strategy = Strategy(rule, spec.q or settings.q, random_start=settings.random_start)
            strategy.require_possible(bool(settings.fit))
        elif isinstance(rule, Incremental) and settings.random_start:
            raise ValueError(f"{spec.title!r} makes one design, so study.start must list its sites")
        elif spec.q:
            raise ValueError(f"q is for sequential criteria, and {spec.title!r} is none; {hint}")


def _check(loaded: LoadedStudy, problem: DesignProblem, criteria: list[RowRule]) -> None:
    sizes, start = loaded.study.study.sizes, len(loaded.start) + loaded.study.study.random_start
    check_size(problem, max(sizes))
    moments(problem.rivals, problem.rivals[0].entries(problem.candidates[None, :1]))
    if any(spec.rates_the_map for spec in loaded.study.study.criteria):
        require_mappable(problem.rivals)
    for criterion in criteria:
        if isinstance(criterion, Static):
            criterion.extra_fields(problem.for_criterion(criterion).rivals)
        elif min(sizes) < start:
            raise ValueError(
                f"sizes count the {start} sites of study.start, so {criterion.name!r} has no "
                f"design of size {min(sizes)}"
            )
