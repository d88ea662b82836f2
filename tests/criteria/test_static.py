import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import torchdisc as td
from tests.support import EXAMPLE, PRIOR, THREE, close, model, scipy_law, scipy_matern
from torchdisc.criteria import Ds, IntegratedMseGap, Lp, Range, WorstCase
from torchdisc.criteria.registry import as_static
from torchdisc.search.discrete.design_space import DesignSpace
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing

NODES = td.grid([(0, 3), (0, 3)], 4)
LOW_RANK = ["kl", "information_upper", "information_lower", "l1", "l2", Lp(0.5)]
FAST = [*LOW_RANK, "frechet", "ds", Ds(["nu", "noise"], ["variance", "lengthscale"])]
FAST += [IntegratedMseGap(NODES, NODES[:, 0])]
ALL = [*FAST, "hit_rate", "information", WorstCase("kl", {1: {"lengthscale": [0.7, 1.0]}})]


def names(criterion):
    return as_static(criterion).name


@pytest.mark.parametrize("criterion", ALL, ids=names)
def test_batched_equals_looped_at_any_memory_budget(criterion, uniform):
    designs = 3 * uniform(2, 2, 5, 2)
    looped = [
        td.score(THREE, design, criterion, prior=PRIOR).item() for design in designs.flatten(0, 1)
    ]
    for budget in (1000, 2**30):
        with td.memory_budget(budget):
            close(
                td.score(THREE, designs, criterion, prior=PRIOR), np.reshape(looped, (2, 2)), 1e-10
            )


@pytest.mark.parametrize("criterion", ["kl", "frechet", "hit_rate", "ds"])
def test_large_batches_of_small_designs_equal_small_batches(criterion, uniform):
    designs = 3 * uniform(400, 4, 2)
    parts = [td.score(THREE[:2], part, criterion) for part in designs.split(100)]
    close(td.score(THREE[:2], designs, criterion), torch.cat(parts), 1e-9)
    assert td.score(THREE, designs[:0], criterion).shape == (0,)


@pytest.mark.parametrize("criterion", ALL, ids=names)
def test_order_of_sites_is_irrelevant_and_gradients_are_right(criterion, uniform):
    design = (3 * uniform(4, 2)).requires_grad_()
    close(td.score(THREE[:2], design.flip(0), criterion), td.score(THREE[:2], design, criterion))
    assert torch.autograd.gradcheck(
        lambda x: td.score(THREE[:2], x, criterion), design, eps=1e-5, atol=1e-6
    )


@pytest.mark.parametrize("criterion", [*FAST[:8], "information"], ids=names)
def test_gradients_are_finite_on_a_symmetric_design(criterion, tensor):
    square = tensor([[0, 0], [0, 1], [1, 0], [1, 1]]).requires_grad_()
    (gradient,) = torch.autograd.grad(td.score(EXAMPLE, square, criterion), square)
    close(gradient.abs(), gradient.abs().max().expand(4, 2), 1e-6)


@pytest.mark.parametrize("criterion", FAST, ids=names)
@pytest.mark.parametrize("n", [0, 1, 7])
def test_fast_additions_equal_scoring_each_design(criterion, n, uniform):
    design, candidates = 3 * uniform(n, 2), 3 * uniform(20, 2)
    joined = torch.cat([design.expand(20, n, 2), candidates.unsqueeze(1)], dim=1)
    actual = td.score_next(THREE, design, candidates, criterion, prior=PRIOR)
    close(actual, td.score(THREE, joined, criterion, prior=PRIOR), 1e-7, 1e-13)


@pytest.mark.parametrize("criterion", LOW_RANK, ids=names)
@pytest.mark.parametrize(("models", "prior"), [(THREE, PRIOR), (EXAMPLE, None)])
def test_low_rank_swaps_equal_refactorising(criterion, models, prior, uniform):
    candidates, existing = 3 * uniform(20, 2), 3 * uniform(2, 2)
    sites = DesignSpace(
        as_problem(models, candidates, existing, prior, Spacing()), as_static(criterion)
    )
    design = torch.arange(5, device=candidates.device)[None]
    swaps = sites.swaps(*sites.kriging(sites.marginals(design), design, slice(0, 20)))[0]
    trials = candidates[:5].repeat(5, 15, 1, 1)
    trials[range(5), :, range(5)] = candidates[5:]
    trials = torch.cat([existing.expand(5, 15, 2, 2), trials], dim=-2)
    close(swaps[:, 5:], td.score(models, trials, criterion, prior=prior), 1e-8)
    assert (swaps[:, :5].isfinite().cpu() == torch.eye(5, dtype=torch.bool)).all()


@pytest.mark.parametrize("criterion", ["kl", "frechet", "l2", IntegratedMseGap(NODES)], ids=names)
def test_pair_criteria_take_the_prior_weighted_mean(criterion, uniform):
    design, pairs = uniform(5, 2), list(itertools.combinations(range(3), 2))
    values = [td.score([THREE[i], THREE[j]], design, criterion).item() for i, j in pairs]
    expected = np.average(values, weights=[PRIOR[i] * PRIOR[j] for i, j in pairs])
    close(td.score(THREE, design, criterion, prior=PRIOR), expected)


def test_identical_models_score_zero_and_upper_is_a_quarter_of_kl(uniform):
    design = uniform(6, 2)
    for name in ("kl", "l1", "information_lower", "information", "frechet"):
        close(td.score([EXAMPLE[0], EXAMPLE[0]], design, name), 0, 0, 1e-11)
    close(4 * td.score(EXAMPLE, design, "information_upper"), td.score(EXAMPLE, design, "kl"))


