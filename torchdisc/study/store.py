"""The folder of a study: its plan and its finished units.

There are no locks, which a killed job would leave behind. The plan appears by one atomic
rename that only one job can win; units are deterministic and replace files atomically, so two
jobs that compute the same unit do no harm.
"""

import json
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchdisc.inference.verdict import VerdictRule
from torchdisc.study.files import explained, partial_path, write_json
from torchdisc.study.plan import Plan, Unit
from torchdisc.study.study_file import validated
from torchdisc.study.units import Payload, fingerprint

FORMAT = 1
CHECKPOINT = "checkpoint"
OUTPUTS = ("results.csv", "designs.csv", "hit_rates.png", "designs.png")


class Store:
    def __init__(self, folder: Path) -> None:
        """Open the study that `folder` holds."""
        self.folder = folder
        self.plan, self._identity = _read_plan(folder)
        self.damaged: list[str] = []
        """The units that `read` has found damaged."""

    @classmethod
    def create(cls, folder: Path, plan: Plan) -> "Store":
        """Open or make `folder` for this plan; refuse one that holds anything else."""
        checkpoint = folder / CHECKPOINT
        foreign = [name for name in OUTPUTS if (folder / name).exists()]
        if not checkpoint.exists():
            if foreign:
                raise ValueError(
                    f"{folder} holds a {foreign[0]} that is not this study's; use another folder"
                )
            _publish(checkpoint, plan)
        store = cls(folder)
        store.require_same(plan)
        with explained(checkpoint):
            (checkpoint / "units").mkdir(exist_ok=True)
        return store

    def require_same(self, plan: Plan) -> None:
        # Both pass through today's schema, so that keys added since have their defaults.
        there, here = (validated(own.study, "the study").model_dump() for own in (self.plan, plan))
        for data, own in ((there, self.plan), (here, plan)):
            data["study"]["verdict"] = own.verdict if data["study"]["fit"] else None
        changes = list(_differences(there, here, ""))
        if list(there["sweep"]) != list(here["sweep"]) and not changes:
            changes.append("the keys of [sweep] are in another order")
        changes += [
            f"the {section} file {plan.study[section]['file']} has changed"
            for section, digest in plan.inputs.items()
            if self.plan.inputs.get(section, digest) != digest
        ]
        if changes:
            raise ValueError(
                f"{self.folder} holds a different study, and is left as it is; use another folder."
                + "".join(f"\n  {change}" for change in changes[:20])
            )

    def read(self, unit: Unit) -> Payload | None:
        """The unit's result, or None if it is unfinished or damaged."""
        try:
            stored = json.loads(self._path(unit).read_bytes())
            if stored == self._envelope(unit, stored["result"]):
                return stored["result"]
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            pass
        self.damaged.append(unit.name)
        return None

    def write(self, unit: Unit, result: Payload) -> None:
        write_json(self._path(unit), self._envelope(unit, result))

    def finished(self) -> dict[Unit, Payload]:
        """Every sound unit, less any draws that were made for another design than the cell's."""
        self.damaged.clear()
        units = {unit: result for unit in self.plan.units() if (result := self.read(unit))}
        designs = {
            unit.cell: fingerprint(own["points"]) for unit, own in units.items() if "points" in own
        }
        return {
            unit: result
            for unit, result in units.items()
            if "design" not in result
            or designs.get(unit.cell, result["design"]) == result["design"]
        }

    def _path(self, unit: Unit) -> Path:
        return self.folder / CHECKPOINT / "units" / f"{unit.name}.json"

    def _envelope(self, unit: Unit, result: Payload) -> dict[str, Any]:
        checksum = fingerprint([self._identity, unit.name, result])
        return {"format": FORMAT, "result": result, "sha256": checksum}


def stored_verdict(folder: Path) -> VerdictRule:
    """The rule that the study in `folder` began with; the usual one if there is none yet."""
    return _read_plan(folder)[0].verdict if (folder / CHECKPOINT / "plan.json").is_file() else "bic"


def _read_plan(folder: Path) -> tuple[Plan, str]:
    path = folder / CHECKPOINT / "plan.json"
    if not path.is_file():
        raise ValueError(f"{folder} holds no study: there is no {CHECKPOINT}/plan.json in it")
    version = FORMAT
    with suppress(ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        version = stored["format"]
        if version == FORMAT and fingerprint(stored["plan"]) == stored["sha256"]:
            return Plan.model_validate(stored["plan"]), stored["sha256"]
    if version != FORMAT:
        raise ValueError(
            f"{folder} is in format {version!r}, and this torchdisc reads format {FORMAT}; "
            "upgrade it"
        )
    raise ValueError(f"{path} is damaged; restore it, or use another folder")


def _publish(checkpoint: Path, plan: Plan) -> None:
    draft, data = partial_path(checkpoint), plan.model_dump(mode="json")
    try:
        with explained(checkpoint):
            draft.mkdir(parents=True)
            write_json(
                draft / "plan.json", {"format": FORMAT, "plan": data, "sha256": fingerprint(data)}
            )
            try:
                draft.rename(checkpoint)
            except OSError:
                if not checkpoint.exists():
                    raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _differences(there: Any, here: Any, place: str) -> Iterator[str]:
    if isinstance(there, dict) and isinstance(here, dict):
        for key in {**there, **here}:
            yield from _differences(there.get(key), here.get(key), f"{place}.{key}".lstrip("."))
    elif there != here:
        lists = isinstance(there, list) and isinstance(here, list) and len(there) == len(here)
        if lists and isinstance(there[0], dict):
            for index, pair in enumerate(zip(there, here, strict=True)):
                yield from _differences(*pair, f"{place}[{index}]")
        else:
            yield f"{place}: {_brief(there)} there, {_brief(here)} here"


def _brief(value: Any) -> str:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = [item.get("label") or item.get("name") or item.get("kernel") for item in value]
    return "not set" if value is None else repr(value)[:200]
