"""Criteria built on the Kullback–Leibler divergences between the rivals."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import in_chunks
from torchdisc.criteria.base import Incremental, Static, pair_mean, total
from torchdisc.criteria.incremental import Spreads
from torchdisc.gaussian.factor import (
    SINGULAR,
    SUSPECT,
    diagonal,
    factor_excess,
    whiten_vector,
)
from torchdisc.gaussian.kriging import Kriging
from torchdisc.gaussian.marginals import Marginals, doubles_per_design
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.models.process import GaussianProcess

Divergences = Mapping[tuple[int, int], Tensor]
"""KL(i ‖ j) for every ordered pair of different rivals."""

Combine = Callable[[Divergences, Tensor], Tensor]
"""A function from the divergences and the rivals' probabilities (M, ...) to a criterion."""


def symmetric_sum(divergence: Divergences, probability: Tensor) -> Tensor:
    """Return Φ_KL, the mean over pairs of the divergences in both directions."""
    return pair_mean(probability, lambda i, j: divergence[i, j] + divergence[j, i])


def box_hill_bound(divergence: Divergences, probability: Tensor) -> Tensor:
    """Return Φ_U = Σᵢ Σⱼ pᵢ pⱼ KL(i ‖ j)."""
    return total([probability[i] * probability[j] * value for (i, j), value in divergence.items()])


def variational_bound(divergence: Divergences, probability: Tensor) -> Tensor:
    """Return Φ_Γ = −Σᵢ pᵢ log Σⱼ pⱼ exp(−KL(i ‖ j))."""
    terms = []
    for i, share in enumerate(probability):
        others = [
            (probability[j], -value) for (truth, j), value in divergence.items() if truth == i
        ]
        lost = total([weight * exponent.expm1() for weight, exponent in others])
        kept = share + total([weight * exponent.exp() for weight, exponent in others])
        # Each form of the logarithm keeps its digits where the other loses them.
        logarithm = torch.where(
            lost > -0.5, lost.clamp_min(-0.5).log1p(), kept.clamp_min(1e-300).log()
        )
        terms.append(-share * logarithm)
    return total(terms)


class Divergence(Static):
    """A function of the divergences, with low-rank updates for additions and swaps."""

    updates = "swaps"

    def __init__(self, name: str, combine: Combine, *, symmetric: bool, bound: bool) -> None:
        self.name = name
        self._combine = combine
        # In a symmetric combination the log-determinants cancel, so their updates are skipped.
        self._symmetric = symmetric
        if bound:
            self.sequential = Incremental(self._given_observations, name=name)

    def __call__(self, at: Marginals) -> Tensor:
        return self._combine({pair: _divergence(at, *pair) for pair in _pairs(at.prior)}, at.prior)

    def fused(
        self, rivals: Sequence[GaussianProcess], prior: Tensor, designs: Tensor
    ) -> Tensor | None:
        designs = rivals[0].entries(designs)
        count, n, dimension = designs.shape
        operations = count * n * n * (n + compiled.ENTRY)
        if not (fused := compiled.function_for("divergences", operations, designs, n=n)):
            return None

        def work(part: slice) -> Tensor:
            found = fused(rivals, designs[part], SINGULAR, SUSPECT)
            values = self._combine({pair: found[pair] for pair in _pairs(prior)}, prior)
            return values.masked_fill((found.diagonal() < SINGULAR).any(-1), torch.nan)

        is_dense = any(rival.decay(designs) is None for rival in rivals)
        doubles = doubles_per_design(len(rivals), n, dimension) if is_dense else 6 * len(rivals) * n
        values = in_chunks(work, count, doubles, designs.device)
        # The plain route says which design is singular or nearly so, and why.
        return None if values.isnan().any() else values

    def additions(self, kriging: Kriging, usable: Tensor) -> Tensor:
        variance = kriging.variance

        def doubled_change(truth: int, other: int) -> Tensor:
            return (variance[truth] + kriging.excess_error(truth, other)) / variance[other] - 1

        return self._updated(kriging.design, doubled_change, lambda: variance)

    def swaps(self, kriging: Kriging) -> Tensor:
        precision = kriging.design.precision_diagonal.unsqueeze(-1)
        return self._updated(
            kriging.design,
            lambda truth, other: _trace_change_by_swap(kriging, truth, other),
            lambda: kriging.swap_variance * precision,
        )

    def _updated(
        self,
        at: Marginals,
        trace_change: Callable[[int, int], Tensor],
        determinant_ratio: Callable[[], Tensor],
    ) -> Tensor:
        logs = None if self._symmetric else determinant_ratio().log()
        divergences = {}
        for truth, other in _pairs(at.prior):
            change = trace_change(truth, other)
            if logs is not None:
                change = change + (logs[other] - logs[truth])
            before = _divergence(at, truth, other).view(-1, *[1] * (change.ndim - 1))
            divergences[truth, other] = torch.add(before, change, alpha=0.5)
        return self._combine(divergences, at.prior)

    def _given_observations(self, next_site: Predictions) -> Tensor:
        """Return the criterion of the next observation alone, (B, P)."""
        spreads = Spreads(next_site)
        variance, logs = spreads.total, spreads.log(spreads.total)
        divergences = {}
        for truth, other in _pairs(next_site.prior):
            gap = spreads.square(next_site.mean[truth] - next_site.mean[other])
            ratio = spreads.ratio(variance[truth] - variance[other] + gap, variance[other])
            divergences[truth, other] = (ratio - logs[truth] + logs[other]) / 2
        return self._combine(divergences, next_site.posterior)


