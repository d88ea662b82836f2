"""The planet models of the EPRV3 evidence challenge (Nelson and others, 2020), as a user's mean."""

import math
from typing import Any

import gpytorch
import numpy as np
import torch
from scipy import linalg
from torch import Tensor, distributions

import torchdisc as td

WIDE, NARROW = [(1.25, 1e4)], [(39.8107, 44.6684), (11.4815, 12.8825)]
_NEWTON_STEPS, _RAYLEIGH = 6, 0.2


def _velocity(xp: Any, t: Any, *orbit: Any) -> Any:
    """With `xp` NumPy or torch, for times (n, 1) and k planets."""
    log_period, log_amplitude, e, omega, phase = orbit
    mean_anomaly = 2 * math.pi * t / xp.exp(log_period) + phase
    anomaly = mean_anomaly + 0.85 * e * xp.sign(xp.sin(mean_anomaly))
    for _ in range(_NEWTON_STEPS):
        anomaly = anomaly - (anomaly - e * xp.sin(anomaly) - mean_anomaly) / (
            1 - e * xp.cos(anomaly)
        )
    cosine = xp.cos(anomaly)
    along = (cosine - e) * xp.cos(omega) - xp.sqrt(1 - e * e) * xp.sin(anomaly) * xp.sin(omega)
    return (xp.expm1(log_amplitude) * (along / (1 - e * cosine) + e * xp.cos(omega))).sum(-1)


class Planets(gpytorch.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        for name in ("log_period", "log_amplitude", "raw_eccentricity", "omega", "phase"):
            self.register_parameter(name, torch.nn.Parameter(torch.zeros(count).double()))
        self.register_constraint("raw_eccentricity", gpytorch.constraints.Interval(0.0, 1.0))

    def forward(self, x: Tensor) -> Tensor:
        e = self.raw_eccentricity_constraint.transform(self.raw_eccentricity)
        orbit = self.log_period, self.log_amplitude, e, self.omega, self.phase
        return _velocity(torch, x[:, :1], *orbit)


def model(periods: list[tuple[float, float]]) -> td.Model:
    """For sites of a time and an error bar."""
    one = torch.ones((), dtype=torch.float64)
    cycle, decay = gpytorch.kernels.PeriodicKernel().double(), gpytorch.kernels.RBFKernel().double()
    cycle.period_length, cycle.lengthscale, decay.lengthscale = 20 * one, one, 50 * one
    kernel = gpytorch.kernels.ScaleKernel(cycle * decay).double()
    kernel.outputscale = 3 * one
    steps = distributions.ExpTransform(), distributions.AffineTransform(-1, 1)
    jitter = distributions.TransformedDistribution(
        distributions.Uniform(0 * one, math.log(100) * one),
        [*steps, distributions.PowerTransform(2 * one)],
    )
    unknown = {"noise": jitter, "mean": (-1000, 1000)}
    if periods:
        unknown |= {
            "mean.log_period": np.log(periods),
            "mean.log_amplitude": (0, math.log(1000)),
            "mean.eccentricity": distributions.Weibull(_RAYLEIGH * 2**0.5 * one, 2 * one),
            "mean.omega": (0, 2 * math.pi),
            "mean.phase": (0, 2 * math.pi),
        }
    mean = Planets(len(periods)) if periods else 0.0
    return td.Model(kernel, mean=mean, noise=1.0, coordinates=1, errors=1, unknown=unknown)


def _covariance(t: np.ndarray, errors: np.ndarray) -> np.ndarray:
    lag = t[:, None] - t
    return 3 * np.exp(-2 * np.sin(np.pi * lag / 20) ** 2 - lag**2 / 5000) + np.diag(errors**2)


def record(seed: int) -> np.ndarray:
    """Times, velocities and error bars (200, 3) like the challenge's, with two planets."""
    random = np.random.default_rng(seed)
    t, errors = np.sort(600 * random.random(200)), random.uniform(0.7, 1.2, 200)
    orbits = (
        np.log([42.4, 12.1]),
        np.log1p([2.4, 2.0]),
        np.array([0.25, 0.1]),
        *random.uniform(0, 6, (2, 2)),
    )
    noise = np.linalg.cholesky(_covariance(t, np.hypot(errors, 0.6))) @ random.normal(size=200)
    return np.column_stack([t, _velocity(np, t[:, None], *orbits) + noise, errors])


def by_dynesty(
    data: np.ndarray, periods: list[tuple[float, float]], seed: int
) -> tuple[float, float]:
    """The log evidence and its error. The covariance is diagonalised only once."""
    import dynesty

    (t, y, errors), count = data.T, len(periods)
    values, vectors = linalg.eigh(_covariance(t, errors))
    low, high = np.log(periods).T

    def log_likelihood(u: np.ndarray) -> float:
        period, amplitude, e, omega, phase = u[2:].reshape(5, count)
        e = _RAYLEIGH * np.sqrt(-2 * np.log1p(e * np.expm1(-0.5 / _RAYLEIGH**2)))
        orbit = (
            low + (high - low) * period,
            amplitude * math.log(1000),
            e,
            2 * np.pi * omega,
            2 * np.pi * phase,
        )
        turned = (y - 2000 * (u[0] - 0.5) - _velocity(np, t[:, None], *orbit)) @ vectors
        variances = values + np.expm1(u[1] * math.log(100)) ** 2
        return -(turned**2 / variances + np.log(2 * np.pi * variances)).sum() / 2

    width = 2 + 5 * count
    sampler = dynesty.NestedSampler(
        log_likelihood,
        lambda u: u,
        width,
        nlive=500,
        sample="rwalk",
        periodic=range(width - 2 * count, width),
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], sampler.results.logzerr[-1]
