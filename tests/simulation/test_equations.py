"""Rivals that are equations, from evidences to sequential runs."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdisc as td
from tests.rate_laws import KNOWN, LAWS, SITES, law, log_evidence
from tests.support import array, close
from torchdisc.inference.integral.effort import Precision
from torchdisc.inference.integral.evidence import evidence, integrands_for
from torchdisc.models.model import as_rivals

X = SITES[[3, 25, 58, 77, 119]]
Y = td.sample(KNOWN, X, 1, seed=0)[0]
CORRELATED = [[0.35, 0.015], [0.015, 0.0023]]
FIXED = [
    law(0, False, noise=CORRELATED),
    law(3, False, parameters={"k1": 0.1, "k2": 0.0097, "a": 0.1, "b": 0.01}),
]
TIMES = td.grid([(0.25, 5)], 20)
DECAYS = [
    td.Model(mean=law, inputs=["t"], noise=0.002, unknown={"k": (0, 2)}, name=law)
    for law in ("exp(-k*t)", "1/(1 + k*t)")
]


@pytest.fixture(scope="module")
def posterior():
    return td.Posterior(LAWS, X, Y, tolerance=0.03)


@pytest.mark.slow
def test_evidences_agree_with_a_dense_grid_also_after_an_update(posterior):
    close(posterior.log_evidence, [log_evidence(k, X, Y) for k in range(4)], 0, 0.1)
    y = td.sample(KNOWN, SITES[[10, 110]], 1, seed=1)[0]
    y[1, 0] = torch.nan
    later = posterior.update(SITES[[10, 110]], y)
    close(later.log_evidence, [log_evidence(k, later.x, later.y) for k in range(4)], 0, 0.1)


def test_predictions_are_the_moments_of_the_posterior(posterior):
    drawn = {
        name: array(drawn)[:, None]
        for name, drawn in posterior.parameters(20_000, seed=0)[0].items()
    }
    shape = 5 * 55 / (1 + drawn["a"] * 5 + drawn["b"] * 55)
    means, at = np.hstack([drawn["k1"] * shape, drawn["k2"] * shape]), posterior.predict([[5, 55]])
    close(at.mean[0, 0, 0], means.mean(0), 0.005)
    close(at.covariance[0, 0, 0], np.cov(means.T) + np.diag([0.35, 0.0023]), 0.1)
    assert at.draws(4).mean.shape == (4, 4, 1, 1, 2)
    assert posterior.average(X).variance.shape == (5, 2)


def test_rules_for_several_outputs_against_their_matrix_formulas():
    first, second = (
        np.diag([0.35, 0.0023]) + covariance * (1 - np.eye(2)) for covariance in (0.015, 0)
    )
    x, y, sites = X[:1], Y[:1], SITES[::15]
    gaps, pooled = array(FIXED[0].mean(sites) - FIXED[1].mean(sites)), first + second
    p, q = array(td.compare(FIXED, x, y).posterior)

    def form(matrix):
        return (gaps @ np.linalg.inv(matrix) * gaps).sum(-1)

    traces = np.trace(np.linalg.solve(first, second) + np.linalg.solve(second, first))
    heights = [
        stats.multivariate_normal(cov=covariance).pdf
        for covariance in (2 * first, 2 * second, pooled)
    ]
    peaks = heights[0]([0, 0]), heights[1]([0, 0])
    expected = {
        "mean_gap": (gaps**2).sum(-1),
        "pooled_mean_gap": form(pooled),
        "weighted_mean_gap": form(first) + form(second),
        "predictive_kl": traces + form(first) + form(second),
        "buzzi_ferraris": 2 + form(pooled),
        "information_upper": p * q * (traces - 4 + form(first) + form(second)) / 2,
        "akaike_weights": p * special.expit(form(first) / 2) + q * special.expit(form(second) / 2),
        "jensen_renyi": np.log(peaks) @ [p, q]
        - np.log(p * p * peaks[0] + q * q * peaks[1] + 2 * p * q * heights[2](gaps)),
    }
    for name, values in expected.items():
        close(td.score_next(FIXED, x, sites, name, y=y), values, 1e-8)
    grid = np.stack(np.meshgrid(np.linspace(-5, 5, 201), np.linspace(-1.5, 1.5, 401)), -1)
    for gap, found in zip(
        gaps, td.score_next(FIXED, x, sites, "mutual_information", y=y), strict=True
    ):
        one, other = (
            stats.multivariate_normal(*moments).pdf(grid)
            for moments in ((gap, first), (0 * gap, second))
        )
        mixed = p * one + q * other + 1e-300
        exact = (p * special.rel_entr(one, mixed) + q * special.rel_entr(other, mixed)).sum()
        close(found, exact * 0.05 * 0.0075, 0.03)
    whole = torch.cat([x.expand(len(sites), 1, 2), sites[:, None]], dim=1)
    close(td.score_next(FIXED, x, sites, "kl"), td.score(FIXED, whole, "kl"))
    with pytest.raises(ValueError, match="only one output"):
        td.score_next(FIXED, x, sites, "mse_gap", y=y)


def test_information_with_unknown_constants_against_a_grid():
    x, y = TIMES[[1]], np.array([0.7])
    k, outcomes = np.linspace(0, 2, 2001)[:, None], np.linspace(-0.3, 1.3, 801)
    laws = lambda t: np.exp(-k * t), lambda t: 1 / (1 + k * t)
    weights = [stats.norm(law(0.5), 0.002**0.5).pdf(y) for law in laws]
    expected = []
    for t in array(TIMES[3::4, 0]):
        joint = np.array(
            [
                (w * stats.norm(law(t), 0.002**0.5).pdf(outcomes)).sum(0)
                for law, w in zip(laws, weights, strict=True)
            ]
        )
        joint /= joint.sum()
        expected.append(special.rel_entr(joint, np.outer(joint.sum(1), joint.sum(0))).sum())
    close(td.score_next(DECAYS, x, TIMES[3::4], "mutual_information", y=y), expected, 0.05, 0.005)


@pytest.mark.slow
def test_the_case_study_is_decided_quickly_and_on_the_right_evidences():
    options = {"start": 5, "truth": KNOWN, "threshold": 0.999, "runs": 16, "keep": True}
    found = td.simulate_sequential(LAWS, SITES, [45], **options)
    assert (found.average.item(), len(found.paths[0, :, 0].unique(dim=0)) > 10) == (1, True)
    assert found.mean_size < 5 + 2.5
    for run, n in enumerate(found.lengths[0, :4]):
        logs = [
            log_evidence(k, found.paths[0, run, :n], found.observations[0, run, :n])
            for k in range(4)
        ]
        close(found.log_posterior[0, 0, run], special.log_softmax(logs), 0, 0.25)


def test_draws_far_in_a_tail_get_no_weight_from_rounding():
    x = SITES.new_tensor([[5, 55], [25, 10], [40, 10], [10, 10], [25, 5]])
    u = [13.874109620236416, 7.006796563785845, 7.040520333407687, 5.260738830300743]
    v = [1.4689382221846752, 0.6527427552819522, 0.7834581885489823, 0.540507592062808]
    y = x.new_tensor([[*u, 4.330847952151768], [*v, 0.40718661977950016]]).T
    rivals, precision = as_rivals(LAWS, SITES), Precision(tolerance=0.05)
    points, values = rivals[0].entries(x[None]), y.reshape(1, 1, -1)
    for k, integrand in enumerate(integrands_for(rivals, SITES)):
        found = evidence(integrand, points, values, precision=precision)
        close(found.log, log_evidence(k, x, y), 0, 0.2)


@pytest.mark.slow
def test_runs_are_calibrated_and_start_at_random():
    found = td.simulate_sequential(DECAYS, TIMES, [2, 3], start=2, runs=300, keep=True)
    stated = found.log_posterior.amax(-1).exp().mean((1, 2))
    assert ((found.average - stated).abs() < 3 * found.stderr).all()
    assert stats.chisquare(array(found.paths[:, :, 0].unique(return_counts=True)[1])).pvalue > 0.005


def test_a_random_start_and_a_named_truth_serve_kernels_too():
    models = [
        td.Model(td.matern(nu), name=str(nu), unknown={"lengthscale": (0.5, 2), "mean": "any"})
        for nu in (0.5, 2.5)
    ]
    found = td.simulate_sequential(models, TIMES, [6], start=3, runs=200, truth="2.5", keep=True)
    assert found.average > 0.8
    assert found.true_parameters["lengthscale"].eq(1).all()
    assert len(found.paths[0, :, :3].unique(dim=0)) > 150


def test_fixed_designs_for_several_outputs():
    design = td.optimize(FIXED, SITES[::7], 2)
    pairs = SITES[::7][torch.combinations(torch.arange(18))]
    close(design.value, td.score(FIXED, pairs).max())
    close(
        td.exact_hit_rate(FIXED, X[:1]),
        td.simulate(FIXED, X[:1], draws=40_000, seed=0).average,
        0,
        0.006,
    )
    assert len(td.sample_size(FIXED, SITES[:11], 0.999).points) == 1
    assert len(td.optimize(FIXED, SITES, 4, "space_filling").points.unique()) == 2


@pytest.mark.slow
def test_a_design_for_unknown_constants_beats_random_ones():
    design = td.optimize(DECAYS, TIMES, 2).points
    others = TIMES[torch.randperm(20, generator=torch.Generator().manual_seed(0)).view(10, 2)]
    ours, chance = (
        td.simulate(DECAYS, sites, draws=300, seed=0).average for sites in (design, others)
    )
    assert ours > chance.mean() + 0.04


def test_a_truth_at_other_constants_counts_as_its_rival():
    def decay(text, k):
        return td.Model(mean=text, inputs=["t"], noise=0.01, parameters={"k": k})

    rivals, t = [decay("exp(-k*t)", 1), decay("1/(1 + k*t)", 1)], [[1.0]]
    found = td.simulate(rivals, t, draws=40_000, seed=0, truth=decay("exp(-k * t)", 0.8))
    expected = stats.norm(np.exp(-0.8), 0.1).cdf((np.exp(-1) + 0.5) / 2)
    close(found.average, expected, 0, 0.008)
    runs = td.simulate_sequential(
        rivals, TIMES, [1], start=t, runs=9000, truth=decay("exp(-k*t)", 0.8)
    )
    close(runs.average[0], expected, 0, 0.016)


@pytest.mark.slow
def test_where_an_equation_is_undefined_it_has_no_likelihood():
    root = td.Model(mean="sqrt(c - t)", inputs=["t"], noise=0.01, unknown={"c": (0, 8)})
    t, y, c = np.array([[1.0], [2.0]]), np.array([1.4, 1.05]), np.linspace(2, 8, 60_001)[:, None]
    found = td.compare([root, DECAYS[0]], t, y)
    expected = stats.norm(np.sqrt(c - t[:, 0]), 0.1).pdf(y).prod(-1).sum() * 1e-4 / 8
    close(found.log_evidence[0], np.log(expected), 0, 0.04)
    close(found.undefined_share, [0.25, 0], 0, 1e-3)
    assert not td.score_next([root, DECAYS[0]], t, TIMES, "mutual_information", y=y).isnan().any()
    with pytest.warns(UserWarning, match=r"under 62.5% of its prior"):
        runs = td.simulate_sequential([root, DECAYS[0]], TIMES, [3], start=2, runs=50, keep=True)
    assert stats.kstest(array(runs.true_parameters["c"][0]), stats.uniform(5, 3).cdf).pvalue > 0.005
    with pytest.raises(ValueError, match="for every value of its parameters"):
        td.compare([root, DECAYS[0]], [[9.0]], [1.0])


def test_a_campaign_allows_for_pending_sites_and_missing_outputs():
    campaign = td.Campaign([LAWS[0], LAWS[3]], SITES[::3], tolerance=0.05)
    first = campaign.ask()
    y = Y.clone()
    y[2, 1] = torch.nan
    campaign.cancel(first)
    campaign.tell(X, y)
    close(campaign.comparison.log_evidence, [log_evidence(k, X, y) for k in (0, 3)], 0, 0.15)
    assert campaign.comparison.loo_residuals[:, 2, 1].isnan().all()
    before = campaign.scores()
    assert len(campaign.ask(2).unique(dim=0)) == 2
    assert 0 < campaign.scores().max() < before.max()


def test_fitting_and_the_check_of_fit():
    found = td.compare(FIXED[1:] * 2, X, Y, fit=["k1", "k2"])
    shape = array(FIXED[1].mean(X))[:, 1] / 0.0097
    close(found.models[0].hyperparameters["k2"], shape @ array(Y[:, 1]) / (shape @ shape), 1e-6)
    assert td.compare(DECAYS, TIMES, 1 + TIMES[:, 0].sin() / 3).rejected == [True, True]


def test_an_equation_with_a_kernel_beside_a_plain_process():
    unknown = {"lengthscale": (0.5, 2), "variance": "any", "noise_ratio": (0.01, 0.1)}
    decay = td.Model(
        td.matern(1.5), mean="3*exp(-k*t)", inputs=["t"], unknown=unknown | {"k": (0, 2)}
    )
    models = [decay, td.Model(td.matern(1.5), unknown=unknown)]
    x, y = TIMES[::4], 3 * (-TIMES[::4, 0]).exp() + TIMES[::4, 0].sin() / 9
    at = td.Posterior(models, x, y).predict(TIMES)
    plain = td.Posterior(models[1:] * 2, x, y).predict(TIMES)
    close(at.mean[1], plain.mean[0], 0, 0.01)
    close(at.variance[1], plain.variance[0], 0.03)
    close(at.noise[1], plain.noise[0].expand(-1, 20), 0.03)
    assert td.simulate_sequential(models, TIMES, [5], start=3, runs=2, q=2).confusion.sum() == 2
