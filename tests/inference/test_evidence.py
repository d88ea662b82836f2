import numpy as np
import pytest
import torch
from gpytorch.means import LinearMean
from scipy import integrate, special, stats
from torch.distributions import Gamma, LogNormal, Normal

import torchdisc as td
from tests.inference import brute_force, regimes
from tests.support import EXAMPLE, UNKNOWN, array, close, model, scipy_matern, unknown
from torchdisc.inference.integral import evidence as routing
from torchdisc.inference.integral import sampling
from torchdisc.inference.integral.effort import Effort, Precision
from torchdisc.models.model import as_rivals


def evidence_of(rival, x, y, **options):
    """As simulations compute it, with the flat prior on the mean itself."""
    x, y = (torch.as_tensor(data, dtype=torch.float64) for data in (x, y))
    integrand = routing.integrands_for(as_rivals([rival, rival]), x)[0]
    found = routing.evidence(integrand, x[None], y.reshape(1, -1, len(x)), **options)
    return found.log - integrand.removed * np.log(len(x)) / 2


def quadrature_error(seed, sizes=(5, 20, 50, 120)):
    x, y, random = regimes.case(seed, sizes=sizes)
    nu, extent = random.choice(regimes.SMOOTHNESS), np.ptp(x)
    lengths = (
        extent
        * regimes.log_uniform(random, 1e-3, 0.3)
        * np.array([1, regimes.log_uniform(random, 2, 1e3)])
    )
    ratios = regimes.log_uniform(random, 1e-7, 1e-2) * np.array(
        [1, regimes.log_uniform(random, 3, 1e6)]
    )
    rival = td.Model(regimes.kernel(nu), unknown=unknown(lengths, ratios))
    return evidence_of(rival, x, y).item() - brute_force.log_evidence(x, y, nu, lengths, ratios, 60)


@pytest.mark.parametrize("seed", range(16))
def test_quadrature_against_brute_force_in_many_regimes(seed):
    assert abs(quadrature_error(seed, (5, 20, 50))) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "lengths", [(0.01, 100), pytest.param((0.01, 0.2), marks=pytest.mark.slow)]
)
def test_the_nodes_follow_a_posterior_that_is_narrow_or_pressed_against_a_bound(lengths, uniform):
    x = 60 * uniform(400, 1)
    y = td.sample(model(2.5, 0.5, noise=1e-3), x, 1, seed=0)[0]
    rivals = [td.Model(td.matern(nu), unknown=unknown(lengths, (1e-6, 10))) for nu in (2.5, 1.5)]
    # The reference covers only where the mass is, and is scaled to the prior's share there.
    near = (0.35, 0.75) if lengths[1] > 1 else (0.18, 0.2), (1e-4, 2e-2)
    share = np.prod(np.ptp(np.log(near), axis=1)) / np.prod(
        np.ptp(np.log([lengths, (1e-6, 10)]), axis=1)
    )
    expected = brute_force.log_evidence(x, y, 2.5, *near, 12) + np.log(share)
    close(evidence_of(rivals[0], x, y), [expected], 0, 1e-3)
    close(td.compare(rivals, x, y).log_evidence[0], expected, 0, 1e-3)


def test_the_closed_forms_against_direct_integration():
    x, y = np.array([[0.0], [0.4], [1.1], [1.5]]), np.array([0.3, 0.9, -0.4, 0.1])
    covariance = scipy_matern(x, x, 1.5) + 0.1 * np.eye(4)
    precision, log_det = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]

    def density(t, log_variance):
        """With the mean at t standard deviations, over dμ dv/v."""
        variance = np.exp(log_variance)
        residual = y - t * np.sqrt(variance)
        exponent = residual @ precision @ residual / variance + log_det
        return np.exp(-exponent / 2) * (2 * np.pi * variance) ** -2 * np.sqrt(variance)

    expected = np.log(integrate.dblquad(density, -7, 14, -15, 15, epsabs=1e-10)[0])
    rival = td.Model(
        td.matern(1.5, variance=3), noise=0.3, unknown={"variance": "any", "mean": "any"}
    )
    close(td.compare([rival, UNKNOWN[0]], x, y).log_evidence[0], expected, 0, 1e-5)


