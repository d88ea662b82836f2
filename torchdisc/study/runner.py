"""Running whatever of a study is still to be done."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from torchdisc.study.loading import load_study
from torchdisc.study.plan import Plan, Unit, make_plan
from torchdisc.study.ranks import Team, join_team
from torchdisc.study.record import Record, describe_rank
from torchdisc.study.shards import Shard
from torchdisc.study.stopping import Stopped, stop_on_signals
from torchdisc.study.store import CHECKPOINT, Store, stored_verdict
from torchdisc.study.units import Worker


class Reporter(Protocol):
    """Hears from the leading rank."""

    def note(self, message: str) -> None: ...

    def progress(self, stage: str, done: int, total: int) -> None: ...


def run_study(
    path: Path, folder: Path, device: str, shard: Shard | None, reporter: Reporter
) -> bool:
    """Compute and store the missing units. Returns whether this is the leading rank."""
    with stop_on_signals() as check_signals, join_team(device) as team:
        loaded = load_study(path, team.device)
        plan = make_plan(loaded, stored_verdict(folder))
        if team.is_leader:
            Store.create(folder, plan)
            for note in (*loaded.notes, *loaded.unstated_trends):
                reporter.note(note)
            if loaded.study.study.fit and plan.verdict != (loaded.study.study.verdict or "bic"):
                reporter.note(f'this study began with verdict = "{plan.verdict}", and keeps to it')
        ranks = team.gather(describe_rank(team.device))
        if not (folder / CHECKPOINT).exists():
            raise ValueError(
                f"this rank cannot see {folder}; --out must be on a shared file system"
            )
        store = Store(folder)
        store.require_same(plan)

        job = _Job(team, store, Worker(loaded, store.plan), reporter, check_signals)
        record = Record(store, shard, ranks) if team.is_leader else None
        try:
            job.run(shard)
            timings = team.gather({"units": job.units, "compute_seconds": job.seconds})
        except BaseException as error:
            with suppress(OSError):
                if record:
                    record.write(
                        "stopped" if isinstance(error, Stopped) else "failed", cause=str(error)
                    )
            raise
        if record:
            record.write("finished", ranks=[a | b for a, b in zip(ranks, timings, strict=True)])
    return team.is_leader


@dataclass
class _Job:
    team: Team
    store: Store
    worker: Worker
    reporter: Reporter
    check_signals: Callable[[], None]
    units: int = 0
    seconds: dict[str, float] = field(default_factory=dict)

    def run(self, shard: Shard | None) -> None:
        # Draws wait for their designs, and are only then checked against them.
        for stage, second in (("designs and sequential runs", False), ("draws", True)):
            pending = self._pending(shard, second) if self.team.is_leader else None
            self._run_stage(stage, self.team.gather(pending)[0])

    def _pending(self, shard: Shard | None, second: bool) -> list[Unit]:
        plan, finished = self.store.plan, self.store.finished()
        own = [unit for unit in plan.units() if not shard or shard.owns(plan, unit)]
        if not second:
            for name in self.store.damaged:
                self.reporter.note(f"unit {name} is damaged, and will be recomputed")
            if done := sum(unit in finished for unit in own):
                self.reporter.note(f"resuming: {done} of {len(own)} units are finished")
        pending = [unit for unit in own if unit not in finished]
        # A shard finds for itself any design that its draws need.
        searches = {Unit(unit.cell, "search") for unit in pending if plan.needs_design(unit)}
        wanted = {*pending, *(searches - finished.keys())}
        staged = [unit for unit in wanted if plan.needs_design(unit) == second]
        return sorted(staged, key=lambda unit: (_longest_first(plan, unit), unit))

    def _run_stage(self, stage: str, units: list[Unit]) -> None:
        def report(amount: int = 0) -> None:
            self.check_signals()
            done = self.team.add(f"done/{stage}", amount)
            if self.team.is_leader and units:
                self.reporter.progress(stage, done, len(units))

        report()
        for index in self.team.claims(f"claimed/{stage}", len(units)):
            self._compute(units[index])
            report(1)
        self.team.gather(None, meanwhile=report)
        report()

    def _compute(self, unit: Unit) -> None:
        design = None
        if self.store.plan.needs_design(unit):
            search = Unit(unit.cell, "search")
            # Absent only if a network file system lags behind; the search gives the same again.
            design = self.store.read(search) or self.worker.compute(search, None)
        started = time.perf_counter()
        result = self.worker.compute(unit, design)
        self.seconds[unit.kind] = self.seconds.get(unit.kind, 0) + time.perf_counter() - started
        self.store.write(unit, result)
        self.units += 1


def _longest_first(plan: Plan, unit: Unit) -> tuple[bool, int]:
    """A rough order that leaves short units for the end, where ranks would otherwise idle."""
    return unit.kind != "fitted", -max(plan.cells[unit.cell].sizes)
