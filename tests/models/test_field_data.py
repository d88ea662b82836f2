"""Trends, error bars, the globe and further kernels, against SciPy."""

import pickle
import warnings
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import AdditiveKernel, RBFKernel, ScaleKernel
from scipy import integrate, optimize, stats
from scipy.spatial.distance import cdist, pdist

import torchdisc as td
from tests.support import array, close, scipy_matern, unknown
from torchdisc._checks import as_points

RANDOM = np.random.default_rng(0)
# x, y, a covariate on a far larger scale, a factor's code, an error bar.
SITES = np.column_stack(
    [
        RANDOM.random((40, 2)) * 4,
        RANDOM.normal(500, 100, 40),
        np.arange(40) % 3,
        RANDOM.uniform(0.05, 0.4, 40),
    ]
)
DESIGN = np.column_stack([np.ones(40), SITES[:, 2], SITES[:, 3] == 1, SITES[:, 3] == 2])
Y = DESIGN @ [1, 0.01, 2, -1] + np.sin(SITES[:, :2].sum(1)) + RANDOM.normal(0, 0.4, 40)
TREND = [td.Covariate(2, "height"), td.Covariate(3, "soil", levels={"a": 0, "b": 1, "c": 2})]
NAMES = ["mean", "mean.height", "mean.soil=b", "mean.soil=c"]


def rivals(**options):
    return [td.Model(td.matern(nu), coordinates=2, **options) for nu in (0.5, 2.5)]


def correlation(nu, lengthscale=1.0, sites=SITES):
    return scipy_matern(sites[:, :2], sites[:, :2], nu, lengthscale)


def generalised(covariance, design=DESIGN, y=Y):
    """The coefficients and the log-likelihood."""
    solved = np.linalg.solve(covariance, design)
    beta = np.linalg.solve(design.T @ solved, solved.T @ y)
    return beta, stats.multivariate_normal(design @ beta, covariance).logpdf(y)


def test_stated_trends_and_error_bars_give_scipys_density():
    trend = [
        td.Covariate(2, coefficient=0.01),
        td.Covariate(3, levels=[0, 1, 2], coefficient=[2, -1]),
    ]
    law = stats.multivariate_normal(
        DESIGN @ [1, 0.01, 2, -1], correlation(1.5) + np.diag(0.1 + SITES[:, 4] ** 2)
    )
    for noise in ({"noise": 0.1, "errors": 4}, {"noise": lambda x: 0.1 + x[:, 4] ** 2}):
        model = td.Model(td.matern(1.5), mean=1, coordinates=2, covariates=trend, **noise)
        close(td.log_likelihood(model, SITES, Y), law.logpdf(Y))


@pytest.mark.parametrize("errors", [None, 4])
def test_fitted_trends_reach_scipys_maximum(errors):
    known = np.diag(SITES[:, 4] ** 2) if errors else 0

    def fit(point):
        length, variance, noise = np.exp(point)
        return generalised(variance * correlation(2.5, length) + noise * np.eye(40) + known)

    best = optimize.minimize(lambda point: -fit(point)[1], [0, 0, -2], method="Nelder-Mead")
    found = td.estimate(rivals(covariates=TREND, errors=errors)[1], SITES, Y, "all")
    close(found.log_likelihood, -best.fun, 0, 1e-5)
    close([found.hyperparameters[name] for name in NAMES], fit(best.x)[0], 0, 2e-3)


def test_a_spike_at_no_noise_is_not_taken_for_the_maximum():
    x, y = np.vstack([SITES, SITES[:1]]), np.append(Y, Y[0] + 0.5)
    x[-1, 2] += 50
    design = np.column_stack([np.ones(41), x[:, 2]])
    y = y - np.append(DESIGN[:, 2:] @ [2, -1], 0)

    def cost(point):
        length, variance, noise = np.exp(point)
        matrix = variance * correlation(0.5, length, x) + noise * np.eye(41)
        return -generalised(matrix, design, y)[1]

    true = optimize.minimize(cost, [0.5, -0.5, -2], method="Nelder-Mead")
    assert true.x[2] > -6
    assert optimize.minimize(lambda p: cost([*p, -20]), [0, 0], method="Nelder-Mead").fun < true.fun
    model = rivals(covariates=TREND[:1])[0]
    with pytest.warns(UserWarning, match="rises without end"):
        close(td.estimate(model, x, y, "all").log_likelihood, -true.fun, 0, 1e-4)
    assert td.estimate(model, x, y, {"all": None, "noise": (1e-9, 9)}).log_likelihood > -true.fun


