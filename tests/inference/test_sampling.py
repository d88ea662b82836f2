"""Sampled evidences and their errors, against closed forms and dense scans."""

import math

import gpytorch
import numpy as np
import pytest
import torch
from scipy import linalg, special, stats
from torch import distributions

import torchdisc as td
from tests.support import array, close, scipy_matern
from torchdisc import compiled
from torchdisc.inference.integral.effort import Precision
from torchdisc.inference.integral.evidence import evidence
from torchdisc.inference.integral.integrand import integrand_for
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.models.model import as_process

NULL = td.Model(td.matern(0.5), noise=1.0)


class Wave(torch.nn.Module):
    """Nothing in its names says what they are."""

    def __init__(self):
        super().__init__()
        self.a, self.b, self.c = (torch.nn.Parameter(torch.ones(1).double()) for _ in range(3))

    def forward(self, x):
        return self.a * torch.cos(2 * math.pi * x[:, 0] / self.b.exp() + self.c)


WAVE = {"mean.a": (0, 3), "mean.b": (0, math.log(30)), "mean.c": (0, 2 * math.pi)}
WHITE = td.Model(td.NuggetKernel(), mean=Wave(), unknown=WAVE)


def wave_data(amplitude, period, seed, n=40):
    random = np.random.default_rng(seed)
    t = np.sort(300 * random.random(n))
    return t, amplitude * np.cos(2 * np.pi * t / period + 0.1) + random.normal(size=n)


def wave_evidence(t, y):
    """The amplitude in closed form, and the period and the phase by dense rules."""
    step = 1 / 300 / 60
    frequency, phase = np.arange(1 / 30 + step / 2, 1, step), np.arange(64) * 2 * np.pi / 64
    waves = np.exp(2j * np.pi * np.outer(frequency, t))
    overlap = np.outer(waves @ y, np.exp(1j * phase)).real
    norm = (len(t) + np.outer((waves**2).sum(1), np.exp(2j * phase)).real) / 2
    centre, root = overlap / norm, np.sqrt(norm)
    inside = (special.ndtr((3 - centre) * root) - special.ndtr(-centre * root)).clip(1e-300)
    log = centre * overlap / 2 + np.log(np.sqrt(2 * np.pi) * inside / root / 3)
    weights = step / frequency[:, None] / math.log(30) / 64
    return special.logsumexp(log, b=weights) + stats.norm.logpdf(y).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("amplitude", "period"), [(2.0, 1.3), (0.8, 7.0)])
def test_a_period_in_a_mean_with_one_peak_or_many(amplitude, period):
    t, y = wave_data(amplitude, period, 0)
    found = td.compare([WHITE, NULL], t[:, None], y)
    assert found.evidence_error[0] < 0.03
    close(found.log_evidence[0], wave_evidence(t, y), 0, 0.05)
    assert not found.rejected[0]
    if amplitude > 1:
        # The phase lies across the ends of its range.
        (low, high), median = found.intervals[0]["mean.c"], found.medians[0]["mean.b"]
        assert high - low < 2
        assert low % (2 * math.pi) > high % (2 * math.pi)
        close(math.exp(median), period, 2e-3)


def test_the_probe_finds_cycles_and_circles_without_names():
    sites = td.grid([(0, 300)], 48) + torch.arange(48).sin().unsqueeze(-1)
    coordinates = integrand_for(as_process(WHITE), sites).sampling
    assert coordinates.is_circular.tolist() == [False, False, True]
    # The integral of (the times' root mean square) / period over log period.
    close(coordinates.cycles, [0, 300 / 3**0.5 * (1 - 1 / 30), 0], 0.1)


@pytest.mark.slow
def test_a_period_in_a_kernel_over_a_long_record():
    random, n = np.random.default_rng(0), 24
    t = np.sort(800 * random.random(n))
    y = 2 * np.sin(2 * np.pi * t / 2.7) + 0.3 * random.normal(size=n)
    kernel = gpytorch.kernels.PeriodicKernel().double()
    kernel.lengthscale = torch.tensor(2.0).double()
    cycle = td.Model(kernel, noise=0.1, unknown={"period": (1, 30)})
    step = 1 / 800 / 100
    frequency = np.arange(1 / 30 + step / 2, 1, step)
    logs = []
    for part in np.array_split(frequency, 20):
        matrices = np.exp(
            -(np.sin(np.pi * part[:, None, None] * (t[:, None] - t)) ** 2)
        ) + 0.1 * np.eye(n)
        squares = np.linalg.solve(matrices, np.tile(y, (len(part), 1))[..., None])[..., 0] @ y
        logs.append(-(squares + np.linalg.slogdet(2 * np.pi * matrices)[1]) / 2)
    expected = special.logsumexp(np.concatenate(logs), b=step / frequency / math.log(30))
    close(td.Posterior([cycle, NULL], t[:, None], y).log_evidence[0], expected, 0, 0.03)


def linear(width, count, n=30):
    """A model whose sampled coefficients also have a closed form, data from it, and that form."""
    random = np.random.default_rng(width)
    x = random.normal(size=(n, width))
    prior = {"mean.weights": distributions.Normal(0.0, 2.0)}
    model = td.Model(
        td.matern(1.5), mean=gpytorch.means.LinearMean(width, bias=False), noise=0.1, unknown=prior
    )
    law = stats.multivariate_normal(cov=scipy_matern(x, x, 1.5) + 0.1 * np.eye(n) + 4 * x @ x.T)
    y = law.rvs(count, random).reshape(count, n)
    return model, x, y, law.logpdf(y)


