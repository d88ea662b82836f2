"""Pickled `Runs` go on as they would have."""

import gzip
import pickle
from pathlib import Path

import pytest
import torch

import torchdisc as td
from tests.release.private_names import private_names
from tests.simulation.pickled_runs import KINDS, NEXT, TIMES, begun, models
from tests.support import close


def copied(runs):
    # A model from a release keeps its private parts, since it does not know its arguments.
    assert not [name for name in private_names(runs) if ".models." not in name]
    return pickle.loads(pickle.dumps(runs))


@pytest.mark.parametrize("kind", KINDS)
def test_runs_of_a_release_go_on_with_the_same_values(kind):
    path = Path(__file__).with_name("runs_dfcdd97.pickle.gz")
    stored, y, probabilities = pickle.loads(gzip.decompress(path.read_bytes()))[kind]
    opened, fresh = pickle.loads(stored), begun(kind)
    for runs in (copied(opened), opened):
        close(runs.x, fresh.x, 0)
        close(runs.y, fresh.y)
        assert runs.true_parameters.keys() == fresh.true_parameters.keys()
        close(runs.observe(NEXT), y, 1e-12)
        # An equation's evidence is sampled, to 0.05.
        close(runs.posterior.probabilities, probabilities, 0, 0.03 if kind == "equations" else 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_runs_pickle_their_arguments_and_the_sites_observed(kind):
    runs = begun(kind)
    runs.observe(torch.tensor([[[1], [2]], [[4], [6]]]))
    assert private_names(runs) == []
    copy = copied(runs)
    assert torch.equal(copy.available, runs.available)
    close(copy.y, runs.y, 1e-12)
    close(copy.observe(NEXT), runs.observe(NEXT), 1e-12)
    tolerance = 0.03 if kind == "equations" else 1e-9
    close(copy.posterior.probabilities, runs.posterior.probabilities, 0, tolerance)
    close(copied(runs.posterior).probabilities, runs.posterior.probabilities, 0, 0.03)


@pytest.mark.parametrize("truth", ["rival", "name", "outsider"])
def test_a_pickle_keeps_the_truth_and_the_fit(truth):
    rivals = [td.Model(td.matern(nu), noise=0.1, name=str(nu)) for nu in (0.5, 2.5)]
    source = {"rival": rivals[1], "name": "2.5", "outsider": models("unknown")[0]}[truth]
    runs = td.Runs(rivals, TIMES, runs=3, seed=1, truth=source, fit={"lengthscale": (0.3, 3)})
    runs.observe([0, 1, 7])
    copy = copied(runs)
    close(copy.observe(NEXT), runs.observe(NEXT), 1e-12)
    close(copy.posterior.probabilities, runs.posterior.probabilities, 0, 1e-6)
