"""Triton's interpreter, which runs a GPU's functions on the CPU, with an eye on their memory.

It takes the programs one after another, and a block at a time. So it cannot show a race among the
threads of one program.
"""

import os
import sys
from collections import defaultdict
from contextlib import contextmanager, nullcontext
from unittest import mock

import numpy as np
import torch

from tests.traffic import tensors_in

IS_WANTED = not torch.cuda.is_available()
"""The choice holds for a whole process, so a real GPU goes first."""

if IS_WANTED and "triton" not in sys.modules:
    os.environ["TRITON_INTERPRET"] = "1"


def interpreted(launch, function, programs, *arguments, **blocks):
    """Make a launch, and return the bytes that its programs load and store.

    Masked lanes are not counted, and an address counts once in each load or store. It is an error
    to leave the arguments' memory, or to touch what another program writes.
    """
    from triton.runtime import interpreter

    if not isinstance(function, interpreter.InterpretedFunction):
        raise RuntimeError("Triton was imported without TRITON_INTERPRET=1")
    watch = _Watch(interpreter.interpreter_builder, tensors_in(arguments))
    with (
        mock.patch.multiple(watch.builder, **watch.accesses()),
        mock.patch.object(torch.cuda, "device", nullcontext),
        _patching_once(interpreter),
        np.errstate(all="ignore"),
    ):
        launch(function, programs, *arguments, **blocks)
    watch.require_no_sharing()
    return watch.bytes


class _Watch:
    def __init__(self, builder, tensors):
        self.builder, self.bytes = builder, 0
        self.touched, self.written = defaultdict(set), defaultdict(set)
        self.extents = [_extent(tensor) for tensor in tensors if tensor.numel()]

    def accesses(self):
        load, store = self.builder.create_masked_load, self.builder.create_masked_store

        def loading(pointers, mask, *rest):
            self._note(pointers, mask)
            return load(pointers, mask, *rest)

        def storing(pointers, value, mask, *rest):
            self.written[self.builder.grid_idx] |= self._note(pointers, mask)
            return store(pointers, value, mask, *rest)

        return {"create_masked_load": loading, "create_masked_store": storing}

    def require_no_sharing(self):
        writers = {}
        for program, addresses in self.written.items():
            writers |= dict.fromkeys(addresses, program)
        for program, addresses in self.touched.items():
            if any(writers[address] != program for address in addresses & writers.keys()):
                raise RuntimeError("a program touches memory that another one writes")

    def _note(self, pointers, mask):
        places, is_used = np.broadcast_arrays(pointers.data, mask.data)
        addresses = set(places[is_used].tolist())
        if addresses:
            first, last = min(addresses), max(addresses)
            if not any(first in extent and last in extent for extent in self.extents):
                raise RuntimeError("an address lies outside the arguments")
        self.bytes += len(addresses) * max(1, pointers.get_element_ty().primitive_bitwidth // 8)
        self.touched[self.builder.grid_idx] |= addresses
        return addresses


def _extent(tensor):
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return range(tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size())


@contextmanager
def _patching_once(interpreter):
    """The interpreter prepares the language anew for each helper, which takes most of its time."""
    real, scopes = interpreter._patch_lang, {}

    def patched(function):
        if function.__module__ not in scopes:
            scopes[function.__module__] = real(function)
        return scopes[function.__module__]

    with mock.patch.object(interpreter, "_patch_lang", patched):
        yield
