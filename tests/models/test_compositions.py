"""Priors from the sites, and the sums and products of base kernels."""

import numpy as np
import pytest
import torch
from gpytorch import kernels

import torchdisc as td
from tests.support import close
from torchdisc import plots
from torchdisc.botorch import Discrimination

X = td.grid([(0, 10)], 21)
Y = (2 * X[:, 0]).sin() + 0.1 * (37 * X[:, 0]).cos()
BASES = {
    "drift": kernels.RBFKernel(),
    "cycle": kernels.PeriodicKernel(),
    "line": kernels.LinearKernel(),
}


def pair(**options):
    return [td.Model(td.matern(nu), **options) for nu in (0.5, 2.5)]


@pytest.mark.slow
def test_all_stands_for_the_ranges_of_the_candidates_or_the_data():
    vague = pair(unknown="all")
    ranges = vague[0].ranges(X)
    assert ranges == {
        "lengthscale": [0.5, 10],
        "noise_ratio": [1e-4, 1],
        "variance": "any",
        "mean": "any",
    }
    assert vague[0].unknown == ["variance", "lengthscale", "noise", "mean"]
    for call in (
        lambda models: td.compare(models, X, Y).log_evidence,
        lambda models: td.Posterior(models, X, torch.stack([Y, Y**2])).log_evidence,
        lambda models: td.optimize(models, X, 5).points,
        lambda models: td.score_next(models, X[:6], X, "mutual_information", y=Y[:6]),
        lambda models: Discrimination(models, X, Y)(X[:3, None] + 0.1),
        lambda models: td.sample(models[0], X, 2, seed=0, parameters="priors"),
        lambda models: (
            td.simulate_sequential(
                models, X, [6], start=X[:3], runs=3, seed=0, keep=True
            ).observations
        ),
    ):
        close(call(vague), call(pair(unknown=ranges)), 0)
    with pytest.warns(UserWarning, match="ranges from these designs"):
        rates = td.simulate(vague, X, draws=20, seed=0)
    close(rates.confusion, td.simulate(pair(unknown=ranges), X, draws=20, seed=0).confusion, 0)
    with pytest.raises(ValueError, match=r"model.ranges\(sites\)"):
        td.simulate(pair(), X, draws=2, seed=0, truth=vague[0])


@pytest.mark.slow
def test_all_covers_a_period_and_follows_the_unit_of_data_with_error_bars():
    ranges = td.Model(kernels.PeriodicKernel()).ranges(X)
    assert (ranges["period_length"], ranges["lengthscale"]) == ([1, 10], [0.1, 10])
    found = td.compare(td.compositions(BASES, 1, unknown="all")[:2], X, Y)
    assert found.probabilities[1] > 0.5
    cycles = found.medians[1]["period_length"] / np.pi  # So short a record also allows multiples.
    close(cycles, round(cycles), 0.01)
    assert len(plots.parameter(found, "noise_ratio").patches) == 2
    with pytest.raises(ValueError, match="period_length"):
        plots.parameter(found, "period")

    def posterior(unit):
        x = torch.cat([X, torch.full_like(X, 0.1 * unit)], -1)
        return td.compare(pair(unknown="all", coordinates=1, errors=1), x, unit * Y).posterior

    close(posterior(1e3), posterior(1), 1e-5)


def test_each_composition_is_its_formula_and_takes_the_priors_that_apply():
    priors = {"cycle.lengthscale": (0.5, 2), "lengthscale": (3, 9), "period": (1, 4)}
    priors |= {"1.variance": (0.1, 10), "variance": "any"}
    models = {model.name: model for model in td.compositions(BASES, 3, unknown=priors, noise=0.1)}
    assert len(td.compositions(BASES)) == 9
    assert len(models) == 17
    matrices = {name: kernel.double()(X).to_dense() for name, kernel in BASES.items()}
    for name, model in models.items():
        close(model.kernel(X).to_dense(), eval(name, {}, matrices), 1e-6, 1e-7)
    assert models["line"].unknown == ["variance", "noise"]
    both = models["drift + cycle"]
    drawn = td.Posterior([both, models["line"]], X[:4], Y[:4]).parameters(200, seed=0)[0]
    assert drawn["0.lengthscale"].min() > 3 > 2 > drawn["1.lengthscale"].max()
    assert [
        model.name for model in td.compositions([td.matern(0.5), td.matern(1.5), BASES["line"]], 1)
    ] == ["Matern1", "Matern2", "Linear"]


@pytest.mark.parametrize(
    ("bases", "options", "message"),
    [
        (BASES, {"unknown": {"lenghtscale": (1, 2)}}, "no composition has a parameter"),
        ([], {}, "one or more"),
        (BASES["line"], {}, "list or a dictionary"),
        ([kernels.RBFKernel()] * 30, {"depth": 9}, "more than 500"),
    ],
)
def test_what_cannot_be_composed_is_refused(bases, options, message):
    with pytest.raises(ValueError, match=message):
        td.compositions(bases, **options)
