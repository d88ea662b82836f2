"""Fused functions, for work that eager torch spends on memory traffic and on launches.

Numba serves a CPU, and Triton a GPU. Each function stands behind a torch one that stays the
reference, and serves under autograd, for small work and without the compiler. This module decides
between them, and imports neither compiler.
"""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Any, Literal

import torch
from torch import Tensor

from torchdisc._environment import BACKEND, backend_setting

_NUMBA, _TRITON = f"{__name__}.calls", f"{__name__}.gpu.calls"
_COMPILERS = {"cpu": "numba", "cuda": "triton"}
OPERATIONS: dict[str, dict[str, str]] = {
    "complete_row": {"cpu": _NUMBA, "cuda": _TRITON},
    "diagonalised": {"cpu": _NUMBA},
    "divergences": {"cpu": _NUMBA},
    "filtered": {"cpu": _NUMBA, "cuda": _TRITON},
    "information": {"cpu": _NUMBA, "cuda": _TRITON},
    "kriged": {"cpu": _NUMBA, "cuda": _TRITON},
    "misfits": {"cpu": _NUMBA},
    "pivots": {"cpu": _NUMBA, "cuda": _TRITON},
    "projected": {"cpu": _NUMBA},
    "realisations": {"cpu": _NUMBA},
    "rough_information": {"cuda": _TRITON},
    "summed": {"cpu": _NUMBA},
    "tabulated": {"cpu": _NUMBA},
    "whole_runs": {"cpu": _NUMBA},
}
"""The module that has a compiled function of this name, by operation and kind of device."""
WHOLE_RUN_RULES = (
    "predictive_kl",
    "information_upper",
    "mean_gap",
    "pooled_mean_gap",
    "weighted_mean_gap",
    "buzzi_ferraris",
)
"""The rules that `whole_runs` knows."""

ENTRY = 30
"""The operations that one covariance counts for."""

ANY_SIZE = "compiled"
"""The backend under which compiled functions take small work too, wherever there are any."""
WIDTHS = {"complete_row": 7, "filtered": 3, "kriged": 7, "pivots": 16}
"""The most terms of a trend, or pivots, that a Triton function holds."""
BLOCKS = {
    "complete_row": (16, 32, 64, 128),
    "filtered": (4, 8),
    "information": (16,),
    "kriged": (16, 32, 64),
    "pivots": (256, 512, 2048),
    "rough_information": (256,),
}
"""The sizes for which each Triton function is compiled. Larger ones outgrow a GPU's registers."""

_LARGEST = 128  # With more sites, sixteen matrices outgrow a CPU's cache.
_UNLIMITED = ("complete_row", "pivots")
_LEAST_WORK = 1e8  # Operations. Less is done long before a function is loaded or compiled.
_chosen: ContextVar[str | None] = ContextVar("backend", default=None)


def cpu_backend() -> Literal["numba", "torch"]:
    """Return what does the heavy work on a CPU. Both give the same numbers, up to rounding.

    The environment variable `TORCHDISC_BACKEND` chooses: `torch`; `numba`, for small work too; or
    `auto`, the default, which takes Numba for large work if it is installed.

    Returns:
        `"numba"` or `"torch"`.

    Examples:
        >>> td.cpu_backend() in ("numba", "torch")
        True
    """
    return "torch" if _setting() == "torch" or not _has_numba(_setting()) else "numba"


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Override the environment variable within the block."""
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def expecting(work: float) -> AbstractContextManager[None]:
    """Choose the backend for a block of many steps, by the operations of all of them together."""
    is_worth_it = _setting() == "auto" and work >= _LEAST_WORK
    return backend(ANY_SIZE) if is_worth_it else nullcontext()


def function_for(operation: str, work: float, *inputs: Tensor, n: int = 0, width: int = 0) -> Any:
    """Return the compiled function that should do this much of an operation, or None for torch.

    `work` counts arithmetic operations, on matrices of size n. `width` is as in `WIDTHS`. The
    inputs give the device.
    """
    device, setting = inputs[0].device, _setting()
    module = OPERATIONS[operation].get(device.type)
    if not module or setting == "torch" or not work:
        return None
    if setting == "auto" and work < _LEAST_WORK:
        return None
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return None
    if device.type == "cpu":
        is_ready = (n <= _LARGEST or operation in _UNLIMITED) and _has_numba(setting)
    else:
        fits = n <= BLOCKS[operation][-1] and width <= WIDTHS.get(operation, 0)
        is_ready = fits and backend_on(device) == "triton"
        is_ready = is_ready and _trials().has_passed(operation, device, block_for(operation, n))
    return getattr(importlib.import_module(module), operation) if is_ready else None


def backend_on(device: torch.device) -> Literal["numba", "triton", "torch"]:
    """Return what is to do the heavy work on a device. `gpu_functions` says what has done it."""
    if device.type == "cpu":
        return cpu_backend()
    return "triton" if _setting() != "torch" and _is_installed(_COMPILERS["cuda"]) else "torch"


def gpu_functions(device: torch.device) -> dict[str, str]:
    """Return "ran", or why torch took over, for each Triton function that has been needed there."""
    return _trials().outcomes(device)


def block_for(operation: str, size: int) -> int:
    """Return the length of the block in which a Triton function holds this many entries."""
    return next(block for block in BLOCKS[operation] if block >= size)


@cache
def _trials() -> Any:
    return importlib.import_module(f"{__name__}.gpu.trials")  # It imports this module.


@cache
def _is_installed(compiler: str) -> bool:
    return find_spec(compiler) is not None


def _setting() -> str:
    return _chosen.get() or backend_setting()


@cache
def _has_numba(setting: str) -> bool:
    try:
        return not importlib.import_module("numba").config.DISABLE_JIT
    except ImportError as error:
        if setting == "numba":
            raise ValueError(f"{BACKEND} is numba, which cannot be imported: {error}") from None
        if error.name != "numba" and find_spec("numba"):
            warnings.warn(f"Numba fails to import, so torch does its work: {error}", stacklevel=1)
        return False
