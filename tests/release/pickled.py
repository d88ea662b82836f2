"""Objects as a user would keep them. Run as a script under a release, it stores that release's."""

import gzip
import pickle
import sys

import gpytorch
import torch

import torchdisc as td
from torchdisc.botorch import Discrimination
from torchdisc.criteria import Ds, WorstCase

X = td.grid([(0, 3)], 10)
Y = (2 * X[:, 0]).sin() + 0.1 * (17 * X[:, 0]).cos()
FRESH = X[:6] + 0.11

READINGS = {
    "models": lambda own: torch.stack([td.log_likelihood(model, X, Y) for model in own]),
    "vague": lambda own: td.compare(own, X, Y).posterior,
    "fitting": lambda own: own.scores(),
    "integrating": lambda own: own.scores(),
    "comparison": lambda own: torch.cat([own.probabilities, own.bic]),
    "estimates": lambda own: own.stderr["noise"],
    "acquisition": lambda own: own(FRESH.view(3, 2, 1)),
    "vague_acquisition": lambda own: own(FRESH.view(6, 1, 1)),
    "rates": lambda own: own.confusion,
    "runs": lambda own: own.paths,
    "design": lambda own: own.points,
    "measure": lambda own: own.points,
    "layouts": lambda own: td.log_likelihood(own[0], X + X.new_tensor([0, 1, 2, 0.1]), Y),
    "criterion": lambda own: td.score(known_pair(), X, own),
}


def known_pair():
    return [td.Model(td.matern(nu), noise=0.1) for nu in (0.5, 2.5)]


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
    }


if __name__ == "__main__":
    with gzip.open(sys.argv[1], "wb") as file:
        pickle.dump(objects(), file)
