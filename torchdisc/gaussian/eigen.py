"""Eigenvalues and singular values, computed where a batch of them is cheap."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_BATCHED_SIZE = 32  # Above it, CUDA takes the matrices one by one, and waits for each.
_LARGE_SIZE = 512  # From here on, one matrix is work enough for that.
_BATCHED_EIGH_FROM = "2.12"  # The release of torch that batches eigenproblems of any size.


def decomposed(decompose: Callable[[Tensor], Any], matrices: Tensor) -> Any:
    """Apply `torch.linalg.eigh`, `svd` or their like to matrices (..., n, n), with gradients.

    Sizes that a GPU would loop over go to the host, in one transfer each way.
    """
    if matrices.is_cpu or not _is_looped(decompose, matrices.shape[-1]):
        return decompose(matrices)
    found = decompose(matrices.cpu())
    if isinstance(found, Tensor):
        return found.to(matrices.device)
    return tuple(part.to(matrices.device) for part in found)


def _is_looped(decompose: Callable[[Tensor], Any], size: int) -> bool:
    """Say whether CUDA would take such matrices one by one, each too small to be worth it."""
    is_symmetric = decompose in (torch.linalg.eigh, torch.linalg.eigvalsh)
    if is_symmetric and torch.__version__ >= _BATCHED_EIGH_FROM:
        return False
    return _BATCHED_SIZE < size < _LARGE_SIZE
