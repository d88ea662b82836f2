"""Rivals of one shape, kept as one rival with M times the data sets.

Each operation then serves them all. Rival m's data sets see site i of the joint table as m · N + i.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdisc.gaussian.growing import GrowingCholesky
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.sites import Sites, joined
from torchdisc.inference.posterior.tables import KernelTable
from torchdisc.inference.posterior.value_sets import ProductRule


@dataclass(frozen=True, eq=False)
class Stack(Sequence[RivalPosterior]):
    """M rivals for B data sets. Read one by one, they have neither tables nor factors."""

    members: Sequence[RivalPosterior]
    """The rivals before these data sets, for their integrands and values."""
    offsets: Tensor
    """Where each rival's sites start in the joint table, (M, 1)."""
    joint: RivalPosterior
    """The first data set under each rival, then the second, and so on."""
    design: Sites
    y: Tensor
    """The observations of those B · M data sets, (B · M, n)."""

    @classmethod
    def of(cls, rivals: Sequence[RivalPosterior], design: Sites, y: Tensor) -> "Stack | None":
        """Stack rivals that have seen one data set, if they differ only in their tables."""
        first, count = rivals[0], len(rivals)
        if count == 1 or not all(_can_share(first, rival) for rival in rivals):
            return None
        tables = [rival.table for rival in rivals if rival.table]
        joint = replace(
            first,
            log_mass=torch.cat([rival.log_mass for rival in rivals]),
            factors=GrowingCholesky.joined([rival.factors for rival in rivals if rival.factors]),
            table=_side_by_side(tables),
        )
        offsets = len(tables[0].left) * torch.arange(count, device=y.device).unsqueeze(-1)
        members = [RivalPosterior(each.integrand, each.values, each.log_mass) for each in rivals]
        stack = cls(members, offsets, joint, design, y.expand(count, -1))
        return replace(stack, design=stack.tiled(design))

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: Any) -> Any:
        return self._rivals[index]

    @property
    def data(self) -> tuple[Sites, Tensor]:
        """The design and y of the B data sets themselves."""
        first = slice(None, None, len(self))
        return self.design.rows(first), self.y[first]

    def by_rival(self, tensor: Tensor, axis: int = 0) -> Tensor:
        """Split an axis of B · M data sets into a leading one of M and one of B."""
        return tensor.unflatten(axis, (-1, len(self))).movedim(axis + 1, 0)

    def tiled(self, sites: Sites) -> Sites:
        """Return sites (B or 1, P) as the B · M data sets see them."""
        assert sites.numbers is not None
        numbers = sites.numbers.expand(len(self.y) // len(self), -1).unsqueeze(1) + self.offsets
        points, basis = (part if len(part) == 1 else self._for_each(part) for part in sites[:2])
        return Sites(points, basis, numbers.flatten(0, 1))

    def repeated(self, count: int, memory: GrowingCholesky) -> "Stack":
        """Return `count` copies of the one data set, with their factors in this memory."""
        assert self.joint.factors
        rows = torch.arange(len(self), device=self.y.device).repeat(count)
        factors = memory.restarted(count, self.joint.factors)
        joint = replace(self.joint, log_mass=self.joint.log_mass[rows], factors=factors)
        return replace(self, joint=joint, design=self.design.rows(rows), y=self.y[rows])

    def extended(self, sites: Sites, y: Tensor) -> "Stack":
        """Return the stack after y (B, q) at q further sites."""
        sites, y = self.tiled(sites), self._for_each(y)
        joint = self.joint.extended(self.design, sites, y)
        return replace(self, joint=joint, design=self.design.joined(sites), y=joined(self.y, y))

    def rows(self, rows: slice | Tensor) -> "Stack":
        """Return the stack of some of the data sets."""
        count = len(self)
        if isinstance(rows, slice):
            rows = slice(count * rows.start, count * rows.stop)
        else:
            rows = (count * rows.unsqueeze(-1) + torch.arange(count, device=rows.device)).flatten()
        design, y = self.design.rows(rows), self.y[rows]
        return replace(self, joint=self.joint.rows(rows), design=design, y=y)

    def _for_each(self, tensor: Tensor) -> Tensor:
        return tensor.unsqueeze(1).expand(-1, len(self), *tensor.shape[1:]).flatten(0, 1)

    @cached_property
    def _rivals(self) -> list[RivalPosterior]:
        masses = zip(self.members, self.by_rival(self.joint.log_mass), strict=True)
        return [replace(rival, log_mass=log_mass) for rival, log_mass in masses]


def _can_share(first: RivalPosterior, other: RivalPosterior) -> bool:
    """Return whether the other rival is treated as the first is, but for what a table holds."""
    if not (first.table and other.table and isinstance(other.values, ProductRule)):
        return False

    def traits(rival: RivalPosterior) -> tuple[Any, ...]:
        unknowns, process = rival.integrand.unknowns, rival.integrand.process
        counts = rival.values.counts if isinstance(rival.values, ProductRule) else None
        noise = process.noise_function.is_uniform
        return counts, unknowns.any_scale, rival.integrand.removed, noise

    def tensors(rival: RivalPosterior) -> tuple[Tensor, ...]:
        assert rival.table and isinstance(rival.values, ProductRule)
        values, table = rival.values, rival.table
        return values.low, values.high, values.u, table.kernel, table.factor

    return traits(first) == traits(other) and all(map(torch.equal, tensors(first), tensors(other)))


def _side_by_side(tables: Sequence[KernelTable]) -> KernelTable:
    """Return one table, whose sites are those of the first, then the second's, and so on."""
    first, left, start = tables[0], [], 0
    for table in tables:
        left.append(table.left + start)
        start += table.entries.shape[-1]

    def by_site(name: str) -> Tensor:
        parts = [getattr(table, name) for table in tables]
        if all(part.shape[-1] == 1 and torch.equal(part, parts[0]) for part in parts):
            return parts[0]
        shape = max(map(len, parts)), len(first.left)
        return torch.cat([part.expand(shape) for part in parts], dim=-1)

    return first._replace(
        entries=torch.cat([table.entries for table in tables], dim=-1),
        left=torch.cat(left),
        right=torch.cat([table.right for table in tables]),
        means=by_site("means"),
        variances=by_site("variances"),
        noises=by_site("noises"),
        is_noisy=all(table.is_noisy for table in tables),
    )
