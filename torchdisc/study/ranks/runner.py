"""Running whatever of a study is still to be done."""

import gc
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol, TypeVar

import torch

from torchdisc._checks import CPU
from torchdisc.study.file.loading import LoadedStudy, load_study
from torchdisc.study.file.schema import Study
from torchdisc.study.folder.folder import CHECKPOINT, StudyFolder, stored_plan
from torchdisc.study.folder.record import (
    Record,
    describe_devices,
    describe_functions,
    describe_rank,
)
from torchdisc.study.folder.schedule import Shard, pending
from torchdisc.study.launch import Stopped, stop_on_signals
from torchdisc.study.plan.identity import fingerprint
from torchdisc.study.plan.payloads import Payload
from torchdisc.study.plan.planning import make_plan
from torchdisc.study.plan.resources import require_memory
from torchdisc.study.plan.revisions import superseded
from torchdisc.study.plan.unit_sizes import Placement
from torchdisc.study.plan.work import Plan, Task, Unit
from torchdisc.study.plan.worker import Worker
from torchdisc.study.ranks.processes import Team, join_team

_Key = TypeVar("_Key")
_Result = TypeVar("_Result")


class Reporter(Protocol):
    """Hears from the leading rank."""

    def note(self, *messages: str) -> None: ...

    def progress(self, stage: str, done: int, total: int) -> None: ...


def run_study(
    path: Path,
    read: Callable[[], Study],
    folder: Path,
    device: str,
    shard: Shard | None,
    reporter: Reporter,
) -> tuple[LoadedStudy, StudyFolder | None]:
    """Compute and store the missing units. Return the study and, on the leading rank, its folder.

    `read` returns the contents of the file at `path`, with any flags applied. It is called once
    the ranks have met, so that a mistake in the file ends them all.
    """
    errand = (str(path.resolve()), str(folder.resolve()), shard)
    with stop_on_signals() as check_signals, join_team(device, errand, reporter.note) as team:
        on_cpu = load_study(path, read())
        require_memory(replace(on_cpu, device=team.device))
        loaded, store, stored = planned(on_cpu, folder, team.device, device == "auto")
        plan = store.plan
        if team.is_leader:
            store.publish(stored)
            reporter.note(*loaded.notes, *superseded(stored, plan))
            if loaded.settings.fit and plan.verdict != (loaded.settings.verdict or "bic"):
                reporter.note(f'this study began with verdict = "{plan.verdict}", and keeps to it')
        ranks = team.gather(describe_rank(loaded.device))
        # A listing, because a network file system may remember that the folder was not there.
        if CHECKPOINT not in (entry.name for entry in folder.glob("*")):
            raise ValueError(
                f"this rank cannot see {folder}; --out must be on a shared file system"
            )
        work = [(cell.name, cell.sizes) for cell in plan.cells], plan.study["study"]
        if len(set(team.gather(fingerprint(work)))) > 1:
            raise ValueError("the ranks have read different studies; was a file being edited?")
        if team.is_leader:
            reporter.note(describe_devices(ranks))

        job = _Job(team, store, Worker(loaded, store.plan), reporter, check_signals)
        record = Record(store, shard, ranks) if team.is_leader else None
        try:
            job.run(shard)
            done = {"units": job.units, "compute_seconds": job.seconds}
            timings = team.gather(done | describe_functions(loaded.device))
        except BaseException as error:
            with suppress(OSError):
                if record:
                    record.write(
                        "stopped" if isinstance(error, Stopped) else "failed", cause=str(error)
                    )
            raise
        if record:
            record.write("finished", ranks=[a | b for a, b in zip(ranks, timings, strict=True)])
    return on_cpu, store if team.is_leader else None


