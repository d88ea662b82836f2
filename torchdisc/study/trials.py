"""The main calls on a device, each set beside plain torch on the CPU."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._checks import CPU
from torchdisc.analysis.comparison import compare
from torchdisc.criteria.scoring import score
from torchdisc.inference.maximum.estimate import estimate
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.models.covariance.kernels import matern
from torchdisc.models.model import Model
from torchdisc.search.grid import grid
from torchdisc.search.optimize import optimize
from torchdisc.simulation.rates import HitRates
from torchdisc.simulation.sampling import sample
from torchdisc.simulation.sequential import simulate_sequential
from torchdisc.simulation.static import exact_hit_rate, simulate

SCALES = {"cpu": 1.0, "cuda": 8.0}
"""The multiple of the usual designs, draws and runs that each kind of device is tried with."""

_STANDARD_ERRORS = 4.5  # Two sound simulations differ by more about once in 150,000 times.
_ROUNDING = 1e-9  # Added to a standard error, which may be zero.
_PRIORS = {"lengthscale": (0.3, 3), "noise_ratio": (1e-3, 0.1), "variance": "any", "mean": "any"}


class Trial(NamedTuple):
    """A call, as a function of the device."""

    call: Callable[[torch.device], Any]
    """The call. It returns a tensor if there is a `tolerance`, or else values and their errors."""
    tolerance: float | None = None
    """The difference allowed, relative to the largest value."""


class Outcome(NamedTuple):
    """The cells of a trial's row in a table."""

    plain_time: str
    time: str
    speed_up: str
    difference: str
    agrees: str
    """The word "yes" or "NO"."""


def trials(scale: float) -> dict[str, Trial]:
    """Return the trials by name, with `scale` times the usual designs, draws and runs."""

    def many(count: int) -> int:
        return max(2, round(scale * count))

    return _field_trials(many) | _equation_trials(many)


def tried(trial: Trial, device: torch.device) -> Outcome:
    """Make the call in plain torch on the CPU, and then in the fastest way on `device`."""
    with compiled.backend("torch"):
        expected, plain = _timed(trial, CPU)
    with compiled.backend("torch" if compiled.backend_on(device) == "torch" else compiled.ANY_SIZE):
        found, seconds = _timed(trial, device)
    if trial.tolerance is None:
        error = torch.hypot(found[1].cpu(), expected[1]) + _ROUNDING
        gap = ((found[0].cpu() - expected[0]).abs() / error).max().item()
        difference, agrees = f"{gap:.1f} s.e.", gap <= _STANDARD_ERRORS
    else:
        gap = ((found.cpu() - expected).abs().max() / expected.abs().max()).item()
        difference, agrees = f"{gap:.0e}", gap <= trial.tolerance
    times = f"{plain:.3f} s", f"{seconds:.3f} s", f"{plain / seconds:.1f}x"
    return Outcome(*times, difference, "yes" if agrees else "NO")


def _field_trials(many: Callable[[int], int]) -> dict[str, Trial]:
    """Return the trials of fields. Most have above 32 sites, where a GPU changes its methods."""
    fixed = [Model(matern(nu), noise=0.01) for nu in (0.5, 1.5, 2.5)]
    vague = [Model(matern(nu), unknown=_PRIORS) for nu in (0.5, 1.5)]
    sampled = [Model(matern(nu, [1, 1]), unknown=_PRIORS) for nu in (0.5, 1.5)]
    pair, sites = fixed[1:], grid([(0, 8), (0, 8)], 16)
    generator = torch.Generator().manual_seed(0)
    designs = sites[
        torch.rand(many(2000), len(sites), generator=generator, device=CPU).topk(36).indices
    ]
    x, few = designs[0], designs[: many(200)]
    y, fit = sample(pair[0], x, many(200), seed=0), ["lengthscale", "variance", "noise", "mean"]

    def runs(on: torch.device, models: list[Model], count: int, **options: Any) -> Any:
        start = x[:4].to(on)
        return simulate_sequential(models, sites.to(on), [16], start=start, runs=count, **options)

    def draws(models: list[Model], count: int, n: int = len(x)) -> Trial:
        return Trial(lambda on: _rate(simulate(models, x[:n].to(on), draws=many(count), seed=0)))

    def prediction(on: torch.device) -> Tensor:
        return Posterior(vague, x.to(on), y[0].to(on)).average(sites.to(on)).mean

    return {
        "score": Trial(lambda on: score(pair, designs.to(on)), 1e-9),
        "exact_hit_rate": Trial(lambda on: exact_hit_rate(pair, few.to(on)), 1e-8),
        "optimize": Trial(lambda on: x.new_tensor(optimize(pair, sites.to(on), 8).value), 1e-6),
        "estimate": Trial(
            lambda on: estimate(pair[0], x.to(on), y.to(on), fit).log_likelihood, 1e-6
        ),
        "compare": Trial(lambda on: compare(vague, x.to(on), y[0].to(on)).posterior, 1e-6),
        "compare, sampled": Trial(lambda on: _evidences(sampled, x.to(on), y[0].to(on))),
        "predict": Trial(prediction, 1e-6),
        "simulate, 2 rivals": draws(pair, 200_000),
        "simulate, 3 rivals": draws(fixed, 50_000),
        "simulate, unknown": draws(vague, 2000),
        "simulate, sampled": draws(sampled, 50, n=10),
        "sequential": Trial(lambda on: _rate(runs(on, pair, many(1000)))),
        "sequential, unknown": Trial(lambda on: _rate(runs(on, vague, many(16)))),
        # Paired runs have the same fields on every device, and so must agree run by run.
        "sequential, paired": Trial(
            lambda on: runs(on, pair, many(100), paired=True, keep=True).log_posterior, 1e-6
        ),
    }


def _equation_trials(many: Callable[[int], int]) -> dict[str, Trial]:
    shared: dict[str, Any] = {"inputs": ["t"], "noise": 0.01, "parameters": {"a": 1.0, "k": 0.5}}
    formulas = "a*exp(-k*t)", "a/(1 + k*t)"
    stated = Model(mean=formulas[0], **shared)
    laws = [Model(mean=text, unknown={"a": (0, 2), "k": (0, 2)}, **shared) for text in formulas]
    times = grid([(0, 4)], 17)
    y = sample(stated, times, many(50), seed=0)

    def runs(on: torch.device) -> HitRates:
        return simulate_sequential(laws, times.to(on), [4], start=2, runs=many(16))

    return {
        "estimate, equation": Trial(
            lambda on: estimate(stated, times.to(on), y.to(on), ["a", "k"]).log_likelihood, 1e-6
        ),
        "compare, equations": Trial(lambda on: _evidences(laws, times.to(on), y[0].to(on))),
        "sequential, equations": Trial(lambda on: _rate(runs(on))),
    }


def _rate(rates: HitRates) -> tuple[Tensor | None, Tensor | None]:
    """Return a rate and its standard error, since a GPU draws other random numbers."""
    return rates.average, rates.stderr


def _evidences(models: list[Model], x: Tensor, y: Tensor) -> tuple[Tensor | None, Tensor | None]:
    found = compare(models, x, y)
    return found.log_evidence, found.evidence_error


def _timed(trial: Trial, device: torch.device) -> tuple[Any, float]:
    started = time.perf_counter()
    result = trial.call(device)
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return result, time.perf_counter() - started