def test_a_covariate_that_only_one_rival_has_gets_a_normal_prior():
    priors = {"lengthscale": (0.3, 3), "variance": "any", "mean": "any"}
    models = [
        td.Model(td.matern(1.5), noise=0.2, coordinates=2, covariates=covariates, unknown=priors)
        for covariates in (TREND[1:], TREND)
    ]
    z, flat = stats.zscore(SITES[:, 2]), DESIGN[:, [0, 2, 3]]

    def evidence(extra):
        def at(log_length):
            matrix = correlation(1.5, np.exp(log_length)) + 0.2 * np.eye(40) + extra
            residual = Y - flat @ generalised(matrix, flat)[0]
            dets = np.linalg.det(matrix) * np.linalg.det(flat.T @ np.linalg.solve(matrix, flat))
            return dets**-0.5 * (residual @ np.linalg.solve(matrix, residual)) ** (-37 / 2)

        return np.log(integrate.quad(at, *np.log([0.3, 3]), epsabs=0)[0])

    found = td.compare(models, SITES, Y).log_evidence
    close(found[1] - found[0], evidence(np.outer(z, z)) - evidence(0), 0, 1e-3)
    with pytest.raises(ValueError, match=r"mean\.height .* reference"):
        td.simulate(models, SITES, draws=4, seed=0)


def test_verdicts_between_trends_are_calibrated():
    height = td.Covariate(2, reference=SITES[:, 2])
    models = [
        td.Model(td.matern(1.5), coordinates=2, covariates=covariates, unknown=unknown())
        for covariates in ([], [height])
    ]
    rates = td.simulate(models, SITES[:10], draws=1500, seed=0, threshold=0.9)
    assert rates.right.sum() > 0.3
    assert rates.wrong.sum() < 0.1 * (rates.right + rates.wrong).sum()


def test_the_evidence_with_error_bars_is_the_integral():
    priors = {"noise": (0.01, 1), "mean": "any"}

    def evidence(nu):
        def at(log_noise):
            matrix = correlation(nu) + np.diag(np.exp(log_noise) + SITES[:, 4] ** 2)
            information = np.linalg.det(DESIGN.T @ np.linalg.solve(matrix, DESIGN))
            return np.exp(generalised(matrix)[1]) / information**0.5

        return np.log(integrate.quad(at, *np.log([0.01, 1]), epsabs=0)[0])

    found = td.compare(rivals(covariates=TREND, errors=4, unknown=priors), SITES, Y)
    error = 4 * found.evidence_error.norm().item()
    close(found.log_evidence.diff()[0], evidence(2.5) - evidence(0.5), 0, error)
    assert error < 0.1


@pytest.mark.parametrize("criterion", ["kl", "ds", "space_filling", "random", "kl_gain"])
def test_further_columns_count_in_no_distance(criterion):
    plain = [td.Model(td.matern(nu)) for nu in (0.5, 2.5)]
    expected = td.optimize(plain, SITES[:, :2], 6, criterion, min_distance=0.7)
    found = td.optimize(rivals(covariates=TREND), SITES, 6, criterion, min_distance=0.7)
    assert found.indices.tolist() == expected.indices.tolist()
    close(found.value, expected.value)


