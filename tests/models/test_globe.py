"""Space and time on the globe, and the checks that sites meet in any call."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import torchdisc as td
from tests.support import ROOT, close, model, scipy_matern, unknown
from torchdisc.models.covariance.kernels import set_exactly

TABLE = pd.read_csv(ROOT / "tests/tables/faults/stations.csv")
X, Y = TABLE[["lon", "lat", "day"]].to_numpy(), TABLE.value.to_numpy()
LON, LAT = np.radians(X[:, :2].T)
KM = 6371 * np.c_[np.cos(LAT) * np.cos(LON), np.cos(LAT) * np.sin(LON), np.sin(LAT)]
SCALED = np.c_[KM / 150, X[:, 2] / 3]


def part(kind, lengthscale, dims=None, **options):
    count = len(lengthscale) if isinstance(lengthscale, list) else None
    kernel = kind(ard_num_dims=count, active_dims=dims, **options).double()
    return set_exactly(kernel, "lengthscale", lengthscale)


def separable():
    space = part(kernels.MaternKernel, 150.0, [0, 1], nu=1.5)
    return space * part(kernels.MaternKernel, 3.0, [2], nu=0.5)


def on_globe(kernel, **options):
    return td.Model(kernel, lonlat=True, noise=0.01, **options)


JOINT = scipy_matern(SCALED, SCALED, 1.5)
APART = scipy_matern(KM, KM, 1.5, 150) * scipy_matern(X[:, 2:], X[:, 2:], 0.5, 3)
QUADRATIC = (1 + cdist(SCALED, SCALED) ** 2 / 4) ** -2


@pytest.mark.parametrize("coordinates", [None, 3])
@pytest.mark.parametrize(
    ("kernel", "covariance", "stated"),
    [
        (separable(), APART, -19.7135),
        (td.matern(1.5, [150, 150, 3]), JOINT, -28.7161),
        (part(kernels.MaternKernel, [3.0, 150.0, 150.0], [2, 1, 0], nu=1.5), JOINT, -28.7161),
        (set_exactly(part(kernels.RQKernel, [150.0, 150.0, 3.0]), "alpha", 2.0), QUADRATIC, None),
    ],
)
def test_time_has_its_own_axis(kernel, covariance, stated, coordinates):
    found = td.log_likelihood(on_globe(kernel, coordinates=coordinates), X, Y)
    close(found, multivariate_normal(cov=covariance + 0.01 * np.eye(len(Y))).logpdf(Y))
    close(found, stated or found, 0, 1e-4)


@pytest.mark.parametrize("kernel", [separable(), part(kernels.RQKernel, [150.0, 150.0, 3.0])])
def test_a_fitted_model_gives_back_a_kernel_that_means_the_same(kernel):
    rivals = [on_globe(kernel), on_globe(td.matern(1.5, [150, 150, 3]))]
    found = td.compare(rivals, X, Y, fit="lengthscale")
    east, north, _ = found.models[1].hyperparameters["lengthscale"]
    assert east == north != 150
    assert found.free_parameters == [2, 2]
    for fitted, expected in zip(found.models, found.log_likelihood, strict=True):
        close(td.log_likelihood(on_globe(fitted.kernel), X, Y), expected)


def test_unknown_lengthscales_designs_and_records_follow():
    priors = unknown([(50, 500), (50, 500), (1, 9)])
    rivals = [on_globe(td.matern(nu, [150, 150, 3]), unknown=priors) for nu in (0.5, 2.5)]
    east, north, days = td.compare(rivals, X[:12], Y[:12]).intervals[0]["lengthscale"]
    assert 1 < days[0] < days[1] < 9 < 50 < east[0] == north[0]
    campaign = td.Campaign([on_globe(separable()), on_globe(td.matern(1.5, [150, 150, 3]))], X)
    campaign.tell(X[:1] - [360, 0, 0], Y[:1])
    assert (campaign.scores() == -torch.inf).nonzero().tolist() == [[0]]


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (td.matern(1.5, [150, 100]), "unequal lengthscales"),
        (part(kernels.RBFKernel, 9.0, [1]), "only one of the two"),
        (part(kernels.RBFKernel, 9.0, [0, 2]), "only one of the two"),
        (kernels.PeriodicKernel(), "a period"),
        (td.RotatedKernel(td.matern(1.5, [9, 9])), "an angle"),
        (kernels.LinearKernel(ard_num_dims=2), "values for each axis"),
    ],
)
def test_a_kernel_that_tells_east_from_north_is_refused(kernel, cause):
    with pytest.raises(ValueError, match=cause):
        on_globe(kernel)


def test_no_column_is_dropped_without_a_word():
    plain = on_globe(td.matern(1.5, 150))
    with pytest.warns(UserWarning, match="no model reads column 2"):
        td.log_likelihood(plain, X, Y)
    with pytest.raises(ValueError, match="3 coordinates, and the sites only 2"):
        td.log_likelihood(on_globe(td.matern(1.5, [150, 150, 3])), X[:, :2], Y)
    with pytest.warns(UserWarning, match="one distance over km"):
        on_globe(td.matern(1.5, 150), coordinates=3)
    with pytest.warns(UserWarning, match="no model reads column 2"):
        td.log_likelihood(on_globe(td.matern(1.5), errors=3), np.c_[X, X[:, 2]], Y)
    with pytest.warns(UserWarning, match="'0' takes one distance over km"):
        td.compare([plain, on_globe(separable())], X, Y)
    in_space = on_globe(part(kernels.MaternKernel, 150.0, [0, 1], nu=1.5))
    found = td.compare([in_space, on_globe(separable())], X, Y).log_likelihood
    close(found, [td.log_likelihood(plain, X[:, :2], Y), -19.7135], 0, 1e-4)
    drifting = on_globe(td.matern(1.5, 150), covariates=[td.Covariate(2, coefficient=0.0)])
    both = td.compare([plain, drifting], X, Y).log_likelihood
    close(both, td.log_likelihood(plain, X[:, :2], Y).expand(2))


CALLS = [
    lambda models, x: td.compare(models, x, Y),
    lambda models, x: td.estimate(models[0], x, Y, "lengthscale"),
    lambda models, x: td.log_likelihood(models[0], x, Y),
    lambda models, x: td.sample(models[0], x, 1, seed=0),
    lambda models, x: td.score(models, x),
    lambda models, x: td.score_next(models, None, x, "kl"),
    lambda models, x: td.simulate(models, x, draws=1, seed=0),
    lambda models, x: td.exact_hit_rate(models, x),
    lambda models, x: td.optimize(models, x, 2),
    lambda models, x: td.Campaign(models, np.ones((2, x.shape[1]))).tell(x, Y),
]


@pytest.mark.parametrize("call", CALLS)
def test_every_call_names_a_bad_row_or_a_swapped_latitude(call):
    x = np.c_[X[:, :2], np.full(len(X), 0.1)]
    models = [on_globe(td.matern(nu, 150), errors=2) for nu in (0.5, 1.5)]
    with pytest.raises(ValueError, match="'StationLat' looks like the latitude"):
        call(models, pd.DataFrame(x, columns=["StationLat", "StationLong", "sd"]))
    x[7, 2] = -0.1
    with pytest.raises(ValueError, match=r"negative error bar \(row 7,"):
        call(models, x)


def test_what_a_file_is_checked_for_an_array_is_too():
    models, frame = [model(0.5, noise=0.1), model(1.5, noise=0.1)], TABLE[["lon", "lat"]]
    with pytest.raises(ValueError, match="same axes in the same order"):
        td.Campaign(models, frame).tell(frame[["lat", "lon"]], Y)
    with pytest.warns(UserWarning, match="looks like dates"):
        td.score(models, [[20211230], [20211231], [20220101]])
    with pytest.warns(UserWarning, match="-999 at index 3"):
        td.compare(models, frame, np.where(np.arange(len(Y)) == 3, -999, Y))
    idle = td.Model(td.matern(1.5), coordinates=2, covariates=[2], noise=0.1)
    with pytest.warns(UserWarning, match="mean.2 of model '0' is held at 0"):
        td.compare([idle, idle], X, Y)
    drift = on_globe(td.matern(1.5), covariates=[td.Covariate(0, coefficient=0.1)])
    with pytest.warns(UserWarning, match="jump by 360"):
        td.log_likelihood(drift, [[179, 0], [-179, 0]], [0, 0])
    soil = td.Model(td.matern(1.5), coordinates=1, covariates=[td.Covariate(1, levels=[0, 1])])
    campaign = td.Campaign([soil, soil], [[0, 0], [1, 0], [2, 1]], fit="mean")
    campaign.tell([[0, 0], [1, 0]], [0.1, 0.4])
    with pytest.warns(UserWarning, match="level that no measured site has"):
        campaign.ask()
