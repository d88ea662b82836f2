"""Posteriors of fitted rivals, and of one model."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchdisc as td
from tests.inference.test_constants import law
from tests.release.private_names import private_names
from tests.stand_in import GPU, StandIn
from tests.support import array, close, scipy_matern
from torchdisc.inference.posterior import state
from torchdisc.inference.verdict import as_procedure
from torchdisc.models.equations.outputs import observed
from torchdisc.models.model import as_rivals

RANDOM = np.random.default_rng(3)
X, SITES = 4 * RANDOM.random((18, 2)), 5 * RANDOM.random((5, 2))
FIELDS = [td.Model(td.matern(nu), noise=0.05) for nu in (0.5, 2.5)]
Y = 3 + array(td.sample(FIELDS[1], X, 3, seed=0))
FIT = ["lengthscale", "variance", "mean"]

T = np.linspace(0.1, 4, 12)[:, None]
DECAYS = 2 * np.exp(-np.array([[0.5], [0.8], [1.4]]) * T.T) + 0.05 * RANDOM.normal(size=(3, 12))
LAWS = [law(formula, {"a": 1, "b": 1}, 0.003) for formula in ("a*exp(-b*x)", "a/(1 + b*x)")]
STEPS = [LAWS[0], law("where(x < b, a, 0.3)", {"a": 1, "b": 1}, 0.003)]
PAIRS = [
    law({"u": formula, "v": "b*x"}, {"a": 1, "b": 1}, {"u": 0.003, "v": 0.01})
    for formula in ("a*exp(-b*x)", "a/(1 + b*x)")
]
PAIRED = np.stack([DECAYS, 0.8 * T.T + 0.1 * RANDOM.normal(size=(3, 12))], -1)
PAIRED[1, [2, 5], 1] = PAIRED[2, 4, 0] = np.nan

CASES = {
    "fields": (FIELDS, X, Y, SITES, FIT),
    "designs": (FIELDS, X + RANDOM.random((3, 18, 2)), Y, SITES, ["lengthscale", "mean"]),
    "laws": (LAWS, T, DECAYS, T[:6] + 0.2, "all"),
    "jumps": (STEPS, T + 0.1 * RANDOM.random((3, 12, 1)), DECAYS, T + 0.2, "mean"),
    "outputs": (PAIRS, T, PAIRED, T[:3] + 0.2, "mean"),
}


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


def universal_kriging(values, nu, x, y, sites, columns):
    """Return the mean and the variance of the field, from the bordered system."""
    scale, variance = values["lengthscale"], values["variance"]
    covariance = variance * scipy_matern(x, x, nu, scale) + values["noise"] * np.eye(len(x))
    count = columns(x).shape[1]
    system = np.block([[covariance, columns(x)], [columns(x).T, np.zeros((count, count))]])
    sides = np.r_[variance * scipy_matern(x, sites, nu, scale), columns(sites).T]
    weights = np.linalg.solve(system, sides)
    return y @ weights[: len(x)], variance - (sides * weights).sum(0)


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"verdict": "likelihood"}])
def test_the_probabilities_are_those_of_compare_and_the_forecasts_are_universal_kriging(options):
    fit = [FIT, ["mean", "variance"]]
    found = td.compare(FIELDS, X, Y[0], fit=fit, prior=[0.3, 0.7], **options)
    posterior = td.Posterior(FIELDS, X, Y[0], fit=fit, prior=[0.3, 0.7], **options)
    close(posterior.probabilities, found.probabilities, 1e-12)
    at, drawn = posterior.predict(SITES), posterior.parameters(2, seed=0)
    for index, nu in enumerate((0.5, 2.5)):
        values = found.models[index].hyperparameters
        mean, variance = universal_kriging(values, nu, X, Y[0], SITES, lambda x: x[:, :1] ** 0)
        close(at.mean[index, 0], mean)
        close(at.variance[index, 0], variance + 0.05)
        assert {name: value.tolist() for name, value in drawn[index].items()} == {
            name: [values[name]] * 2 for name in fit[index]
        }


def test_the_probabilities_are_those_of_compare_even_on_too_few_rows():
    fit = [FIT, "mean"]
    found = td.compare(FIELDS, X[:3], Y[0, :3], fit=fit)
    with pytest.warns(UserWarning, match="too few"):
        close(td.Posterior(FIELDS, X[:3], Y[0, :3], fit=fit).probabilities, found.probabilities)


def test_one_model_with_a_covariate():
    model = td.Model(td.matern(1.5), noise=0.05, coordinates=1, covariates=[1])
    posterior = td.Posterior([model], X, Y[0], fit="mean")
    covariance = scipy_matern(X[:, :1], X[:, :1], 1.5, 1) + 0.05 * np.eye(18)
    columns, cross = np.c_[X[:, 0] ** 0, X[:, 1]], scipy_matern(X[:, :1], SITES[:, :1], 1.5, 1)
    system = np.block([[covariance, columns], [columns.T, np.zeros((2, 2))]])
    sides = np.r_[cross, [np.ones(5), SITES[:, 1]]]
    weights, field = np.linalg.solve(system, sides), posterior.average(SITES)
    close(field.mean, Y[0] @ weights[:18])
    close(field.variance, 1 - (sides * weights).sum(0))
    assert posterior.probabilities.tolist() == [1]


@pytest.mark.parametrize("unknown", [None, "all"])
def test_one_model_predicts_as_it_does_among_rivals(unknown):
    models = [td.Model(td.matern(nu), noise=0.05, unknown=unknown) for nu in (0.5, 2.5)]
    alone, among = td.Posterior(models[:1], X, Y[0]), td.Posterior(models, X, Y[0])
    close(alone.log_evidence, among.log_evidence[:1])
    close(alone.predict(SITES).variance, among.predict(SITES).variance[:1])
    assert alone.update(SITES, Y[0, :5]).probabilities.tolist() == [1]


@pytest.mark.parametrize("case", ["fields", *(slow(case) for case in list(CASES)[1:])])
def test_each_data_set_gets_what_it_would_get_alone(case):
    models, x, y, sites, fit = CASES[case]
    together = td.Posterior(models, x, y, fit=fit)
    at = together.predict(sites)
    for row in range(3):
        design = x[row] if x.ndim == 3 else x
        found = td.compare(models, design, y[row], fit=fit)
        close(together.log_evidence[row], -found.bic / 2, 1e-8, 1e-5)
        alone = td.Posterior(models, design[None], y[row, None], fit=fit).predict(sites)
        close(at.mean[:, row], alone.mean[:, 0], 1e-4)
        close(at.variance[:, row], alone.variance[:, 0], 1e-4)
    own_sites = np.stack([sites] * 3)
    close(together.predict(own_sites).variance, at.variance)
    assert at.draws(4).mean.shape == (2, 4, *at.mean.shape[1:])


def test_data_sets_are_charged_for_what_their_own_sites_determine():
    models = [FIELDS[0], td.Model(td.matern(0.5, [1.0, 1.0]), noise=0.05)]
    x = np.stack([X, X * [1, 0], X])
    together = td.Posterior(models, x, Y, fit="lengthscale")
    for row in range(3):
        found = td.compare(models, x[row], Y[row], fit="lengthscale")
        assert found.free_parameters == [1, 1 if row == 1 else 2]
        close(together.probabilities[row], found.probabilities, 1e-4)


@pytest.mark.parametrize("case", ["fields", slow("outputs")])
def test_an_update_refits_and_a_pickle_holds_the_arguments(case):
    models, x, y, sites, fit = CASES[case]
    whole, empty = (
        td.Posterior(models, x, y, fit=fit),
        td.Posterior(models, x[:0], y[0, :0], fit=fit),
    )
    close(empty.probabilities, [0.5, 0.5])
    later = empty.update(x[:8], y[:, :8]).update(x[8:], y[:, 8:])
    assert private_names(later) == []
    for other in (later, pickle.loads(pickle.dumps(later)), copy.copy(later)):
        close(other.probabilities, whole.probabilities)
        close(other.average(sites).variance, whole.average(sites).variance)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e8)])
def test_the_unit_and_the_origin_of_the_values_do_not_matter(scale, offset):
    fit = [*FIT, "noise"]
    plain = td.Posterior(FIELDS, X, Y[0], fit=fit)
    moved = td.Posterior(FIELDS, X, scale * Y[0] + offset, fit=fit)
    close(moved.probabilities, plain.probabilities, 1e-4)
    close((moved.average(SITES).mean - offset) / scale, plain.average(SITES).mean, 1e-4)
    close(moved.average(SITES).variance / scale**2, plain.average(SITES).variance, 1e-3)


def test_a_constant_on_its_bound_stays_there():
    model = law("a*exp(-b*x)", {"a": 1, "b": 1}, 0.003)
    posterior = td.Posterior([model], T, DECAYS[0], fit={"a": None, "b": (0.9, 2)})
    values = {name: drawn.item() for name, drawn in posterior.parameters(1, seed=0)[0].items()}
    close(values["b"], 0.9)
    close(posterior.average(T).mean, values["a"] * np.exp(-0.9 * T[:, 0]))


def test_gradients_in_the_data_are_refused_and_those_in_the_sites_are_right():
    y, sites = torch.tensor(DECAYS[0], requires_grad=True), torch.tensor(T[:2] + 0.1)
    posterior = td.Posterior(LAWS, T, y, fit="mean")
    for value in (posterior.probabilities[0], posterior.predict(sites).mean.sum()):
        with pytest.raises(ValueError, match="the fits move with the data"):
            value.backward()
    for models, fit in ((LAWS, "mean"), (FIELDS, FIT)):
        fixed = td.Posterior(models, T, DECAYS[0], fit=fit)
        variance = lambda sites: fixed.predict(sites).variance  # noqa: E731, B023
        assert torch.autograd.gradcheck(variance, sites.requires_grad_(), eps=1e-4, atol=1e-6)


@pytest.mark.parametrize("case", ["designs", slow("outputs")])
def test_a_batch_runs_on_a_gpu(case):
    models, *data, fit = CASES[case]
    x, y, sites = map(torch.tensor, data)
    expected = td.Posterior(models, x, y, fit=fit)
    with StandIn():
        placed = td.Posterior(models, x.to(GPU), y.to(GPU), fit=fit)
        probabilities = placed.probabilities.cpu()
        variance = placed.average(sites.to(GPU)).variance.cpu()
    close(probabilities, expected.probabilities, 1e-4)
    close(variance, expected.average(sites).variance, 1e-4)


def test_an_output_that_was_not_measured_is_not_counted_by_the_bic():
    rivals = as_rivals(PAIRS)
    x, y = observed(rivals[0], torch.tensor(T), torch.tensor(PAIRED[1]))
    fitted = as_procedure(rivals, ["a"]).fitting.at(x)
    close(fitted.bic(y.new_zeros(2), len(y)), [np.log(22)] * 2)


def test_bad_arguments():
    vague = td.Model(td.matern(0.5), unknown={"lengthscale": (0.3, 3)})
    with pytest.raises(ValueError, match="Use unknown or fit"):
        td.Posterior([vague], X, Y, fit="mean")
    with pytest.raises(ValueError, match="needs fit"):
        td.Posterior(FIELDS, X, Y, reml=True)
    with pytest.raises(ValueError, match="verdict"):
        td.Posterior(FIELDS, X, Y, fit="mean", verdict="aic")
    with pytest.raises(ValueError, match="at least one"):
        td.Posterior([], X, Y)
    with pytest.raises(ValueError, match="at least two"):
        td.compare(FIELDS[:1], X, Y[0])


def test_a_mean_that_ends_on_its_bound_is_held_there_in_forecasts():
    x, sites = td.grid([(0, 3)], 8), [[1.1], [40.0]]
    y = torch.stack([5 + x[:, 0].sin(), 0.5 + 0.1 * x[:, 0].sin()])
    model = td.Model(td.matern(1.5), noise=0.1)
    bounded = td.Posterior([model], x, y, fit={"mean": (0, 1)}).predict(sites)
    held = td.Posterior([td.Model(td.matern(1.5), mean=1.0, noise=0.1)], x, y[0]).predict(sites)
    free = td.Posterior([model], x, y[1], fit=["mean"]).predict(sites)
    close(bounded.mean, torch.cat([held.mean, free.mean], dim=1))
    close(bounded.variance, torch.cat([held.variance, free.variance], dim=1))


@pytest.mark.parametrize(
    ("x", "y", "where"),
    [(X, np.full(18, 3e-9), ""), (X[:1], [6.9], ""), (X, [Y[0], 0 * Y[1]], " in 1 of 2 data sets")],
)
def test_fits_to_constant_or_too_few_values_warn(x, y, where):
    with pytest.warns(UserWarning, match=f"constant, or too few for what is fitted{where}, so"):
        td.Posterior(FIELDS, x, np.array(y), fit="all")


def test_a_fit_that_stops_short_warns(monkeypatch):
    fit_to_data = state.fit_to_data

    def failing(*arguments):
        fitted, rivals = fit_to_data(*arguments)
        rivals[1].fits.failed[2] = True
        return fitted, rivals

    monkeypatch.setattr(state, "fit_to_data", failing)
    with pytest.warns(UserWarning, match="'1' stopped short of a maximum in 1 of 3 data sets"):
        td.Posterior(FIELDS, X, Y, fit=FIT)
