"""The folder of a study: its plan and its finished units.

There are no locks, which a killed job would leave behind. The first plan appears by one atomic
rename that only one job can win; units are deterministic and replace files atomically, so two
jobs that compute the same unit do no harm. No unit is ever deleted.
"""

import json
import os
import re
import shutil
from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, cast

from torchdisc.study.folder import format_1
from torchdisc.study.folder.changes import conflicts
from torchdisc.study.folder.files import explained, partial_path, write_json
from torchdisc.study.plan.identity import fingerprint
from torchdisc.study.plan.payloads import Payload, of_one_size
from torchdisc.study.plan.work import Kind, Plan, Unit

FORMAT = 4
_FORMATS = (1, 2, 3, FORMAT)  # Formats 2 and 3 lack only keys that have defaults.
CHECKPOINT = "checkpoint"
OUTPUTS = (
    *("results.csv", "designs.csv", "traces.csv", "paths.csv"),
    *("hit_rates.png", "designs.png", "sequential.png", "trade_off.png"),
)

_UNIT_FILE = re.compile(r"(\w+_n\d+)-(?:search|(known|fitted)-(\d+)-(\d+))\.json")


class StudyFolder:
    """The units of `plan` in `folder`. Each file is read at most once."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder, plan
        self.damaged: list[str] = []
        """The units that `read` has found damaged."""
        self._results: dict[Unit, Payload | None] = {}
        self._designs: dict[str, str] = {}
        self._units = folder / CHECKPOINT / "units"

    @classmethod
    def open(cls, folder: Path) -> "StudyFolder":
        """Open the study that `folder` holds, as it was last run."""
        if (plan := stored_plan(folder)) is None:
            raise _no_study(folder)
        return cls(folder, plan)

    @classmethod
    def extending(cls, folder: Path, stored: Plan | None, plan: Plan) -> "StudyFolder":
        """Prepare to run `plan` on top of the stored one, if they agree. Nothing is written."""
        if stored and (found := conflicts(stored, plan)):
            raise ValueError(
                f"{folder} holds a different study, and is left as it is; use another folder."
                + "".join(f"\n  {change}" for change in found[:20])
            )
        if stored and stored.origin:
            # Its results keep the columns that they began with.
            plan = format_1.continuing(plan, stored.origin).model_copy(
                update={"names": stored.names}
            )
        return cls(folder, plan)

    def publish(self, stored: Plan | None) -> None:
        """Make this the folder's plan, in place of `stored`."""
        checkpoint = self.folder / CHECKPOINT
        if stored is None:
            for name in OUTPUTS:
                if (self.folder / name).exists() and not checkpoint.exists():
                    raise ValueError(
                        f"{self.folder} holds a {name} that is not this study's; use another folder"
                    )
            if not _begin(checkpoint, self.plan):
                stored = stored_plan(self.folder)
                StudyFolder.extending(self.folder, stored, self.plan)
        if stored is not None and stored != self.plan:
            _write_plan(checkpoint, self.plan)
        with explained(checkpoint):
            self._units.mkdir(exist_ok=True)

    def units_of(self, row: str, kind: Kind) -> list[Unit]:
        """Return the units of a row that seem to be there, by the names of the files alone."""
        listed = self._listing.get((row, kind), ())
        return [unit for unit in listed if self._results.get(unit, True)]

    def read(self, unit: Unit) -> Payload | None:
        """Return a unit's result; None if it is unfinished, damaged or for another design."""
        if unit not in self._results:
            result = self._load(unit.name, None)
            if result is None and unit in self._old_files:
                result = self._load(*self._old_files[unit])
            self._results[unit] = result
        result = self._results[unit]
        if result and "design" in result and self._design(unit.row) not in (None, result["design"]):
            self._results[unit] = result = None
        return result

    def write(self, unit: Unit, result: Payload) -> None:
        checksum = fingerprint([unit.name, result])
        envelope = {"format": FORMAT, "result": result, "sha256": checksum}
        write_json(self._units / f"{unit.name}.json", envelope)
        self.remember(unit, result)

    def remember(self, unit: Unit, result: Payload) -> None:
        """Note a unit that this job has written: a network file system may not show it yet."""
        self._results[unit] = result
        if unit.kind == "search":
            self._designs.pop(unit.row, None)
        if "_listing" in vars(self):
            self._listing[unit.row, unit.kind].add(unit)

    @cached_property
    def _listing(self) -> dict[tuple[str, Kind], set[Unit]]:
        listing: dict[tuple[str, Kind], set[Unit]] = defaultdict(set)
        names = set(os.listdir(self._units)) if self._units.is_dir() else set()  # noqa: PTH208
        for match in filter(None, map(_UNIT_FILE.fullmatch, names)):
            kind = cast("Kind", match[2] or "search")
            listing[match[1], kind].add(
                Unit(match[1], kind, int(match[3] or 0), int(match[4] or 0))
            )
        known = [unit for unit, result in self._results.items() if result]
        old = [unit for unit, file in self._old_files.items() if f"{file.stem}.json" in names]
        for unit in (*known, *old):
            listing[unit.row, unit.kind].add(unit)
        return listing

    @cached_property
    def _old_files(self) -> dict[Unit, format_1.OldFile]:
        return dict(format_1.old_files(self.plan.origin)) if self.plan.origin else {}

    def _design(self, row: str) -> str | None:
        """Return the fingerprint of the row's design, if it has been found."""
        if row not in self._designs and (search := self.read(Unit(row, "search"))):
            self._designs[row] = fingerprint(search["points"])
        return self._designs.get(row)

    def _load(self, stem: str, position: int | None) -> Payload | None:
        """Read and check a unit's file. A `position` picks one size from a file of format 1."""
        origin = [] if position is None or not self.plan.origin else [self.plan.origin.sha256]
        try:
            stored = json.loads((self._units / f"{stem}.json").read_bytes())
            result = stored["result"]
            if stored["sha256"] == fingerprint([*origin, stem, result]):
                if position is None or "points" in result:
                    return result
                return of_one_size(result, position)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            pass
        self.damaged.append(stem)
        return None


