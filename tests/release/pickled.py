"""Objects as a user would keep them. Under a release, `store` writes that release's file."""

import gzip
import pickle

import gpytorch
import torch

import torchdisc as td
from tests.release.surface import decays
from torchdisc.botorch import Discrimination
from torchdisc.criteria import Ds, WorstCase

X = td.grid([(0, 3)], 10)
Y = (2 * X[:, 0]).sin() + 0.1 * (17 * X[:, 0]).cos()
FRESH = X[:6] + 0.11
DECAYED = (-X[:, 0] / 2).exp() + 0.1 * (17 * X[:, 0]).cos()

READINGS = {
    "models": lambda models: torch.stack([td.log_likelihood(model, X, Y) for model in models]),
    "vague": lambda kept: td.compare(kept, X, Y).posterior,
    "fitting": lambda kept: kept.scores(),
    "integrating": lambda kept: kept.scores(),
    "comparison": lambda kept: torch.cat([kept.probabilities, kept.bic]),
    "estimates": lambda kept: kept.stderr["noise"],
    "acquisition": lambda kept: kept(FRESH.view(3, 2, 1)),
    "vague_acquisition": lambda kept: kept(FRESH.view(6, 1, 1)),
    "rates": lambda kept: kept.confusion,
    "runs": lambda kept: kept.paths,
    "design": lambda kept: kept.points,
    "measure": lambda kept: kept.points,
    "layouts": lambda kept: td.log_likelihood(kept[0], X + X.new_tensor([0, 1, 2, 0.1]), Y),
    "criterion": lambda kept: td.score(known_pair(), X, kept),
    "posterior": lambda posterior: posterior.update(FRESH[:1], [0.3]).predict(FRESH).mean,
    "known_posterior": lambda posterior: posterior.average(FRESH).variance,
    "moments": lambda moments: moments.mean,
    "equations": lambda models: models[1].mean(X),
    "function": lambda model: td.log_likelihood(model, X, DECAYED),
    "outputs": lambda model: td.log_likelihood(model, X, torch.stack([Y, DECAYED], dim=-1)),
    "equation_estimates": lambda estimates: estimates.log_likelihood,
    "equation_posterior": lambda posterior: posterior.update([[1.5]], [0.5]).average(FRESH).mean,
    "equation_campaign": lambda campaign: campaign.comparison.probabilities,
    "bench": lambda runs: torch.cat([runs.observe([5]), runs.posterior.probabilities], dim=-1),
    "paired": lambda rates: rates.minus(rates).difference + rates.log_score,
    "trade_off": lambda found: found.kriging_variance,
}
SAMPLED = ("equation_posterior", "equation_campaign")
"""These readings rest on sampled evidences, and so agree only within their errors."""


def known_pair():
    return [td.Model(td.matern(nu), noise=0.1) for nu in (0.5, 2.5)]


def decay(t, rate):
    return (-rate * t).exp()


def objects():
    kernels, pair = gpytorch.kernels, known_pair()
    kinds = [
        td.matern(0.8) * kernels.PeriodicKernel() + kernels.LinearKernel(),
        kernels.ScaleKernel(td.SphericalKernel()),
        kernels.RQKernel() + td.WendlandKernel() + td.PoweredExponentialKernel(),
        kernels.PiecewisePolynomialKernel(),
    ]
    unknown = {
        "lengthscale": (0.3, 3),
        "noise_ratio": (1e-3, 0.1),
        "variance": "any",
        "mean": "any",
    }
    vague = [td.Model(td.matern(nu), unknown=unknown) for nu in (0.5, 2.5)]
    campaigns = td.Campaign(pair, FRESH, fit=["noise"]), td.Campaign(vague, FRESH)
    for campaign in campaigns:
        campaign.tell(X, Y)
    rate_campaign, bench = td.Campaign(decays(), FRESH), td.Runs(pair, X, runs=2, seed=0)
    rate_campaign.tell(X, DECAYED)
    bench.observe([0, 3])
    return {
        "models": [td.Model(kernel, noise=0.1, mean=0.2) for kernel in kinds],
        "vague": vague,
        "fitting": campaigns[0],
        "integrating": campaigns[1],
        "comparison": campaigns[1].comparison,
        "estimates": td.estimate(pair[0], X, Y, ["noise"]),
        "acquisition": Discrimination(pair, X, Y),
        "vague_acquisition": Discrimination(vague, X, Y),
        "rates": td.simulate(pair, X, draws=9, seed=0),
        "runs": td.simulate_sequential(pair, X, [3], start=X[:1], runs=2, seed=0, keep=True),
        "design": td.optimize(pair, X, 3),
        "measure": td.measures.simplex(pair, 2, 2),
        "criterion": WorstCase(Ds("noise", []), {0: {"noise": [0.1]}}),
        "layouts": [
            td.Model(td.matern(1.5, 500.0), lonlat=True, coordinates=2, covariates=[2], errors=3),
            td.Model(td.RotatedKernel(td.matern(1.5, [1.0, 2.0]), 30.0)),
            td.Model(td.matern(1.5), unknown={"noise": torch.distributions.LogNormal(-3.0, 1.0)}),
        ],
        "posterior": td.Posterior(vague, X, Y),
        "known_posterior": td.Posterior(pair, X, Y),
        "moments": td.Posterior(pair, X, Y).average(FRESH),
        "equations": decays(),
        "function": td.Model(mean=decay, inputs=["t"], noise=0.1, parameters={"rate": 0.4}),
        "outputs": td.Model(
            td.matern(1.5),
            mean={"u": "sin(k*t)", "v": "exp(-t/k)"},
            inputs=["t"],
            noise=[[0.1, 0.02], [0.02, 0.1]],
            parameters={"k": 2},
        ),
        "equation_estimates": td.estimate(decays(False)[0], X, DECAYED, "all"),
        "equation_posterior": td.Posterior(decays(), X, DECAYED),
        "equation_campaign": rate_campaign,
        "bench": bench,
        "paired": td.simulate_sequential(pair, X, [3], start=1, runs=4, seed=0, paired=True),
        "trade_off": td.trade_off(pair, X, 3, [0.1], draws=50),
    }


def store(path):
    with gzip.open(path, "wb") as file:
        pickle.dump(objects(), file)
