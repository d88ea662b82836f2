"""The command that checks a machine: the main calls on a device, against plain torch on the CPU."""

import platform
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

import torchdisc as td
from torchdisc import compiled
from torchdisc._checks import CPU
from torchdisc._progress import step
from torchdisc.cli.output.messages import say
from torchdisc.cli.output.terminal import print_table, working
from torchdisc.study.devices import choose_device

_STANDARD_ERRORS = 4.5  # Two sound simulations differ by more about once in 150,000 times.
_SCALES = {"cpu": 1.0, "cuda": 8.0}
_ALL_FOUR = ["lengthscale", "variance", "noise", "mean"]


class _Trial(NamedTuple):
    name: str
    call: Callable[[torch.device], Tensor | td.HitRates]
    tolerance: float = 0.0
    """Relative to the largest value; simulations are judged by their standard errors."""


def check(given: Namespace) -> None:
    device = choose_device(given.device)
    backend = td.cpu_backend()
    hardware = torch.cuda.get_device_name(device) if device != CPU else platform.machine()
    subject = str(device) if device != CPU else f"cpu ({backend})"
    say(
        f"torchdisc {td.__version__}, torch {torch.__version__}, threads: {torch.get_num_threads()}"
    )
    say(f"device: {device} ({hardware}); CPU backend: {backend}")
    rows = []
    with working():
        _rehearse(device, backend)
        for trial in _trials(_SCALES[device.type]):
            step(trial.name)
            rows.append([trial.name, *_outcome(trial, device, backend)])
    print_table(["call", "torch on cpu", subject, "speed-up", "difference", "agree"], rows)
    if wrong := [row[0] for row in rows if row[-1] != "yes"]:
        raise ValueError(f"{subject} does not give the CPU's results in: {', '.join(wrong)}")
    if device == CPU and backend == "torch":
        say("The calls run. With neither a GPU nor Numba in use, torch was compared with itself.")
    else:
        say(f"All {len(rows)} calls agree.")


def _rehearse(device: torch.device, backend: str) -> None:
    """Load or compile whatever the calls need, which is no part of their times."""
    for trial in _trials(0):
        step(f"preparing {trial.name}")
        _outcome(trial, device, backend)


def _trials(scale: float) -> Iterator[_Trial]:
    """With this many times the usual designs, draws and runs. Most have above 32 sites."""
    unknown = {
        "lengthscale": (0.3, 3),
        "noise_ratio": (1e-3, 0.1),
        "variance": "any",
        "mean": "any",
    }
    fixed = [td.Model(td.matern(nu), noise=0.01) for nu in (0.5, 1.5, 2.5)]
    vague = [td.Model(td.matern(nu), unknown=unknown) for nu in (0.5, 1.5)]
    pair, sites = fixed[1:], td.grid([(0, 8), (0, 8)], 16)

    def many(count: int) -> int:
        return max(2, round(scale * count))

    keys = torch.rand(
        many(2000), len(sites), generator=torch.Generator().manual_seed(0), device=CPU
    )
    designs = sites[keys.topk(36).indices]
    x, few = designs[0], designs[: many(200)]
    y = td.sample(pair[0], x, many(200), seed=0)

    def static(models: list[td.Model], draws: int) -> Callable[[torch.device], td.HitRates]:
        return lambda on: td.simulate(models, x.to(on), draws=many(draws), seed=0)

    def sequential(models: list[td.Model], runs: int) -> Callable[[torch.device], td.HitRates]:
        return lambda on: td.simulate_sequential(
            models, sites.to(on), [16], start=x[:4].to(on), runs=many(runs), seed=0
        )

    yield _Trial("score", lambda on: td.score(pair, designs.to(on)), 1e-9)
    yield _Trial("exact_hit_rate", lambda on: td.exact_hit_rate(pair, few.to(on)), 1e-8)
    yield _Trial(
        "optimize", lambda on: x.new_tensor(td.optimize(pair, sites.to(on), 8).value), 1e-6
    )
    yield _Trial(
        "estimate",
        lambda on: td.estimate(pair[0], x.to(on), y.to(on), _ALL_FOUR).log_likelihood,
        1e-6,
    )
    yield _Trial("compare", lambda on: td.compare(vague, x.to(on), y[0].to(on)).posterior, 1e-6)
    yield _Trial("simulate, 2 rivals", static(pair, 200_000))
    yield _Trial("simulate, 3 rivals", static(fixed, 50_000))
    yield _Trial("simulate, unknown", static(vague, 2000))
    yield _Trial("sequential", sequential(pair, 1000))
    yield _Trial("sequential, unknown", sequential(vague, 16))


def _outcome(trial: _Trial, device: torch.device, backend: str) -> list[str]:
    """Both times, their ratio, the difference, and whether that is within the tolerance."""
    with compiled.backend("torch"):
        expected, plain = _timed(trial, CPU)
    with compiled.backend(backend):
        found, seconds = _timed(trial, device)
    if isinstance(expected, Tensor) and isinstance(found, Tensor):
        gap = ((found.cpu() - expected).abs().max() / expected.abs().max()).item()
        difference, agrees = f"{gap:.0e}", gap <= trial.tolerance
    else:
        # A GPU draws other random numbers.
        (first, error), (second, other) = _rate(expected), _rate(found)
        gap = abs(first - second) / (error**2 + other**2) ** 0.5
        difference, agrees = f"{gap:.1f} s.e.", gap <= _STANDARD_ERRORS
    times = [f"{plain:.3f} s", f"{seconds:.3f} s", f"{plain / seconds:.1f}x"]
    return [*times, difference, "yes" if agrees else "NO"]


def _timed(trial: _Trial, device: torch.device) -> tuple[Tensor | td.HitRates, float]:
    started = time.perf_counter()
    result = trial.call(device)
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return result, time.perf_counter() - started


def _rate(rates: Tensor | td.HitRates) -> tuple[float, float]:
    assert isinstance(rates, td.HitRates) and rates.average is not None and rates.stderr is not None
    return rates.average.item(), rates.stderr.item()