@pytest.mark.parametrize("any_scale", [False, True])
@pytest.mark.parametrize("any_mean", [False, True])
def test_each_of_variance_and_mean_may_be_known(any_scale, any_mean, uniform):
    x = 3 * uniform(20, 2)
    y = td.sample(model(1.5, noise=0.02), x, 1, seed=0)[0]
    flags = {"variance": any_scale, "mean": any_mean}
    priors = {key: prior for key, prior in unknown().items() if flags.get(key, True)}
    expected = brute_force.log_evidence(
        x, y, 1.5, (0.3, 3), (1e-4, 0.1), any_scale=any_scale, any_mean=any_mean
    )
    close(
        evidence_of(td.Model(td.matern(1.5), unknown=priors), array(x), array(y)),
        [expected],
        0,
        1e-3,
    )


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (LogNormal(0.0, 0.5), stats.lognorm(0.5)),
        (LogNormal(3.0, 0.25), stats.lognorm(0.25, scale=np.exp(3))),  # Far from the data's.
        (Gamma(1.25, 0.5), stats.gamma(1.25, scale=2)),
        (Normal(0.5, 1.0), stats.truncnorm(-0.5, np.inf, 0.5)),
    ],
)
def test_distributions_against_brute_force(prior, reference, uniform):
    x = 3 * uniform(30, 2)
    y = td.sample(model(1.5, 0.5, noise=0.02), x, 1, seed=0)[0]
    lengths, _, mass = brute_force.surface(x, y, 1.5, (1e-4, 1e3), (1e-4, 0.1), 80)
    mass += (reference.logpdf(lengths) + np.log(lengths * np.log(1e7)))[:, None]
    rival = td.Model(td.matern(1.5), unknown=unknown(prior))
    close(td.compare([rival, UNKNOWN[0]], x, y).log_evidence[0], special.logsumexp(mass), 0, 1e-3)


def test_batched_against_looped(uniform):
    designs = 3 * uniform(3, 30, 2)
    y = td.sample(model(1.5, noise=0.01), designs, 5, seed=0).transpose(0, 1)
    integrand = routing.integrands_for(as_rivals(UNKNOWN), designs[0])[1]
    together = routing.evidence(integrand, designs, y).log
    with td.memory_budget(1):
        close(routing.evidence(integrand, designs, y).log, together, 0, 2e-4)


def test_sampling_agrees_with_quadrature_within_its_error(uniform, monkeypatch):
    x = 3 * uniform(40, 2)
    y = td.sample(model(2.5, noise=0.003), x, 60, seed=0)
    integrand = routing.integrands_for(as_rivals(UNKNOWN), x)[1]
    exact = routing.evidence(integrand, x[None], y[None]).log
    monkeypatch.setattr(routing, "grid_axes", lambda _: None)
    for count, fine, tolerance in ((60, False, 0.1), (2, True, 0.01)):
        found = routing.evidence(integrand, x[None], y[None, :count], precision=Precision(fine))
        assert (found.error <= tolerance).all()
        assert ((found.log - exact[:count]).abs() < 3 * found.error).all()


def test_four_unknowns_against_brute_force(uniform):
    x = 3 * uniform(25, 2)
    y = td.sample(model(1.5, 0.8, 2, noise=0.05, mean=1), x, 1, seed=0)[0]
    priors = unknown() | {"variance": (0.5, 8), "mean": Normal(0.0, 2.0)}
    result = td.compare([td.Model(td.matern(1.5), unknown=priors), EXAMPLE[0]], x, y)
    rules = [brute_force.rule(*np.log(ends), 4) for ends in ((0.3, 3), (1e-4, 0.1), (0.5, 8))]
    (lengths, first), (ratios, second), (variances, third) = ((np.exp(a), w) for a, w in rules)
    total = 0
    for length, weight in zip(lengths, first, strict=True):
        matrices = scipy_matern(x, x, 1.5, length) + ratios[:, None, None, None] * np.eye(25)
        matrices = variances[:, None, None] * matrices + 4  # A normal mean adds its variance.
        squares = np.linalg.solve(matrices, array(y)) @ array(y)
        total += (
            weight
            * second
            @ np.exp(-(squares + np.linalg.slogdet(2 * np.pi * matrices)[1]) / 2)
            @ third
        )
    assert 0 < result.evidence_error[0] <= 0.01
    close(result.log_evidence, [np.log(total), td.log_likelihood(EXAMPLE[0], x, y).item()], 0, 0.03)


@pytest.mark.slow
def test_an_error_that_could_change_the_verdict_is_a_warning(uniform, monkeypatch):
    x = 3 * uniform(30, 2)
    y = td.sample(model(1.5, [0.5, 2], noise=0.01), x, 1, seed=0)[0]
    rivals = [td.Model(td.matern(nu, [1, 1]), unknown=unknown()) for nu in (1.5, 2.5)]
    leading = td.compare(rivals, x, y, threshold=0.999).posterior.max().item()
    with pytest.warns(UserWarning, match="could change the verdict"):
        td.compare(rivals, x, y, threshold=leading)
    monkeypatch.setattr(sampling, "effort_for", lambda *_: Effort(0.01, 16, 16, []))
    with pytest.warns(UserWarning, match="model '.' has an error .* could change the verdict"):
        assert td.compare(rivals, x, y, threshold=0.999).evidence_error.max() > 0.1
    with pytest.warns(UserWarning, match="tolerance of 0.01 is out of reach"):
        td.Posterior(rivals, x, y, tolerance=0.01)


