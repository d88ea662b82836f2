"""What can be checked about CUDA without a GPU: stray devices, waits, batch limits, memory."""

from collections import Counter

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdisc as td
from tests.support import EXAMPLE, THREE, UNKNOWN, close, model
from torchdisc import _memory, measures
from torchdisc.botorch import Discrimination
from torchdisc.criteria import IntegratedMseGap, Range, WorstCase
from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.registry import NAMED
from torchdisc.gaussian.marginals import moments, noisy_covariances
from torchdisc.models.model import as_process

SITES = td.grid([(0, 2), (0, 2)], 4)
X, Y = SITES[[0, 5, 6, 11]], torch.tensor([0.3, -1, 0.2, 1.1], dtype=torch.float64)
MIXED = [
    td.Model(td.matern(0.8, [1, 2]), mean=gpytorch.means.LinearMean(2), noise=0.1),
    gpytorch.kernels.RQKernel(active_dims=[1]) * gpytorch.kernels.MaternKernel(0.5)
    + gpytorch.kernels.LinearKernel(),
    SingleTaskGP(X, Y[:, None], input_transform=Normalize(2)),
]
RADIAL = [td.RotatedKernel(td.PoweredExponentialKernel(ard_num_dims=2), 20), td.SphericalKernel()]
ALL = ["lengthscale", "variance", "noise", "mean", "nu"]
STATIC = [name for name, own in NAMED.items() if isinstance(own, Static)]
RULES = [name for name, own in NAMED.items() if isinstance(own, Incremental)]
WORST = WorstCase("kl", {0: {"noise": [0, 0.1]}, 1: {"lengthscale": Range(0.5, 2)}})
MEASURE = td.Measure(X, torch.full((4,), 0.25, dtype=torch.float64), 1.0, 0.0)


def campaign():
    own = td.Campaign(MIXED, SITES, fit=["noise"])
    own.tell(X, Y)
    own.cancel(own.ask(3)[:1])
    return own.scores()


def field_data():
    sites = torch.cat([SITES, SITES[:, :1] > 1, 0.1 + SITES[:, 1:] / 10], dim=-1)
    options = {"covariates": [td.Covariate(2, levels=[0, 1])], "errors": 3}
    flat = [td.Model(own, coordinates=2, **options) for own in RADIAL]
    globe = [td.Model(td.matern(nu, 99), lonlat=True, **options) for nu in (0.5, 1.5)]
    x = sites[[0, 5, 6, 11]]
    return [
        td.compare(flat, x, Y, fit=["mean", "angle"]).loo_residuals,
        td.optimize(globe, sites, 2, existing=x.round(decimals=1)).points,
    ]


def sequential(models, runs=2, **options):
    return td.simulate_sequential(models, SITES, [4, 6], start=X[:3], runs=runs, seed=0, **options)


