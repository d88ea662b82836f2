"""Simulating two fixed rivals in the basis that diagonalises both covariances.

There the log posterior odds are Σ (aⱼ zⱼ² + bⱼ zⱼ) + c for standard normals z, so one block
of normals serves every design through one matrix product.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._memory import in_chunks, join
from torchdisc.gaussian.marginals import Marginals, map_designs
from torchdisc.gaussian.spectrum import spectrum
from torchdisc.models.process import Process
from torchdisc.simulation.rates import tally
from torchdisc.simulation.streams import BLOCK, Purpose, Stream, blocks, within

_SAME_RATIO = 1e-8
_EXACT_COUNT = 2**24  # Float32 counts exactly up to here.


def spectral_tallies(
    rivals: Sequence[Process],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[int],
    draws: range,
    seed: int,
) -> Tensor:
    """Designs (..., n, d) -> (..., T, 2, 3)."""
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
    return tally(chosen.reshape(*designs.shape[:-2], len(truths), 2))


def _coefficients(at: Marginals) -> Tensor:
    """(a, b, c) of the odds for the first rival, under each truth, (B, 2, 2n + 1)."""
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
    leader = (position * leads).cummax(-1).values
    return torch.zeros_like(shift).scatter_add(-1, leader, shift.square()).sqrt()


def _margin(coefficients: Tensor, n: int, stream: Stream, draws: range) -> Tensor:
    """Verdicts for the first rival less those for the second, (B,); ties count for neither."""
    count, width = coefficients.shape
    device = coefficients.device

    def of_blocks(part: slice) -> Tensor:
        normals = stream.normals(n, within(draws, part), device)
        features = coefficients.new_empty(width, normals.shape[-1])
        torch.mul(normals, normals, out=features[:n])
        features[n:-1], features[-1] = normals[: width - 1 - n], 1

        def of_designs(some: slice) -> Tensor:
            # With `out`, autocast cannot lower the precision.
            odds = features.new_empty(some.stop - some.start, features.shape[-1])
            return torch.mm(coefficients[some], features, out=odds).sign_().sum(-1)

        return join(of_designs, count, 2 * features.shape[-1], device)

    margin = torch.zeros(count, dtype=torch.float64, device=device)
    doubles = 8 * BLOCK * (width + min(count, 64))
    for part in in_chunks(of_blocks, len(blocks(draws)), doubles, device, _EXACT_COUNT // BLOCK):
        margin += part
    return margin


def _product_dtype(device: torch.device) -> torch.dtype:
    """Float32, unless the caller has let its products run in TF32 or bfloat16."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    reduced = backend.matmul.fp32_precision in ("tf32", "bf16")
    return torch.float64 if reduced else torch.float32
