"""The bytes that a torch operation reads and writes in a device's memory.

What broadcasting repeats is counted once. A lookup reads only what it returns, and a scatter writes
only what it is given. Copies that an operation makes inside itself are not seen.
"""

import math

from torch import Tensor

_LOOKUPS = {"index", "_unsafe_index", "gather", "index_select", "take", "masked_select"}
_SCATTERS = {"index_put_", "_index_put_impl_", "index_copy_", "scatter_", "put_"}
_ADDING_SCATTERS = {"index_add_", "scatter_add_", "scatter_reduce_"}
_OVERWRITING = {"copy_", "fill_", "zero_", "normal_", "uniform_", "random_"}


def tensors_in(item):
    if isinstance(item, Tensor):
        return [item]
    if isinstance(item, list | tuple):
        return [tensor for part in item for tensor in tensors_in(part)]
    return []


def size_in_bytes(tensor):
    extents = zip(tensor.shape, tensor.stride(), strict=True)
    return tensor.element_size() * math.prod(n if stride else min(n, 1) for n, stride in extents)


def traffic(name, args, kwargs, result):
    """For the operation that ATen knows by this name."""
    inputs = tensors_in([*args, *(value for key, value in kwargs.items() if key != "out")])
    read, written = list(map(size_in_bytes, inputs)), sum(map(size_in_bytes, tensors_in(result)))
    if name in _LOOKUPS:
        return sum(read[1:]) + 2 * written
    if name in _SCATTERS | _ADDING_SCATTERS:
        return sum(read[1:]) + _scattered(name, args) * (2 if name in _ADDING_SCATTERS else 1)
    if name in _OVERWRITING or name.endswith("_like") or name.startswith("new_"):
        return sum(read[1:]) + written
    return sum(read) + written


def _scattered(name, args):
    if "index_put" in name:
        return size_in_bytes(args[0][tuple(slice(None) if i is None else i for i in args[1])])
    entries = args[2] if name.startswith("scatter") else tensors_in(args)[-1]
    return entries.numel() * args[0].element_size()