def test_intervals_and_widened_ranges_against_brute_force(uniform):
    x = 3 * uniform(30, 2)
    y = 5 + 2 * td.sample(model(1.5, noise=0.01), x, 1, seed=1)[0]
    result = td.compare(UNKNOWN, x, y)
    lengths, ratios, mass = brute_force.surface(x, y, 2.5, (0.3, 3), (1e-4, 0.1), 16)
    mass = special.softmax(mass)
    for name, nodes, marginal in (
        ("lengthscale", lengths, mass.sum(1)),
        ("noise_ratio", ratios, mass.sum(0)),
    ):
        expected = np.interp([0.025, 0.975], marginal.cumsum() - marginal / 2, np.log(nodes))
        close(np.log(result.intervals[1][name]), expected, 0, 0.03 * np.ptp(expected))

    # Given a node, the variance is an inverse gamma and the mean a Student's t.
    precision = np.linalg.inv(
        [scipy_matern(x, x, 2.5, length) + ratios[:, None, None] * np.eye(30) for length in lengths]
    )
    total = precision.sum((-2, -1))
    centre = precision.sum(-1) @ array(y) / total
    squares = precision @ array(y) @ array(y) - total * centre**2
    laws = {
        "variance": stats.invgamma(29 / 2, scale=squares / 2),
        "mean": stats.t(29, centre, np.sqrt(squares / 29 / total)),
    }
    for name, law in laws.items():
        ends = [*result.intervals[1][name], result.models[1].hyperparameters[name]]
        close([(mass * law.cdf(end)).sum() for end in ends], [0.025, 0.975, 0.5], 0, 0.007)

    wider = [0.3 / 10**0.5, 3 * 10**0.5], [1e-4 / 10**1.5, 0.1 * 10**1.5]
    logs = [brute_force.log_evidence(x, y, nu, *wider) for nu in (0.5, 2.5)]
    close(result.widened_posterior.log(), special.log_softmax(logs), 0, 2e-3)
    assert (result.fixed, result.verdict) == ([["nu"], ["nu"]], "evidence")


def test_the_verdict_does_not_depend_on_the_unit_or_the_level_of_the_data(uniform):
    x, y = 3 * uniform(12, 2), uniform(12)
    close(
        td.compare(UNKNOWN, x, 1e6 + 1e3 * y).posterior, td.compare(UNKNOWN, x, y).posterior, 1e-8
    )


@pytest.mark.slow
def test_rivals_share_a_flat_trend_or_give_its_slopes_a_prior(uniform):
    x, y = 3 * uniform(15, 2), uniform(15)
    flat = [td.Model(td.matern(nu), mean=LinearMean(2), unknown=unknown()) for nu in (0.5, 2.5)]
    close(td.compare(flat, x, y + 7 * x[:, 0]).posterior, td.compare(flat, x, y).posterior, 1e-8)
    sloped = td.Model(
        td.matern(0.5), mean=LinearMean(2), unknown=unknown() | {"mean.weights": Normal(0.0, 3.0)}
    )
    result = td.compare([sloped, UNKNOWN[0]], x, 0.2 * y + 2 * x[:, 0])
    assert result.winner == 0
    (low, high), _ = result.intervals[0]["mean.weights"]
    assert low < 2 < high


@pytest.mark.parametrize(
    ("other", "n", "options", "cause"),
    [
        (UNKNOWN[1], 9, {"fit": ["lengthscale"]}, "Use unknown or fit"),
        (EXAMPLE[0], 9, {"fit": [[], ["lengthscale"]]}, "Use unknown or fit"),
        (EXAMPLE[0], 9, {}, 'variance of "any" and the other has not'),
        (td.Model(td.matern(1), unknown={"variance": "any"}), 9, {}, "same terms of the mean"),
        (td.Model(td.matern(1), mean=LinearMean(2), unknown=unknown()), 9, {}, "same terms"),
        (UNKNOWN[1], 2, {}, "at least 3 sites"),
    ],
)
def test_comparisons_without_meaning_are_refused(other, n, options, cause, uniform):
    models, x = [UNKNOWN[0], other], uniform(n, 2)
    for call in (
        lambda: td.compare(models, x, uniform(n), **options),
        lambda: td.simulate(models, x, draws=2, seed=0, **options),
        lambda: td.simulate_sequential(
            models, uniform(20, 2), [n], start=x[:1], runs=1, seed=0, **options
        ),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_constant_data_have_no_evidence(uniform):
    with pytest.raises(ValueError, match="does not vary"):
        td.compare(UNKNOWN, uniform(5, 2), [2.5] * 5)
