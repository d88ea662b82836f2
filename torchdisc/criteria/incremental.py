"""Rules for the next site. Each maps `Predictions` to scores (B, P)."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental, pair_mean
from torchdisc.inference.posterior.predictions import Predictions

_PairRule = Callable[[Predictions, int, int], Tensor]


def _over_pairs(rule: _PairRule, *, needs_y: bool) -> Incremental:
    return Incremental(partial(_pair_mean_of, rule), needs_y=needs_y, name=rule.__name__)


def _pair_mean_of(rule: _PairRule, at: Predictions) -> Tensor:
    return pair_mean(at.prior, partial(rule, at))


def mse_gap(at: Predictions, i: int, j: int) -> Tensor:
    """φ_A."""
    return at.excess_error(i, j) + at.excess_error(j, i)


def relative_mse_gap(at: Predictions, i: int, j: int) -> Tensor:
    """φ_B."""
    return at.excess_error(i, j) / at.variance[i] + at.excess_error(j, i) / at.variance[j]


def kl_gain(at: Predictions, i: int, j: int) -> Tensor:
    """φ_KL, rearranged so that nothing cancels."""
    first, second = at.variance[i], at.variance[j]
    spread = (first - second) / first * (first - second) / second
    return (spread + at.excess_error(i, j) / second + at.excess_error(j, i) / first) / 2


def predictive_kl(at: Predictions, i: int, j: int) -> Tensor:
    gap = mean_gap(at, i, j)
    return torch.addcdiv(
        (at.variance[i] + gap) / at.variance[j], at.variance[j] + gap, at.variance[i]
    )


def mean_gap(at: Predictions, i: int, j: int) -> Tensor:
    return (at.mean[i] - at.mean[j]).square()


def pooled_mean_gap(at: Predictions, i: int, j: int) -> Tensor:
    return mean_gap(at, i, j) / (at.variance[i] + at.variance[j])


def weighted_mean_gap(at: Predictions, i: int, j: int) -> Tensor:
    return mean_gap(at, i, j) * (1 / at.variance[i] + 1 / at.variance[j])


def buzzi_ferraris(at: Predictions, i: int, j: int) -> Tensor:
    return (mean_gap(at, i, j) + at.noise[i] + at.noise[j]) / (at.variance[i] + at.variance[j])


def akaike_weights(at: Predictions) -> Tensor:
    """The weight that each rival would get if its own prediction came true, averaged."""
    misfit = (at.mean[:, None] - at.mean).square() / at.variance[:, None]
    return (at.posterior / torch.exp(-misfit / 2).sum(1)).sum(0)


def jensen_renyi(at: Predictions) -> Tensor:
    """The quadratic Rényi entropy of the predictive mixture, less the rivals' mean entropy."""
    pooled = at.variance[:, None] + at.variance
    overlap = torch.exp(-(at.mean[:, None] - at.mean).square() / (2 * pooled)) / pooled.sqrt()
    mixture = -(at.posterior[:, None] * at.posterior * overlap).sum((0, 1)).log()
    return mixture - (at.posterior * (at.variance.log() + math.log(2))).sum(0) / 2


RULES = (
    *(_over_pairs(rule, needs_y=False) for rule in (mse_gap, relative_mse_gap, kl_gain)),
    *(
        _over_pairs(rule, needs_y=True)
        for rule in (predictive_kl, mean_gap, pooled_mean_gap, weighted_mean_gap, buzzi_ferraris)
    ),
    Incremental(akaike_weights),
    Incremental(jensen_renyi),
)
