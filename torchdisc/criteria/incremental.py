"""Rules for the next site. Each maps `Predictions` to scores (B, P)."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental, pair_mean
from torchdisc.criteria.spreads import Spreads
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
    of = Spreads(at)
    gap, first, second = of.square(at.mean[i] - at.mean[j]), of.total[i], of.total[j]
    return of.ratio(first + gap, second) + of.ratio(second + gap, first)


def mean_gap(at: Predictions, i: int, j: int) -> Tensor:
    squares = (at.mean[i] - at.mean[j]).square()
    return squares if at.covariance is None else squares.sum(-1)


def pooled_mean_gap(at: Predictions, i: int, j: int) -> Tensor:
    of = Spreads(at)
    return of.ratio(of.square(at.mean[i] - at.mean[j]), of.total[i] + of.total[j])


def weighted_mean_gap(at: Predictions, i: int, j: int) -> Tensor:
    of = Spreads(at)
    gap = of.square(at.mean[i] - at.mean[j])
    return of.ratio(gap, of.total[i]) + of.ratio(gap, of.total[j])


def buzzi_ferraris(at: Predictions, i: int, j: int) -> Tensor:
    of = Spreads(at)
    gap = of.square(at.mean[i] - at.mean[j])
    return of.ratio(gap + of.noise[i] + of.noise[j], of.total[i] + of.total[j])


def akaike_weights(at: Predictions) -> Tensor:
    """The weight that each rival would get if its own prediction came true, averaged."""
    of = Spreads(at)
    misfit = of.ratio(of.square(at.mean[:, None] - at.mean), of.total[:, None])
    return (at.posterior / torch.exp(-misfit / 2).sum(1)).sum(0)


def jensen_renyi(at: Predictions) -> Tensor:
    """The quadratic Rényi entropy of the predictive mixture, less the rivals' mean entropy."""
    of = Spreads(at)
    pooled = of.total[:, None] + of.total
    misfit = of.ratio(of.square(at.mean[:, None] - at.mean), pooled)
    overlap = torch.exp(-(misfit + of.log(pooled)) / 2)
    mixture = -(at.posterior[:, None] * at.posterior * overlap).sum((0, 1)).log()
    return mixture - (at.posterior * of.log(2 * of.total)).sum(0) / 2


RULES = (
    *(_over_pairs(rule, needs_y=False) for rule in (mse_gap, relative_mse_gap, kl_gain)),
    *(
        _over_pairs(rule, needs_y=True)
        for rule in (predictive_kl, mean_gap, pooled_mean_gap, weighted_mean_gap, buzzi_ferraris)
    ),
    Incremental(akaike_weights),
    Incremental(jensen_renyi),
)