@pytest.mark.parametrize("fit", [None, ["lengthscale"]])
def test_sequential_runs_ignore_further_columns(fit):
    plain = [td.Model(td.matern(nu)) for nu in (0.5, 2.5)]
    options = {"runs": 3, "seed": 0, "min_distance": 0.5, "keep": True, "fit": fit}
    expected = td.simulate_sequential(plain, SITES[:, :2], [7], start=SITES[:3, :2], **options)
    found = td.simulate_sequential(rivals(), SITES, [7], start=SITES[:3], **options)
    close(found.paths[..., :2], expected.paths)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({"errors": 4}, None),
        ({"errors": 4}, {"lengthscale": (0.2, 5), "mean": None}),
        ({"errors": 4}, ["noise", "mean"]),
        ({"errors": 4, "unknown": {"lengthscale": (0.3, 3), "mean": "any"}}, None),
        ({"unknown": unknown()}, None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*held at 0")
def test_a_simulated_run_with_field_data_ends_where_compare_does(options, fit):
    models = rivals(covariates=TREND, **options)
    rates = td.simulate_sequential(
        models, SITES, [10], start=SITES[:7], runs=3, seed=0, fit=fit, keep=True, min_distance=0.2
    )
    for truth, (paths, observations) in enumerate(
        zip(rates.paths, rates.observations, strict=True)
    ):
        found = [td.compare(models, *run, fit=fit) for run in zip(paths, observations, strict=True)]
        chosen = [int(comparison.bic_posterior.argmax()) for comparison in found]
        close(rates.confusion[0, truth, 1], np.mean(chosen))
        for name in {"lengthscale", "mean.height"} & set(found[0].fitted[0]):
            expected = [comparison.models[0].hyperparameters[name] for comparison in found]
            close(rates.estimates[0][name][truth, :, 0], expected, 1e-3, 1e-5)
        assert all(cdist(x[7:, :2], x[:7, :2]).min() >= 0.2 for x in paths)


def test_a_campaign_scores_sites_with_their_own_error_bars():
    campaign = td.Campaign(rivals(errors=4), SITES[10:])
    campaign.tell(SITES[:10], Y[:10])
    moments = []
    for nu in (0.5, 2.5):
        matrix = correlation(nu) + np.diag(SITES[:, 4] ** 2)
        weights = np.linalg.solve(matrix[:10, :10], matrix[:10, 10:])
        moments.append(
            (Y[:10] @ weights, matrix.diagonal()[10:] - (weights * matrix[:10, 10:]).sum(0))
        )
    (m, v), (n, w) = moments
    close(campaign.scores(), v / w + w / v + (m - n) ** 2 * (1 / v + 1 / w))
    close(pickle.loads(pickle.dumps(campaign)).scores(), campaign.scores())


def test_designs_for_unknowns_may_leave_out_a_level():
    models = rivals(covariates=TREND, unknown=unknown())
    design = td.optimize(models, SITES, 9, starts=1, min_distance=0.1)
    assert pdist(design.points[:, :2]).min() >= 0.1
    designs = np.stack([SITES[:9], SITES[::3][:9]])
    together = td.simulate(models, designs, draws=50, seed=0).confusion
    close(
        together, torch.stack([td.simulate(models, x, draws=50, seed=0).confusion for x in designs])
    )


def test_training_variances_of_botorch_are_kept():
    x, y = torch.tensor(SITES[:, :2]), torch.tensor(Y)
    variances = torch.tensor(SITES[:, 4:]) ** 2
    gp = SingleTaskGP(x, y[:, None], variances, input_transform=Normalize(2))
    model = td.Model(gp)
    sites = torch.cat([x.flip(0), x[:1] + 0.1])
    noise = torch.cat([variances[:, 0].flip(0), variances.mean()[None]])
    law = stats.multivariate_normal(
        np.full(41, model.mean), array(model.kernel(sites).to_dense() + noise.diag())
    )
    close(td.log_likelihood(gp, sites, np.append(Y, 5)), law.logpdf(np.append(Y, 5)))


def test_the_globe_has_chords_and_no_seams():
    x = np.array([[179.5, 10], [-179.5, 11], [20, 89.9], [-160, 89.5], [0, -90], [300, 0]])
    longitude, latitude = np.radians(x).T
    haversine = (
        np.sin((latitude[:, None] - latitude) / 2) ** 2
        + np.outer(np.cos(latitude), np.cos(latitude))
        * np.sin((longitude[:, None] - longitude) / 2) ** 2
    )
    chords = 2 * 6371 * np.sqrt(haversine)
    models = [td.Model(td.matern(nu, 500), lonlat=True, noise=0.01) for nu in (0.5, 1.5)]
    law = stats.multivariate_normal(cov=np.exp(-chords / 500) + 0.01 * np.eye(6))
    close(td.log_likelihood(models[0], x, Y[:6]), law.logpdf(Y[:6]))
    close(td.score(models, x, "space_filling"), chords[2, 3])
    assert td.optimize(models, x, 2, min_distance=100).indices.tolist() == [0, 1]
    moved = td.refine(models, [[0, 60], [9, 60]], bounds=[(-20, 20), (50, 70)], min_distance=400)
    assert 400 <= td.score(models, moved.points, "space_filling") < 401


@pytest.mark.parametrize(
    ("make", "formula"),
    [
        (td.SphericalKernel, lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)),
        (td.WendlandKernel, lambda r: np.where(r < 1, (1 - r) ** 4 * (1 + 4 * r), 0)),
        (lambda **k: td.PoweredExponentialKernel(1.3, **k), lambda r: np.exp(-(r**1.3))),
        (lambda **k: td.PoweredExponentialKernel(2, **k), lambda r: np.exp(-(r**2))),
    ],
)
def test_further_kernels_follow_their_formulas_when_turned(make, formula):
    base = make(ard_num_dims=2)
    base.lengthscale = torch.tensor([2.5, 0.8], dtype=torch.float64)
    kernel, x = td.RotatedKernel(base, 30), torch.tensor(SITES[:, :2])
    along, across = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2
    turned = np.column_stack([SITES[:, :2] @ along / 2.5, SITES[:, :2] @ across / 0.8])
    expected, model = formula(cdist(turned, turned)), td.Model(kernel, noise=0.1)
    close(kernel(x).to_dense(), expected, 1e-9, 1e-14)
    close(kernel(x, diag=True), np.ones(40))
    law = stats.multivariate_normal(cov=expected + 0.1 * np.eye(40))
    close(td.log_likelihood(model, x, Y), law.logpdf(Y))
    exported = td.compare([model, model], x, Y).models[0].kernel
    close(exported(x).to_dense(), expected, 1e-9, 1e-14)


