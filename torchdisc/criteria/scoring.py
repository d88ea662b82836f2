"""Scoring designs, and the sites that could be added to them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._checks import (
    Array,
    as_observations,
    as_points,
    as_prior,
    broadcast_batches,
    device_of,
)
from torchdisc._memory import asking_once, join, join_columns
from torchdisc.criteria.base import Incremental, Predictions, Static, without_nan
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION, NextSiteInformation
from torchdisc.criteria.registry import (
    CriterionLike,
    as_criterion,
    as_static,
    for_designs,
    given_observations,
)
from torchdisc.gaussian.kriging import Kriging, doubles_per_candidate, krige
from torchdisc.gaussian.likelihood import log_likelihoods
from torchdisc.gaussian.marginals import design_name, doubles_per_design, map_designs, marginals
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.inference.verdict import posterior
from torchdisc.models.model import ModelLike, as_rivals, as_stated_rivals
from torchdisc.models.process import GaussianProcess, RandomField
from torchdisc.models.site_checks import check_sites


@asking_once()
def score(
    models: Sequence[ModelLike],
    designs: Array,
    criterion: CriterionLike | None = None,
    *,
    prior: Array | None = None,
) -> Tensor:
    """The value of designs under a static criterion. Larger is better.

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
    rivals = as_rivals(models)
    static = as_static(for_designs(criterion, rivals))
    check_sites(rivals, designs=designs)
    designs = as_points(designs, "designs", device_of(designs=designs), batched=True)
    return score_designs(rivals, as_prior(prior, len(rivals), designs.device), designs, static)


def score_designs(
    rivals: Sequence[GaussianProcess], prior: Tensor, designs: Tensor, static: Static
) -> Tensor:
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
        y: The observations at the design, (..., n), for a criterion that reads them.
        prior: The rivals' probabilities, (M,); equal by default.

    Returns:
        Scores (..., N), with −inf where a model without noise already knows the site.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> scores = td.score_next(models, [[0.0]], [[0.0], [0.3], [2.0]], "kl_gain")
        >>> scores.round(decimals=3).tolist()
        [-inf, 1.016, 0.0]
    """
    chosen = as_criterion(criterion) if y is None else given_observations(criterion)
    device = device_of(design=design, candidates=candidates, y=y)
    check_sites(as_stated_rivals(models), design=design, candidates=candidates)
    candidates = as_points(candidates, "candidates", device, batched=True, limit=None)
    rivals = as_rivals(models, candidates.detach() if candidates.ndim == 2 else None)
    design = as_points(design, "design", batched=True, like=candidates)
    (n, dimension), count = design.shape[-2:], candidates.shape[-2]
    if y is None and n and isinstance(chosen, Incremental) and chosen.needs_y:
        raise ValueError(f"criterion {chosen.name!r} needs the observations; pass y, one per site")
    if y is not None:
        y = as_observations(y, design, batched=True)
    batch = broadcast_batches(
        design=design.shape[:-2],
        candidates=candidates.shape[:-2],
        y=torch.Size() if y is None else y.shape[:-1],
    )
    size = batch.numel()
    designs = design.expand(*batch, -1, -1).reshape(size, n, dimension)
    observed = None if y is None else y.expand(*batch, -1).reshape(size, n)
    if isinstance(chosen, Static) and candidates.ndim == 2:
        chosen = chosen.for_candidates(candidates)
    candidates = candidates.expand(*batch, -1, -1).reshape(size, count, dimension)
    probabilities = as_prior(prior, len(rivals), device)
    if chosen is MUTUAL_INFORMATION and has_unknowns(rivals):
        if observed is None:
            raise ValueError(f"criterion {chosen.name!r} needs the observations; pass y")
        rows = [
            NextSiteInformation.given(rivals, probabilities, *each[:2]).among(each[2])
            for each in zip(designs, observed, candidates, strict=True)
        ]
        return torch.stack(rows).reshape(*batch, count)
    if isinstance(chosen, Static):
        rivals = list(chosen.subjects(rivals))
    extra = extra_fields(chosen, rivals)
    per_candidate = doubles_per_candidate(len(rivals) + len(extra), n)

    def work(part: slice) -> Tensor:
        at = marginals(rivals, probabilities, designs[part], extra)
        at.require_regular(lambda row: design_name(part.start + row, batch))

        def scores(some: slice) -> Tensor:
            kriging = krige(at, candidates[part, some], extra)
            own = None if observed is None else observed[part]
            return next_scores(chosen, kriging, kriging.can_add(), own)

        return join_columns(scores, count, per_candidate * len(at.points), device)

    doubles = doubles_per_design(len(rivals), n, dimension) + per_candidate * count
    return without_nan(chosen.name, join(work, size, doubles, device)).reshape(*batch, count)


def extra_fields(
    criterion: Static | Incremental, rivals: Sequence[GaussianProcess]
) -> list[RandomField]:
    return criterion.extra_fields(rivals) if isinstance(criterion, Static) else []


def next_scores(
    criterion: Static | Incremental,
    kriging: Kriging,
    usable: Tensor,
    y: Tensor | None = None,
    log_weight: Tensor | None = None,
) -> Tensor:
    """Scores (B, P), −inf where not `usable`. Without y (B, n), the prior means stand in.

    `log_weight` (M, B) is what y says for each rival, if that is not its plain likelihood.
    """
    if isinstance(criterion, Static):
        return torch.where(usable, criterion.additions(kriging, usable), -torch.inf)
    at = kriging.design
    if y is None:
        mean = kriging.field_means[: len(at.rivals)]
        probability = at.prior[:, None].expand(-1, len(at.points))
    else:
        mean = kriging.predict(y)
        probability = posterior(
            at.prior, log_likelihoods(at, y) if log_weight is None else log_weight
        )
    predictions = Predictions(
        mean, kriging.variance, kriging.noise, at.prior, probability[..., None], kriging
    )
    return criterion(predictions, usable)
