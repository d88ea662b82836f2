import numpy as np
import pytest
import torch
from scipy import stats

import torchdisc as td
from tests.support import EXAMPLE, THREE, UNKNOWN, array, block, close, model, unknown
from torchdisc.models.model import as_process
from torchdisc.simulation.truths import Truth


def assert_calibrated(rates, threshold):
    """Of the verdicts that were declared, no more are wrong than the threshold allows."""
    wrong, declared = (
        round(share.sum().item() * rates.draws) for share in (rates.wrong, 1 - rates.undecided)
    )
    assert declared > rates.draws / 3
    assert stats.binomtest(wrong, declared, 1 - threshold, "greater").pvalue > 0.01
    close(rates.right + rates.wrong + rates.undecided, torch.ones_like(rates.right))
    return wrong / declared


def test_probabilities_mean_what_they_say_in_a_static_design(grid):
    design = block(grid, 4, 5) / 2
    assert_calibrated(td.simulate(UNKNOWN, design, draws=3000, seed=0, threshold=0.95), 0.95)
    # Nor are they needlessly timid: the wrong share is what the posteriors themselves predict.
    levels = np.linspace(0.5 + 1e-9, 0.999, 12)
    runs = [td.simulate(UNKNOWN, design, draws=500, seed=1, threshold=level) for level in levels]
    declared = np.array([1 - run.undecided.mean().item() for run in runs])
    predicted = 0.5 + np.trapezoid(declared, levels)
    close(runs[0].average, predicted, 0, 3 * runs[0].stderr.item())


def test_probabilities_mean_what_they_say_under_stopping(device):
    sites = td.grid([(0, 2), (0, 2)], 9).to(device)
    rates = td.simulate_sequential(
        UNKNOWN, sites, [24], start=sites[40:41], runs=150, seed=0, threshold=0.95
    )
    assert_calibrated(rates, 0.95)
    assert (rates.mean_size < 23).all()


def test_the_check_of_calibration_fails_for_an_overconfident_analyst(grid):
    rates = td.simulate(
        EXAMPLE, block(grid, 5, 5), draws=2000, seed=0, threshold=0.95, truth=model(2.5, 0.3)
    )
    with pytest.raises(AssertionError):
        assert_calibrated(td.HitRates(**vars(rates) | {"right": rates.confusion[:, 1]}), 0.95)


def test_integrating_recognises_the_papers_models_from_the_block_of_50(grid):
    design = torch.cat([block(grid, 7, 7), grid[7 * 25, None]])
    rivals = [td.Model(td.matern(nu), unknown=unknown((0.1, 10), (1e-4, 1))) for nu in (1.5, 2.5)]
    rough, smooth = (
        td.simulate(rivals, design, draws=5000, seed=0, truth=source) for source in EXAMPLE
    )
    assert (rough.confusion[0, 0] + smooth.confusion[0, 1]) / 2 > 0.76
    close(rough.confusion[0, 0], 0.72, 0, 0.025)


def test_truths_are_drawn_from_their_priors(tensor):
    rival = td.Model(td.matern(0.5, variance=2), mean=3, unknown=unknown((0.1, 10), (0.1, 1)))
    normals = tensor(np.random.default_rng(0).normal(size=(4, 200_000)))
    y = array(Truth(as_process(rival), 0).realisations(tensor([[[0], [1]]]), normals)[0])
    variance = 2 * (1 + stats.loguniform(0.1, 1).mean())
    covariance = 2 * stats.loguniform(0.1, 10).expect(lambda length: np.exp(-1 / length))
    close(np.cov(y.T), [[variance, covariance], [covariance, variance]], 0, 0.03)
    close(y.mean(0), [3, 3], 0, 0.02)


def test_a_designs_result_depends_on_neither_batch_nor_budget(uniform):
    designs = 2 * uniform(3, 8, 2)
    together = td.simulate(UNKNOWN, designs, draws=40, seed=3)
    with td.memory_budget(2**16):
        close(td.simulate(UNKNOWN, designs[1], draws=40, seed=3).confusion, together.confusion[1])


