"""The kernels of whole sequential runs, as functions of tensors.

Each takes normals (R, size) to the sites (R, size), y (R, size) and the rivals' log weights after
each step, (M, R, size). From where a run has stopped, or cannot go on, its sites are −1.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc._memory import join_fields
from torchdisc.compiled.integrated_runs import Protocol, run_integrated
from torchdisc.compiled.leaves import runs
from torchdisc.compiled.next_site import Choice, Sites
from torchdisc.compiled.pool import doubles_per_tile
from torchdisc.compiled.posterior import Grids
from torchdisc.compiled.simd import WIDTH

RULES = runs.RULES

# For each rival. With more, runs are no faster.
_POOL_TILES, _SLOTS = 64, 12


class FixedRuns:
    """Among N sites, under C fixed models of which the first M are the rivals."""

    def __init__(
        self,
        rows: Callable[[slice], tuple[Tensor, Tensor]],
        moments: Tensor,
        candidates: int,
        least: float,
    ) -> None:
        """`rows` gives k sites' covariances with all (C, k, N), and which they rule out (1, k, N).

        `moments` holds means, noisy variances and noises, (3, C, N). Sites after the first
        `candidates` open every run.
        """
        _, models, count = moments.shape
        covariance, barred = join_fields(
            lambda part: tuple(_tiled(own.double(), 0) for own in rows(part)),
            count,
            8 * models * count,
            moments.device,
            dim=1,
        )
        every_site = torch.arange(count, device=moments.device)
        never = _tiled((every_site >= candidates).double(), 1)[None, None]
        self._tables = covariance, _tiled(moments, 1), barred, never, least, every_site[candidates:]

    def __call__(
        self, prior: Tensor, rule: str, truth: int, stop: float, normals: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Under the model at `truth`, until a posterior is above `stop`."""
        path, y, log_likelihood = _blank(normals, len(prior))
        settings = prior, RULES.index(rule), truth, stop
        runs.run(len(normals), *self._tables, *settings, normals, path, y, log_likelihood)
        return path, y, log_likelihood.permute(2, 0, 1)


class IntegratedRuns:
    """Among N sites, under M rivals whose unknowns lie on grids."""

    def __init__(
        self,
        grids: Grids,
        choice: Choice,
        protocol: Protocol,
        positions: Tensor,
        basis: Tensor,
        mean: Tensor,
        noise: Tensor,
    ) -> None:
        """Positions are (d, N), the trend's basis (c, N), and means and noises (M, N)."""
        positions, basis, mean, noise = (
            _tiled(own, 0).transpose(0, 1).contiguous() for own in (positions, basis, mean, noise)
        )
        self._rivals, sites = len(protocol.prior), Sites(basis, mean, noise, mean[:0])
        room = self._rivals * _POOL_TILES, self._rivals * _SLOTS
        self._given = grids, choice, protocol, sites, positions, *room

    @staticmethod
    def doubles_per_thread(rivals: int, terms: int, sites: int, size: int) -> int:
        whitened = (_SLOTS + 1) * sites * (size + terms + 2)
        return rivals * (_POOL_TILES * doubles_per_tile(size, terms) + whitened)

    def __call__(self, decay: Tensor, moments: Tensor, normals: Tensor) -> tuple[Tensor, ...]:
        """Under truths with this decay (R, 5), and these means and noisy variances (R, 2, N).

        Also returns the errors of the log weights, (M, R, size).
        """
        path, y, log_evidence = _blank(normals, self._rivals)
        error, truths = torch.zeros_like(log_evidence), (decay, _tiled(moments, 1))
        run_integrated(len(normals), *self._given, *truths, normals, path, y, log_evidence, error)
        return path, y, log_evidence.permute(2, 0, 1), error.permute(2, 0, 1)


def _blank(normals: Tensor, rivals: int) -> tuple[Tensor, Tensor, Tensor]:
    path = torch.full(normals.shape, -1, device=normals.device)
    return path, normals.new_zeros(normals.shape), normals.new_zeros(*normals.shape, rivals)


def _tiled(table: Tensor, filling: float) -> Tensor:
    """(..., N) -> (..., ⌈N / WIDTH⌉, WIDTH)."""
    padded = pad(table, (0, -table.shape[-1] % WIDTH), value=filling)
    return padded.contiguous().unflatten(-1, (-1, WIDTH))
