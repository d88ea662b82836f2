import gpytorch
import numpy as np
import pytest
import torch
from scipy import linalg, optimize, stats

import torchdisc as td
from tests.inference import regimes
from tests.inference.regimes import ALL_FOUR
from tests.support import EXAMPLE, ROOT, array, block, close, model, scipy_matern
from torchdisc.gaussian.surface.tridiagonal import tridiagonal_decompositions
from torchdisc.inference.fit_setup.request import as_requests
from torchdisc.inference.maximum import fitting, linear_mean
from torchdisc.inference.maximum.method import free_at
from torchdisc.inference.surface import scan
from torchdisc.inference.surface.growing import GrowingDecompositions
from torchdisc.inference.surface.lattice import surface_form
from torchdisc.models.model import as_model, as_process


def free_for(rival, fit, x, reml=False):
    return free_at(as_requests(fit, [as_process(rival)], reml)[0], x[None])


@pytest.mark.parametrize("seed", range(40))
def test_four_parameter_fits_reach_an_independent_scan(seed):
    fits, maximum = regimes.four_parameters(seed, sizes=(8, 20, 50))
    assert fits.log_likelihood > maximum - regimes.SHORT


def test_two_noise_levels_that_peak_between_the_same_scanned_lengthscales():
    fits, maximum = regimes.four_parameters(480)
    assert fits.log_likelihood > maximum - 1e-4


def test_a_season_on_a_trend_with_little_noise(tensor):
    data = tensor(np.loadtxt(ROOT / "tests/inference/trend_season.csv", delimiter=",", skiprows=1))
    models = [td.matern(1.5), gpytorch.kernels.RBFKernel()]
    result = td.compare(models, data[:, :1], data[:, 1], fit=ALL_FOUR)
    close(result.log_likelihood, [-47.9335, -20.0985], 0, 1e-4)
    assert (result.winner, result.failed) == (1, [False, False])


def test_a_long_record_is_finished_by_climbing():
    t = np.arange(400)[:, None] / 12
    y = 0.05 * t[:, 0] ** 2 + 3 * np.sin(2 * np.pi * t[:, 0])
    y += 0.3 * np.random.default_rng(0).normal(size=len(t))
    fits = td.estimate(gpytorch.kernels.RBFKernel(), t, y, ALL_FOUR)

    def cost(point):
        length, ratio = np.exp(point)
        covariance = np.exp(-(((t - t.T) / length) ** 2) / 2) + ratio * np.eye(len(t))
        return -regimes.log_likelihood(covariance, y, (0, np.inf))

    season, trend = (optimize.minimize(cost, start).fun for start in ([-1, -8], [3, -4]))
    assert season < trend - 50
    close(fits.log_likelihood, -season, 0, 1e-4)


@pytest.mark.parametrize(
    ("seed", "starts_low", "is_climbed"),
    [(4, [False, True], True), (3, [True], False), (0, [False], False)],
)
def test_only_a_winner_at_the_least_noise_needs_eigenvectors(
    seed, starts_low, is_climbed, monkeypatch
):
    x = np.random.default_rng(seed).random((320, 2)) * 10
    y = td.sample(td.matern(1.5), x, 1, seed=0)
    climb_basins, seen = linear_mean._climb_basins, []

    def spy(likelihood, maximiser):
        fits, basins = climb_basins(likelihood, maximiser), maximiser.basins
        starts = maximiser.as_estimates(basins.x, basins.fits)
        seen.append((maximiser.near_floor(starts, basins.fits).tolist(), fits is not None))
        return fits

    monkeypatch.setattr(linear_mean, "_climb_basins", spy)
    monkeypatch.setattr(scan, "scan_stride", lambda *_: 32)  # As for a large table.
    monkeypatch.setattr(linear_mean, "scan_stride", scan.scan_stride)
    found = td.estimate(td.matern(1.5), x, y, ALL_FOUR)
    assert seen == [(starts_low, is_climbed)]
    monkeypatch.undo()
    monkeypatch.setattr(linear_mean, "_MANY_SITES", 1000)
    expected = td.estimate(td.matern(1.5), x, y, ALL_FOUR)
    close(found.log_likelihood, expected.log_likelihood, 0, 1e-5)


