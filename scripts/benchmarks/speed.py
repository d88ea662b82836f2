"""Each hot path beside its baseline. Slow loops are timed on a share of the work, and scaled."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torchdisc as td
from benchmarks import baselines
from benchmarks.harness import (
    ALL_FOUR,
    CORNERS,
    GRID,
    MODELS,
    THREE,
    block,
    fastest,
    race,
    random_designs,
    verdict,
    warm_up,
)
from torchdisc.criteria.base import Static
from torchdisc.criteria.static.divergence import KL
from torchdisc.criteria.static.fisher import Ds
from torchdisc.criteria.static.frechet import Frechet
from torchdisc.search.discrete.design_space import DesignSpace
from torchdisc.search.discrete.exchange import exchange
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing

THETA_BOUNDS = {"lengthscale": (0.1, 10.0)}


def one_thread(work: Callable[[], object]) -> Callable[[], object]:
    """SciPy is fastest on small matrices with one BLAS thread."""

    def limited() -> object:
        with threadpool_limits(1, "blas"):
            return work()

    return limited


def one_design(device: torch.device) -> Iterator[str]:
    points, draws = GRID[block(50)], 10**6
    buffer = torch.empty(10**8 if device.type == "cuda" else 200_000, device=device)

    def loop() -> float:
        return baselines.simulate(points.numpy(), 2, draws)

    ours, normals, baseline = race(
        device,
        lambda: td.simulate(MODELS, points.to(device), draws=draws, seed=0).average,
        lambda: [buffer.normal_() for _ in range(10**8 // len(buffer))],
        one_thread(loop),
    )
    yield verdict(ours, baseline, 6, f"{ours.result:.4f}, {baseline.result:.4f}")
    yield f"{ours.seconds / normals.seconds:.2f}x the time of its normals alone (at most 1.25x)"


def many_designs(device: torch.device) -> Iterator[str]:
    designs, share = random_designs(1000, 20), 100

    def loop() -> float:
        return np.mean([baselines.simulate(points, 2, 10**4) for points in designs[:share].numpy()])

    ours, baseline = race(
        device,
        lambda: td.simulate(MODELS, designs.to(device), draws=10**4, seed=0).average[:share].mean(),
        one_thread(loop),
        rounds=8,
    )
    check = f"{ours.result:.3f}, {baseline.result:.3f}"
    yield verdict(ours, baseline.times(1000 / share), 150, check)


def score_kl(device: torch.device) -> Iterator[str]:
    designs = random_designs(10_000, 20).to(device)
    ours, baseline = race(
        device,
        *warm_up(lambda: td.score(MODELS, designs, "kl"), lambda: baselines.gpytorch_kl(designs)),
    )
    error = (ours.result / baseline.result - 1).abs().max()
    yield verdict(ours, baseline, 2.5, f"agree to {error:.0e}")


def exact_rate(device: torch.device) -> Iterator[str]:
    designs, share = random_designs(1000, 50), 50
    ours, baseline = race(
        device,
        lambda: td.exact_hit_rate(MODELS, designs.to(device)),
        one_thread(lambda: [baselines.gx2_hit_rate(points) for points in designs[:share].numpy()]),
        rounds=3,
    )
    error = np.abs(ours.result[:share].cpu().numpy() - baseline.result).max()
    yield verdict(ours, baseline.times(1000 / share), 10, f"agree to {error:.0e}")


def exchange_kl(device: torch.device) -> Iterator[str]:
    start = block(50).to(device)

    def low_rank() -> float:
        sites = DesignSpace(as_problem(MODELS, GRID.to(device), None, None, Spacing()), KL)
        return sites.values(exchange(sites, start[None])).item()

    (ours,) = race(device, *warm_up(low_rank))
    (baseline,) = race(device, lambda: baselines.refactorising_exchange(start), rounds=1)
    yield verdict(ours, baseline, 50, f"kl {ours.result:.4f}, {baseline.result:.4f}")


def sequential(device: torch.device) -> Iterator[str]:
    sites = GRID.to(device)

    def batch(runs: int, fit: object) -> Callable[[], object]:
        options = {"start": sites[CORNERS], "runs": runs // 2, "seed": 0, "fit": fit}
        return lambda: td.simulate_sequential(MODELS, sites, [50], **options).average.item()

    warm_up(batch(200, None), batch(32, THETA_BOUNDS))
    ours, loop = race(device, batch(2000, None), one_thread(lambda: baselines.sequential(60, None)))
    check = f"a run, θ known; {ours.result:.2f}, {loop.result:.2f}"
    yield verdict(ours.times(1 / 2000), loop.times(1 / 60), 10, check)
    ours, loop = race(
        device,
        batch(256, THETA_BOUNDS),
        one_thread(lambda: baselines.sequential(30, baselines.scipy_theta)),
        rounds=3,
    )
    check = f"a run, θ refitted by SciPy; {ours.result:.2f}, {loop.result:.2f}"
    yield verdict(ours.times(1 / 256), loop.times(1 / 30), 3, check)
    (botorch,) = race(
        device, one_thread(lambda: baselines.sequential(2, baselines.botorch_theta)), rounds=2
    )
    yield verdict(ours.times(1 / 256), botorch.times(1 / 2), 50, "a run, θ refitted by BoTorch")


def direct_route(device: torch.device) -> Iterator[str]:
    points, draws = GRID[block(50)], 200_000

    def loop() -> float:
        return baselines.simulate(points.numpy(), 3, draws)

    ours, baseline = race(
        device,
        lambda: td.simulate(THREE, points.to(device), draws=draws, seed=0).average,
        one_thread(loop),
    )
    yield verdict(ours, baseline, 3, f"{ours.result:.4f}, {baseline.result:.4f}")


def fitted(device: torch.device) -> Iterator[str]:
    points, draws, share = GRID[block(50)], 20_000, 300
    ours, baseline = race(
        device,
        lambda: (
            td.simulate(MODELS, points.to(device), draws=draws, seed=0, fit=THETA_BOUNDS).average
        ),
        one_thread(lambda: baselines.simulate_fitted(points.numpy(), share)),
    )
    check = f"{ours.result:.3f}, {baseline.result:.3f}"
    yield verdict(ours, baseline.times(draws / share), 50, check)


def four_parameters(device: torch.device) -> Iterator[str]:
    points, share = GRID[block(50)], 200
    truth = td.Model(td.matern(1.5), noise=0.1, mean=1.0)
    y = td.sample(truth, points, 2000, seed=0)

    def peer(threads: int) -> Callable[[], object]:
        return lambda: baselines.gpboost_fits(
            points.numpy(), y[:share].contiguous().numpy(), threads
        )

    ours, *peers = race(
        device,
        lambda: td.estimate(MODELS[0], points.to(device), y.to(device), ALL_FOUR).log_likelihood,
        peer(1),
        peer(torch.get_num_threads()),
    )
    baseline = fastest(*peers)
    lead = ours.result[:share].cpu().numpy() - baseline.result
    check = f"log-likelihood above GPBoost's by {lead.min():.1e} to {lead.max():.1e}"
    yield verdict(ours, baseline.times(len(y) / share), 10, check)


def searches(device: torch.device) -> Iterator[str]:
    for kind in (Frechet, Ds):
        generic = type("Generic", (kind,), {"updates": "none", "additions": Static.additions})

        def search(criterion: Static) -> Callable[[], float]:
            return lambda: td.optimize(MODELS, GRID.to(device), 50, criterion).value

        (ours,), (baseline,) = (
            race(device, search(kind()), rounds=2),
            race(device, search(generic()), rounds=1),
        )
        check = f"{kind.name} {ours.result:.5f}, {baseline.result:.5f}"
        yield verdict(ours, baseline, 5, check)


_ALL = (
    one_design,
    many_designs,
    score_kl,
    exact_rate,
    exchange_kl,
    direct_route,
    fitted,
    four_parameters,
    searches,
    sequential,
)
CASES = {case.__name__: case for case in _ALL}
