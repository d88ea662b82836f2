"""Private float64 copies of callers' modules, on whichever device the points are."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, Generic, TypeVar

import torch
from gpytorch.kernels import GridKernel
from linear_operator import LinearOperator
from torch import Tensor, nn

from torchdisc._checks import CPU

_T = TypeVar("_T")


@torch.inference_mode(False)
@torch.no_grad()
def faithful_copy(original: _T, without: object = None) -> _T:
    """Return a float64 copy of a module on the CPU, less one part, or a function as it is."""
    if not isinstance(original, nn.Module):
        return original
    # Caches from earlier calls can hold graphs, which cannot be copied.
    copied: dict[int, Any] = {
        id(tensor): tensor.detach().clone()
        for tensor in (*original.buffers(), *(tensor for *_, tensor in _loose_tensors(original)))
        if not tensor.is_leaf
    }
    copied |= {
        id(matrix): matrix.detach().clone()
        for module in original.modules()
        for matrix in vars(module).values()
        if isinstance(matrix, LinearOperator) and matrix.requires_grad
    }
    try:
        copy = deepcopy(original, {**copied, id(without): None})
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{type(original).__name__} cannot be copied: {error}") from error
    for module in copy.modules():
        if isinstance(module, GridKernel):  # Its cached matrix would keep its device and precision.
            module._clear_cache()
    _move(copy, CPU)
    copy.eval()  # Not chained: some modules return None from this.
    return copy


def private_copy(original: _T) -> _T:
    """Return a `faithful_copy` that records no gradients."""
    copy = faithful_copy(original)
    if isinstance(copy, nn.Module):
        copy.requires_grad_(False)
    return copy


class OnEachDevice(Generic[_T]):
    """A module or function, copied to a device the first time it is needed there."""

    def __init__(self, original: _T) -> None:
        self._item = private_copy(original)
        self._placed: dict[torch.device, _T] = {}

    def on(self, device: torch.device) -> _T:
        if device not in self._placed:
            with torch.inference_mode(False):
                placed = self.copy()
                if isinstance(placed, nn.Module):
                    _move(placed, device)
                self._placed[device] = placed
        return self._placed[device]

    def copy(self) -> _T:
        return private_copy(self._item)

    def __getstate__(self) -> dict[str, Any]:
        # Working copies hold the last call's values, and belong to this process's devices.
        return {"_item": self._item, "_placed": {}}


def _move(module: nn.Module, device: torch.device) -> None:
    module.to(device).double()
    for owner, attribute, tensor in list(_loose_tensors(module)):
        dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
        vars(owner)[attribute] = tensor.to(device, dtype)


def _loose_tensors(module: nn.Module) -> Iterator[tuple[nn.Module, str, Tensor]]:
    """Yield the tensors that are neither parameters nor buffers, and so are missed by `to`."""
    for owner in module.modules():
        for attribute, value in vars(owner).items():
            if isinstance(value, Tensor):
                yield owner, attribute, value
