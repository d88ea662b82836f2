"""The Matérn correlation of any smoothness, in differentiable torch operations.

With G gamma-distributed of shape ν and mean 1, the correlation is E[exp(−q/G)] for q = r²/2.
In u = log G the integrand is analytic and decays fast, so the trapezoid rule reaches rounding
error, and integer ν is no special case. The rule is applied only at the Chebyshev points of
panels in log r, and log k is interpolated between them: a matrix entry costs one polynomial.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

MIN_NU, MAX_NU = 0.01, 1000.0

_LOG_2 = math.log(2)
CLOSED_FORMS = {
    0.5: (1, 0, 0, -1 / _LOG_2, 0),
    1.5: (1, math.sqrt(3), 0, -math.sqrt(3) / _LOG_2, 0),
    2.5: (1, math.sqrt(5), 5 / 3, -math.sqrt(5) / _LOG_2, 0),
    math.inf: (1, 0, 0, 0, -0.5 / _LOG_2),
}
"""The coefficients of `Term.decay` at a lengthscale of 1, by ν."""

_PANEL_WIDTH = 0.5
_PANEL_POINTS = 14
_KEPT_PANELS, _KEPT_FROM_NU = (-120, 24), 1 / 3  # Beyond these panels, such a k is 1 or 0.
_DEPTH = 40.0  # The rule covers the range where the integrand is within e⁻⁴⁰ of its peak.


def matern_correlation(distance: Tensor, rate: float | Tensor, nu: float | Tensor) -> Tensor:
    """Return k(distance · rate) for distances (..., n, m); `rate` and `nu` may be (..., 1, 1)."""
    if isinstance(nu, Tensor) or nu not in CLOSED_FORMS:
        return _interpolated(distance * rate, nu)
    # In base 2, because torch's exp2 is more than twice as fast as its exp on some processors.
    exponent = distance * (-math.sqrt(2 * nu) / _LOG_2 * rate)
    decay = exponent.exp2()
    if nu == 0.5:
        return decay
    if nu == 2.5:
        exponent = torch.addcmul(exponent, exponent, exponent, value=-_LOG_2 / 3)
    return torch.addcmul(decay, exponent, decay, value=-_LOG_2)


def _interpolated(r: Tensor, nu: float | Tensor) -> Tensor:
    if not r.numel():
        return r * nu
    apart = r > 0
    position = torch.where(apart, r, 1.0).log() / _PANEL_WIDTH
    owner: int | Tensor
    if not isinstance(nu, Tensor) and nu >= _KEPT_FROM_NU and not r.is_cpu:
        # Panels for every distance, so that a GPU need not be asked which occur.
        (first, last), table = _KEPT_PANELS, _kept_polynomials(nu).to(r, non_blocking=True)
        position, owner = position.clamp(first, last), 0
    else:
        nu = nu if isinstance(nu, Tensor) else r.new_full((1, 1), nu)
        first, last = map(math.floor, torch.stack(position.detach().aminmax()).tolist())
        table = _panel_polynomials(nu.reshape(-1, 1, 1), first, last)
        owner = torch.arange(nu.numel(), device=r.device).view(nu.shape)

    panel = position.detach().floor()
    index = owner * (last - first + 1) + (panel.long() - first)
    offset, flat_index = 2 * (position - panel) - 1, index.flatten()
    log_value = table[-1].index_select(0, flat_index).view(index.shape)
    for row in reversed(table[:-1].unbind()):
        log_value = torch.addcmul(
            row.index_select(0, flat_index).view(index.shape), log_value, offset
        )
    return torch.where(apart, log_value.exp(), 1.0)


@lru_cache(maxsize=64)
def _kept_polynomials(nu: float) -> Tensor:
    with torch.inference_mode(False):
        smoothness = torch.full((1, 1, 1), nu, dtype=torch.float64, device="cpu")
        return _panel_polynomials(smoothness, *_KEPT_PANELS)


def _panel_polynomials(nu: Tensor, first: int, last: int) -> Tensor:
    """Return the coefficients of log k on these panels, (powers, B · panels), for ν (B, 1, 1)."""
    powers = torch.arange(_PANEL_POINTS, dtype=nu.dtype, device=nu.device)
    points = torch.cos(math.pi * (powers + 0.5) / _PANEL_POINTS)
    panels = torch.arange(first, last + 1, dtype=nu.dtype, device=nu.device)
    log_r = _PANEL_WIDTH * (panels[:, None] + (points + 1) / 2)
    nu, log_q = torch.broadcast_tensors(nu, 2 * log_r - _LOG_2)
    near = log_q < -3 - nu.clamp_max(1).log()
    values = torch.zeros_like(log_q)
    for where, rule in ((near, _log_near), (~near, _log_far)):
        if where.any():
            values = values.masked_scatter(where, rule(nu[where], log_q[where]))
    return torch.linalg.solve_ex(points[:, None] ** powers, values.flatten(0, 1).T)[0].contiguous()


def _log_near(nu: Tensor, log_q: Tensor) -> Tensor:
    """Return log k (K,) through 1 − k, which keeps derivatives accurate as r → 0."""
    with torch.no_grad():
        # Left of this the integrand is exp(νu) to rounding, and the nodes sum as a series.
        low = torch.minimum(log_q - 4, (nu * log_q - nu.log() - _DEPTH) / (1 + nu))
        excess = (nu - 1).clamp_min(1e-3)
        low = torch.maximum(low, (excess / nu).log() - _left_reach(excess))
        u, step = _nodes(low, torch.acosh(1 + _DEPTH / nu), nu)
    lost = -torch.expm1(-torch.exp((log_q[:, None] - u).clamp_max(_DEPTH)))
    terms = _log_density(nu, u).exp() * lost
    return torch.log1p(-step * (terms.sum(-1) + terms[:, 0] / torch.expm1(nu * step)))


def _log_far(nu: Tensor, log_q: Tensor) -> Tensor:
    """Return log k (K,) from nodes about the integrand's peak."""
    with torch.no_grad():
        curvature = (nu.square() + 4 * nu * log_q.exp()).sqrt()
        peak = ((1 + curvature / nu) / 2).log()
        left = torch.minimum(torch.acosh(1 + _DEPTH / 2 / (log_q - peak).exp()), _left_reach(nu))
        u, step = _nodes(peak - left, peak + torch.acosh(1 + _DEPTH / curvature), curvature)
    return (_log_density(nu, u) - (log_q[:, None] - u).exp()).logsumexp(-1) + step.log()


def _log_density(nu: Tensor, u: Tensor) -> Tensor:
    """Return the log density of u = log G at nodes (K, Q), in a form that suits a large ν."""
    return (nu * (nu.log() - 1) - nu.lgamma())[:, None] - nu[:, None] * (u.expm1() - u)


def _left_reach(shape: Tensor) -> Tensor:
    """Return how far left of its peak the log-gamma density has surely fallen by `_DEPTH`."""
    return _DEPTH / shape + (2 * _DEPTH / shape).sqrt()


def _nodes(low: Tensor, high: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Return even nodes (K, Q) that resolve a peak of this curvature, and their steps (K,)."""
    count = math.ceil(((high - low) * (16 + 2.2 * curvature).sqrt()).max())
    step = (high - low) / count
    return low[:, None] + step[:, None] * torch.arange(count + 1, device=low.device), step
