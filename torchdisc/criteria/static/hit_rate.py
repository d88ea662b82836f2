"""The exact hit rate as a criterion."""

import torch
from torch import Tensor

from torchdisc.criteria.base import Static, pair_mean
from torchdisc.gaussian.marginals import Marginals
from torchdisc.gaussian.quadratic_forms import hit_rate
from torchdisc.gaussian.spectrum import spectrum


class HitRate(Static):
    """The exact hit rate; with more rivals, its prior-weighted mean over contests of two."""

    name = "hit_rate"
    follows_kl = needs_normal = True

    def __call__(self, at: Marginals) -> Tensor:
        def rate(i: int, j: int) -> Tensor:
            prior = torch.stack([at.prior[i], at.prior[j]])
            return hit_rate(spectrum(at, i, j), prior / prior.sum())

        return pair_mean(at.prior, rate)
