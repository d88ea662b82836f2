"""Two normal distributions in the basis that diagonalises both covariances."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.eigen import decomposed
from torchdisc.gaussian.factor import diagonal, factor_excess, identity, whiten, whiten_vector
from torchdisc.gaussian.marginals import Marginals

_EIGENVALUE_SPREAD = 1e4  # Beyond this, small eigenvalues need the slower SVD to keep 11 digits.


class Spectrum(NamedTuple):
    """The second rival is N(0, I) in this basis, and the first is N(shift, diag(ratio))."""

    ratio: Tensor
    """The first rival's variances, ascending, (B, n)."""
    shift: Tensor | None
    """Its means, (B, n); None if the rivals' means agree."""
    coupling: Tensor | None = None
    """Zeros (B, n, n) whose gradient is that of the off-diagonal covariances, if it matters."""


def spectrum(at: Marginals, first: int = 0, second: int = 1) -> Spectrum:
    """Diagonalise two of the rivals together, with gradients even where ratios repeat."""
    lower, base = at.factor[first], at.factor[second]
    root = (factor_excess(base, lower) + identity(base)).contiguous()
    gap, means_differ = at.mean[first] - at.mean[second], at.means_differ

    with torch.no_grad():
        gram, basis = root @ root.mT, None
        if means_differ or root.requires_grad:
            ratio, basis = decomposed(torch.linalg.eigh, gram)
        else:
            ratio = decomposed(torch.linalg.eigvalsh, gram)
        spread = ratio[:, 0] * _EIGENVALUE_SPREAD < ratio[:, -1].clamp_min(1)
        if spread.any():
            vectors, values, _ = decomposed(torch.linalg.svd, whiten(base[spread], lower[spread]))
            ratio[spread] = values.square().flip(-1)
            if basis is not None:
                basis[spread] = vectors.flip(-1)
    if basis is None:
        return Spectrum(ratio, None)

    shift = (whiten_vector(base, gap).unsqueeze(-2) @ basis).squeeze(-2) if means_differ else None
    if not root.requires_grad:
        return Spectrum(ratio, shift)
    # The basis is held fixed: its own derivative is infinite where two ratios meet.
    rotated = basis.mT @ root
    change = rotated @ rotated.mT
    change = change - change.detach()
    coupling = change - diagonal(change).diag_embed() if means_differ else None
    return Spectrum(ratio + diagonal(change), shift, coupling)
