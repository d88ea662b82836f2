"""Scoring the next site under a posterior. Every caller that has observations comes here."""

from collections.abc import Sequence
from functools import cache, partial

import torch
from torch import Tensor

from torchdisc._memory import MAX_MATRICES, in_chunks
from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.mutual_information import Screen, information_scores, subject_of
from torchdisc.gaussian.kriging import Kriging, doubles_per_candidate, krige
from torchdisc.gaussian.marginals import Marginals, doubles_per_design, marginals
from torchdisc.inference.domain import undefined_at
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.inference.posterior.forecasts import (
    FEW_VALUES,
    Forecaster,
    affordable_values,
    doubles_per_row,
    forecast_form,
    row_count,
    subsets,
)
from torchdisc.inference.posterior.parameters import at_medians
from torchdisc.inference.posterior.predictions import (
    Predictions,
    as_predictions,
    committee,
    refusing_gradients,
)
from torchdisc.inference.posterior.sites import Sites, joined
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.models.equations.outputs import ROW
from torchdisc.models.process import GaussianProcess, RandomField

_AT_MEDIANS = "the criterion is taken at the posterior medians, which move in steps"


def posterior_scores(
    criterion: Static | Incremental,
    state: PosteriorState,
    sites: Sites,
    pending: Sites | None = None,
    count: int | None = None,
    screen: Screen | None = None,
) -> Tensor:
    """Return scores (B, P), with −inf where a rival already knows the site, or is undefined there.

    A rule is averaged over what the `pending` sites may show. It sees each rival through `count`
    parameter values, by default as many as can be afforded. With a `screen`, a costly rule scores
    only a shortlist, and all sites that are not usable get −inf.
    """
    pending = pending if pending and pending.size else None
    count = count or affordable_values(state.design.size, sites.size)
    if pending and (form := forecast_form(state.processes)).reweighs:
        count = min(count, form.most_reweighed)
    ignores_y = isinstance(criterion, Incremental) and not criterion.needs_y
    needs_only_sites = ignores_y and pending is not None and not has_unknowns(state.processes)

    def work(part: slice) -> Tensor:
        rows, some = state.rows(part), sites.rows(part)
        waiting = pending and pending.rows(part)
        if isinstance(criterion, Static) or needs_only_sites:
            scores = design_scores(criterion, _design(rows, some, waiting, criterion), some.points)
            return _at_medians(scores, rows)
        if subject := subject_of(criterion):
            shortlist = screen and screen.rows(part)
            return information_scores(subject, rows, some, waiting, count, shortlist)
        forecaster = Forecaster(rows, subsets(rows, count)[0], waiting)
        return _rule_scores(criterion, forecaster, some, waiting)

    situations = 2 * len(state.rivals) * max(pending.size, 4) if pending else 1
    doubles = doubles_per_row(state, sites, max(count, FEW_VALUES)) * situations
    scores = in_chunks(work, row_count(state, sites, pending), doubles, state.y.device)
    if screen:
        scores = torch.where(screen.usable, scores, -torch.inf)
    return refusing_gradients(scores, state, state.no_gradient)


def design_scores(criterion: Static | Incremental, at: Marginals, candidates: Tensor) -> Tensor:
    """Score candidates (B or 1, P, d) beside designs whose observations play no part, as (B, P)."""
    extra = extra_fields(criterion, at.rivals)
    if (is_barred := undefined_at(at.rivals, candidates)) is not None:
        # A candidate at which a rival is undefined is scored as another, and then barred.
        stand_in = candidates.take_along_dim(is_barred.byte().argmin(-1)[:, None, None], -2)
        candidates = torch.where(is_barred.unsqueeze(-1), stand_in, candidates)

    def work(part: slice) -> Tensor:
        kriging = krige(at, candidates[:, part], extra)
        usable = kriging.can_add() & ~at.singular.any(0).unsqueeze(-1)
        return kriging_scores(criterion, kriging, usable)

    if at.rivals[0].outputs:
        scores = _scores_in_full(criterion, at, candidates)
    else:
        doubles = doubles_per_candidate(len(at.field_means), at.points.shape[-2]) * len(at.points)
        scores = in_chunks(work, candidates.shape[-2], doubles, candidates.device, dim=-1)
    return scores if is_barred is None else scores.masked_fill(is_barred, -torch.inf)


