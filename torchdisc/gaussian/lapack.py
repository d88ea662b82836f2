"""Householder's reduction of a large matrix on a CPU, which torch lacks and SciPy has."""

from functools import cache
from typing import Any

import torch
from torch import Tensor


def tridiagonalise(matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For (n, n) = QTQᵀ: T's diagonal (n,), the entries beside it, and Qᵀ `columns` (n, c)."""
    # At a short lengthscale most rows are diagonal to rounding, and need no reducing.
    main = matrix.diagonal()
    coupled = torch.linalg.vector_norm(matrix, 1, -1) > main.abs()
    if coupled.all():
        return _reduced(matrix, columns)
    coupled[:2] = True  # LAPACK wants something to do.
    alone = main[~coupled], torch.zeros_like(main[~coupled]), columns[~coupled]
    reduced = _reduced(matrix[coupled][:, coupled], columns[coupled])
    main, beside, turned = map(torch.cat, zip(alone, reduced, strict=True))
    return main, beside, turned


def _reduced(matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    from scipy.linalg import lapack

    with _libraries().limit(limits=torch.get_num_threads(), user_api="blas"):
        room = int(lapack.dsytrd_lwork(len(matrix), lower=1)[0])
        found = lapack.dsytrd(matrix.numpy().T, lower=1, lwork=room)
    reflectors, main, beside, weights = map(torch.from_numpy, found[:4])
    turned = torch.ormqr(reflectors[1:, :-1], weights, columns[1:], transpose=True)
    return main, beside, torch.cat([columns[:1], turned])


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
