"""Which edits extend a stored study, and which make another one."""

from collections.abc import Iterator
from typing import Any

from torchdisc.study.file.reading import validated
from torchdisc.study.plan.work import Plan

_MAY_CHANGE = (
    *("sizes", "criteria", "replicates", "unit_scale", "baseline"),
    *("draws", "runs", "fit_draws", "fit_runs", "stderr"),
)
_SECTIONS = ("candidates", "existing", "given")
_WHOLE_BACKDROP = 2048  # A thinned one has more rows.


def conflicts(stored: Plan, plan: Plan) -> list[str]:
    """Say what keeps two plans from sharing a folder, in the user's terms."""
    # Both pass through today's schema, so that keys added since have their defaults.
    there, here = (validated(version.study, "the study").model_dump() for version in (stored, plan))
    found = []
    for section in _SECTIONS:
        before, now = there.pop(section), here.pop(section)
        if _same_sites(stored, plan, section, before, now):
            continue
        if before and now and before["file"] and before == now:
            found.append(f"the {section} file {now['file']} has changed")
        else:
            found += list(_differences(before, now, section)) or [f"the {section} differ"]
    for data, version in ((there, stored), (here, plan)):
        data["study"]["verdict"] = version.verdict if data["study"]["fit"] else None
        data["study"] = {k: v for k, v in data["study"].items() if k not in _MAY_CHANGE}
        del data["sweep"]
    return [*_differences(there, here, ""), *found]


def _same_sites(stored: Plan, plan: Plan, section: str, before: Any, now: Any) -> bool:
    if stored.sites and plan.sites:
        return stored.sites.get(section) == plan.sites.get(section)
    # Format 1 kept the hash of a file, the existing sites, and the candidates if they were few.
    if section == "given":
        return before == now
    if section == "existing":
        return stored.existing == plan.existing
    if before["lonlat"] != now["lonlat"] or stored.attributes != plan.attributes:
        return False
    if len(stored.backdrop) <= _WHOLE_BACKDROP:
        return stored.backdrop == plan.backdrop
    same_source = stored.inputs.get(section) == plan.inputs.get(section)
    return same_source and before | {"file": None} == now | {"file": None}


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
        value = [
            item.get("label") or item.get("name") or item.get("kernel") or item.get("factory")
            for item in value
        ]
    return "not set" if value is None else repr(value)[:200]
