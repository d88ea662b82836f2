"""Private float64 copies of callers' modules, on whichever device the points are."""

from copy import deepcopy
from typing import Generic, TypeVar

import torch

from torchdisc._checks import CPU

_T = TypeVar("_T")


def private_copy(item: _T, without: object = None) -> _T:
    """A frozen float64 copy of a module on the CPU, less one part. A function is kept as it is."""
    if not isinstance(item, torch.nn.Module):
        return item
    try:
        return deepcopy(item, {id(without): None}).to(CPU).double().eval().requires_grad_(False)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{type(item).__name__} cannot be copied: {error}") from error


class OnEachDevice(Generic[_T]):
    """A module or function, copied to a device the first time it is needed there."""

    def __init__(self, item: _T) -> None:
        self._item = private_copy(item)
        self._placed: dict[torch.device, _T] = {}

    def on(self, device: torch.device) -> _T:
        if device not in self._placed:
            with torch.inference_mode(False):
                item = self.copy()
                self._placed[device] = (
                    item.to(device) if isinstance(item, torch.nn.Module) else item
                )
        return self._placed[device]

    def copy(self) -> _T:
        return private_copy(self._item)