LINEAR = td.Model(td.matern(1.5), mean=gpytorch.means.LinearMean(2), noise=0.02)
FORMS = [
    (EXAMPLE[1], ["lengthscale"], False),
    (gpytorch.kernels.RQKernel(), ["lengthscale", "variance"], False),
    (EXAMPLE[0], ["lengthscale", "variance", "mean"], True),
    (model(1.5, noise=0.05), ["lengthscale", "variance"], False),
    (EXAMPLE[1], ["lengthscale", "noise", "mean"], False),
    (EXAMPLE[0], ["variance", "noise"], False),
    (EXAMPLE[0], {"nu": (0.4, 4), "variance": None}, False),
    (EXAMPLE[1], {"lengthscale": (0.5, 1), "variance": (0.5, 0.7), "noise": (0.06, 1)}, False),
    (LINEAR, ALL_FOUR, False),
    (LINEAR, ALL_FOUR, True),
]


@pytest.mark.slow
@pytest.mark.parametrize(("rival", "fit", "reml"), FORMS)
def test_the_surface_matches_climbing(rival, fit, reml, grid, monkeypatch):
    x = block(grid, 4, 5)
    y = td.sample(model(1.5, noise=0.05), x, 24, seed=2)[None]
    free = free_for(rival, fit, x, reml)
    assert surface_form(free)
    fast = fitting.maximise_likelihood(free, x[None], y)
    monkeypatch.setattr(linear_mean, "surface_form", lambda _: None)
    plain = fitting.maximise_likelihood(free, x[None], y)
    close(fast.log_likelihood, plain.log_likelihood, 0, 2e-6)
    inside = ~(fast.on_bound | plain.on_bound).any(-1)
    close(fast.x[inside], plain.x[inside], 0, 5e-3)
    if not reml:
        exact = [
            td.log_likelihood(as_public(free, at), x, one)
            for at, one in zip(fast.x, y[0], strict=True)
        ]
        close(fast.log_likelihood, torch.stack(exact), 0, 2e-6)


def as_public(free, x):
    return as_model(free.coordinates.at(x))


@pytest.mark.parametrize("fit", [["lengthscale"], ["lengthscale", "variance"]])
def test_growing_factors_match_fresh_ones(fit, grid):
    x = block(grid, 4, 5)
    y, designs = td.sample(EXAMPLE[0], x, 30, seed=2)[:, None], x.expand(30, -1, -1)
    free = free_for(EXAMPLE[1], fit, x)
    growing = GrowingDecompositions(free, x, len(y), len(x))
    fitting.maximise_likelihood(free, designs[:, :7], y[..., :7], growing=growing)
    grown = fitting.maximise_likelihood(free, designs, y, growing=growing)
    fresh = fitting.maximise_likelihood(free, designs, y)
    close(grown.log_likelihood, fresh.log_likelihood, 0, 2e-6)
    close(grown.x, fresh.x, 0, 1e-3)


@pytest.mark.slow
def test_batched_against_looped_over_designs_and_realisations(uniform):
    designs = 3 * uniform(3, 1, 15, 2)
    y = td.sample(model(1.5, noise=0.1), designs[:, 0], 8, seed=0).view(2, 4, 3, 15).transpose(1, 2)
    together = td.estimate(LINEAR, designs, y, ALL_FOUR)
    assert together.hyperparameters["mean.weights"].shape == (2, 3, 4, 2)
    with td.memory_budget(1):
        close(
            td.estimate(LINEAR, designs, y, ALL_FOUR).log_likelihood,
            together.log_likelihood,
            0,
            2e-6,
        )
    for index in [(0, 0, 0), (1, 2, 1), (0, 1, 3)]:
        alone = td.estimate(LINEAR, designs[index[1], 0], y[index], ALL_FOUR)
        close(alone.log_likelihood, together.log_likelihood[index], 0, 2e-6)
        close(alone.stderr["mean.weights"], together.stderr["mean.weights"][index], 1e-2)


