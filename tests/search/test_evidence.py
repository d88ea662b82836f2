import numpy as np
import pytest
import torch
from gpytorch.means import LinearMean
from scipy import linalg, special, stats

import torchdisc as td
from tests.support import EXAMPLE, PRIOR, THREE, UNKNOWN, array, close, unknown
from torchdisc.criteria import WorstCase
from torchdisc.criteria.static.evidence import Divergences, Nodes
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.models.model import as_rivals

PROPER = [
    td.Model(td.matern(0.5), noise=0.02, unknown={"lengthscale": (0.3, 3), "mean": (-1, 1)}),
    td.Model(td.matern(2.5), mean=0.3, unknown={"noise": (0.01, 0.1), "variance": (0.5, 2)}),
    THREE[1],
]
TRENDED = [td.Model(td.matern(nu), mean=LinearMean(2), unknown=unknown()) for nu in (0.5, 2.5)]
CASES = [(UNKNOWN, [0.5, 0.5], 1), (PROPER, PRIOR, 0), (TRENDED, [0.4, 0.6], 3)]


def nodes_for(models, prior, x):
    return Nodes(integrands_for(as_rivals(models), x), x.new_tensor(prior))


@pytest.mark.parametrize(("models", "prior", "flat"), CASES)
def test_the_criterion_against_plain_divergences(models, prior, flat, uniform):
    x = 2 * uniform(9, 2)
    nodes = nodes_for(models, prior, x)
    contrasts = linalg.null_space(np.c_[np.ones(9), array(x)][:, :flat].T) if flat else np.eye(9)
    covariance = contrasts.T @ array(nodes.covariances(x[None])[0]) @ contrasts
    mean, m = array(nodes.means(x[None])[0]) @ contrasts, 9 - flat
    precision, log_det, gap = (
        np.linalg.inv(covariance),
        np.linalg.slogdet(covariance)[1],
        mean[:, None] - mean,
    )
    trace = np.einsum("jab,iba->ij", precision, covariance) + np.einsum(
        "ija,jab,ijb->ij", gap, precision, gap
    )
    divergence = ((m * np.log(trace / m) if flat else trace - m) + log_det - log_det[:, None]) / 2
    weight, same = array(nodes.weight), array(nodes.same_model)
    odds = np.subtract(
        *(special.logsumexp(-divergence, 1, weight * mask) for mask in (same, ~same))
    )
    expected = weight @ stats.norm.cdf(np.sign(odds) * np.sqrt(np.abs(odds) / 2))
    close(td.score(models, x, prior=prior), expected, 0, 1e-4)


@pytest.mark.parametrize(("models", "prior"), [case[:2] for case in CASES])
def test_rank_one_swaps_equal_refactorising_to_first_order(models, prior, uniform):
    x, sites = 2 * uniform(7, 2), 2 * uniform(3, 2)
    nodes = nodes_for(models, prior, x)
    at = Divergences(nodes, x[None])
    inputs = [tensor.clone().requires_grad_() for tensor in (at.traces, at.log_det)]
    slopes = torch.autograd.grad(at.value(*inputs), inputs)
    gains = at.swap_gains(sites)
    for position, column in ((0, 0), (3, 1), (6, 2)):
        swapped = x.clone()
        swapped[position] = sites[column]
        after = Divergences(nodes, swapped[None])
        expected = (slopes[0] * (after.traces - at.traces)).sum() + (
            slopes[1] * (after.log_det - at.log_det)
        ).sum()
        close(gains[position, column], expected, 1e-6, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("models", "sites", "n"),
    [
        (UNKNOWN, td.grid([(0, 10)], 201), 12),
        (
            [
                td.Model(td.matern(nu), unknown=unknown((0.5, 8), (1e-3, 0.3)))
                for nu in (0.5, 1.5, 2.5)
            ],
            td.grid([(0, 6)] * 3, 13),
            16,
        ),
    ],
)
def test_designing_for_the_evidence_beats_the_baselines(models, sites, n):
    designs = [
        td.optimize(models, sites, n, criterion).points
        for criterion in (None, "random", "space_filling")
    ]
    rates = td.simulate(models, torch.stack(designs), draws=1500, seed=0)
    assert (rates.average[0] > rates.average[1:] + 3 * rates.stderr[1:]).all()


def test_the_search_finds_the_best_of_all_small_designs(uniform):
    sites, existing = 3 * uniform(11, 2), 3 * uniform(2, 2)
    found = td.optimize(UNKNOWN, sites, 3, existing=existing)
    every = sites[torch.combinations(torch.arange(11), 3)]
    values = td.score(UNKNOWN, torch.cat([existing.expand(len(every), -1, -1), every], 1))
    close(found.value, values.max())


def test_spacing_replicates_and_refinement(device):
    sites, existing = (
        td.grid([(0, 3), (0, 3)], 13).to(device),
        torch.tensor([[1.5, 1.5]], device=device),
    )
    apart = td.optimize(UNKNOWN, sites, 7, existing=existing, min_distance=0.6)
    assert torch.pdist(torch.cat([existing, apart.points])).min() >= 0.6
    repeated = td.optimize(UNKNOWN, sites[:3], 6, replicates=True, existing=existing.repeat(2, 1))
    assert len(repeated.points) == 6
    few = apart.points[:4]
    refined = td.refine(UNKNOWN, few, bounds=[(0, 3), (0, 3)], min_distance=0.3)
    assert refined.value > td.score(UNKNOWN, few) + 0.005
    assert torch.pdist(refined.points).min() >= 0.3


def test_baselines(grid):
    filling = td.optimize(EXAMPLE, grid, 9, "space_filling")
    assert filling.value == torch.pdist(filling.points).min() >= 4.5
    counts = sum(
        torch.bincount(td.optimize(EXAMPLE, grid[:8], 3, "random", seed=seed).indices, minlength=8)
        for seed in range(200)
    )
    assert stats.chisquare(array(counts)).pvalue > 0.01
    for name in ("random", "space_filling"):
        found = td.optimize(UNKNOWN, grid, 20, name, existing=grid[:1], min_distance=1.5)
        assert torch.pdist(torch.cat([grid[:1], found.points])).min() >= 1.5


def test_bad_requests(grid):
    with pytest.raises(ValueError, match="at least 3 sites"):
        td.optimize(UNKNOWN, grid, 2)
    with pytest.raises(ValueError, match="no worst case"):
        WorstCase("evidence", {0: {"nu": [1]}})
