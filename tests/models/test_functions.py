"""Equations that are a caller's functions."""

import numpy as np
import pytest
import torch
from scipy import integrate

import torchdisc as td
from tests.support import close

X = td.grid([(0.5, 3)], 6)
Y = (-X[:, 0]).exp()
RIVAL = td.Model(mean="1/(1 + x)", inputs=["x"], noise=0.01)


def log_evidence(mean):
    name = "mean.a" if isinstance(mean, torch.nn.Module) else "a"
    model = td.Model(mean=mean, inputs=["x"], noise=0.01, unknown={name: (0, 2)})
    return td.Posterior([model, RIVAL], X, Y).log_evidence[0]


class Summed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.a = torch.nn.Parameter(torch.ones(1))

    def forward(self, x):
        return (self.a * x[:, 0]).cumsum(0)


@pytest.mark.parametrize(
    "mean",
    [
        lambda x, a: (a * x).cumsum(0),
        lambda x, a: np.cumsum(a * x),
        lambda x, a: a * (x - x.mean()),
        lambda x, a: (-a[0] * x).exp(),
        lambda x, a: a * x + np.random.default_rng().normal(size=len(x)),
        lambda x, a: 1000 + (a * x).cumsum(0),
        Summed(),
    ],
    ids=["torch", "numpy", "centred", "one constant for all", "random", "offset", "module"],
)
def test_a_function_that_mixes_rows_is_refused(mean):
    with pytest.raises(ValueError, match="mixes rows or is random"):
        log_evidence(mean)


def test_an_ode_solved_for_all_rows_at_once_is_taken():
    def solved(x, a):
        """Each row's time is scaled to run from 0 to 1."""
        rate = np.asarray(a * x)
        return integrate.solve_ivp(lambda _, c: -rate * c, (0, 1), 0 * rate + 1, rtol=1e-3).y[:, -1]

    close(log_evidence(solved), log_evidence("exp(-a*x)"), 0, 0.01)


@pytest.mark.parametrize("error", [torch.OutOfMemoryError, RuntimeError])
def test_a_torch_function_that_fails_once_is_not_taken_for_numpy(error):
    calls = []

    def decay(x, a):
        calls.append(type(x))
        if len(calls) == 1:
            raise error("the device is full")
        return 2.0 ** (-a * x)

    model = td.Model(mean=decay, inputs=["x"], noise=0.01, parameters={"a": 1})
    with pytest.raises((ValueError, torch.OutOfMemoryError), match="the device is full"):
        td.log_likelihood(model, X, Y)
    x = X.clone().requires_grad_()
    td.log_likelihood(model, x, Y).backward()
    assert set(calls) == {torch.Tensor}
    assert x.grad.abs().min() > 0


def test_a_broken_torch_function_reports_its_own_error():
    with pytest.raises(ValueError, match=r"with tensors, .*size of tensor"):
        log_evidence(lambda x, a: torch.exp(a * x) + torch.ones(2))


def test_a_solver_that_gives_up_on_extreme_rows_is_not_said_to_mix_them():
    def solved(x, a):
        return np.exp(-a * x) if a.max() < 1.9 else np.sqrt(x)

    with pytest.warns(UserWarning, match="as when a solver gives up"):
        log_evidence(solved)


def test_a_function_that_raises_at_a_trial_says_so():
    def fussy(x, a):
        if a.max() > 5:
            raise OverflowError("math range error")
        return np.exp(-a * x)

    model = td.Model(mean=fussy, inputs=["x"], noise=0.01, parameters={"a": 2})
    with pytest.raises(ValueError, match=r"range error.*other constants.*a from .*Give bounds"):
        td.estimate(model, X, Y, "a")
    close(td.estimate(model, X, Y, {"a": (0, 5)}).hyperparameters["a"], 1.0, 1e-6)
