"""Conditioning on a design: what the rivals expect at sites that might be added to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdisc.gaussian.factor import SAFE, SINGULAR, whiten_vector
from torchdisc.gaussian.marginals import Marginals, covariances, moments, noise_at, take
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess, RandomField

_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Kriging:
    """B designs of n sites, each beside P candidates, under M rivals and C fields in all."""

    design: Marginals
    points: Tensor
    """The candidates, (B, P, d)."""
    field_means: Tensor
    """The fields' prior means at the candidates, (C, B, P)."""
    field_variances: Tensor
    """Their prior variances, with the noise, (C, B, P)."""
    field_crosses: Tensor
    """Covariances between design and candidates, (C, B, n, P)."""

    @cached_property
    def whitened(self) -> Tensor:
        """L⁻¹ k(x), (M, B, n, P)."""
        return self.design.solver.whiten_wide(self.field_crosses[: len(self.design.rivals)])

    @cached_property
    def weights(self) -> Tensor:
        """The kriging weights K⁻¹ k(x), (M, B, n, P)."""
        return self.design.inverse_factor.mT @ self.whitened

    @cached_property
    def variance(self) -> Tensor:
        """ρ²(x), the variance of the next noisy observation, (M, B, P).

        It is floored far below the level at which a site counts as determined, so that
        scores that are masked anyway stay finite and leave gradients clean.
        """
        remaining = self._prior_variance - self.whitened.square().sum(-2)
        return torch.maximum(remaining, 1e-6 * SINGULAR * self._prior_variance + _TINY)

    @cached_property
    def swap_variance(self) -> Tensor:
        """ρ²(x) once design site i is left out, (M, B, n, P)."""
        return torch.addcmul(self.variance.unsqueeze(-2), self.weights, self.swap_loading)

    @cached_property
    def swap_loading(self) -> Tensor:
        """w_i(x) / K⁻¹_ii, (M, B, n, P)."""
        return self.weights / self.design.precision_diagonal.unsqueeze(-1)

    @property
    def noise(self) -> Tensor:
        """The part of `variance` that is noise, (M, B, 1) or (M, B, P)."""
        return noise_at(self.design.rivals, self.points)

    def can_add(self) -> Tensor:
        """Say whether each candidate keeps the design regular under every rival, (B, P)."""
        return (self.variance - SINGULAR * self._prior_variance).amin(0) > _TINY

    def can_add_safely(self) -> Tensor:
        """Say the same with a margin, since a search would otherwise feed on rounding error."""
        return (self.variance - self._safe_variance()).amin(0) > 0

    def can_swap(self) -> Tensor:
        """Say whether each candidate may safely replace each site, (B, n, P)."""
        return (self.swap_variance - self._safe_variance().unsqueeze(-2)).amin(0) > 0

    def predict(self, y: Tensor) -> Tensor:
        """Return the conditional means (M, B, P), given observations (B, n)."""
        residual = whiten_vector(self.design.factor, y - self.design.mean)
        return self._prior_mean + (residual.unsqueeze(-2) @ self.whitened).squeeze(-2)

    def disagreement(self, truth: int, other: int) -> tuple[Tensor, Tensor]:
        """Describe the other rival's prediction less the true one's, as it varies under `truth`.

        Returns its loadings on the whitened observations (B, n, P), and its mean (B, P).
        """
        design = self.design
        loadings = design.factor[truth].mT @ (self.weights[other] - self.weights[truth])
        shift = (design.mean[truth] - design.mean[other]).unsqueeze(-2)
        bias = (shift @ self.weights[other]).squeeze(-2)
        return loadings, bias + (self._prior_mean[other] - self._prior_mean[truth])

    def excess_error(self, truth: int, other: int) -> Tensor:
        """Return what predicting with `other` adds to the squared error under `truth`, (B, P)."""
        loadings, bias = self.disagreement(truth, other)
        return loadings.square().sum(-2) + bias.square()

    def joined(self, designs: Tensor, candidates: Tensor) -> Marginals:
        """Return the marginals of K designs, each with a candidate appended, by indices (K,)."""
        at = self.design
        cross = self.field_crosses.mT[:, designs, candidates]
        last_row = torch.cat([cross, self.field_variances[:, designs, candidates, None]], -1)
        upper = torch.cat([at.field_covariances[:, designs], cross.unsqueeze(-1)], -1)
        return replace(
            at,
            points=torch.cat([at.points[designs], self.points[designs, candidates, None]], -2),
            field_means=torch.cat(
                [at.field_means[:, designs], self.field_means[:, designs, candidates, None]], -1
            ),
            field_covariances=torch.cat([upper, last_row.unsqueeze(-2)], -2),
        )

    def select(self, rivals: Sequence[GaussianProcess], fields: Sequence[int]) -> "Kriging":
        """Return the kriging under other rivals, which are among the extra fields."""
        stacks = (self.field_means, self.field_variances, self.field_crosses)
        return Kriging(
            self.design.select(rivals, fields),
            self.points,
            *(take(stack, fields) for stack in stacks),
        )

    def _safe_variance(self) -> Tensor:
        # Rounding error in ρ² grows with the weights.
        return SAFE * self._prior_variance * (1 + self.weights.square().sum(-2)) + _TINY

    @property
    def _prior_mean(self) -> Tensor:
        return self.field_means[: len(self.design.rivals)]

    @property
    def _prior_variance(self) -> Tensor:
        return self.field_variances[: len(self.design.rivals)]


def krige(design: Marginals, candidates: Tensor, extra: Sequence[RandomField] = ()) -> Kriging:
    """Set candidates (P, d) or (B, P, d) beside the designs."""
    fields = [*design.rivals, *extra]
    points = candidates.expand(len(design.points), -1, -1)
    pairs = Pairs(design.points, points)
    # Stacking would copy, and this is the largest tensor of a sequential step.
    crosses = covariances(fields, pairs) if fields[1:] else fields[0].covariance(pairs).unsqueeze(0)
    return Kriging(design, points, *moments(fields, points), crosses)


def doubles_per_candidate(fields: int, n: int) -> int:
    """Return the working memory for one candidate beside one design."""
    return 5 * fields * (n + 4)
