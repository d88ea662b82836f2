import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal

import torchdisc as td
from tests import rate_laws
from tests.support import array, close, scipy_matern
from torchdisc.models.equations.formula import FUNCTIONS

X = rate_laws.SITES[[3, 25, 58, 77, 119]]
Y = td.sample(rate_laws.KNOWN, X, 1, seed=0)[0]
MEANS = np.array(rate_laws.shapes(0, X, 0.1, 0.01)).T * [0.1, 0.01]


def value(formula, t=0.7, **parameters):
    return td.Model(mean=formula, inputs=["t"], parameters=parameters, noise=1).mean([[t]]).item()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-t^2", -0.49),
        ("2^-t", 2**-0.7),
        ("2**3**t", 2**3**0.7),
        ("1 - t - 2/4/t", 0.3 - 0.5 / 0.7),
        (" 1.5e-1*pi + .5\n+ 2. ", 0.15 * math.pi + 2.5),
        ("where(t >= 1, 3, min(t, 2)) + (t < 1) + max(t, 0)", 2.4),
        ("+".join(["t"] * 999), 699.3),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_formula_has_the_usual_meaning(formula, expected):
    close(value(formula), expected)


def test_functions_and_names():
    for name in FUNCTIONS.keys() - {"min", "max", "where", "abs", "sigmoid", "wrightomega"}:
        close(value(f"{name}(t)"), getattr(math, name)(0.7))
    close(value("lambda*t + θ", **{"lambda": 2, "θ": 1}), 2.4)


def test_random_formulas_agree_with_python():
    random = np.random.default_rng(0)

    def formula(depth):
        if not depth:
            return random.choice(["t", "1.5", "0.3"])
        left, right, sign = formula(depth - 1), formula(depth - 1), random.choice(list("+-*/"))
        return random.choice(["{}{}{}", "({}{}{})", "-{}{}{}", "{}{}t**2*{}"]).format(
            left, sign, right
        )

    for text in (formula(3) + "+t" for _ in range(100)):
        try:
            expected = eval(text, {"t": 0.7})
        except ZeroDivisionError:
            continue
        close(value(text), expected, 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("kk*t", r"character 1: unknown name 'kk'; did you mean 'k'"),
        ("k*t + 2t", r"operator such as \* is missing before 't'\n  k\*t \+ 2t\n {9}\^"),
        ("k*(t + 1", "not closed"),
        ("k*t)", "cannot stand here"),
        ("k*", "formula ends"),
        ("", "formula ends"),
        ("k*ln(t)", "did you mean 'log'"),
        ("k*exp", "needs brackets"),
        ("min(k)", "takes 2"),
        ("k(t)", "missing before"),
        ("0 < t < k", "write a < b < c"),
        ("__import__('os').getcwd()", "unknown function"),
        ("k.real", "cannot stand"),
        ("1e999*k", "too large"),
        ("(" * 500 + "k" + ")" * 500, "nested more than 40"),
        ("k+" * 1000 + "k", "limit is 2,000"),
        ("k/(t - t)", r"NaN or infinite at the site \[0.7\]"),
        ("k*9^9^9^9", "NaN or infinite"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_is_pointed_at(formula, cause):
    with pytest.raises(ValueError, match=cause):
        value(formula, k=1)


def by_name(p, q, k1, k2, a, b):
    shape = p * q / (1 + a * p + b * q)
    return k1 * shape, k2 * shape


def simulator(sites, k1, k2, a, b):
    assert isinstance(sites, np.ndarray)
    u, v = by_name(*sites.T, k1, k2, a, b)
    return {"v": v, "u": np.exp(np.log(u))}


class Module(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.k, self.c = (torch.nn.Parameter(torch.tensor([0.1, 0.01]).double()) for _ in "kc")

    def forward(self, x):
        return self.k * (x.prod(-1) / (1 + x @ self.c)).unsqueeze(-1)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [by_name, simulator, Module()], ids=["torch", "numpy", "module"])
def test_functions_and_modules_give_the_formulas_evidence(mean):
    unknown = dict.fromkeys(rate_laws.STATED, (0, 1))
    if isinstance(mean, Module):
        unknown = {"mean.k": (0, 1), "mean.c": (0, 1)}
    rival = td.Model(mean=mean, inputs=["p", "q"], noise=rate_laws.NOISE, unknown=unknown)
    found = td.Posterior([rival, rate_laws.KNOWN], X, Y, tolerance=0.03)
    close(found.log_evidence[0], rate_laws.log_evidence(0, X, Y), 0, 0.1)
    close(pickle.loads(pickle.dumps(found)).predict(X).mean, found.predict(X).mean)


def test_a_numpy_function_has_no_gradient():
    options = {"inputs": ["p", "q"], "noise": rate_laws.NOISE, "parameters": rate_laws.STATED}
    rival, x = td.Model(mean=simulator, **options), X.clone().requires_grad_()
    with pytest.raises(ValueError, match="has no gradient"):
        td.log_likelihood(rival, x, Y)
    td.log_likelihood(td.Model(mean=by_name, **options), x, Y).backward()
    assert x.grad.abs().min() > 0


def test_correlated_noise_discrepancies_and_missing_outputs_against_scipy():
    noise, x = np.array([[0.35, 0.02], [0.02, 0.0023]]), X[[0, 1, 1, 3, 4]]
    rival = rate_laws.law(0, False, noise=noise, kernel={"u": td.matern(1.5, 20, 2)})
    covariance = np.kron(np.eye(5), noise) + np.kron(
        scipy_matern(x, x, 1.5, 20, 2), [[1, 0], [0, 0]]
    )
    mean, y = MEANS[[0, 1, 1, 3, 4]].ravel(), Y[[0, 1, 1, 3, 4]].repeat(2, 1, 1)
    y[0, 1, 0] = y[1, 2, 1] = y[1, 4, 0] = torch.nan
    posterior = td.Posterior([rival, rate_laws.KNOWN], x, y)
    for index, values in enumerate(array(y).reshape(2, -1)):
        seen = ~np.isnan(values)
        expected = stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(
            values[seen]
        )
        close(td.log_likelihood(rival, x, y)[index], expected)
        close(posterior.log_evidence[index, 0], expected)
        close(td.compare([rival, rate_laws.KNOWN], x, y[index]).log_likelihood[0], expected)
        # The last site again, as a new row.
        cross = covariance[seen, -2:] - np.kron(np.eye(5), noise)[seen, -2:]
        weights, at = np.linalg.solve(covariance[seen][:, seen], cross), posterior.predict(x[-1:])
        close(at.mean[0, index, 0], mean[-2:] + weights.T @ (values - mean)[seen])
        close(at.covariance[0, index, 0], covariance[-2:, -2:] - cross.T @ weights, 1e-9, 1e-12)
    later = td.Posterior([rival, rate_laws.KNOWN], x[:2], y[:, :2]).update(x[2:], y[:, 2:])
    close(later.log_evidence, posterior.log_evidence)
    close(later.y.nan_to_num(-1), y.nan_to_num(-1))
    drawn = td.sample(rival, x, 20_000, seed=0).flatten(1)
    close(drawn.T.corrcoef(), covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)), 0, 0.03)
    fields = td.Runs([rival, rival], X, runs=10_000, seed=0, replicates=True).observe(
        [0, 1, 1, 3, 4]
    )
    close(fields.reshape(-1, 10).T.corrcoef(), drawn.T.corrcoef(), 0, 0.04)


