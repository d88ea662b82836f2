"""Timing, and the example that the cases share."""

import time
from collections.abc import Callable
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
_PRIORS = {
    "lengthscale": LENGTHSCALES,
    "noise_ratio": NOISE_RATIOS,
    "variance": "any",
    "mean": "any",
}
UNKNOWN = [td.Model(td.matern(nu), unknown=_PRIORS) for nu in NUS[:2]]
ALL_FOUR = ["lengthscale", "variance", "noise", "mean"]


class Timing(NamedTuple):
    seconds: float
    result: Any


def race(device: torch.device, *contenders: Callable[[], Any], rounds: int = 5) -> list[Timing]:
    """Each contender's best time. They take turns, so a busy spell slows them all."""
    best = [Timing(torch.inf, None)] * len(contenders)
    for _ in range(rounds):
        for index, contender in enumerate(contenders):
            _synchronise(device)
            started = time.perf_counter()
            result = contender()
            _synchronise(device)
            best[index] = Timing(min(best[index].seconds, time.perf_counter() - started), result)
    return best


def verdict(ours: float, baseline: float, target: float, check: str) -> str:
    ratio = baseline / ours
    outcome = "met" if ratio >= target else "MISSED"
    return (
        f"{ours:9.4g} s against {baseline:9.4g} s: {ratio:7.1f}x ({target:g}x {outcome}); {check}"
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
