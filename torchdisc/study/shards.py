"""Splitting a study over independent jobs, and putting it together again."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchdisc.study.files import write_atomically
from torchdisc.study.plan import Plan, Unit
from torchdisc.study.record import read_records
from torchdisc.study.store import CHECKPOINT, Store


class Shard(NamedTuple):
    number: int
    total: int

    def owns(self, plan: Plan, unit: Unit) -> bool:
        return plan.shard_of(unit, self.total) == self.number % self.total


def parse_shard(text: str) -> Shard:
    """Read "i/k". Shards 0 and k are the same, so arrays may count from 0 or from 1."""
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if not match or not 0 <= int(match[1]) <= int(match[2]) or not int(match[2]):
        raise ValueError(f"--shard must be i/k with i from 0 to k-1, or from 1 to k; not {text!r}")
    return Shard(int(match[1]), int(match[2]))


def merge(folders: Sequence[Path], out: Path) -> None:
    """Gather the shards' units in `out`, and refuse unless they make the whole study."""
    found = [path.parent for folder in folders for path in _checkpoints(folder)]
    if not found:
        raise ValueError(f"no study is stored in {', '.join(map(str, folders))}")
    sources = [Store(folder) for folder in found]
    for source in sources[1:]:
        source.require_same(sources[0].plan)
    target = Store.create(out, sources[0].plan)
    have = target.finished()
    for source in sources:
        for unit, result in source.finished().items():
            if unit not in have:
                target.write(unit, result)
                have[unit] = result
        for record in source.folder.glob("run-*.json"):
            if not (out / record.name).exists():
                write_atomically(out / record.name, record.read_bytes())

    have = target.finished()
    if missing := [unit for unit in target.plan.units() if unit not in have]:
        raise ValueError(
            f"{len(missing)} units are unfinished or damaged{_by_shard(target, missing)}. "
            f"Run those and merge again, or run the study with --out {out} to finish it"
        )


def _checkpoints(folder: Path) -> list[Path]:
    """That of the folder itself, and those of any shard folders directly inside it."""
    return sorted([*folder.glob(CHECKPOINT), *folder.glob(f"*/{CHECKPOINT}")])


def _by_shard(store: Store, missing: Sequence[Unit]) -> str:
    shards = [
        Shard(*record["shard"]) for record in read_records(store.folder) if record.get("shard")
    ]
    if not shards:
        return ""
    total = shards[-1].total
    seen = {shard.number for shard in shards if shard.total == total}
    zero = "0/{0}" if 0 in seen else "{0}/{0}" if total in seen else "0/{0} (the same as {0}/{0})"
    numbers = sorted({store.plan.shard_of(unit, total) for unit in missing})
    names = [f"shard {f'{number}/{total}' if number else zero.format(total)}" for number in numbers]
    return f"; missing: {', '.join(names)}"
