"""Scoring the next site while other measurements are still pending."""

import math

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental, Predictions, Static
from torchdisc.criteria.scoring import next_scores
from torchdisc.gaussian.factor import whiten, whiten_vector
from torchdisc.gaussian.kriging import Kriging
from torchdisc.gaussian.likelihood import log_density
from torchdisc.inference.verdict import posterior


def expected_scores(
    criterion: Static | Incremental,
    kriging: Kriging,
    usable: Tensor,
    y: Tensor,
    log_weight: Tensor | None = None,
) -> Tensor:
    """Scores (B, P) when y (k,) covers only the first k sites of the designs.

    A rule that reads observations is averaged over what the q pending sites may show: 2q
    points of each rival's predictive distribution that match its mean and covariance. That is
    exact for rules that are quadratic in the predicted means. `log_weight` (M, 1) is what y says
    for each rival, if that is not its plain likelihood.
    """
    at = kriging.design
    (count, designs, n), known = at.mean.shape, len(y)
    if n == known:
        return next_scores(criterion, kriging, usable, y.expand(designs, -1), log_weight)
    if isinstance(criterion, Static) or not criterion.needs_y:
        return next_scores(criterion, kriging, usable)

    head, residual = at.factor[..., :known, :known], y - at.mean[..., :known]
    so_far = log_density(head, residual.unsqueeze(-1)).squeeze(-1)
    log_weight = so_far if log_weight is None else log_weight
    weights = posterior(at.prior, log_weight)
    centre = at.mean + (at.factor[..., :known] @ whiten_vector(head, residual)[..., None])[..., 0]
    spread = math.sqrt(n - known) * at.factor[..., known:]
    outcomes = centre.unsqueeze(-1) + torch.cat([spread, -spread], dim=-1)

    residuals = outcomes.permute(1, 2, 0, 3).flatten(-2) - at.mean.unsqueeze(-1)
    mean = kriging.field_means.unsqueeze(-2) + whiten(at.factor, residuals).mT @ kriging.whitened
    in_the_end = log_density(at.factor, residuals) + (log_weight - so_far).unsqueeze(-1)
    probability = posterior(at.prior, in_the_end).unsqueeze(-1)
    cases = mean.shape[-2]
    imagined = Predictions(
        mean.flatten(1, 2),
        kriging.variance.repeat_interleave(cases, dim=1),
        kriging.noise.repeat_interleave(cases, dim=1),
        at.prior,
        probability.flatten(1, 2),
    )
    scores = criterion(imagined, torch.ones_like(imagined.mean[0], dtype=torch.bool))
    by_rival = scores.view(designs, count, cases // count, -1).mean(-2)
    return torch.where(usable, (weights.T.unsqueeze(-1) * by_rival).sum(-2), -torch.inf)
