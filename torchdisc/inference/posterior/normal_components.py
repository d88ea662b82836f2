"""What several normal outputs say about the parameter value that they come from."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdisc.gaussian.factor import log_determinant, small_root, whiten
from torchdisc.inference.integral.resampling import pick
from torchdisc.inference.posterior.mixtures import NormalMixture, divergence_terms
from torchdisc.inference.sobol import SobolStore


@dataclass(frozen=True, eq=False)
class NormalComponents:
    """`Components` that are normal, for all the outputs at a site together."""

    mixture: NormalMixture
    """The mixture, in which they share their mean covariance."""
    covariance: Tensor
    """Their own covariances, (B, P, K or 1, O, O)."""
    store: SobolStore

    def information(self, outcomes: int) -> Tensor:
        """Average, over Sobol outcomes, the divergence of the values' weights from those before.

        That is done for the `smoothed` components, and what their widening hides is added.
        """
        smooth, weight = self.mixture.smoothed(), self.mixture.weight
        root = small_root(self.covariance + (smooth.within - self.mixture.within).unsqueeze(-3))
        uniform = self.store.points(outcomes, 1 + root.shape[-1])
        index = pick(weight.detach(), uniform[:, 0].expand(*weight.shape[:-1], -1))
        roots = root.expand(*weight.shape, -1, -1).take_along_dim(index[..., None, None], -3)
        y = smooth.location.take_along_dim(index.unsqueeze(-1), -2)
        y = y + (roots * torch.special.ndtri(uniform[:, None, 1:])).sum(-1)
        gaps = y.mT.unsqueeze(-3) - smooth.location.unsqueeze(-1)
        log_det = log_determinant(root)
        log_density = (whiten(root, gaps).square().sum(-2) + log_det.unsqueeze(-1)) / -2
        before = weight.clamp_min(1e-300).unsqueeze(-1)
        ratio = (before.log() + log_density).softmax(-2) / before
        found = (weight * divergence_terms(ratio).mean(-1)).sum(-1)
        return (found + (weight * (log_det - self._log_det)).sum(-1) / 2).unsqueeze(1)

    def rough_information(self) -> Tensor:
        overall = log_determinant(small_root(self.mixture.covariance))
        return (overall - (self.mixture.weight * self._log_det).sum(-1)).unsqueeze(1) / 2

    @cached_property
    def _log_det(self) -> Tensor:
        return log_determinant(small_root(self.covariance))


@dataclass(frozen=True, eq=False)
class OneNormal:
    """`Components` known only by their covariances (B, P, O, O), in all and under one value."""

    covariance: Tensor
    within: Tensor

    def information(self, outcomes: int) -> Tensor:
        return self.rough_information()

    def rough_information(self) -> Tensor:
        overall, within = (
            log_determinant(small_root(each)) for each in (self.covariance, self.within)
        )
        return (overall - within).clamp_min(0).unsqueeze(1) / 2
