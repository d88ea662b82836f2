"""Laying a study out as cells, each named by what it computes."""

import itertools

from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.registry import fewest_models
from torchdisc.criteria.rules import Rule
from torchdisc.criteria.static.baselines import RANDOM_DESIGNS, Random
from torchdisc.criteria.static.kriging_variance import require_mappable
from torchdisc.gaussian.marginals import moments
from torchdisc.inference.integral.evidence import has_unknowns, integrands_for
from torchdisc.inference.integral.integrand import grid_axes
from torchdisc.inference.verdict import VerdictRule, require_estimable
from torchdisc.models.process import has_equations, has_responses
from torchdisc.search.optimize import DesignProblem, check_size, require_telling
from torchdisc.simulation.gain import Contrasts
from torchdisc.simulation.runs.strategy import RunRule, Strategy
from torchdisc.simulation.streams import BLOCK
from torchdisc.study.devices import WORTH_A_GPU, search_seconds
from torchdisc.study.file.building import (
    RowRule,
    build_criterion,
    build_procedure,
    is_sequential,
    swept,
)
from torchdisc.study.file.loading import LoadedStudy
from torchdisc.study.file.reading import require_rivals
from torchdisc.study.file.schema import Settings
from torchdisc.study.plan import identity
from torchdisc.study.plan.revisions import revision
from torchdisc.study.plan.unit_sizes import (
    EQUATION_RUNS,
    RESPONSE_DRAW,
    Placement,
    UnitSize,
    unit_sizes,
)
from torchdisc.study.plan.work import Cell, Kind, Plan, most_draws

MAX_CELLS, MAX_UNITS = 100_000, 1_000_000
_BACKDROP = 4096
_FIRST_RUNS, _FIRST_DRAWS = 32, 512  # Under a target, unless draws are cheap.


def make_plan(
    loaded: LoadedStudy, default_verdict: VerdictRule = "bic", placement: Placement = "cpu"
) -> Plan:
    """Lay out the work, and refuse now whatever would otherwise fail hours in."""
    study, settings = loaded.study, loaded.settings
    if not settings.sizes:
        raise ValueError("study.sizes is missing or empty; list the design sizes under [study]")
    criteria = {spec.title: build_criterion(spec) for spec in settings.criteria}
    rows = len(loaded.variants) * settings.replicates * len(criteria) * len(settings.sizes)
    if rows > MAX_CELLS:
        raise ValueError(f"the study has {rows:,} rows; the limit is {MAX_CELLS:,}")
    if not all(map(_suits_one_model, criteria.values())):
        require_rivals(study, "the study")
    _check_sequential(settings, criteria)
    if settings.contrasts and (study.given or settings.truth == "stated"):
        raise ValueError(
            "the information gain, which is reported with study.contrasts or a single model, needs "
            'truths that are drawn from the priors; leave out any given data, and truth = "stated"'
        )

    cells: list[Cell] = []
    verdict = settings.verdict or default_verdict
    sites = {
        name: identity.sites_digest(rows, loaded.layout) for name, rows in loaded.inputs.items()
    }
    digests = {spec.title: identity.criterion_digest(spec) for spec in settings.criteria}
    code = {
        spec.title: [loaded.code[target] for target in (*study.factories, spec.imported) if target]
        for spec in settings.criteria
    }
    for variant in loaded.variants:
        varied = swept(study, variant)
        models = identity.models_digest(varied)
        problem = loaded.problem(loaded.models(varied))
        _check(loaded, problem, list(criteria.values()))
        if settings.contrasts:
            Contrasts(problem, settings.contrasts, 0)
        procedure = build_procedure(study, problem.rivals, verdict)
        require_estimable(problem.rivals, procedure, problem.all_sites)
        fitted = procedure.fitting.at(problem.all_sites) if procedure.fitting else None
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
            rule = criteria[title]
            sequential = is_sequential(rule)
            for sizes in [settings.sizes] if sequential else [[n] for n in settings.sizes]:
                width = len(problem.rivals) * (sizes[0] + len(problem.existing))
                width *= RESPONSE_DRAW if has_responses(problem.rivals) else 1
                steps = unit_sizes(sequential, width, fitted, on_a_grid)
                if has_equations(problem.rivals) and sequential:
                    steps["known"] = EQUATION_RUNS
                simulations, on_gpu = _simulations(settings, problem, rule, steps, placement)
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
                    simulations=simulations,
                    on_gpu=on_gpu,
                    averaged=isinstance(rule, Random),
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


