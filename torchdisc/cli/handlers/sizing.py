"""The command that says how many measurements it takes."""

from dataclasses import replace

from torchdisc.cli.commands import Size
from torchdisc.cli.field import load, with_given
from torchdisc.cli.output.destinations import require_table_file
from torchdisc.cli.output.terminal import say_wrapped, working
from torchdisc.cli.output.verdicts import give_sites
from torchdisc.cli.weighing import check_given, fitting_options, note_unused, with_unknowns
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.verdict import USUAL_THRESHOLD
from torchdisc.simulation.sizing import RatedDesign, UnreachableRateError, sample_size
from torchdisc.study.devices import choose_device, search_seconds
from torchdisc.study.file.reading import read_study

_SECONDS_PER_DRAW = 2e-4  # On one core, at all the sizes that are tried.


def size(flags: Size) -> None:
    require_table_file(flags.out)
    loaded = load(flags, with_given(read_study(flags.study), flags.given, flags))
    study = with_unknowns(loaded.study, flags, loaded.candidates, loaded.layout, loaded.given)
    models, fitting = loaded.models(study), fitting_options(study, flags)
    if loaded.given:  # The true noise is then the estimate, so it need not be stated.
        models = list(with_starting_noise(models, fitting["fit"], loaded.given.y))
    seconds = search_seconds(len(loaded.candidates.values))
    if flags.fit or study.has_unknowns:
        seconds += len(models) * flags.draws * _SECONDS_PER_DRAW
    device = choose_device(flags.device, seconds)
    problem = replace(loaded, device=device).problem(models, fitting["fit"])
    data = problem.given
    note_unused(study, flags, ["truth", "start", "starts"])
    sites = "new sites" if len(problem.existing) else "sites"
    threshold = study.study.threshold if flags.threshold is None else flags.threshold

    def give(design: RatedDesign, reached: bool) -> None:
        caveats = check_given(loaded, problem, **fitting)
        n = len(design.points)
        error = f" ± {design.stderr:.4f}" if design.stderr else " (exact)"
        title = f"{n} {sites} give a hit rate of {design.hit_rate:.4f}{error}"
        summary = {
            "reached": reached,
            "n": n,
            "hit_rate": design.hit_rate,
            "stderr": design.stderr,
            "decided": design.decided,
            "threshold": threshold or USUAL_THRESHOLD,
            "caveats": caveats,
        }
        give_sites(
            design.points, loaded.candidates, title, summary if flags.as_json else None, flags.out
        )
        if not flags.as_json:
            proviso = ["These figures hold only if one of the models is true."] * bool(caveats)
            say_wrapped(" ".join([_how_often_decided(design, threshold), *proviso, *caveats]))

    try:
        with working():
            found = sample_size(
                models,
                problem.candidates,
                flags.hit_rate,
                seed=study.seed,
                criterion=flags.criterion,
                draws=flags.draws,
                max_size=flags.max_size,
                existing=problem.existing[len(data.x) if data else 0 :],
                given=(data.x, data.y) if data else None,
                map_loss=flags.map_loss,
                min_distance=study.study.min_distance,
                replicates=study.study.repeat_sites,
                prior=problem.prior,
                threshold=threshold,
                **fitting,
            )
    except UnreachableRateError as error:
        give(error.best, reached=False)
        raise
    give(found, reached=True)


def _how_often_decided(design: RatedDesign, threshold: float | None) -> str:
    decides = f"will decide in about {design.decided:.0%} of cases"
    if threshold:
        return f"At a threshold of {threshold:g}, `compare` {decides}."
    return (
        f"A hit is that the true model leads, however narrowly. `compare` asks for a posterior of "
        f"{USUAL_THRESHOLD}, and {decides}. To count only such verdicts as hits, add "
        f"--threshold {USUAL_THRESHOLD}."
    )
