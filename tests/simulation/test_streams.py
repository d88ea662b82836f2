import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import torchdisc as td
from tests.support import EXAMPLE, THREE, array, close, model, scipy_law
from torchdisc.simulation import streams
from torchdisc.simulation.streams import BLOCK, Purpose, Stream

CPU = torch.device("cpu")


def test_torch_reads_the_state_as_the_twister_words_that_were_written():
    """Guards the assumption about the layout of torch's generator state."""
    generator = Stream(7, Purpose.STATIC, 1).generator(3, CPU)
    words = generator.get_state().numpy()[24:].view(np.uint64)[:624].astype(np.uint32)
    assert words[-8:].tolist() == [7, 0, 0, 0, 1, 1, 3, 0]
    twister = np.random.MT19937()
    twister.state = {"bit_generator": "MT19937", "state": {"key": words, "pos": 624}}
    drawn = torch.empty(1000, dtype=torch.int32).random_(generator=generator)
    assert drawn.tolist() == (twister.random_raw(1000) % 2**31).tolist()


def test_seeds_purposes_truths_and_blocks_give_unrelated_streams(device):
    cases = itertools.product([7, 8, 7 + 2**32, 7 + 2**64], Purpose, [0, 1], [0, 1, 2**32])
    rows = [
        Stream(*identity).normals(1, range(block * BLOCK, (block + 1) * BLOCK), device)
        for *identity, block in cases
    ]
    assert torch.corrcoef(torch.cat(rows)).fill_diagonal_(0).abs().max() < 5 / BLOCK**0.5
    assert stats.kstest(array(torch.cat(rows)).ravel(), "norm").pvalue > 1e-3


def test_draws_do_not_depend_on_how_they_are_split(device):
    stream = Stream(0, Purpose.STATIC)
    parts = [
        stream.normals(3, range(*ends), device) for ends in itertools.pairwise([0, 500, 5000, 9000])
    ]
    assert torch.equal(torch.cat(parts, dim=-1), stream.normals(3, range(9000), device))


def test_a_gpu_draw_gets_a_gpu_generator_with_a_64_bit_seed(monkeypatch):
    class Recorder:
        def __init__(self, device):
            self.device = device

        def manual_seed(self, seed):
            self.seed = seed
            return self

    monkeypatch.setattr(streams.torch, "Generator", Recorder)
    made = [
        Stream(0, Purpose.STATIC).generator(block, torch.device("cuda", 1))
        for block in range(100_000)
    ]
    assert {generator.device for generator in made} == {torch.device("cuda", 1)}
    assert len({generator.seed for generator in made}) == len(made)


def test_samples_have_the_models_moments(uniform):
    designs = uniform(2, 3, 2)
    y = td.sample(THREE[0], designs, 100_000, seed=0)
    assert y.shape == (100_000, 2, 3)
    mean, covariance = scipy_law(THREE[0].hyperparameters, designs[1])
    close(y[:, 1].mean(0), mean, 0, 0.015)
    close(y[:, 1].T.cov(), covariance, 0, 0.025)
    close(td.sample(THREE[0], designs[1], 10, seed=0), y[:10, 1])


def test_samples_keep_their_variance_above_800_sites(uniform):
    x = 10 * uniform(1000, 2)
    lower = np.linalg.cholesky(scipy_law(model(0.5).hyperparameters, x)[1])
    close(np.linalg.solve(lower, array(td.sample(model(0.5), x, 50, seed=0)).T).var(), 1, 0.03)


@pytest.mark.parametrize("seed", [-1, 1.5, None, 2**128])
def test_bad_seeds(seed):
    with pytest.raises(ValueError, match="seed"):
        td.sample(EXAMPLE[0], [[0]], 1, seed=seed)
