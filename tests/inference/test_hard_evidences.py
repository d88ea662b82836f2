"""Peaks, ridges and plateaus: an evidence is within its stated error, or says it is unsettled."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdisc as td
from tests.hard_evidences import CASES, oral, plateau, ridge
from tests.support import array, close
from torchdisc.inference.integral.effort import Precision
from torchdisc.inference.integral.evidence import evidence, integrands_for
from torchdisc.models.model import as_rivals


def test_the_grids_agree_with_values_computed_elsewhere():
    close([oral().log_evidence(), ridge().log_evidence()], [-4.909, 61.184], 0, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("two peaks", 20),
        ("six peaks", 2),
        ("ridge, noise 1e-6", 4),
        ("plateau over 99.7%", 2),
        ("plateau over 99.99999%", 10),
        ("change point", 4),
    ],
)
def test_the_stated_error_covers(name, seeds):
    misses, errors = CASES[name]().misses(range(seeds))
    assert errors.max() < 0.02
    assert (np.abs(misses) < 5 * errors).all()
    assert stats.binom.sf((np.abs(misses) > 2 * errors).sum() - 1, seeds, 0.1) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [ridge(1e-14), plateau(1e9, "a*exp(-(x - m - 1e8)^2/0.08)", shift=1e8)],
    ids=["thin ridge", "a line that no site points to"],
)
def test_what_cannot_be_resolved_is_said_to_be_unsettled(case):
    with pytest.warns(UserWarning, match="It is unsettled"):
        misses, errors = case.misses([0])
    assert 0.1 < errors[0] < np.inf
    assert abs(misses[0]) < 2 * errors[0]


def test_a_constant_without_effect_is_no_cause_for_doubt():
    found = td.Posterior(ridge().models, [[0.0]] * 2, [1.0005, 0.999])
    close(found.log_evidence[0], stats.norm(1, 1e-3).logpdf([1.0005, 0.999]).sum(), 0, 0.01)
    assert found.evidence_error[0] < 0.01


def test_simulations_find_both_peaks_of_a_symmetric_law():
    case = oral()
    x, y = torch.tensor(case.x)[:, None], torch.tensor(case.y)
    integrand = integrands_for(as_rivals(case.models), x)[0]
    for seed in range(8):
        found = evidence(integrand, x[None], y[None, None], precision=Precision(seed=seed))
        close(found.log, -4.909, 0, 0.15)


@pytest.mark.parametrize(
    ("formula", "is_nonlinear", "is_ambiguous"),
    [
        ("a + b*x", False, False),
        ("a*exp(-b*x)", True, False),
        ("a*x/(b + x)", True, False),
        ("a*b*x", True, True),
        ("exp(-a*x) + exp(-b*x)", True, True),
        ("a*exp(-(b - 1)^2*x)", True, True),
    ],
)
def test_the_probe_tells_laws_that_have_twins(formula, is_nonlinear, is_ambiguous, device):
    model = td.Model(mean=formula, inputs=["x"], noise=1, unknown=dict.fromkeys("ab", (0, 3)))
    sites = td.grid([(0.1, 4)], 12).to(device)
    coordinates = integrands_for(as_rivals([model] * 2), sites)[0].sampling
    assert (coordinates.is_nonlinear, coordinates.is_ambiguous) == (is_nonlinear, is_ambiguous)


@pytest.mark.parametrize(
    ("formula", "has_many"), [("sin(1000*x/a)", True), ("x/(a - 1 + x)", False)]
)
def test_a_steep_mean_is_not_taken_for_one_that_oscillates(formula, has_many):
    model = td.Model(mean=formula, inputs=["x"], noise=1, unknown={"a": (1, 5000)})
    coordinates = integrands_for(as_rivals([model] * 2), td.grid([(0.1, 1)], 12))[0].sampling
    assert (sum(coordinates.cycles) > 100, coordinates.has_many_peaks) == (True, has_many)


@pytest.mark.parametrize("x", [[], [[0.0]]], ids=["no data", "data that say nothing"])
def test_information_under_the_priors(x):
    options = {"inputs": ["x"], "noise": 0.0025, "unknown": {"a": (0, 2)}}
    models = [td.Model(mean=law, **options) for law in ("exp(-a*x)", "1/(1 + a*x)")]
    a, outcomes = np.linspace(0, 2, 2001)[:, None], np.linspace(-0.4, 1.4, 901)
    sites = td.grid([(0.5, 4)], 8)
    expected = []
    for site in array(sites[:, 0]):
        means = np.exp(-a * site), 1 / (1 + a * site)
        joint = np.array([stats.norm(mean, 0.05).pdf(outcomes).sum(0) for mean in means])
        joint /= joint.sum()
        expected.append(special.rel_entr(joint, joint.sum(0) / 2).sum())
    close(expected[3], 0.209, 0, 1e-3)
    x = torch.tensor(x, dtype=torch.float64).view(-1, 1)
    found = td.score_next(models, x, sites, "mutual_information", y=1 + x[:, 0])
    close(found, expected, 0, 0.02 if len(x) else 0.003)
    at = td.Posterior(models, x, 1 + x[:, 0]).predict(sites)
    close(at.draws(64).mean[0, :, 0].mean(0), -(-2 * sites[:, 0]).expm1() / 2 / sites[:, 0], 0.1)
