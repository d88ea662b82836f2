"""What runs with known or fitted parameters ask of a GPU, counted at small sizes."""

import pytest

import torchdisc as td
from tests.stand_in import GPU, StandIn
from tests.support import EXAMPLE

GRID = td.grid([(0, 10), (0, 10)], 25)
CORNERS = [0, 24, 600, 624]


def counted_runs(size, runs, models=EXAMPLE, sites=GRID, **options):
    with StandIn() as gpu:
        sites = sites.to(GPU)
        options = {"start": sites[CORNERS], "truth": models[0], **options}
        td.simulate_sequential(models, sites, [size], runs=runs, seed=0, **options)
    return gpu


def test_a_step_among_known_rivals_is_a_few_launches_and_never_waits():
    short, long = counted_runs(6, 2), counted_runs(16, 2)
    assert long.launches - short.launches <= 10 * 32
    assert (long.waits, long.uploads) == (short.waits, short.uploads)


@pytest.mark.slow
def test_a_run_among_known_rivals_moves_twice_the_bytes_that_its_rows_need():
    few, many = counted_runs(50, 2), counted_runs(50, 4)
    assert (many.bytes - few.bytes) / 2 <= 24.5e6
    assert many.launches <= 1800
    assert many.waits <= 20
