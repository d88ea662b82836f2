"""The truth of runs at any sites, each measurement drawn given the earlier ones."""

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.solvers import Diagonal, matrix_kind, solver_kind
from torchdisc.models.equations.outputs import by_output
from torchdisc.models.pairs import Pairs
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.truths import Truth

_APART = 1 << 62  # Keeps these counters from those of the candidates' noise.


def measured_next(
    truth: Truth, numbers: KeyedNumbers, x: Tensor, y: Tensor, sites: Tensor
) -> Tensor:
    """Return what R runs see at sites (R, q, d), after y (R, n) or (R, n, O) at x (R, n, d).

    It is differentiable in all three, unless some outcomes have a probability of their own.
    """
    stated, device = truth.process, sites.device
    points, seen = stated.entries(torch.cat([x, sites], dim=1)), y.flatten(1)
    first, last = seen.shape[-1], points.shape[-2]
    counters = torch.arange(first, last, device=device)[None] + _APART
    normals = torch.special.ndtri(numbers.uniform(Use.NOISE, counters)).unsqueeze(-1)
    parameters = numbers.normals(Use.PARAMETERS, truth.width)
    kind = solver_kind(stated, points)
    is_diagonal = issubclass(kind, Diagonal)
    kind = kind if is_diagonal else matrix_kind(stated, points)

    def work(part: slice) -> Tensor:
        process = truth.drawn(parameters[part]).unchecked()
        if is_diagonal:
            return kind(process, Pairs.within(points[part, first:])).realisations(normals[part])
        solver = kind(process, Pairs.within(points[part]))
        if solver.singular.any():
            raise ValueError(
                f"in some run, {stated.label} already knows a new site to working precision, as it "
                "does one that is repeated. Give it noise, or keep the sites apart"
            )
        # The factor is triangular, so the earlier rows' normals do not depend on the later ones.
        values = torch.cat([seen[part], normals[part, :, 0]], dim=-1) - process.mean(points[part])
        earlier = solver.whiten(values.unsqueeze(-1))[:, :first]
        return solver.realisations(torch.cat([earlier, normals[part]], dim=1))[:, first:]

    found = in_chunks(work, len(points), kind.doubles(points), device)[..., 0]
    if not (is_finite := found.isfinite()).all():
        site = points[:, first:][~is_finite][0, : sites.shape[-1]].tolist()
        raise ValueError(
            f"in some run, {stated.label} {stated.undefined_phrase} at the site {site}"
        )
    has_atoms = stated.response and stated.response.has_atoms
    return by_output(stated, found.detach() if has_atoms else found)
