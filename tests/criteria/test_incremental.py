import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchdisc as td
from tests.support import EXAMPLE, PRIOR, THREE, array, close, scipy_law, scipy_predict

PAIRS = list(itertools.combinations(range(3), 2))
NOISE = [rival.noise for rival in THREE]


def over_pairs(rule):
    weights = [PRIOR[i] * PRIOR[j] for i, j in PAIRS]
    return lambda m, v, p: np.average(
        [rule((m[i] - m[j]) ** 2, v, i, j) for i, j in PAIRS], weights=weights
    )


def divergences(m, v):
    return (v[:, None] / v + (m[:, None] - m) ** 2 / v - 1 - np.log(v[:, None] / v)) / 2


def jensen_renyi(m, v, p):
    def entropy(weights):
        return -np.log(
            integrate.quad(lambda y: (weights @ stats.norm.pdf(y, m, v**0.5)) ** 2, -12, 12)[0]
        )

    return entropy(p) - p @ [entropy(one) for one in np.eye(3)]


RULES = {
    "predictive_kl": over_pairs(lambda gap, v, i, j: (v[i] + gap) / v[j] + (v[j] + gap) / v[i]),
    "mean_gap": over_pairs(lambda gap, v, i, j: gap),
    "pooled_mean_gap": over_pairs(lambda gap, v, i, j: gap / (v[i] + v[j])),
    "weighted_mean_gap": over_pairs(lambda gap, v, i, j: gap / v[i] + gap / v[j]),
    "buzzi_ferraris": over_pairs(lambda gap, v, i, j: (gap + NOISE[i] + NOISE[j]) / (v[i] + v[j])),
    "information_upper": lambda m, v, p: p @ divergences(m, v) @ p,
    "information_lower": lambda m, v, p: -p @ np.log(np.exp(-divergences(m, v)) @ p),
    "akaike_weights": lambda m, v, p: (
        p @ (1 / np.exp(-((m[:, None] - m) ** 2) / v[:, None] / 2).sum(1))
    ),
    "jensen_renyi": jensen_renyi,
}


@pytest.mark.parametrize("name", RULES)
def test_rules_that_read_observations_against_scipy(name, uniform):
    x, y, sites = 2 * uniform(6, 2), uniform(6), 2 * uniform(3, 2)
    values = [rival.hyperparameters for rival in THREE]
    logs = [stats.multivariate_normal(*scipy_law(stated, x)).logpdf(array(y)) for stated in values]
    posterior = special.softmax(logs + np.log(PRIOR))
    laws = [scipy_predict(stated, x, y, sites) for stated in values]
    means, variances = np.array([m for m, _ in laws]).T, np.array([np.diag(k) for _, k in laws]).T
    expected = [RULES[name](m, v, posterior) for m, v in zip(means, variances, strict=True)]
    close(td.score_next(THREE, x, sites, name, y=y, prior=PRIOR), expected, 1e-7)


def test_kl_gain_is_the_change_in_kl_with_means_and_noise(uniform):
    x, sites = uniform(5, 2), uniform(4, 2)
    joined = torch.cat([x.expand(4, 5, 2), sites.unsqueeze(1)], dim=1)
    expected = td.score(THREE, joined, "kl", prior=PRIOR) - td.score(THREE, x, "kl", prior=PRIOR)
    close(td.score_next(THREE, x, sites, "kl_gain", prior=PRIOR), expected)


@pytest.mark.parametrize("name", ["mse_gap", "relative_mse_gap", "kl_gain", "kl", *RULES])
def test_batched_equals_looped_and_used_sites_are_barred_only_without_noise(name, uniform):
    designs, y = 3 * uniform(3, 4, 2), uniform(2, 3, 4)
    sites = torch.cat([designs[0], uniform(9, 2)])
    with td.memory_budget(2000):
        scores = td.score_next(EXAMPLE, designs, sites, name, y=y)
    assert scores.shape == (2, 3, 13)
    for i, j in itertools.product(range(2), range(3)):
        close(scores[i, j], td.score_next(EXAMPLE, designs[j], sites, name, y=y[i, j]), 1e-7)
    assert (scores[:, 0, :4] == -torch.inf).all()
    assert scores[:, 1:].isfinite().all()
    assert td.score_next(THREE, designs, sites, name, y=y).isfinite().all()


def test_barred_sites_leave_the_other_gradients_clean(uniform):
    design = uniform(4, 2).requires_grad_()
    sites = torch.cat([design.detach(), uniform(2, 2)])
    gradients = [
        torch.autograd.grad(td.score_next(EXAMPLE, design, some, "kl_gain")[-2:].sum(), design)[0]
        for some in (sites, sites[-2:])
    ]
    close(*gradients, 1e-7)


@pytest.mark.parametrize(
    ("sites", "options", "cause"),
    [
        ([[2]], {}, "needs the observations"),
        ([[2]], {"y": [1]}, "y must"),
        ([[2, 2]], {}, "dimension"),
    ],
)
def test_bad_input(sites, options, cause):
    with pytest.raises(ValueError, match=cause):
        td.score_next(EXAMPLE, [[0], [1]], sites, "predictive_kl", **options)
