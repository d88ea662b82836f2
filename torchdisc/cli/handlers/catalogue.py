"""`compare --by`: a verdict on each group of a table, shared among the ranks of a job."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch

from torchdisc import __version__
from torchdisc.analysis.comparison import Group, checked_data
from torchdisc.analysis.groups.batches import are_batched, sorted_into_batches, weigh_each
from torchdisc.analysis.groups.group import GroupVerdict, collecting_warnings
from torchdisc.analysis.significance import against_the_null
from torchdisc.cli import field, weighing
from torchdisc.cli.commands import Compare
from torchdisc.cli.output import catalogue, figures, verdicts
from torchdisc.cli.output.destinations import require_table_file
from torchdisc.cli.output.messages import note
from torchdisc.cli.output.terminal import ProgressReporter
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.trend import spread_about_trends
from torchdisc.inference.verdict import as_procedure, as_threshold
from torchdisc.models.model import Model, as_model, as_stated_rivals
from torchdisc.models.process import GaussianProcess
from torchdisc.models.stated_priors import as_unknowns
from torchdisc.study.file.alignment import aligned
from torchdisc.study.file.building import build_models, build_prior, stated_priors
from torchdisc.study.file.groups import GroupedTable
from torchdisc.study.file.loading import with_code
from torchdisc.study.file.measurements import Measurements, require_usable
from torchdisc.study.file.reading import read_study
from torchdisc.study.folder.parts import Parts
from torchdisc.study.launch import stop_on_signals
from torchdisc.study.plan.identity import fingerprint
from torchdisc.study.ranks.processes import join_team
from torchdisc.study.ranks.runner import share_tasks

# Groups that do not share their work go a few at a time, so that little is lost with a job.
_FITTED_AT_ONCE, _ALONE_AT_ONCE = 64, 4
_OF_THE_OUTPUT = ("study", "data", "out", "plot", "device")


def compare_by(flags: Compare) -> None:
    require_table_file(flags.out)
    errand = [str(path.resolve()) for path in (flags.study, flags.data, flags.out) if path]
    with (
        closing(ProgressReporter("groups")) as reporter,
        stop_on_signals() as check_signals,
        join_team(flags.device, tuple(errand), note) as team,
    ):
        job = _Catalogue(flags, team.device, team.is_leader)
        parts = Parts(flags.out, job.identity) if flags.out else None
        if len(set(team.gather(job.identity))) > 1:
            raise ValueError("the ranks have read different files; was one being edited?")
        kept = parts if team.is_leader else None
        done = {k: rows for k in range(len(job.batches)) if kept and (rows := kept.read(k))}
        if done:
            note(f"resuming: {sum(map(len, done.values())):,} groups are finished")
        waiting = team.gather([k for k in range(len(job.batches)) if k not in done])[0]

        def compute(index: int) -> dict[int, list[catalogue.Row]]:
            rows = job.analysed(job.batches[waiting[index]])
            if parts:
                parts.write(waiting[index], rows)
            return {waiting[index]: rows}

        sizes = [len(job.batches[k]) for k in waiting]
        done |= share_tasks(team, "weighing", sizes, compute, reporter, check_signals)
    if not team.is_leader:
        return
    by_name = {row["group"]: row for rows in done.values() for row in rows}
    rows = [by_name[name] for name in job.table.names]
    asked = catalogue.Asked(job.names, flags.threshold, flags.null, flags.out, flags.as_json)
    catalogue.report(rows, asked)
    if parts:
        parts.remove()
    if flags.plot:
        figures.save(catalogue.draw(rows, asked), flags.plot)
    if all("error" in row for row in rows):
        raise ValueError(f"no group could be analysed. The first says: {rows[0]['error']}")


class _Catalogue:
    """The groups of a table, and the models for each."""

    def __init__(self, flags: Compare, device: torch.device, speaks: bool) -> None:
        assert flags.by is not None
        self._flags, self._device, stated = flags, device, read_study(flags.study)
        self._study, self._layout, spec = field.data_layout(flags, stated)
        study, layout = self._study, self._layout
        self.table = GroupedTable(spec, flags.by, study, layout)
        self._kinds = weighing.unknown_kinds(flags)
        self._candidates = weighing.followed_candidates(study, flags)
        self._options = weighing.fitting_options(study, flags)
        self._options |= {"threshold": as_threshold(flags.threshold), "seed": flags.seed}
        self._options |= {"tolerance": flags.tolerance}
        self._models: dict[Any, list[Model]] = {}

        # A mistake in what all groups share is raised, and not repeated for each of them.
        whole = aligned([self.table.sites], study, layout)[0]
        models = with_starting_noise(build_models(study, whole, layout), self._options["fit"])
        rivals = as_stated_rivals(models, fewest=1)
        if self._kinds:
            priors = weighing.default_unknowns(study, rivals, None, None, self._kinds)
            rivals = as_stated_rivals(self._with_priors(rivals, priors), fewest=1)
        fitting = as_procedure(rivals, **self._options).fitting
        self.names = [str(rival.name) for rival in rivals]
        self._test = weighing.null_and_draws(flags, self.names)
        most = {"most": _FITTED_AT_ONCE} if fitting else {}
        if self._test or not are_batched(rivals, bool(fitting)):
            most = {"most": 1 if self._test else _ALONE_AT_ONCE}
        self.batches = sorted_into_batches(self.table.sizes, **most)

        settings = {key: value for key, value in asdict(flags).items() if key not in _OF_THE_OUTPUT}
        code = with_code(stated, flags.study.parent)[1]
        sites = self._candidates is not None and self._candidates.tolist()
        work = stated.model_dump(mode="json"), code, settings, sites, self.batches
        self.identity = fingerprint([__version__, self.table.sha256, *work])
        if speaks:
            weighing.note_unused(study, flags, ["threshold"], flags.threshold)
            note(*self.table.notes, *self._notes())

    def analysed(self, batch: list[int]) -> list[catalogue.Row]:
        """Return the rows of the groups with these numbers."""
        names, data = [self.table.names[number] for number in batch], dict[str, Measurements]()
        groups: dict[str, Group] = {}

        def prepared(name: str) -> Group:
            own = self.table.group(name)
            data[name] = own._replace(sites=aligned([own.sites], self._study, self._layout)[0])
            groups[name] = self._checked(data[name])
            return groups[name]

        wants_reports = self._flags.as_json or bool(self._test)
        found = weigh_each([partial(prepared, name) for name in names], wants_reports)
        rows = []
        for name, number, verdict in zip(names, batch, found, strict=True):
            row = {"group": name, "rows": self.table.sizes[number]}
            try:
                if isinstance(verdict, ValueError):
                    raise verdict
                row |= self._described(verdict, groups[name], data[name])
            except ValueError as error:
                row["error"] = str(error)
            rows.append(row)
        return rows

    def _described(self, verdict: GroupVerdict, group: Group, data: Measurements) -> catalogue.Row:
        row, tested = verdict._asdict(), {}
        del row["report"]
        with collecting_warnings(verdict.remarks):
            if self._test or self._flags.as_json:
                report = verdict.report()
                verdict.remarks.extend(verdicts.caveats(report.comparison, data))
                row["winner"] = None if all(report.comparison.rejected) else verdict.winner
            if self._test:
                test = against_the_null(report, group.procedure, *self._test)
                tested = verdicts.describe_test(test)
            if self._flags.as_json:
                row["described"] = verdicts.describe(report.comparison, data) | tested
        return row | tested

    def _checked(self, data: Measurements) -> Group:
        study, layout, sites = self._study, self._layout, data.sites
        # Groups share their models, and so their work, unless a covariate's scale is their own.
        key = repr(sites.forms)
        models = self._models.get(key) or build_models(study, sites, layout)
        own = list(with_starting_noise(models, self._options["fit"], data.y))
        if self._kinds:
            rivals = as_stated_rivals(own, fewest=1)
            spread = spread_about_trends(rivals, sites.values, data.y) if layout.errors else None
            ranging = weighing.ranging_sites(sites, self._candidates).values
            priors = weighing.default_unknowns(study, rivals, ranging, spread, self._kinds)
            own = self._with_priors(rivals, priors)
        require_usable(data, None, layout, own, self._options["fit"])
        x, y = sites.values.to(self._device), data.y.to(self._device)
        group = checked_data(own, x, y, prior=build_prior(study), fewest=1, **self._options)
        if not any(rival.effects for rival in group.rivals):
            self._models[key] = models
        return group

    def _with_priors(
        self, rivals: Sequence[GaussianProcess], priors: list[dict[str, Any]]
    ) -> list[Model]:
        """Return the rivals with these priors beside those that the study states."""
        return [
            as_model(replace(rival, unknowns=as_unknowns(own | stated_priors(spec), rival)))
            for rival, own, spec in zip(rivals, priors, self._study.models, strict=True)
        ]

    def _notes(self) -> list[str]:
        sizes = self.table.sizes
        notes = [f"{len(sizes):,} groups, of {min(sizes):,} to {max(sizes):,} rows"]
        if self._kinds and self._candidates is None:
            notes.append("--unknown: each group's ranges follow its own rows")
        return notes
