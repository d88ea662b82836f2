"""A study file with its inputs read and its models built."""

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import CPU, as_points
from torchdisc.models.model import Model, as_declared, as_rivals
from torchdisc.search.optimize import DesignProblem, as_problem
from torchdisc.search.records import CandidateFinder
from torchdisc.search.spacing import Spacing
from torchdisc.study.file.alignment import aligned, on_candidates_days
from torchdisc.study.file.building import build_fit, build_models, build_prior
from torchdisc.study.file.measurements import (
    Measurements,
    read_measurements,
    require_same_axes,
    require_usable,
    with_error_bars,
)
from torchdisc.study.file.reading import read_study
from torchdisc.study.file.schema import Settings, Study, mixture_defaults
from torchdisc.study.file.sites import (
    Layout,
    SourcedRows,
    completed,
    read_candidates,
    read_existing,
)
from torchdisc.study.file.user_code import import_target, made_by, values_of

MAX_VARIANTS = 10_000
_MAX_CORNER_AXES = 10


@dataclass(frozen=True)
class LoadedStudy:
    """A study with the tables that it names, aligned, and the device that its problems go to."""

    study: Study
    candidates: SourcedRows
    existing: SourcedRows | None
    layout: Layout
    device: torch.device = CPU
    code: Mapping[str, str] = field(default_factory=dict)
    """A digest of each thing that the study imports."""
    given: Measurements | None = None

    @property
    def settings(self) -> Settings:
        return self.study.study

    @property
    def inputs(self) -> dict[str, SourcedRows]:
        tables = {"candidates": self.candidates, "existing": self.existing}
        if self.given:
            sites, y = self.given.sites, self.given.y
            tables["given"] = replace(sites, values=torch.column_stack([sites.values, y]))
        return {section: rows for section, rows in tables.items() if rows}

    @property
    def measured_anyway(self) -> int:
        """The number of sites that come before those of a design."""
        return sum(len(rows.values) for name, rows in self.inputs.items() if name != "candidates")

    @property
    def notes(self) -> list[str]:
        notes = [*self.candidates.notes, *(self.existing.notes if self.existing else ())]
        spec = self.study.candidates
        if spec and spec.file and not spec.columns:
            other = "other " if self.layout.attributes else ""
            notes.append(
                f"{self.candidates.source}: every {other}column is taken as a coordinate "
                f"({', '.join(self.layout.coordinates)}); set columns to choose"
            )
        notes += self.given.notes if self.given else []
        for sites in (self.existing, self.given and self.given.sites):
            notes += self.rounding_notes(sites) if sites else []
        return notes

    def rounding_notes(self, sites: SourcedRows) -> list[str]:
        """Name the sites that are taken for candidates from which they plainly differ."""
        if self.settings.repeat_sites:
            return []
        rows = CandidateFinder(self.candidates.values, self.layout.space).rounded(sites.values)
        remark = "are taken for candidates with rounded coordinates, which are not chosen again"
        return [f"{sites.source}: some sites {remark} ({sites.rows(rows)})"] if rows else []

    @cached_property
    def variants(self) -> list[dict[str, float]]:
        """Every combination of the swept values; one empty one if nothing is swept."""
        sweep = self.study.sweep
        if (count := math.prod(map(len, sweep.values()))) > MAX_VARIANTS:
            raise ValueError(f"[sweep] has {count:,} combinations; the limit is {MAX_VARIANTS:,}")
        return [
            dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())
        ]

    def models(self, study: Study) -> list[Model]:
        return build_models(study, self.candidates, self.layout)

    def problem(
        self, models: Sequence[Model] | None = None, fit: Mapping[str, Any] | None = None
    ) -> DesignProblem:
        """Return the design problem on this device. `models` and `fit` stand in for the study's."""
        models = models or self.models(self.study)
        existing = given = None
        if self.existing:
            existing = self.existing.values.to(self.device)
            noise_free = [
                str(rival.name)
                for rival in as_rivals(models, fewest=1)
                if not rival.allows_replicates
            ]
            self.existing.require_distinct(len(self.layout.coordinates), noise_free)
        spacing = Spacing(self.settings.min_distance, self.settings.repeat_sites)
        candidates = self.candidates.values.to(self.device)
        if self.given:
            fit = build_fit(self.study) if fit is None else fit
            require_usable(self.given, self.candidates, self.layout, models, fit)
            given = self.given.sites.values.to(self.device), self.given.y.to(self.device)
        prior = build_prior(self.study)
        return as_problem(models, candidates, existing, prior, spacing, given=given, fewest=1)

    @cached_property
    def start(self) -> Tensor:
        """The first sites of greedy designs and sequential runs, (k, d)."""
        candidates, start = self.candidates.values, self.settings.start
        coordinates = self.layout.space.coordinates(candidates)
        if isinstance(start, int):
            return candidates[:0]
        if start != "corners":
            if not start or len(start[0]) != coordinates.shape[-1]:
                return as_points(start, "study.start", like=candidates)
            points, names = as_points(start, "study.start"), list(self.layout.coordinates)
            bare = SourcedRows(points, names, "study.start", [None] * len(names))
            return completed(bare, self.candidates, self.layout).values
        if coordinates.shape[-1] > _MAX_CORNER_AXES:
            raise ValueError(
                f'start = "corners" is limited to {_MAX_CORNER_AXES} axes; list points'
            )
        ends = torch.stack(coordinates.aminmax(dim=0), dim=-1).tolist()
        corners = candidates.new_tensor(list(itertools.product(*ends)))
        nearest = [
            self.layout.space.distances(corner[None], candidates).argmin(-1) for corner in corners
        ]
        return candidates[torch.cat(nearest).unique()]