def stored_plan(folder: Path) -> Plan | None:
    """Return the folder's plan, or None if it holds no study yet."""
    path = folder / CHECKPOINT / "plan.json"
    if not path.parent.exists():
        return None
    if not path.is_file():
        raise _no_study(folder)
    version: Any = FORMAT
    with suppress(ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        version, data, checksum = stored["format"], stored.get("plan"), stored.get("sha256")
        if version in _FORMATS and fingerprint(data) == checksum:
            return format_1.migrated(data, checksum) if version == 1 else Plan.model_validate(data)
    if version not in _FORMATS:
        raise ValueError(
            f"{folder} is in format {version!r}, and this torchdisc reads up to format {FORMAT}; "
            "upgrade it"
        )
    raise ValueError(f"{path} is damaged; restore it, or use another folder")


def _no_study(folder: Path) -> ValueError:
    return ValueError(f"{folder} holds no study: there is no {CHECKPOINT}/plan.json in it")


def _write_plan(checkpoint: Path, plan: Plan) -> None:
    data = plan.model_dump(mode="json")
    write_json(
        checkpoint / "plan.json", {"format": FORMAT, "plan": data, "sha256": fingerprint(data)}
    )


def _begin(checkpoint: Path, plan: Plan) -> bool:
    """Write a folder's first plan. Return False if another job got there first."""
    draft = partial_path(checkpoint)
    try:
        with explained(checkpoint):
            draft.mkdir(parents=True)
            _write_plan(draft, plan)
            try:
                draft.rename(checkpoint)
            except OSError:
                if not checkpoint.exists():
                    raise
                return False
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return True
