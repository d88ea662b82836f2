"""A data set's results do not depend on the others that are weighed with it."""

import pickle

import gpytorch
import numpy as np
import pytest
import torch

import torchdisc as td
from tests.support import close
from torchdisc.inference.verdict import as_procedure
from torchdisc.models.model import as_rivals
from torchdisc.simulation.static import static_tallies
from torchdisc.simulation.truths import as_truths

X = td.grid([(0, 3)], 10)
Y = (2 * X[:, 0]).sin() + 0.1 * (17 * X[:, 0]).cos()
VAGUE = [td.Model(td.matern(nu), unknown="all") for nu in (0.5, 2.5)]
SAMPLED = [
    td.Model(td.matern(nu), noise=0.05, unknown={"lengthscale": (0.3, 3), "mean": (-1, 1)})
    for nu in (0.5, 2.5)
]
DECAYS = [
    td.Model(mean=law, inputs=["t"], noise=0.01, unknown={"a": (0.5, 2), "b": (0, 2)})
    for law in ("a*exp(-b*t)", "a/(1 + b*t)")
]


def test_ranges_from_the_data_are_each_data_sets_own_or_refused():
    alone = td.Posterior(VAGUE, X, Y).log_evidence
    moved = td.Posterior(VAGUE, torch.stack([X, X + 5]), Y).log_evidence
    close(moved, alone.expand(2, -1), 0, 1e-8)
    with pytest.raises(ValueError, match=r"data sets 0 and 1 give different.*model.ranges"):
        td.Posterior(VAGUE, torch.stack([X, 30 * X]), Y)
    with_bars = [
        td.Model(td.matern(nu), coordinates=1, errors=1, unknown="all") for nu in (0.5, 2.5)
    ]
    with pytest.raises(ValueError, match="give different"):
        td.Posterior(with_bars, torch.cat([X, 0 * X + 0.1], -1), torch.stack([Y, 30 * Y]))


def test_an_update_gives_what_all_the_data_give():
    first = pickle.loads(pickle.dumps(td.Posterior(VAGUE, X[:4], Y[:4])))
    later = first.update(X[4:7], Y[4:7]).update(X[7:], Y[7:])
    close(later.log_evidence, td.Posterior(VAGUE, X, Y).log_evidence, 0, 1e-9)


def test_a_covariates_prior_follows_all_the_data_too():
    unknown = {"lengthscale": (0.3, 3), "mean": "any"}
    models = [
        td.Model(td.matern(1.5), noise=0.1, coordinates=1, covariates=columns, unknown=unknown)
        for columns in ([], [1])
    ]
    x = torch.cat([X, X**3], -1)
    later = td.Posterior(models, x[:4], Y[:4]).update(x[4:], Y[4:])
    close(later.log_evidence, td.Posterior(models, x, Y).log_evidence, 0, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("models", [SAMPLED, DECAYS], ids=["fields", "equations"])
def test_a_sampled_evidence_among_few_data_sets_or_many(models):
    y = td.sample(models[0], X, 17, seed=0, parameters="priors")
    alone, among = (td.Posterior(models, X, some, tolerance=0.05) for some in (y[16], y))
    close(among.log_evidence[16], alone.log_evidence, 0, 1e-8)
    close(among.evidence_error[16], alone.evidence_error, 0, 1e-8)


def test_each_design_is_probed_for_its_own_cycles():
    kernel = gpytorch.kernels.PeriodicKernel()
    cycle = td.Model(kernel, noise=0.1, unknown={"period": (1, 30), "mean": (-1, 1)})
    times = torch.tensor(np.sort(np.random.default_rng(0).random(10)))[:, None]
    x = torch.stack([times, 20 * times, 0.5 * times])
    y = 2 * (2 * np.pi * x[..., 0] / 2.7).sin()
    together = td.Posterior([cycle, SAMPLED[0]], x, y).log_evidence
    for row in range(3):
        close(
            together[row], td.Posterior([cycle, SAMPLED[0]], x[row], y[row]).log_evidence, 0, 1e-7
        )


@pytest.mark.slow
@pytest.mark.parametrize("models", [SAMPLED, DECAYS], ids=["fields", "equations"])
def test_an_update_draws_anew_only_for_the_data_sets_that_need_it(models):
    y = (-X[:, 0] / 2).exp()
    # The first data set goes on as expected, and the second does not.
    further = torch.stack([y[8:9], y[8:9] + 1])
    first = td.Posterior(models, X[:8], y[:8], tolerance=0.03)
    together = first.update(X[8:9], further)
    with td.memory_budget(2**22):  # Which holds the factors of one data set, and not of eight.
        many = first.update(X[8:9], further.repeat(4, 1))
    for row in range(2):
        alone = first.update(X[8:9], further[row])
        close(together.log_evidence[row], alone.log_evidence, 0, 1e-8)
        close(together.predict(X).mean[:, row], alone.predict(X).mean[:, 0], 0, 1e-8)
    close(many.log_evidence[:2], together.log_evidence, 0, 0.1)


def test_simulated_verdicts_add_up_over_any_split_of_the_draws():
    rivals, prior = as_rivals(DECAYS), X.new_tensor([0.5, 0.5])
    truths = as_truths(None, DECAYS, rivals)

    def tallies(start, stop):
        draws = range(start, stop)
        return static_tallies(rivals, prior, X[1:3], truths, draws, 0, as_procedure(rivals))

    close(sum(tallies(start, start + 10) for start in range(0, 80, 10)), tallies(0, 80), 0)
