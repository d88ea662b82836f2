"""Splitting a study over independent jobs, and putting it together again."""

import re
from collections.abc import Sequence
from pathlib import Path

from torchdisc.study.folder.files import write_atomically
from torchdisc.study.folder.folder import CHECKPOINT, StudyFolder, stored_plan
from torchdisc.study.folder.record import read_records
from torchdisc.study.folder.schedule import Shard, kinds_of, pending, shard_of
from torchdisc.study.plan.work import Task, Unit


def parse_shard(text: str) -> Shard:
    """Read "i/k". Shards 0 and k are the same, so arrays may count from 0 or from 1."""
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if not match or not 0 <= int(match[1]) <= int(match[2]) or not int(match[2]):
        raise ValueError(f"--shard must be i/k with i from 0 to k-1, or from 1 to k; not {text!r}")
    return Shard(int(match[1]), int(match[2]))


def merge(folders: Sequence[Path], out: Path) -> StudyFolder:
    """Gather the shards' units in `out`, and refuse unless they make the study as last run."""
    found = [path.parent for folder in folders for path in _checkpoints(folder)]
    if not found:
        raise ValueError(f"no study is stored in {', '.join(map(str, folders))}")
    plans = {folder: StudyFolder.open(folder).plan for folder in found}
    newest = max(found, key=lambda folder: (folder / CHECKPOINT / "plan.json").stat().st_mtime_ns)
    plan, stored = plans[newest], stored_plan(out)
    sources = [StudyFolder.extending(folder, its_plan, plan) for folder, its_plan in plans.items()]
    target = StudyFolder.extending(out, stored, plan)
    for source in sources:
        if plans[source.folder].origin != target.plan.origin:
            raise ValueError(
                f"{source.folder} and {newest} draw different numbers, since only one of them "
                "began in format 1; they cannot be merged"
            )
    target.publish(stored)
    rows = [
        (cell.row(n), kind) for cell in plan.cells for n in cell.sizes for kind in kinds_of(cell)
    ]
    for source in sources:
        for unit in (unit for row in rows for unit in source.units_of(*row)):
            if not target.read(unit) and (result := source.read(unit)):
                target.write(unit, result)
        for record in source.folder.glob("run-*.json"):
            if not (out / record.name).exists():
                write_atomically(out / record.name, record.read_bytes())

    if missing := pending(target, None, check=True)[0]:
        raise ValueError(
            f"{len(missing)} units are unfinished or damaged{_by_shard(target, missing)}. "
            f"Run those and merge again, or run the study with --out {out} to finish it"
        )
    return target


def _checkpoints(folder: Path) -> list[Path]:
    """Find the folder's checkpoint, and those of any shard folders directly inside it."""
    return sorted([*folder.glob(CHECKPOINT), *folder.glob(f"*/{CHECKPOINT}")])


def _by_shard(store: StudyFolder, missing: Sequence[Task]) -> str:
    shards = [
        Shard(*record["shard"]) for record in read_records(store.folder) if record.get("shard")
    ]
    if not shards:
        return ""
    total = shards[-1].total
    seen = {shard.number for shard in shards if shard.total == total}
    zero = "0/{0}" if 0 in seen else "{0}/{0}" if total in seen else "0/{0} (the same as {0}/{0})"
    numbers = sorted(
        {shard_of(store, task.cell, Unit("", task.kind, task.start), total) for task in missing}
    )
    names = [f"shard {f'{number}/{total}' if number else zero.format(total)}" for number in numbers]
    return f"; missing: {', '.join(names)}"
