"""The evidence of any model, by adaptive importance sampling.

The first sample is the prior's, and all realisations of a design share its factorisations. One
that needs more gets a Student-t proposal of its own, in the logits of u, refitted every round.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import join
from torchdisc.gaussian.factor import identity, log_determinant
from torchdisc.gaussian.marginals import doubles_per_design, noisy_covariances
from torchdisc.inference.integral.integrand import Evidence, Integrand
from torchdisc.inference.integral.resampling import pick
from torchdisc.inference.sobol import sobol
from torchdisc.inference.surface.decompositions import cholesky_decompositions
from torchdisc.inference.trend import Trend

_TAIL = 4  # The proposal's degrees of freedom.
_ADAPTED = 0.1  # The effective share of a round from which it and all later ones are pooled.
_FEWEST_EFFECTIVE = 40


class Sampling(NamedTuple):
    tolerance: float
    """On the standard error of the log evidence."""
    size: int
    """Of a round."""
    rounds: int


def sampling_for(n: int, fine: bool) -> Sampling:
    if not fine:
        return Sampling(0.1, 256, 10)
    return Sampling(0.01, 2048, 24) if n <= 200 else Sampling(0.03, 256, 20)


def integrate_by_sampling(
    integrand: Integrand, points: Tensor, y: Tensor, nodes: int, sampling: Sampling
) -> Evidence:
    """For y (D, R, n) at designs (D, n, d), with this many posterior `nodes` for each."""
    unknowns, trend, (designs, count, _) = integrand.unknowns, integrand.trend(points), y.shape
    size = sampling.size * (4 if count > 16 else 1)
    u = unknowns.quantile(sobol(size, len(unknowns.axes), y.device))
    everyone = torch.arange(designs, device=y.device)
    log_weight = _log_likelihoods(integrand, points, trend, y, everyone, u.expand(designs, -1, -1))
    log_weight, u = log_weight.mT.flatten(0, 1), u.expand(designs * count, -1, -1)

    pool, rows = _Pool(log_weight, u, nodes), torch.arange(designs * count, device=y.device)
    for round_ in range(1, sampling.rounds + 1):
        going = ((pool.error[rows] > sampling.tolerance) & pool.log[rows].isfinite()).nonzero()[
            :, 0
        ]
        if not len(going):
            break
        rows = rows[going]
        u, log_proposal = _propose(u[going], log_weight[going], sampling.size, round_)
        own = y.flatten(0, 1)[rows].unsqueeze(1)
        log_likelihood = _log_likelihoods(integrand, points, trend, own, rows // count, u)[..., 0]
        log_weight = log_likelihood + unknowns.log_density(u) - log_proposal
        pool.add(rows, log_weight, u)
    share = pool.nodes.new_ones(pool.nodes.shape[:2]) / nodes
    no_grid = pool.nodes.new_zeros(len(share), len(unknowns.axes))
    return Evidence(pool.log, pool.error, pool.nodes, share, no_grid)


class _Pool:
    """The running estimates of B rows, from their weights (B, S) at points (B, S, p)."""

    def __init__(self, log_weight: Tensor, u: Tensor, nodes: int) -> None:
        self._log_sums = log_weight.new_full((2, len(u)), -torch.inf)
        """Of the weights and of their squares."""
        self._count = torch.zeros_like(log_weight[:, 0])
        self._is_adapted = torch.zeros_like(self._count, dtype=torch.bool)
        self.nodes = u.new_zeros(len(u), nodes, u.shape[-1])
        self._rounds = 0
        self.add(torch.arange(len(u), device=u.device), log_weight, u)

    @property
    def log(self) -> Tensor:
        return self._log_sums[0] - self._count.log()

    @property
    def error(self) -> Tensor:
        """From the weights' variance; at least 1 while too few of them count to show it."""
        effective = (2 * self._log_sums[0] - self._log_sums[1]).exp().nan_to_num(0.0)
        error = (1 / effective - 1 / self._count).clamp_min(0).sqrt()
        return torch.where(effective < _FEWEST_EFFECTIVE, 1.0, error)

    def add(self, rows: Tensor, log_weight: Tensor, u: Tensor) -> None:
        """Rounds made before the proposal had settled are replaced, not pooled."""
        new, keep = torch.stack([log_weight, 2 * log_weight]).logsumexp(-1), self._is_adapted[rows]
        sums = torch.logaddexp(self._log_sums[:, rows].masked_fill(~keep, -torch.inf), new)
        self._log_sums[:, rows] = sums
        self._count[rows] = torch.where(keep, self._count[rows], 0.0) + u.shape[1]
        self._is_adapted[rows] |= 2 * new[0] - new[1] > math.log(_ADAPTED * u.shape[1])
        self._rounds += 1
        if self.nodes.shape[1]:
            # Each node is taken from this round with the round's share of the weight.
            uniform = sobol(self.nodes.shape[1], 2, u.device, self._rounds).expand(len(u), -1, -1)
            index = pick(log_weight.softmax(-1).nan_to_num(1.0), uniform[..., 0])
            drawn = u.gather(1, index.unsqueeze(-1).expand(-1, -1, u.shape[-1]))
            is_old = uniform[..., 1] > (new[0] - sums[0]).exp().unsqueeze(-1)
            self.nodes[rows] = torch.where(is_old.unsqueeze(-1), self.nodes[rows], drawn)


