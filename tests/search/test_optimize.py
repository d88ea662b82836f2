import itertools
import math

import gpytorch
import pytest
import torch

import torchdisc as td
from tests.support import CORNERS, EXAMPLE, PRIOR, THREE, close, model
from torchdisc.criteria import IntegratedMseGap, Range, WorstCase
from torchdisc.criteria.ranking import leading, ranked
from torchdisc.criteria.static.divergence import KL
from torchdisc.search import optimize, spacing
from torchdisc.search.discrete import design_space, exchange, starts

SIZES = (5, 10, 20, 30, 40, 50)
BEST_KNOWN = {
    "kl": (0.51076, 1.60120, 4.61410, 8.07930, 11.57521, 15.22959),
    "frechet": (0.00979, 0.02729, 0.07005, 0.12078, 0.17276, 0.22990),
    "l1": (0.52485, 2.26214, 8.57244, 18.50543, 32.14339, 49.09727),
    "l2": (0.01385, 0.05694, 0.20617, 0.42762, 0.73468, 1.10201),
    "information_lower": (0.11901, 0.31592, 0.57393, 0.65709, 0.68160, 0.68955),
    "ds": (0.18132, 0.51498, 1.25446, 2.07829, 2.89942, 3.77419),
}
BEST_RATES = (0.6218, 0.7167, 0.8393, 0.9063, 0.9431, 0.9653)
INCREMENTAL_RATES = {
    "mse_gap": (0.505, 0.515, 0.528, 0.537, 0.607, 0.672),
    "relative_mse_gap": (0.518, 0.667, 0.793, 0.856, 0.899, 0.929),
    "kl_gain": (0.518, 0.667, 0.793, 0.858, 0.912, 0.944),
}


@pytest.mark.parametrize("name", BEST_KNOWN)
@pytest.mark.parametrize("column", range(6), ids=SIZES)
def test_reaches_the_best_known_values(name, column, grid):
    design = td.optimize(EXAMPLE, grid, SIZES[column], name)
    assert design.value >= (0.999 if name == "kl" else 0.99) * BEST_KNOWN[name][column]
    assert torch.equal(design.points, grid[design.indices])
    if name == "kl":
        close(td.exact_hit_rate(EXAMPLE, design.points), BEST_RATES[column], 0, 1e-4)


@pytest.mark.parametrize("column", range(6), ids=SIZES)
def test_shuffled_and_rotated_candidates(column, grid, uniform):
    cos, sin = math.cos(0.4 + column), math.sin(0.4 + column)
    candidates = grid[uniform(625).argsort()] @ grid.new_tensor([[cos, sin], [-sin, cos]])
    assert td.optimize(EXAMPLE, candidates, SIZES[column]).value >= 0.999 * BEST_KNOWN["kl"][column]


def test_greedy_then_exchange_alone_is_not_enough(grid):
    space = design_space.DesignSpace(
        optimize.as_problem(EXAMPLE, grid, None, None, spacing.Spacing()), KL
    )
    line = starts.greedy(space, torch.tensor([[312]], device=grid.device), 50)
    assert 12 < space.values(exchange.exchange(space, line)) < 12.5


@pytest.mark.parametrize("name", INCREMENTAL_RATES)
def test_incremental_rows_of_table_1(name, grid):
    points = torch.cat(
        [grid[CORNERS], td.optimize(EXAMPLE, grid, 46, name, existing=grid[CORNERS]).points]
    )
    close(
        [td.exact_hit_rate(EXAMPLE, points[:n]).item() for n in SIZES],
        INCREMENTAL_RATES[name],
        0,
        6e-4,
    )


def determinant_gap(at):
    return (at.covariance[0].logdet() - at.covariance[1].logdet()).abs()


@pytest.mark.parametrize(
    "criterion",
    [*BEST_KNOWN, "information_upper", "hit_rate", "l0.5", "integrated_mse_gap", determinant_gap],
)
def test_small_problems_with_constraints_against_brute_force(criterion, uniform):
    candidates, existing = 3 * uniform(11, 2), 3 * uniform(2, 2)
    design = td.optimize(
        THREE, candidates, 3, criterion, existing=existing, min_distance=0.5, prior=PRIOR
    )
    subsets = candidates[torch.tensor(list(itertools.combinations(range(11), 3)))]
    designs = torch.cat([subsets, existing.expand(len(subsets), 2, 2)], dim=1)
    gaps = torch.cdist(subsets, designs) + torch.eye(3, 5, device=designs.device)
    scored = IntegratedMseGap(candidates) if criterion == "integrated_mse_gap" else criterion
    close(
        design.value, td.score(THREE, designs[gaps.amin((1, 2)) >= 0.5], scored, prior=PRIOR).max()
    )


@pytest.mark.parametrize("name", ["kl", "l2", "frechet"])
def test_no_single_swap_improves_the_result(name, uniform):
    candidates = 4 * uniform(200, 2)
    design = td.optimize(THREE, candidates, 6, name)
    others = torch.ones(200, dtype=torch.bool, device=candidates.device).index_fill(
        0, design.indices, False
    )
    trials = design.points.repeat(6, 194, 1, 1)
    trials[range(6), :, range(6)] = candidates[others]
    assert td.score(THREE, trials, name).max() <= design.value * (1 + 1e-7)


