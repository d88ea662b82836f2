"""Realisations of a model."""

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, device_of
from torchdisc._memory import asking_once, in_chunks
from torchdisc.gaussian.limits import as_sites
from torchdisc.gaussian.marginals import design_name
from torchdisc.gaussian.solvers import solver_kind
from torchdisc.models.equations.outputs import by_output
from torchdisc.models.model import ModelLike, as_process, warn_of_placeholders
from torchdisc.models.site_checks import check_sites
from torchdisc.models.stated_priors import with_ranges
from torchdisc.simulation.streams import Purpose, Stream, as_seed, block_for
from torchdisc.simulation.truths import Truth


@asking_once()
def sample(
    model: ModelLike,
    designs: Array,
    draws: int,
    *,
    seed: int,
    parameters: Literal["priors", "stated"] | None = None,
) -> Tensor:
    """Draw noisy realisations of a model. Designs share their random normals.

    Args:
        model: The model.
        designs: The sites, (..., n, d).
        draws: How many at each design.
        seed: Fixes the draws.
        parameters: Where unknown parameters come from. With `"priors"` each draw has its own, and
            what is `"any"` keeps its stated value. With `"stated"` all do, as they do by default,
            but then with a warning.

    Returns:
        Observations (draws, ..., n); or (draws, ..., n, O) for several outputs.

    Examples:
        >>> td.sample(td.matern(1.5), td.grid([(0, 1)], 5), 100, seed=0).shape
        torch.Size([100, 5])
    """
    process = as_process(model)
    seed = as_seed(seed)
    if parameters not in (None, "priors", "stated"):
        raise ValueError(f'parameters must be "priors" or "stated", not {parameters!r}')
    if parameters is None:
        warn_of_placeholders(process, 'give parameters="priors" to draw them, or "stated"')
    check_sites([process], designs=designs)
    designs = as_sites([process], designs, "designs", device_of(designs=designs), batched=True)
    stream = Stream(seed, Purpose.SAMPLE, block=block_for(designs.shape[-2]))
    sites, designs = designs.flatten(0, -2), process.entries(designs)
    truth = Truth(replace(process, unknowns=None), None)
    if parameters == "priors":
        with_priors = Truth(with_ranges(process, sites), None).among(sites)
        truth = with_priors if with_priors.width else truth
    wanted = range(as_count(draws, "draws"))
    n, dimension = designs.shape[-2:]
    normals = stream.normals(truth.width + n, wanted, designs.device, torch.float64)
    flat = designs.reshape(-1, n, dimension)

    def of_designs(part: slice) -> Tensor:
        def describe(row: int) -> str:
            return design_name(part.start + row, designs.shape[:-2])

        return truth.realisations(flat[part], normals, describe)

    doubles = solver_kind(process, flat).doubles(flat) + 2 * normals.numel()
    by_design = in_chunks(of_designs, len(flat), doubles, designs.device)
    return by_output(process, by_design.transpose(0, 1).reshape(draws, *designs.shape[:-1]))