@pytest.mark.slow
@pytest.mark.parametrize("width", [8, 20])
def test_many_unknowns(width, device):
    model, x, y, expected = linear(width, 1)
    found = td.Posterior([model, NULL], torch.tensor(x, device=device), y[0], tolerance=0.05)
    assert found.evidence_error[0] <= 0.05
    close(found.log_evidence[0], expected, 0, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("is_for_real_data", [False, True])
def test_about_95_percent_of_the_misses_lie_within_two_errors(is_for_real_data):
    model, x, y, expected = linear(4, 120)
    x, y, misses = torch.tensor(x), torch.tensor(y), []
    integrand = integrand_for(as_process(model), x)
    for seed, part in enumerate(torch.arange(120).chunk(40)):
        found = evidence(
            integrand, x[None], y[None, part], precision=Precision(is_for_real_data, None, seed)
        )
        misses.append(array(found.log - torch.tensor(expected)[part]) / array(found.error))
    sizes = np.abs(np.concatenate(misses))
    assert (sizes < 2).mean() >= 0.88
    assert 0.4 < np.median(sizes) < 0.9


def test_tolerance_seed_progress_and_batches():
    model, x, y, expected = linear(3, 2)
    steps = []
    with td.progress(steps.append):
        close_ = td.compare([model, NULL], x, y[0], tolerance=0.001)
    assert close_.evidence_error[0] <= 0.001
    close(close_.log_evidence[0], expected[0], 0, 0.003)
    assert any("draws" in text for text in steps)
    first, again, other = (td.Posterior([model, NULL], x, y, seed=seed) for seed in (1, 1, 2))
    close(again.log_evidence, first.log_evidence, 0)
    assert (other.log_evidence[:, 0] != first.log_evidence[:, 0]).all()
    close(td.Posterior([model, NULL], x, y[1], seed=1).log_evidence, first.log_evidence[1], 0, 1e-8)
    with pytest.raises(ValueError, match="tolerance"):
        td.compare([model, NULL], x, y[0], tolerance=0)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(
    "priors",
    [
        {"noise": (1e-3, 1), "mean": (-2, 2)},
        {"variance": (0.1, 10), "mean": "any"},
        {"lengthscale": (0.3, 3), "variance": (0.1, 10), "noise_ratio": (1e-3, 1), "mean": "any"},
        {"nu": (0.5, 3), "mean": (-2, 2)},
    ],
)
def test_each_route_to_the_likelihood_against_scipy(priors, backend, uniform):
    if backend == "numba":
        pytest.importorskip("numba")
    x, y = uniform(2, 9, 3), uniform(2, 2, 9)
    model = td.Model(td.matern(1.5), noise=0.05, coordinates=2, errors=2, unknown=priors)
    integrand = integrand_for(as_process(model), x[0])
    u = uniform(4, 3, len(integrand.unknowns.axes))
    with compiled.backend(backend):
        likelihoods = Likelihoods(integrand, x, y)
        found, shared = likelihoods(torch.arange(4, device=u.device), u), likelihoods.shared(u[3])
    close(shared[3], found[3])
    contrasts = linalg.null_space(np.ones((1, 9))) if priors["mean"] == "any" else np.eye(9)
    for row, value in np.ndindex(4, 3):
        stated = {key: float(v) for key, v in integrand.at(u[row, value]).values.items()}
        sites = array(x[row // 2])
        covariance = scipy_matern(sites[:, :2], sites[:, :2], **stated) + np.diag(
            stated["noise"] + sites[:, 2] ** 2
        )
        centred = (array(y.flatten(0, 1)[row]) - stated["mean"]) @ contrasts
        close(
            found[row, value],
            stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts).logpdf(centred),
            1e-8,
        )


def test_a_transformed_prior_keeps_to_the_support_of_its_base():
    steps = [distributions.ExpTransform(), distributions.AffineTransform(-1.0, 1.0)]
    prior = distributions.TransformedDistribution(distributions.Uniform(0.0, math.log(9)), steps)
    unknowns = as_process(td.Model(td.matern(0.5), unknown={"noise": prior})).unknowns
    shares = torch.tensor([[0.1], [0.5], [0.999]]).double()
    found = unknowns.axes[0].prior.coordinate(unknowns.quantile(shares)).exp()
    close(found, 9**shares - 1, 1e-3)


@pytest.mark.slow
def test_sequential_runs_among_sampled_rivals_settle_and_recognise_a_cycle():
    bases = {"drift": gpytorch.kernels.RBFKernel(), "cycle": gpytorch.kernels.PeriodicKernel()}
    priors = {
        "lengthscale": (0.3, 3),
        "period": (1, 3),
        "noise_ratio": (1e-3, 0.1),
        "variance": "any",
    }
    models, sites = td.compositions(bases, unknown=priors)[:3], td.grid([(0, 8)], 41)
    rates = td.simulate_sequential(
        models, sites, [14], start=sites[::20], runs=8, seed=0, truth=models[1]
    )
    assert not rates.failed_fits.any()
    assert rates.confusion[0, 0, 1] > 0.7
