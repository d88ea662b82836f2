"""The likelihood surface of runs that gain one site at a time, kept up by one row per step."""

import torch
from torch import Tensor

from torchdisc.gaussian.factor import SINGULAR
from torchdisc.gaussian.marginals import moments
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.surface.decompositions import CholeskyDecompositions
from torchdisc.inference.surface.lattice import (
    MARGIN,
    USUAL_STRIDE,
    Lattice,
    lattice_for,
    surface_form,
    unit_process,
)
from torchdisc.inference.surface.scan import scan_stride
from torchdisc.models.pairs import Pairs


def can_grow(free: FreeParameters) -> bool:
    """Whether each node has one factor, which eigenvectors or a changing trend would rule out."""
    form = surface_form(free)
    return form is not None and form.shape is not None and form.has_one_ratio and not free.linear


class GrowingDecompositions:
    """For R runs of up to `size` sites, all taken from the sites (N, d)."""

    def __init__(self, free: FreeParameters, sites: Tensor, runs: int, size: int) -> None:
        form = surface_form(free)
        assert form is not None and form.shape is not None
        low, step, intervals = lattice_for(free, form, sites[None], scan_stride(form, size))
        self.lattice = Lattice(low.expand(runs), step.expand(runs), intervals)
        nodes = torch.arange(-MARGIN, intervals + MARGIN + 1, USUAL_STRIDE, device=sites.device)
        places = low + step * nodes
        values = {form.shape.name: places.exp().unsqueeze(-1)}
        self._process = unit_process(free, form).with_values(values)
        # K = L D Lᵀ with unit L. Runs and nodes come last, so each step is one wide operation.
        shape = (runs, len(places))
        self._lower = places.new_empty(size, size, *shape)
        self._pivots, self._innovations = places.new_empty(2, size, *shape)
        self._log_det, self._squares = places.new_zeros(2, *shape)
        self._count = 0

    @staticmethod
    def doubles_per_run(free: FreeParameters, sites: Tensor, size: int) -> int:
        nodes = GrowingDecompositions(free, sites, 0, 0)._log_det.shape[-1]
        return size * (size + 8) * nodes

    def decompositions(self, points: Tensor, y: Tensor) -> CholeskyDecompositions:
        """For y (R, n) at points (R, n, d), whose earlier rows are those of the last call."""
        for row in range(self._count, y.shape[-1]):
            self._append(points[:, : row + 1], y[:, row])
        self._count = y.shape[-1]
        log_squares = self._squares.clamp_min(1e-200).log().view(-1, 1)
        return CholeskyDecompositions(
            self._log_det.flatten(), log_squares, log_squares[..., None][..., :0]
        )

    def _append(self, points: Tensor, y: Tensor) -> None:
        row, site = points.shape[-2] - 1, points[:, None, -1:]
        mean, variance = (moment[0, :, :, 0] for moment in moments([self._process], site))
        cross = self._process.covariance(Pairs(points[:, None, :-1], site))
        solved = cross[..., 0].permute(2, 0, 1).contiguous()
        for column in range(row - 1):
            below = slice(column + 1, row)
            solved[below].addcmul_(self._lower[column, below], solved[column], value=-1)
        entries = solved / self._pivots[:row]
        pivot = variance - (entries * solved).sum(0)
        innovation = y[:, None] - mean - (entries * self._innovations[:row]).sum(0)
        regular = (pivot > SINGULAR * variance) & self._log_det.isfinite()

        self._lower[:row, row] = entries * regular
        self._pivots[row] = torch.where(regular, pivot, variance)
        self._innovations[row] = innovation * regular
        self._log_det += torch.where(regular, pivot.log(), torch.inf)
        self._squares += self._innovations[row].square() / self._pivots[row]
