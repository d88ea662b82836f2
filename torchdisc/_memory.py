"""Splitting batched work into chunks that fit a memory budget."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchdisc._checks import CPU, as_count

CPU_BUDGET = 16 * 2**20
"""A chunk of this size stays in the last-level cache, and hides the cost of each call."""

MAX_MATRICES = 2**14
"""Batched `eigh` is reported to fail on CUDA above about 32,000 matrices."""

MAX_COLUMNS = 2**18
"""`solve_triangular` is reported to go wrong on CUDA above 524,280 right-hand sides."""

_SHARE_OF_FREE = 8  # Chunks nest, and each level may take this part of a GPU's free memory.

_budget: ContextVar[int | None] = ContextVar("memory_budget", default=None)
_free: ContextVar[dict[torch.device, int] | None] = ContextVar("free_memory", default=None)
_T = TypeVar("_T")


@contextmanager
def memory_budget(size: int) -> Iterator[None]:
    """Set the working memory that one chunk of work aims at, within the `with` block.

    Args:
        size: In bytes. By default 16 MiB on a CPU, and an eighth of the free memory on a GPU.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> with td.memory_budget(2**20):
        ...     td.score(models, td.grid([(0, 2)], 5).expand(1000, 5, 1)).shape
        torch.Size([1000])
    """
    token = _budget.set(as_count(size, "the memory budget"))
    try:
        yield
    finally:
        _budget.reset(token)


def budget(device: torch.device) -> int:
    """Return the bytes of working memory for one chunk."""
    if (chosen := _budget.get()) is not None:
        return chosen
    if device.type != "cuda":
        return CPU_BUDGET
    known = _free.get()
    if known is None or device not in known:
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        known = {} if known is None else known
        known[device] = torch.cuda.mem_get_info(device)[0] + cached
    return known[device] // _SHARE_OF_FREE


@contextmanager
def asking_once() -> Iterator[None]:
    """Ask a GPU for its free memory only once, within the block or the decorated call."""
    token = _free.set({}) if _free.get() is None else None
    try:
        yield
    finally:
        if token:
            _free.reset(token)


def memory_available(device: torch.device) -> int | None:
    """Return a GPU's bytes, or the least of the machine's and this process's limits, if known."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    limits = []
    with suppress(AttributeError, ValueError, OSError, ImportError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        import resource  # Not on Windows.

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _control_group_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min((limit for limit in limits if limit > 0), default=None)


def _control_group_files() -> list[Path]:
    """Return the files in which Slurm and containers limit this process's groups and parents."""
    files = []
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            if controllers in ("", "memory"):
                folder = Path(group.lstrip("/"))
                files += [
                    Path("/sys/fs/cgroup", controllers, k, name) for k in (folder, *folder.parents)
                ]
    return files


def stretch(factor: int, device: torch.device) -> int:
    """Return how far a chunk may exceed the budget, where that only stands for a CPU's cache."""
    return factor if device.type == "cpu" and _budget.get() is None else 1


def most_at_once(on_a_cpu: int, device: torch.device) -> int:
    """Return a chunk's limit: one that keeps a CPU's work in its cache would starve a GPU."""
    return on_a_cpu if device.type == "cpu" else MAX_COLUMNS


def each_chunk(
    work: Callable[[slice], _T],
    count: int,
    doubles_each: float,
    device: torch.device,
    limit: int = MAX_MATRICES,
) -> Iterator[_T]:
    """Yield `work(part)` for consecutive parts of `range(count)`, to be summed or stored.

    A part that runs out of device memory is halved and tried again, so `work` must have no
    side effects. With nothing to do, `work` still sees one empty part, which gives the shapes.
    """
    _keep_heap_warm()
    size = max(1, min(limit, int(budget(device) / (8 * max(doubles_each, 1)))))
    start = 0
    while True:
        stop = min(start + size, count)
        try:
            result = work(slice(start, stop))
        except torch.OutOfMemoryError:
            if stop - start <= 1:
                raise
            size = (stop - start) // 2
            continue
        yield result
        if stop == count:
            return
        start = stop


def in_chunks(
    work: Callable[[slice], _T],
    count: int,
    doubles_each: float,
    device: torch.device,
    *,
    dim: int = 0,
    limit: int | None = None,
) -> _T:
    """Run `work` on parts of `range(count)` that fit the budget, and join its results along `dim`.

    It may return a tensor, a tuple or named tuple of tensors, or nothing. By default a part is
    limited as a batch of matrices is or, along the last axis, as their columns are.
    """
    limit = limit or (MAX_COLUMNS if dim == -1 else MAX_MATRICES)
    joined: list[Tensor] = []
    result: Any = None
    start = 0
    for result in each_chunk(work, count, doubles_each, device, limit):
        if result is None:
            continue
        parts = (result,) if isinstance(result, Tensor) else result
        size = parts[0].shape[dim]
        if size == count:
            return result
        # Filled in place: small results kept between large temporaries would fragment the heap.
        joined = joined or [part.new_empty(_resized(part, dim, count)) for part in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole.narrow(dim, start, size).copy_(part)
        start += size
    if isinstance(result, tuple):
        return cast(_T, getattr(result, "_make", tuple)(joined))
    return cast(_T, joined[0] if joined else None)


@cache
def _keep_heap_warm() -> None:
    """Allocate and free one large block, untouched.

    Until glibc has seen such a block freed, it hands each chunk's temporaries back to the
    system, and the next chunk pays a page fault for every 4 KiB of them.
    """
    torch.empty(2 * CPU_BUDGET - 2**16, dtype=torch.uint8, device=CPU)


def _resized(tensor: Tensor, dim: int, size: int) -> list[int]:
    shape = list(tensor.shape)
    shape[dim] = size
    return shape