def test_a_kernel_with_kinks_is_finished_on_the_likelihood_itself(uniform):
    kernel, x = gpytorch.kernels.PiecewisePolynomialKernel(0).double(), 3 * uniform(25, 1)
    y = td.sample(model(0.5), x, 1, seed=1)[0]
    result = td.estimate(kernel, x, y, ["lengthscale", "variance"])
    length, variance = (result.hyperparameters[key].item() for key in ("lengthscale", "variance"))
    covariance = variance * (1 - np.abs(array(x - x.T)) / length).clip(0)
    close(
        result.log_likelihood, stats.multivariate_normal(cov=covariance).logpdf(array(y)), 0, 1e-6
    )


def test_reml_is_the_likelihood_of_contrasts(uniform):
    x = 3 * uniform(25, 2)
    y = td.sample(model(1.5, noise=0.1), x, 1, seed=4)[0] + x[:, 0]
    contrasts = linalg.null_space(np.c_[np.ones(25), array(x)].T)

    def cost(point):
        length, variance, noise = np.exp(point)
        covariance = scipy_matern(x, x, 1.5, length, variance) + noise * np.eye(25)
        law = stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts)
        return -law.logpdf(array(y) @ contrasts)

    result = td.compare([LINEAR, LINEAR], x, y, fit="all", reml=True)
    found = np.log([result.models[0].hyperparameters[key] for key in ALL_FOUR[:3]])
    close(result.log_likelihood[0], -cost(found), 0, 1e-6)
    for start in (found, [0, 0, -2], [-2, -1, -4]):
        assert cost(found) < optimize.minimize(cost, start, bounds=[(-7, 4)] * 3).fun + 1e-6


@pytest.mark.parametrize(
    ("other", "fit", "cause"),
    [
        (LINEAR, ALL_FOUR, "means differ in form"),
        (td.Model(td.matern(1), mean=lambda x: x[:, 0]), ALL_FOUR, "means differ in form"),
        (EXAMPLE[1], [ALL_FOUR, ALL_FOUR[:3]], "means differ in form"),
        (EXAMPLE[1], {"mean": (0, 1)}, "no bounds"),
        (EXAMPLE[1], None, "needs fit"),
    ],
)
def test_reml_is_refused_where_it_has_no_meaning(other, fit, cause, uniform):
    models, x = [EXAMPLE[0], other], uniform(8, 2)
    with pytest.raises(ValueError, match=cause):
        td.compare(models, x, uniform(8), fit=fit, reml=True)
    with pytest.raises(ValueError, match=cause):
        td.simulate(models, x, draws=2, seed=0, fit=fit, reml=True)


@pytest.mark.parametrize("removed", [0, 2])
@pytest.mark.parametrize("short", [1e-5, 0.01, 0.02, 0.1])  # From no site coupled to all.
def test_tridiagonal_decompositions_give_the_likelihoods_terms_at_every_noise(removed, short):
    random = np.random.default_rng(0)
    x, y, ratios = random.uniform(0, 5, (40, 2)), random.normal(size=(3, 40)), [1e-6, 1e-2, 30]
    basis = np.linalg.qr(np.column_stack([np.ones(40), x[:, 0]]))[0]
    matrices = np.stack(
        [scipy_matern(x, x, 2.5, length) for length in (short, 2)] + [np.full((40, 40), np.nan)]
    )
    decompositions = tridiagonal_decompositions(*map(torch.tensor, (matrices, basis, y)), removed)
    log_ratio = torch.tensor([ratios], dtype=torch.float64).log()
    log_det, log_squares = decompositions.table(torch.tensor([[0, 1, 2]]), slice(None), log_ratio)
    assert log_det[0, 2, 0, :2].isinf().all()
    for node, column in np.ndindex(2, 3):
        precision = linalg.inv(matrices[node] + ratios[column] * np.eye(40))
        gram, pulled = basis.T @ precision @ basis, y @ precision @ basis
        squares = ((y @ precision) * y).sum(-1) - (pulled * linalg.solve(gram, pulled.T).T).sum(-1)
        expected = bool(removed) * np.linalg.slogdet(gram)[1] - np.linalg.slogdet(precision)[1]
        close(log_det[0, node, 0, column], expected, 0, 1e-7)
        close(log_squares[0, node, :, column], np.log(squares), 0, 1e-7)
