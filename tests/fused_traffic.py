"""The bytes of a Triton launch, worked out from its arguments without running it.

These are the counts of `tests/interpreter.py`, and a test holds them to that. The arguments are
known by their names in the function that is launched.
"""

from types import SimpleNamespace

import torch


def fused_traffic(function, programs, *arguments, **blocks):
    given = SimpleNamespace(**dict(zip(function.arg_names, arguments, strict=False)), **blocks)
    return WORKED_OUT[function.__name__](given, programs)


def _complete_row(a, programs):
    tiles = a.kernel.split(a.VALUES)
    kernels = sum(int(_distinct(tile * a.entries_g)) for tile in tiles)
    factors, columns = a.n * (a.n + 3) // 2 + 2, a.columns * (a.n + a.columns + 3)
    return 8 * (programs // len(tiles)) * (a.values * (2 + factors + columns) + a.n * kernels)


def _pivots(a, programs):
    return 8 * programs * ((a.axes + 1) * a.size + a.count * (a.count + 2))


def _condition(a, programs):
    n, terms = a.n, a.terms
    earlier, later = torch.triu_indices(n, n, 1)
    table = a.values * int(_distinct(a.left[:, earlier] + a.right[:, later]).sum())
    design = _spread(n, a.basis_i) * _spread(terms, a.basis_c)
    read = 2 * n + 2 + design + _spread(n, a.centred_i) + _spread(n, a.variance_i)
    written = n * (n + 1) // 2 + (n + terms) * (terms + 1) + 1
    return 8 * table + programs * (8 * (read + written) + 1)


def _predict(a, _):
    n, terms, count, found = a.n, a.terms, len(a.left), 0
    factors = n * (n + 1) // 2 + n * (terms + 1) + terms * (terms + 3) // 2
    for tile in a.right.expand(count, a.sites).split(a.SITES, dim=1) if a.sites else ():
        sites = tile.shape[1]
        table = int(_distinct((a.left[:, :, None] + tile[:, None]).flatten(1)).sum())
        once = n + _spread(sites, a.right_i) + _spread(sites, a.basis_i) * _spread(terms, a.basis_c)
        each = 3 + factors + _spread(sites, a.mean_i) + _spread(sites, a.variance_i)
        once, each = (once + 2 * sites, each + 1) if a.mixes else (once, each + 2 * sites)
        found += 8 * a.values * table + count * (8 * once + sites + a.values * (8 * each + 1))
    return found


def _information(a, programs):
    tiles = [len(tile) for tile in torch.arange(a.sites).split(a.SITES)]
    found = 0
    for sites in tiles:
        component = 3 + 3 * _spread(sites, a.location_i) + 2 * _spread(sites, a.scale_i)
        found += a.rivals * (a.components * component + 2) + sites
    return 8 * (programs // len(tiles)) * found


def _spread(count, stride):
    """How many addresses this many entries have."""
    return count if stride else min(count, 1)


def _distinct(places):
    """How many different ones there are along the last axis."""
    return (places.sort().values.diff() != 0).sum(-1) + min(places.shape[-1], 1)


WORKED_OUT = {
    "complete_row": _complete_row,
    "condition": _condition,
    "information": _information,
    "pivots": _pivots,
    "predict": _predict,
}
