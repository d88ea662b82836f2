"""More objects as a user would keep them: those in the middle of their work, and rarer options."""

import gzip
import pickle
from pathlib import Path

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

import torchdisc as td
from tests.release.pickled import DECAYED, FRESH, X, Y, known_pair
from tests.release.surface import decays
from torchdisc import criteria
from torchdisc.botorch import Discrimination

STUDY = Path(__file__).parents[1] / "study" / "format_3" / "out"
BOTH = torch.stack([DECAYED, 1 - DECAYED], dim=-1)
WITH_COVARIATE = torch.cat([X, (3 * X).cos()], dim=-1)


def stepped(runs):
    return torch.cat([runs.observe([5]), runs.posterior.probabilities], dim=-1)


def asked(campaign):
    return torch.cat([campaign.scores().nan_to_num(neginf=-1), campaign.ask().flatten()])


def forecast(predictions):
    parts = predictions.mean, predictions.variance, predictions.draws(2).mean
    return torch.cat([part.flatten() for part in parts])


def updated(posterior):
    return posterior.update(FRESH[:1], [0.3]).predict(FRESH).mean


def scored(criterion):
    return td.score(known_pair(), X[::2], criterion)


READINGS = {
    "unknown_runs": stepped,
    "equation_runs": stepped,
    "outside_truth_runs": stepped,
    "runs_posterior": updated,
    "known_runs_posterior": updated,
    "pending": asked,
    "lookahead": asked,
    "static": asked,
    "mapping": asked,
    "rule_of_ones_own": asked,
    "outputs_campaign": asked,
    "fitted_equations": asked,
    "predictions": forecast,
    "known_predictions": lambda predictions: predictions.mean + predictions.variance,
    "batch_posterior": updated,
    "awaiting_posterior": updated,
    "criteria": lambda kept: torch.stack([scored(criterion) for criterion in kept]),
    "pending_acquisition": lambda acquisition: acquisition(FRESH.view(6, 1, 1)),
    "equation_acquisition": lambda acquisition: acquisition(FRESH.view(6, 1, 1)),
    "adopted": lambda model: td.log_likelihood(model, X, Y),
    "exported": lambda kernel: kernel(X).to_dense().detach(),
    "effects": lambda comparison: td.log_likelihood(comparison.models[0], WITH_COVARIATE, Y),
    "results": lambda results: torch.tensor(results.results["hit_rate"].to_numpy()),
}
SAMPLED = ("equation_runs", "equation_acquisition")
"""These readings rest on sampled evidences, and so agree only within their errors."""


def spread(at):
    return at.variance.sum(0)


def vague_pair():
    unknown = {"lengthscale": (0.3, 3), "variance": "any", "mean": "any"}
    return [td.Model(td.matern(nu), noise=0.1, unknown=unknown) for nu in (0.5, 2.5)]


def two_outputs():
    options = {"inputs": ["t"], "noise": {"u": 0.01, "v": 0.02}, "parameters": {"k": 0.5}}
    laws = ("exp(-k*t)", "1/(1 + k*t)")
    return [td.Model(mean={"u": law, "v": f"1 - {law}"}, **options) for law in laws]


def under_way(models, **options):
    runs = td.Runs(models, X, runs=2, seed=0, **options)
    runs.observe([0, 3, 9])
    runs.observe([7])
    return runs


def told(models, y=Y, pending=None, **options):
    campaign = td.Campaign(models, FRESH, **options)
    campaign.tell(X[::3], y[::3])
    if pending is None:
        campaign.ask()
    else:
        campaign.add_pending(pending)
    return campaign


def objects():
    pair, vague = known_pair(), vague_pair()
    gp = SingleTaskGP(X, Y[:, None], 0.01 + X / 100, input_transform=Normalize(1))
    on_one_axis = td.Model(gpytorch.kernels.RBFKernel(active_dims=[0]), noise=0.1)
    trends = [
        td.Model(td.matern(1.5), noise=0.1, coordinates=1, covariates=used, unknown={"mean": "any"})
        for used in ([1], [])
    ]
    awaiting = [td.Model(td.matern(nu), unknown="all") for nu in (0.5, 2.5)]
    return {
        "unknown_runs": under_way(vague),
        "equation_runs": under_way(decays()),
        "outside_truth_runs": under_way(pair, truth=td.Model(td.matern(1.5), noise=0.1)),
        "runs_posterior": under_way(vague).posterior,
        "known_runs_posterior": under_way(pair).posterior,
        "pending": told(vague),
        "lookahead": told(pair, criterion="lookahead", size=7),
        "static": told(pair, criterion="kl"),
        "mapping": told(pair, criterion="kriging_variance"),
        "rule_of_ones_own": told(pair, criterion=criteria.Incremental(spread)),
        "outputs_campaign": told(two_outputs(), BOTH),
        # The site that the release asked for, whose rule did not allow for the fit's uncertainty.
        "fitted_equations": told(decays(False), DECAYED, FRESH[1:2], fit=["a", "b"]),
        "predictions": td.Posterior(vague, X, Y).predict(FRESH),
        "known_predictions": td.Posterior(pair, X, Y).predict(FRESH),
        "batch_posterior": td.Posterior(vague, X[:6], BOTH.T[:, :6]).update(X[6:], BOTH.T[:, 6:]),
        "awaiting_posterior": td.Posterior(awaiting, X, Y),
        "criteria": [
            criteria.KrigingVariance(FRESH, augmented=True),
            criteria.IntegratedMseGap(FRESH),
            criteria.Lp(3),
            criteria.Ds(),
            criteria.WorstCase("kl", {1: {"lengthscale": criteria.Range(0.5, 2)}}),
        ],
        "pending_acquisition": Discrimination(pair, X, Y, X_pending=FRESH[:1] + 0.05),
        "equation_acquisition": Discrimination(decays(), X, DECAYED),
        "adopted": td.Model(gp),
        "exported": td.compare([on_one_axis, pair[0]], X, Y, fit=["noise"]).models[0].kernel,
        "effects": td.compare(trends, WITH_COVARIATE, Y),
        "results": td.load_results(STUDY),
    }


def store(path):
    with gzip.open(path, "wb") as file:
        pickle.dump(objects(), file)
