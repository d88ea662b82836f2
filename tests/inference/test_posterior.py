"""`Posterior` against dense NumPy grids, against itself, and against every caller that reads it."""

import pickle

import gpytorch
import numpy as np
import pytest
import torch

import torchdisc as td
from tests.inference import brute_force
from tests.support import PRIOR, THREE, UNKNOWN, array, close, scipy_predict, unknown
from torchdisc.botorch import Discrimination

RANGES = (0.3, 3), (1e-4, 0.1)
RULES = ["mutual_information", "predictive_kl", "information_upper", "buzzi_ferraris", "kl"]


def data(n, *batch, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = 3 * torch.rand(*batch, n, 2, generator=generator, dtype=torch.float64)
    noise = torch.randn(*batch, n, generator=generator, dtype=torch.float64)
    return x, (1.3 * x[..., 0]).sin() + x[..., 1].cos() + 0.1 * noise


def stated(lengthscale, variance, noise, mean):
    kernels = (td.matern(nu, lengthscale, variance) for nu in (0.5, 2.5))
    return [td.Model(kernel, noise=noise, mean=mean, unknown=unknown()) for kernel in kernels]


SITES = data(7, seed=9)[0]


@pytest.mark.parametrize("n", [6, 25])
def test_evidences_and_predictions_match_a_dense_grid(n, device):
    x, y = data(n)
    posterior = td.Posterior(UNKNOWN, x.to(device), y.to(device), prior=[0.3, 0.7])
    evidences = [brute_force.log_evidence(x, y, nu, *RANGES) for nu in (0.5, 2.5)]
    close(posterior.log_evidence, evidences, 0, 1e-4)
    odds = np.array([0.3, 0.7]) * np.exp(evidences)
    close(posterior.probabilities, odds / odds.sum(), 2e-4)
    at, means, variances = posterior.predict(SITES.to(device)), [], []
    for nu in (0.5, 2.5):
        weight, location, scale = brute_force.mixture(x, y, SITES, nu, *RANGES)
        means.append(weight @ location)
        variances.append(weight @ (scale**2 * (n - 1) / (n - 3) + (location - means[-1]) ** 2))
    assert (abs(array(at.mean[:, 0]) - means) < 0.005 * np.sqrt(variances)).all()
    close(at.variance[:, 0], variances, 0.01)
    close(at.posterior[:, 0, 0], posterior.probabilities)

    committee = at.draws(256)
    assert committee.mean.shape == (2, 256, 1, 7)
    close(committee.variance.mean(1) + committee.mean.var(1), at.variance, 0.03)


def test_known_parameters_are_a_set_of_one():
    x, y = data(9)
    posterior, values = td.Posterior(THREE, x, y, prior=PRIOR), []
    close(posterior.log_evidence, [td.log_likelihood(rival, x, y) for rival in THREE])
    assert not posterior.evidence_error.any()
    for nu, length, variance, noise, mean in [
        (0.5, 1.3, 1.2, 0.05, 0.3),
        (1.5, 0.8, 0.9, 0.02, -0.2),
        (2.5, 1, 1, 0.1, 0),
    ]:
        stated = {
            "nu": nu,
            "lengthscale": length,
            "variance": variance,
            "noise": noise,
            "mean": mean,
        }
        centre, covariance = scipy_predict(stated, x, y, SITES)
        values.append((centre, covariance.diagonal() - noise))
    (means, variances), weight = np.stack(values, 1), array(posterior.probabilities)
    field = posterior.average(SITES)
    close(field.mean, weight @ means)
    close(field.variance, weight @ (variances + (means - weight @ means) ** 2))
    assert posterior.parameters(3, seed=0) == [{}, {}, {}]


@pytest.mark.parametrize(("models", "tolerance"), [(THREE, 1e-9), (UNKNOWN, 2e-3)])
def test_updates_equal_a_fresh_start_and_leave_the_old_posterior_alone(models, tolerance, device):
    x, y = (tensor.to(device) for tensor in data(40, 3))
    first = td.Posterior(models, x[:, :6], y[:, :6])
    before, later = first.log_evidence, first
    for part in (slice(6, 7), slice(7, 10), slice(10, 40)):
        later = later.update(x[:, part], y[:, part])
        fresh = td.Posterior(models, x[:, : part.stop], y[:, : part.stop])
        close(later.log_evidence, fresh.log_evidence, 0, tolerance)
        close(
            later.predict(SITES.to(device)).variance,
            fresh.predict(SITES.to(device)).variance,
            10 * tolerance,
        )
    branch = first.update(x[:, 20:22], y[:, 20:22])
    rows = [*range(6), 20, 21]
    close(
        branch.log_evidence, td.Posterior(models, x[:, rows], y[:, rows]).log_evidence, 0, tolerance
    )
    close(first.log_evidence, before, 0)
    close(later.x, x, 0)


def test_an_update_factorises_nothing(monkeypatch):
    x, y = data(16)
    first = td.Posterior(UNKNOWN, x[:15], y[:15])
    for name in ("cholesky_ex", "eigh"):
        monkeypatch.setattr(torch.linalg, name, None)
    assert len(first.update(x[15:], y[15:]).y) == 16


def test_batches_equal_loops_and_survive_a_pickle():
    x, y = data(8, 3)[0], data(8, 2, 3)[1]
    posterior = pickle.loads(pickle.dumps(td.Posterior(UNKNOWN, x, y)))
    later, field = posterior.update(SITES[:1], [0.5]), posterior.average(SITES)
    assert posterior.probabilities.shape == (2, 3, 2)
    for i, j in [(0, 0), (1, 0), (1, 2)]:
        alone = td.Posterior(UNKNOWN, x[j], y[i, j])
        close(posterior.log_evidence[i, j], alone.log_evidence, 0, 1e-8)
        close(field.mean[i, j], alone.average(SITES).mean, 0, 1e-3)
        close(later.log_evidence[i, j], alone.update(SITES[:1], [0.5]).log_evidence, 0, 2e-3)


def test_draws_of_the_parameters_follow_the_dense_grid():
    x, y = data(20)
    posterior = td.Posterior(UNKNOWN, x, y)
    drawn = posterior.parameters(20_000, seed=0)[1]
    lengths, levels, log_mass = brute_force.surface(x, y, 2.5, *RANGES, panels=8)
    mass = np.exp(log_mass) / np.exp(log_mass).sum()
    close(drawn["lengthscale"].log().mean(), mass.sum(1) @ np.log(lengths), 0, 0.01)
    close(drawn["noise_ratio"].log().mean(), mass.sum(0) @ np.log(levels), 0, 0.04)
    close(drawn["noise"], drawn["noise_ratio"] * drawn["variance"])
    close(posterior.parameters(20_000, seed=0)[1]["mean"], drawn["mean"], 0)


def central_differences(function, point, step=1e-5):
    shifts = step * torch.eye(point.numel(), dtype=point.dtype).view(-1, *point.shape)
    slopes = [(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts]
    return torch.stack(slopes).view(point.shape)


READINGS = {
    "evidence": lambda models, x, y: td.Posterior(models, x, y).log_evidence[1],
    "updated": lambda models, x, y: (
        td.Posterior(models, x[:5], y[:5]).update(x[5:], y[5:]).probabilities[1]
    ),
    "average": lambda models, x, y: td.Posterior(models, x, y).average(SITES).variance.sum(),
    **{
        name: lambda models, x, y, name=name: td.score_next(models, x, SITES, name, y=y).sum()
        for name in RULES[:2]
    },
}


@pytest.mark.parametrize("models", [THREE, UNKNOWN], ids=["known", "unknown"])
@pytest.mark.parametrize("name", READINGS)
def test_gradients_agree_with_finite_differences(name, models):
    (x, y), read = data(6), READINGS[name]
    leaves = x.clone().requires_grad_(), y.clone().requires_grad_()
    in_x, in_y = torch.autograd.grad(read(models, *leaves), leaves)
    expected = central_differences(lambda values: read(models, x, values), y)
    close(in_y, expected, 0, 2e-3 * expected.abs().max())
    expected = central_differences(lambda last: read(models, torch.cat([x[:-1], last]), y), x[-1:])
    close(in_x[-1:], expected, 0, 2e-3 * expected.abs().max())


def test_a_gradient_that_cannot_be_right_is_an_error():
    x, y = data(6)
    y.requires_grad_()
    with pytest.raises(ValueError, match="jump from one parameter value"):
        td.Posterior(UNKNOWN, x, y).predict(SITES).draws(4).mean.sum().backward()
    x = td.grid([(0, 1)], 12)
    smooth = td.Model(gpytorch.kernels.RBFKernel(), unknown={"lengthscale": (0.1, 9)})
    posterior = td.Posterior([smooth, THREE[0]], x, x[:, 0].sin().requires_grad_())
    with pytest.raises(ValueError, match="gradient in x or y would be wrong"):
        posterior.log_evidence.sum().backward()


@pytest.mark.parametrize("rule", RULES)
def test_no_score_depends_on_a_placeholder_or_on_the_unit_of_y(rule):
    x, y = data(10)
    expected = td.score_next(UNKNOWN, x, SITES, rule, y=y)
    close(td.score_next(stated(2.5, 30, 1, -7), x, SITES, rule, y=y), expected, 1e-6)
    close(td.score_next(UNKNOWN, x, SITES, rule, y=40 + 10 * y), expected, 1e-6)
    campaign = td.Campaign(stated(0.4, 0.1, 1e-3, 3), SITES, criterion=rule)
    campaign.tell(x, 1e3 - 1e-2 * y)
    close(campaign.scores(), expected, 1e-6)
    close(pickle.loads(pickle.dumps(campaign)).scores(), expected, 1e-6)


def test_every_caller_gives_a_rule_the_same_predictions():
    (x, y), seen = data(10), []
    rule = td.criteria.Incremental(lambda at: seen.append(at) or at.variance[0])
    campaign = td.Campaign(UNKNOWN, SITES, criterion=rule)
    campaign.tell(x, y)
    campaign.scores()
    td.score_next(UNKNOWN, x, SITES, rule, y=y)
    Discrimination(UNKNOWN, x, y, rule)(SITES.unsqueeze(1))
    expected = td.Posterior(UNKNOWN, x, y).predict(SITES)
    assert len(seen) == 3
    for at in seen:
        close(at.mean.flatten(1), expected.mean.flatten(1))
        close(at.variance.flatten(1), expected.variance.flatten(1))
        close(at.posterior[:, 0, 0], td.compare(UNKNOWN, x, y).posterior)


def test_samples_from_the_priors_and_warnings_about_placeholders():
    x, vague = td.grid([(0, 1)], 2), td.Model(td.matern(0.5), unknown={"lengthscale": (0.1, 10)})
    y = td.sample(vague, x.expand(3, 2, 1), 40_000, seed=0, parameters="priors")
    lengths, weights = brute_force.rule(np.log(0.1), np.log(10), 9)
    close(y.prod(-1).mean(0), np.full(3, weights @ np.exp(-np.exp(-lengths))), 0, 0.02)
    with pytest.warns(UserWarning, match='parameters="priors"') as caught:
        y = td.sample(vague, x, 5, seed=0)
    assert caught[0].filename == __file__
    close(y, td.sample(vague, x, 5, seed=0, parameters="stated"), 0)
    with pytest.warns(UserWarning, match="stated values are used"):
        td.log_likelihood(vague, x, y)
    with pytest.raises(ValueError, match="parameters must be"):
        td.sample(vague, x, 5, seed=0, parameters="prior")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: td.Posterior(UNKNOWN, x, y[:-1]), "y"),
        (lambda x, y: td.Posterior(UNKNOWN, x, 0 * y), "does not vary"),
        (lambda x, y: td.Posterior(UNKNOWN, x, y).update(x[:1], [np.nan]), "finite|NaN"),
        (lambda x, y: td.Posterior(UNKNOWN, x, y).predict(x[:, :1]), "columns|dimension"),
        (lambda x, y: td.Posterior(UNKNOWN, x, y).predict(x.expand(3, 6, 2)), "leading shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(*data(6))
