import pickle

import mpmath
import pytest
import torch

import torchdisc as td
from tests.study.support import write
from tests.support import close
from torchdisc.models.model import as_process
from torchdisc.models.pairs import Pairs
from torchdisc.study.file.building import build_models
from torchdisc.study.file.reading import read_study
from torchdisc.study.file.sites import Layout, SourcedRows

LAGS = [0.0, 1e-9, 1e-3, 0.07, 0.3, 1.0, 4.7, 60.0, 1e4]


@mpmath.workdps(60)
def exact(lag, period, quality):
    omega, quality = 2 * mpmath.pi / period, mpmath.mpf(quality)
    eta = mpmath.sqrt(1 - 1 / (4 * quality**2))
    phase = eta * omega * lag
    wave = mpmath.cos(phase) + omega * lag / (2 * quality) * mpmath.sinc(phase)
    return mpmath.re(mpmath.exp(-omega * lag / (2 * quality)) * wave)


@pytest.mark.parametrize("quality", [1e-6, 0.1, 0.5 - 1e-9, 0.5, 0.5 + 1e-9, 0.51, 3, 1e4])
def test_the_correlation_is_its_formula_on_either_side_of_critical_damping(quality, tensor):
    kernel, lags = td.oscillator(2.5, quality, 3.0), tensor(LAGS)[:, None]
    expected = [3 * float(exact(lag, 2.5, quality)) for lag in LAGS]
    close(as_process(kernel).covariance(Pairs(lags[:1], lags))[0], expected, 0, 1e-11)
    close(kernel.to(lags.device)(lags).to_dense()[0], expected, 0, 1e-11)
    close(kernel(lags, diag=True), [3.0] * len(LAGS))


@pytest.mark.parametrize("quality", [0.2, 0.5, 3.0])
def test_slopes_in_the_parameters(quality, tensor):
    values = {
        "period": tensor([2.5]).requires_grad_(),
        "quality": tensor([quality]).requires_grad_(),
    }
    process, lags = as_process(td.oscillator(1, 1)).with_values(values), tensor(LAGS[:7])[:, None]
    slopes = torch.autograd.grad(
        process.covariance(Pairs(lags[:1], lags)).sum(), [*values.values()]
    )

    def total(period, quality):
        return sum(exact(lag, period, quality) for lag in LAGS[:7])

    with mpmath.workdps(60):
        expected = [
            mpmath.diff(total, (2.5, quality), order, h=1e-15) for order in ((1, 0), (0, 1))
        ]
    close(torch.cat(slopes), list(map(float, expected)), 1e-8)


def test_it_keeps_its_values_through_models_pickles_and_study_files(tmp_path):
    expected = {"variance": 0.3, "period": 809.0, "quality": 12.0, "noise": 0.0, "mean": 0.0}
    model = td.Model(td.oscillator(809, 12, 0.3))
    stated = 'kernel = "oscillator"\nperiod = 809\nquality = 12\nvariance = 0.3'
    study = read_study(write(tmp_path, f"[[models]]\n{stated}"), needs_rivals=False)
    sites = SourcedRows(torch.zeros(1, 1), ["t"], "sites", [None])
    (built,) = build_models(study, sites, Layout(["t"]))
    exported = td.Model(td.compare([model, td.matern(0.5)], [[0.0]], [0.1]).models[0].kernel)
    for same in (model, pickle.loads(pickle.dumps(model)), exported, built):
        assert same.hyperparameters == pytest.approx(expected, rel=1e-14)
    assert b"covariance" not in pickle.dumps(model)


def test_ranges_from_the_sites_cover_its_period_and_quality():
    ranges = td.Model(td.oscillator(1, 1)).ranges(td.grid([(0, 100)], 101))
    assert (ranges["period"], ranges["quality"]) == ([2.0, 100.0], [1.0, 100.0])


@pytest.mark.parametrize("arguments", [(0, 1), (1, -1), (1, float("inf")), (1, 1, 0), ("1", 1)])
def test_bad_values_are_refused(arguments):
    with pytest.raises(ValueError, match="must be"):
        td.oscillator(*arguments)


def test_it_needs_one_axis():
    with pytest.raises(ValueError, match="one axis, and the sites have 2"):
        td.log_likelihood(td.oscillator(1, 1), [[0.0, 1.0]], [0.0])
    kernel = td.oscillator(3, 2)
    kernel.active_dims = torch.tensor([1])
    found = td.log_likelihood(kernel, [[5.0, 0.0], [9.0, 1.0]], [0.3, 0.1])
    close(found, td.log_likelihood(td.oscillator(3, 2), [[0.0], [1.0]], [0.3, 0.1]))
