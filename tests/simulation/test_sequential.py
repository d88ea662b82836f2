import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import torchdisc as td
from tests.support import CORNERS, EXAMPLE, PRIOR, THREE, array, close, model, scipy_law

SIZES = [5, 10, 20, 30, 40, 50]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "runs", "expected"),
    [
        (None, 600, [0.51, 0.69, 0.79, 0.87, 0.90, 0.95]),
        ({"lengthscale": (0.1, 10)}, 150, [0.51, 0.59, 0.65, 0.70, 0.72, 0.78]),
    ],
)
def test_sequential_rows_of_table_1(fit, runs, expected, grid):
    rates = td.simulate_sequential(
        EXAMPLE, grid, SIZES, start=grid[CORNERS], runs=runs, seed=0, fit=fit
    )
    assert rates.confusion.shape == (6, 2, 2)
    assert (
        np.abs(array(rates.average) - expected) < 2.5 * np.hypot(array(rates.stderr), 0.016)
    ).all()


@pytest.mark.parametrize(
    "rule",
    ["predictive_kl", "mean_gap", "information_upper", "information_lower", "buzzi_ferraris"],
)
def test_rank_one_paths_equal_rescoring_from_scratch(rule, uniform):
    sites, start = 3 * uniform(25, 2), 3 * uniform(2, 2)
    options = {"start": start, "runs": 4, "seed": 1, "criterion": rule, "prior": PRIOR}
    rates = td.simulate_sequential(THREE, sites, [8, 2], keep=True, replicates=True, **options)
    for step in range(2, 8):
        x, y = rates.paths[:, :, :step], rates.observations[:, :, :step]
        scores = td.score_next(THREE, x, sites, rule, y=y, prior=PRIOR)
        assert torch.equal(sites[scores.argmax(-1)], rates.paths[:, :, step])
    logs = torch.stack(
        [td.log_likelihood(rival, rates.paths, rates.observations) for rival in THREE], -1
    )
    chosen = (logs + logs.new_tensor(PRIOR).log()).argmax(-1)
    close(rates.confusion[0], torch.nn.functional.one_hot(chosen, 3).double().mean(1))


@pytest.mark.parametrize(
    "fit", [{"lengthscale": (0.2, 5)}, {"lengthscale": (0.2, 5), "mean": None}]
)
def test_refitted_paths_equal_refitting_from_scratch(fit, uniform):
    sites, start, sizes = 3 * uniform(30, 2), 2 * uniform(5, 2), [5, 6, 7, 8]
    rates = td.simulate_sequential(
        EXAMPLE, sites, sizes, start=start, runs=2, seed=0, fit=fit, keep=True
    )
    for truth, run, n in itertools.product(range(2), range(2), sizes[:-1]):
        x, y = rates.paths[truth, run], rates.observations[truth, run]
        fitted = td.compare(EXAMPLE, x[:n], y[:n], fit=fit).models
        for rival, estimates in zip(fitted, rates.estimates, strict=True):
            close(
                estimates["lengthscale"][truth, run, n - 5],
                rival.hyperparameters["lengthscale"],
                1e-3,
            )
        if "mean" in fit:  # A fitted mean is as uncertain as one that may be anything.
            fitted = [
                td.Model(
                    td.matern(nu, rival.hyperparameters["lengthscale"]), unknown={"mean": "any"}
                )
                for nu, rival in zip((1.5, 2.5), fitted, strict=True)
            ]
        assert torch.equal(
            sites[td.score_next(fitted, x[:n], sites, "predictive_kl", y=y[:n]).argmax()], x[n]
        )


@pytest.mark.parametrize("fit", [None, ["lengthscale"]])
def test_observations_follow_an_outside_truth(fit, uniform):
    sites, truth = 3 * uniform(30, 2), model(0.9, 0.5, 2, 0.1, 1)
    rates = td.simulate_sequential(
        EXAMPLE,
        sites,
        [6],
        start=sites[:2],
        runs=200,
        seed=0,
        truth=truth,
        fit=fit,
        keep=True,
        min_distance=0.3,
    )
    residuals = []
    for x, y in zip(rates.paths[0], array(rates.observations[0]), strict=True):
        mean, covariance = scipy_law(truth.hyperparameters, x)
        residuals.extend(np.linalg.solve(np.linalg.cholesky(covariance), y - mean))
        assert torch.pdist(x[1:]).min() >= 0.3
    assert stats.kstest(residuals, "norm").pvalue > 0.005


def test_runs_do_not_depend_on_their_batch(grid):
    options = {"start": grid[CORNERS], "seed": 0, "keep": True}
    with td.memory_budget(1):
        few = td.simulate_sequential(EXAMPLE, grid, [12], runs=3, **options)
    many = td.simulate_sequential(EXAMPLE, grid, [12], runs=40, **options)
    assert torch.equal(few.paths, many.paths[:, :3])


@pytest.mark.parametrize(
    ("sizes", "options", "cause"),
    [
        ([1], {}, "sizes count the 2 sites"),
        ([], {}, "sizes"),
        ([9], {}, "candidates"),
        ([5], {}, "no usable candidate"),
        ([3], {"criterion": "mse_gap"}, "does not use observations"),
        ([3], {"criterion": "kl"}, "whole designs"),
        ([3], {"start": [[0], [0]]}, "start has repeated sites"),
    ],
)
def test_bad_input(sizes, options, cause):
    with pytest.raises(ValueError, match=cause):
        td.simulate_sequential(
            EXAMPLE,
            td.grid([(0, 3)], 4),
            sizes,
            **{"start": [[0], [1]], "runs": 2, "seed": 0, **options},
        )
