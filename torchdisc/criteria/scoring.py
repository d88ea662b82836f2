"""Scoring designs, and the sites that could be added to them."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchdisc._checks import Array, as_points, as_prior, broadcast_batches, device_of
from torchdisc._memory import asking_once, in_chunks
from torchdisc.criteria.base import Incremental, Static, without_nan
from torchdisc.criteria.next_site import design_scores, extra_fields
from torchdisc.criteria.registry import (
    CriterionLike,
    as_criterion,
    as_static,
    fewest_models,
    for_designs,
    given_observations,
)
from torchdisc.criteria.rules import Candidates, PosteriorView, as_rule
from torchdisc.gaussian.kriging import doubles_per_candidate
from torchdisc.gaussian.limits import as_sites
from torchdisc.gaussian.marginals import design_name, doubles_per_design, map_designs, marginals
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.models.equations.outputs import as_outputs, observed
from torchdisc.models.model import ModelLike, as_rivals, as_stated_rivals, at_designs
from torchdisc.models.process import GaussianProcess
from torchdisc.models.site_checks import check_sites


@asking_once()
def score(
    models: Sequence[ModelLike],
    designs: Array,
    criterion: CriterionLike | None = None,
    *,
    prior: Array | None = None,
) -> Tensor:
    """Return the value of designs under a static criterion. Larger is better.

    Args:
        models: The rivals.
        designs: The sites, (..., n, d).
        criterion: By default `"kl"`, or `"evidence"` if any parameter is unknown.
        prior: The rivals' probabilities, (M,); equal by default.

    Returns:
        Values (...), differentiable in the designs.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> near, far = [[0.0], [0.2]], [[0.0], [2.0]]
        >>> td.score(models, [near, far]).round(decimals=3).tolist()
        [1.923, 0.0]
    """
    check_sites(as_stated_rivals(models), designs=designs)
    designs = as_points(designs, "designs", device_of(designs=designs), batched=True)
    rivals = at_designs(models, designs)
    static = as_static(for_designs(criterion, rivals))
    return score_designs(rivals, as_prior(prior, len(rivals), designs.device), designs, static)


def score_designs(
    rivals: Sequence[GaussianProcess], prior: Tensor, designs: Tensor, static: Static
) -> Tensor:
    """Return the values (...) of designs (..., n, d), refusing any that is not finite."""
    rivals = static.subjects(rivals)
    batch = designs.shape[:-2]
    values = static.fused(rivals, prior, designs.reshape(batch.numel(), *designs.shape[-2:]))
    if values is None:
        values = map_designs(static, rivals, prior, designs, static.extra_fields(rivals))
    values = values.reshape(batch)
    if not values.isfinite().all():
        without_nan(static.name, values)
        raise ValueError(
            f"criterion {static.name!r} is not finite on some of the designs: it overflows, "
            "or a covariance is singular at some of the parameters that it varies"
        )
    return values


@asking_once()
def score_next(
    models: Sequence[ModelLike],
    design: Array,
    candidates: Array,
    criterion: CriterionLike,
    *,
    y: Array | None = None,
    prior: Array | None = None,
) -> Tensor:
    """Score each candidate as the next site of a design. Leading axes broadcast.

    Args:
        models: The rivals.
        design: The sites so far, (..., n, d); may be empty.
        candidates: The sites to score, (..., N, d).
        criterion: An incremental one; or a static one, which gives the value of the design with the
            site added.
        y: The observations at the design, (..., n). With them, the criterion reads the `Posterior`,
            and the scores are differentiable in the design and in y.
        prior: The rivals' probabilities, (M,); equal by default.

    Returns:
        Scores (..., N), with −inf where a model without noise already knows the site, or where
        an equation is undefined.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> scores = td.score_next(models, [[0.0]], [[0.0], [0.3], [2.0]], "kl_gain")
        >>> scores.round(decimals=3).tolist()
        [-inf, 1.016, 0.0]
    """
    chosen = as_criterion(criterion) if y is None else given_observations(criterion)
    device = device_of(design=design, candidates=candidates, y=y)
    fewest = fewest_models(criterion, models)
    check_sites(as_stated_rivals(models, fewest), design=design, candidates=candidates)
    candidates = as_points(candidates, "candidates", device, batched=True, limit=None)
    rivals = as_rivals(models, candidates.detach() if candidates.ndim == 2 else None, fewest)
    reads_forecasts = y is not None and isinstance(chosen, Incremental) and chosen.needs_y
    read = partial(as_sites, rivals) if reads_forecasts else as_points
    design = read(design, "design", batched=True, like=candidates)
    n, dimension = design.shape[-2:]
    count = candidates.shape[-2]
    if y is None and isinstance(chosen, Incremental) and chosen.needs_y:
        if n:
            raise ValueError(
                f"criterion {chosen.name!r} needs the observations; pass y, one per site"
            )
        y = design.new_empty(0)
    if y is not None:
        design, y = observed(rivals[0], design, as_outputs(y, design, rivals, batched=True))
    design = rivals[0].entries(design)
    batch = broadcast_batches(
        design=design.shape[:-2],
        candidates=candidates.shape[:-2],
        y=torch.Size() if y is None else y.shape[:-1],
    )
    size = batch.numel()
    probabilities = as_prior(prior, len(rivals), device)
    if isinstance(chosen, Static) and candidates.ndim == 2:
        chosen = chosen.for_candidates(candidates)
    designs = design.expand(*batch, -1, -1).reshape(size, *design.shape[-2:])
    candidates = candidates.expand(*batch, -1, -1).reshape(size, count, dimension)
    seen = None if y is None else y.expand(*batch, -1).reshape(size, y.shape[-1])
    if isinstance(chosen, Static) and (chosen.integrates or not has_unknowns(rivals)):
        rivals, seen = list(chosen.subjects(rivals)), None

    def work(part: slice) -> Tensor:
        def name(row: int) -> str:
            return design_name(part.start + row, batch)

        x = designs[part]
        if seen is None or not size:
            at = marginals(rivals, probabilities, x, extra_fields(chosen, rivals))
            return design_scores(chosen, at.require_regular(name), candidates[part])
        state = PosteriorState.from_data(rivals, probabilities, x, seen[part], name)
        state = state.with_gradients(x, seen[part])
        return as_rule(chosen)(PosteriorView(state), Candidates(candidates[part]))

    fields = len(rivals) + len(extra_fields(chosen, rivals))
    doubles = doubles_per_design(fields, n, dimension) + doubles_per_candidate(fields, n) * count
    return without_nan(chosen.name, in_chunks(work, size, doubles, device)).reshape(*batch, count)
