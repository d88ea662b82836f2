"""Released pickles keep opening, and new ones name nothing private. Never regenerate a file."""

import copy
import gzip
import io
import pickle
from functools import cache
from pathlib import Path

import pytest
import torch

import torchdisc as td
from tests.release import pickled, variants
from tests.release.private_names import private_names
from tests.support import close
from torchdisc.models.model import as_process

READINGS = pickled.READINGS | variants.READINGS
SAMPLED = pickled.SAMPLED + variants.SAMPLED
RELEASED = {
    "b09d16b": list(pickled.READINGS)[:14],
    "dfcdd97": list(pickled.READINGS),
    "dfcdd97_variants": list(variants.READINGS),
}


@cache
def released(file):
    path = Path(__file__).with_name(f"{file}.pickle.gz")
    return pickle.loads(gzip.decompress(path.read_bytes()))


def saved_by_torch(value):
    torch.save(value, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


@pytest.fixture(scope="module")
def objects():
    """Return new objects, which the tests copy before they read them, as that may change them."""
    return pickled.objects() | variants.objects()


@pytest.fixture(scope="module")
def expected():
    new = pickled.objects() | variants.objects()
    return cache(lambda name: READINGS[name](new[name]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "name"), [(file, name) for file, names in RELEASED.items() for name in names]
)
def test_released_pickles_serve_as_new_objects_would_and_pickle_again(file, name, expected):
    assert set(released(file)) == set(RELEASED[file])
    kept = released(file)[name]
    again = pickle.loads(pickle.dumps(kept))
    for opened in (kept, again):
        close(READINGS[name](opened), expected(name), 1e-5, 0.01 if name in SAMPLED else 0)
    if name == "integrating":
        kept.tell(kept.ask(), [0.3])
        assert len(kept.y) == 11


@pytest.mark.slow
@pytest.mark.parametrize("name", READINGS)
def test_new_pickles_name_nothing_private_and_give_the_same_numbers(name, objects, expected):
    new = objects[name]
    assert not private_names(new)
    for duplicate in (pickle.loads(pickle.dumps(new)), copy.deepcopy(new), saved_by_torch(new)):
        close(READINGS[name](duplicate), expected(name), 1e-9)


def test_the_search_for_private_names_can_fail():
    process = as_process(td.matern(1.5))
    assert "torchdisc.models.process.GaussianProcess" in private_names([td.Model, process])
    assert not private_names([td.Model, td.criteria.Ds])