def with_code(study: Study, folder: Path) -> tuple[Study, dict[str, str]]:
    """Run what the study imports, and return the study and a digest of each import.

    The study gains the names and the defaults that its factories imply.
    """
    code = {target: import_target(target, folder) for target in study.imports}
    for target in study.factories:
        code[target] = hashlib.sha256(
            code[target].encode() + values_of(made_by(target))
        ).hexdigest()
    models, settings = list(study.models), study.study
    for index, spec in enumerate(study.models):
        if spec.factory and isinstance(made := made_by(spec.factory), Model):
            models[index] = spec.model_copy(update={"name": spec.name or made.name})
            if made.unknown or as_declared(made).response:
                defaults, stated = mixture_defaults(len(models)), settings.model_fields_set
                update = {key: value for key, value in defaults.items() if key not in stated}
                settings = settings.model_copy(update=update)
    return study.model_copy(update={"models": models, "study": settings}), code


def load_study(path: Path, study: Study | None = None) -> LoadedStudy:
    """Read a study file and the tables that it names. `study` stands in for its contents."""
    study, code = with_code(study or read_study(path), path.parent)
    if study.candidates is None:
        raise ValueError(f"{path} has no [candidates]; give bounds and points_per_axis, or a file")
    candidates, layout = read_candidates(study, path.parent)
    tables = [candidates]
    if study.existing is not None:
        by_name = bool(study.candidates.columns)
        tables.append(read_existing(study.existing, path.parent, candidates, layout, by_name))
    if not (spec := study.given):
        candidates, *existing = aligned(tables, study, layout)
        return LoadedStudy(study, candidates, next(iter(existing), None), layout, code=code)
    require_same_axes(spec, layout.coordinates)
    names, errors = spec.columns or layout.coordinates, spec.errors or layout.errors
    data_layout = replace(layout, coordinates=names, errors=errors)
    given = read_measurements(spec, path.parent, study, data_layout)
    if errors and not layout.errors:
        layout = replace(layout, errors=errors)
        usual = given.sites.values[:, -1].median().item()
        tables = [with_error_bars(table, errors, usual) for table in tables]
        given.notes.append(
            f"[candidates] has no errors, so new sites get the data's median {errors}, {usual:.3g}"
        )
    candidates, *others = aligned([*tables, given.sites], study, layout)
    *existing, sites = (on_candidates_days(table, candidates, layout) for table in others)
    given = given._replace(sites=sites)
    return LoadedStudy(study, candidates, next(iter(existing), None), layout, CPU, code, given)
