"""Long series through the public calls, against dense NumPy and against closed forms."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy import signal, stats

import torchdisc as td
from tests.series import KERNELS, covariance, record, with_error_bars
from tests.support import close
from torchdisc import compiled
from torchdisc.gaussian import recurrences
from torchdisc.gaussian.solvers import CompiledFilter, Dense, StateSpace, solver_kind, state_space
from torchdisc.models.model import as_process
from torchdisc.models.pairs import Pairs


@pytest.fixture(params=["torch", "numba"])
def backend(request, monkeypatch):
    """Each way of filtering, on series of any length, and in several pieces."""
    pytest.importorskip(request.param)
    monkeypatch.setattr(state_space, "SHORT_SERIES", 0)
    monkeypatch.setattr(recurrences, "_ROWS_AT_ONCE", 37)
    with compiled.backend(request.param):
        yield request.param


def drawn(formula, x, seed=0):
    matrix = covariance(formula, x, 0.02)
    return 1 + np.linalg.cholesky(matrix) @ np.random.default_rng(seed).standard_normal(len(x))


@pytest.mark.parametrize("name", KERNELS)
def test_likelihoods_forecasts_and_leave_one_out(name, backend, tensor):
    (kernel, formula), x = KERNELS[name], record(90)
    model, y = with_error_bars(kernel, noise=0.02, mean=1.0), drawn(formula, x)
    assert issubclass(solver_kind(as_process(model), tensor(x)), StateSpace)
    matrix = covariance(formula, x, 0.02)
    expected = stats.multivariate_normal(np.ones(len(y)), matrix).logpdf(y)
    close(td.log_likelihood(model, tensor(x), tensor(y)), expected, 1e-11)

    times = np.array([-50, x[:, 0].min(), x[3, 0], 17.3, 200, x[:, 0].max(), 400, 1e9])
    cross = formula(abs(x[:, :1] - times))
    weights, sites = np.linalg.solve(matrix, cross), tensor(np.column_stack([times, 0 * times]))
    found = td.Posterior([model], tensor(x), tensor(y)).average(sites)
    close(found.mean, 1 + weights.T @ (y - 1), 0, 1e-10)
    close(found.variance, formula(0.0) - (weights * cross).sum(0), 0, 1e-10)

    precision = np.linalg.inv(matrix)
    residuals = td.compare([model, model], tensor(x), tensor(y)).loo_residuals[0]
    close(residuals, precision @ (y - 1) / np.sqrt(precision.diagonal()), 0, 1e-9)


@pytest.mark.parametrize(
    ("unit", "scale", "origin", "level"),
    [(1e-9, 1, 0, 0), (1e9, 1e-9, 0, 0), (1, 1e9, 2.0**31, 0), (1, 1, 0, 1e6)],
)
@pytest.mark.parametrize("n", [1, 2, 65])
def test_units_and_offsets_change_nothing(unit, scale, origin, level, n, backend):
    x = np.round(64 * record(65)[:n]) / 64
    y, formula = np.sin(x[:, 0]), KERNELS["sum"][1]
    expected = stats.multivariate_normal(cov=covariance(lambda lag: formula(lag) - 0.7, x)).logpdf(
        y
    )
    kernel = td.matern(0.5, 9 * unit, scale**2) + td.oscillator(3 * unit, 8, 0.3 * scale**2)
    model = with_error_bars(kernel, mean=float(level))
    found = td.log_likelihood(model, x * [unit, scale] + [origin, 0], level + scale * y)
    close(found + n * np.log(scale), expected, 1e-9)


def test_a_nugget_is_noise_in_a_sum_and_in_a_product(backend):
    x = record(60)
    kernel = (td.matern(1.5, 4.0) + td.NuggetKernel()) * td.oscillator(5.0, 40.0, 0.5)
    matrix = covariance(
        lambda lag: KERNELS["stock"][1](lag) * KERNELS["ringing"][1](lag) / 2, x, 0.5
    )
    y = np.cos(x[:, 0])
    expected = stats.multivariate_normal(cov=matrix).logpdf(y)
    close(td.log_likelihood(with_error_bars(kernel), x, y), expected, 1e-11)


def test_batches_give_what_a_loop_gives(backend, tensor):
    x = tensor(np.stack([record(40, seed) for seed in range(3)]))
    model = with_error_bars(KERNELS["sum"][0])
    y = td.sample(model, x, 19, seed=0)
    looped = [[td.log_likelihood(model, x[k], row[k]).item() for k in range(3)] for row in y]
    close(td.log_likelihood(model, x, y), looped, 1e-12)


def test_draws_have_the_covariance_and_in_order_of_time_are_those_of_matrices(backend, monkeypatch):
    (kernel, formula), x = KERNELS["product"], record(30)
    model, ordered = with_error_bars(kernel), x[x[:, 0].argsort()]
    close(td.sample(model, x, 20_000, seed=0).T.cov(), covariance(formula, x), 0, 0.09)
    found = td.sample(model, ordered, 3, seed=1)
    monkeypatch.setattr(state_space, "SHORT_SERIES", 500)
    close(found, td.sample(model, ordered, 3, seed=1), 0, 1e-10)


def test_gradients_in_the_data(backend):
    x, model = torch.tensor(record(12)), with_error_bars(KERNELS["sum"][0])
    x[:, 0] += torch.arange(12)  # A rough kernel has a corner at a repeated time.
    data = x.requires_grad_(), x[:, 0].detach().sin().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, y: td.log_likelihood(model, x, y), data, fast_mode=True
    )


@pytest.mark.parametrize(("noise", "tolerance"), [(0.1, 1e-7), (1e-8, 1e-4)])
@pytest.mark.parametrize("quality", [0.3, 0.5, 1e4])
def test_differences_give_the_gradient_of_matrices(noise, tolerance, quality):
    pytest.importorskip("numba")
    points = torch.tensor(record(200, span=40)[:, :1])
    x = torch.tensor([[0.7, quality, 5.0, 1.5, noise]]).double().log().requires_grad_()
    process = as_process(td.oscillator(1, 1) + td.matern(2.5))
    names = ["0.period", "0.quality", "1.lengthscale", "1.variance", "noise"]
    process = process.with_values(dict(zip(names, x.exp().split(1, -1), strict=True)))
    dense, looped = (kind(process, Pairs.within(points[None])) for kind in (Dense, CompiledFilter))
    with torch.no_grad(), compiled.backend("numba"):
        y = dense.colour(torch.arange(200.0).double().square().sin().view(1, -1, 1))
        found, expected = (solver.gradient(solver.whiten(y), x) for solver in (looped, dense))
    close(found, expected, 0, tolerance * expected.abs().max().item())


def test_a_repeated_time_without_noise_is_an_error_that_names_its_rows(backend):
    x = np.arange(40.0)[:, None]
    x[31] = x[7]
    with pytest.raises(ValueError, match=r"repeated sites \(rows 7 and 31"):
        td.log_likelihood(td.matern(1.5), x, np.ones(40))
    with pytest.raises(ValueError, match="singular to working precision"):
        td.log_likelihood(td.matern(2.5, 1e5), np.arange(40.0)[:, None], np.ones(40))


def autoregression(n, factor):
    return signal.lfilter(
        [np.sqrt(1 - factor**2)], [1, -factor], np.random.default_rng(0).normal(size=n)
    )


@pytest.mark.parametrize("name", ["torch", "numba"])
def test_a_long_series_against_its_markov_chain(name):
    pytest.importorskip(name)
    factor, n = np.exp(-1 / 20), 50_000
    y, order = autoregression(n, factor), np.random.default_rng(1).permutation(n)
    steps = stats.norm(factor * y[:-1], np.sqrt(1 - factor**2)).logpdf(y[1:])
    with compiled.backend(name):
        found = td.log_likelihood(td.matern(0.5, 20.0), 2.4e6 + order[:, None], y[order])
    close(found, stats.norm.logpdf(y[0]) + steps.sum(), 1e-12)


@pytest.mark.slow
def test_a_long_series_goes_through_the_public_calls():
    n, factor = 12_000, np.exp(-1 / 20)
    x, y = torch.arange(n).double()[:, None], torch.tensor(autoregression(n, factor))
    models = [td.Model(td.matern(0.5, 20.0)), td.Model(td.matern(1.5, 20.0), noise=0.03)]
    comparison = td.compare(models, x, y)
    assert (comparison.winner, comparison.rejected) == (0, [False, True])
    assert td.simulate(models, x, draws=3, seed=0).average == 1
    assert td.significance(models, x, y, null=1, draws=9).p_value == 0.1

    # Far enough from the ends, the fit is that of least squares on the previous value.
    fit = td.estimate(models[0], x, y, ["lengthscale", "variance"])
    slope = (y[1:] @ y[:-1] / y[:-1].square().sum()).item()
    close(fit.hyperparameters["lengthscale"], -1 / np.log(slope), 2e-3)
    close(fit.stderr["lengthscale"], np.sqrt((1 - slope**2) / n) / slope / np.log(slope) ** 2, 0.01)

    campaign = td.Campaign(models, [[n + 0.0], [n + 9.0], [n + 500.0]])
    campaign.tell(x, y)
    assert sorted(campaign.ask(2)[:, 0].tolist()) == [n, n + 9]
    later = td.Posterior(models[:1], x, y).update([[n + 0.0]], [2.0]).average([[n + 1.0]])
    close(torch.cat([later.mean, later.variance]), [2 * factor, 1 - factor**2])
    with pytest.raises(ValueError, match="beyond 10,000"):
        campaign = td.Campaign(models, [[n + 0.0]], criterion="kl")
        campaign.tell(x, y)
        campaign.ask()


@pytest.mark.slow
def test_the_checks_of_a_long_series_have_uniform_p_values(monkeypatch):
    monkeypatch.setattr("torchdisc.analysis.diagnostics.MAX_SITES", 1000)
    x, model = record(2000), with_error_bars(td.matern(1.5, 5.0))
    each = [td.compare([model] * 2, x, y).fit_checks for y in td.sample(model, x, 80, seed=0)]
    for name in ("size", "shape", "pattern"):
        assert stats.kstest([checks[name][0].item() for checks in each], "uniform").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("case", ["grid", "sample", "fit", "reml", "equation"])
def test_a_trend_and_unknown_or_fitted_parameters_as_matrices_give_them(case, monkeypatch):
    x = record(70)
    x = np.column_stack([x, np.cos(np.arange(70.0))])
    y, sites = drawn(KERNELS["stock"][1], x) + 2 * x[:, 2] + 1e4, [[12.0, 0.1, 0.5], [99.0, 0, 1]]
    unknown = {"lengthscale": (1, 30), "mean": "any"}
    stated, options = {
        "grid": ({"unknown": unknown | {"noise_ratio": (1e-3, 1), "variance": "any"}}, {}),
        "sample": ({"unknown": unknown | {"variance": (0.1, 9)}, "errors": 1}, {}),
        "fit": ({"errors": 1}, {"fit": "all"}),
        "reml": ({}, {"fit": "all", "reml": True}),
        "equation": (
            {"mean": "a + exp(b*t/300)", "inputs": ["t"], "parameters": {"a": 1, "b": 1}},
            {"fit": "all"},
        ),
    }[case]
    stated |= {} if case == "equation" else {"covariates": [2]}
    models = [td.Model(td.matern(nu), coordinates=1, noise=0.1, **stated) for nu in (0.5, 1.5)]

    def numbers():
        posterior = td.Posterior(models, x, y, **options)
        errors = td.compare(models, x, y, **options).stderr[1].values()
        found = posterior.average(sites)
        return posterior.log_evidence, found.mean, found.variance, [e or 0 for e in errors]

    with compiled.backend("torch"):
        expected = numbers()
    monkeypatch.setattr(state_space, "SHORT_SERIES", 0)
    with compiled.backend("numba"):
        found = numbers()
    for one, other, tolerance in zip(found, expected, (1e-7, 1e-6, 1e-3, 1e-2), strict=True):
        close(one, other, tolerance)


@pytest.mark.parametrize(
    ("kernel", "columns"),
    [
        (td.matern(0.8), 1),
        (kernels.RBFKernel(), 1),
        (td.matern(1.5), 2),
        (td.matern(2.5) * td.matern(2.5) * td.matern(1.5), 1),
    ],
)
def test_other_kernels_keep_the_limit_and_the_refusal_names_those_that_go_further(kernel, columns):
    x, models = torch.zeros(10_001, columns), [td.matern(0.5), kernel]
    for call in (
        lambda: td.compare(models, x, x[:, 0]),
        lambda: td.estimate(kernel, x, x[:, 0], "all"),
        lambda: td.sample(kernel, x, 1, seed=0),
        lambda: td.simulate(models, x, draws=1, seed=0),
    ):
        with pytest.raises(
            ValueError, match=r"limit is 10,000.*Matérns with.*oscillators, cosines"
        ):
            call()


def test_the_limit_of_a_series():
    x = torch.zeros(1, 1).expand(2_000_001, 1)
    with pytest.raises(ValueError, match="the limit for a series is 2,000,000"):
        td.log_likelihood(td.matern(0.5), x, x[:, 0])


def test_the_next_site_of_a_long_series():
    x, y = np.arange(12_000.0)[:, None], autoregression(12_000, 0.9)
    models, sites = [td.Model(td.matern(nu, 5), noise=0.1) for nu in (0.5, 2.5)], x[-2:] + 3
    found = td.score_next(models, x, sites, "mean_gap", y=y)
    close(found, td.score_next(models, x[-300:], sites, "mean_gap", y=y[-300:]), 1e-9)
    campaign = td.Campaign(models, sites, criterion="kl_gain")
    campaign.tell(x, y)
    with pytest.raises(ValueError, match="criterion 'kl_gain' needs the covariances of all 12,000"):
        campaign.ask()
