"""Every call gives the verdict that `compare` gives."""

import pytest
import torch

import torchdisc as td
from tests.support import close, model
from torchdisc.simulation.streams import Purpose, Stream

MODELS = [model(1.5), model(1.5, noise=0.1)]
SIGNAL = {"lengthscale": (0.2, 5), "variance": None}
FIT = [SIGNAL, SIGNAL | {"noise": None}]
SITES = td.grid([(0, 2), (0, 2)], 5)


def chosen(x, y, verdict, **options):
    result = td.compare(MODELS, x, y, fit=FIT, threshold=0.5 + 1e-12, verdict=verdict, **options)
    return result.winner


@pytest.mark.slow
@pytest.mark.parametrize("verdict", ["bic", "likelihood"])
def test_simulate_counts_the_verdicts_of_compare(verdict):
    options = {"verdict": verdict, "prior": [0.55, 0.45]}
    rates = td.simulate(MODELS, SITES, draws=16, seed=1, fit=FIT, **options)
    for truth, rival in enumerate(MODELS):
        covariance = rival.kernel(SITES).to_dense().detach() + rival.noise * torch.eye(25)
        normals = Stream(1, Purpose.STATIC, truth).normals(25, range(16), SITES.device).double()
        draws = (torch.linalg.cholesky(covariance) @ normals).T
        close(rates.confusion[truth, 1], sum(chosen(SITES, y, **options) for y in draws) / 16)


@pytest.mark.parametrize(
    ("options", "expected"), [({}, [0.96, 0.22]), ({"verdict": "likelihood"}, [0.54, 0.78])]
)
def test_the_rule_matters_between_nested_rivals(options, expected):
    fit = [["lengthscale"], ["lengthscale", "noise"]]
    rates = td.simulate(MODELS, SITES, draws=1500, seed=0, fit=fit, **options)
    close(rates.confusion.diagonal(), expected, 0, 0.05)


@pytest.mark.parametrize("verdict", ["bic", "likelihood"])
def test_sequential_runs_follow_a_campaign(verdict, uniform):
    sites = 2 * uniform(30, 2)
    options = {"fit": FIT, "verdict": verdict, "criterion": "information_lower"}
    rates = td.simulate_sequential(
        MODELS, sites, [9], start=sites[:7], runs=3, seed=0, keep=True, **options
    )
    for truth in range(2):
        runs = list(zip(rates.paths[truth], rates.observations[truth], strict=True))
        close(rates.confusion[0, truth, 1], sum(chosen(x, y, verdict) for x, y in runs) / 3)
        for x, y in runs:
            campaign = td.Campaign(MODELS, sites, **options)
            campaign.tell(x[:8], y[:8])
            # Rivals that are fitted alike score 0 everywhere, and rounding then picks the site.
            scores = campaign.scores()
            close(scores[(sites == x[8]).all(-1)], scores.max(), 0, 1e-15)


@pytest.mark.slow
def test_sample_size_takes_the_rule():
    for verdict in ("bic", "likelihood"):
        options = {"fit": FIT, "verdict": verdict, "draws": 100, "seed": 0}
        with pytest.raises(td.UnreachableRateError) as raised:
            td.sample_size(MODELS, SITES, 0.99, max_size=1, existing=SITES[:12], **options)
        best = raised.value.best
        close(
            best.hit_rate,
            td.simulate(MODELS, torch.cat([SITES[:12], best.points]), **options).average,
        )


def test_too_few_sites_leave_the_verdict_to_the_prior():
    rates = td.simulate(MODELS, SITES[:3], draws=20, seed=0, fit=FIT, prior=[0.4, 0.6])
    close(rates.confusion, [[0, 1], [0, 1]])
    with pytest.raises(ValueError, match="did you mean 'bic'"):
        td.simulate(MODELS, SITES, draws=1, seed=0, fit=FIT, verdict="BIC")
