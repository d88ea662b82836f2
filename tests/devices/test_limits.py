"""Where CUDA differs from a CPU: wide solves, ties, and its own generator."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from torch.distributions import LogNormal

import torchdisc as td
from tests.stand_in import GPU, MOST_COLUMNS, StandIn
from tests.support import close
from torchdisc.gaussian.factor import solve_triangular
from torchdisc.models.hyperparameters.priors import seeded_sample
from torchdisc.simulation.fields.neighbours import HEAD, NEIGHBOURS, NeighbourGraph

WIDE = MOST_COLUMNS + 1


@pytest.mark.parametrize("solve", ["solve_triangular", "cholesky_solve", "solve"])
def test_the_stand_in_refuses_a_solve_that_is_too_wide(solve):
    calls = {
        "solve_triangular": lambda a, b: torch.linalg.solve_triangular(a, b, upper=False),
        "cholesky_solve": lambda a, b: torch.cholesky_solve(b, a),
        "solve": torch.linalg.solve,
    }
    with StandIn(), pytest.raises(RuntimeError, match="524,281 right-hand sides"):
        calls[solve](torch.eye(2, device=GPU), torch.ones(2, WIDE, device=GPU))


@pytest.mark.parametrize("left", [True, False])
def test_a_solve_of_any_width_is_scipys(left, uniform):
    lower, sides = uniform(3, 3).tril().fill_diagonal_(2.0), uniform(3, WIDE)
    expected = linalg.solve_triangular(lower.cpu(), sides.cpu(), lower=True)
    if left:
        close(solve_triangular(lower, sides, upper=False), expected)
    else:
        close(solve_triangular(lower.T, sides.T, upper=True, left=False).T, expected)


def test_a_posterior_takes_more_data_sets_than_one_solve_does():
    models = [td.Model(td.matern(0.5, scale), noise=0.1) for scale in (1.0, 3.0)]
    x = td.grid([(0, 1)], 2)
    y = torch.randn(WIDE, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    with StandIn(2**39) as gpu:
        found = td.Posterior(models, x.to(GPU), y.to(GPU)).probabilities.cpu()
    assert gpu.most_columns > 1000
    first, second = (
        stats.multivariate_normal(cov=[[1.1, k], [k, 1.1]]).pdf(y) for k in np.exp([-1, -1 / 3])
    )
    close(found[:, 0], first / (first + second))


@pytest.mark.parametrize(("spacing", "origin"), [(1.0, 0.0), (0.1, 0.0), (1e-9, 0.0), (40.0, 5e6)])
def test_equally_near_neighbours_are_taken_in_their_order(spacing, origin, device):
    cells = np.indices((28, 28)).reshape(2, -1).T
    graph = NeighbourGraph(torch.tensor(origin + spacing * cells, device=device), len(cells))
    order = np.random.default_rng(0).permutation(len(cells))
    found = {group[-1]: group[:-1] for group in graph.groups.tolist()}
    for place, site in enumerate(order[HEAD:], HEAD):
        squares = ((cells[order[:place]] - cells[site]) ** 2).sum(-1)
        assert found[site] == order[squares.argsort(kind="stable")[:NEIGHBOURS]].tolist()


def test_a_prior_is_seeded_on_the_device_of_its_tensors(tensor, device):
    prior = LogNormal(tensor(0.0), tensor(1.0))
    state = torch.get_rng_state if device.type == "cpu" else torch.cuda.get_rng_state
    first = seeded_sample(prior, 9)
    prior.sample((3,))
    before = state()
    assert torch.equal(seeded_sample(prior, 9), first)
    assert torch.equal(state(), before)
