"""Folders of format 1, whose cells were named by position. Their units are read where they lie."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torchdisc.study.file.building import swept
from torchdisc.study.file.reading import validated
from torchdisc.study.plan.identity import cell_key, criterion_digest, models_digest
from torchdisc.study.plan.revisions import ending_of
from torchdisc.study.plan.work import Origin, Plan, Unit


class OldFile(NamedTuple):
    stem: str
    position: int
    """The place of the unit's size among those in the file."""


def migrated(data: dict[str, Any], sha256: str) -> Plan:
    """Return a plan of format 1 in today's form."""
    plan = Plan.model_validate(data)
    study = validated(plan.study, "the stored study")
    criteria = {spec.title: criterion_digest(spec) for spec in study.study.criteria}
    variants = {tuple(cell.settings.items()) for cell in plan.cells}
    models = {variant: models_digest(swept(study, dict(variant))) for variant in variants}
    for index, cell in enumerate(plan.cells):
        size = None if cell.sequential else cell.sizes[0]
        digest = models[tuple(cell.settings.items())]
        cell.key = cell_key(digest, criteria[cell.criterion], cell.replicate, size)
        cell.name = f"{sha256[:12]}c{index}"
    plan.origin = Origin(sha256=sha256, cells=plan.cells)
    return plan


def continuing(plan: Plan, origin: Origin) -> Plan:
    """Return the plan with the names and streams of the cells that the folder began with."""
    by_key = {cell.key: cell for cell in origin.cells}
    # Twins, which differ only in their labels, had streams of their own.
    by_label = {(cell.key, cell.criterion, str(cell.settings)): cell for cell in origin.cells}
    cells = []
    for cell in plan.cells:
        old = by_label.get((cell.key, cell.criterion, str(cell.settings))) or by_key.get(cell.key)
        kept = old and {"name": old.name + ending_of(cell.name), "draw_seed": old.draw_seed}
        cells.append(cell.model_copy(update=kept) if kept else cell)
    return plan.model_copy(update={"cells": cells, "origin": origin})


def old_files(origin: Origin) -> Iterator[tuple[Unit, OldFile]]:
    """Yield each unit, and where format 1 put it."""
    for index, cell in enumerate(origin.cells):
        for position, size in enumerate(cell.sizes):
            if not cell.sequential:
                yield Unit(cell.row(size), "search"), OldFile(f"{index}-search", 0)
            for kind, (total, step) in cell.simulations.items():
                for start in range(0, total, step):
                    unit = Unit(cell.row(size), kind, start, min(start + step, total))
                    yield unit, OldFile(f"{index}-{kind}-{start}", position)