@pytest.mark.parametrize("name", ["kl", "frechet", "kl_gain"])
def test_designs_do_not_depend_on_the_memory_budget(name, device):
    candidates = td.grid([(0, 3), (0, 3)], 8).to(device)
    with td.memory_budget(40_000):
        squeezed = td.optimize(EXAMPLE, candidates, 5, name)
    assert torch.equal(squeezed.indices, td.optimize(EXAMPLE, candidates, 5, name).indices)


def test_a_large_candidate_set_is_never_squared(uniform):
    largest = [0]

    class Spy(gpytorch.kernels.RBFKernel):
        def forward(self, x1, x2, **options):
            largest[0] = max(largest[0], x1.shape[:-1].numel() * x2.shape[-2])
            return super().forward(x1, x2, **options)

    models = [td.Model(Spy(), noise=0.01), model(0.5, noise=0.01)]
    with td.memory_budget(2**24):
        design = td.optimize(models, 50 * uniform(20_000, 2), 4, starts=2)
    assert 0 < largest[0] < 10**6
    close(design.value, td.score(models, design.points, "kl"))


@pytest.mark.parametrize("name", ["kl", "l1", "frechet", "kl_gain", determinant_gap])
def test_candidates_that_would_be_singular_are_passed_over(name, device):
    line = td.grid([(0, 4)], 40).to(device)
    models = [gpytorch.kernels.RBFKernel(), EXAMPLE[0]]
    design = td.optimize(models, torch.cat([line, line, line + 1e-9]), 8, name)
    assert torch.pdist(design.points).min() > 0.1
    assert td.score(models, design.points.flip(0), "kl").isfinite()


def test_sites_are_used_once_unless_replicates_are_allowed(tensor):
    models, candidates = (
        [model(0.5, noise=0.01), model(0.5, noise=0.2)],
        tensor([[0], [0], [1], [2]]),
    )
    assert td.optimize(models, candidates, 2, existing=[[2]]).points.flatten().tolist() == [0, 1]
    assert len(td.optimize(models, candidates, 6, replicates=True).points.unique()) == 1


def test_the_tightest_packing_and_the_whole_set_are_found(device):
    candidates = td.grid([(0, 0.6), (0, 0.6)], 7).to(device)
    design = td.optimize(EXAMPLE, candidates, 16, min_distance=0.2)
    close(torch.pdist(design.points).min(), 0.2)
    assert td.optimize(EXAMPLE, candidates[:5], 5).indices.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("values", [Range(0.4, 2), [0.6, 0.8, 1.0]])
@pytest.mark.parametrize("inner", ["kl", "frechet"])
def test_worst_case_search_against_brute_force(values, inner, uniform):
    candidates, criterion = (
        2 * uniform(10, 2),
        WorstCase(inner, {"smooth": {"lengthscale": values}}),
    )
    subsets = candidates[torch.tensor(list(itertools.combinations(range(10), 4)))]
    close(
        td.optimize(EXAMPLE, candidates, 4, criterion).value,
        td.score(EXAMPLE, subsets, criterion).max(),
        1e-3,
    )


@pytest.mark.parametrize(
    ("n", "options", "cause"),
    [
        (5, {}, "more than the 4 candidates"),
        (0, {}, "n must be"),
        (2.5, {}, "n must be"),
        (3, {"min_distance": 1.2}, "min_distance=1.2"),
        (3, {"min_distance": 1.2, "criterion": "mse_gap"}, "min_distance=1.2"),
        (1, {"min_distance": 5, "existing": [[0, 0]], "criterion": "frechet"}, "min_distance=5"),
        (2, {"min_distance": -1}, "min_distance"),
        (2, {"existing": [[5, 5], [5, 5]]}, "existing has repeated sites"),
        (2, {"existing": [[5]]}, "dimension"),
        (2, {"criterion": "predictive_kl"}, "needs observations"),
        (2, {"replicates": True}, "need noise"),
    ],
)
def test_bad_input(n, options, cause):
    with pytest.raises(ValueError, match=cause):
        td.optimize(EXAMPLE, td.grid([(0, 1), (0, 1)], 2), n, **options)


def test_grid():
    assert td.grid([(0, 1), (2, 4)], [2, 3]).tolist() == [
        [0, 2],
        [0, 3],
        [0, 4],
        [1, 2],
        [1, 3],
        [1, 4],
    ]
    for arguments, cause in [(([(1, 0)], 3), "low < high"), (([(0, 1)] * 9, 100), "limit")]:
        with pytest.raises(ValueError, match=cause):
            td.grid(*arguments)


def test_the_leading_scores_are_the_first_of_a_stable_sort(uniform):
    scores = (9 * uniform(50, 40) - 5).round() * uniform(50, 1) * (1 + 1e-15 * uniform(50, 40))
    scores[:, ::7] = -torch.inf
    for count in (1, 12, 39, 50):
        assert torch.equal(leading(scores, count), ranked(scores)[:, :count])