def _simulations(
    settings: Settings,
    problem: DesignProblem,
    rule: RowRule,
    sizes: dict[Kind, UnitSize],
    placement: Placement,
) -> tuple[dict[Kind, tuple[int, int]], list[Kind]]:
    """Return a row's `Cell.simulations`, and the kinds of its work that go to a GPU."""
    sequential, averaged = is_sequential(rule), isinstance(rule, Random)
    totals = {
        "known": settings.runs if sequential else settings.draws,
        "fitted": settings.fit_runs if sequential else settings.fit_draws,
    }
    most = _most_draws(settings, problem)
    is_large: dict[Kind, bool] = {
        kind: size.suits_a_gpu((most or totals[kind]) // (RANDOM_DESIGNS if averaged else 1))
        for kind, size in sizes.items()
    }
    if not sequential:
        is_large["search"] = search_seconds(len(problem.candidates)) >= WORTH_A_GPU
    on_gpu = [
        kind for kind in is_large if placement == "cuda" or (placement == "auto" and is_large[kind])
    ]
    simulations = {}
    for kind, (on_a_cpu, on_a_gpu, multiple) in sizes.items():
        size = settings.unit_scale * (on_a_gpu if kind in on_gpu else on_a_cpu)
        step = multiple * max(1, round(min(size, 1e18) / multiple))
        if settings.stderr:
            # Random designs are judged only once each has had its turn.
            is_cheap = averaged or multiple == BLOCK
            totals[kind] = _FIRST_RUNS if sequential else BLOCK if is_cheap else _FIRST_DRAWS
        simulations[kind] = (totals[kind], step)
    return simulations, on_gpu


def _check_unknowns(problem: DesignProblem, smallest: int) -> bool:
    """Refuse a size too small for the unknowns, and return whether every evidence is on a grid."""
    integrands = integrands_for(problem.rivals, problem.all_sites)
    integrands[0].require_sites(smallest + len(problem.existing))
    return all(map(grid_axes, integrands))


def _suits_one_model(rule: RowRule) -> bool:
    """Say whether a row has a use for a single model, as a policy or a baseline of runs has."""
    return isinstance(rule, Rule) or (is_sequential(rule) and fewest_models(rule, ()) == 1)


def _check_sequential(settings: Settings, criteria: dict[str, RowRule]) -> None:
    """Refuse settings of sequential runs that no row would use, or that one cannot."""
    sequential = [title for title, rule in criteria.items() if is_sequential(rule)]
    hint = 'for "random" and "space_filling", write { name = "random", sequential = true }'
    for key in ("q", "paired", "keep", "contrasts"):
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
            strategy.require_possible()
        elif isinstance(rule, Incremental) and settings.random_start:
            raise ValueError(f"{spec.title!r} makes one design, so study.start must list its sites")
        elif spec.q:
            raise ValueError(f"q is for sequential criteria, and {spec.title!r} is none; {hint}")


def _check(loaded: LoadedStudy, problem: DesignProblem, criteria: list[RowRule]) -> None:
    sizes = loaded.settings.sizes
    start = len(loaded.start) + loaded.settings.random_start
    check_size(problem, max(sizes))
    moments(problem.rivals, problem.rivals[0].entries(problem.candidates[None, :1]))
    if any(spec.rates_the_map for spec in loaded.settings.criteria):
        require_mappable(problem.rivals, problem.candidates)
    for criterion in criteria:
        if isinstance(criterion, Static):
            criterion.extra_fields(problem.for_criterion(criterion).rivals)
        elif min(sizes) < start:
            raise ValueError(
                f"sizes count the {start} sites of study.start, so {criterion.name!r} has no "
                f"design of size {min(sizes)}"
            )
