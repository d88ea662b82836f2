"""Goodness of fit: could these observations have come from this model at all?"""

import torch
from torch import Tensor

from torchdisc._memory import join_columns
from torchdisc.gaussian.marginals import Marginals
from torchdisc.models.pairs import distances
from torchdisc.simulation.streams import Purpose, Stream

CHECKS = ("size", "shape", "pattern")
_DRAWS = 4095
_NEIGHBOURS = 4


def fit_checks(at: Marginals, y: Tensor) -> Tensor:
    """P-values (M, 3) for observations (n,) at a batch of one design.

    Under a model the decorrelated residuals are independent standard normals. The checks are
    of their sum of squares, their skewness and kurtosis, and the likeness of neighbours.
    """
    values, vectors = torch.linalg.eigh(at.covariance[:, 0])
    # The symmetric root keeps each residual with its site, whatever the order of the rows.
    rotated = (
        (y - at.mean) @ vectors / values.clamp_min(1e-16 * values[:, -1:]).sqrt().unsqueeze(-2)
    )
    residuals = (rotated @ vectors.mT).squeeze(-2).T
    n, points = len(y), at.points[0]

    half, squares = y.new_full((), n / 2), residuals.square().sum(0) / 2
    tails = torch.special.gammainc(half, squares), torch.special.gammaincc(half, squares)
    size = (2 * torch.minimum(*tails)).clamp_max(1)
    if n < 3:
        return torch.stack([size, torch.ones_like(size), torch.ones_like(size)], dim=-1)

    gaps = distances(points, points).fill_diagonal_(torch.inf)
    neighbours = gaps.sort(stable=True).indices[:, : min(_NEIGHBOURS, n // 3)]
    normals = Stream(0, Purpose.DIAGNOSTIC).normals(n, range(_DRAWS), y.device)
    null = join_columns(
        lambda part: _statistics(normals[:, part].double(), neighbours), _DRAWS, 10 * n, y.device
    )
    beyond = (null.unsqueeze(-2) >= _statistics(residuals, neighbours).unsqueeze(-1)).sum(-1)
    return torch.cat([size.unsqueeze(0), (1 + beyond).double() / (1 + _DRAWS)]).T


def _statistics(residuals: Tensor, neighbours: Tensor) -> Tensor:
    """Jarque–Bera's statistic and the size of Moran's, each up to a factor. (n, D) -> (2, D)."""
    centred = residuals - residuals.mean(0)
    z = centred / centred.square().mean(0).sqrt().clamp_min(1e-300)
    shape = z.pow(3).mean(0).square() + (z.pow(4).mean(0) - 3).square() / 4
    pattern = (z * z[neighbours].mean(1)).mean(0) + 1 / (len(z) - 1)
    return torch.stack([shape, pattern.abs()])
