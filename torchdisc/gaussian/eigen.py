"""Eigenvalues and singular values, computed where a batch of them is cheap."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

_BATCHED_SIZE = 32  # Above it, CUDA takes the matrices one by one, and waits for each.
_LARGE_SIZE = 512  # From here on, one matrix is work enough for that.


def decomposed(decompose: Callable[[Tensor], Any], matrices: Tensor) -> Any:
    """`torch.linalg.eigh`, `svd` or their like, of (..., n, n); differentiable if that is.

    Sizes that a GPU would loop over go to the host, in one transfer each way.
    """
    if matrices.is_cpu or not _BATCHED_SIZE < matrices.shape[-1] < _LARGE_SIZE:
        return decompose(matrices)
    found = decompose(matrices.cpu())
    if isinstance(found, Tensor):
        return found.to(matrices.device)
    return tuple(own.to(matrices.device) for own in found)