def share_tasks(
    team: Team,
    stage: str,
    sizes: Sequence[int],
    compute: Callable[[int], dict[_Key, _Result]],
    reporter: Reporter,
    check_signals: Callable[[], None],
) -> dict[_Key, _Result]:
    """Give each task to the first rank that is free, and return what all of them have computed.

    `compute` takes a task's number. Its size is how much it counts for in the progress.
    """
    total = sum(sizes)

    def report(amount: int = 0) -> None:
        check_signals()
        done = team.add(f"done/{stage}", amount)
        if team.is_leader:
            reporter.progress(stage, done, total)

    report()
    results: dict[_Key, _Result] = {}
    for index in team.claims(f"claimed/{stage}", len(sizes)):
        results |= compute(index)
        report(sizes[index])
    brought = team.gather(results, meanwhile=report)
    report()
    return {key: result for each in brought for key, result in each.items()}


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the cycle collector, which would keep revisiting a plan's millions of objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def planned(
    loaded: LoadedStudy, folder: Path, device: torch.device, is_optional: bool
) -> tuple[LoadedStudy, StudyFolder, Plan | None]:
    """Return the study on the device that it will use, its folder, and the plan stored there.

    If a GPU `is_optional`, it gets only the rows that are large enough.
    """
    stored = stored_plan(folder)
    placement: Placement = "cpu" if device == CPU else "auto" if is_optional else "cuda"
    plan = make_plan(loaded, stored.verdict if stored else "bic", placement)
    if any(cell.on_gpu for cell in plan.cells):
        loaded = replace(loaded, device=device)
    return loaded, StudyFolder.extending(folder, stored, plan), stored


@dataclass
class _Job:
    team: Team
    store: StudyFolder
    worker: Worker
    reporter: Reporter
    check_signals: Callable[[], None]
    units: int = 0
    seconds: dict[str, float] = field(default_factory=dict)

    def run(self, shard: Shard | None) -> None:
        """Compute the missing units in rounds, since a target or damage can call for more."""
        cells = self.store.plan.cells
        for round_ in itertools.count():
            tasks = self._pending(shard, not round_) if self.team.is_leader else None
            if not (tasks := self.team.gather(tasks, meanwhile=self.check_signals)[0]):
                return
            # Draws wait for their designs.
            waits = [task.kind != "search" and cells[task.cell].has_one_design for task in tasks]
            for stage, second in (("designs and sequential runs", False), ("draws", True)):
                if staged := [
                    task for task, flag in zip(tasks, waits, strict=True) if flag == second
                ]:
                    self._run_stage(f"{stage}, round {round_ + 1}" if round_ else stage, staged)

    @_collector_paused()
    def _pending(self, shard: Shard | None, is_first: bool) -> list[Task]:
        """Return the tasks left. Finished units are known by name, and read only at the end."""
        reported = len(self.store.damaged)
        tasks, finished = pending(self.store, shard, check=False)
        if not tasks:
            tasks, finished = pending(self.store, shard, check=True)
        for name in dict.fromkeys(self.store.damaged[reported:]):
            self.reporter.note(f"unit {name} is damaged, and will be recomputed")
        if is_first and finished:
            total = finished + sum(len(task.sizes) for task in tasks)
            self.reporter.note(f"resuming: {finished} of {total} units are finished")
        return sorted(tasks, key=lambda task: (_longest_first(task), task))

    def _run_stage(self, stage: str, tasks: list[Task]) -> None:
        def compute(index: int) -> dict[Unit, Payload]:
            return self._compute(tasks[index])

        sharing = self.reporter, self.check_signals
        for unit, result in share_tasks(
            self.team, stage, [1] * len(tasks), compute, *sharing
        ).items():
            self.store.remember(unit, result)

    def _compute(self, task: Task) -> dict[Unit, Payload]:
        cell, design = self.store.plan.cells[task.cell], None
        if task.kind != "search" and cell.has_one_design:
            search = Unit(cell.row(task.sizes[0]), "search")
            # Absent only if a network file system lags behind; the search gives the same again.
            if not (design := self.store.read(search)):
                again = Task(task.cell, "search", 0, 0, task.sizes)
                design = self.worker.compute(again, None)[search]
            self.store.remember(search, design)
        started = time.perf_counter()
        results = self.worker.compute(task, design)
        self.seconds[task.kind] = self.seconds.get(task.kind, 0) + time.perf_counter() - started
        for unit, result in results.items():
            self.store.write(unit, result)
        self.units += len(results)
        return results


def _longest_first(task: Task) -> tuple[bool, int]:
    """Return a key that leaves short tasks for the end, where ranks would otherwise wait."""
    return task.kind != "fitted", -max(task.sizes)
