import gpytorch
import numpy as np
import pytest
import torch

import torchdisc as td
from tests.support import EXAMPLE, array, close, model, scipy_matern
from torchdisc import measures

PEAK = 0.02778999


def powered(left, right, p):
    return np.abs(scipy_matern(left, right, 1.5) - scipy_matern(left, right, 2.5, 1 / 1.07)) ** p


@pytest.mark.parametrize(
    ("models", "expected"),
    [(EXAMPLE, 1.92405), ([model(1.5), model(2.5)], 0.69606), ([model(0.5), model(2.5)], 0.52851)],
)
def test_delta(models, expected):
    close(measures.delta(models), expected, 0, 1e-5)


def test_psi_and_its_lower_peak(tensor):
    close(measures.psi(EXAMPLE, tensor([0, 1.92405])), [0, PEAK], 2e-7)
    assert measures.psi(EXAMPLE, tensor([0.4907, 0.49072, 0.49074])).argmax() == 1
    for kernel in (gpytorch.kernels.LinearKernel(), td.matern(1.5, [1, 2])):
        with pytest.raises(ValueError, match="isotropic"):
            measures.psi([kernel, EXAMPLE[0]], [1.0], dimension=2)


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_simplex_of_theorem_2(dimension):
    measure = measures.simplex(EXAMPLE, dimension, 10)
    close(torch.pdist(measure.points), 1.92405, 0, 1e-5)
    close(measure.value / PEAK**10, dimension / (dimension + 1), 1e-5)
    mirror = 2 * 1.92405 * ((dimension + 1) / (2 * dimension)) ** 0.5
    close(measure.gap, powered([[0]], [[mirror]], 10).item() / (dimension + 1), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "paper", "best"), [(2, 0.758521, 0.758694), (10, 2 / 3, 0.666671)])
def test_optimal_measures_of_the_example(p, paper, best, grid):
    measure = td.optimize_measure(EXAMPLE, grid, p)
    assert paper < measure.value / PEAK**p
    close(measure.value / PEAK**p, best, 3e-6)
    weights = array(measure.weights)
    close(weights.sum(), 1)
    close(measure.value, weights @ powered(measure.points, measure.points, p) @ weights)
    assert len(weights) <= 9
    field = weights @ powered(measure.points, td.grid([(0, 10), (0, 10)], 80), p)
    assert field.max() - measure.value <= measure.gap + 1e-9 * measure.value < 1e-5 * measure.value


def test_without_refinement_the_support_stays_on_the_candidates(uniform):
    candidates = 4 * uniform(60, 2)
    measure = td.optimize_measure(EXAMPLE, candidates, 1.5, refine=False)
    assert (measure.points[:, None] == candidates).all(-1).any(-1).all()
    slopes = measures.directional_derivative(
        EXAMPLE, measure.points, measure.weights, 1.5, candidates
    )
    assert slopes.max() <= 2 * measure.gap * (1 + 1e-6) < 1e-5 * measure.value


def test_directional_derivative_and_the_link_to_exact_designs(uniform):
    points, even = 3 * uniform(5, 2), [0.25] * 4
    close(16 * measures.phi(EXAMPLE, points[:4], even, 2), td.score(EXAMPLE, points[:4], "l2"))
    moved = measures.phi(EXAMPLE, points, [0.25 * (1 - 1e-7)] * 4 + [1e-7], 2)
    expected = (moved - measures.phi(EXAMPLE, points[:4], even, 2)) / 1e-7
    close(
        measures.directional_derivative(EXAMPLE, points[:4], even, 2, points[4:]),
        expected[None],
        1e-5,
    )


def test_rounding(tensor):
    measure = td.Measure(tensor([[0], [5], [9]]), tensor([0.5, 0.32, 0.18]), 1.0, 0.0)
    assert measures.round_measure(measure, 7).flatten().tolist() == [0] * 4 + [5] * 2 + [9]
    apart = measures.round_measure(measure, 7, candidates=td.grid([(0, 9)], 19))
    assert sorted(apart.flatten().tolist()) == [0, 0.5, 1, 1.5, 4.5, 5, 9]
