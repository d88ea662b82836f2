import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import torchdisc as td
from tests.support import EXAMPLE, close, model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "on_grid", "on_line"),
    [
        ("l1", 1.004718, 1.12830),
        ("l2", 1.028535, 1.11991),
        ("frechet", 1.095506, 1.16790),
        ("kl", 1.340305, 1.87654),
    ],
)
def test_calibrated_values(name, on_grid, on_line, grid):
    for design, theta, digit in (
        (grid, on_grid, 1e-6),
        (td.grid([(0, 1)], 11).to(grid), on_line, 1e-5),
    ):
        rival = td.calibrate(*EXAMPLE, design, name)
        close(1 / rival.hyperparameters["lengthscale"], theta, 0, digit)
        assert (rival.name, rival.hyperparameters["nu"]) == ("smooth", 2.5)


def test_theta_for_the_uniform_measure():
    nodes, weights = np.polynomial.legendre.leggauss(100)

    def value(theta):
        return td.measures.phi(
            [EXAMPLE[0], model(2.5, 1 / theta)], (nodes[:, None] + 1) / 2, weights / 2, 2
        ).item()

    close(minimize_scalar(value, (1, 1.2)).x, 1.127566, 0, 1e-6)


def test_a_rival_of_the_same_family_recovers_the_reference(uniform):
    rival = td.calibrate(
        model(1.5, [300, 40]), model(1.5, [1, 1]), 500 * uniform(25, 2) + 3e5, "kl"
    )
    close(rival.hyperparameters["lengthscale"], [300, 40], 1e-4)
