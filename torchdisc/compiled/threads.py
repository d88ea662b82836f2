"""Sharing work out among torch's own threads.

After each of its operations those spin for some milliseconds, waiting for the next, so a second
pool would have to fight them for the cores. Numba's pool can also change torch's thread count,
and ends any process that is forked from one that has used it.
"""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def share_out(work: Callable[[int], None], parts: int, *, alone: bool = False) -> None:
    """Call `work`, which must release the interpreter's lock, for each of `range(parts)`.

    With `alone`, the calling thread does them all.
    """
    threads, unclaimed = 1 if alone else min(parts, torch.get_num_threads()), iter(range(parts))
    finished, errors = [False] * parts, list[BaseException]()

    def serve(_: object) -> None:
        try:
            for part in unclaimed:
                if errors:
                    return
                work(part)
                finished[part] = True
        except BaseException as error:  # An interrupt, too, has to be carried across C.
            errors.append(error)

    if threads > 1 and (parallel := _openmp()):
        # Always the whole team: OpenMP ends the threads that a smaller one leaves out.
        parallel(_Callback(serve), None, torch.get_num_threads(), 0)
    elif threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(serve, range(threads))
    if errors:
        raise errors[0]
    for part in range(parts):
        if not finished[part]:
            work(part)


@cache
def _openmp() -> Any:
    """Return the entry to a parallel region of torch's OpenMP runtime; None if it has no such."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = _Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel
