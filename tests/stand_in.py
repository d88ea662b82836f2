"""A stand-in for a GPU: tensors that say they are on `cuda:0`, and hold real values on the CPU.

Whole calls then run down their CUDA branches. Mixing devices raises, as it would there, and so does
a solve that is too wide for CUDA. Launches, bytes, waits, uploads and sizes are counted. None of
this checks CUDA's own numerics.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager
from importlib import import_module
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from tests.fused_traffic import WORKED_OUT, fused_traffic
from tests.interpreter import interpreted
from tests.traffic import tensors_in, traffic
from torchdisc import compiled
from torchdisc.compiled.gpu import trials
from torchdisc.inference.integral import clenshaw_curtis
from torchdisc.inference.surface import lattice
from torchdisc.simulation.streams import Stream

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
MOST_COLUMNS = 524_280

_WAITS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "unique_dim"}
_WAITS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
_NO_LAUNCH = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh"}
_TAKE_CPU_TENSORS = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as"}
# The triangular solves, with the position of their right-hand sides among the arguments.
_SOLVES = {"linalg_solve_triangular": 1, "_linalg_solve_ex": 1, "linalg_lu_solve": 2}
_SOLVES |= {"cholesky_solve": 0, "triangular_solve": 0}
_CONVERSIONS = {"tensor", "as_tensor", "new_tensor"}
_WITHOUT_TRITON = mock.patch.dict(compiled._COMPILERS, cuda="no_such_compiler")


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _is_placed(tensor):
    return tensor.layout == torch.strided and hasattr(_storage(tensor), "is_placed")


def _place(result):
    for tensor in tensors_in(result):
        if tensor.layout == torch.strided:
            _storage(tensor).is_placed = True
    return result


class StandIn:
    """A context in which `GPU` works, with this many bytes free.

    With `triton=True`, Triton's interpreter runs its functions. With `"counted"` they give the same
    counts far sooner: where Numba has the same function, it gives the results, and the bytes are
    worked out.
    """

    def __init__(self, free=32 * 2**30, triton=False):
        assert triton in (False, True, "counted")
        self.free, self.triton, self.is_active, self.generators = free, triton, False, []
        self.launches = self.waits = self.memory_queries = self.largest_bytes = 0
        self.bytes = 0
        """Read and written in the device's memory."""
        self.uploads = 0
        """Copies from the host to the device."""
        self.decompositions = Counter()
        """The most matrices of each size in one `eigh` or `svd`."""
        self.most_columns = 0
        """In one triangular solve."""

    def __enter__(self):
        def memory(_):
            self.memory_queries += 1
            return self.free, self.free

        def generator(stream, block, device, real=Stream.generator):
            # The CPU's numbers, so that results can be compared exactly.
            found = real(stream, block, CPU)
            self.generators = [found] if device == GPU else []
            return found

        cuda = {
            "mem_get_info": memory,
            "is_available": lambda: True,
            "device_count": lambda: 1,
            "get_device_name": lambda _: "stand-in",
            "memory_reserved": lambda _: 0,
            "memory_allocated": lambda _: 0,
            "get_rng_state": lambda *_, **__: torch.zeros(1, device=CPU),
            "set_rng_state": lambda *_: None,
            "set_device": lambda _: None,
            "synchronize": lambda _: None,
        }
        self._stack = ExitStack()
        # What is kept for `cuda:0` must not pass between the stand-in and a real device.
        for kept in (clenshaw_curtis._log_weights, lattice._interpolation):
            kept.cache_clear()
            self._stack.callback(kept.cache_clear)
        self._stack.enter_context(mock.patch.multiple(torch.cuda, **cuda))
        self._stack.enter_context(mock.patch.object(Stream, "generator", generator))
        self._stack.enter_context(mock.patch.multiple(trials, passed={}, faults={}))
        for patch in _with_triton(self) if self.triton else [_WITHOUT_TRITON]:
            self._stack.enter_context(patch)
        self._stack.enter_context(_Counting(self))
        self._stack.enter_context(_Placing(self))
        return self

    def __exit__(self, *error):
        self._stack.close()

    def count(self, name, launches=0, bytes=0, waits=0, uploads=0):
        """Every count comes in here, so that a subclass can trace it to its source."""
        self.launches += launches
        self.bytes += bytes
        self.waits += waits
        self.uploads += uploads


