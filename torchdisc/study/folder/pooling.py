"""Adding up the units of one row."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc.criteria.static.baselines import RANDOM_DESIGNS
from torchdisc.simulation.rates import HitRates, between_designs, hit_rates, hits
from torchdisc.study.folder.folder import StudyFolder
from torchdisc.study.plan.work import Cell, Unit
from torchdisc.study.plan.worker import random_block, read_tallies


class Pooled(NamedTuple):
    tallies: Tensor
    """(T, M, 5)."""
    rates: HitRates
    stderr: float
    """With the scatter between random designs."""

    @property
    def of_draws(self) -> float:
        """The standard error without that scatter: the part that more draws would reduce."""
        assert self.rates.stderr is not None
        return self.rates.stderr.item()


def pooled(store: StudyFolder, cell: Cell, units: Sequence[Unit]) -> Pooled:
    """Of sound units, at least one."""
    each = read_tallies([store.read(unit) or {} for unit in units])
    shares = each.new_tensor(store.plan.shares(cell, units[0].kind))
    draws = [unit.stop - unit.start for unit in units]
    rates = hit_rates(each.sum(0), sum(draws), shares, store.plan.truths)
    assert rates.stderr is not None
    stderr = rates.stderr.item()
    designs = [random_block(unit.start)[0] for unit in units] if cell.averaged else []
    if len(set(designs)) > 1:
        index = torch.tensor(designs, device=CPU)
        right, counts = (
            shares.new_zeros(RANDOM_DESIGNS).index_add(0, index, own)
            for own in (hits(each[:, :, store.plan.truths], shares), shares.new_tensor(draws))
        )
        used = counts > 0
        stderr = max(stderr, between_designs(right[used] / counts[used], counts[used]).item())
    return Pooled(each.sum(0), rates, stderr)
