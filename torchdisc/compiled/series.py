"""The arguments and results of the compiled Kalman filter, which are the same on every device.

A lane is one column of one series under one set of parameter values. Lanes are independent. They
point to their data, so that what many of them share is not repeated.
"""

import itertools
import math
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdisc.models.covariance.state_space import Layout, StateSpaceForm

FILLER = 1e300
"""A row whose noise is above this is passed over."""
SINE_OF_A_HALF_TURN = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in reversed(range(12))
)
COSINE_OF_A_HALF_TURN = tuple(
    (-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in reversed(range(12))
)
"""The series of sin(πr) / r and of cos πr in r², highest power first, for r in [−½, ½]."""


class Output(IntEnum):
    """What a pass writes for each row."""

    NOTHING = 0
    WHITENED = 1
    COLOURED = 2


class Filtered(NamedTuple):
    """The results for R columns, each beside c terms."""

    log_det: Tensor
    """log det K, in the shape of the covariances' batch; +inf where singular."""
    least_share: Tensor
    """The least share of a row's variance that the earlier rows leave, in that shape."""
    products: Tensor
    """The inner products under K⁻¹ of the terms and then the column, (..., R, c + 1, c + 1)."""
    rows: Tensor
    """Each column as the `Output` asks for it, (..., R, n); empty if that is nothing."""


class Series(NamedTuple):
    """L lanes of n rows in the order of time, with J states in F factors."""

    layout: Layout
    values: Tensor
    """The factors' dampings and their frequencies, h and the noise level, (L, 2F + J + 1)."""
    sources: Tensor
    """Each lane's place in the next four members, (L, 4)."""
    lags: Tensor
    """The time from each row to the next, (·, n)."""
    known: Tensor
    """Each row's noise beyond the level, (·, n)."""
    terms: Tensor
    """The terms of the mean, (·, c, n)."""
    columns: Tensor
    """The values, (·, n)."""
    shape: torch.Size
    """The lanes' own shape, (..., R)."""
    covariances: torch.Size
    """The batch that they have without the terms and columns."""

    @classmethod
    def of(
        cls,
        form: StateSpaceForm,
        level: Tensor,
        lags: Tensor,
        known: Tensor,
        terms: Tensor,
        columns: Tensor,
    ) -> "Series":
        """Broadcast `level` (..., 1), `lags` and `known` (..., n), and (..., c or R, n) twice."""
        factors, n = form.factors, lags.shape[-1]
        parts = [factor.damping for factor in factors] + [factor.frequency for factor in factors]
        parts += [form.loadings, level]
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        values = torch.cat([part.expand(*batch, -1) for part in parts], dim=-1)
        covariances = np.broadcast_shapes(batch, lags.shape[:-1], known.shape[:-1])
        own_shapes = [(*lags.shape[:-1], 1), (*known.shape[:-1], 1), (*terms.shape[:-2], 1)]
        own_shapes.append(columns.shape[:-1])
        shape = np.broadcast_shapes((*covariances, 1), *own_shapes)
        sources = [
            torch.arange(math.prod(own), device=lags.device).view(own).expand(shape)
            for own in own_shapes
        ]
        return cls(
            form.layout,
            values.unsqueeze(-2).expand(*shape, -1).reshape(-1, values.shape[-1]),
            torch.stack(sources, dim=-1).view(-1, len(sources)),
            lags.reshape(-1, n),
            known.reshape(-1, known.shape[-1]).expand(-1, n),
            terms.reshape(terms.shape[:-2].numel(), *terms.shape[-2:]),
            columns.reshape(-1, n),
            torch.Size(shape),
            torch.Size(covariances),
        )

    def results(self, output: Output) -> tuple[Tensor, Tensor, Tensor]:
        """Return memory for the log det and the least share (L, 2), the products and the rows."""
        lanes, (_, terms, n) = len(self.values), self.terms.shape
        shapes = (2,), (terms + 1, terms + 1), (n if output else 0,)
        summary, products, rows = (self.values.new_empty(lanes, *shape) for shape in shapes)
        return summary, products, rows

    def unflattened(self, summary: Tensor, products: Tensor, rows: Tensor) -> Filtered:
        """Give the `results` the lanes' own shape."""
        summary = summary.view(*self.shape, 2)[..., 0, :]
        summary = summary[(0,) * (summary.ndim - 1 - len(self.covariances))]
        log_det, least_share = summary[tuple(map(slice, self.covariances))].unbind(-1)
        return Filtered(
            log_det, least_share, products.unflatten(0, self.shape), rows.unflatten(0, self.shape)
        )


@cache
def state_table(layout: Layout) -> np.ndarray:
    """Say which state of each factor goes into each of the J states, as (J, F); −1 for none."""
    count, first, rows = sum(map(len, layout)), 0, []
    for kinds in layout:
        for states in itertools.product(*(range(kind.size) for kind in kinds)):
            rows.append([-1] * first + list(states) + [-1] * (count - first - len(kinds)))
        first += len(kinds)
    return np.array(rows, dtype=np.int64)
