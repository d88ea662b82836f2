"""Sequential runs with what a user brings, beside those with two stock Matérns."""

from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from torch import Tensor

import torchdisc as td
from benchmarks.harness import CORNERS, GRID, PRIORS, UNKNOWN, race
from torchdisc import compiled


class _Cauchy(gpytorch.kernels.Kernel):
    has_lengthscale = True

    def __init__(self, power: float) -> None:
        super().__init__()
        self.power = power

    def forward(self, x1: Tensor, x2: Tensor, **options: Any) -> Tensor:
        distance = self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, **options)
        return 1 / (1 + distance**self.power)


def _disagreement(at: td.criteria.Predictions) -> Tensor:
    return at.mean.var(0) / at.variance.mean(0)


def _vague(*kernels: gpytorch.kernels.Kernel) -> list[td.Model]:
    return [td.Model(kernel, unknown=PRIORS) for kernel in kernels]


def _scaled(*kernels: gpytorch.kernels.Kernel) -> list[td.Model]:
    return _vague(*map(gpytorch.kernels.ScaleKernel, kernels))


def own_models(device: torch.device) -> Iterator[str]:
    def case(
        models: list[td.Model], sites: Tensor = GRID, backend: str = "auto", **options: Any
    ) -> Callable[[int], float]:
        def work(runs: int) -> float:
            placed = sites.to(device)
            with compiled.backend(backend):
                return td.simulate_sequential(
                    models, placed, [50], start=placed[CORNERS], runs=runs // 2, seed=0, **options
                ).average.item()

        return work

    uniform = torch.rand(len(GRID), 3, generator=torch.Generator().manual_seed(0)).double()
    priors = {"lengthscale": (0.3, 3), "variance": (0.3, 3), "mean": "any"}
    noisy = [td.Model(td.matern(nu), coordinates=2, errors=2, unknown=priors) for nu in (1.5, 2.5)]
    # The runs of a round, and the most times as long that each may take.
    cases = {
        "Matérn 3/2 and 5/2": (case(UNKNOWN), 512, None),
        "ν = 0.8 and 2": (case(_vague(td.matern(0.8), td.matern(2.0))), 256, 3),
        "spherical and Wendland": (
            case(_scaled(td.SphericalKernel(), td.WendlandKernel())),
            256,
            3,
        ),
        "error bars": (case(noisy, torch.cat([GRID, 0.02 + uniform[:, 2:] / 10], -1)), 256, 3),
        "a kernel subclass": (case(_scaled(_Cauchy(1), _Cauchy(2))), 256, 3),
        "scattered candidates": (case(UNKNOWN, 10 * uniform[:, :2]), 256, 3),
        "two lengthscales": (case(_vague(td.matern(1.5), td.matern(2.5, [1, 1]))), 128, 10),
        "a rule": (case(UNKNOWN, criterion=td.criteria.Incremental(_disagreement)), 256, 3),
        "torch alone": (case(UNKNOWN, backend="torch"), 128, 3),
    }
    for work, _, _ in cases.values():
        work(16)
    contenders = [lambda case=case: case[0](case[1]) for case in cases.values()]
    timings = [
        timing.times(1 / runs)
        for timing, (_, runs, _) in zip(
            race(device, *contenders, rounds=3), cases.values(), strict=True
        )
    ]
    for (name, (_, _, most)), timing in zip(cases.items(), timings, strict=True):
        ratio = timing.seconds / timings[0].seconds
        outcome = f"at most {most}: {'met' if ratio <= most else 'MISSED'}" if most else "the base"
        check = f"{name}, {timing.result:.3f}"
        yield f"{timing.seconds:9.3g} s a run, {ratio:4.1f} times ({outcome}); {check}"


def shortfall(device: torch.device) -> Iterator[str]:
    """By a `Campaign`'s scores, how far the simulator's next site is below the best."""
    sites = GRID.to(device)
    for rule in ("mutual_information", "predictive_kl"):
        runs = td.simulate_sequential(
            UNKNOWN, sites, [50], start=sites[CORNERS], runs=50, seed=0, criterion=rule, keep=True
        )
        x, y, shares = runs.paths.flatten(0, 1), runs.observations.flatten(0, 1), []
        is_taken = (x.unsqueeze(-2) == sites).all(-1)
        for n in range(5, 50, 4):
            scores = td.score_next(UNKNOWN, x[:, :n], sites, rule, y=y[:, :n])
            best = scores.masked_fill(is_taken[:, :n].any(1), 0).amax(-1)
            shares.append(1 - scores[is_taken[:, n]] / best)
        found = torch.cat(shares)
        median, high = found.quantile(found.new_tensor([0.5, 0.95])).tolist()
        yield f"{rule}: mean {found.mean():.4f}, median {median:.4f}, 95th percentile {high:.3f}"


CASES = {"own_models": own_models, "shortfall": shortfall}
