"""Rivals that are equations: two of GPdoemd's case studies, and a NumPy loop on a grid."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy import special

import torchdisc as td
from benchmarks.harness import race, verdict
from tests import rate_laws

_THRESHOLD, _MOST = 0.999, 45
_NODES, _DRAWS = 100, 64
_NOISE = np.array(list(rate_laws.NOISE.values()))


def _numpy_runs(count: int) -> tuple[float, float]:
    """The share that is right, and the further experiments. a and b lie on a grid, with each law's
    shapes tabulated once; k1 and k2 are integrated by hand. The information is sampled."""
    random, sites = np.random.default_rng(0), rate_laws.SITES.numpy()
    t = (np.arange(_NODES) + 0.5) / _NODES
    a, b = (nodes.reshape(-1, 1) for nodes in np.meshgrid(t**3, t**3))
    log_prior = np.log(9 * np.cbrt(a * b) ** 2 / _NODES**2)[:, 0]
    shapes = np.array([rate_laws.shapes(law, sites, a, b) for law in range(4)])
    means = np.array(rate_laws.shapes(0, sites, 0.1, 0.01)).T * [0.1, 0.01]
    right = further = 0
    for _ in range(count):
        taken = list(random.choice(len(sites), 5, replace=False))
        y = means + np.sqrt(_NOISE) * random.normal(size=means.shape)
        while True:
            shape_at_sites, seen = shapes[..., taken], y[taken].T
            power = (shape_at_sites**2).sum(-1)
            best = (shape_at_sites * seen[:, None]).sum(-1) / power
            deviation = np.sqrt(_NOISE[:, None] / power)
            inside = special.ndtr((1 - best) / deviation) - special.ndtr(-best / deviation)
            logs = np.log(inside * deviation + 1e-300) + (best / deviation) ** 2 / 2
            logs = logs.sum(1) + log_prior
            probability = special.softmax(special.logsumexp(logs, -1))
            if probability.max() >= _THRESHOLD or len(taken) == _MOST:
                break
            predicted = []
            for law, weights in enumerate(special.softmax(logs, -1)):
                nodes = random.choice(len(weights), _DRAWS, p=weights)
                k = random.normal(best[law][:, nodes], deviation[law][:, nodes]).clip(0, 1)
                predicted.append((k[..., None] * shapes[law][:, nodes]).T / np.sqrt(_NOISE))
            scores = _information(np.array(predicted), probability, random)
            scores[taken] = -np.inf
            taken.append(scores.argmax())
        right += probability[0] >= _THRESHOLD
        further += len(taken) - 5
    return right / count, further / count


def _information(
    means: np.ndarray, probability: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """From draws (rival, site, draw, output) in units of the noise."""
    scores, log_prior = 0.0, np.log(probability + 1e-300)[:, None, None]
    for share, law_means in zip(probability, means, strict=True):
        y = law_means + random.normal(size=law_means.shape[1:])
        exponents = y @ means.swapaxes(-1, -2) - (means**2).sum(-1)[:, :, None] / 2
        top = exponents.max(-1)
        logs = top + np.log(np.exp(exponents - top[..., None]).sum(-1))
        later = special.log_softmax(log_prior + logs, 0)
        scores = scores + share * (np.exp(later) * (later - log_prior)).sum(0).mean(-1)
    return scores


def rate_law_runs(device: torch.device) -> Iterator[str]:
    runs, few, sites = 400, 20, rate_laws.SITES.to(device)
    options = {"start": 5, "truth": rate_laws.KNOWN, "threshold": _THRESHOLD, "runs": runs}
    call = partial(td.simulate_sequential, rate_laws.LAWS, sites, [_MOST], **options)
    ours, loop = race(device, call, partial(_numpy_runs, few), rounds=2)
    found = ours.result.average.item(), ours.result.mean_size.item() - 5
    check = "right {:.3f} after {:.2f}; the loop {:.3f} after {:.2f}".format(*found, *loop.result)
    yield verdict(ours.times(1 / runs), loop.times(1 / few), 3, check)


def _second_order_macro(
    t: np.ndarray, c: np.ndarray, plug: np.ndarray, k: np.ndarray
) -> np.ndarray:
    r = k * t * c
    tank = np.where(r < 0.01, 1 - r + 2 * r * r, np.exp(1 / r) * special.exp1(1 / r) / r)
    return np.where(plug > 0.5, 1 / (1 + r), tank)


def mixing(device: torch.device) -> Iterator[str]:
    """The share of a reagent that is left after the time t in a stirred tank or a plug-flow
    reactor, for reactions of three orders under micro- and macro-mixing."""
    means = [
        "max(0, 1 - k*t/c)",
        "where(plug, max(0, 1 - k*t/c), 1 + k*t/c*expm1(-c/(k*t)))",
        "where(plug, exp(-k*t), 1/(1 + k*t))",
        "where(plug, 1/(1 + k*t*c), 2/(1 + sqrt(1 + 4*k*t*c)))",
        _second_order_macro,
    ]
    shared = {"inputs": ["t", "c", "plug"], "noise": 0.05**2, "unknown": {"k": (1e-6, 0.1)}}
    models = [
        td.Model(mean=mean, parameters={"k": k}, name=str(index), **shared)
        for index, (mean, k) in enumerate(
            zip(means, (0.006, 0.006, 0.015, 0.025, 0.025), strict=True)
        )
    ]
    sites = td.grid([(1, 100), (0.01, 1), (0, 1)], [12, 12, 2]).to(device)
    options = {"start": 2, "truth": "2", "threshold": _THRESHOLD, "runs": 200, "replicates": True}
    for rule in ("mutual_information", "information_upper", "random"):
        found = td.simulate_sequential(models, sites, [22], criterion=rule, **options)
        shares = (figure.item() for figure in (found.right, found.wrong, found.mean_size - 2))
        yield "{}: right {:.3f}, wrong {:.3f}, after {:.2f} more".format(rule, *shares)


CASES = {"rate_law_runs": rate_law_runs, "mixing": mixing}
