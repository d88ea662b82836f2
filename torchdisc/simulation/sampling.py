"""Realisations of a model."""

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_points, device_of
from torchdisc._memory import asking_once
from torchdisc.gaussian.marginals import Marginals, map_designs
from torchdisc.models.model import ModelLike, as_process
from torchdisc.models.site_checks import check_sites
from torchdisc.simulation.streams import Purpose, Stream, as_seed


@asking_once()
def sample(model: ModelLike, designs: Array, draws: int, *, seed: int) -> Tensor:
    """Draw noisy realisations of a model. Designs share their random normals.

    Args:
        model: Its stated values are used, even where they are unknown.
        designs: The sites, (..., n, d).
        draws: How many at each design.
        seed: Fixes the draws.

    Returns:
        Observations (draws, ..., n).

    Examples:
        >>> td.sample(td.matern(1.5), td.grid([(0, 1)], 5), 100, seed=0).shape
        torch.Size([100, 5])
    """
    process, stream = as_process(model), Stream(as_seed(seed), Purpose.SAMPLE)
    check_sites([process], designs=designs)
    designs = as_points(designs, "designs", device_of(designs=designs), batched=True)
    wanted, n, device = range(as_count(draws, "draws")), designs.shape[-2], designs.device
    normals = stream.normals(n, wanted, device, torch.float64)

    def realise(at: Marginals) -> Tensor:
        return at.factor[0] @ normals + at.mean[0].unsqueeze(-1)

    prior = designs.new_ones(1)
    return map_designs(realise, [process], prior, designs, (), 2 * normals.numel()).movedim(-1, 0)
