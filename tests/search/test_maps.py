import itertools

import pytest
import torch

import torchdisc as td
from tests.support import EXAMPLE, UNKNOWN, close, model
from torchdisc.criteria import KrigingVariance

MODELS = [model(0.5, 3, noise=0.01), model(1.5, 2, noise=0.01)]


@pytest.mark.parametrize("loss", [0, 0.1, 0.3, 100])
def test_the_design_is_the_best_of_all_within_the_loss(loss, uniform):
    sites = 5 * uniform(14, 2)
    everything = sites[list(map(list, itertools.combinations(range(14), 4))), :]
    variance = -td.score(MODELS, everything, KrigingVariance(sites))
    allowed = everything[variance <= (1 + loss) * variance.min()]
    close(td.optimize(MODELS, sites, 4, map_loss=loss).value, td.score(MODELS, allowed).max())


@pytest.mark.slow
@pytest.mark.parametrize("models", [MODELS, UNKNOWN])
def test_a_tenth_of_the_map_buys_half_of_the_gain(models, grid):
    found = td.trade_off(models, grid, 40, [0, 0.1], draws=4000)
    (best_map, within, telling), variance = found.hit_rate, found.kriging_variance
    assert within - best_map > (telling - best_map) / 2 > 3 * found.stderr.max()
    assert variance[0] < variance[1] <= 1.1 * variance[0] < variance[2]


@pytest.mark.slow
def test_the_search_does_as_well_as_a_line_with_the_rest_placed_for_the_map(grid):
    line = grid[308:315]
    rest = td.optimize(EXAMPLE, grid, 33, "kriging_variance", existing=line)
    assert rest.value > 1.1 * td.optimize(EXAMPLE, grid, 40, "kriging_variance").value
    by_hand = td.score(EXAMPLE, torch.cat([line, rest.points]))
    assert td.optimize(EXAMPLE, grid, 40, map_loss=0.1).value >= by_hand


def test_the_limit_keeps_to_existing_sites_and_the_spacing(uniform):
    sites, existing = 5 * uniform(60, 2), 5 * uniform(3, 2)
    options = {"existing": existing, "min_distance": 0.4}
    best = td.optimize(MODELS, sites, 6, "kriging_variance", **options)
    design = td.optimize(MODELS, sites, 6, "frechet", map_loss=0.05, **options).points
    whole = [*existing.tolist(), *design.tolist()]
    assert td.score(MODELS, whole, KrigingVariance(sites.cpu())) >= 1.05 * best.value
    assert (design[:, None] - design.new_tensor(whole)).norm(dim=-1).sort().values[
        :, 1
    ].min() >= 0.4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"map_loss": -0.1}, "map_loss"),
        ({"map_loss": float("nan")}, "map_loss"),
        ({"map_loss": 0.1, "criterion": "kriging_variance"}, "tells models apart"),
        ({"map_loss": 0.1, "criterion": "kl_gain"}, "static criterion"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        td.optimize(MODELS, td.grid([(0, 1)], 5), 2, **options)
