"""From a design measure to an exact design."""

import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES, Array, as_count, as_points
from torchdisc.models.pairs import distances
from torchdisc.search.measures.potential import Measure, as_support


def round_measure(measure: Measure, n: int, *, candidates: Array | None = None) -> Tensor:
    """An exact design whose counts follow a measure's weights, by largest remainders.

    Args:
        measure: Such as the result of `optimize_measure`.
        n: How many sites.
        candidates: If given, (N, d), each site goes to the nearest of these that is not yet used.
            Otherwise support points are repeated, which needs noise.

    Returns:
        The sites, (n, d).

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> measure = td.measures.simplex(models, 1, p=10)
        >>> td.measures.round_measure(measure, 4).round(decimals=2).tolist()
        [[0.0], [0.0], [0.53], [0.53]]
    """
    points, weights = as_support(measure.points, measure.weights)
    if as_count(n, "n") > MAX_SITES:
        raise ValueError(f"n is {n:,}; the limit is {MAX_SITES:,}")
    quota = n * weights / weights.sum()
    counts = quota.floor().long()
    counts[(counts - quota).sort(stable=True).indices[: n - int(counts.sum())]] += 1
    if candidates is None:
        return points.repeat_interleave(counts, dim=0)

    sites = as_points(candidates, "candidates", like=points, limit=None).unique(dim=0)
    if n > len(sites):
        raise ValueError(f"n is {n}, more than the {len(sites)} distinct candidates")
    gaps, chosen = distances(points, sites), []
    # In turns, so that no support point takes all of its neighbours' nearest candidates.
    for turn in range(int(counts.max())):
        for row in (counts > turn).nonzero().flatten().tolist():
            chosen.append(gaps[row].argmin())
            gaps[:, chosen[-1]] = torch.inf
    return sites[torch.stack(chosen)]
