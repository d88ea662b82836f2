import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchdisc as td
from tests.support import EXAMPLE, PRIOR, THREE, array, close, model, scipy_law
from torchdisc.analysis import integration

EVERYTHING = ["lengthscale", "variance", "noise", "mean"]


def test_likelihoods_and_posterior_against_scipy(uniform):
    x, y = uniform(7, 2), uniform(7)
    result = td.compare(THREE, x, y, prior=PRIOR)
    logs = [
        stats.multivariate_normal(*scipy_law(m.hyperparameters, x)).logpdf(array(y)) for m in THREE
    ]
    close(result.log_likelihood, logs)
    close(result.posterior, special.softmax(logs + np.log(PRIOR)))
    assert result.winner is None


def test_bic_charges_for_free_parameters(uniform):
    x = 4 * uniform(60, 2)
    y = td.sample(model(1.5, noise=0.05), x, 1, seed=0)[0]
    result = td.compare([model(1.5, [1, 1]), model(1.5)], x, y, fit=EVERYTHING, threshold=0.6)
    assert result.free_parameters == [5, 4]
    close(result.bic, np.array([5, 4]) * math.log(60) - 2 * array(result.log_likelihood))
    assert result.posterior[0] > 0.5
    assert result.winner == 1
    close(td.log_likelihood(result.models[0], x, y), result.log_likelihood[0])


def test_checks_are_calibrated_when_the_model_is_right(uniform):
    x = 4 * uniform(20, 2)
    results = [td.compare(EXAMPLE, x, y) for y in td.sample(EXAMPLE[0], x, 120, seed=0)]
    for name in ("size", "shape", "pattern"):
        assert (
            stats.kstest(
                [result.fit_checks[name][0].item() for result in results], "uniform"
            ).pvalue
            > 0.005
        )
    assert sum(result.rejected[0] for result in results) <= 4


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["size", "shape", "pattern"])
def test_it_shows_when_all_models_are_wrong(flaw, uniform):
    x = 6 * uniform(120, 2)
    y = td.sample(model(1.5, noise=0.01), x, 1, seed=0)[0]
    models, fit = EXAMPLE, None
    if flaw == "shape":
        y, fit = torch.exp(2 * y), EVERYTHING
    elif flaw == "pattern":
        models, fit = [model(0.5, 0.01), model(2.5, 0.02)], ["variance", "mean"]
    result = td.compare(models, x, y, fit=fit)
    assert result.rejected == [True, True]
    assert (result.fit_checks[flaw] < 0.003).all()


def test_replicates_need_noise_given_or_fitted():
    x, y = [[0], [1], [0], [2], [3]], [0.1, 1, 0.3, 0.5, 0]
    with pytest.raises(ValueError, match=r"x has repeated sites \(rows 0 and 2"):
        td.compare(EXAMPLE, x, y)
    assert td.compare(EXAMPLE, x, y, fit=["noise"]).models[0].noise > 0.005


def test_constant_data_give_no_verdict_after_fitting():
    models, x = [model(0.5), model(2.5)], td.grid([(0, 1)], 5)
    result = td.compare(models, x, [1] * 5, fit=["lengthscale", "variance", "mean"])
    assert result.posterior.max() > 0.99
    assert result.winner is None


def test_data_frames_columns_and_array_bounds_are_accepted():
    frame = pd.DataFrame({"x": [0, 1, 3], "z": [0.5, 1, 2], "v": [0.1, 0.4, -1]}).convert_dtypes()
    x, y = frame[["x", "z"]], frame[["v"]]
    close(
        td.log_likelihood(EXAMPLE[0], x, y),
        td.compare(EXAMPLE, x.to_numpy(float), [0.1, 0.4, -1]).log_likelihood[0],
    )
    close(td.estimate(EXAMPLE[0], x, y, {"noise": np.array([5, 6])}).hyperparameters["noise"], 5)


@pytest.mark.parametrize(
    ("gap", "words"), [(40.0, "too little to change the verdict. "), (3.0, "could change")]
)
def test_a_warning_about_the_evidence_says_whether_the_verdict_is_at_stake(gap, words):
    state = td.Posterior(EXAMPLE, [[0.0]], [0.0])._state
    vars(state)["log_weight"] = torch.tensor([[gap], [0]]).double()
    vars(state.rivals[0])["error"] = torch.ones(1).double()
    with pytest.warns(UserWarning, match=words):
        integration._warn_if_in_doubt(state, 0.95)
