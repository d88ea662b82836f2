"""Kernels with a state-space form, each beside its formula in NumPy."""

import numpy as np
import torch
from gpytorch import kernels

import torchdisc as td


def matern(nu, lengthscale):
    def correlation(lag):
        z = np.sqrt(2 * nu) * lag / lengthscale
        return {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z * z / 3}[nu] * np.exp(-z)

    return correlation


def oscillator(period, quality):
    def correlation(lag):
        omega, eta = 2 * np.pi / period, np.emath.sqrt(1 - 1 / (4 * quality**2))
        rates = -omega / (2 * quality) + np.array([1j, -1j]) * eta * omega
        up, down = (np.exp(rate * lag) for rate in rates)
        return ((up + down) / 2 + (up - down) / (4j * eta * quality)).real

    return correlation


def stock(kernel, **values):
    kernel = kernel.double()
    for name, value in values.items():
        setattr(kernel, name, torch.tensor(value, dtype=torch.float64))
    return kernel


KERNELS = {
    "rough": (td.matern(0.5, 3.0, 2.0), lambda lag: 2 * matern(0.5, 3)(lag)),
    "stock": (stock(kernels.MaternKernel(1.5, active_dims=[0]), lengthscale=4.0), matern(1.5, 4)),
    "smooth": (td.matern(2.5, 6.0), matern(2.5, 6)),
    "ringing": (td.oscillator(5.0, 40.0), oscillator(5, 40)),
    "overdamped": (td.oscillator(5.0, 0.2), oscillator(5, 0.2)),
    "critical": (td.oscillator(5.0, 0.5), matern(1.5, 3**0.5 * 5 / (2 * np.pi))),
    "sum": (
        td.matern(0.5, 9.0)
        + td.oscillator(3.0, 8.0, 0.3)
        + stock(kernels.ConstantKernel(), constant=0.7),
        lambda lag: matern(0.5, 9)(lag) + 0.3 * oscillator(3, 8)(lag) + 0.7,
    ),
    "product": (
        (td.matern(2.5, 20.0) + td.matern(0.5, 2.0))
        * stock(kernels.CosineKernel(), period_length=2.0),
        lambda lag: (matern(2.5, 20)(lag) + matern(0.5, 2)(lag)) * np.cos(np.pi * lag / 2),
    ),
}


def record(n, seed=0, span=None):
    """Unsorted times with repeats and a long gap, and error bars, as (n, 2)."""
    random = np.random.default_rng(seed)
    times = random.uniform(0, span or n / 2, n)
    times[times > 0.8 * times.max()] += 300
    times[1 : n // 10] = times[0] if n < 30 else times[-(n // 10 - 1) :]
    return np.column_stack([times, random.uniform(0.1, 0.4, n)])


def covariance(formula, x, noise=0.0):
    return formula(abs(x[:, :1] - x[:, 0])) + np.diag(x[:, 1] ** 2 + noise)


def with_error_bars(kernel, **options):
    return td.Model(kernel, coordinates=1, errors=1, **options)