def test_an_angle_is_fitted_from_anywhere_and_integrated():
    x = RANDOM.random((90, 2)) * 4
    y = td.sample(
        td.Model(td.RotatedKernel(td.matern(1.5, [3, 0.4]), 125), noise=0.01), x, 1, seed=0
    )[0]

    def cost(point):
        turn = np.array(
            [[np.cos(point[0]), -np.sin(point[0])], [np.sin(point[0]), np.cos(point[0])]]
        )
        matrix = scipy_matern(x @ turn, x @ turn, 1.5, np.exp(point[1:])) + 0.01 * np.eye(90)
        return -stats.multivariate_normal(cov=matrix).logpdf(y)

    best = optimize.minimize(cost, [np.radians(125), 1, -1], method="Nelder-Mead")
    model = td.Model(td.RotatedKernel(td.matern(1.5, [1, 1])), noise=0.01)
    found = td.estimate(model, x, y, ["lengthscale", "angle"])
    close(found.log_likelihood, -best.fun, 0, 1e-4)
    close(found.hyperparameters["angle"] % 90, np.degrees(best.x[0]) % 90, 0, 0.05)
    assert 0.1 < found.stderr["angle"] < 3

    lengths = np.exp(best.x[1:])
    kernel = td.RotatedKernel(td.matern(1.5, lengths))
    area = integrate.quad(
        lambda a: np.exp(best.fun - cost([a, *best.x[1:]])), 0, np.pi, points=best.x[:1]
    )
    for prior in ((0, 180), torch.distributions.Uniform(0, 180)):
        turning = td.Model(kernel, noise=0.01, unknown={"angle": prior})
        verdict = td.compare([turning, model], x, y)
        close(verdict.log_evidence[0], np.log(area[0] / np.pi) - best.fun, 0, 1e-3)
        low, high = verdict.intervals[0]["angle"]
        assert low < np.degrees(best.x[0]) < high < low + 10


def test_a_range_and_a_power_are_fitted():
    distance, y = cdist(SITES[:, :2], SITES[:, :2]), Y - DESIGN @ [1, 0.01, 2, -1]

    def at(matrix):
        return stats.multivariate_normal(cov=matrix + 0.1 * np.eye(40)).logpdf(y)

    ranges = [(distance / a).clip(0, 1) for a in np.geomspace(0.2, 20, 200)]
    for kernel, name, values in (
        (td.SphericalKernel(), "lengthscale", [at(1 - 1.5 * r + r**3 / 2) for r in ranges]),
        (
            td.PoweredExponentialKernel(),
            "power",
            [at(np.exp(-((distance / np.log(2)) ** p))) for p in np.linspace(0.1, 2, 200)],
        ),
    ):
        found = td.estimate(td.Model(kernel, noise=0.1), SITES[:, :2], y, [name]).log_likelihood
        assert -1e-6 < found - max(values) < 0.01


