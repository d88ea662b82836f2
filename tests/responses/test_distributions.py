"""Densities, draws and residuals of every kind of distribution, against SciPy and mpmath."""

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchdisc as td
from tests.responses.support import column, log_density, response
from tests.support import array, close
from torchdisc.models.model import as_process

T = np.array([0.2, 1.0, 3.5])


def two_normals(t):
    means = torch.stack([-t, 2 * t], -1)
    return D.MixtureSameFamily(D.Categorical(torch.ones_like(means)), D.Normal(means, 0.5))


class TwoNormals(stats.rv_continuous):
    def _pdf(self, y, t):
        return (stats.norm.pdf(y, -t, 0.5) + stats.norm.pdf(y, 2 * t, 0.5)) / 2

    def _cdf(self, y, t):
        return (stats.norm.cdf(y, -t, 0.5) + stats.norm.cdf(y, 2 * t, 0.5)) / 2


def three_choices(t):
    p = (t / 4).unsqueeze(-1)
    return D.Categorical(torch.cat([(1 - p) ** 2, 2 * p * (1 - p), p**2], -1))


CASES = {
    "normal": ("normal(2*t, 0.3 + t)", stats.norm(2 * T, 0.3 + T)),
    "far normal": ("normal(1e9 + t, 1e3*t)", stats.norm(1e9 + T, 1e3 * T)),
    "tiny normal": ("normal(1e-9*t, 1e-9)", stats.norm(1e-9 * T, 1e-9)),
    "lognormal": ("lognormal(t, 0.7)", stats.lognorm(0.7, scale=np.exp(T))),
    "student": ("student(1 + t, t, 2)", stats.t(1 + T, T, 2)),
    "light student": ("student(1e7*t, t, 2)", stats.t(1e7 * T, T, 2)),
    "bernoulli": ("bernoulli(t/4)", stats.bernoulli(T / 4)),
    "binomial": ("binomial(12, t/4)", stats.binom(12, T / 4)),
    "rare binomial": ("binomial(1e6, 1e-6*t)", stats.binom(10**6, 1e-6 * T)),
    "beta_binomial": ("beta_binomial(30, t/4, 0.5)", stats.betabinom(30, T / 2, 2 - T / 2)),
    "poisson": ("poisson(3*t)", stats.poisson(3 * T)),
    "large poisson": ("poisson(1e4*t)", stats.poisson(1e4 * T)),
    "negative_binomial": ("negative_binomial(5*t, 0.8)", stats.nbinom(0.8, 0.8 / (0.8 + 5 * T))),
    "torch Poisson": (lambda t: D.Poisson(3 * t), stats.poisson(3 * T)),
    "torch logits": (lambda t: D.Binomial(9, logits=t), stats.binom(9, stats.logistic.cdf(T))),
    "torch Geometric": (lambda t: D.Geometric(t / 4), stats.geom(T / 4, loc=-1)),
    "torch Categorical": (three_choices, stats.binom(2, T / 4)),
    "torch Gamma": (lambda t: D.Gamma(t, 2.0), stats.gamma(T, scale=0.5)),
    "torch Beta": (lambda t: D.Beta(1 + t, 2.0), stats.beta(1 + T, 2)),
    "torch Cauchy": (lambda t: D.Cauchy(t, 0.5), stats.cauchy(T, 0.5)),
    "torch Weibull": (lambda t: D.Weibull(t, 1.5), stats.weibull_min(1.5, scale=T)),
    "torch Laplace": (lambda t: D.Laplace(t, 2 * t), stats.laplace(T, 2 * T)),
    "torch mixture": (two_normals, TwoNormals()(T)),
}
SHARES = np.array([1e-4, 0.031, 0.33, 0.61, 0.93, 0.9995])[:, None]


@pytest.fixture(params=CASES)
def case(request, tensor):
    stated, law = CASES[request.param]

    def outcomes(**options):
        return as_process(response(stated, **options)).outcomes(tensor(column(T)))

    return stated, law, outcomes


def test_the_log_likelihood_is_scipys(case, tensor):
    stated, law, _ = case
    y = law.ppf(SHARES)
    found = td.log_likelihood(response(stated), tensor(column(T)), tensor(y))
    close(found, log_density(law, y).sum(-1), 1e-8, 1e-8)


def test_a_draw_is_the_quantile_at_its_normals_probability(case, tensor):
    _, law, outcomes = case
    drawn = array(outcomes().from_normals(tensor(stats.norm.ppf(SHARES))))
    if hasattr(law.dist, "pmf"):
        close(drawn, law.ppf(SHARES))
    else:
        close(law.cdf(drawn), SHARES + 0 * T, 1e-6)


