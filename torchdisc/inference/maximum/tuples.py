"""Named tuples whose members are tensors with a batch axis in common."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

_Members = TypeVar("_Members", bound=tuple[Tensor, ...])


def take(members: _Members, index: Any) -> _Members:
    """Return the tuple with each member indexed."""
    return type(members)(*(member[index] for member in members))


def put(members: tuple[Tensor, ...], index: Any, replacements: Sequence[Tensor]) -> None:
    """Overwrite each member at the index, in place."""
    for member, replacement in zip(members, replacements, strict=True):
        member[index] = replacement


def concatenated(first: _Members, second: _Members) -> _Members:
    """Join the members of two tuples along their first axis."""
    return type(first)(*map(torch.cat, zip(first, second, strict=True)))


def chosen_by(mask: Tensor, first: _Members, second: _Members) -> _Members:
    """Return the members (K, ...) of the first tuple where the mask (K,) holds, else the second."""
    pairs = zip(first, second, strict=True)
    return type(first)(*(torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))