KL = Divergence("kl", symmetric_sum, symmetric=True, bound=False)
INFORMATION_UPPER = Divergence("information_upper", box_hill_bound, symmetric=True, bound=True)
INFORMATION_LOWER = Divergence("information_lower", variational_bound, symmetric=False, bound=True)


def _pairs(prior: Tensor) -> list[tuple[int, int]]:
    return list(itertools.permutations(range(len(prior)), 2))


def _divergence(at: Marginals, truth: int, other: int) -> Tensor:
    """Return KL(truth ‖ other), (B,), as a sum of terms that are each non-negative."""
    lower, base = at.factor[truth], at.factor[other]
    excess = factor_excess(base, lower)
    ratio = diagonal(lower) / diagonal(base)
    squares = excess.square().sum((-2, -1))
    if at.means_differ:
        squares = squares + whiten_vector(base, at.mean[truth] - at.mean[other]).square().sum(-1)
    return squares / 2 + (ratio - 1 - ratio.log()).sum(-1)


def _trace_change_by_swap(kriging: Kriging, truth: int, other: int) -> Tensor:
    """Return the change in E_truth[rᵀ K_other⁻¹ r], with r the other's residuals, (B, n, P).

    Leaving out site i adds tᵢ uᵢ to the prediction error at x, where u = K⁻¹r and t is the
    swap loading, and takes uᵢ² / K⁻¹ᵢᵢ from the quadratic form.
    """
    at = kriging.design
    inverse = at.inverse_factor[other]
    shift = (at.mean[truth] - at.mean[other]).unsqueeze(-1)
    u_loadings, u_mean = inverse.mT @ (inverse @ at.factor[truth]), inverse.mT @ (inverse @ shift)
    u_power = u_loadings.square().sum(-1, keepdim=True) + u_mean.square()

    loadings, bias = kriging.disagreement(truth, other)
    error = kriging.variance[truth] + loadings.square().sum(-2) + bias.square()
    t = kriging.swap_loading[other]
    slope = torch.baddbmm(t * u_power, u_loadings, loadings, alpha=-2)
    slope.addcmul_(u_mean, bias.unsqueeze(-2), value=-2)
    removed = u_power / at.precision_diagonal[other].unsqueeze(-1)
    error_without = torch.addcmul(error.unsqueeze(-2), t, slope)
    return torch.addcdiv(-removed, error_without, kriging.swap_variance[other])
