"""Time and peak memory at the usual size and at ten times it, each in a fresh process."""

import multiprocessing
import resource
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

import torchdisc as td
from benchmarks.harness import CORNERS, GRID, MODELS, block, race, random_designs, warm_up


def _candidates(size: int, device: torch.device) -> Callable[[], object]:
    sites = td.grid([(0, 10), (0, 10)], round(size**0.5 + 0.5)).to(device)
    return lambda: td.optimize(MODELS, sites, 30)


def _designs(size: int, device: torch.device) -> Callable[[], object]:
    designs = random_designs(1000, 20).repeat(size // 1000, 1, 1).to(device)
    return lambda: (
        td.score(MODELS, designs, "kl"),
        td.simulate(MODELS, designs, draws=10**4, seed=0),
    )


def _draws(size: int, device: torch.device) -> Callable[[], object]:
    return lambda: td.simulate(MODELS, GRID[block(50)].to(device), draws=size, seed=0)


def _runs(size: int, device: torch.device) -> Callable[[], object]:
    sites = GRID.to(device)
    return lambda: td.simulate_sequential(
        MODELS, sites, [50], start=sites[CORNERS], runs=size, seed=0
    )


def _sites(size: int, device: torch.device) -> Callable[[], object]:
    design = td.grid([(0, 40), (0, 40)], 45)[:size].to(device)
    return lambda: (
        td.score(MODELS, design, "kl"),
        td.simulate(MODELS, design, draws=10**4, seed=0),
    )


def _rows(size: int, device: torch.device) -> Callable[[], object]:
    keys = torch.rand(size, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x, y = (50 * keys[:, :2]).to(device), keys[:, 2].to(device)
    models = [td.Model(td.matern(nu), noise=0.1) for nu in (0.5, 1.5)]
    return lambda: td.compare(models, x, y)


def _series(call: Callable[..., object], size: int, device: torch.device) -> Callable[[], object]:
    keys = torch.rand(size, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    models = [td.Model(td.matern(nu, 20), noise=0.1) for nu in (1.5, 0.5)]
    x = (2 * keys).cumsum(0).to(device)
    y = td.sample(models[0], x, 1, seed=0)[0]
    return lambda: call(models, x, y)


_AXES = {
    "candidates": (_candidates, 10_000),
    "designs": (_designs, 10_000),
    "draws": (_draws, 10**6),
    "runs": (_runs, 2000),
    "sites": (_sites, 200),
    "rows": (_rows, 1000),
    "likelihood": (partial(_series, lambda both, x, y: td.log_likelihood(both[0], x, y)), 10**5),
    "verdict": (partial(_series, td.compare), 10**5),
    "fit": (partial(_series, lambda both, x, y: td.estimate(both[0], x, y, "all")), 10**5),
}


def _measure(axis: str, size: int, device: torch.device) -> str:
    (timing,) = race(device, *warm_up(_AXES[axis][0](size, device)), rounds=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    on_gpu = (
        f", {torch.cuda.max_memory_allocated() / 2**20:.0f} MiB on the GPU"
        if device.type == "cuda"
        else ""
    )
    seconds = f"{min(timing.rounds):7.3g} to {max(timing.rounds):.3g}"
    return f"{size:>10,} {axis:11}{seconds} s, {peak:5.0f} MiB{on_gpu}"


def scale(device: torch.device) -> Iterator[str]:
    # A fork server starts small, so a child's peak is its own and not this process's.
    context = multiprocessing.get_context("forkserver")
    for axis, (_, usual) in _AXES.items():
        for size in (usual, 10 * usual):
            with ProcessPoolExecutor(1, context) as process:
                yield process.submit(_measure, axis, size, device).result()


CASES = {"scale": scale}
