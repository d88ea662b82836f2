import pickle

import pytest

import torchdisc as td
from tests.support import EXAMPLE, block, close, model


def test_the_example_needs_29_sites(grid):
    design = td.sample_size(EXAMPLE, grid, 0.9)
    assert len(design.points) == 29
    close(design.hit_rate, td.exact_hit_rate(EXAMPLE, design.points))
    assert (
        design.hit_rate >= 0.9 > td.exact_hit_rate(EXAMPLE, td.optimize(EXAMPLE, grid, 28).points)
    )


def test_estimating_parameters_takes_more_sites(grid):
    models, sites = [model(0.5), model(2.5)], block(grid, 6, 6)
    fitted = td.sample_size(models, sites, 0.8, fit=["lengthscale"], draws=500)
    assert len(fitted.points) > len(td.sample_size(models, sites, 0.8).points)
    check = td.simulate(models, fitted.points, draws=4000, seed=1, fit=["lengthscale"])
    close(check.average, fitted.hit_rate, 0, 4 * fitted.stderr)


def test_existing_sites_count(grid):
    assert len(td.sample_size(EXAMPLE, grid, 0.8, existing=block(grid, 4, 5)).points) == 0


@pytest.mark.parametrize(
    ("options", "n"), [({}, 6), ({"max_size": 3}, 3), ({"min_distance": 0.5}, 3)]
)
def test_an_unreachable_rate_is_reported_with_the_best_design(options, n, grid):
    with pytest.raises(td.UnreachableRateError, match=r"0\.99 cannot be reached") as raised:
        td.sample_size(EXAMPLE, grid[:6], 0.99, **options)
    best = pickle.loads(pickle.dumps(raised.value)).best
    assert len(best.points) == n
    assert f"{best.hit_rate:.4f}" in str(raised.value)
