"""Equations whose posteriors have several peaks, a ridge or a plateau, with evidences by NumPy."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import torchdisc as td


class Case(NamedTuple):
    formula: str
    unknown: dict
    noise: float
    x: np.ndarray
    y: np.ndarray
    log_evidence: Callable[[], float]

    @property
    def models(self):
        """The equation, and a rival that takes no work."""
        options = {"inputs": ["x"], "noise": self.noise}
        return [
            td.Model(mean=self.formula, unknown=self.unknown, **options),
            td.Model(mean="0*x", **options),
        ]

    def misses(self, seeds):
        """For each seed, how far the log evidence is off, and its stated error."""
        found = [td.Posterior(self.models, self.x[:, None], self.y, seed=seed) for seed in seeds]
        logs, errors = np.array([(one.log_evidence[0], one.evidence_error[0]) for one in found]).T
        return logs - self.log_evidence(), errors


def _table(name):
    return np.loadtxt(Path(__file__).parent / "faults" / name, delimiter=",", skiprows=1).T


def _middles(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _log_likelihood(mean, y, noise):
    return stats.norm(mean, noise**0.5).logpdf(y).sum(-1)


def _log_mean(logs):
    return special.logsumexp(logs) - np.log(logs.size)


def _over_a_factor(shape, y, noise, highest):
    """The log-likelihood of `shape` times a factor that is uniform from 0 to `highest`."""
    deviation = (noise / (shape**2).sum(-1)) ** 0.5
    best = shape @ y * deviation**2 / noise
    inside = special.ndtr((highest - best) / deviation) - special.ndtr(-best / deviation)
    width = np.sqrt(2 * np.pi) * deviation * inside / highest
    return _log_likelihood(best[..., None] * shape, y, noise) + np.log(width + 1e-300)


def oral():
    """Swapping the two rates gives a second peak."""
    x, y = _table("oral.csv")

    def log_evidence():
        s, t = np.meshgrid(_middles(0, 1, 601), _middles(0, 1, 600))
        ka, ke = 3 * s[..., None] ** 2, 3 * t[..., None] ** 2
        shape = ka / (ka - ke) * (np.exp(-ke * x) - np.exp(-ka * x))
        return _log_mean(_over_a_factor(shape, y, 0.04, 100) + np.log(4 * s * t))

    formula = "A*ka/(ka - ke)*(exp(-ke*x) - exp(-ka*x))"
    return Case(formula, {"A": (0, 100), "ka": (0, 3), "ke": (0, 3)}, 0.04, x, y, log_evidence)


def three_lines():
    """Any order of the three places gives a peak."""
    x, places = np.linspace(0, 10, 21), (2, 5, 7.5)

    def lines(*places):
        return sum(np.exp(-((x - place) ** 2)) for place in places)

    y = lines(*places) + 0.1 * np.random.default_rng(4).normal(size=len(x))

    def log_evidence():
        grid = np.meshgrid(*(_middles(place - 0.5, place + 0.5, 40) for place in places))
        logs = _log_likelihood(lines(*(axis[..., None] for axis in grid)), y, 0.01)
        return _log_mean(logs) + np.log(6 / 10**3)

    formula = " + ".join(f"exp(-(x - {name})^2)" for name in "abc")
    return Case(formula, dict.fromkeys("abc", (0, 10)), 0.01, x, y, log_evidence)


def ridge(noise=1e-6):
    """The data settle only the product k of two constants, whose density is log(9/k)/9."""
    x, y = _table("decay.csv")
    if noise != 1e-6:
        y = np.exp(-0.6 * x) + noise**0.5 * np.random.default_rng(0).normal(size=len(x))

    def log_evidence():
        reach = 20 * noise**0.5
        k = _middles(0.6 - reach, 0.6 + reach, 2000)
        logs = _log_likelihood(np.exp(-k[:, None] * x), y, noise) + np.log(np.log(9 / k) / 9)
        return _log_mean(logs) + np.log(2 * reach)

    return Case("exp(-a*b*x)", dict.fromkeys("ab", (0, 3)), noise, x, y, log_evidence)


def plateau(width, formula="a*exp(-(x - m)^2/0.08)", shift=0.0):
    """A narrow line whose place m lies somewhere in a range this wide."""
    x = np.linspace(499, 501, 21)
    y = np.exp(-((x - 500.2) ** 2) / 0.08) + 0.1 * np.random.default_rng(1).normal(size=len(x))

    def log_evidence():
        shape = np.exp(-((x - _middles(498.5, 501.5, 3000)[:, None]) ** 2) / 0.08)
        return _log_mean(_over_a_factor(shape, y, 0.01, 3)) + np.log(3 / width)

    low = 500 - shift - 0.37 * width
    return Case(formula, {"a": (0, 3), "m": (low, low + width)}, 0.01, x, y, log_evidence)


def change_point():
    """The likelihood is level between any two sites."""
    x, y = _table("step.csv")

    def log_evidence():
        sides = [(y[x < cut], y[x >= cut]) for cut in _middles(0, 39, 39)]
        logs = [sum(_over_a_factor(0 * part + 1, part, 0.02, 5) for part in two) for two in sides]
        return _log_mean(np.array(logs))

    unknown = {"a": (0, 5), "b": (0, 5), "c": (0, 39)}
    return Case("where(x < c, a, b)", unknown, 0.02, x, y, log_evidence)


CASES = {
    "two peaks": oral,
    "six peaks": three_lines,
    "ridge, noise 1e-4": partial(ridge, 1e-4),
    "ridge, noise 1e-6": ridge,
    "ridge, noise 1e-8": partial(ridge, 1e-8),
    "plateau over 99.7%": partial(plateau, 1e3),
    "plateau over 99.99999%": partial(plateau, 3e7),
    "change point": change_point,
}