@pytest.mark.parametrize(("models", "prior"), [(EXAMPLE, [0.4, 0.6]), (THREE, PRIOR)])
def test_information_lies_between_its_true_bounds(models, prior, uniform):
    """Φ_Γ, which the paper gives as a lower bound, is an upper one; Bhattacharyya's is lower."""
    for design in 3 * uniform(6, 5, 2):
        laws = [scipy_law(rival.hyperparameters, design) for rival in models]

        def overlap(first, second):
            gap, middle = first[0] - second[0], (first[1] + second[1]) / 2
            spread = np.linalg.det(first[1] @ second[1]) ** 0.25 / np.linalg.det(middle) ** 0.5
            return spread * np.exp(-gap @ np.linalg.solve(middle, gap) / 8)

        lower = -np.log(np.array([[overlap(a, b) for b in laws] for a in laws]) @ prior) @ prior
        order = ("information", "information_lower", "information_upper")
        values = [td.score(models, design, name, prior=prior).item() for name in order]
        assert lower < values[0] < values[1] < values[2]


def test_information_of_three_models_against_quadrature(tensor):
    laws = [scipy_law(rival.hyperparameters, [[0.0]]) for rival in THREE]

    def gain(y):
        joint = np.array(PRIOR) * [stats.norm.pdf(y, m[0], k[0, 0] ** 0.5) for m, k in laws]
        return joint.sum() * stats.entropy(joint, PRIOR)

    close(
        td.score(THREE, tensor([[0.0]]), "information", prior=PRIOR),
        integrate.quad(gain, -12, 12)[0],
        1e-3,
    )


def test_ds_with_chosen_parameters_against_scipy(uniform):
    x, rival = 3 * uniform(9, 2), model(0.8, [0.6, 1.4], 1.5, 0.1)

    def covariance(v):
        return scipy_matern(x, x, v[2], v[:2], 1.5) + v[3] * np.eye(9)

    at = np.array([0.6, 1.4, 0.8, 0.1])
    slopes = [(covariance(at + step) - covariance(at - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    solved = np.linalg.solve(covariance(at), slopes)
    information = np.einsum("aij,bji->ab", solved, solved) / 2
    expected = np.linalg.det(information) / np.linalg.det(information[:2, :2])
    close(td.score([rival, EXAMPLE[0]], x, Ds(["nu", "noise"], "lengthscale")), expected, 1e-6)


def test_integrated_gap_is_the_mean_of_the_pointwise_one(uniform):
    design, nodes = uniform(5, 2), uniform(30, 2)
    expected = td.score_next(THREE, design, nodes, "mse_gap").mean()
    close(td.score(THREE, design, IntegratedMseGap(nodes)), expected)


def test_worst_case_over_sets_and_ranges(uniform):
    designs = 2 * uniform(3, 6, 2)

    def lowest(firsts, seconds):
        values = [
            td.score([model(1.5, a), model(2.5, b)], designs, "kl") for a in firsts for b in seconds
        ]
        return torch.stack(values).amin(0)

    sets = {"rough": {"lengthscale": [0.8, 1.2]}, 1: {"lengthscale": [0.5, 0.7, 1]}}
    close(td.score(EXAMPLE, designs, WorstCase("kl", sets)), lowest([0.8, 1.2], [0.5, 0.7, 1]))
    mixed = td.score(EXAMPLE, designs, WorstCase("kl", sets | {1: {"lengthscale": Range(0.3, 2)}}))
    for design, actual in zip(designs, mixed, strict=True):
        minima = [
            optimize.minimize_scalar(
                lambda b, a=a, x=design: td.score([model(1.5, a), model(2.5, b)], x, "kl").item(),
                bounds=(0.3, 2),
            ).fun
            for a in (0.8, 1.2)
        ]
        close(actual, min(minima), 1e-6)


@pytest.mark.parametrize(
    ("designs", "criterion", "options", "cause"),
    [
        ([[0, float("nan")]], "kl", {}, r"designs holds NaN.*\[0, 1\]"),
        ([0, 1], "kl", {}, "shape"),
        ([[0], [1, 2]], "kl", {}, "rectangular"),
        (np.ma.masked_values([[0, -9]], -9), "kl", {}, "masked"),
        (None, "kl", {}, "not NoneType"),
        ([["a"]], "kl", {}, "numbers"),
        (np.zeros((0, 2)), "kl", {}, "empty"),
        (np.zeros((10_001, 1)), "kl", {}, "limit is 10,000"),
        ([[0]], "frechett", {}, "did you mean 'frechet'"),
        ([[0]], "box_hill", {}, "information_upper"),
        ([[0]], "l0", {}, "p must be"),
        ([[0]], "mse_gap", {}, "score_next"),
        ([[0]], "integrated_mse_gap", {}, "needs a measure"),
        ([[0]], Ds("period"), {}, "period"),
        ([[0]], WorstCase("kl", {"smoth": {"nu": [1]}}), {}, "did you mean 'smooth'"),
        ([[0]], lambda at: at.mean, {}, "must return shape"),
        ([[0]], lambda at: at.mean[0, :, 0] / 0, {}, "gave NaN"),
        ([[0]], "kl", {"prior": [0.5, 0.6]}, "sum to 1"),
        ([[0]], "kl", {"prior": [1.0]}, "each of the 2"),
    ],
)
def test_bad_input(designs, criterion, options, cause):
    with pytest.raises(ValueError, match=cause):
        td.score(EXAMPLE, designs, criterion, **options)