def test_a_residual_lies_within_its_outcomes_probability(case, tensor):
    _, law, outcomes = case
    y = law.ppf(SHARES)
    own = law.pmf(y) if hasattr(law.dist, "pmf") else 0
    scores = outcomes().normal_scores(tensor(y), tensor(0.3))
    close(stats.norm.cdf(array(scores)), law.cdf(y) - 0.7 * own, 1e-6, 1e-9)


def test_the_moments_are_scipys_where_there_are_any(case):
    stated, law, outcomes = case
    found = np.stack([array(m.expand(3)) for m in (outcomes().mean, outcomes().variance)])
    assert np.isfinite(found).all() and (found[1] > 0).all()
    if stated not in (CASES["student"][0], CASES["torch Cauchy"][0]):
        close(found, np.stack(law.stats()), 1e-7, 1e-12)


def test_a_value_at_or_under_the_limit_has_the_probability_of_all_those(case, tensor):
    stated, law, outcomes = case
    limit = min(law.ppf(0.4)[1], 900)
    y = np.stack([law.ppf(0.97), np.full(3, limit), np.full(3, limit - 1)])
    expected = log_density(law, y, limit)
    is_representable = expected > -600
    found = array(outcomes(detection_limit=limit).log_density(tensor(y)))
    close(found[is_representable], expected[is_representable], 1e-6, 1e-7)
    drawn = td.sample(response(stated, detection_limit=limit), tensor(column(T)), 4000, seed=1)
    assert drawn.min() >= limit
    close((drawn == limit).double().mean(0), law.cdf(limit), 0, 0.035)


def test_counts_too_many_to_list_are_drawn_from_cells():
    drawn = td.sample(response("poisson(1e9*t)"), [[1.0]], 20_000, seed=0)[:, 0]
    assert (drawn == drawn.round()).all()
    assert stats.kstest(array(drawn), stats.norm(1e9, 1e9**0.5).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("overdispersed", "plain"),
    [
        ("beta_binomial(40, 0.3, 0*t)", "binomial(40, 0.3)"),
        ("beta_binomial(40, 0.3, 1e-13*t)", "binomial(40, 0.3)"),
        ("negative_binomial(7, 1e14*t)", "poisson(7)"),
    ],
)
def test_overdispersion_fades_without_loss_of_digits(overdispersed, plain):
    y = column([0, 5, 12, 40])
    close(*(td.log_likelihood(response(f), [[1.0]], y) for f in (overdispersed, plain)), 1e-10)


def test_certain_and_impossible_outcomes():
    found = td.log_likelihood(response("poisson(t)"), [[0.0]], [[0.0], [1.0]])
    assert found.tolist() == [0, -np.inf]
    found = td.log_likelihood(response("binomial(3, t)"), [[0.0], [1.0]], [[0, 3], [0, 2]])
    assert found.tolist() == [0, -np.inf]
    close(td.log_likelihood(response("bernoulli(t)"), [[1e-30]], [1.0]), np.log(1e-30))


@pytest.mark.parametrize("name", ["normal", "lognormal", "student", "torch Gamma", "torch Beta"])
def test_a_continuous_draw_has_the_slope_of_its_quantile(name, tensor):
    process, normals = as_process(response(CASES[name][0])), tensor([-1.1, 0.2, 1.7])
    sites = tensor(column(T)).requires_grad_()
    (slope,) = torch.autograd.grad(process.outcomes(sites).from_normals(normals).sum(), sites)
    up, down = (process.outcomes(sites.detach() + h).from_normals(normals) for h in (1e-4, -1e-4))
    close(slope[:, 0], (up - down) / 2e-4, 1e-4)


def test_wrights_omega_is_mpmaths():
    x = [-700, -30, -1, 0, 0.99, 1, 2.5, 40, 800, 1e9]
    found = td.sample(
        td.Model(mean="wrightomega(t)", inputs=["t"], noise=1e-300), column(x), 1, seed=0
    )
    close(found[0, 1:], [float(mpmath.lambertw(mpmath.exp(value))) for value in x[1:]], 1e-13)


def test_a_function_leaves_torchs_validation_as_it_was():
    td.sample(response(CASES["torch Gamma"][0]), column(T), 2, seed=0)
    with pytest.raises(ValueError, match="rate"):
        D.Poisson(-1.0)
