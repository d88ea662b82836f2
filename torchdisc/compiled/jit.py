"""Compiling kernels once, keeping them on disk, and calling them with tensors."""

import hashlib
import inspect
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import llvmlite.binding as llvm
import numba
import numpy as np
import torch
from numba import types
from torch import Tensor

from torchdisc.compiled.threads import share_out

_PARTS_PER_THREAD, _LEAST_PART = 4, 16
_LINE = 64  # Bytes.
_SHARED = ("covariances", "elementary", "jit", "lanes")

# Arrays of this many axes, with any strides. A kernel's annotations are its one signature.
Real1: TypeAlias = Annotated[Any, types.Array(types.f8, 1, "A")]
Real2: TypeAlias = Annotated[Any, types.Array(types.f8, 2, "A")]
Real3: TypeAlias = Annotated[Any, types.Array(types.f8, 3, "A")]
Real4: TypeAlias = Annotated[Any, types.Array(types.f8, 4, "A")]
Index1: TypeAlias = Annotated[Any, types.Array(types.i8, 1, "A")]
Index2: TypeAlias = Annotated[Any, types.Array(types.i8, 2, "A")]
Flag2: TypeAlias = Annotated[Any, types.Array(types.b1, 2, "A")]
Table: TypeAlias = Annotated[Any, types.Array(types.f8, 4, "C")]
"""Contiguous."""
_SCALARS = {int: types.i8, float: types.f8, bool: types.b1}

# Helpers allocate nothing, so they can do without reference counts, which threads would share.
_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
helper: Any = numba.njit(_nrt=False, **_OPTIONS)
inlined: Any = numba.njit(_nrt=False, forceinline=True, **_OPTIONS)


class Kernel:
    """A function of `start`, `stop` and arrays, which does that range of some independent items."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, items: int, *arguments: Any) -> None:
        """Do all items, on torch's threads. Tensors are passed as arrays in the same memory."""
        arrays = [own.detach().numpy() if isinstance(own, Tensor) else own for own in arguments]
        compiled, threads = self._compiled, torch.get_num_threads()
        # Several parts each, where there is enough, in case one thread is held up.
        rounds = min(max(items // (threads * _LEAST_PART), 1), _PARTS_PER_THREAD)
        parts = min(items, threads * rounds if threads > 1 else 1)
        share_out(lambda k: compiled(items * k // parts, items * (k + 1) // parts, *arrays), parts)

    @cached_property
    def _compiled(self) -> Callable[..., None]:
        function = self._function
        kinds = [own.annotation for own in inspect.signature(function).parameters.values()]
        signature = types.void(*(_SCALARS.get(kind) or kind.__metadata__[0] for kind in kinds))
        function.__qualname__ = f"{function.__name__}_{_fingerprint(function.__module__)}"
        compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
        # If no folder can be written to, each process compiles for itself.
        with suppress(RuntimeError):
            compiled.enable_caching()
        try:
            compiled.compile(signature)
        except OSError:  # Such as a full home folder, which only keeps it from being saved.
            if not compiled.signatures:
                raise
        compiled.disable_compile()
        return compiled


@numba.njit(**_OPTIONS)
def aligned(shape: Any) -> np.ndarray:
    """Zeros that begin on a cache line."""
    size = 1
    for length in shape:
        size *= length
    memory = np.zeros(size + _LINE // 8)
    start = -np.int64(memory.ctypes.data) % _LINE // 8
    return memory[start : start + size].reshape(shape)


def _fingerprint(module: str) -> str:
    """For the names of cached files.

    Numba looks only at the file that holds a kernel, and not at those of its helpers; and nodes
    with different processors, writing to one home folder at once, could swap their code.
    """
    digest = hashlib.sha256(f"{platform.machine()} {llvm.get_host_cpu_name()}".encode())
    for name in (*_SHARED, module.rpartition(".")[2]):
        digest.update(Path(__file__).with_stem(name).read_bytes())
    return digest.hexdigest()[:12]
