"""The commands for someone who has measurements."""

from dataclasses import replace

import torch

from torchdisc.analysis.campaign import Campaign, require_room
from torchdisc.analysis.comparison import weigh
from torchdisc.analysis.significance import against_the_null
from torchdisc.cli import field
from torchdisc.cli.commands import Compare, Next
from torchdisc.cli.handlers.catalogue import compare_by
from torchdisc.cli.output import figures, verdicts
from torchdisc.cli.output.destinations import require_image_file, require_table_file
from torchdisc.cli.output.messages import note
from torchdisc.cli.output.terminal import print_json, say_wrapped, working
from torchdisc.cli.weighing import (
    checked_group,
    fitting_options,
    note_unused,
    null_and_draws,
    prepared,
    with_unknowns,
)
from torchdisc.criteria.registry import as_criterion, fewest_models, for_next_sites
from torchdisc.inference.verdict import USUAL_THRESHOLD, as_procedure, require_estimable
from torchdisc.models.model import as_rivals
from torchdisc.study.file.alignment import aligned, on_candidates_days
from torchdisc.study.file.loading import LoadedStudy
from torchdisc.study.file.reading import read_study, require_rivals
from torchdisc.study.file.sites import SourcedRows


def compare(flags: Compare) -> None:
    require_image_file(flags.plot)
    if flags.by is not None:
        compare_by(flags)
        return
    if flags.out:
        raise ValueError("--out writes a row for each group, and belongs to --by")
    study, layout, data = field.read_data(flags, read_study(flags.study))
    note_unused(study, flags, ["threshold"], flags.threshold)
    data = data._replace(sites=aligned([data.sites], study, layout)[0])
    group = checked_group(flags, study, layout, data, None, flags.threshold)
    tested = null_and_draws(flags, [str(rival.name) for rival in group.rivals])
    with working():
        weighing = weigh(*group)
        test = against_the_null(weighing, group.procedure, *tested) if tested else None
    comparison = weighing.comparison
    try:
        if flags.plot:
            title = verdicts.conclusion(comparison, data, flags.threshold)
            title += f" {verdicts.test_in_words(test)}" if test else ""
            figures.save(figures.draw_verdict(comparison, data, layout, title, test), flags.plot)
    finally:
        if flags.as_json:
            tests = verdicts.describe_test(test) if test else {}
            print_json(verdicts.describe(comparison, data) | tests)
        else:
            verdicts.print_comparison(comparison, data, flags.threshold)
            if test:
                say_wrapped(verdicts.test_in_words(test))


def next_sites(flags: Next) -> None:
    require_image_file(flags.plot)
    require_table_file(flags.out)
    loaded = field.load(flags, field.with_data(read_study(flags.study, needs_rivals=False), flags))
    note_unused(loaded.study, flags, ["threshold", "start"], flags.threshold)
    assert loaded.given
    layout, settings = loaded.layout, loaded.settings
    # Existing sites that the data do not cover are measurements still to come.
    waiting = filter(None, [loaded.existing, _read_pending(flags, loaded)])
    tables = [loaded.candidates, loaded.given.sites, *waiting]
    candidates, sites, *expected = aligned(tables, loaded.study, layout)
    expected = [on_candidates_days(table, candidates, layout) for table in expected]
    data = loaded.given._replace(sites=sites)

    study = with_unknowns(loaded.study, flags, candidates, layout, data)
    models, x, y, options = prepared(flags, study, layout, data, candidates, candidates)
    if fewest_models(flags.criterion, models) > 1:
        require_rivals(study, flags.study)
    rivals = as_rivals(models, x, fewest=1)
    require_estimable(rivals, as_procedure(rivals, **fitting_options(study, flags)), x)
    with working():
        campaign = Campaign(
            models,
            candidates.values.to(x.device),
            criterion=flags.criterion,
            threshold=flags.threshold,
            min_distance=settings.min_distance,
            replicates=settings.repeat_sites,
            **options,
        )
        if expected:
            points = torch.cat([table.values for table in expected])
            campaign.add_pending(points if settings.repeat_sites else points.unique(dim=0))
        require_room(campaign, x, flags.count)
        campaign.tell(x, y)
        scores = campaign.scores() if flags.plot else None
        marked = {"measured": x, "pending": campaign.pending}
        marked["chosen"] = campaign.ask(flags.count)
    comparison, threshold = campaign.comparison, flags.threshold or USUAL_THRESHOLD
    try:
        if flags.plot and scores is not None:
            label = as_criterion(for_next_sites(flags.criterion, rivals)).name
            title = verdicts.conclusion(comparison, data, threshold)
            figure = figures.draw_next(candidates, scores, label, marked, layout, title)
            figures.save(figure, flags.plot)
    finally:
        if not flags.as_json:
            verdicts.print_comparison(comparison, data, threshold)
        title = "Measure next at:"
        if campaign.done and comparison.caveats:
            title = "The threshold is reached, so no sites are given; but mind the caveats above."
        elif campaign.done:
            title = "The threshold is reached: no more sites are needed."
        summary = {"done": campaign.done, **verdicts.describe(comparison, data)}
        verdicts.give_sites(
            marked["chosen"], candidates, title, summary if flags.as_json else None, flags.out
        )


def _read_pending(flags: Next, loaded: LoadedStudy) -> SourcedRows | None:
    """Read any `--pending`, whose columns may be named as the data's or as the candidates'."""
    layout, table = loaded.layout, loaded.study.given
    if not flags.pending or not table:
        return None
    as_data = replace(layout, coordinates=table.columns or (), errors=table.errors or layout.errors)
    if sites := field.read_sites(flags.pending, [as_data, layout], loaded.candidates, table):
        note(*loaded.rounding_notes(sites))
    else:
        note(f"{flags.pending}: no rows, so nothing is pending")
    return sites
