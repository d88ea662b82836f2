"""What a GPU is asked to do: how many operations and waits, and how large a batch or a tensor."""

import pytest
import torch
from torch.torch_version import TorchVersion
from torch.utils._python_dispatch import TorchDispatchMode

import torchdisc as td
from tests.devices.calls import MIXED, SITES, X, inputs, sequential
from tests.stand_in import CPU, GPU, StandIn
from tests.support import EXAMPLE, THREE, UNKNOWN, close, model
from torchdisc import _memory, compiled


def counted(call, *arguments):
    with StandIn() as gpu:
        call(inputs(GPU), *arguments)
    return gpu


def designs(at, count):
    return at.x.expand(count, 4, 2)


SCALED = {
    "score": lambda at, k: [
        td.score(MIXED, designs(at, 10 * k), name) for name in ("kl", "frechet", "ds")
    ],
    "exact_hit_rate": lambda at, k: td.exact_hit_rate(THREE[:2], designs(at, 10 * k)),
    "score_next": lambda at, k: td.score_next(
        THREE, designs(at, 10 * k), at.sites.repeat(k, 1), "predictive_kl", y=at.y
    ),
    "spectral": lambda at, k: td.simulate(EXAMPLE, designs(at, 3 * k), draws=5000 * k, seed=0),
    "direct": lambda at, k: td.simulate(THREE, designs(at, 3 * k), draws=5000 * k, seed=0),
    "fitted": lambda at, k: td.estimate(EXAMPLE[0], at.x, at.y.expand(10 * k, 4), ["lengthscale"]),
    "fitted in full": lambda at, k: td.estimate(
        THREE[0], designs(at, 2 * k), at.y, ["noise", "mean"]
    ),
    "fitted designs": lambda at, k: td.simulate(
        THREE[:2], designs(at, 2 * k), draws=8, seed=0, fit=["lengthscale", "mean"]
    ),
    "integrated designs": lambda at, k: td.simulate(UNKNOWN, designs(at, 2 * k), draws=8, seed=0),
    "sequential": lambda at, k: sequential(at, THREE, 10 * k),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCALED)
def test_waits_and_operations_do_not_grow_with_designs_draws_or_runs(name):
    counted(SCALED[name], 1)  # Leaves out what is only done once.
    few, many = counted(SCALED[name], 1), counted(SCALED[name], 10)
    assert many.waits == few.waits
    # Each block of 4,096 draws has its own generator.
    assert many.launches <= few.launches + (40 if name in ("spectral", "direct") else 0)


@pytest.mark.parametrize(
    ("call", "most"),
    [
        (lambda at: sequential(at, EXAMPLE, 300), 40),
        (lambda at: sequential(at, EXAMPLE, 300, fit={"lengthscale": (0.3, 3)}), 300),
        (lambda at: sequential(at, UNKNOWN, 100), 300),
        (lambda at: td.simulate(EXAMPLE, at.x, draws=8000, seed=0, fit=["lengthscale"]), 400),
        (lambda at: td.simulate(UNKNOWN, at.x, draws=8000, seed=0), 100),
        (lambda at: td.optimize(EXAMPLE, at.sites, 4), 200),
    ],
)
def test_loops_wait_by_the_step_and_ask_for_the_free_memory_once(call, most):
    gpu = counted(call)
    assert gpu.waits < most
    assert gpu.memory_queries == 1


@pytest.mark.parametrize(
    ("criterion", "version", "is_batched"),
    [
        ("hit_rate", "2.11.0+cu130", False),
        ("information", "2.9.1", False),
        ("hit_rate", "2.12.0+cu130", True),
        ("frechet", "2.12.0+cu130", False),
    ],
)
def test_what_cuda_would_loop_over_goes_to_the_host(criterion, version, is_batched, monkeypatch):
    monkeypatch.setattr(torch, "__version__", TorchVersion(version))
    sites = td.grid([(0, 6), (0, 6)], 6)

    def search(device):
        points = sites.to(device)
        return td.optimize(THREE[:2], points[32:], 2, criterion, existing=points[:32])

    with StandIn() as gpu:
        found = search(GPU)
    assert (max(gpu.decompositions, default=0) > 32) == is_batched
    close(found.value, search(CPU).value)


def test_chunks_stay_under_the_reported_cuda_limits():
    with StandIn(2**39) as gpu:
        line = td.grid([(0, 1)], 600_000).to(GPU)
        td.simulate(EXAMPLE, line[:40_000, None], draws=1, seed=0)
        td.score_next(EXAMPLE, [[2.0], [3.0]], line, "kl_gain")
        td.log_likelihood(EXAMPLE[0], [[2.0], [3.0]], line.expand(-1, 2))
    assert 1000 < gpu.decompositions[1] <= 32_000
    assert 1000 < gpu.most_columns <= 524_280


def test_gpu_chunks_follow_the_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (6 * 2**30, 80 * 2**30))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3 * 2**30)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**30)
    assert _memory.budget(torch.device("cuda")) == 2**30


WIDE = [model(nu, 3.0, noise=0.1) for nu in (0.5, 1.5)]
BUDGETED = {
    "likelihood": lambda x: td.log_likelihood(WIDE[0], x[:300], x[:300, 0]),
    "score": lambda x: td.score(WIDE, x[:40].expand(400, -1, -1)),
    "score_next": lambda x: td.score_next(WIDE, x[:40], x, "kl_gain"),
    "optimize": lambda x: td.optimize(WIDE, x, 3),
    "simulate": lambda x: td.simulate(UNKNOWN, x[:12], draws=1500, seed=0),
    "fit": lambda x: td.simulate(WIDE, x[:12], draws=1500, seed=0, fit=["lengthscale"]),
    "runs": lambda x: td.simulate_sequential(WIDE, x, [8], start=x[:2], runs=40, seed=0),
    "unknown runs": lambda x: td.simulate_sequential(UNKNOWN, x, [5], start=x[:3], runs=6, seed=0),
    "compare": lambda x: td.compare(WIDE, x[:120], x[:120, 0].sin(), fit=["lengthscale"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BUDGETED)
def test_no_tensor_outgrows_the_budget_in_thirty_dimensions(name):
    sites = torch.rand(2000, 30, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    with StandIn(free=8 * 2**22) as gpu:
        BUDGETED[name](sites.to(GPU))
    assert gpu.largest_bytes <= 2**22


class Cramped(TorchDispatchMode):
    """Runs out of memory on any result above a size."""

    def __init__(self, limit):
        super().__init__()
        self.limit, self.refusals = limit, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view and result.numel() > self.limit:
            self.refusals += 1
            raise torch.OutOfMemoryError
        return result


@pytest.mark.parametrize(
    "call",
    [
        lambda: td.score([MIXED[1], THREE[0]], SITES.expand(300, 16, 2), "kl"),
        lambda: td.simulate(EXAMPLE, X.expand(30, 4, 2), draws=30_000, seed=0).confusion,
        lambda: td.simulate(THREE, X.expand(9, 4, 2), draws=30_000, seed=0).confusion,
        lambda: sequential(inputs(CPU), THREE, 300).confusion,
    ],
)
@compiled.backend("torch")
def test_a_chunk_that_runs_out_of_memory_is_halved(call):
    expected = call()
    with td.memory_budget(2**30), Cramped(40_000) as cramped:
        close(call(), expected)
    assert cramped.refusals
    with pytest.raises(torch.OutOfMemoryError), Cramped(40):
        call()
