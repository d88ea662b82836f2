"""Compiling functions once, keeping them on disk, and calling them with tensors."""

import hashlib
import inspect
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import llvmlite.binding as llvm
import numba
import numpy as np
import torch
from numba import types
from numba.extending import register_jitable
from torch import Tensor

from torchdisc.compiled.threads import share_out

_ROUNDS, _LEAST_PART = 5, 8
_LINE = 64  # Bytes.

# Arrays of this many axes, with any strides. A function's annotations are its one signature.
Real1: TypeAlias = Annotated[Any, types.Array(types.f8, 1, "A")]
Real2: TypeAlias = Annotated[Any, types.Array(types.f8, 2, "A")]
Real3: TypeAlias = Annotated[Any, types.Array(types.f8, 3, "A")]
Real4: TypeAlias = Annotated[Any, types.Array(types.f8, 4, "A")]
Index1: TypeAlias = Annotated[Any, types.Array(types.i8, 1, "A")]
Index2: TypeAlias = Annotated[Any, types.Array(types.i8, 2, "A")]
Flag2: TypeAlias = Annotated[Any, types.Array(types.b1, 2, "A")]
Matrix: TypeAlias = Annotated[Any, types.Array(types.f8, 2, "C")]
Tiles: TypeAlias = Annotated[Any, types.Array(types.f8, 3, "C")]
Table: TypeAlias = Annotated[Any, types.Array(types.f8, 4, "C")]
"""`Matrix`, `Tiles` and `Table` are contiguous."""
_SCALARS = {int: types.i8, float: types.f8, bool: types.b1}

_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# The first two allocate nothing, so they do without reference counts, which threads would share.
helper: Any = register_jitable(_nrt=False, **_OPTIONS)
inlined: Any = register_jitable(_nrt=False, forceinline=True, **_OPTIONS)
allocating: Any = register_jitable(**_OPTIONS)


class Compiled:
    """A function of `start`, `stop` and arrays, which does that range of some independent items."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, items: int, *arguments: Any) -> None:
        """Do all items, on torch's threads. Tensors are passed as arrays in the same memory."""
        arrays = list(map(_as_array, arguments))
        compiled, parts = self._compiled, _parts(items, torch.get_num_threads())
        share_out(lambda k: compiled(*parts[k], *arrays), len(parts))

    @cached_property
    def _compiled(self) -> Callable[..., None]:
        function = self._function
        parameters = inspect.signature(function).parameters.values()
        signature = types.void(*(_numba_type(parameter.annotation) for parameter in parameters))
        function.__qualname__ = f"{function.__name__}_{_fingerprint()}"
        try:
            return _compile(function, signature, "load")
        except Exception:  # A file that was cut short can fail to unpickle in any way.
            with suppress(OSError):
                return _compile(function, signature, "replace")
            return _compile(function, signature, "ignore")


def _as_array(argument: Any) -> Any:
    return argument.detach().numpy() if isinstance(argument, Tensor) else argument


def _compile(function: Any, signature: Any, stored: Literal["load", "replace", "ignore"]) -> Any:
    """Compile for one signature. `stored` says what to do with the code that is kept on disk."""
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    if stored != "ignore":
        # If no folder can be written to, each process compiles for itself.
        with suppress(RuntimeError):
            compiled.enable_caching()
    if stored == "replace":
        compiled.recompile()  # With nothing compiled yet, this only empties the index.
    try:
        compiled.compile(signature)
    except OSError:  # Such as a full home folder, which only keeps it from being saved.
        if not compiled.signatures:
            raise
    compiled.disable_compile()
    return compiled


@allocating
def aligned(shape: Any) -> np.ndarray:
    """Return an array of zeros that begins on a cache line."""
    size = 1
    for length in shape:
        size *= length
    memory = np.zeros(size + _LINE // 8)
    start = -np.int64(memory.ctypes.data) % _LINE // 8
    return memory[start : start + size].reshape(shape)


def _parts(items: int, threads: int) -> list[tuple[int, int]]:
    """Split the items into ranges, one for each thread, round after round.

    Each round takes half of what is left, so that little waits for a thread that is held up.
    """
    ends = [0]
    for round_ in range(1, _ROUNDS + 1):
        start, share = ends[-1], items - ends[-1]
        if threads > 1 and round_ < _ROUNDS and share >= 2 * threads * _LEAST_PART:
            share //= 2
        ends += [start + share * k // threads for k in range(1, threads + 1)]
    return [(start, stop) for start, stop in pairwise(ends) if start < stop]


def _numba_type(annotation: Any) -> Any:
    return _SCALARS[annotation] if annotation in _SCALARS else annotation.__metadata__[0]


@cache
def _fingerprint() -> str:
    """Return a digest of the processor and of this package, for the names of cached files.

    Numba looks only at the file that holds a function, not at those of its helpers; and nodes
    with different processors, writing to one home folder at once, could swap their code.
    """
    digest = hashlib.sha256(f"{platform.machine()} {llvm.get_host_cpu_name()}".encode())
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]