CALLS = {
    "build": lambda: td.Model(td.matern(1.3, [1, 2], 3)).kernel(X).to_dense(),
    "grid": lambda: td.grid([(0, 1)], 3),
    "score": lambda: [td.score(MIXED, X, name) for name in STATIC if "integrated" not in name],
    "score objects": lambda: [
        td.score(EXAMPLE, X, own) for own in (WORST, IntegratedMseGap(SITES))
    ],
    "score lists": lambda: td.score(EXAMPLE, X.tolist(), "kl", prior=[0.4, 0.6]),
    "score_next": lambda: [td.score_next(MIXED, X, SITES, name, y=Y) for name in STATIC + RULES],
    "optimize": lambda: [
        td.optimize(EXAMPLE, SITES, 2, own, existing=X[:1], min_distance=0.1).points
        for own in ("kl", "l1", "frechet", "ds", "hit_rate", "kl_gain", WORST)
    ],
    "refine": lambda: (
        td.refine(EXAMPLE, X[:2], "l2", bounds=[(0, 2), (0, 2)], min_distance=0.5).points
    ),
    "sample": lambda: td.log_likelihood(MIXED[2], X, td.sample(MIXED[0], X, 3, seed=0)),
    "exact_hit_rate": lambda: td.exact_hit_rate(MIXED[:2], X),
    "simulate": lambda: [
        td.simulate(own, X, draws=9, seed=0).confusion for own in (THREE[:2], MIXED)
    ],
    "simulate fit": lambda: (
        td.simulate(EXAMPLE, X, draws=9, seed=0, fit=ALL[:2], truth=THREE[0]).confusion
    ),
    "sequential": lambda: [
        sequential(EXAMPLE, fit=fit, keep=True).paths for fit in (None, ALL[:1], ["mean"])
    ],
    "estimate": lambda: td.estimate(MIXED[0], X.expand(2, 4, 2), Y, ALL).log_likelihood,
    "calibrate": lambda: td.calibrate(*EXAMPLE, X, "kl").kernel.outputscale,
    "optimize_measure": lambda: td.optimize_measure(EXAMPLE, SITES, 10).points,
    "measures": lambda: [
        measures.simplex(EXAMPLE, 2, 2).points,
        measures.psi(EXAMPLE, Y.abs()),
        measures.directional_derivative(EXAMPLE, X, MEASURE.weights, 2, SITES),
        measures.round_measure(MEASURE, 6, candidates=SITES),
    ],
    "compare": lambda: td.compare(MIXED, X, Y, fit=ALL[:3]).goodness_of_fit,
    "sample_size": lambda: td.sample_size(EXAMPLE, SITES, 0.55, existing=X[:1]).points,
    "campaign": campaign,
    "unknown": lambda: [
        td.optimize(UNKNOWN, SITES, 3, existing=X[:1]).points,
        td.simulate(UNKNOWN, X, draws=5, seed=0, threshold=0.6).undecided,
        td.simulate_sequential(
            UNKNOWN, SITES, [4], start=X[:1], runs=2, seed=0, threshold=0.6
        ).mean_size,
        td.compare(UNKNOWN, X, Y).widened_posterior,
        Discrimination(UNKNOWN, X, Y)(SITES[1:3]),
    ],
    "field data": field_data,
    "sampled": lambda: (
        td.simulate([td.Model(MIXED[2], unknown="priors"), THREE[0]], X, draws=2, seed=0).confusion
    ),
    "baselines": lambda: [
        td.optimize(EXAMPLE, SITES, 3, own).points for own in ("random", "space_filling")
    ],
    "botorch": lambda: [Discrimination(MIXED, X, Y, rule)(SITES[1:3]) for rule in RULES[2:5]],
}


