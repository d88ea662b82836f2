"""Drawing a field at many sites, each given its nearest earlier ones (Vecchia, 1988)."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.criteria.ranking import leading
from torchdisc.gaussian.eigen import decomposed
from torchdisc.gaussian.factor import solve_triangular
from torchdisc.gaussian.solvers import Dense
from torchdisc.models.pairs import distances

HEAD, NEIGHBOURS = 512, 40
"""The sites that are drawn together first, and how many each later one is conditioned on."""

_CHECKED_SITES, _WIDER = 12, 200
_RANK = 1e-13  # Eigenvalues below this share of the largest are rounding error.

Covariances = Callable[[Tensor], Tensor]
"""A function from the numbers (G, k) of groups of sites to their covariances, (R, G, k, k)."""


def any_root(covariance: Tensor) -> Tensor:
    """Return A with A Aᵀ = K, for matrices (..., n, n) that may be singular."""
    root, singular = Dense.from_matrices(covariance).factor
    if singular.any():
        values, vectors = decomposed(torch.linalg.eigh, covariance[singular])
        # The symmetric root, since rounding decides the signs and the order of the vectors.
        root[singular] = (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)) @ vectors.mT
    return root


class NeighbourGraph:
    """Links each of the positions (N, d) to its nearest earlier ones.

    The first `count` are taken in a fixed random order, and then come the others.
    """

    def __init__(self, positions: Tensor, count: int) -> None:
        total, device = len(positions), positions.device
        shuffled = np.concatenate(
            [np.random.default_rng(0).permutation(count), np.arange(count, total)]
        )
        self._order = torch.from_numpy(shuffled).to(device)
        self._ordered = positions[shuffled]
        self.head = self._order[:HEAD]
        nearest = self._nearest(np.arange(HEAD, total), NEIGHBOURS)
        # Sites of one level do not depend on each other, and so are drawn together.
        depth = np.zeros(total, np.int64)
        for place, neighbours in enumerate(nearest.cpu().numpy(), HEAD):
            depth[place] = depth[neighbours].max() + 1
        by_depth = torch.from_numpy(depth[HEAD:].argsort(kind="stable")).to(device)
        self._levels = np.bincount(depth[HEAD:])[1:].tolist()
        places = torch.cat([nearest[by_depth], HEAD + by_depth.unsqueeze(-1)], dim=-1)
        self.groups = self._order[places]
        """Each later site's neighbours, and then itself, (N − `HEAD`, `NEIGHBOURS` + 1)."""

    def weights(self, covariances: Covariances, runs: int) -> Tensor:
        """Return for each of `groups` the neighbours' kriging weights, then the deviation left."""

        def work(part: slice) -> Tensor:
            return _regression(covariances(self.groups[part]))

        doubles = 6 * runs * (NEIGHBOURS + 1) ** 2
        return in_chunks(work, len(self.groups), doubles, self.groups.device, dim=1)

    def filled(self, head: Tensor, weights: Tensor, normals: Tensor) -> Tensor:
        """Return the field (R, N), from its values at the head and normals (R, N)."""
        field = normals.clone()
        field[:, self.head] = head
        levels = zip(self.groups.split(self._levels), weights.split(self._levels, 1), strict=True)
        for groups, level_weights in levels:
            field[:, groups[:, -1]] = (field[:, groups] * level_weights).sum(-1)
        return field

    def loss(self, covariances: Covariances) -> float:
        """Return the most that any model would gain from more neighbours, in nats for each site."""
        places = np.linspace(HEAD, len(self._order) - 1, _CHECKED_SITES).astype(np.int64)
        near = self._nearest(places, _WIDER)
        everywhere = torch.arange(_WIDER, device=near.device)
        gains = []
        for place, wider in zip(near.new_tensor(places).unsqueeze(-1), near, strict=True):
            groups = (
                torch.cat([wider[:NEIGHBOURS], place]),
                torch.cat([torch.cat([wider, everywhere]).unique(), place]),
            )
            matrices = [covariances(self._order[group][None]) for group in groups]
            # What is left below this share of the variance is too little to matter.
            floor = 1e-10 * matrices[0][:, 0, -1, -1]
            few, many = (_regression(matrix)[:, 0, -1].square() + floor for matrix in matrices)
            gains.append((few / many).log() / 2)
        return torch.stack(gains).mean(0).nan_to_num(0.0).max().item()

    def _nearest(self, places: np.ndarray, count: int) -> Tensor:
        """Return the places of the nearest earlier sites (G, count), for G rising places.

        Among sites that are equally far, as on a grid, the earlier ones win on every device.
        """
        everywhere = torch.arange(len(self._order), device=self._order.device)

        def work(part: slice) -> Tensor:
            rows, earlier = everywhere[places[part]], slice(int(places[part][-1]))
            gaps = distances(self._ordered[rows], self._ordered[earlier])
            gaps.masked_fill_(everywhere[earlier] >= rows[:, None], math.inf)
            return leading(gaps.neg_(), count)

        return in_chunks(work, len(places), 4 * len(everywhere), everywhere.device)


def _regression(covariance: Tensor) -> Tensor:
    """Return the last of k sites' kriging weights on the others, then its deviation (..., k)."""
    lower, singular = Dense.from_matrices(covariance).factor
    weights = solve_triangular(lower[..., :-1, :-1], lower[..., -1:, :-1], upper=False, left=False)
    found = torch.cat([weights[..., 0, :], lower[..., -1, -1:]], dim=-1)
    if singular.any():
        matrices = covariance[singular]
        values, vectors = decomposed(torch.linalg.eigh, matrices[:, :-1, :-1])
        inverse = torch.where(values > _RANK * values[:, -1:], 1 / values, 0.0).unsqueeze(-2)
        turned = matrices[:, -1:, :-1] @ vectors
        left = matrices[:, -1, -1:] - (turned.square() * inverse).sum(-1)
        found[singular] = torch.cat(
            [((turned * inverse) @ vectors.mT)[:, 0], left.clamp_min(0).sqrt()], -1
        )
    return found
