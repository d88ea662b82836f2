"""Timing, and the example that the cases share."""

import statistics
import time
from collections.abc import Callable
from itertools import cycle
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchdisc as td

NUS, THETAS = (1.5, 2.5, 0.5), (1.0, 1.07, 1.0)
THREE = [td.Model(td.matern(nu, 1 / theta)) for nu, theta in zip(NUS, THETAS, strict=True)]
MODELS = THREE[:2]
GRID = td.grid([(0, 10), (0, 10)], 25)
CORNERS = [0, 24, 600, 624]
LENGTHSCALES, NOISE_RATIOS = (0.3, 3), (1e-4, 0.1)
PRIORS = {
    "lengthscale": LENGTHSCALES,
    "noise_ratio": NOISE_RATIOS,
    "variance": "any",
    "mean": "any",
}
UNKNOWN = [td.Model(td.matern(nu), unknown=PRIORS) for nu in NUS[:2]]
ALL_FOUR = ["lengthscale", "variance", "noise", "mean"]

_SETTLING = 0.1  # Seconds, in which the last contender's threads stop spinning.


class Timing(NamedTuple):
    rounds: list[float]
    """The seconds of each."""
    result: Any

    @property
    def seconds(self) -> float:
        return statistics.median(self.rounds)

    def times(self, factor: float) -> "Timing":
        """For work that was timed in part, or is to be given by the item."""
        return Timing([factor * seconds for seconds in self.rounds], self.result)


def race(device: torch.device, *contenders: Callable[[], Any], rounds: int = 5) -> list[Timing]:
    """They take turns, so a busy spell slows them all. Compiling is left to a `warm_up`."""
    seconds: list[list[float]] = [[] for _ in contenders]
    results = []
    for _ in range(rounds):
        results = []
        for times, contender in zip(seconds, contenders, strict=True):
            time.sleep(_SETTLING)
            _synchronise(device)
            started = time.perf_counter()
            results.append(contender())
            _synchronise(device)
            times.append(time.perf_counter() - started)
    return list(map(Timing, seconds, results))


def warm_up(*contenders: Callable[[], Any]) -> tuple[Callable[[], Any], ...]:
    for contender in contenders:
        contender()
    return contenders


def fastest(*timings: Timing) -> Timing:
    return min(timings, key=lambda timing: timing.seconds)


def verdict(ours: Timing, baseline: Timing, target: float, check: str) -> str:
    """The median times, and the median and range of the ratio over the rounds."""
    ratios = [
        theirs / our_time
        for our_time, theirs in zip(ours.rounds, cycle(baseline.rounds), strict=False)
    ]
    ratio = statistics.median(ratios)
    outcome = f"{target:g}x {'met' if ratio >= target else 'MISSED'}"
    return (
        f"{ours.seconds:9.3g} s against {baseline.seconds:9.3g} s: {ratio:6.1f}x, "
        f"{min(ratios):.1f} to {max(ratios):.1f} ({outcome}); {check}"
    )


def block(n: int) -> Tensor:
    """Indices of the n grid points nearest a place near the centre."""
    return (GRID - GRID.new_tensor([5.1, 5.17])).norm(dim=-1).argsort()[:n]


def random_designs(count: int, n: int) -> Tensor:
    """Designs (count, n, 2) among the 150 central grid points, close enough to be telling."""
    keys = torch.rand(count, 150, generator=torch.Generator().manual_seed(0))
    return GRID[block(150)][keys.topk(n).indices]


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
