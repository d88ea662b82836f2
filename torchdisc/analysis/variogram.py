"""The empirical variogram of the data, beside what a model expects of it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdisc.gaussian.factor import diagonal
from torchdisc.gaussian.marginals import noisy_covariances
from torchdisc.models.process import GaussianProcess

MAX_SITES = 2000


class Variogram(NamedTuple):
    """Means over the pairs of sites in each of B distance classes. Each member is (B,)."""

    distance: Tensor
    empirical: Tensor
    """The mean of half the squared difference between the residuals from the model's mean."""
    expected: Tensor
    """What the model expects of that, which so allows for anisotropy and error bars."""


def variogram(process: GaussianProcess, x: Tensor, y: Tensor, bins: int) -> Variogram:
    """Return the variogram of y (n,) at x (n, d) on the CPU, up to half the greatest distance.

    Classes widen with the distance, since rivals mostly differ at short range. Empty ones are left
    out. Of more than `MAX_SITES` sites, a fixed sample is used.
    """
    if len(y) > MAX_SITES:
        rows = torch.from_numpy(np.random.default_rng(0).permutation(len(y))[:MAX_SITES])
        x, y = x[rows], y[rows]
    first, second = torch.triu_indices(len(y), len(y), 1, device=x.device)
    distance = process.space.distances(x, x)[first, second]
    if not len(distance) or not distance.max() > 0:
        raise ValueError("a variogram needs at least two different sites")
    residual, covariance = y - process.mean(x), noisy_covariances([process], x[None])[0, 0]
    variance = diagonal(covariance)
    empirical = (residual[first] - residual[second]).square() / 2
    expected = (variance[first] + variance[second]) / 2 - covariance[first, second]

    reach = torch.maximum(distance.max() / 2, distance.min() * 2)
    index = (bins * (distance / reach) ** (2 / 3)).long().clamp_max(bins)
    counts = index.bincount(minlength=bins + 1)[:bins]
    return Variogram(
        *(
            (index.bincount(values, minlength=bins + 1)[:bins] / counts)[counts > 0]
            for values in (distance, empirical, expected)
        )
    )
