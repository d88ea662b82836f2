import pytest
import torch

import torchdisc as td
from tests.support import EXAMPLE, close, model

BOX = [(0, 10), (0, 10)]


def test_two_sites_move_to_the_peak_of_the_kernel_difference(tensor):
    design = td.refine(EXAMPLE, tensor([[3, 3], [4, 4]]), "l2", bounds=BOX, min_distance=0.1)
    close(torch.pdist(design.points), [1.92405], 1e-4)


@pytest.mark.slow
def test_a_line_closes_up_to_the_minimum_distance(grid):
    start = td.optimize(EXAMPLE, grid, 5)
    design = td.refine(EXAMPLE, start.points, bounds=BOX, min_distance=0.25)
    assert torch.pdist(design.points).min() >= 0.25
    close(design.value, td.score(EXAMPLE, td.grid([(0, 1)], 5), "kl"), 1e-3)
    close(design.value, td.score(EXAMPLE, design.points, "kl"))


def test_with_noise_it_stops_where_the_gradient_or_a_bound_stops_it(uniform):
    models, existing = [model(1.5, noise=0.01), model(2.5, noise=0.01)], uniform(1, 2)
    start = 0.1 + 0.8 * uniform(4, 2)
    design = td.refine(models, start, bounds=[(0, 1), (0, 1)], existing=existing)
    points = design.points.requires_grad_()
    (gradient,) = torch.autograd.grad(td.score(models, torch.cat([existing, points]), "kl"), points)
    close((points + gradient).clamp(0, 1), points, 0, 1e-4)
    assert design.value > td.score(models, torch.cat([existing, start]), "kl")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "collapse.*min_distance"),
        ({"min_distance": 2}, "closer than"),
        ({"min_distance": 0.1, "bounds": [(0, 1), (0, 1)]}, "outside"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        td.refine(EXAMPLE, [[1, 1], [2, 2]], **{"bounds": BOX, **options})
