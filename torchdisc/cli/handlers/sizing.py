"""The command that says how many measurements it takes."""

from argparse import Namespace
from dataclasses import replace

from torchdisc.cli.field import with_given
from torchdisc.cli.output.terminal import say_wrapped, working
from torchdisc.cli.shared import fitting_options, give_sites, load, note_unused, with_unknowns
from torchdisc.cli.weighing import check_given
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.verdict import USUAL_THRESHOLD
from torchdisc.simulation.sizing import RatedDesign, UnreachableRateError, sample_size
from torchdisc.study.devices import choose_device, search_seconds
from torchdisc.study.file.reading import read_study

_SECONDS_PER_DRAW = 2e-4  # Of one core, at all the sizes that are tried.


def size(given: Namespace) -> None:
    loaded = load(given, with_given(read_study(given.study), given.given, given))
    spec = with_unknowns(loaded.study, given, loaded.candidates, loaded.layout, loaded.given)
    models, fitting = loaded.models(spec), fitting_options(spec, given)
    if loaded.given:  # The true noise is then the estimate, so it need not be stated.
        models = list(with_starting_noise(models, fitting["fit"], loaded.given.y))
    seconds = search_seconds(len(loaded.candidates.values))
    if given.fit or spec.has_unknowns:
        seconds += len(models) * given.draws * _SECONDS_PER_DRAW
    device = choose_device(given.device, seconds)
    problem = replace(loaded, device=device).problem(models, fitting["fit"])
    data = problem.given
    note_unused(spec, given, ["truth", "start", "starts"])
    sites = "new sites" if len(problem.existing) else "sites"
    threshold = spec.study.threshold if given.threshold is None else given.threshold

    def give(design: RatedDesign, reached: bool) -> None:
        caveats = check_given(loaded, problem, **fitting)
        n, error = len(design.points), f" ± {design.stderr:.4f}" if design.stderr else " (exact)"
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
            design.points, loaded.candidates, title, summary if given.as_json else None, given.out
        )
        if not given.as_json:
            proviso = ["These figures hold only if one of the models is true."] * bool(caveats)
            say_wrapped(" ".join([_how_often_decided(design, threshold), *proviso, *caveats]))

    try:
        with working():
            found = sample_size(
                models,
                problem.candidates,
                given.hit_rate,
                seed=spec.seed,
                criterion=given.criterion,
                draws=given.draws,
                max_size=given.max_size,
                existing=problem.existing[len(data.x) if data else 0 :],
                given=(data.x, data.y) if data else None,
                map_loss=given.map_loss,
                min_distance=spec.study.min_distance,
                replicates=spec.study.repeat_sites,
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
