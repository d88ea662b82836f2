"""Long series, catalogues and simulated significance, beside celerite2 and plain loops.

The light curves are made up, with the sizes, gaps and error bars of two blazars' records.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import celerite2
import numpy as np
import pandas as pd
import torch
from celerite2 import terms
from scipy.optimize import minimize

import torchdisc as td
from benchmarks.harness import race, verdict, warm_up
from torchdisc.gaussian.solvers import solver_for
from torchdisc.models.model import as_process

_ROWS, _BATCH, _NOISE = 100_000, 64, 0.1
_ERROR_BARS = {"coordinates": 1, "errors": 1}
RED = td.Model(td.matern(0.5), name="red", **_ERROR_BARS)
RINGING = td.Model(td.matern(0.5) + td.oscillator(100, 5), name="ringing", **_ERROR_BARS)
_FOUR = {"lengthscale": (1, 100), "noise_ratio": (1e-3, 1), "variance": "any", "mean": "any"}
_STUDY = """
[[models]]
name = "{nu}"
kernel = "matern"
nu = {nu}
unknown = {{ lengthscale = [1, 100], noise_ratio = [1e-3, 1], variance = "any", mean = "any" }}
"""
_SHORTFALL = 0.05  # A fit that is lower by more has missed the maximum.


def _celerite(kernel: terms.Term, times: np.ndarray, noise: np.ndarray, y: np.ndarray) -> float:
    process = celerite2.GaussianProcess(kernel)
    process.compute(times, diag=noise, check_sorted=False, quiet=True)
    return process.log_likelihood(y)


def _smooth(lengthscale: float) -> terms.Term:
    """celerite2's Matérn 3/2, which is an approximation."""
    return terms.Matern32Term(sigma=1, rho=lengthscale, eps=1e-5)


def _ringing(lengthscale: float) -> terms.Term:
    return terms.RealTerm(a=1, c=1 / lengthscale) + terms.SHOTerm(sigma=1, rho=30, Q=10)


def series_likelihoods(device: torch.device) -> Iterator[str]:
    """Likelihoods of 100,000 rows: one in each call; then 64, of as many series or lengthscales."""
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, _ROWS, (_BATCH, _ROWS)))
    y, noise = random.normal(size=times.shape), np.full(_ROWS, _NOISE)
    x_there, y_there = (torch.tensor(array, device=device) for array in (times[..., None], y))
    lengthscales = np.geomspace(2, 200, _BATCH)

    def one_by_one(model: td.Model) -> torch.Tensor:
        return torch.stack([td.log_likelihood(model, x_there[k], y_there[k]) for k in range(16)])

    def many_values(model: td.Model, name: str) -> torch.Tensor:
        """As a fit or an evidence asks for them."""
        values = {name: x_there.new_tensor(lengthscales[:, None])}
        solver = solver_for(as_process(model).with_values(values), x_there[:1])
        return solver.log_density(y_there[:1, :, None]).flatten()

    def looped(peer: partial, rows: list[int], lengthscales: list[float]) -> list[float]:
        pairs = zip(rows, lengthscales, strict=True)
        return [_celerite(peer(length), times[row], noise, y[row]) for row, length in pairs]

    for label, kernel, name, peer, single_target in [
        ("Matérn 3/2", td.matern(1.5, 20), "lengthscale", _smooth, 2),
        ("oscillator", td.matern(0.5, 20) + td.oscillator(30, 10), "0.lengthscale", _ringing, 1),
    ]:
        model = td.Model(kernel, noise=_NOISE)
        for work, ours, theirs, target in [
            (
                "one series",
                partial(one_by_one, model),
                partial(looped, peer, range(16), [20] * 16),
                single_target,
            ),
            (
                "each of 64 series",
                partial(td.log_likelihood, model, x_there, y_there),
                partial(looped, peer, range(_BATCH), [20] * _BATCH),
                5,
            ),
            (
                "each of 64 values",
                partial(many_values, model, name),
                partial(looped, peer, [0] * _BATCH, lengthscales),
                5,
            ),
        ]:
            with torch.no_grad():
                found, expected = race(device, *warm_up(ours, theirs), rounds=9)
            gap = abs(found.result.cpu().numpy() / expected.result - 1).max()
            each = [timing.times(1 / len(expected.result)) for timing in (found, expected)]
            yield f"{label}, {work}: " + verdict(*each, target, f"they differ by {gap:.0e}")


def _light_curve(times: np.ndarray, truth: td.Model, error: float) -> tuple[np.ndarray, np.ndarray]:
    errors = error * np.random.default_rng(0).lognormal(0, 0.6, len(times))
    x = np.column_stack([times, errors])
    return x, td.sample(truth, x, 1, seed=0)[0].numpy()


def _in_season(times: np.ndarray) -> np.ndarray:
    return np.sort(times[times % 365 < 240])


