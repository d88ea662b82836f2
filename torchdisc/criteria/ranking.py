"""Choosing the best of many scores without letting rounding error break ties.

Symmetric candidates tie in exact arithmetic. If the last bits decided between them, designs
would depend on the batch, the memory budget and the number of threads.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc.models.pairs import distances

_DROPPED_BITS = 24  # Leaves a relative resolution of 4e-9.


def level(scores: Tensor) -> Tensor:
    """Round float64 scores so that near-ties become ties."""
    bits = scores.detach().contiguous().view(torch.int64) + (1 << (_DROPPED_BITS - 1))
    return bits.bitwise_and_(-(1 << _DROPPED_BITS)).view(torch.float64)


def best(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return the highest level along the last axis, and the first index that reaches it."""
    top, index = level(scores).max(-1)
    return top, index


def ranked(scores: Tensor) -> Tensor:
    """Return the indices along the last axis, best first; ties keep their order."""
    return level(scores).sort(descending=True, stable=True).indices


def best_finite(scores: Tensor, count: int) -> Tensor:
    """Return the indices of the `count` best of scores (N,), less any that are −inf."""
    order = ranked(scores)[:count]
    return order[scores[order] > -torch.inf]


def leading(scores: Tensor, count: int) -> Tensor:
    """Return the first `count` of `ranked`, without sorting the rest."""
    size = scores.shape[-1]
    if not count < size <= 1 << _DROPPED_BITS:
        return ranked(scores)[..., :count]
    # As integers in the same order, whose dropped bits have room for the index.
    levels = level(scores)
    flips = (levels < 0).view(torch.int8).neg_()  # All bits are set where the order is reversed.
    keys = levels.abs_().view(torch.int64).bitwise_xor_(flips)
    return keys.sub_(torch.arange(size, device=scores.device)).topk(count).indices


def best_or_central(scores: Tensor, candidates: Tensor) -> Tensor:
    """Return the index of the best of scores (N,). Among ties, the most central candidate wins.

    Under a stationary kernel every first site ties, and the centre leaves the most room.
    """
    levels = level(scores)
    offset = distances(candidates.mean(0, keepdim=True), candidates)[0]
    return best(torch.where(levels == levels.max(), -offset, -torch.inf))[1]


def shortlisted(scores: Tensor, count: int, stretches: int) -> Tensor:
    """Return the `leading` of scores (B, N), then the best other in up to so many even stretches.

    The stretches keep a second peak in view, where rough scores may have put the first too high.
    """
    index = leading(scores, count)
    if not stretches:
        return index
    size = scores.shape[-1]
    length = -(-size // stretches)
    others = pad(scores.scatter(-1, index, -torch.inf), (0, -size % length), value=-torch.inf)
    firsts = torch.arange(0, size, length, device=scores.device)
    return torch.cat([index, firsts + best(others.unflatten(-1, (-1, length)))[1]], dim=-1)
