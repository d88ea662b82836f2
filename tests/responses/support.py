"""Responses for the tests, and their posteriors on a grid, in NumPy and SciPy alone."""

import numpy as np
from scipy import special, stats

import torchdisc as td

FORGETTING = td.problems.forgetting()
LAGS, RECALLED = np.array([0.0, 3, 10, 30, 100]), np.array([9.0, 6, 5, 4, 2])
TIMES = np.array([0.0, 1, 2, 3, 4, 6, 8, 9, 10, 12])
ASSAYS = np.array([10.9, 6.8, 5.9, 3.7, 3.3, 1.4, 1.1, 0.5, 0.7, 0.2])
LIMIT = 0.5


def response(formula, **options):
    return td.Model(response=formula, inputs=["t"], **options)


def column(values):
    return np.asarray(values, dtype=float)[:, None]


def prior_grid(*priors, count=200):
    """Equally likely values of each of these independent SciPy priors, (count ** p, 1) each."""
    shares = (np.arange(count) + 0.5) / count
    return [axis.reshape(-1, 1) for axis in np.meshgrid(*(prior.ppf(shares) for prior in priors))]


def recall(count=200):
    """For each law of forgetting, a function from lags (n,) to its binomials on a grid."""
    a, power = prior_grid(stats.beta(2, 1), stats.beta(1, 4), count=count)
    _, rate = prior_grid(stats.beta(2, 1), stats.beta(1, 80), count=count)
    return [
        lambda t: stats.binom(10, a * (t + 1) ** -power),
        lambda t: stats.binom(10, a * np.exp(-rate * t)),
    ]


def log_density(law, y, limit=None):
    own = law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)
    return own if limit is None else np.where(y <= limit, law.logcdf(limit), own)


def log_evidence(law, y, limit=None):
    terms = log_density(law, y, limit).sum(-1)
    return special.logsumexp(terms) - np.log(len(terms))


def informations(masses, weights):
    """The information about the rival and about its values, each (P,).

    `masses` has each rival's probabilities (J, K, P) of J outcomes, and `weights` its values' joint
    probabilities (K,).
    """
    shares = np.array([weight.sum() for weight in weights])
    by_rival = np.stack(
        [np.einsum("jkp,k->jp", m, w) for m, w in zip(masses, weights, strict=True)]
    )
    overall = special.entr(by_rival.sum(0)).sum(0)
    given_rival = shares @ special.entr(by_rival / shares[:, None, None]).sum(1)
    given_all = sum(w @ special.entr(m).sum(0) for m, w in zip(masses, weights, strict=True))
    return overall - given_rival, given_rival - given_all


def joint_weights(log_likelihoods):
    top = max(each.max() for each in log_likelihoods)
    weights = [np.exp(each - top) / len(each) for each in log_likelihoods]
    return [weight / sum(each.sum() for each in weights) for weight in weights]
