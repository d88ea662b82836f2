"""The commands that run studies."""

from argparse import Namespace
from contextlib import closing
from pathlib import Path

from torchdisc.cli.field import with_given
from torchdisc.cli.output.messages import note, say
from torchdisc.cli.output.terminal import ProgressReporter
from torchdisc.cli.weighing import check_given
from torchdisc.study.devices import choose_device
from torchdisc.study.file.building import build_fit
from torchdisc.study.file.loading import load_study
from torchdisc.study.file.reading import read_study
from torchdisc.study.file.schema import Study
from torchdisc.study.folder import shards
from torchdisc.study.folder.folder import StudyFolder
from torchdisc.study.launch import own_rank
from torchdisc.study.plan.revisions import superseded
from torchdisc.study.plan.work import Plan
from torchdisc.study.ranks.dry_run import describe_imports, describe_work
from torchdisc.study.ranks.runner import planned, run_study


def run(given: Namespace) -> None:
    folder = given.out or Path("results") / given.study.stem
    part = None if given.shard is None else shards.parse_shard(given.shard)
    if given.dry_run:
        if own_rank() == 0:
            _dry_run(given, folder, part)
        return
    with closing(ProgressReporter()) as reporter:
        finished = run_study(
            given.study, folder, given.device, part, reporter, lambda study: _amended(study, given)
        )
    if finished and part:
        note(f"shard {given.shard} is finished; once all are, run: torchdisc merge {folder}")
    elif finished:
        _report(finished)
        _check_given(given, finished.plan)


def merge(given: Namespace) -> None:
    _report(shards.merge(given.folders, given.out or given.folders[0]))


def _amended(study: Study, given: Namespace) -> Study:
    if given.errors and not given.given:
        raise ValueError("--errors belongs to --given; the candidates' is a key of the study")
    return with_given(study, given.given, given)


def _check_given(given: Namespace, plan: Plan) -> None:
    """Warn, after the rates that rest on them, if the models do not fit the data in hand."""
    if not plan.study.get("given"):
        return
    loaded = load_study(given.study, _amended(read_study(given.study), given))
    fitting = {"fit": build_fit(loaded.study), "reml": loaded.study.study.reml}
    try:
        problem = loaded.problem(loaded.models(loaded.study))
        check_given(loaded, problem, verdict=plan.verdict, **fitting)
    except ValueError as error:
        # A study may start from fewer rows than a fit needs, and its results stand.
        note(f"the models' fit to the data in hand could not be checked: {error}")


def _dry_run(given: Namespace, folder: Path, part: shards.Shard | None) -> None:
    study, notes = _amended(read_study(given.study), given), []
    if study.imports:
        lines = describe_imports(study, given.study.parent)
    else:
        loaded, device = load_study(given.study, study), choose_device(given.device)
        loaded, store, stored = planned(loaded, folder, device, given.device == "auto")
        lines = list(describe_work(loaded, store, part).items())
        notes = [*loaded.notes, *superseded(stored, store.plan)]
    for heading, text in lines:
        say(f"{heading + ':':27}{text}")
    for message in notes:
        note(message)


def _report(store: StudyFolder) -> None:
    # Imported late: pandas and matplotlib cost a second, and only the leading rank needs them.
    from torchdisc.cli.output.report import report

    report(store)