def _with_triton(gpu):
    """Return the patches under which the Triton functions serve the stand-in."""
    calls, jit = (import_module(f"torchdisc.compiled.gpu.{name}") for name in ("calls", "jit"))
    is_counted, real_launch, real_fault = gpu.triton == "counted", jit.launch, trials._fault

    def launch(function, programs, *arguments, **blocks):
        if not all(map(_is_placed, tensors_in(arguments))):
            raise RuntimeError(f"{function.__name__} was given a tensor of the CPU")
        if programs:
            with _on_the_host():
                given = function, programs, *arguments
                if is_counted and function.__name__ in WORKED_OUT:
                    moved = fused_traffic(*given, **blocks)
                else:
                    moved = interpreted(real_launch, *given, **blocks)
            gpu.count(function.__name__, 1, moved)

    def fault(*arguments):
        """Make a first-use trial, which is no part of any count."""
        others = "largest_bytes", "most_columns", "memory_queries"
        kept = {name: getattr(gpu, name) for name in others}
        with mock.patch.multiple(gpu, count=lambda *_, **__: None, **kept):
            return None if is_counted else real_fault(*arguments)

    def from_numba(name):
        function = getattr(calls, name)
        other = getattr(import_module(compiled.OPERATIONS[name]["cpu"]), name)

        def call(*arguments):
            results = function(*arguments)
            with _on_the_host():
                for result, right in zip(
                    *map(tensors_in, (results, other(*arguments))), strict=True
                ):
                    result.copy_(right)
            return results

        return mock.patch.object(calls, name, call)

    patches = [mock.patch.object(jit, "launch", launch), mock.patch.object(trials, "_fault", fault)]
    in_numba = [name for name in compiled.BLOCKS if "cpu" in compiled.OPERATIONS[name]]
    return patches + [from_numba(name) for name in in_numba if is_counted]


@contextmanager
def _on_the_host():
    """Show tensors as the CPU's, which they are, and count nothing."""
    with torch._C.DisableTorchFunction(), _disable_current_modes():
        yield


