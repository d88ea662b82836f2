"""Data sets of unequal length, each perhaps with ranges of its own, as one batch.

The shorter ones are filled up with copies of their last site. A further column of the sites holds
the data set's number, or −1 in a filler. A filler has the value 0 and the mean 0, a variance of 1,
and no covariance with anything, so it adds nothing to a log determinant or to a sum of squares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace

import torch
from torch import Tensor

from torchdisc.models.covariance.terms import Input
from torchdisc.models.hyperparameters.priors import UniformPrior
from torchdisc.models.hyperparameters.unknowns import Axis, Unknowns
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess


@dataclass(frozen=True, eq=False)
class PaddedProcess(GaussianProcess):
    """A process at the sites that `padded` returns. Its ranges span those of all the data sets."""

    ranges: Tensor | None = field(kw_only=True)
    """Where each data set's own ranges begin and end in u, (D, 2, p); None if all are alike."""

    def size(self, points: Tensor) -> Tensor:
        return _is_real(points).sum(-1, dtype=points.dtype)

    def ones(self, points: Tensor) -> Tensor:
        return _is_real(points).to(points.dtype)

    def at(self, u: Tensor, points: Tensor | None = None) -> GaussianProcess:
        if self.ranges is not None and points is not None:
            low, high = self.ranges[points[..., 0, -1].long()].unbind(-2)
            u = torch.addcmul(low, high - low, u)
        return super().at(u)

    def covariance(self, pairs: Pairs) -> Tensor:
        inner = pairs.kept(PaddedProcess, lambda _: pairs.mapped(_sites))
        is_real = _is_real(pairs.left).unsqueeze(-1)
        if pairs.right is not None:
            is_real = is_real & _is_real(pairs.right).unsqueeze(-2)
        return torch.where(is_real, super().covariance(inner), 0.0)

    def decay(self, points: Tensor) -> None:
        return None

    def inputs(self, points: Tensor) -> Iterator[Input]:
        return super().inputs(_sites(points))

    def mean(self, points: Tensor) -> Tensor:
        return torch.where(_is_real(points), super().mean(_sites(points)), 0.0)

    def noise(self, points: Tensor) -> Tensor:
        return torch.where(_is_real(points), super().noise(_sites(points)), 1.0)

    def known_noise(self, points: Tensor) -> Tensor:
        return torch.where(_is_real(points), super().known_noise(_sites(points)), torch.inf)


def padded(
    rivals: Sequence[Sequence[GaussianProcess]], x: Sequence[Tensor], y: Sequence[Tensor]
) -> tuple[list[GaussianProcess], Tensor, Tensor]:
    """Return one list of rivals, sites (D, n, ·) and values (D, n) for D data sets.

    Each has its own rivals, sites (·, d) and values. Their rivals differ only in ranges, if at all.
    """
    is_alike = all(_axes(some) == _axes(rivals[0]) for some in rivals)
    if is_alike and len(set(map(len, y))) == 1:
        return list(rivals[0]), torch.stack(list(x)), torch.stack(list(y))
    device, sizes = y[0].device, torch.tensor(list(map(len, y)), device=y[0].device).unsqueeze(-1)
    rows = torch.arange(max(map(len, y)), device=device)
    index, is_real = sizes.cumsum(0) - sizes + rows.minimum(sizes - 1), rows < sizes
    numbers = torch.where(is_real, torch.arange(len(y), device=device).unsqueeze(-1), -1)
    points = torch.cat([torch.cat(list(x))[index], numbers.unsqueeze(-1)], dim=-1)
    joint = [_spanning(versions, x[0]) for versions in zip(*rivals, strict=True)]
    return joint, points, torch.cat(list(y))[index] * is_real


def _spanning(versions: Sequence[GaussianProcess], sites: Tensor) -> GaussianProcess:
    """Return the one process that stands for these, at the padded form of such sites (n, d)."""
    first, ranges = versions[0], None
    members = {member.name: getattr(first, member.name) for member in fields(GaussianProcess)}
    members["space"] = replace(first.space, dimension=first.space.dimension or sites.shape[-1])
    if first.unknowns and any(_axes([other]) != _axes([first]) for other in versions):
        axes, shares = [], []
        for each in zip(*(_axes([other])[0] for other in versions), strict=True):
            priors = [axis.prior for axis in each if isinstance(axis.prior, UniformPrior)]
            ends = sites.new_tensor([(p.low, p.high) for p in priors] or [(0, 1)] * len(each))
            low, high = ends.min().item(), ends.max().item()
            axes.append(each[0]._replace(prior=UniformPrior(low, high)) if priors else each[0])
            shares.append((ends - low) / (high - low))
        members["unknowns"], ranges = replace(first.unknowns, axes=axes), torch.stack(shares, -1)
    return PaddedProcess(**members, ranges=ranges)


def _axes(rivals: Sequence[GaussianProcess]) -> list[list[Axis]]:
    return [list((rival.unknowns or Unknowns()).axes) for rival in rivals]


def _is_real(points: Tensor) -> Tensor:
    return points[..., -1] >= 0


def _sites(points: Tensor) -> Tensor:
    return points[..., :-1]
