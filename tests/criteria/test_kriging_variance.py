import itertools

import numpy as np
import pytest
import torch

import torchdisc as td
from tests import rate_laws
from tests.support import PRIOR, THREE, UNKNOWN, array, close, numpy_kriging, scipy_matern
from torchdisc.criteria import KrigingVariance
from torchdisc.search.discrete.maps import MapObjective
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing


def doubting(rival, unknown, **options):
    return td.Model(rival.kernel, noise=rival.hyperparameters["noise"], unknown=unknown, **options)


FLAT = [doubting(rival, {"mean": "any"}) for rival in THREE]
DRIFT = [
    doubting(
        rival,
        {"mean": "any", "mean.x": "any"},
        covariates=[td.Covariate(0, name="x")],
        coordinates=2,
    )
    for rival in THREE
]


def terms(sites, count):
    return np.column_stack([np.ones(len(sites)), sites[:, 0]])[:, :count]


def kriged(values, x, targets, count):
    within = scipy_matern(x, x, **values) + values["noise"] * np.eye(len(x))
    cross = scipy_matern(x, targets, **values)
    return within, *numpy_kriging(within, cross, terms(x, count), terms(targets, count))


def relative_variance(values, x, targets, count):
    return 1 - kriged(values, x, targets, count)[2].mean() / values["variance"]


@pytest.mark.parametrize(("models", "count"), [(THREE, 0), (FLAT, 1), (DRIFT, 2)])
def test_simple_ordinary_and_universal_kriging_agree_with_numpy(models, count, uniform):
    designs, targets = 4 * uniform(3, 7, 2), 4 * uniform(30, 2)
    expected = [
        [relative_variance(rival.hyperparameters, x, array(targets), count) for rival in models]
        for x in array(designs)
    ]
    found = td.score(models, designs, KrigingVariance(targets), prior=PRIOR)
    close(-found, np.array(expected) @ PRIOR)


@pytest.mark.parametrize("count", [0, 1])
def test_the_augmented_variance_agrees_with_finite_differences(count, uniform):
    x, targets = array(4 * uniform(12, 2)), array(4 * uniform(9, 2))
    models, expected = (FLAT if count else THREE)[:2], []
    for values in (rival.hyperparameters for rival in models):
        slopes = []
        for name in ("variance", "lengthscale", "noise"):
            above, below = (
                kriged(values | {name: values[name] * np.exp(h)}, x, targets, count)
                for h in (1e-5, -1e-5)
            )
            slopes.append([(a - b) / 2e-5 for a, b in zip(above[:2], below[:2], strict=True)])
        within = kriged(values, x, targets, count)[0]
        precision = numpy_kriging(within, np.eye(12), terms(x, count), 0 * terms(x, count))[0]
        information = [
            [np.trace(precision @ a @ precision @ b) / 2 for b, _ in slopes] for a, _ in slopes
        ]
        spread = [[(a * (within @ b)).sum(0).mean() for _, b in slopes] for _, a in slopes]
        extra = np.trace(np.linalg.solve(information, spread)) / values["variance"]
        assert extra > 1e-3
        expected.append(relative_variance(values, x, targets, count) + extra)
    close(-td.score(models, x, KrigingVariance(targets, augmented=True)), np.mean(expected), 1e-7)


def test_it_is_averaged_over_the_priors(uniform):
    x, targets = array(4 * uniform(8, 2)), array(4 * uniform(20, 2))
    models = [doubting(rival, {"lengthscale": (0.3, 3)}) for rival in THREE[:2]]
    lengths = 0.3 * 10 ** ((np.arange(200) + 0.5) / 200)
    expected = [
        relative_variance(rival.hyperparameters | {"lengthscale": length}, x, targets, 0)
        for rival, length in itertools.product(THREE[:2], lengths)
    ]
    close(-td.score(models, x, KrigingVariance(targets)), np.mean(expected), 0.002)


@pytest.mark.parametrize("existing", [0, 1, 3])
@pytest.mark.parametrize("models", [THREE, DRIFT, UNKNOWN])
def test_the_exchange_update_gives_what_each_swap_gives(models, existing, uniform):
    sites = 4 * uniform(14, 2)
    problem = as_problem(models, sites, 4 * uniform(existing, 2), None, Spacing())
    objective = MapObjective(problem, KrigingVariance(sites))
    design, pool = torch.arange(14, device=sites.device).split([4, 10])
    swaps = design.repeat(4, 10, 1)
    swaps[range(4), :, range(4)] = pool
    expected = td.score(models, problem.points(swaps), KrigingVariance(sites))
    close(objective.gains(design, pool), expected, 1e-7)
    close(objective.values(swaps.flatten(0, 1)), expected.flatten())


@pytest.mark.slow
@pytest.mark.parametrize("augmented", [False, True])
def test_the_search_finds_the_best_of_all_designs(augmented, uniform):
    sites = 3 * uniform(11, 2)
    everything = sites[list(map(list, itertools.combinations(range(11), 5))), :]
    best = td.score(FLAT[:2], everything, KrigingVariance(sites, augmented)).max()
    close(td.optimize(FLAT[:2], sites, 5, KrigingVariance(augmented=augmented)).value, best)


def test_the_gradient_in_the_sites_is_right(uniform):
    criterion, x = KrigingVariance(uniform(6, 2)), uniform(4, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda design: td.score(FLAT, design, criterion), x)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: td.score(THREE, [[0.0]], "kriging_variance"), "needs targets"),
        (lambda: td.score(THREE, [[0.0]], KrigingVariance([[0.0, 1.0]])), "targets"),
        (lambda: KrigingVariance([[0.0]], augmented="yes"), "True or False"),
        (
            lambda: td.optimize(rate_laws.LAWS, [[9.0, 9.0], [8, 8]], 1, "kriging_variance"),
            "one output",
        ),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
