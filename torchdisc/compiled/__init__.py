"""Fused functions in Numba, for work that eager torch spends on memory traffic.

Each stands behind a torch function that stays the reference, and serves on a GPU, under autograd,
for small work and without Numba. This module decides between the two, and imports no Numba.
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

_NUMBA = f"{__name__}.calls"
OPERATIONS: dict[str, dict[str, str]] = {
    "complete_row": {"cpu": _NUMBA},
    "diagonalised": {"cpu": _NUMBA},
    "divergences": {"cpu": _NUMBA},
    "information": {"cpu": _NUMBA},
    "kriged": {"cpu": _NUMBA},
    "misfits": {"cpu": _NUMBA},
    "pivots": {"cpu": _NUMBA},
    "projected": {"cpu": _NUMBA},
    "realisations": {"cpu": _NUMBA},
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

_LARGEST = 128  # With more sites, sixteen matrices outgrow the cache, and LAPACK is faster.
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
    is_worth_it = _setting() == "auto" and work >= _LEAST_WORK and _has_numba("auto")
    return backend("numba") if is_worth_it else nullcontext()


def function_for(operation: str, work: float, *inputs: Tensor, n: int = 0) -> Any:
    """Return the compiled function that should do this much of an operation, or None for torch.

    `work` counts arithmetic operations, on matrices of size n. The inputs give the device.
    """
    module = OPERATIONS[operation].get(inputs[0].device.type)
    setting = _setting()
    if not module or setting == "torch" or n > _LARGEST or not work:
        return None
    if setting == "auto" and work < _LEAST_WORK:
        return None
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return None
    return getattr(importlib.import_module(module), operation) if _has_numba(setting) else None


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