@pytest.mark.parametrize(
    "given",
    [
        np.array([["2020-01-01T12"], ["2020-01-03"]], "datetime64[ns]"),
        [[np.datetime64("2020-01-01T12", "ns")], [np.datetime64("2020-01-03")]],
        [[datetime(2020, 1, 1, 12)], [date(2020, 1, 3)]],
        [[datetime(2020, 1, 1, 12, tzinfo=UTC)], [timedelta(18264)]],
        pd.DataFrame({"t": pd.to_datetime(["2020-01-01 12:00", "2020-01-03 00:00"])}),
        pd.DataFrame({"t": pd.to_datetime(["2020-01-01 13:00+01:00", "2020-01-03 01:00+01:00"])}),
    ],
)
def test_dates_are_days(given):
    assert as_points(given, "x").tolist() == [[18262.5], [18264]]


def test_months_mixed_frames_and_missing_dates():
    assert as_points(np.array([["1970-02"]], "datetime64[M]"), "x").tolist() == [[31]]
    frame = pd.DataFrame({"t": pd.to_datetime(["1970-01-02", None]), "z": [2.5, 3]})
    assert as_points(frame[:1], "x").tolist() == [[1, 2.5]]
    with pytest.raises(ValueError, match=r"NaN .* \[1, 0\]"):
        as_points(frame, "x")


def test_julian_dates_in_float32_are_named():
    with pytest.warns(UserWarning, match=r"float32.* 0\.25"):
        as_points((2457782 + torch.linspace(0, 4, 60))[:, None], "x")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        as_points(torch.tensor(SITES[:, :2] * 1000 + 330_000).float(), "x")


def nested(depth):
    return AdditiveKernel(RBFKernel(), nested(depth - 1)) if depth else ScaleKernel(RBFKernel())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.Model(td.matern(1.5), covariates=[2]), "coordinates=2"),
        (lambda: td.Model(td.matern(1.5), lonlat=True, coordinates=1), "two coordinates"),
        (lambda: rivals(errors=1), "one of the coordinates"),
        (lambda: rivals(errors=4, unknown=unknown()), "error bars fix the unit"),
        (lambda: td.score([rivals()[0], td.matern(1.5)], SITES), "same coordinates"),
        (lambda: td.simulate(rivals(), SITES, draws=1, seed=0, truth=td.matern(1)), "same coord"),
        (lambda: td.score(rivals(errors=4), -SITES), "negative"),
        (lambda: td.score(rivals(errors=7), SITES), "column 7"),
        (lambda: td.score(rivals(noise=lambda x: torch.ones(40)), SITES), "see errors"),
        (lambda: td.score(rivals(noise=lambda x: x[:, 0] / x[:, 0].max()), SITES), "depend"),
        (lambda: td.score(rivals(lonlat=True), SITES[:, 1:]), "latitude"),
        (lambda: td.score(rivals(covariates=TREND), SITES + 1), "soil .* no level 3"),
        (
            lambda: td.compare(rivals(covariates=TREND), SITES[::3], Y[::3], fit="all"),
            "soil=b cannot be estimated, since no site has that level",
        ),
        (
            lambda: td.estimate(rivals(covariates=[0, 2])[0], SITES[:, [0, 1, 0]], Y, "all"),
            r"rank-deficient.* mean\.2 .* follows from mean, mean\.0",
        ),
        (lambda: td.refine(rivals(errors=4), SITES, bounds=[(0, 1)] * 5), "covariates"),
        (lambda: td.sample(td.SphericalKernel(), SITES, 1, seed=0), "at most 3 dimensions"),
        (lambda: td.sample(td.WendlandKernel(), SITES, 1, seed=0), "at most 3 dimensions"),
        (lambda: td.sample(td.RotatedKernel(RBFKernel()), SITES, 1, seed=0), "two axes"),
        (lambda: td.PoweredExponentialKernel(2.1), "at most 2"),
        (lambda: td.Model(nested(20)), "the limit is 12"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
