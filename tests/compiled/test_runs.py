"""Sequential runs on the compiled path beside those in torch."""

import gpytorch
import pytest
import torch

import torchdisc as td
from tests.compiled.support import SITES, refusal, rivals, with_columns
from tests.support import EXAMPLE, PRIOR, THREE, UNKNOWN, close, model, unknown
from torchdisc.search.optimize import NoRoomError


def same_runs(both, models, sites, *kernels, sizes=(5, 11), runs=9, **options):
    options = {"start": sites[[0, 6, 24]], "runs": runs, "seed": 3, "keep": True, **options}
    found, expected = both(
        lambda: td.simulate_sequential(models, sites, sizes, **options), *kernels
    )
    for name in ("paths", "observations", "lengths", "confusion", "mean_size"):
        close(getattr(found, name).nan_to_num(), getattr(expected, name).nan_to_num(), 1e-7, 1e-9)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule",
    [
        "predictive_kl",
        "information_upper",
        "mean_gap",
        "pooled_mean_gap",
        "weighted_mean_gap",
        "buzzi_ferraris",
    ],
)
def test_whole_runs_under_each_rule(rule, both):
    same_runs(both, THREE, SITES, "run", criterion=rule, prior=PRIOR)


@pytest.mark.parametrize(
    "options",
    [
        {"min_distance": 0.7},
        {"replicates": True},
        {"threshold": 0.8},
        {"truth": model(0.9, noise=0.1)},
    ],
)
def test_whole_runs_with_each_option(options, both):
    found = same_runs(both, THREE[:2], SITES, "run", runs=40, **options)
    assert "threshold" not in options or len(found.lengths.unique()) > 4


@pytest.mark.parametrize("kind", ["globe", "dense", "errors"])
def test_whole_runs_of_any_kernel_with_field_data(kind, both):
    same_runs(both, rivals(kind), with_columns(SITES), "run")


def test_a_rule_of_ones_own_is_not_taken_for_the_compiled_one_of_its_name(both):
    rule = td.criteria.Incremental(lambda at: at.variance[0], name="predictive_kl")
    same_runs(both, EXAMPLE, SITES, criterion=rule)


@pytest.mark.slow
@pytest.mark.parametrize(("models", "kernel"), [(EXAMPLE, "run"), (UNKNOWN, "krige")])
def test_a_run_with_no_room_left_says_so_on_either_path(models, kernel, both):
    def call():
        td.simulate_sequential(
            models, SITES, [20], start=SITES[:1], runs=3, seed=0, min_distance=1.4
        )

    found, expected = both(lambda: refusal(NoRoomError, call), kernel)
    assert found == expected


def test_a_rule_that_overflows_says_so_on_either_path(both):
    models = [model(0.5, variance=1e-160), model(1.5, variance=1e160)]
    options = {"start": SITES[:1], "runs": 20, "seed": 0, "criterion": "information_upper"}
    found, expected = both(
        lambda: refusal(ValueError, lambda: td.simulate_sequential(models, SITES, [6], **options)),
        "run",
    )
    assert found == expected
    assert "gave NaN" in found


def test_runs_with_unknown_parameters_of_any_kernel(both):
    kernels = "complete_row", "pivots", "krige", "information"
    models = rivals("dense", unknown=unknown())
    same_runs(both, models, with_columns(SITES), *kernels, sizes=[9], runs=3)


def test_runs_with_a_fitted_lengthscale(both):
    same_runs(both, THREE[:2], SITES, "krige", fit={"lengthscale": (0.5, 5)}, runs=4)


LOG_NORMAL = torch.distributions.LogNormal(torch.tensor(0.0).double(), 0.7)
PRIORS = {
    "all four": unknown(),
    "wide": unknown((0.02, 200), (1e-9, 10)),
    "a distribution": unknown(LOG_NORMAL),
    "no noise axis": {"lengthscale": (0.3, 3), "mean": "any"},
    "no shape axis": {"noise": (1e-3, 1)},
    "no axis": {"variance": "any", "mean": "any"},
    "a variance": {"variance": (0.1, 10), "noise": (1e-3, 1)},
}


@pytest.mark.parametrize(
    ("kind", "priors"),
    [
        *(("closed", priors) for priors in PRIORS),
        ("rbf", "all four"),
        ("rbf", "no noise axis"),
        ("globe", "no shape axis"),
    ],
)
def test_runs_with_unknown_parameters(kind, priors, both):
    models = rivals(kind, noise=0.01, mean=2.0, unknown=PRIORS[priors])
    same_runs(both, models, with_columns(SITES), "complete_row", "krige", sizes=[7, 19], runs=3)


def test_runs_with_an_unknown_lengthscale_and_error_bars(both):
    options = {"coordinates": 2, "errors": 4, "unknown": PRIORS["no noise axis"]}
    models = [td.Model(td.matern(nu), **options) for nu in (0.5, 1.5, 2.5)]
    same_runs(both, models, with_columns(SITES), "krige", runs=3, prior=PRIOR)


@pytest.mark.parametrize(
    "options",
    [
        {"min_distance": 0.7},
        {"replicates": True},
        {"threshold": 0.7},
        {"truth": model(1.5, noise=0.1, mean=1e3)},
        {"start": SITES[:1]},
    ],
)
def test_runs_with_unknown_parameters_and_each_option(options, both):
    found = same_runs(both, UNKNOWN, SITES, "krige", runs=4, **options)
    assert "threshold" not in options or len(found.lengths.unique()) > 2


def test_runs_beside_singular_values(both):
    priors = {"lengthscale": (0.3, 300), "variance": "any"}
    models = [
        td.Model(kernel, unknown=priors)
        for kernel in (gpytorch.kernels.RBFKernel(), td.matern(2.5))
    ]
    same_runs(both, models, SITES, "krige", runs=2, truth=EXAMPLE[0])


@pytest.mark.slow
def test_runs_are_the_same_if_memory_is_too_short_for_tables(both):
    expected = same_runs(both, UNKNOWN, SITES, "krige", runs=2)
    with td.memory_budget(2**16):
        close(same_runs(both, UNKNOWN, SITES, "krige", runs=2).paths, expected.paths, 0)


def test_a_run_whose_next_sites_a_rival_already_knows_says_so_on_either_path(both):
    smooth = td.Model(gpytorch.kernels.RBFKernel(), unknown={"lengthscale": (100, 200)})
    rough = td.Model(td.matern(0.5), unknown={"lengthscale": (1, 2)})
    options = {"start": SITES[:1], "runs": 2, "seed": 0, "truth": rough}
    for message in both(
        lambda: refusal(
            NoRoomError, lambda: td.simulate_sequential([rough, smooth], SITES, [20], **options)
        ),
        "krige",
    ):
        assert "already known to working precision" in message
