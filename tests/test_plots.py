import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import torchdisc as td
from tests.support import EXAMPLE, close, model, scipy_matern
from torchdisc import plots


@pytest.fixture
def ax():
    return Figure().subplots()


def test_kernels_with_names_that_are_not_markup(ax):
    assert (
        plots.kernels([model(0.8, name=r"$\nonsense$"), model(2.5, name="_hidden")], 3, ax=ax) is ax
    )
    t, values = ax.lines[0].get_data()
    close(values, scipy_matern([[0]], t[:, None], 0.8)[0])
    assert len(ax.get_legend().texts) == 2
    ax.figure.savefig(io.BytesIO())


def test_kernel_difference_marks_delta(ax):
    close(plots.kernel_difference(EXAMPLE, 5, ax=ax).lines[1].get_xdata()[0], 1.924, 0, 0.005)


def test_criterion_leaves_barred_sites_blank(ax):
    sites = td.grid([(0, 1), (0, 1)], 3)
    scores = td.score_next(EXAMPLE, sites[:2], sites, "kl_gain")
    close(
        plots.criterion(sites, scores, ax=ax).collections[0].get_array().T.compressed(), scores[2:]
    )
    scattered = plots.criterion(sites.repeat(1, 2), scores, ax=Figure().subplots())
    close(scattered.collections[0].get_array().compressed(), scores[2:])
    curve = plots.criterion([[2], [1]], [5, 7], ax=Figure().subplots()).lines[0]
    assert curve.get_xydata().tolist() == [[1, 7], [2, 5]]


def test_design_in_one_and_three_dimensions(ax):
    plots.design([[1], [2]], candidates=[[0], [1], [2]], weights=[0.25, 0.75], ax=ax)
    assert ax.collections[1].get_offsets().tolist() == [[1, 0], [2, 0]]
    close(np.divide(*ax.collections[1].get_sizes()), 1 / 3)
    assert plots.design([[1, 2, 3]], ax=ax).collections[2].get_offsets().tolist() == [[1, 2]]


def test_hit_rates_have_bars_of_two_standard_errors():
    ax = plots.hit_rates([20, 10], [0.8, 0.7], [0.02, 0.01])
    close(ax.collections[0].get_segments()[0], [[10, 0.68], [10, 0.72]])
