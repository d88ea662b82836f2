"""The three informations, against sums over a grid and closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchdisc as td
from tests.responses.support import (
    FORGETTING,
    LAGS,
    RECALLED,
    column,
    informations,
    joint_weights,
    log_density,
    prior_grid,
    recall,
    response,
)
from tests.support import array, close, scipy_matern

NAMES = ["mutual_information", "parameter_information", "total_information"]
NO_SITES = np.empty((0, 1))
SLOPE = {"a": D.Normal(0.0, 2.0)}


def scores(models, x, y, sites, name):
    return array(td.score_next(models, x, column(sites), name, y=y))


def check(models, x, y, sites, exact, share=0.03):
    for name, expected in zip(NAMES, [*exact, sum(exact)], strict=True):
        close(scores(models, x, y, sites, name), expected, share, 0.002)


def cell_masses(law, edges):
    return np.diff(law.cdf(np.r_[-np.inf, edges, np.inf][:, None, None]), axis=0)


@pytest.mark.parametrize("n", [0, 2, 5])
def test_counts_are_summed_over(n):
    laws, sites = recall(100), np.array([0.0, 1, 7, 40, 100])
    weights = joint_weights([law(LAGS[:n]).logpmf(RECALLED[:n]).sum(-1) for law in laws])
    exact = informations([law(sites).pmf(np.arange(11)[:, None, None]) for law in laws], weights)
    check(FORGETTING.models, column(LAGS[:n]), RECALLED[:n], sites, exact)


def test_known_rivals_have_the_exact_information_and_none_about_parameters():
    models, sites = [response("poisson(t)"), response("negative_binomial(t, 2)")], [1e-9, 0.3, 9]
    t, y = np.array([sites]), np.arange(400)[:, None, None]
    masses = [stats.poisson(t).pmf(y), stats.nbinom(2, 2 / (2 + t)).pmf(y)]
    exact = informations(masses, [np.array([0.5])] * 2)[0]
    for name in NAMES[::2]:
        close(scores(models, NO_SITES, [], sites, name), exact, 1e-3, 1e-12)
    with pytest.raises(ValueError, match="needs a parameter with a range"):
        scores(models, NO_SITES, [], sites, NAMES[1])


def test_counts_too_many_to_list():
    model = response("poisson(a*t)", unknown={"a": D.Uniform(1.0, 2.0)})
    (a,), sites = prior_grid(stats.uniform(1, 1), count=400), np.array([30.0, 1500])
    masses = [stats.poisson(a * sites).pmf(np.arange(3500)[:, None, None])]
    exact = informations(masses, [np.full(400, 1 / 400)])[1]
    close(scores([model], NO_SITES, [], sites, NAMES[1]), exact, 0.01)


CONTINUOUS = {
    "noise that grows": ("normal(a*t, 0.1 + 0.3*a*t)", lambda m: stats.norm(m, 0.1 + 0.3 * m)),
    "lognormal": ("lognormal(log(a*t), 0.4)", lambda m: stats.lognorm(0.4, 0, m)),
    "student": ("student(2, a*t, 0.3)", lambda m: stats.t(2, m, 0.3)),
    "gamma": (lambda t, a: D.Gamma(3.0, 3 / (a * t)), lambda m: stats.gamma(3, 0, m / 3)),
}


@pytest.mark.parametrize("limit", [None, 1.0])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_outcomes_with_and_without_a_limit(name, limit):
    stated, law = CONTINUOUS[name]
    options = {"unknown": {"a": D.Uniform(0.5, 3.0)}, "detection_limit": limit}
    models = [response(stated, **options), response("normal(a*t, 0.5)", **options)]
    (a,), sites = prior_grid(stats.uniform(0.5, 2.5), count=150), np.array([0.2, 1, 4])
    laws, t, y = [law, lambda m: stats.norm(m, 0.5)], np.array([1.0]), np.array([1.4])
    weights = joint_weights([log_density(each(a * t), y, limit).sum(-1) for each in laws])
    edges = np.sinh(np.linspace(-6, 6, 1500)) if limit is None else np.geomspace(limit, 200, 1000)
    exact = informations([cell_masses(each(a * sites), edges) for each in laws], weights)
    check(models, column(t), y, sites, exact, 0.05)


@pytest.mark.parametrize(
    "line",
    [
        response("normal(a*t, 0.5)", unknown=SLOPE),
        td.Model(mean="a*t", inputs=["t"], noise=0.25, unknown=SLOPE),
    ],
)
def test_a_slope_has_the_information_of_the_linear_model(line):
    sites = np.array([0.0, 0.1, 1, 5])
    for t in ([], [0.5, 1.0]):
        variance = 1 / (1 / 4 + np.square(t).sum() / 0.25)
        exact = np.log1p(variance * sites**2 / 0.25) / 2
        for name in NAMES[1:]:
            close(scores([line], column(t), t, sites, name), exact, 0.03, 0.002)
    campaign = td.Campaign([line], column(sites), replicates=True)
    campaign.add_pending([[0.5], [1.0]])
    close(campaign.scores(), exact, 0.1, 0.003)
    assert campaign.ask().tolist() == [[5.0]]


def test_several_outputs_inform_together():
    noise = {"u": 0.25, "v": 1.0}
    model = td.Model(mean={"u": "a*t", "v": "a + 0*t"}, inputs=["t"], noise=noise, unknown=SLOPE)
    sites = np.array([0.0, 0.3, 2])
    exact = np.log1p(4 * (sites**2 / 0.25 + 1)) / 2
    close(scores([model], NO_SITES, np.empty((0, 2)), sites, NAMES[1]), exact, 0.04)


@pytest.mark.parametrize("nuisance", [{}, {"mean": "any"}])
def test_a_fields_lengthscale_with_and_without_a_nuisance(nuisance):
    unknown = {"lengthscale": D.Uniform(0.2, 3.0), **nuisance}
    models = [td.Model(td.matern(nu), noise=0.01, unknown=unknown) for nu in (0.5, 2.5)]
    x, y, sites = column([0, 1, 1.5]), np.array([0.3, -0.4, 0.1]), np.array([0.1, 1.2, 2, 9])
    masses, log_likelihoods = [], []
    for nu in (0.5, 2.5):
        # A flat prior on the mean is the limit of a wide normal one.
        both, parts = np.vstack([x, column(sites)]), []
        for (length,) in prior_grid(stats.uniform(0.2, 2.8), count=150)[0]:
            k = scipy_matern(both, both, nu, length) + 0.01 * np.eye(7) + 1e6 * len(nuisance)
            solved = np.linalg.solve(k[:3, :3], k[:3, 3:])
            deviation = np.sqrt(np.diag(k[3:, 3:] - k[3:, :3] @ solved))
            parts.append(
                [y @ solved, deviation, [stats.multivariate_normal(cov=k[:3, :3]).logpdf(y)] * 4]
            )
        mean, deviation, log_likelihood = np.array(parts).transpose(1, 0, 2)
        masses.append(cell_masses(stats.norm(mean, deviation), np.linspace(-7, 7, 900)))
        log_likelihoods.append(log_likelihood[:, 0])
    check(models, x, y, sites, informations(masses, joint_weights(log_likelihoods)), 0.05)


def test_what_is_any_has_no_information_to_give():
    field = td.Model(td.matern(1.5), unknown={"mean": "any", "variance": "any"})
    with pytest.raises(ValueError, match="needs a parameter with a range"):
        scores([field], column([0, 1, 2]), [1, 3, 2], [0.5], NAMES[1])


def test_a_pending_count_is_averaged_over():
    laws, sites, counts = recall(60), np.array([0.0, 5, 100]), np.arange(11)
    before = joint_weights([law(LAGS[:2]).logpmf(RECALLED[:2]).sum(-1) for law in laws])
    masses, exact = [law(sites).pmf(counts[:, None, None]) for law in laws], 0
    for y in counts:
        after = [
            w * law(np.array([100.0])).pmf(y)[:, 0] for w, law in zip(before, laws, strict=True)
        ]
        share = sum(w.sum() for w in after)
        exact += share * sum(informations(masses, [w / share for w in after]))
    campaign = td.Campaign(FORGETTING.models, column(sites), criterion=NAMES[2], replicates=True)
    campaign.tell(column(LAGS[:2]), RECALLED[:2])
    campaign.add_pending([[100.0]])
    close(campaign.scores(), exact, 0.08)


def test_one_model_is_refused_by_a_criterion_about_rivals():
    with pytest.raises(ValueError, match="at least two"):
        scores(FORGETTING.models[:1], NO_SITES, [], [1.0], NAMES[0])


@pytest.mark.parametrize("name", [*NAMES, "predictive_kl"])
def test_scores_have_the_slopes_of_their_differences(name):
    def at(sites):
        return td.score_next(FORGETTING.models, column(LAGS), sites, name, y=RECALLED)

    sites = torch.tensor([[1.5], [20.0]], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(at(sites).sum(), sites)
    close(slope[:, 0], (at(sites + 1e-4) - at(sites - 1e-4)) / 2e-4, 1e-3)


def test_botorch_scores_several_counts_together():
    acquisition = pytest.importorskip("torchdisc.botorch").Discrimination
    models = [response("poisson(t)"), response("poisson(2*t)")]
    found = acquisition(models, [[1.0]], [2.0], "predictive_kl")
    sites = torch.tensor([[[3.0], [5.0]]], dtype=torch.float64)
    close(found(sites), found(sites.transpose(0, 1)).sum(0, keepdim=True))


@pytest.mark.parametrize("priced", [False, True])
def test_a_run_finds_a_nearly_best_site_among_many(priced):
    model = response("poisson(20*exp(-k*t))", unknown={"k": (0.5, 2)})
    sites = td.grid([(0, 12)], 600)
    cost = 1 + (sites[:, 0] - 2).abs() if priced else None
    exact = td.score_next([model], sites[:0], sites, "parameter_information", y=[])
    exact = exact / cost if priced else exact
    path = td.simulate_sequential([model], sites, [1], runs=1, cost=cost, keep=True).paths
    assert exact[sites[:, 0] == path.item()] > 0.98 * exact.max()
