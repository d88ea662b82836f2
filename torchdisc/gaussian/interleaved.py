"""Cholesky and substitution for many small matrices on a CPU, with the batch axis innermost.

LAPACK spends most of its time on such a matrix in call overhead. Here each elimination step is
one vectorised operation over the whole batch. Results have the usual shapes and unusual strides.
"""

import torch
from torch import Tensor

_MAX_SIZE, _MIN_BATCH = 28, 200


def suits(matrices: Tensor) -> bool:
    """Say whether matrices (..., B, n, n) are faster interleaved, where there is no gradient."""
    if not matrices.is_cpu or matrices.requires_grad or matrices.ndim < 3:
        return False
    return matrices.shape[-1] <= _MAX_SIZE and matrices.shape[-3] >= _MIN_BATCH


def cholesky(matrices: Tensor) -> Tensor:
    """Return the lower factors of (..., n, n), with NaN from where one is not positive definite."""
    work = _interleaved_copy(matrices)
    for j in range(len(work)):
        column = work[j + 1 :, j].div_(work[j, j].sqrt_())
        work[j + 1 :, j + 1 :].addcmul_(column.unsqueeze(1), column, value=-1)
        work[j, j + 1 :] = 0
    return work.movedim((0, 1), (-2, -1))


def substitute(lower: Tensor, triangle: Tensor) -> Tensor:
    """Return L⁻¹ T for lower triangular (..., n, n) of one shape."""
    factor, work = lower.movedim((-2, -1), (0, 1)), _interleaved_copy(triangle)
    for j in range(len(work)):
        row = work[j, : j + 1].div_(factor[j, j])
        work[j + 1 :, : j + 1].addcmul_(factor[j + 1 :, j, None], row, value=-1)
    return work.movedim((0, 1), (-2, -1))


def _interleaved_copy(matrices: Tensor) -> Tensor:
    return matrices.movedim((-2, -1), (0, 1)).clone(memory_format=torch.contiguous_format)