def test_outputs_are_read_by_name():
    named = {"v": Y[:, 1], "u": Y[:, 0]}
    close(td.log_likelihood(rate_laws.KNOWN, X, named), td.log_likelihood(rate_laws.KNOWN, X, Y))
    assert rate_laws.KNOWN.hyperparameters == {
        "noise.u": 0.35,
        "noise.v": 0.0023,
        **rate_laws.STATED,
    }
    assert (rate_laws.KNOWN.kernel, rate_laws.KNOWN.noise) == (None, rate_laws.NOISE)


def test_a_wide_prior_and_an_unknown_noise_against_a_grid():
    t, y = np.array([[0.5], [1], [2], [4]]), np.array([0.93, 0.78, 0.7, 0.41])
    unknown = {"k": LogNormal(0.0, 2.0), "noise": (1e-4, 0.1)}
    models = [
        td.Model(mean=formula, inputs="t", unknown=unknown)
        for formula in ("exp(-k*t)", "1/(1 + k*t)")
    ]
    k = stats.lognorm(2).ppf((np.arange(4000) + 0.5) / 4000)[:, None, None]
    deviation = np.sqrt(1e-4 * 1000 ** ((np.arange(200)[:, None] + 0.5) / 200))
    means = np.exp(-k * t[:, 0]), 1 / (1 + k * t[:, 0])
    expected = [np.log(stats.norm(mean, deviation).pdf(y).prod(-1).mean()) for mean in means]
    close(td.compare(models, t, y).log_evidence, expected, 0, 0.04)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mean": None}, "needs a kernel"),
        ({"noise": 0}, "must be a positive variance"),
        ({"unknown": {"kk": (0, 1)}}, "did you mean 'k'"),
        ({"unknown": "all"}, "no ranges for an equation"),
        ({"parameters": {"k": 1, "t": 2}}, "cannot be the name"),
        ({"mean": lambda time, k: k, "parameters": {"rate": 1}}, r"must take \(t, rate\)"),
        ({"mean": {"u": "k", "v": "t"}, "noise": {"u": 1}}, "an entry for each of the outputs"),
        ({"mean": {"u": "k", "v": "t"}, "noise": [[1, 2], [2, 1]]}, "positive definite"),
    ],
)
def test_a_bad_model_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        td.Model(**{"mean": "k*t", "inputs": ["t"], "parameters": {"k": 1}, "noise": 1} | options)


@pytest.mark.parametrize(
    ("models", "x", "y", "cause"),
    [
        (rate_laws.LAWS, X, Y[:, 0], "a column for each of u, v"),
        (rate_laws.LAWS, X, Y * torch.nan, "no output at all"),
        (rate_laws.LAWS, X.repeat(1, 2), Y, "has the inputs p, q"),
        ([rate_laws.KNOWN, td.matern(1.5)], X, Y, "same inputs and outputs"),
    ],
)
def test_bad_data_are_refused(models, x, y, cause):
    with pytest.raises(ValueError, match=cause):
        td.compare(models, x, y)


def test_a_parameter_that_no_formula_uses_is_named():
    with pytest.warns(UserWarning, match="no formula uses the parameter c"):
        value("k*t", k=1, c=2)
