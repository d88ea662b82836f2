import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf, optimize_acqf_discrete

import torchdisc as td
from tests.support import EXAMPLE, THREE, close, scipy_predict
from torchdisc.botorch import Discrimination

RULES = ["predictive_kl", "information_upper", "kl_gain"]


@pytest.fixture
def data(uniform):
    return 3 * uniform(6, 2), uniform(6)


@pytest.mark.parametrize("rule", RULES)
def test_one_site_equals_score_next(rule, data, uniform):
    sites = 3 * uniform(9, 2)
    expected = td.score_next(THREE, data[0], sites, rule, y=data[1])
    close(Discrimination(THREE, *data, rule)(sites.unsqueeze(1)), expected)


def test_several_sites_are_scored_jointly(data, uniform):
    sites = 3 * uniform(3, 2)
    (m0, k0), (m1, k1) = (scipy_predict(rival.hyperparameters, *data, sites) for rival in THREE[:2])
    gap = np.outer(m0 - m1, m0 - m1)
    expected = np.trace(np.linalg.solve(k0, k1 + gap) + np.linalg.solve(k1, k0 + gap))
    acquisition = Discrimination(THREE[:2], data[0], data[1].unsqueeze(-1))
    close(acquisition(sites), [expected])
    assert acquisition(sites.float()).dtype == torch.float32
    acquisition.set_X_pending(sites[1:])
    close(acquisition(sites[:1].expand(2, 4, 1, 2)), np.full((2, 4), expected))


@pytest.mark.parametrize("rule", RULES)
def test_known_sites_score_zero_and_gradients_are_right(rule, data, uniform):
    acquisition, X = Discrimination(EXAMPLE, *data, rule), 3 * uniform(3, 2, 2)
    assert torch.autograd.gradcheck(acquisition, X.clone().requires_grad_(), atol=1e-5)
    X[0, 0], X[1, 0] = data[0][2], X[1, 1]
    values = acquisition(X.requires_grad_())
    assert (values > 0).tolist() == [False, False, True]
    assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("rule", RULES[:2])
@pytest.mark.parametrize(("q", "sequential"), [(1, False), (2, False), (2, True)])
def test_under_optimize_acqf(rule, q, sequential, data, uniform, tensor):
    acquisition = Discrimination(THREE, *data, rule)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        X, _ = optimize_acqf(
            acquisition, tensor([[0, 0], [3, 3]]), q, 4, 128, {"maxiter": 30}, sequential=sequential
        )
    assert X.shape == (q, 2)
    assert acquisition(X) > acquisition(3 * uniform(200, q, 2)).quantile(0.95)


def test_under_optimize_acqf_discrete(data, uniform):
    choices = torch.cat([data[0], 3 * uniform(40, 2)])
    X, _ = optimize_acqf_discrete(Discrimination(EXAMPLE, *data), 3, choices)
    scores = td.score_next(EXAMPLE, data[0], choices, "predictive_kl", y=data[1])
    assert torch.equal(X[0], choices[scores.argmax()])
    assert torch.pdist(torch.cat([X, data[0]])).min() > 0


def test_several_sites_are_scored_jointly_for_equations(tensor):
    """A constant that enters linearly, under a wide prior, has a normal posterior."""
    x, y, sites = tensor([[0.5], [1.0], [1.5]]), tensor([0.4, 1.1, 1.7]), tensor([[2.0], [2.5]])
    options = {"inputs": ["t"], "noise": 0.25, "unknown": {"a": (-5, 5)}}
    laws = [td.Model(mean=mean, **options) for mean in ("a*t", "a*t^2")]
    moments = []
    for power in (1, 2):
        old, new = (points[:, 0].cpu().numpy() ** power for points in (x, sites))
        estimate, variance = old @ y.cpu().numpy() / (old @ old), 0.25 / (old @ old)
        moments.append((estimate * new, variance * np.outer(new, new) + 0.25 * np.eye(2)))
    (m0, k0), (m1, k1) = moments
    gap = np.outer(m0 - m1, m0 - m1)
    expected = np.trace(np.linalg.solve(k0, k1 + gap) + np.linalg.solve(k1, k0 + gap))
    close(Discrimination(laws, x, y, "predictive_kl")(sites), [expected], 0.02)
