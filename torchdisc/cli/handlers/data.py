"""The commands for someone who has measurements."""

from argparse import Namespace
from dataclasses import replace

import torch

import torchdisc.analysis.comparison as comparing
from torchdisc.analysis.campaign import Campaign, require_room
from torchdisc.cli import field
from torchdisc.cli.handlers import data_figures
from torchdisc.cli.output import verdicts
from torchdisc.cli.output.destinations import require_image_file
from torchdisc.cli.output.messages import note
from torchdisc.cli.output.study_figures import save
from torchdisc.cli.output.terminal import print_json, working
from torchdisc.cli.shared import (
    device_for,
    fitting_options,
    give_sites,
    load,
    note_unused,
    with_unknowns,
)
from torchdisc.cli.weighing import can_log, note_given_unused, read_data, weighed
from torchdisc.criteria.registry import as_criterion, for_next_sites
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.verdict import USUAL_THRESHOLD, as_procedure
from torchdisc.models.model import as_rivals
from torchdisc.study.file.alignment import aligned, on_candidates_days
from torchdisc.study.file.building import build_models, build_prior
from torchdisc.study.file.measurements import require_usable
from torchdisc.study.file.reading import read_study


def compare(given: Namespace) -> None:
    require_image_file(given.plot)
    spec, layout, measured = read_data(given)
    plot, threshold = given.plot, given.threshold
    note_unused(spec, given, ["threshold"])
    measured = measured._replace(sites=aligned([measured.sites], spec, layout)[0])
    comparison, y = weighed(given, spec, layout, measured, None, threshold).comparison, measured.y
    try:
        if plot:
            title = verdicts.conclusion(comparison, measured.sites, threshold)
            save(data_figures.draw_verdict(comparison, measured, layout, title), plot)
    finally:
        if given.as_json:
            print_json(verdicts.describe(comparison, measured.sites))
        else:
            verdicts.print_comparison(comparison, measured.sites, threshold, can_log(given, y))


def next_sites(given: Namespace) -> None:
    plot, threshold, study = given.plot, given.threshold, read_study(given.study)
    require_image_file(plot)
    note_given_unused(study)
    loaded = load(given, field.with_given(study, given.data, given))
    note_unused(loaded.study, given, ["threshold", "start"])
    assert loaded.given and loaded.study.given
    # Existing sites that the data do not cover are measurements still to come.
    waiting, layout, data = [loaded.existing], loaded.layout, loaded.study.given
    if pending := given.pending:
        own_names = replace(
            layout, coordinates=data.columns or (), errors=data.errors or layout.errors
        )
        waiting.append(field.read_sites(pending, [own_names, layout], loaded.candidates, data))
        empty = [f"{pending}: no rows, so nothing is pending"]
        for message in loaded.rounding_notes(waiting[-1]) if waiting[-1] else empty:
            note(message)
    tables = [loaded.candidates, loaded.given.sites, *filter(None, waiting)]
    candidates, sites, *expected = aligned(tables, loaded.study, layout)
    expected = [on_candidates_days(own, candidates, layout) for own in expected]
    measured = loaded.given._replace(sites=sites)

    spec = with_unknowns(loaded.study, given, candidates, layout, measured)
    models, fitting = build_models(spec, candidates, layout), fitting_options(spec, given)
    models = list(with_starting_noise(models, fitting["fit"], measured.y))
    require_usable(sites, candidates, layout, models, fitting["fit"])
    device = device_for(given, spec, len(measured.y), len(candidates.values))
    x, y = sites.values.to(device), measured.y.to(device)
    rivals = as_rivals(models, x)
    comparing.require_estimable(rivals, as_procedure(rivals, **fitting, threshold=None), x)
    with working():
        campaign = Campaign(
            models,
            candidates.values.to(device),
            criterion=given.criterion,
            prior=build_prior(spec),
            threshold=threshold,
            min_distance=spec.study.min_distance,
            replicates=spec.study.repeat_sites,
            tolerance=given.tolerance,
            seed=given.seed,
            **fitting,
        )
        if expected:
            points = torch.cat([table.values for table in expected])
            campaign.add_pending(points if spec.study.repeat_sites else points.unique(dim=0))
        require_room(campaign, x, given.count)
        campaign.tell(x, y)
        scores, still_pending = campaign.scores() if plot else None, campaign.pending
        chosen = campaign.ask(given.count)
    comparison, threshold = campaign.comparison, threshold or USUAL_THRESHOLD
    try:
        if plot and scores is not None:
            marked = {"measured": x, "pending": still_pending, "chosen": chosen}
            label = as_criterion(for_next_sites(given.criterion, rivals)).name
            title = verdicts.conclusion(comparison, sites, threshold)
            save(data_figures.draw_next(candidates, scores, label, marked, layout, title), plot)
    finally:
        if not given.as_json:
            verdicts.print_comparison(comparison, sites, threshold, can_log(given, y))
        title = "Measure next at:"
        if campaign.done and comparison.caveats:
            title = "The threshold is reached, so no sites are given; but mind the caveats above."
        elif campaign.done:
            title = "The threshold is reached: no more sites are needed."
        summary = {"done": campaign.done, **verdicts.describe(comparison, sites)}
        give_sites(chosen, candidates, title, summary if given.as_json else None, given.out)