class Watcher(TorchDispatchMode):
    """Refuses meta tensors, and notes what would make a GPU wait and how large batches get."""

    WAITS = frozenset(
        {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "unique_dim"}
        | {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
    )

    def __init__(self):
        super().__init__()
        self.waits, self.largest = 0, Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        tensors = [
            own for own in tree_leaves((args, kwargs, result)) if isinstance(own, torch.Tensor)
        ]
        assert not any(tensor.is_meta for tensor in tensors), f"{name} lacks a device"
        masked = name.startswith("index") and any(own.dtype == torch.bool for own in tensors[1:-1])
        self.waits += name in self.WAITS or masked
        if name == "_linalg_eigh":
            self.largest["eigh"] = max(self.largest["eigh"], args[0].shape[:-2].numel())
        if name == "linalg_solve_triangular":
            self.largest["columns"] = max(self.largest["columns"], *args[1].shape[-2:])
        return result


class Transfers(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in ("tolist", "cpu", "numpy")
        return func(*args, **(kwargs or {}))


def waits(call):
    """With chunks as large as a GPU's."""
    with td.memory_budget(2**32), Transfers() as transfers, Watcher() as watcher:
        call()
    return watcher.waits + transfers.count


def test_the_watcher_can_fail():
    with pytest.raises(AssertionError, match="lacks a device"), torch.device("meta"), Watcher():
        torch.zeros(3)
    assert waits(lambda: (Y.sum().item(), Y[Y > 0], Y.tolist())) == 3


@pytest.mark.parametrize("name", CALLS)
def test_no_call_relies_on_the_default_device(name):
    with torch.device("meta"), Watcher():
        results = CALLS[name]()
    assert all(tensor.is_cpu for tensor in tree_leaves(results))


@pytest.mark.parametrize("name", CALLS)
def test_global_state_is_left_alone_and_inputs_are_not_changed(name):
    def state():
        settings = (
            gpytorch.settings.lazily_evaluate_kernels.on(),
            gpytorch.settings.max_cholesky_size.value(),
        )
        tensors = [
            torch.get_rng_state(),
            SITES,
            X,
            Y,
            *MIXED[1].parameters(),
            *MIXED[2].parameters(),
        ]
        modes = (
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
            MIXED[2].training,
        )
        return settings, modes, [(own.tolist(), own.requires_grad, own.grad) for own in tensors]

    before = state()
    CALLS[name]()
    assert state() == before


@pytest.mark.parametrize(
    "name", ["optimize", "refine", "estimate", "calibrate", "compare", "measures"]
)
def test_calls_that_use_autograd_inside_work_in_inference_mode(name):
    expected = tree_leaves(CALLS[name]())
    with torch.inference_mode():
        actual = tree_leaves(CALLS[name]())
    for ours, theirs in zip(actual, expected, strict=True):
        close(ours, theirs, 1e-6)


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.equal.default:
            return False
        if func.overloadpacket.__name__ not in ("_to_copy", "to", "copy_"):
            tensors = [own for own in tree_leaves((args, kwargs)) if isinstance(own, torch.Tensor)]
            assert len({own.device for own in tensors if own.ndim}) <= 1, f"{func} mixes devices"
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("rival", [model(1.5, [1, 2], 3, 0.1, 2), *MIXED[1:]])
def test_kernels_follow_the_points_to_another_device(rival):
    process, points = as_process(rival), X.to("meta")
    with OneDevice():
        assert noisy_covariances([process], points).is_meta
        assert moments([process], points[:1])[1].is_meta


def test_tensors_on_different_devices_are_refused():
    with pytest.raises(ValueError, match="x on cpu, y on meta"):
        td.compare(EXAMPLE, X, Y.to("meta"))


def designs(count):
    return X.expand(count, 4, 2)


SCALED = {
    "score": lambda k: [td.score(MIXED, designs(10 * k), name) for name in ("kl", "frechet", "ds")],
    "exact_hit_rate": lambda k: td.exact_hit_rate(THREE[:2], designs(10 * k)),
    "score_next": lambda k: td.score_next(
        THREE, designs(10 * k), SITES.repeat(k, 1), "predictive_kl", y=Y
    ),
    "spectral": lambda k: td.simulate(EXAMPLE, designs(3 * k), draws=5000 * k, seed=0),
    "direct": lambda k: td.simulate(THREE, designs(3 * k), draws=5000 * k, seed=0),
    "fitted": lambda k: td.estimate(EXAMPLE[0], X, Y.expand(10 * k, 4), ["lengthscale"]),
    "fitted in full": lambda k: td.estimate(THREE[0], designs(2 * k), Y, ["noise", "mean"]),
    "sequential": lambda k: sequential(THREE, 10 * k),
}


@pytest.mark.parametrize("name", SCALED)
def test_waits_do_not_grow_with_designs_draws_or_runs(name):
    SCALED[name](1)
    assert waits(lambda: SCALED[name](10)) == waits(lambda: SCALED[name](1))


def test_refitting_waits_by_the_step_or_chunk():
    assert waits(lambda: sequential(EXAMPLE, 300, fit={"lengthscale": (0.3, 3)})) < 300
    assert waits(lambda: td.simulate(EXAMPLE, X, draws=8000, seed=0, fit=["lengthscale"])) < 400


def test_chunks_stay_under_the_reported_cuda_limits():
    line = td.grid([(0, 1)], 600_000)
    with td.memory_budget(2**36), Watcher() as watcher:
        td.simulate(EXAMPLE, line[:40_000, None], draws=1, seed=0)
        td.score_next(EXAMPLE, [[2.0]], line, "kl_gain")
        td.log_likelihood(EXAMPLE[0], [[2.0]], line)
    assert 1000 < watcher.largest["eigh"] <= 32_000
    assert 1000 < watcher.largest["columns"] <= 524_280


def test_gpu_chunks_follow_the_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (6 * 2**30, 80 * 2**30))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3 * 2**30)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**30)
    assert _memory.budget(torch.device("cuda")) == 2 * 2**30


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
        lambda: td.simulate(EXAMPLE, designs(30), draws=30_000, seed=0).confusion,
        lambda: td.simulate(THREE, designs(9), draws=30_000, seed=0).confusion,
        lambda: sequential(THREE, 300).confusion,
    ],
)
def test_a_chunk_that_runs_out_of_memory_is_halved(call):
    expected = call()
    with td.memory_budget(2**30), Cramped(40_000) as cramped:
        close(call(), expected)
    assert cramped.refusals
    with pytest.raises(torch.OutOfMemoryError), Cramped(40):
        call()
