"""Batched maximum likelihood for any kernel and any set of free hyperparameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import join_fields
from torchdisc.gaussian.factor import factorise
from torchdisc.gaussian.likelihood import log_density
from torchdisc.gaussian.marginals import noisy_covariances
from torchdisc.inference.free import Free
from torchdisc.inference.minimize import minimize
from torchdisc.models.process import GaussianProcess

_CONVERGED_SLOPE = 1e-3
_FLAT = 1e-9


class Fits(NamedTuple):
    """B independent fits."""

    x: Tensor
    """The estimates in coordinates, (B, p)."""
    log_likelihood: Tensor
    """(B,); −inf where no start had a regular covariance."""
    failed: Tensor
    """(B,)."""
    on_bound: Tensor
    """(B, p)."""


def maximise_likelihood(
    free: Free, points: Tensor, y: Tensor, warm: Tensor | None = None, climbs: int = 2
) -> Fits:
    """Fit observations (B, n) at points (B or 1, n, d).

    The default starts are screened by their likelihood, and the best `climbs` are climbed,
    as are any earlier estimates `warm` (B, p).
    """
    points = points.expand(len(y), -1, -1)
    if not free.count:
        value = _over_chunks(free, points, y, y[:, :0], torch.arange(len(y), device=y.device))[0]
        return Fits(y[:, :0], -value, value.isinf(), y[:, :0] > 0)

    box = free.box(points, y)
    everyone = torch.arange(len(y), device=y.device)
    starts = box.starts[:0]
    if climbs:
        screened = torch.stack([_over_chunks(free, points, y, x, everyone)[0] for x in box.starts])
        starts = box.starts[screened.sort(dim=0, stable=True).indices[:climbs], everyone]
    if warm is not None:
        starts = torch.cat([warm.unsqueeze(0), starts])
    owner = everyone.repeat(len(starts))
    unit = box.unit[owner]

    def objective(scaled: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = _over_chunks(free, points, y, scaled * unit[rows], owner[rows], True)
        return value, gradient * unit[rows]

    found = minimize(
        objective, starts.flatten(0, 1) / unit, box.low[owner] / unit, box.high[owner] / unit
    )
    winner = found.value.view(len(starts), -1).argmin(0) * len(y) + everyone
    x, value = found.x[winner] * box.unit, found.value[winner]

    # On a plateau the climb stops short of the bound that it is heading for.
    on_bound = torch.zeros_like(x, dtype=torch.bool)
    for column in range(x.shape[-1]):
        low, high = box.low[:, column], box.high[:, column]
        trial = x.clone()
        nearer = torch.where(x[:, column] - low < high - x[:, column], low, high)
        trial[:, column] = torch.where(nearer.isfinite(), nearer, x[:, column])
        there = _over_chunks(free, points, y, trial, everyone)[0]
        on_bound[:, column] = nearer.isfinite() & there.isfinite() & (there <= value + _FLAT)
        x = torch.where(on_bound[:, column, None], trial, x)
        value = torch.where(on_bound[:, column], there, value)
    return Fits(x, -value, value.isinf() | (found.slope[winner] > _CONVERGED_SLOPE), on_bound)


def _over_chunks(
    free: Free, points: Tensor, y: Tensor, x: Tensor, owner: Tensor, gradient: bool = False
) -> tuple[Tensor, ...]:
    """Minus the log-likelihood of data sets `owner` (K,) at x (K, p), and perhaps its gradient."""

    def work(part: slice) -> tuple[Tensor, ...]:
        here = x[part].detach().requires_grad_(gradient)
        with torch.set_grad_enabled(gradient):
            process = free.coordinates.at(here)
            covariance, residual = _moments(process, points[owner[part]], y[owner[part]])
        with torch.no_grad():
            lower, singular = factorise(covariance)
            value = -log_density(lower, residual).squeeze(-1).masked_fill(singular, -torch.inf)
            if not gradient:
                return (value,)
            # The closed form costs a third of differentiating through the factorisation.
            precision, solved = torch.cholesky_inverse(lower), torch.cholesky_solve(residual, lower)
            pulls = (torch.baddbmm(precision, solved, solved.mT, beta=0.5, alpha=-0.5), solved)
        used = [pair for pair in zip((covariance, residual), pulls, strict=True) if pair[0].grad_fn]
        outputs, weights = zip(*used, strict=True)
        return value, torch.autograd.grad(outputs, here, weights, materialize_grads=True)[0]

    n, dimension = points.shape[-2:]
    doubles = (10 + 2 * dimension) * n * n + (200_000 if "nu" in free.overrides else 0)
    return join_fields(work, len(x), doubles, y.device)


def _moments(process: GaussianProcess, points: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance (K, n, n) and the residual (K, n, 1)."""
    return noisy_covariances([process], points)[0], (y - process.mean(points)).unsqueeze(-1)