def _climbs(x: np.ndarray, y: np.ndarray, starts: int, rings: bool) -> np.ndarray:
    """Return the maxima that SciPy reaches from random starts, within torchdisc's own bounds."""
    times, errors = np.ascontiguousarray(x.T)
    gaps, span, level = np.diff(times), np.ptp(times), np.log(y.var())
    centred, spread, variances = y - y.mean(), y.std(), errors**2

    def cost(at: np.ndarray) -> float:
        lengthscale, variance, noise, *ringing = np.exp(at[1:])
        kernel = terms.RealTerm(a=variance, c=1 / lengthscale)
        if ringing:
            period, quality, power = ringing
            kernel += terms.SHOTerm(sigma=power**0.5, rho=period, Q=quality)
        found = _celerite(kernel, times, variances + noise, centred - at[0] * spread)
        return -found if np.isfinite(found) else 1e10

    any_variance, periods = (level - 13.8, level + 13.8), np.log([np.median(gaps) / 20, 2 * span])
    bounds = [(None, None), np.log([gaps.min() / 5, 10 * span]), any_variance]
    bounds += [(level - 23, level + 4.6), *[periods, np.log([0.1, 100]), any_variance] * rings]
    # Starts where a user would put them: well inside the bounds.
    boxes = [(0, 0), np.log([np.median(gaps), span]), (level - 2, level + 1)]
    boxes += [(level - 10, level - 2), *[periods, np.log([1, 100]), (level - 4, level)] * rings]
    chosen = np.random.default_rng(0).uniform(*np.transpose(boxes), (starts, len(boxes)))
    return np.array([-minimize(cost, at, method="L-BFGS-B", bounds=bounds).fun for at in chosen])


def long_fit(device: torch.device) -> Iterator[str]:
    """Four parameters of red noise, from 11,224 rows that come in nightly bursts."""
    random = np.random.default_rng(0)
    nights = random.choice(_in_season(np.arange(5800.0)), 2000, replace=False)
    times = np.sort(random.choice(nights, 11_224) + random.uniform(0, 0.03, 11_224))
    truth = td.Model(td.matern(0.5, 27, 1.4e-4), noise=1e-7, mean=0.02, **_ERROR_BARS)
    x, y = _light_curve(times, truth, 1.3e-4)
    there = [torch.tensor(array, device=device) for array in (x, y)]
    contenders = partial(td.estimate, RED, *there, "all"), partial(_climbs, x, y, 5, False)
    ours, theirs = race(device, *warm_up(*contenders))
    maxima = f"maxima {ours.result.log_likelihood.item():.3f} and {theirs.result.max():.3f}"
    yield verdict(ours, theirs, 1, maxima)


def null_simulations(device: torch.device) -> Iterator[str]:
    """1,000 draws of 119 rows, with red noise fitted to each, without an oscillator and with one.

    The peer gets the fewest starts with which it misses the highest known maximum no more often
    than torchdisc does, on 24 other draws; at most 128.
    """
    times = _in_season(np.arange(0, 5400, 30) + np.random.default_rng(0).uniform(-8, 8, 180))[:119]
    truth = td.Model(td.matern(0.5, 180, 3.8e-6), mean=0.009, **_ERROR_BARS)
    x, y = _light_curve(times, truth, 5e-5)
    trials = td.sample(truth, x, 24, seed=1).numpy()
    with warnings.catch_warnings(action="ignore"):
        found = td.estimate(RINGING, x, trials, "all").log_likelihood.numpy()
        climbed = np.maximum.accumulate([_climbs(x, each, 128, True) for each in trials], 1)
        highest = np.maximum(found, climbed[:, -1])
        misses = (climbed < highest[:, None] - _SHORTFALL).sum(0)
        our_misses = (found < highest - _SHORTFALL).sum()
        starts = min(128, 1 + (misses > our_misses).sum())
        there = [torch.tensor(array, device=device) for array in (x, y)]
        test = partial(td.significance, [RED, RINGING], *there, fit="all")
        test(draws=64)
        ours, theirs = race(
            device,
            partial(test, draws=1000),
            lambda: [(_climbs(x, z, 1, False), _climbs(x, z, starts, True)) for z in trials[:4]],
            rounds=2,
        )
    check = f"{starts} starts miss {misses[starts - 1]} of 24 maxima, and torchdisc {our_misses}"
    yield verdict(ours, theirs.times(1000 / 4), 10, check)
    yield ", ".join(f"{k} starts miss {misses[k - 1]}" for k in (1, 4, 16, 64))


def catalogue(device: torch.device) -> Iterator[str]:
    """`compare --by` on 3,000 series of 30 to 90 rows, start-up included, against a loop."""
    random, groups = np.random.default_rng(0), []
    for number in range(3000):
        times = np.sort(random.uniform(0, random.uniform(50, 200), random.integers(30, 91)))
        truth = td.Model(td.matern(0.5 + number % 2, random.uniform(5, 30)), noise=0.02)
        y = td.sample(truth, times[:, None], 1, seed=number)[0].numpy() + random.normal(0, 10)
        groups.append(pd.DataFrame({"object": f"s{number}", "t": times, "y": y}))
    models = [td.Model(td.matern(nu), unknown=_FOUR) for nu in (0.5, 1.5)]
    arguments = "compare study.toml data.csv --coords t --value y --by object --out verdicts.csv"
    command = [sys.executable, "-m", "torchdisc", *arguments.split(), "--device", device.type]

    def by_the_command() -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "study.toml").write_text(_STUDY.format(nu=0.5) + _STUDY.format(nu=1.5))
            Path(folder, "data.csv").write_text(table)
            subprocess.run(command, cwd=folder, capture_output=True, check=True)
            return pd.read_csv(Path(folder, "verdicts.csv")).filter(like="log_evidence").to_numpy()

    def looped() -> np.ndarray:
        return np.array([td.compare(models, g[["t"]], g.y).log_evidence for g in groups[:40]])

    table = pd.concat(groups).to_csv(index=False)
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = race(device, by_the_command, *warm_up(looped), rounds=3)
    gap = abs(ours.result[:40] - theirs.result).max()
    yield verdict(ours, theirs.times(3000 / 40), 20, f"log evidences differ by {gap:.0e}")


CASES = {
    "series_likelihoods": series_likelihoods,
    "long_fit": long_fit,
    "null_simulations": null_simulations,
    "catalogue": catalogue,
}
