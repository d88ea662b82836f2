"""The commands that run studies."""

from argparse import Namespace
from contextlib import closing
from pathlib import Path

from torchdisc.cli.messages import note, say
from torchdisc.cli.terminal import ProgressReporter
from torchdisc.study import shards
from torchdisc.study.devices import choose_device
from torchdisc.study.dry_run import describe_work
from torchdisc.study.launch import own_rank
from torchdisc.study.loading import load_study
from torchdisc.study.revisions import superseded
from torchdisc.study.runner import planned, run_study
from torchdisc.study.store import Store


def run(given: Namespace) -> None:
    folder = given.out or Path("results") / given.study.stem
    part = None if given.shard is None else shards.parse_shard(given.shard)
    if given.dry_run:
        if own_rank() == 0:
            device = choose_device(given.device)
            loaded, store, stored = planned(
                load_study(given.study), folder, device, given.device == "auto"
            )
            for heading, text in describe_work(loaded, store, part).items():
                say(f"{heading + ':':27}{text}")
            for message in (*loaded.notes, *superseded(stored, store.plan)):
                note(message)
        return
    with closing(ProgressReporter()) as reporter:
        finished = run_study(given.study, folder, given.device, part, reporter)
    if finished and part:
        note(f"shard {given.shard} is finished; once all are, run: torchdisc merge {folder}")
    elif finished:
        _report(finished)


def merge(given: Namespace) -> None:
    _report(shards.merge(given.folders, given.out or given.folders[0]))


def _report(store: Store) -> None:
    # Imported late: pandas and matplotlib cost a second, and only the leading rank needs them.
    from torchdisc.cli.report import report

    report(store)
