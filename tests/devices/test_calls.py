"""Whole calls down their CUDA branches, and under whatever global state a caller may have set."""

import gpytorch
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchdisc as td
from tests.devices.calls import CALLS, MIXED, SITES, X, Y, inputs
from tests.stand_in import CPU, GPU, StandIn
from tests.support import EXAMPLE, close

# These are given no tensor, or return a model's, which is kept on the CPU.
ON_THE_CPU = {"build", "grid", "score lists", "calibrate", "measures"}


class NoMeta(TorchFunctionMode):
    """With `meta` as the default device, refuses any tensor that was made without one."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        assert not (isinstance(result, torch.Tensor) and result.is_meta), f"{func} lacks a device"
        return result


def state():
    settings = (
        gpytorch.settings.lazily_evaluate_kernels.on(),
        gpytorch.settings.max_cholesky_size.value(),
    )
    tensors = [torch.get_rng_state(), SITES, X, Y, *MIXED[1].parameters(), *MIXED[2].parameters()]
    modes = (
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        MIXED[2].training,
    )
    return (
        settings,
        modes,
        [(tensor.tolist(), tensor.requires_grad, tensor.grad) for tensor in tensors],
    )


def test_the_checks_can_fail():
    with pytest.raises(AssertionError, match="lacks a device"), torch.device("meta"), NoMeta():
        torch.zeros(3)
    with StandIn() as gpu:
        y = Y.to(GPU)
        assert (y.sum().item(), len(y[y > 0]), len(y.tolist()), y.cpu().is_cpu) == (
            Y.sum(),
            3,
            4,
            True,
        )
        assert (gpu.waits, y[[0, 1]].device, (y * torch.tensor(2.0)).device) == (4, GPU, GPU)
        for fault in (lambda: y + Y, lambda: Y[y > 0], lambda: torch.cat([y, torch.zeros(1)])):
            with pytest.raises(RuntimeError, match="same device"):
                fault()
        with pytest.raises(RuntimeError, match="generator"):
            y.normal_(generator=torch.Generator())
        with pytest.raises(TypeError, match="numpy"):
            y.numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_gpu_gives_the_cpus_results_and_neither_touches_global_state(name):
    before, at = state(), inputs(CPU)
    with torch.device("meta"), NoMeta():
        expected = tree_leaves(CALLS[name](at))
    with StandIn():
        found = tree_leaves(CALLS[name](inputs(GPU)))
        assert name in ON_THE_CPU or {tensor.device for tensor in found} == {GPU}
    assert state() == before
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 1e-6, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["optimize", "refine", "estimate", "calibrate", "compare", "measures"]
)
def test_calls_that_use_autograd_inside_work_in_inference_mode(name):
    expected = tree_leaves(CALLS[name](inputs(CPU)))
    with torch.inference_mode():
        actual = tree_leaves(CALLS[name](inputs(CPU)))
    for ours, theirs in zip(actual, expected, strict=True):
        close(ours, theirs, 1e-6)


def test_tensors_on_different_devices_are_refused():
    with pytest.raises(ValueError, match="x on cpu, y on meta"):
        td.compare(EXAMPLE, X, Y.to("meta"))
