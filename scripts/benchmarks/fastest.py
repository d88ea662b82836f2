"""Each hot path beside the fastest thing that a user could write or pick, with threads."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

import torchdisc as td
from benchmarks import baselines, unknown_peers
from benchmarks.harness import (
    ALL_FOUR,
    CORNERS,
    GRID,
    MODELS,
    UNKNOWN,
    block,
    fastest,
    race,
    random_designs,
    verdict,
    warm_up,
)

_THREADS = torch.get_num_threads()


def _runs(
    models: list[td.Model], runs: int, device: torch.device, fit: object = None
) -> Callable[[], float]:
    sites = GRID.to(device)
    options = {"start": sites[CORNERS], "runs": runs // 2, "seed": 0, "fit": fit}
    return lambda: td.simulate_sequential(models, sites, [50], **options).average.item()


def numba_sequential(device: torch.device) -> Iterator[str]:
    from benchmarks import numba_peers  # Imported late, so that the other cases run without Numba.

    contenders = _runs(MODELS, 4000, device), lambda: numba_peers.sequential(4000, _THREADS)
    ours, peer = (timing.times(1 / 4000) for timing in race(device, *warm_up(*contenders)))
    yield verdict(ours, peer, 1, f"a run; {ours.result:.3f}, {peer.result:.3f}")


def _on_one_thread(work: Callable[[], float]) -> float:
    torch.set_num_threads(1)
    try:
        return work()
    finally:
        torch.set_num_threads(_THREADS)


def gpboost_sequential(device: torch.device) -> Iterator[str]:
    warm_up(_runs(UNKNOWN, 4, device), _runs(MODELS, 2, device, ALL_FOUR))
    contenders = {
        512: _runs(UNKNOWN, 512, device),
        128: lambda: _on_one_thread(_runs(UNKNOWN, 128, device)),
        256: _runs(MODELS, 256, device, ALL_FOUR),
        12: lambda: unknown_peers.sequential(12, 1),
        24: lambda: unknown_peers.sequential(24, _THREADS),
    }
    integrated, single, refitted, alone, threaded = (
        timing.times(1 / runs)
        for runs, timing in zip(contenders, race(device, *contenders.values()), strict=True)
    )
    peer = fastest(alone, threaded)
    yield verdict(integrated, peer, 10, "a run, integrated")
    # The peer gains little from threads, so this is the fair ratio to a pool of its processes.
    yield verdict(single, alone, 1, "a run, integrated, one thread each")
    yield verdict(refitted, peer, 1, "a run, refitted")


def numba_kl(device: torch.device) -> Iterator[str]:
    from benchmarks import numba_peers

    designs = random_designs(10_000, 20)
    placed = designs.to(device)
    contenders = (
        lambda: td.score(MODELS, placed, "kl"),
        lambda: numba_peers.kl(designs.numpy(), _THREADS),
    )
    ours, peer = race(device, *warm_up(*contenders), rounds=15)
    error = abs(ours.result.cpu().numpy() / peer.result - 1).max()
    yield verdict(ours, peer, 2, f"agree to {error:.0e}")


def numpy_unknown(device: torch.device) -> Iterator[str]:
    points, draws = GRID[block(50)], 20_000
    contenders = (
        lambda: td.simulate(UNKNOWN, points.to(device), draws=draws, seed=0).average.item(),
        lambda: unknown_peers.simulate(points.numpy(), draws, _THREADS),
    )
    ours, peer = race(device, *warm_up(*contenders))
    yield verdict(ours, peer, 1.5, f"{ours.result:.3f}, {peer.result:.3f}")


def gpboost_large(device: torch.device) -> Iterator[str]:
    """The three routes of a large fit: one basin to climb, two, and a maximum with no noise."""
    for seed, noise in ((0, 0.1), (1, 0.01), (0, 0.0)):
        yield _large_fit(seed, noise, device)


def _large_fit(seed: int, noise: float, device: torch.device) -> str:
    generator = torch.Generator().manual_seed(seed)
    points = 20 * torch.rand(1500, 2, generator=generator, dtype=torch.float64)
    y = td.sample(td.Model(td.matern(1.5), noise=noise, mean=1.0), points, 1, seed=0).contiguous()
    ours, peer = race(
        device,
        lambda: td.estimate(MODELS[0], points.to(device), y.to(device), ALL_FOUR).log_likelihood,
        lambda: baselines.gpboost_fits(points.numpy(), y.numpy(), _THREADS),
        rounds=5 if noise else 3,
    )
    reached = f"log-likelihood {ours.result.item():.4f}, {peer.result[0]:.4f}"
    return verdict(ours, peer, 2, f"noise {noise:g}; {reached}")


def start_up(device: torch.device) -> Iterator[str]:
    def command(*words: object) -> Callable[[], object]:
        return lambda: subprocess.run(list(map(str, words)), check=True, capture_output=True)

    program, arguments = (
        Path(sys.executable).with_name("torchdisc"),
        ("--help", "--version", "example"),
    )
    contenders = [
        command(sys.executable, "-c", "import torch"),
        *(command(program, argument) for argument in arguments),
    ]
    peer, *timings = race(device, *warm_up(*contenders))
    for argument, ours in zip(arguments, timings, strict=True):
        yield verdict(ours, peer, 3, argument)


_ALL = (numba_sequential, gpboost_sequential, numba_kl, numpy_unknown, gpboost_large, start_up)
CASES = {case.__name__: case for case in _ALL}
