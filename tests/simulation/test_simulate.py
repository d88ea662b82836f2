import numpy as np
import pytest
import torch
from scipy import stats

import torchdisc as td
from tests.support import EXAMPLE, PRIOR, THREE, array, block, close, model, scipy_law

ROUTES = ["spectral", "direct"]


def scipy_confusion(truths, rivals, design, prior, draws=40_000):
    def law(rival):
        return stats.multivariate_normal(*scipy_law(rival.hyperparameters, design))

    rows = []
    for seed, truth in enumerate(truths):
        y = law(truth).rvs(draws, random_state=seed)
        chosen = np.argmax(
            [law(rival).logpdf(y) + np.log(p) for rival, p in zip(rivals, prior, strict=True)], 0
        )
        rows.append(np.bincount(chosen, minlength=len(rivals)) / draws)
    return rows


@pytest.mark.parametrize(("models", "prior"), [(EXAMPLE, None), (THREE[:2], [0.3, 0.7])])
def test_the_routes_agree_with_each_other_and_the_exact_rate(models, prior, uniform):
    designs = 2 * uniform(3, 8, 2)
    exact = td.exact_hit_rate(models, designs, prior=prior)
    both = [
        td.simulate(models, designs, draws=200_000, seed=0, prior=prior, route=r) for r in ROUTES
    ]
    for rates in both:
        assert ((rates.average - exact).abs() < 4 * rates.stderr).all()
        close(rates.confusion.sum(-1), np.ones((3, 2)))
    close(both[0].confusion, both[1].confusion, 0, 0.006)


def test_three_rivals_and_an_outside_truth_against_scipy(uniform):
    design, outsider = 2 * uniform(8, 2), model(0.9, noise=0.03, mean=0.1)
    rates = td.simulate(THREE, design, draws=100_000, seed=0, prior=PRIOR)
    close(rates.confusion, scipy_confusion(THREE, THREE, design, PRIOR), 0, 0.012)
    close(rates.average, array(rates.confusion).diagonal() @ PRIOR)
    outside = td.simulate(THREE, design, draws=100_000, seed=0, prior=PRIOR, truth=outsider)
    close(outside.confusion, scipy_confusion([outsider], THREE, design, PRIOR), 0, 0.012)
    assert outside.average is outside.stderr is None
    one = td.simulate(THREE, design, draws=100_000, seed=0, prior=PRIOR, truth=THREE[1])
    close(one.average, rates.confusion[1, 1])


@pytest.mark.parametrize("route", ROUTES)
def test_the_standard_error_is_honest(route, grid):
    design, prior = block(grid, 2, 3), [0.4, 0.6]
    exact = td.exact_hit_rate(EXAMPLE, design, prior=prior)
    runs = [
        td.simulate(EXAMPLE, design, draws=1000, seed=s, prior=prior, route=route)
        for s in range(200)
    ]
    assert (
        stats.kstest([((run.average - exact) / run.stderr).item() for run in runs], "norm").pvalue
        > 0.005
    )
    certain = td.simulate(
        [EXAMPLE[0], model(1.5, variance=1e40)], design, draws=100, seed=0, route=route
    )
    assert certain.average == 1
    assert certain.stderr > 0.001


def test_ties_are_split_evenly(uniform):
    design, twin = uniform(6, 2), model(1.5)
    for options in ({"route": "spectral"}, {"route": "direct"}, {"fit": ["lengthscale"]}):
        assert (
            td.simulate([EXAMPLE[0], twin], design, draws=101, seed=0, **options).confusion == 0.5
        ).all()
    confusion = td.simulate([EXAMPLE[0], model(0.5), twin], design, draws=1000, seed=0).confusion
    assert torch.equal(confusion[:, 0], confusion[:, 2])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("models", [EXAMPLE, THREE[:2], [model(1.5), model(1.5, mean=0.5)]])
def test_a_result_depends_on_neither_batch_nor_budget(route, models, uniform):
    designs = 2 * uniform(250, 5, 2)
    together = td.simulate(models, designs.view(2, 125, 5, 2), draws=9000, seed=3, route=route)
    with td.memory_budget(1):
        alone = td.simulate(models, designs[130], draws=9000, seed=3, route=route)
    close(alone.confusion, together.confusion[1, 5], 0, 1.1 / 9000)


def test_reduced_precision_settings_do_not_reach_the_counts(uniform):
    designs = uniform(64, 20, 2)
    plain = td.simulate(EXAMPLE, designs, draws=20_000, seed=0).confusion
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(designs.device.type, torch.bfloat16):
            reduced = td.simulate(EXAMPLE, designs, draws=20_000, seed=0).confusion
    finally:
        torch.set_float32_matmul_precision("highest")
    close(reduced, plain, 0, 1.1 / 20_000)


def test_known_parameters_flatter_a_design(grid):
    best = torch.cat([block(grid, 7, 7), grid[7 * 25, None]])
    for fit, expected in ((["lengthscale"], 0.779), (["lengthscale", "variance"], 0.756)):
        rates = td.simulate(EXAMPLE, best, draws=8000, seed=0, fit=fit)
        close(rates.average, expected, 0, 3 * np.hypot(rates.stderr.item(), 0.003))
        assert not rates.failed_fits.any()
    lattice = torch.cat([grid.view(25, 25, 2)[::4, ::4].reshape(-1, 2), grid[2 * 25 + 2, None]])
    close(td.exact_hit_rate(EXAMPLE, lattice), 0.549, 0, 0.001)


def test_fits_on_bounds_are_counted_and_a_pinned_fit_equals_none(grid):
    design, pinned = block(grid, 3, 3), {"variance": (1 - 1e-9, 1 + 1e-9)}
    rates = td.simulate(EXAMPLE, design, draws=200, seed=0, fit=[pinned, []], verdict="likelihood")
    assert rates.fits_on_bound[:, 1].tolist() == [0, 0]
    assert (rates.fits_on_bound[:, 0] == 200).all()
    close(
        rates.confusion, td.simulate(EXAMPLE, design, draws=200, seed=0, route="direct").confusion
    )


@pytest.mark.parametrize(
    ("models", "options", "cause"),
    [
        (EXAMPLE[:1], {}, "at least two"),
        (EXAMPLE, {"draws": 0}, "draws"),
        (EXAMPLE, {"route": "fast"}, "route"),
        (THREE, {"route": "spectral"}, "two models"),
        (EXAMPLE, {"truth": 0}, "truth must be"),
    ],
)
def test_bad_input(models, options, cause):
    with pytest.raises(ValueError, match=cause):
        td.simulate(models, [[0], [1]], **{"draws": 10, "seed": 0, **options})
