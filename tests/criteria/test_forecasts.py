"""What every form of forecast must do, whatever the rivals."""

import numpy as np
import pytest
import torch

import torchdisc as td
from tests.support import close
from torchdisc.botorch import Discrimination
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION, Screen, _Sobol
from torchdisc.criteria.next_site import posterior_scores
from torchdisc.inference.posterior.forecasts import Forecaster, subsets
from torchdisc.inference.posterior.mixtures import NormalMixture
from torchdisc.inference.posterior.predictions import committee
from torchdisc.inference.sobol import SobolStore

X = torch.tensor([[0.2], [0.7], [1.1], [1.9], [2.8]], dtype=torch.float64)
Y = torch.tensor([1.7, 1.2, 1.0, 0.5, 0.35], dtype=torch.float64)
SITES = td.grid([(0.05, 4)], 24)
LAWS = "a*exp(-k*t)", "a/(1 + k*t)"
CONSTANTS = {"inputs": ["t"], "unknown": {"a": (0.5, 4), "k": (0.1, 2)}}
RIVALS = {
    "known": [td.Model(td.matern(nu), noise=0.01) for nu in (0.5, 2.5)],
    "fields": [
        td.Model(td.matern(nu), noise=0.01, unknown={"lengthscale": (0.3, 3), "mean": "any"})
        for nu in (0.5, 2.5)
    ],
    "equations": [td.Model(mean=law, noise=0.01, **CONSTANTS) for law in LAWS],
    "outputs": [
        td.Model(mean={"p": law, "q": "k*t"}, noise={"p": 0.01, "q": 0.04}, **CONSTANTS)
        for law in LAWS
    ],
}


@pytest.fixture(params=RIVALS, scope="module")
def state(request):
    y = torch.stack([Y, 0.7 * X[:, 0]], -1) if request.param == "outputs" else Y
    return td.Posterior(RIVALS[request.param], X, y)._state


def test_imagined_outcomes_leave_the_probabilities_as_they_are_on_average(state):
    forecaster = Forecaster(state, subsets(state, 32)[0], state.sites(SITES[None, 5:7]))
    close(forecaster.share.sum(), 1.0)
    close((forecaster.probability * forecaster.share).sum(-1), state.probability, 0, 0.05)


@pytest.mark.parametrize("waiting", [0, 2])
def test_a_committee_has_the_shape_and_the_centre_of_the_forecast(state, waiting):
    # Among the data, since pending outcomes do not reweigh the members as they do the forecast.
    sites = state.sites(SITES[None, :12])
    pending = state.sites(SITES[None, 5 : 5 + waiting]) if waiting else None
    mean = Forecaster(state, subsets(state, 64)[0], pending).moments(sites).mean.flatten(1, 2)
    members = committee(state, sites, pending, 64)
    assert members.mean.shape == members.variance.shape == (2, 64, *mean.shape[1:])
    close(members.mean.mean((1, 2)), mean.mean(1), 0, 0.1)


def test_a_shortlist_keeps_the_best_site_that_is_usable(state):
    sites, usable = state.sites(SITES[None]), (torch.arange(len(SITES)) % 5 > 0)[None]
    full = posterior_scores(MUTUAL_INFORMATION, state, sites, None, 16)
    screened = posterior_scores(MUTUAL_INFORMATION, state, sites, None, 16, Screen(usable))
    assert 0 < screened.isfinite().sum() < usable.sum()
    assert (screened[~usable] == -torch.inf).all()
    assert full[0, screened.argmax()] > 0.9 * full[usable].max()


@pytest.mark.parametrize("log_odds", [25, 35, 300])
def test_sampled_information_tends_to_a_divergence_as_a_rival_becomes_certain(log_odds):
    gaps = torch.tensor([0.1, 0.3, 0.5], dtype=torch.float64).view(1, 3, 1, 1)
    unit = torch.ones_like(gaps)
    mixtures = [NormalMixture(centres, unit[..., 0], unit) for centres in (0 * gaps, gaps)]
    probability = gaps.new_tensor([[0], [-log_odds]]).softmax(0)
    found = _Sobol((1,), 0, 4096, 1, 1, SobolStore(gaps.device))(mixtures, probability)
    close(found[0] / probability[1], gaps.flatten() ** 2 / 2, 0.01)


def test_equations_are_scored_jointly_by_predictive_kl():
    acquisition = Discrimination(RIVALS["equations"], X, Y, "predictive_kl")
    expected = td.score_next(RIVALS["equations"], X, SITES, "predictive_kl", y=Y)
    close(acquisition(SITES.unsqueeze(1)), expected)
    batch = SITES[[3, 20, 11]]
    close(acquisition(batch.flip(0)), acquisition(batch))
    assert np.isfinite(acquisition(batch).item())
