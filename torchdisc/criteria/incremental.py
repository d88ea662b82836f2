"""Rules for the next site. Each maps `Predictions` to scores (B, P)."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental, pair_mean
from torchdisc.inference.posterior.predictions import Predictions

_PairRule = Callable[[Predictions, int, int], Tensor]


class Spreads:
    """Variances and covariance matrices under one notation, so that each rule is written once.

    `total` and `noise` are (M, B, P) for one output, and (M, B, P, O, O) for several.
    """

    def __init__(self, at: Predictions) -> None:
        self._are_matrices = at.covariance is not None
        self.total = at.variance if at.covariance is None else at.covariance
        self.noise = at.noise if at._noise_covariance is None else at._noise_covariance

    def square(self, gap: Tensor) -> Tensor:
        """Return δ², or δδᵀ."""
        return gap.unsqueeze(-1) * gap.unsqueeze(-2) if self._are_matrices else gap.square()

    def ratio(self, first: Tensor, second: Tensor) -> Tensor:
        """Return a/b, or tr(B⁻¹A)."""
        if not self._are_matrices:
            return first / second
        return (torch.linalg.inv_ex(second).inverse * first).sum((-2, -1))

    def plus_square(self, spread: Tensor, gap: Tensor) -> Tensor:
        """Return a + δ², or A + δδᵀ."""
        if not self._are_matrices:
            return torch.addcmul(spread, gap, gap)
        return torch.addcmul(spread, gap.unsqueeze(-1), gap.unsqueeze(-2))

    def plus_ratio(self, total: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Return `total` plus the `ratio` of the other two."""
        if not self._are_matrices:
            return torch.addcdiv(total, first, second)
        return total + self.ratio(first, second)

    def log(self, spread: Tensor) -> Tensor:
        """Return the logarithm of a variance, or of a determinant."""
        return torch.linalg.slogdet(spread).logabsdet if self._are_matrices else spread.log()


def _over_pairs(rule: _PairRule, *, needs_y: bool) -> Incremental:
    return Incremental(partial(_pair_mean_of, rule), needs_y=needs_y, name=rule.__name__)


def _pair_mean_of(rule: _PairRule, at: Predictions) -> Tensor:
    return pair_mean(at.prior, partial(rule, at))


def mse_gap(at: Predictions, i: int, j: int) -> Tensor:
    """Return φ_A, the sum of the errors that each rival adds when the other is true."""
    return at.excess_error(i, j) + at.excess_error(j, i)


def relative_mse_gap(at: Predictions, i: int, j: int) -> Tensor:
    """Return φ_B, which is φ_A with each error relative to the true rival's variance."""
    return at.excess_error(i, j) / at.variance[i] + at.excess_error(j, i) / at.variance[j]


def kl_gain(at: Predictions, i: int, j: int) -> Tensor:
    """Return φ_KL, rearranged so that nothing cancels."""
    first, second = at.variance[i], at.variance[j]
    spread = (first - second) / first * (first - second) / second
    return (spread + at.excess_error(i, j) / second + at.excess_error(j, i) / first) / 2


def predictive_kl(at: Predictions, i: int, j: int) -> Tensor:
    spreads = Spreads(at)
    both = spreads.total[i : j + 1 : j - i]
    errors = spreads.plus_square(both, at.mean[i] - at.mean[j])
    return spreads.plus_ratio(spreads.ratio(errors[0], both[1]), errors[1], both[0])


def mean_gap(at: Predictions, i: int, j: int) -> Tensor:
    squares = (at.mean[i] - at.mean[j]).square()
    return squares if at.covariance is None else squares.sum(-1)


def pooled_mean_gap(at: Predictions, i: int, j: int) -> Tensor:
    spreads = Spreads(at)
    return spreads.ratio(
        spreads.square(at.mean[i] - at.mean[j]), spreads.total[i] + spreads.total[j]
    )


def weighted_mean_gap(at: Predictions, i: int, j: int) -> Tensor:
    spreads = Spreads(at)
    gap = spreads.square(at.mean[i] - at.mean[j])
    return spreads.plus_ratio(spreads.ratio(gap, spreads.total[i]), gap, spreads.total[j])


def buzzi_ferraris(at: Predictions, i: int, j: int) -> Tensor:
    spreads = Spreads(at)
    gap = spreads.square(at.mean[i] - at.mean[j])
    return spreads.ratio(
        gap + spreads.noise[i] + spreads.noise[j], spreads.total[i] + spreads.total[j]
    )


def akaike_weights(at: Predictions) -> Tensor:
    """Return the weight that each rival would get if its own prediction came true, averaged."""
    spreads = Spreads(at)
    misfit = spreads.ratio(spreads.square(at.mean[:, None] - at.mean), spreads.total[:, None])
    return (at.posterior / torch.exp(-misfit / 2).sum(1)).sum(0)


def jensen_renyi(at: Predictions) -> Tensor:
    """Return the quadratic Rényi entropy of the mixture, less the rivals' mean entropy."""
    spreads = Spreads(at)
    pooled = spreads.total[:, None] + spreads.total
    misfit = spreads.ratio(spreads.square(at.mean[:, None] - at.mean), pooled)
    overlap = torch.exp(-(misfit + spreads.log(pooled)) / 2)
    mixture = -(at.posterior[:, None] * at.posterior * overlap).sum((0, 1)).log()
    return mixture - (at.posterior * spreads.log(2 * spreads.total)).sum(0) / 2


RULES = (
    *(_over_pairs(rule, needs_y=False) for rule in (mse_gap, relative_mse_gap, kl_gain)),
    *(
        _over_pairs(rule, needs_y=True)
        for rule in (predictive_kl, mean_gap, pooled_mean_gap, weighted_mean_gap, buzzi_ferraris)
    ),
    Incremental(akaike_weights),
    Incremental(jensen_renyi),
)
