"""The published problems are what their papers state, and the engine does not know them."""

import ast
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import torchdisc as td
from tests import rate_laws
from tests.support import EXAMPLE, ROOT, array, close
from torchdisc.models.model import as_model, as_process

NAMES = [name for name in td.problems.__all__ if name != "Problem"]


def at(model, **values):
    return as_model(replace(as_process(model).with_values(values), unknowns=None))


def log_likelihood(model, values, x, y):
    return td.log_likelihood(at(model, **values), x, y)


@pytest.mark.parametrize("name", NAMES)
def test_each_runs_with_its_settings(name):
    problem = getattr(td.problems, name)()
    size = 6 if "start" in problem.settings else 2
    sites = problem.candidates[:: len(problem.candidates) // 40]
    found = td.simulate_sequential(problem.models, sites, [size], runs=2, **problem.settings)
    assert found.log_score.isfinite().all() and problem.size > size and problem.reference


def test_the_signal_of_two_sources():
    x, places = np.array([[0.1, 0.2], [1.0, -1.0]]), np.array([[0.1, 0.21], [-0.5, 2.0]])
    mean = np.log(0.1 + (1 / (1e-4 + ((x[:, None] - places) ** 2).sum(-1))).sum(-1))
    values = dict(zip(["x1", "y1", "x2", "y2"], places.flatten(), strict=True))
    found = log_likelihood(td.problems.sources(2).models[0], values, x, [8.0, 0.0])
    close(found, stats.norm(mean, 0.5).logpdf([8, 0]).sum())


def test_the_chance_of_waiting():
    chance = 0.01 + 0.98 * stats.norm.cdf(math.sqrt(2) * (100 / 1.3 - 75) / 1.501)
    model = td.problems.discounting().models[0]
    close(log_likelihood(model, {"k": 0.01, "alpha": 1.5}, [[75.0, 30.0]], [1.0]), math.log(chance))


@pytest.mark.parametrize(("a", "h"), [(0.5, 0.7), (0.003, 0.02), (20, 9), (1e-4, 30)])
@pytest.mark.parametrize("power", [1, 2])
def test_the_prey_eaten_solve_their_equations(a, h, power):
    def slope(_, log_n):
        return -a * np.exp((power - 1) * log_n) / (1 + a * h * np.exp(power * log_n))

    n = np.array([1.0, 16, 300])
    left = np.exp(integrate.solve_ivp(slope, (0, 24), np.log(n), rtol=1e-11, atol=1e-12).y[:, -1])
    model = at(td.problems.prey().models[2 * (power - 1)], a=a, h=h)
    close(td.Posterior([model], [[1.0]], [1.0]).predict(n[:, None]).mean[0, 0], n - left, 1e-6)


def test_the_rate_laws_and_the_example_are_those_of_the_other_tests(grid):
    laws, x = td.problems.rate_laws(), rate_laws.SITES[::17]
    y = td.sample(rate_laws.KNOWN, x, 1, seed=0)[0]
    close(laws.candidates, rate_laws.SITES)
    close(*(td.Posterior(models, x, y).log_evidence for models in (laws.models, rate_laws.LAWS)))
    example = td.problems.matern_smoothness()
    close(example.candidates, array(grid))
    close(*(td.exact_hit_rate(models, grid[:9]) for models in (example.models, EXAMPLE)))


def test_they_use_only_public_names():
    nodes = ast.walk(ast.parse((ROOT / "torchdisc" / "problems.py").read_text("utf-8")))
    ours = [n for n in nodes if isinstance(n, ast.ImportFrom) and n.module.startswith("torchdisc")]
    assert {alias.name for node in ours for alias in node.names} <= set(td.__all__)
