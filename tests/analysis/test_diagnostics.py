"""Leave-one-out residuals, variograms, the checks of large tables, and progress."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import pdist

import torchdisc as td
from tests.support import THREE, close, model, scipy_law, scipy_predict
from torchdisc import plots
from torchdisc.analysis import diagnostics
from torchdisc.analysis.variogram import variogram
from torchdisc.gaussian.solvers import dense
from torchdisc.models.model import as_process

X = np.random.default_rng(0).random((60, 2)) * 5
Y = td.sample(THREE[0], X, 1, seed=0)[0].numpy()


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(diagnostics, "_MANY_SITES", 10)
    monkeypatch.setattr(dense, "_BLOCK", 25)


@pytest.mark.parametrize("is_large", [False, True])
def test_leave_one_out_equals_leaving_each_out(is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    with td.memory_budget(50_000):
        found = td.compare(THREE, X, Y)
    for index, rival in enumerate(THREE):
        laws = [
            scipy_predict(rival.hyperparameters, np.delete(X, k, 0), np.delete(Y, k), X[[k]])
            for k in range(60)
        ]
        mean, deviation = np.array([(m[0], v[0, 0] ** 0.5) for m, v in laws]).T
        close(found.loo_residuals[index], (Y - mean) / deviation, 1e-8)
        close(found.loo_error[index], np.mean((Y - mean) ** 2) ** 0.5)
        close(found.loo_log_score[index], stats.norm(mean, deviation).logpdf(Y).mean())
        law = stats.multivariate_normal(*scipy_law(rival.hyperparameters, X))
        close(found.log_likelihood[index], law.logpdf(Y))


@pytest.mark.usefixtures("as_if_large")
def test_the_checks_of_large_tables_are_calibrated_and_ignore_the_order():
    truth, white = THREE[0], model(0.5, 1e-3, 1.25, mean=0.3)
    found = [td.compare([truth, white], X, y) for y in td.sample(truth, X, 100, seed=1)]
    for name in diagnostics.CHECKS:
        assert (
            stats.kstest([result.fit_checks[name][0] for result in found], "uniform").pvalue > 0.01
        )
    assert np.mean([result.rejected[1] for result in found]) > 0.8
    forward, backward = (td.compare(THREE, X[::k].copy(), Y[::k].copy()) for k in (1, -1))
    close(forward.goodness_of_fit, backward.goodness_of_fit)


def test_the_variogram_is_that_of_the_pairs():
    found = variogram(as_process(THREE[0]), torch.tensor(X), torch.tensor(Y), 4)
    distance, squares = pdist(X), pdist(Y[:, None]) ** 2 / 2
    edges = distance.max() / 2 * np.linspace(0, 1, 5) ** 1.5
    expected = 0.05 + 1.2 * (1 - np.exp(-distance / 1.3))
    close(
        torch.stack(found),
        stats.binned_statistic(distance, [distance, squares, expected], bins=edges)[0],
    )
    ax = plots.variogram(THREE, X, Y, bins=4, ax=Figure().subplots())
    close(ax.lines[0].get_ydata(), found.expected)
    close(ax.lines[1].get_ydata(), found.empirical)
    assert len(ax.lines) == 4


def test_the_other_plots_show_their_data():
    found = td.compare(THREE, X, Y)
    ax = plots.residuals(found, ax=Figure().subplots())
    close(ax.lines[-1].get_ydata(), found.loo_residuals[-1].sort().values)
    close(ax.lines[-1].get_xdata(), stats.norm.ppf((np.arange(60) + 0.5) / 60))
    ax = plots.measurements([[179, 0], [-179, 1]], [1, 2], lonlat=True, ax=Figure().subplots())
    assert ax.collections[0].get_offsets().tolist() == [[179, 0], [181, 1]]
    ax = plots.next_sites(X, Y, X[:2], measured=X[2:5], ax=Figure().subplots())
    assert [(label.get_text(), list(label.xy)) for label in ax.texts] == [
        ("1", X[0].tolist()),
        ("2", X[1].tolist()),
    ]


def test_progress_is_shown_only_on_request(capsys):
    lines = []
    with td.progress(lines.append):
        td.compare(THREE, X, Y, fit=["noise"])
    assert [line.split()[0] for line in lines] == ["fitting"] * 3 + ["checking"] * 3
    td.compare(THREE, X, Y)
    assert len(lines) == 6
    assert not capsys.readouterr().err
    with td.progress():
        td.sample_size(THREE, X, 0.4, draws=10)
    assert "searching for 1 sites" in capsys.readouterr().err