def _scores_in_full(criterion: Static | Incremental, at: Marginals, candidates: Tensor) -> Tensor:
    """Score each design with each candidate as a design of its own, as several outputs need."""
    if not isinstance(criterion, Static):
        raise ValueError(f"criterion {criterion.name!r} takes only one output; use 'kl'")
    first, count, extra = at.rivals[0], len(at.points), criterion.extra_fields(at.rivals)
    rows = first.entries(candidates).unflatten(1, (-1, len(first.outputs))).clone()
    rows[..., ROW] = -1e15
    rows = rows.expand(count, -1, -1, -1).transpose(0, 1)

    def work(part: slice) -> Tensor:
        designs = torch.cat([at.points.expand(len(rows[part]), -1, -1, -1), rows[part]], dim=-2)
        batches = designs if count > 1 else designs.transpose(0, 1)
        values = [
            criterion.unless_singular(marginals(at.rivals, at.prior, batch, extra))
            for batch in batches
        ]
        return torch.cat(values).view(-1, count).T

    size = at.points.shape[-2] + len(first.outputs)
    doubles = count * doubles_per_design(len(at.field_means), size, at.points.shape[-1])
    return in_chunks(work, len(rows), doubles, rows.device, dim=-1, limit=MAX_MATRICES)


def kriging_scores(criterion: Static | Incremental, kriging: Kriging, usable: Tensor) -> Tensor:
    """Return scores (B, P), −inf where not `usable`. Prior means stand in for any predictions."""
    if isinstance(criterion, Static):
        return torch.where(usable, criterion.additions(kriging, usable), -torch.inf)
    at = kriging.design
    mean, probability = kriging.field_means[: len(at.rivals)], at.prior[:, None, None]
    moments = mean, kriging.variance, kriging.noise
    posterior = probability.expand(-1, len(at.points), -1)
    return criterion(Predictions(*moments, at.prior, posterior, kriging.excess_error), usable)


def extra_fields(
    criterion: Static | Incremental, rivals: Sequence[GaussianProcess]
) -> list[RandomField]:
    """Return the fields that the criterion evaluates beside the rivals."""
    return criterion.extra_fields(rivals) if isinstance(criterion, Static) else []


def _rule_scores(
    rule: Incremental, forecaster: Forecaster, sites: Sites, pending: Sites | None
) -> Tensor:
    """Return the rule's scores (B, P), averaged over the forecaster's situations."""
    state = forecaster.state
    *moments, usable = forecaster.moments(sites)
    count, outcomes = moments[0].shape[1:3]
    design = cache(lambda: _design(state, sites, pending, rule))

    def excess_error(truth: int, other: int) -> Tensor:
        def work(part: slice) -> Tensor:
            return krige(design(), sites.points[:, part]).excess_error(truth, other)

        doubles = count * doubles_per_candidate(len(state.rivals), design().points.shape[-2])
        errors = in_chunks(work, sites.size, doubles, usable.device, dim=-1)
        return _at_medians(errors, state).repeat_interleave(outcomes, dim=0)

    moments = [moment.flatten(1, 2) for moment in moments]
    probability = forecaster.probability.expand(-1, count, -1).flatten(1).unsqueeze(-1)
    draws = partial(committee, state, sites, pending)
    at = as_predictions(moments, state.prior, probability, excess_error, draws)
    scores = rule(at, usable.new_ones(at.mean.shape[1:3])).unflatten(0, (count, outcomes))
    return forecaster.averaged(scores, usable)


def _design(
    state: PosteriorState, sites: Sites, pending: Sites | None, criterion: Static | Incremental
) -> Marginals:
    """Return the measured and the pending sites, under the rivals at their posterior medians."""
    points = joined(state.design.points, pending.points) if pending else state.design.points
    rivals = [rival.unchecked() for rival in at_medians(state)]
    count = row_count(state, sites, pending)
    return marginals(
        rivals, state.prior, points.expand(count, -1, -1), extra_fields(criterion, rivals)
    )


def _at_medians(value: Tensor, state: PosteriorState) -> Tensor:
    """Return a value that was taken at the posterior medians, and so may have no gradient."""
    has_medians = any(rival.integrand.unknowns.axes for rival in state.rivals)
    return refusing_gradients(value, state, _AT_MEDIANS if has_medians else None)
