"""Evidences that need sampling or have many rows, each beside a yardstick."""

import os
import warnings
from collections.abc import Iterator

import gpytorch
import numpy as np
import torch

import torchdisc as td
from benchmarks import planets
from benchmarks.harness import ALL_FOUR, race, verdict, warm_up

_PRIORS = {"lengthscale": (0.1, 10), "noise_ratio": (1e-4, 1), "variance": "any", "mean": "any"}


def _field(n: int, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    """Sites with error bars (n, 3), and observations."""
    uniform = torch.rand(n, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x = uniform * uniform.new_tensor([10, 10, 0.15]) + uniform.new_tensor([0, 0, 0.05])
    truth = td.Model(td.matern(1.5), noise=0.02, coordinates=2, errors=2)
    return x.to(device), td.sample(truth, x, 1, seed=0)[0].to(device)


def _pair(**options: object) -> list[td.Model]:
    return [td.Model(td.matern(nu), coordinates=2, **options) for nu in (1.5, 2.5)]


def dynesty_planets(device: torch.device) -> Iterator[str]:
    """RV_RECORD may name a file of times, velocities and error bars; else one is made up."""
    data = np.loadtxt(path) if (path := os.environ.get("RV_RECORD")) else planets.record(0)
    x, y = (torch.from_numpy(columns).to(device) for columns in (data[:, [0, 2]], data[:, 1]))
    for periods in (planets.WIDE, planets.NARROW):
        rivals = [planets.model([]), planets.model(periods)]
        ours, peer = race(
            device,
            lambda rivals=rivals: td.Posterior(rivals, x, y),
            lambda periods=periods: planets.by_dynesty(data, periods, 0),
            rounds=1,
        )
        found = f"{ours.result.log_evidence[1]:.3f} ± {ours.result.evidence_error[1]:.3f}"
        check = "{:.3f} ± {:.3f}".format(*peer.result)
        yield verdict(ours, peer, 5, f"{len(periods)} planets: {found}, {check}")


def error_bars(device: torch.device) -> Iterator[str]:
    for n in (70, 200):
        x, y = _field(n, device)
        rivals = (
            _pair(errors=2, unknown=_PRIORS | {"variance": (0.01, 100)}),
            _pair(unknown=_PRIORS),
        )
        contenders = (lambda pair=pair, x=x, y=y: td.compare(pair, x, y) for pair in rivals)
        ours, plain = race(device, *warm_up(*contenders), rounds=3)
        yield verdict(
            ours, plain, 1 / 1.5, f"n = {n}, error {ours.result.evidence_error.max():.3f}"
        )


def many_rows(device: torch.device) -> Iterator[str]:
    x, y = _field(1000, device)
    ours, fitted = race(
        device,
        lambda: td.compare(_pair(unknown=_PRIORS), x, y),
        lambda: td.compare(_pair(noise=0.1), x, y, fit=ALL_FOUR),
        rounds=3,
    )
    yield verdict(ours, fitted, 0.5, f"error {ours.result.evidence_error.max():.0e}")


def nine_compositions(device: torch.device) -> Iterator[str]:
    kernels = gpytorch.kernels
    bases = [kernels.RBFKernel(), kernels.PeriodicKernel(), kernels.LinearKernel()]
    priors = _PRIORS | {
        "lengthscale": (0.3, 3),
        "period": (1, 4),
        "1.variance": (0.1, 10),
        "noise_ratio": (1e-3, 0.3),
    }
    models, sites, runs = (
        td.compositions(bases, unknown=priors),
        td.grid([(0, 10)], 101).to(device),
        16,
    )

    def work() -> td.SequentialRates:
        with warnings.catch_warnings(action="ignore"):
            return td.simulate_sequential(
                models, sites, [20], start=sites[10::40], runs=runs, seed=0
            )

    (ours,) = race(device, *warm_up(work), rounds=1)
    unsettled = ours.result.failed_fits.sum() / (runs * len(models) ** 2)
    seconds, rate = ours.seconds / (runs * len(models)), ours.result.average.item()
    yield f"{seconds:9.3g} s a run; {unsettled:.2%} unsettled; hit rate {rate:.2f}"


CASES = {
    case.__name__: case for case in (dynesty_planets, error_bars, many_rows, nine_compositions)
}
