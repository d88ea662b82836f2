"""The commands that run studies."""

from contextlib import closing
from functools import partial
from pathlib import Path

from torchdisc.cli.commands import Merge, Run
from torchdisc.cli.field import with_given
from torchdisc.cli.output.messages import note, say
from torchdisc.cli.output.terminal import ProgressReporter
from torchdisc.cli.weighing import check_given
from torchdisc.study.devices import choose_device
from torchdisc.study.file.building import build_fit
from torchdisc.study.file.loading import LoadedStudy, load_study
from torchdisc.study.file.reading import read_study
from torchdisc.study.file.schema import Study
from torchdisc.study.folder import shards
from torchdisc.study.folder.folder import StudyFolder
from torchdisc.study.folder.schedule import Shard
from torchdisc.study.launch import global_rank
from torchdisc.study.plan.revisions import superseded
from torchdisc.study.plan.work import Plan
from torchdisc.study.ranks.dry_run import describe_imports, describe_work
from torchdisc.study.ranks.runner import planned, run_study


def run(flags: Run) -> None:
    folder = flags.out or Path("results") / flags.study.stem
    part = None if flags.shard is None else shards.parse_shard(flags.shard)
    if flags.dry_run:
        if global_rank() == 0:
            _dry_run(flags, folder, part)
        return
    with closing(ProgressReporter()) as reporter:
        loaded, store = run_study(
            flags.study, partial(_read_study, flags), folder, flags.device, part, reporter
        )
    if store and part:
        note(f"shard {flags.shard} is finished; once all are, run: torchdisc merge {folder}")
    elif store:
        _report(store)
        if loaded.given:
            _check_given(loaded, store.plan)


def merge(flags: Merge) -> None:
    _report(shards.merge(flags.folders, flags.out or flags.folders[0]))


def _read_study(flags: Run) -> Study:
    if flags.errors and not flags.given:
        raise ValueError("--errors belongs to --given; the candidates' is a key of the study")
    return with_given(read_study(flags.study, needs_rivals=False), flags.given, flags)


def _check_given(loaded: LoadedStudy, plan: Plan) -> None:
    """Warn, after the rates that rest on them, if the models do not fit the data in hand."""
    fitting = {"fit": build_fit(loaded.study), "reml": loaded.settings.reml}
    try:
        check_given(loaded, loaded.problem(), verdict=plan.verdict, **fitting)
    except ValueError as error:
        # A study may start from fewer rows than a fit needs, and its results stand.
        note(f"the models' fit to the data in hand could not be checked: {error}")


def _dry_run(flags: Run, folder: Path, part: Shard | None) -> None:
    study, notes = _read_study(flags), []
    if study.imports:
        lines = describe_imports(study, flags.study.parent)
    else:
        loaded, device = load_study(flags.study, study), choose_device(flags.device)
        loaded, store, stored = planned(loaded, folder, device, flags.device == "auto")
        lines = list(describe_work(loaded, store, part).items())
        notes = [*loaded.notes, *superseded(stored, store.plan)]
    for heading, text in lines:
        say(f"{heading + ':':27}{text}")
    note(*notes)


def _report(store: StudyFolder) -> None:
    # Imported late: pandas and matplotlib cost a second, and only the leading rank needs them.
    from torchdisc.cli.output.report import report

    report(store)
