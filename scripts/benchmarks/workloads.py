"""The main workloads on a device, beside one of the machine's CPU cores and all of them."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch

import torchdisc as td
from benchmarks.harness import (
    ALL_FOUR,
    CORNERS,
    GRID,
    MODELS,
    PRIORS,
    THREE,
    UNKNOWN,
    block,
    race,
    random_designs,
)
from tests import rate_laws

SAMPLED = [td.Model(td.matern(nu, [1, 1]), unknown=PRIORS) for nu in (1.5, 2.5)]
_CPU = torch.device("cpu")
_NOISY = td.Model(td.matern(1.5), noise=0.1, mean=1.0)


class Workload(NamedTuple):
    call: Callable[[torch.device, int], object]
    """Does this many items of work on a device."""
    on_a_cpu: int
    on_a_gpu: int
    """The items that are timed. A GPU gets enough to keep it busy."""


def draws(
    models: list[td.Model], n: int, device: torch.device, count: int, fit: object = None
) -> None:
    """Simulate verdicts at n central sites, with the first rival as the truth."""
    td.simulate(models, GRID[block(n)].to(device), draws=count, seed=0, truth=models[0], fit=fit)


def runs(models: list[td.Model], n: int, device: torch.device, count: int, **more: object) -> None:
    """Simulate sequential runs from the corners to n sites, with the first rival as the truth."""
    sites = GRID.to(device)
    options = {"start": sites[CORNERS], "runs": count, "seed": 0, "truth": models[0], **more}
    td.simulate_sequential(models, sites, [n], **options)


def _designs(call: Callable[..., object], n: int, device: torch.device, count: int) -> None:
    designs = random_designs(min(count, 1000), n).to(device)
    call(MODELS, designs.repeat(count // len(designs), 1, 1))


def _search(device: torch.device, count: int) -> None:
    td.optimize(MODELS, td.grid([(0, 10), (0, 10)], max(6, round(count**0.5))).to(device), 30)


def _fits(device: torch.device, count: int) -> None:
    points = GRID[block(50)].to(device)
    td.estimate(MODELS[0], points, td.sample(_NOISY, points, count, seed=0), ALL_FOUR)


def _comparison(device: torch.device, count: int) -> None:
    keys = torch.rand(max(count, 8), 2, generator=torch.Generator().manual_seed(0))
    x = 20 * keys.double()
    td.compare(UNKNOWN, x.to(device), td.sample(_NOISY, x, 1, seed=0)[0].to(device))


def _series(device: torch.device, count: int, n: int) -> None:
    x = torch.arange(n, dtype=torch.float64, device=device).unsqueeze(-1)
    model = td.Model(td.matern(0.5, 20) + td.oscillator(30, 10), noise=0.1)
    td.log_likelihood(model, x * (1 + x.new_ones(count, 1, 1).cumsum(0) / count), x[:, 0].sin())


def rate_law_runs(n: int, device: torch.device, count: int, **more: object) -> None:
    """Simulate sequential runs among the four rate laws, from five random sites to n."""
    options = {"start": 5, "truth": rate_laws.KNOWN, "runs": count, "seed": 0, **more}
    td.simulate_sequential(rate_laws.LAWS, rate_laws.SITES.to(device), [n], **options)


WORKLOADS = {
    "Draws, two fixed rivals, n = 50": Workload(partial(draws, MODELS, 50), 2**21, 2**26),
    "Draws, three fixed rivals, n = 50": Workload(partial(draws, THREE, 50), 2**19, 2**25),
    "Draws, lengthscale fitted, n = 50": Workload(
        partial(draws, MODELS, 50, fit={"lengthscale": (0.1, 10)}), 2**14, 2**18
    ),
    "Draws, four unknowns, n = 50": Workload(partial(draws, UNKNOWN, 50), 2**14, 2**18),
    "Draws, sampled evidences, n = 10": Workload(partial(draws, SAMPLED, 10), 2**10, 2**14),
    "Runs, fixed rivals, to n = 50": Workload(partial(runs, MODELS, 50), 2**11, 2**15),
    "Runs, paired, to n = 50": Workload(partial(runs, MODELS, 50, paired=True), 2**10, 2**15),
    "Runs, four unknowns, to n = 50": Workload(partial(runs, UNKNOWN, 50), 2**6, 2**10),
    "Runs, four rate laws, to n = 8": Workload(partial(rate_law_runs, 8), 2**5, 2**9),
    "Designs scored by kl, n = 20": Workload(partial(_designs, td.score, 20), 10**5, 10**6),
    "Exact hit rates, n = 50": Workload(partial(_designs, td.exact_hit_rate, 50), 2000, 2000),
    "Fits of four parameters, n = 50": Workload(_fits, 2**11, 2**15),
    "Candidates in a search for 30 sites": Workload(_search, 40_000, 40_000),
    "Likelihoods of series, n = 1,000": Workload(partial(_series, n=1000), 2**12, 2**16),
    "Likelihoods of series, n = 100,000": Workload(partial(_series, n=10**5), 2**6, 2**8),
    "Rows in a comparison, four unknowns": Workload(_comparison, 300, 300),
}


def timed(name: str, device: torch.device, scale: float = 1.0) -> list[str]:
    """Return the items a second on one thread and on all of torch's, the better of two rounds.

    For a GPU, its own rate, the items that it was given and its speed-up follow.
    """
    call, *counts = WORKLOADS[name]
    few, many = (max(2, round(scale * count)) for count in counts)
    threads = torch.get_num_threads()

    def on_one_thread() -> None:
        torch.set_num_threads(1)
        try:
            call(_CPU, few)
        finally:
            torch.set_num_threads(threads)

    contenders = [(on_one_thread, few), (partial(call, _CPU, few), few)]
    if device != _CPU:
        contenders.append((partial(call, device, many), many))
    # Among thousands of simulated fits and evidences, a few are always flagged.
    with warnings.catch_warnings(action="ignore"):
        timings = race(device, *(work for work, _ in contenders), rounds=2)
    rates = [
        count / min(timing.rounds) for (_, count), timing in zip(contenders, timings, strict=True)
    ]
    cells = [f"{float(f'{rate:.3g}'):,.10g}" for rate in rates]
    return cells if device == _CPU else [*cells, f"{many:,}", f"{rates[2] / max(rates[:2]):.1f}x"]


def workloads(device: torch.device) -> Iterator[str]:
    yield "a second on one thread | on all | on a GPU | items there | its speed-up"
    for name in WORKLOADS:
        yield f"{name:40}{' | '.join(timed(name, device))}"


CASES = {"workloads": workloads}
