"""Exact hit rates and mutual information for two rivals, by one contour integral.

With a = p₀f₀(y) and b = p₁f₁(y), min(a, b) is the integral of aˢb¹⁻ˢ / (2πi s(1 − s)) along
Re s = ½. Integrating over y first gives C(s), the transform of the log-likelihood ratio, in
closed form. On the vertical line the integrand oscillates and decays only as a power, so the
line is bent into a hyperbola, on which it decays exponentially and the trapezoid rule
converges geometrically.
"""

import math

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.spectrum import Spectrum

_TILT = math.pi / 8  # Halfway between the vertical and where Gaussian factors stop decaying.
_STEP = 1 / 16
_SEGMENT = 32
_REACH = 36.0
_NEGLIGIBLE = 1e-13
_AGREEMENT = 1e-7  # Between the rule and its every second node; halving the step squares it.


def hit_rate(form: Spectrum, prior: Tensor) -> Tensor:
    """Return the probability (B,) that the true rival leads, under the prior (2,)."""
    rate = 1 - _integral(form, prior, entropy=False)
    return _within(rate, prior.max(), torch.ones_like(rate))


def mutual_information(form: Spectrum, prior: Tensor) -> Tensor:
    """Return what the observations are expected to say about the rival, in nats, (B,)."""
    most = torch.special.entr(prior).sum()
    return _within(most - _integral(form, prior, entropy=True), torch.zeros_like(most), most)


def _within(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Remove rounding error past the limits of `value`, and keep its gradient."""
    return value.detach().clamp(low, high) + (value - value.detach())


def _integral(form: Spectrum, prior: Tensor, entropy: bool) -> Tensor:
    """Return the Bayes error or, with `entropy`, the expected posterior entropy."""
    side = _decaying_side(form, prior)
    result = torch.zeros_like(side)
    rows = torch.arange(len(side), device=side.device)
    # The side that decays far out can grow first, where a ratio is very near 1.
    for flip, step in ((1, _STEP), (-1, _STEP), (1, _STEP / 4), (-1, _STEP / 4)):
        value, error = _trapezoid(_rows(form, rows), prior, flip * side[rows], step, entropy)
        settled = error < _AGREEMENT
        result = result.index_add(0, rows, torch.where(settled, value, 0.0))
        rows = rows[~settled]
        if not len(rows):
            return result
    raise ValueError(
        "the exact integral did not converge for these models and designs; use simulate instead"
    )


@torch.no_grad()
def _decaying_side(form: Spectrum, prior: Tensor) -> Tensor:
    """Return +1 to bend the contour right and −1 to bend it left, by how log C(s) grows far out."""
    rate = (prior[0] / prior[1]).log() - form.ratio.log().sum(-1) / 2
    if form.shift is not None:
        pull = form.shift.square() / (1 - form.ratio) / 2
        rate = rate + torch.where(form.ratio == 1, 0.0, pull).sum(-1)
    return torch.where(rate > 0, -1.0, 1.0).to(rate.dtype)


def _trapezoid(
    form: Spectrum, prior: Tensor, side: Tensor, step: float, entropy: bool
) -> tuple[Tensor, Tensor]:
    """Return the integral and an estimate of the error at twice the step, (B,) each."""
    total, difference = torch.zeros_like(side), torch.zeros_like(side)
    rows = torch.arange(len(side), device=side.device)
    for start in range(0, int(_REACH / step), _SEGMENT):
        t = step * torch.arange(start, start + _SEGMENT, dtype=side.dtype, device=side.device)

        def segment(part: slice, rows: Tensor = rows, t: Tensor = t) -> tuple[Tensor, Tensor]:
            return _integrand(_rows(form, rows[part]), prior, side[rows[part]], t, entropy)

        doubles = 8 * _SEGMENT * form.ratio.shape[-1]
        terms, ended = in_chunks(segment, len(rows), doubles, side.device)
        weights = torch.where(t == 0, 0.5, 1.0).to(t.dtype) * (step / math.pi)
        terms = terms * weights
        total = total.index_add(0, rows, terms.sum(-1))
        difference.index_add_(0, rows, (terms[:, ::2] - terms[:, 1::2]).detach().sum(-1))
        rows = rows[~ended]
        if not len(rows):
            break
    return total, difference.abs().index_fill(0, rows, torch.inf)


def _integrand(
    form: Spectrum, prior: Tensor, side: Tensor, t: Tensor, entropy: bool
) -> tuple[Tensor, Tensor]:
    """Return the terms at nodes t (T,), as (B, T), and whether they have died away, (B,)."""
    lean, rise = side.unsqueeze(-1) * (math.sin(_TILT) / 2), math.cos(_TILT) / 2
    s = torch.complex(0.5 + lean * (t.cosh() - 1), rise * t.sinh())
    velocity = torch.complex(lean * t.sinh(), rise * t.cosh())
    exponent = _log_transform(form, s) + s * prior[0].log() + (1 - s) * prior[1].log()
    weight = velocity / (s * (1 - s))
    if entropy:
        # π / sin(πs), in a form that cannot overflow in the upper half-plane.
        turn = torch.exp(1j * math.pi * s)
        weight = weight * (2j * math.pi * turn / (turn.square() - 1))
    size = exponent.real.clamp_max(60).exp()
    # From a node that is negligible the contour can go straight up, where |C| stays small.
    ended = (size * weight.abs() < _NEGLIGIBLE).cumsum(-1) > 0
    terms = size * (weight.real * exponent.imag.sin() + weight.imag * exponent.imag.cos())
    return terms.masked_fill(ended, 0.0), ended[:, -1]


def _log_transform(form: Spectrum, s: Tensor) -> Tensor:
    """Return log ∫ f₀ˢ f₁¹⁻ˢ dy at s (B, T), in real arithmetic, which is many times faster."""
    ratio = form.ratio.unsqueeze(-2)
    real = torch.addcmul(ratio, s.real.unsqueeze(-1), 1 - ratio)
    imag = s.imag.unsqueeze(-1) * (1 - ratio)
    squared = torch.addcmul(real.square(), imag, imag)
    log_blend = torch.complex(squared.log().sum(-1) / 2, torch.atan2(imag, real).sum(-1))
    result = ((1 - s) * ratio.log().sum(-1) - log_blend) / 2
    if form.shift is None:
        return result
    shift = form.shift.unsqueeze(-2)
    scaled = shift / squared
    solved_real, solved_imag = scaled * real, -scaled * imag
    quadratic = torch.complex((shift * solved_real).sum(-1), (shift * solved_imag).sum(-1))
    if form.coupling is not None:
        solved = torch.complex(solved_real, solved_imag)
        quadratic = quadratic - (1 - s) * ((solved @ form.coupling.to(s.dtype)) * solved).sum(-1)
    return result - s * (1 - s) * quadratic / 2


def _rows(form: Spectrum, rows: Tensor) -> Spectrum:
    optional = (form.shift, form.coupling)
    return Spectrum(
        form.ratio[rows], *(None if field is None else field[rows] for field in optional)
    )
