"""The likelihood surface of runs that gain one site at a time, kept up by one row per step."""

import torch
from torch import Tensor

from torchdisc.gaussian.growing import GrowingCholesky
from torchdisc.gaussian.growing_rows import Column, Observation
from torchdisc.gaussian.marginals import moments
from torchdisc.gaussian.surface.decompositions import Misfits
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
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
    """Say whether each node has one factor, which eigenvectors or a changing trend rule out."""
    form = surface_form(free)
    return form is not None and form.shape is not None and form.has_one_ratio and not free.linear


class GrowingDecompositions:
    """The factors at each node for R runs of up to `size` sites, taken from the sites (N, d)."""

    def __init__(self, free: FreeParameters, sites: Tensor, runs: int, size: int) -> None:
        form = surface_form(free)
        assert form is not None and form.shape is not None
        low, step, intervals = lattice_for(free, form, sites[None], scan_stride(form, size))
        self.lattice = Lattice(low.expand(runs), step.expand(runs), intervals)
        nodes = torch.arange(-MARGIN, intervals + MARGIN + 1, USUAL_STRIDE, device=sites.device)
        places = low + step * nodes
        values = {form.shape.name: places.exp().unsqueeze(-1)}
        self._process = unit_process(free, form).with_values(values)
        self._factors = GrowingCholesky.empty(places, runs, len(places), 0, size)

    @staticmethod
    def doubles_per_run(free: FreeParameters, sites: Tensor, size: int) -> int:
        """Return the memory that one run holds."""
        nodes = GrowingDecompositions(free, sites, 0, 0)._factors.log_det.shape[-1]
        return GrowingCholesky.doubles(sites, nodes, 0, size) + 8 * size * nodes

    def decompositions(self, points: Tensor, y: Tensor) -> Misfits:
        """Return the misfits of y (R, n) at points (R, n, d), which add rows to the last call's."""
        for row in range(self._factors.n, y.shape[-1]):
            site = points[:, None, row : row + 1]
            mean, variance = (moment[0, :, :, 0] for moment in moments([self._process], site))
            cross = self._process.covariance(Pairs(points[:, None, :row], site))[..., 0]
            residual = y[:, row, None] - mean
            observation = Observation(Column.of(cross.mT), variance, y[:, :0], residual)
            self._factors = self._factors.extended(observation)
        log_det, log_squares = self._factors.misfits()
        log_squares = log_squares.reshape(-1, 1)
        return Misfits(log_det.flatten(), log_squares, log_squares[..., None][..., :0])