class _Placing(TorchFunctionMode):
    """Keeps track of which storages are on the device."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        tensors = tensors_in([*args, *kwargs.values()])
        placed = list(map(_is_placed, tensors))
        if name == "__get__" and placed[0]:
            said = {"device": GPU, "is_cpu": False, "is_cuda": True}
            return (
                said.get(func.__self__.__name__)
                if func.__self__.__name__ in said
                else _place(func(*args))
            )
        if name in ("to", "cpu"):
            return self._moved(name, args, kwargs)
        if name in ("numpy", "__array__") and placed[0]:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name == "tolist" and placed[0]:
            self.gpu.count(name, waits=1)

        is_placed = any(placed)
        if kwargs.get("device") is not None and name != "_parse_to":
            is_placed, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
            if name == "as_tensor" and isinstance(args[0], Tensor):
                return self._moved(
                    "to", (args[0], GPU if is_placed else CPU, kwargs.get("dtype")), {}
                )
        elif name in ("__getitem__", "__setitem__"):
            # Indices may stay on the CPU, but the values that are written may not.
            self._require_together(name, [args[0], *tensors_in(args[2:])] if placed[0] else tensors)
        elif name not in _TAKE_CPU_TENSORS | _CONVERSIONS:
            self._require_together(name, tensors)
        if "generator" in kwargs and is_placed != (kwargs["generator"] in self.gpu.generators):
            raise RuntimeError(f"{name} was given a generator of another device")

        if is_placed and _uploads(name, args):
            self.gpu.count(name, uploads=1)

        self.gpu.is_active = is_placed
        try:
            result = func(*args, **kwargs)
        finally:
            self.gpu.is_active = False
        if name == "copy_":
            self.gpu.count(name, waits=placed[1] > placed[0], uploads=placed[0] > placed[1])
        elif is_placed:
            # A result that is one of the inputs, such as a CPU scalar, stays where it is.
            kept = [
                _storage(tensor) for tensor, flag in zip(tensors, placed, strict=True) if not flag
            ]
            new = [
                part for part in tensors_in(result) if not any(_storage(part) is k for k in kept)
            ]
            _place(new)
        return result

    def _moved(self, name, args, kwargs):
        tensor, device, dtype = args[0], CPU, None
        if name == "to":
            targets = [part for part in args[1:] if part is not None and not isinstance(part, bool)]
            options = {key: kwargs[key] for key in ("device", "dtype") if key in kwargs}
            device, dtype = torch._C._nn._parse_to(*targets, **options)[:2]
            if targets and isinstance(targets[0], Tensor):
                device = GPU if _is_placed(targets[0]) else CPU
        was_placed = _is_placed(tensor)
        is_placed = was_placed if device is None else device.type == "cuda"
        self.gpu.count(name, waits=was_placed > is_placed, uploads=is_placed > was_placed)
        self.gpu.is_active = is_placed
        result = tensor.to(
            dtype=dtype or tensor.dtype,
            copy=kwargs.get("copy", False) or is_placed != was_placed,
            memory_format=kwargs.get("memory_format", torch.preserve_format),
        )
        self.gpu.is_active = False
        return _place(result) if is_placed else result

    @staticmethod
    def _require_together(name, tensors):
        is_anywhere = any(map(_is_placed, tensors))
        strays = [tensor for tensor in tensors if tensor.ndim and not _is_placed(tensor)]
        writes_to_cpu = (
            name.endswith("_")
            and not name.endswith("__")
            and tensors
            and not _is_placed(tensors[0])
        )
        if is_anywhere and (strays or writes_to_cpu):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")


def _uploads(name, args):
    """Whether a call on the device takes numbers, or indices, from the host's memory."""
    if name in _CONVERSIONS:
        data = args[-1]
        return not (isinstance(data, Tensor) and _is_placed(data))
    if name not in ("__getitem__", "__setitem__"):
        return False
    indices = args[1] if isinstance(args[1], tuple) else [args[1]]
    return any(
        isinstance(index, list | range | np.ndarray)
        or (isinstance(index, Tensor) and index.ndim and not _is_placed(index))
        for index in indices
    )


class _Counting(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        gpu = self.gpu
        result = func(*args, **(kwargs or {}))
        if not gpu.is_active or func.is_view:
            return result
        name = func.overloadpacket.__name__
        masks = name in ("index", "index_put_", "index_put") and tensors_in(args[1])
        waits = name in _WAITS or any(mask.dtype == torch.bool for mask in masks or ())
        if name not in _NO_LAUNCH:
            gpu.count(name, 1, traffic(name, args, kwargs or {}, result), waits)
        for tensor in tensors_in(result):
            gpu.largest_bytes = max(gpu.largest_bytes, tensor.numel() * tensor.element_size())
        if name in ("_linalg_eigh", "_linalg_svd"):
            *batch, size, _ = args[0].shape
            gpu.decompositions[size] = max(gpu.decompositions[size], torch.Size(batch).numel())
        if name in _SOLVES:
            gpu.most_columns = max(gpu.most_columns, *args[_SOLVES[name]].shape[-2:])
            if gpu.most_columns > MOST_COLUMNS:
                raise RuntimeError(f"{name} was given {gpu.most_columns:,} right-hand sides")
        return result
