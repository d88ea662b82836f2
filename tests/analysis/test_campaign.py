import pickle

import numpy as np
import pytest
import torch

import torchdisc as td
from tests.inference.test_constants import law
from tests.release.private_names import private_names
from tests.support import EXAMPLE, THREE, array, close, model, scipy_predict


def test_ask_follows_the_rule_with_refitted_models(uniform):
    sites, x, y = 3 * uniform(50, 2), 3 * uniform(8, 2), uniform(8)
    campaign = td.Campaign(EXAMPLE, sites, fit=["lengthscale"])
    campaign.tell(x, y)
    scores = td.score_next(
        td.compare(EXAMPLE, x, y, fit=["lengthscale"]).models, x, sites, "predictive_kl", y=y
    )
    close(campaign.scores(), scores, 1e-7)
    assert torch.equal(campaign.ask(), sites[scores.argmax(), None])


@pytest.mark.parametrize("is_a_law", [False, True])
def test_a_rule_is_told_the_variance_of_a_fitted_mean_also_with_sites_pending(is_a_law, uniform):
    sites, x, y, pending = 3 * uniform(6, 1), uniform(5, 1), uniform(5), 2 + uniform(2, 1)
    models = [model(nu, noise=0.1) for nu in (0.5, 2.5)]
    if is_a_law:
        models = [law(f"a + b*x^{power}", {"a": 1, "b": 1}, 0.1) for power in (1, 2)]
    doubt = td.criteria.Incremental(lambda at: at.variance.sum(0))
    campaign = td.Campaign(models, sites, fit="mean", criterion=doubt)
    campaign.tell(x, y)
    posterior = td.Posterior(models, x, y, fit="mean")
    close(campaign.scores(), posterior.predict(sites).variance.sum(0)[0])
    campaign.add_pending(pending)
    close(campaign.scores(), posterior.update(pending, [0, 1]).predict(sites).variance.sum(0)[0])


@pytest.mark.parametrize("options", [{}, {"fit": {"lengthscale": (0.5, 2)}, "criterion": "kl"}])
def test_a_pickle_holds_the_arguments_and_the_data(options, uniform):
    campaign = td.Campaign(EXAMPLE, 3 * uniform(20, 2), prior=[0.2, 0.8], **options)
    assert len(pickle.loads(pickle.dumps(campaign)).x) == 0
    campaign.tell(campaign.ask(5)[:4], uniform(4))
    assert private_names(campaign) == []
    reopened = pickle.loads(pickle.dumps(campaign))
    assert torch.equal(reopened.pending, campaign.pending)
    close(reopened.comparison.probabilities, campaign.comparison.probabilities)
    close(reopened.scores(), campaign.scores())


def test_pending_sites_are_averaged_over_what_they_may_show(uniform):
    sites, x, y, pending = uniform(5, 2), uniform(4, 2), uniform(4), uniform(2, 2)
    campaign = td.Campaign(THREE, sites)
    campaign.tell(x, y)
    campaign.add_pending(pending)
    random, expected = np.random.default_rng(0), 0
    for rival, weight in zip(THREE, array(campaign.comparison.posterior), strict=True):
        outcomes = random.multivariate_normal(
            *scipy_predict(rival.hyperparameters, x, y, pending), 20_000
        )
        imagined = np.hstack([np.tile(array(y), (20_000, 1)), outcomes])
        expected += weight * td.score_next(
            THREE, torch.cat([x, pending]), sites, "predictive_kl", y=imagined
        ).mean(0)
    close(campaign.scores(), expected, 0.003)


@pytest.mark.parametrize("criterion", ["predictive_kl", "information_lower", "kl_gain", "frechet"])
def test_a_batch_equals_single_asks_and_pending_is_tracked(criterion, uniform):
    sites = 3 * uniform(40, 2)
    together, singly = (
        td.Campaign(THREE, sites, criterion=criterion, min_distance=0.2) for _ in "ab"
    )
    batch = together.ask(4)
    assert torch.equal(batch, torch.cat([singly.ask() for _ in range(4)]))
    assert torch.pdist(batch).min() >= 0.2
    together.tell(batch[1:3].float(), [0.1, 0.2])
    together.cancel(batch[:1])
    assert torch.equal(together.pending, batch[3:])
    with pytest.raises(ValueError, match="not pending"):
        together.cancel(batch[:1])


def test_it_stops_at_the_threshold_with_the_right_verdict(grid):
    models = [model(0.5), model(2.5)]
    field = td.sample(models[0], grid, 1, seed=0)[0]
    campaign = td.Campaign(models, grid, threshold=0.999)
    while len(sites := campaign.ask(2)):
        campaign.tell(sites, field[torch.cdist(sites, grid).argmin(-1)])
    assert campaign.done
    assert campaign.comparison.posterior[0] >= 0.999
    assert len(campaign.y) < 30


def test_a_refused_call_changes_nothing():
    campaign = td.Campaign(EXAMPLE, td.grid([(0, 2)], 3))
    campaign.tell([[0]], [1])
    with pytest.raises(ValueError, match="repeated sites"):
        campaign.tell([[5], [0]], [1, 2])
    with pytest.raises(ValueError, match="only 2 more"):
        campaign.ask(3)
    assert (campaign.y.tolist(), len(campaign.pending)) == ([1], 0)


def test_rounded_coordinates_do_not_make_a_site_new(device):
    sites = td.grid([(0, 1), (0, 1)], 4).to(device)
    campaign = td.Campaign(THREE, sites)
    for step in range(16):
        campaign.tell(campaign.ask().float(), [step % 3])
    assert len(campaign.x.unique(dim=0)) == 16
    with pytest.raises(ValueError, match="distinct"):
        td.optimize(THREE, sites, 1, existing=sites.float())