def _propose(u: Tensor, log_weight: Tensor, size: int, seed: int) -> tuple[Tensor, Tensor]:
    """New points (B, S, p) from a fit to weighted ones, and their log density per unit of u."""
    logits, dimension = u.logit(1e-15), u.shape[-1]
    weight = _tempered(log_weight, 3 * dimension + 10).unsqueeze(-1)
    centre = (weight * logits).sum(-2, keepdim=True)
    scatter = (weight * (logits - centre)).mT @ (logits - centre)
    root = torch.linalg.cholesky_ex(scatter + 1e-10 * identity(scatter))[0]

    uniform = sobol(size, dimension + _TAIL // 2, u.device, seed)
    chi_square = -2 * uniform[:, dimension:].log().sum(-1, keepdim=True)
    standard = torch.special.ndtri(uniform[:, :dimension]) * (_TAIL / chi_square).sqrt()
    logits = centre + standard @ root.mT
    half = (_TAIL + dimension) / 2
    constant = (
        math.lgamma(half) - math.lgamma(_TAIL / 2) - dimension / 2 * math.log(_TAIL * math.pi)
    )
    log_density = constant - half * (standard.square().sum(-1) / _TAIL).log1p()
    log_sigmoid = torch.nn.functional.logsigmoid
    log_jacobian = (log_sigmoid(logits) + log_sigmoid(-logits)).sum(-1)
    return logits.sigmoid(), log_density - log_determinant(root).unsqueeze(-1) / 2 - log_jacobian


def _tempered(log_weight: Tensor, effective: int) -> Tensor:
    """Normalised weights (B, S), flattened until this many of them count."""
    powers = 0.5 ** torch.arange(24, dtype=log_weight.dtype, device=log_weight.device)
    power = torch.full_like(log_weight[:, :1], powers[-1].item())
    for trial in powers.flip(0):
        counts = 1 / (trial * log_weight).softmax(-1).square().sum(-1, keepdim=True)
        power = torch.where(counts >= effective, trial, power)
    return (power * log_weight).softmax(-1).nan_to_num(1 / log_weight.shape[-1])


def _log_likelihoods(
    integrand: Integrand, points: Tensor, trend: Trend, y: Tensor, designs: Tensor, u: Tensor
) -> Tensor:
    """Of y (B, R, n) at these designs (B,), under each of the points u (B, S, p): (B, S, R)."""
    owner = torch.arange(len(u), device=u.device).repeat_interleave(u.shape[1])
    flat, (count, n) = u.flatten(0, 1), y.shape[1:]
    coefficients = integrand.process.coefficients
    is_mean_known = not any(axis.parameter in coefficients for axis in integrand.unknowns.axes)

    def work(part: slice) -> Tensor:
        own = 0 if len(y) == 1 else owner[part]
        process, design = integrand.process.at(flat[part]), designs[own]
        sites, basis = points[design].expand(len(flat[part]), -1, -1), trend.basis[design]
        mean = trend.offset[design] if is_mean_known else process.mean(sites)
        centred = y[own] - mean.unsqueeze(-2)
        residuals = centred - centred @ basis @ basis.mT
        covariance = noisy_covariances([process], sites)[0]
        decompositions = cholesky_decompositions(covariance, basis, residuals, integrand.removed)
        value = integrand.log_likelihood(
            decompositions.log_det.unsqueeze(-1), decompositions.log_squares, n
        )
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    doubles = doubles_per_design(1, n, points.shape[-1]) + (0 if is_mean_known else 3 * n * count)
    return join(work, len(flat), doubles, u.device).unflatten(0, u.shape[:2])
