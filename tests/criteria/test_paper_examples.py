"""Examples 1 to 3: exponential kernels with variance 1/α and 1, and Matérn kernels."""

import pytest
import torch
from scipy.optimize import brentq

import torchdisc as td
from tests.support import close, model

A0, A1 = 1.0, 10.0
CONSTANT = (A1 - A0) ** 2 * (A1 + A0) ** 3 / (A0 * A1)


def exponentials(example, *rates):
    return [model(0.5, 1 / rate, 1 / rate if example == 1 else 1) for rate in rates]


@pytest.mark.parametrize(
    ("example", "name", "factor", "power"),
    [
        (1, "mse_gap", CONSTANT / 4, 4),
        (1, "relative_mse_gap", CONSTANT / 4, 3),
        (1, "kl_gain", CONSTANT / 8, 3),
        (2, "mse_gap", (A1**2 - A0**2) ** 2 / 2, 4),
        (2, "relative_mse_gap", CONSTANT / 4, 3),
        (2, "kl_gain", (A1 - A0) ** 2 / (2 * A0 * A1), 0),
    ],
)
def test_asymptotic_formulas_hold_with_an_error_of_order_delta(
    example, name, factor, power, tensor
):
    for delta in (1e-3, 1e-4):
        design = tensor([[0], [2 * delta], [4 * delta]])
        value = td.score_next(exponentials(example, A0, A1), design, [[delta]], name)
        close(value, [factor * delta**power], 20 * delta)


def test_example_2_gain_next_to_a_site(tensor):
    value = td.score_next(exponentials(2, A0, A1), tensor([[0], [0.1]]), [[1e-7]], "kl_gain")
    close(value, [(A1 - A0) ** 2 / (2 * A0 * A1)], 1e-5)


@pytest.mark.parametrize(
    ("example", "name", "threshold"),
    [
        (1, "mse_gap", 2.600455),
        (1, "relative_mse_gap", 2.020178),
        (1, "kl_gain", 7.251627),
        (2, "mse_gap", 2.558548),
    ],
)
def test_where_one_maximum_becomes_two(example, name, threshold, tensor):
    def curvature(rate):
        sites = tensor([[1.0], [1.005], [1.01]])
        middle, near, far = td.score_next(exponentials(example, 1, rate), [[0], [2]], sites, name)
        return (16 * near - far - 15 * middle).item()

    close(brentq(curvature, 0.9 * threshold, 1.1 * threshold, xtol=1e-9), threshold, 0, 1e-6)


def test_example_3(device):
    models = [model(1.5), model(2.5, 1 / 1.1275)]
    design, sites = td.grid([(0, 1)], 11).to(device), td.grid([(0.001, 0.999)], 500).to(device)
    close(td.score_next(models, design, sites, "mse_gap").max(), 6.47e-5, 1e-3)
    best = sites[torch.argmax(td.score_next(models, design, sites, "kl_gain"))]
    assert abs(best.item() - 0.5) < 0.002