@pytest.mark.parametrize(
    ("models", "options"),
    [
        (UNKNOWN, {}),
        (UNKNOWN, {"criterion": "jensen_renyi", "truth": THREE[0]}),
        (THREE, {"criterion": "mutual_information"}),
        (THREE[::2], {"fit": {"lengthscale": (0.3, 3)}}),
    ],
)
def test_runs_stop_where_compare_would_decide(models, options, device):
    sites = td.grid([(0, 1.5), (0, 1.5)], 6).to(device)
    options = {"start": sites[14:17], "runs": 5, "seed": 2, "keep": True, **options}
    stopped = td.simulate_sequential(models, sites, [6, 10], threshold=0.7, **options)
    whole = td.simulate_sequential(models, sites, [10], **options)
    assert stopped.lengths.min() < 10
    close(stopped.mean_size[1], stopped.lengths.double().mean(-1))
    close(stopped.mean_size[0], stopped.lengths.clamp_max(6).double().mean(-1))

    chosen = np.zeros(len(models))
    for run, length in enumerate(stopped.lengths[0].tolist()):
        x, y = whole.paths[0, run], whole.observations[0, run]
        assert torch.equal(stopped.paths[0, run, :length], x[:length])
        assert stopped.observations[0, run, length:].isnan().all()
        before, last = (
            td.compare(models, x[:n], y[:n], fit=options.get("fit"), threshold=0.7).winner
            for n in (max(length - 1, 3), length)
        )
        assert before is None or length == 3
        assert last is not None or length == 10
        if last is not None:
            chosen[last] += 1 / 5
    close(stopped.confusion[1, 0], chosen)


def test_a_threshold_with_fixed_models_against_the_likelihoods(uniform):
    design = 2 * uniform(8, 2)
    rates = td.simulate(EXAMPLE, design, draws=40_000, seed=0, threshold=0.7)
    y = td.sample(EXAMPLE[0], design, 40_000, seed=1)
    odds = td.log_likelihood(EXAMPLE[0], design, y) - td.log_likelihood(EXAMPLE[1], design, y)
    expected = [(sign * odds > np.log(7 / 3)).double().mean().item() for sign in (1, -1)]
    close([rates.right[0].item(), rates.wrong[0].item()], expected, 0, 0.01)


@pytest.mark.slow
def test_sample_size_follows(device):
    sites = td.grid([(0, 1), (0, 1)], 6).to(device)
    options = {"draws": 400, "max_size": 36}
    designed = td.sample_size(UNKNOWN, sites, 0.8, **options)
    check = td.simulate(UNKNOWN, designed.points, draws=3000, seed=1)
    close(check.average, designed.hit_rate, 0, 4 * designed.stderr)
    cautious = td.sample_size(UNKNOWN, sites, 0.8, threshold=0.6, criterion="kl", **options)
    assert len(cautious.points) > len(designed.points)


@pytest.mark.slow
def test_random_designs_are_averaged_over(grid):
    found = td.sample_size(EXAMPLE, grid, 0.56, criterion="random")
    keys = torch.rand(400, 625, generator=torch.Generator().manual_seed(0))
    designs = grid[keys.topk(len(found.points)).indices]
    close(found.hit_rate, td.exact_hit_rate(EXAMPLE, designs).mean(), 0, 4 * found.stderr)


def test_calls_for_fixed_parameters_use_the_stated_values_or_refuse(uniform):
    design = uniform(5, 2)
    close(td.score(UNKNOWN, design, "kl"), td.score([model(0.5), model(2.5)], design, "kl"))
    with pytest.raises(ValueError, match="needs known parameters"):
        td.exact_hit_rate(UNKNOWN, design)


def test_a_run_takes_the_same_path_whatever_runs_are_beside_it(device):
    sites = td.grid([(0, 2), (0, 2)], 6).to(device)
    models = [td.Model(td.matern(nu), unknown=unknown((0.3, 3), (1e-6, 1))) for nu in (0.5, 2.5)]
    few, many = (
        td.simulate_sequential(
            models, sites, [16], start=sites[:3], runs=runs, seed=0, truth=models[1], keep=True
        ).paths
        for runs in (2, 7)
    )
    close(few, many[:, :2], 0)


@pytest.mark.parametrize("fit", [["lengthscale", "mean"], None])
def test_designs_in_one_batch_are_judged_as_each_is_alone(fit, uniform):
    level = td.Covariate(2, levels=[0, 1])
    priors = None if fit else unknown()
    models = [
        td.Model(td.matern(nu), noise=0.01, coordinates=2, covariates=covariates, unknown=priors)
        for nu, covariates in ((0.5, [level]), (2.5, [] if fit else [level]))
    ]
    designs = torch.cat([2 * uniform(5, 9, 2), uniform(5, 9, 1) > 0.5], dim=-1)
    designs[[1, 3], :, 2] = 0  # These leave a level out, and so have one coefficient less.

    def confusion(points):
        return td.simulate(models, points, draws=60, seed=0, fit=fit).confusion

    close(confusion(designs), torch.stack(list(map(confusion, designs))), 0)
