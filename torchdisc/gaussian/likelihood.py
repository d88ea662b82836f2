"""Exact Gaussian log densities."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchdisc._checks import Array, broadcast_batches, device_of
from torchdisc._memory import asking_once, in_chunks
from torchdisc.gaussian.limits import as_sites
from torchdisc.gaussian.marginals import design_name
from torchdisc.gaussian.solvers import solver_kind
from torchdisc.models.equations.outputs import as_outputs, observed
from torchdisc.models.model import ModelLike, as_process, warn_of_placeholders
from torchdisc.models.pairs import Pairs
from torchdisc.models.site_checks import check_sites


@asking_once()
def log_likelihood(model: ModelLike, designs: Array, y: Array) -> Tensor:
    """Compute the exact log density of observations. Each design is factorised only once.

    Args:
        model: Its stated values are used; if some are unknown, with a warning.
        designs: The sites, (..., n, d).
        y: The observations, (..., n); leading axes broadcast against those of `designs`.

    Returns:
        Log densities, with the broadcast leading shape.

    Examples:
        >>> round(td.log_likelihood(td.matern(1.5), [[0.0]], [0.0]).item(), 4)  # −½ log 2π
        -0.9189
    """
    process = as_process(model)
    warn_of_placeholders(process, "Posterior(...).log_evidence integrates over them")
    check_sites([process], designs=designs)
    designs = as_sites([process], designs, "designs", device_of(designs=designs, y=y), batched=True)
    y = as_outputs(y, designs, [process], batched=True)
    batch = broadcast_batches(designs=designs.shape[:-2], y=y.shape[: -1 - bool(process.outputs)])
    designs, y = observed(process, designs, y)
    n, dimension = designs.shape[-2:]

    design_batch = (1,) * (len(batch) + 2 - designs.ndim) + designs.shape[:-2]
    shared = [axis for axis in range(len(batch)) if design_batch[axis] == 1]
    order = [axis for axis in range(len(batch)) if design_batch[axis] != 1] + shared
    flat, draws = designs.reshape(-1, n, dimension), math.prod(batch[axis] for axis in shared)
    columns = y.expand(*batch, n).permute(*order, -1).reshape(len(flat), draws, n).mT

    def of_designs(part: slice) -> Tensor:
        solver = kind(process, Pairs.within(flat[part]))

        def of_draws(some: slice) -> Tensor:
            return solver.log_likelihood(columns[part, :, some])

        found = in_chunks(of_draws, draws, each * len(solver.points), y.device, dim=-1)
        solver.require_regular(lambda row: design_name(part.start + row, designs.shape[:-2]))
        return found

    # A column takes no more than a member of the batch does, which in a long series is little.
    kind = solver_kind(process, flat)
    doubles = kind.doubles(flat)
    each = min(3 * n, doubles)
    doubles += each * draws
    result = in_chunks(of_designs, len(flat), doubles, y.device)
    return result.reshape([batch[axis] for axis in order]).permute(_inverse(order))


def _inverse(order: Sequence[int]) -> list[int]:
    return sorted(range(len(order)), key=order.__getitem__)
