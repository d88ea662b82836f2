"""How Triton functions are declared and launched.

All arithmetic is in float64. A Python float that is assigned to a name, or passed without the
annotation `tl.float64`, would be rounded to float32. Nothing from libdevice is used, since the
interpreter that tests these functions lacks it.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdisc._environment import BACKEND

OPTIONS = {"enable_fp_fusion": True}
"""For every launch. Triton 3.9 warns that this default, multiplying and adding at once, will go."""

helper = triton.jit
"""Declares a function that others call."""


def fused(function: Callable[..., None]) -> Any:
    """Declare a function that is compiled once for each set of block sizes.

    Triton would also compile anew for sizes of 1 and multiples of 16, in versions never tried.
    """
    parameters = inspect.signature(function).parameters.values()
    names = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=names)


def launch(function: Any, programs: int, *arguments: Any, **blocks: int) -> None:
    """Run this many programs, on the device of the first argument."""
    if not programs:
        return
    device = arguments[0].device
    try:
        with torch.cuda.device(device):
            function[(programs,)](*arguments, **blocks, **OPTIONS)
    except Exception as error:  # It may have written half of its results, so torch cannot go on.
        raise RuntimeError(
            f"the Triton function {function.__name__!r} failed on {device}: {error}. "
            f"Set {BACKEND}=torch to do without Triton"
        ) from error


def strided(tensor: Tensor, *shape: int) -> tuple[Any, ...]:
    """Return the tensor and its strides once broadcast to `shape`, as arguments of a launch."""
    return tensor, *tensor.expand(shape).stride()


@helper
def at_least(block: tl.tensor, floor: tl.tensor) -> tl.tensor:
    """Unlike `tl.maximum` on a GPU, this keeps a NaN."""
    return tl.where(block < floor, floor, block)


@helper
def row_of(block: tl.tensor, numbers: tl.tensor, row: tl.int32) -> tl.tensor:
    """Return one row of a block that is held in registers, given the numbers of its rows."""
    return tl.sum(tl.where(numbers[:, None] == row, block, 0.0), 0)


@helper
def column_of(block: tl.tensor, numbers: tl.tensor, column: tl.int32) -> tl.tensor:
    return tl.sum(tl.where(numbers[None, :] == column, block, 0.0), 1)


@helper
def entry_of(vector: tl.tensor, numbers: tl.tensor, place: tl.int32) -> tl.tensor:
    return tl.sum(tl.where(numbers == place, vector, 0.0), 0)
