"""Simulating two fixed rivals in the basis that diagonalises both covariances.

There the log posterior odds are Σ (aⱼ zⱼ² + bⱼ zⱼ) + c for standard normals z, so one block
of normals serves every design through one matrix product.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.marginals import Marginals, map_designs
from torchdisc.gaussian.spectrum import spectrum
from torchdisc.models.process import GaussianProcess
from torchdisc.simulation.rates import Count, tally
from torchdisc.simulation.streams import Purpose, Stream

_SAME_RATIO = 1e-8
_SERIAL_BLOCKS = 7  # Torch splits an operation over threads from 32,768 elements.


def spectral_tallies(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[int],
    draws: range,
    seed: int,
) -> Tensor:
    """Return the tallies (..., T, 2, 5) of the verdicts at designs (..., n, d)."""
    n, device = designs.shape[-2], designs.device
    coefficients = map_designs(_coefficients, rivals, prior, designs).reshape(-1, 2, 2 * n + 1)
    if not coefficients[..., n:-1].any():
        coefficients = torch.cat([coefficients[..., :n], coefficients[..., -1:]], dim=-1)
    coefficients = coefficients.to(_product_dtype(device))
    margins = [
        _margin(coefficients[:, truth].contiguous(), n, Stream(seed, Purpose.STATIC, truth), draws)
        for truth in truths
    ]
    first = (len(draws) + torch.stack(margins, dim=-1)) / 2
    chosen = torch.stack([first, len(draws) - first], dim=-1)
    return tally({Count.VERDICTS: chosen.reshape(*designs.shape[:-2], len(truths), 2)})


def _coefficients(at: Marginals) -> Tensor:
    """Return (a, b, c) of the odds for the first rival, under each truth, (B, 2, 2n + 1)."""
    ratio, shift, _ = spectrum(at)
    shift = torch.zeros_like(ratio) if shift is None else _canonical(shift, ratio)
    level = 2 * (at.prior[0] / at.prior[1]).log() - ratio.log().sum(-1, keepdim=True)
    under_first = [ratio - 1, 2 * shift * ratio.sqrt(), level + shift.square().sum(-1, True)]
    under_second = [
        1 - 1 / ratio,
        2 * shift / ratio,
        level - (shift.square() / ratio).sum(-1, True),
    ]
    both = torch.stack([torch.cat(under_first, -1), torch.cat(under_second, -1)], dim=1)
    # Only the sign of the odds matters, so they are scaled into the range of float32.
    return both / both.abs().amax(-1, keepdim=True).clamp_min(1e-300)


def _canonical(shift: Tensor, ratio: Tensor) -> Tensor:
    """Remove the freedom of sign and rotation in eigenvectors, which rounding would settle."""
    leads = torch.ones_like(ratio, dtype=torch.bool)
    leads[:, 1:] = ratio[:, 1:] > ratio[:, :-1] * (1 + _SAME_RATIO)
    position = torch.arange(ratio.shape[-1], device=ratio.device)
    leader = torch.where(leads, position, 0).cummax(-1).values
    return torch.zeros_like(shift).scatter_add(-1, leader, shift.square()).sqrt()


def _margin(coefficients: Tensor, n: int, stream: Stream, draws: range) -> Tensor:
    """Count the verdicts for the first rival less those for the second, (B,), leaving out ties."""
    weights, level = coefficients[:, :-1], coefficients[:, -1:]

    def of_draws(normals: Tensor) -> Tensor:
        if len(weights) == 1 and weights.is_cpu:
            return _lone_margin(weights[0].tolist(), level.item(), normals)
        normals = normals.to(weights.dtype)
        has_means = weights.shape[-1] > n
        features = torch.cat([normals.square(), normals], 1) if has_means else normals.square_()

        def of_designs(some: slice) -> Tensor:
            # With `out`, autocast cannot lower the precision.
            odds = features.new_empty(len(features), some.stop - some.start, features.shape[-1])
            torch.bmm(weights[some].expand(len(features), -1, -1), features, out=odds)
            return odds.add_(level[some]).sign_().sum(-1).sum(0)

        return in_chunks(
            of_designs, len(weights), 2 * normals[:, 0].numel(), weights.device
        ).double()

    return stream.total(of_draws, n, draws, weights.device, weights.shape[-1])


def _lone_margin(weights: list[float], level: float, normals: Tensor) -> Tensor:
    """Return the margin of one design, (1,), in steps that torch leaves on the calling thread.

    Here drawing is nearly all the work, and it is serial; waking other threads for the rest
    costs more than it saves.
    """
    margin, n = normals.new_zeros(1, dtype=torch.float64), normals.shape[1]
    for stack in normals.split(_SERIAL_BLOCKS):
        odds = torch.full_like(stack[:, 0], level)
        for site, z in enumerate(stack.unbind(1)):
            odds.addcmul_(z, z, value=weights[site])
            if len(weights) > n:
                odds.add_(z, alpha=weights[n + site])
        margin += odds.sign_().sum()
    return margin


def _product_dtype(device: torch.device) -> torch.dtype:
    """Return float32, unless the caller has let its products run in TF32 or bfloat16."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    reduced = backend.matmul.fp32_precision in ("tf32", "bf16")
    return torch.float64 if reduced else torch.float32
