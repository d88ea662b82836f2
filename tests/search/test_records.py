"""Sites that were written down with rounded coordinates."""

import numpy as np
import pytest
import torch

import torchdisc as td
from tests.support import close, model
from torchdisc.models.space import Space
from torchdisc.search.records import CandidateFinder

MODELS = [model(0.5, noise=0.05), model(2.5, noise=0.05)]


def candidates_for(random):
    dimension, size = random.integers(1, 4), 10 ** random.uniform(-2, 4)
    if random.random() < 0.5:
        unit = td.grid([(0, 1)] * dimension, {1: 40, 2: 7, 3: 4}[dimension]).numpy()
    else:
        unit = random.random((50, dimension))
    return size * (unit + random.choice([0, -0.5, 37.3]))


def roundings(dimension):
    for decimals in range(-4, 7):
        unit = 10.0**-decimals
        yield lambda x, k=decimals: x.round(k)
        yield lambda x, u=unit: np.floor(x / u + 0.5) * u
        yield lambda x, u=5 * unit: (x / u).round() * u
        by_axis = unit / 10 ** np.arange(dimension)
        yield lambda x, u=by_axis: (x / u).round() * u
    for digits in range(1, 8):
        yield np.vectorize(lambda x, k=digits: float(f"{x:.{k}g}"))
    yield lambda x: x.astype(np.float32).astype(float)


@pytest.mark.parametrize("seed", range(30))
def test_any_rounding_that_tells_the_candidates_apart_is_undone(seed):
    random = np.random.default_rng(seed)
    sites, tried = candidates_for(random), 0
    finder = CandidateFinder(torch.tensor(sites), Space())
    for rounding in roundings(sites.shape[1]):
        written = rounding(sites)
        if len(np.unique(written, axis=0)) == len(sites):
            rows, tried = random.choice(len(sites), random.integers(1, 9)), tried + 1
            found = finder.rows_of(torch.tensor(written[rows]))
            assert all(
                row in matches and len(matches) <= 2
                for row, matches in zip(rows, found, strict=True)
            )
    assert tried > 5


@pytest.mark.parametrize("decimals", [1, 2, 4])
def test_no_call_suggests_a_rounded_site_again(decimals):
    sites = td.grid([(0, 2.5), (0, 2.5)], 7)
    campaign, seen = td.Campaign(MODELS, sites), []
    for _ in range(7):
        planned = campaign.ask(7)
        seen += planned.tolist()
        campaign.tell(planned.round(decimals=decimals), planned.sum(-1).sin())
        assert not len(campaign.pending)
    assert sorted(seen) == sorted(sites.tolist())

    written = sites[8:40].round(decimals=decimals)
    free = [*range(8), *range(40, 49)]
    design = td.optimize(MODELS, sites, 17, existing=written)
    assert design.indices.tolist() == free
    close(design.points, sites[free])
    runs = td.simulate_sequential(MODELS, sites, [49], start=written, runs=1, seed=0, keep=True)
    assert sorted(runs.paths[0, 0, 32:].tolist()) == sites[free].tolist()
    waiting = td.Campaign(MODELS, sites)
    waiting.add_pending(written)
    assert waiting.scores().isfinite().nonzero().flatten().tolist() == free


def test_sites_between_the_candidates_take_none():
    finder = CandidateFinder(td.grid([(1, 9), (1, 9)], 9), Space())
    records = torch.tensor([[0, 0], [2.5, 3], [4.2, 4.1], [3.137, 7.952], [50, 50]]).double()
    assert finder.taken_by(records) == []


@pytest.mark.parametrize("step", [1, 2, 4, 40, 0.1, 0.25, 1 / 3, 9, 1e-9, 1e9])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_centres_of_a_grids_cells_are_not_its_nodes(step, dimension):
    for cells, origin in ((2, 0), (3, -1), (4, 0), (6, 4500)):
        nodes = step * (origin + td.grid([(0, cells)] * dimension, cells + 1))
        centres = step * (origin + td.grid([(0.5, cells - 0.5)] * dimension, cells))
        finder = CandidateFinder(centres, Space())
        for records in (nodes, nodes[:1], nodes[::3]):
            assert finder.taken_by(records) == []


def test_midpoints_of_uneven_sites_are_free_until_they_are_measured():
    measured = torch.tensor([[0.0], [1], [4], [9], [10], [17]]).double()
    finder = CandidateFinder((measured[1:] + measured[:-1]) / 2, Space())
    assert finder.taken_by(measured) == []
    assert finder.taken_by(torch.cat([measured, torch.tensor([[6.5]])])) == [2]


def test_ties_are_undone_where_the_candidates_are_far_enough_apart():
    finder = CandidateFinder(td.grid([(2.5, 42.5)], 9), Space())
    assert finder.rows_of(torch.tensor([[2.0], [8], [13]])) == [{0}, {1}, {2}]
