"""A rival among fixed sites, at parameter values that all runs share, as tables.

The kernel is called once, to fill them. After that every kernel costs the same, whoever wrote it.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import budget, in_chunks, stretch
from torchdisc.gaussian.growing_rows import Column
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.sites import Sites
from torchdisc.models.hyperparameters.parameters import Role, as_components
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

_AGREEMENT = 1e-12  # Between a table over lags and the kernel, as a share of the variance.
_CHECKED_ROWS = 8
_NOISY = 1e-8  # With this share of noise, multiplying by an inverse factor is as exact as solving.


class KernelTable(NamedTuple):
    """One rival under K values at N sites.

    Values that differ only in noise, mean or variance share a kernel. The covariance of site i with
    a later site j under value k is `factor[k] * entries[kernel[k], left[i] + right[j]]`.
    """

    entries: Tensor
    """The distinct covariances of each of G kernels, (G, C)."""
    left: Tensor
    """Each site's offset into those as the earlier of a pair, (N,)."""
    right: Tensor
    """Each site's offset as the later one, (N,)."""
    kernel: Tensor
    """Which of the kernels each value has, (K,)."""
    factor: Tensor
    """Each value's multiple of that kernel, (K,)."""
    means: Tensor
    """The means, (K, N). They and the next two have 1 along an axis on which they do not vary."""
    variances: Tensor
    noises: Tensor
    is_noisy: bool
    """Whether the noise keeps every covariance matrix far from singular."""
    is_scaled: bool = True
    """Whether any factor differs from 1."""


class Tabulated(NamedTuple):
    """Gives what `Evaluated` does by looking it up, at the values `chosen` (B, S) or at all K."""

    table: KernelTable
    chosen: Tensor | None = None

    def covariance(self, earlier: Sites, later: Sites) -> Tensor:
        table, index = self
        pairs = table.left[earlier.numbers].unsqueeze(-1) + table.right[later.numbers].unsqueeze(-2)
        assert index is not None
        kernel = table.kernel[index][..., None, None]
        if pairs.is_cpu:  # There `gather` is so much quicker that it pays to write out its index.
            places = kernel * table.entries.shape[-1] + pairs.unsqueeze(1)
            flat = table.entries.view(1, 1, -1).expand(*index.shape, -1)
            entries = flat.gather(-1, places.flatten(2)).view(places.shape)
        else:
            entries = table.entries[kernel, pairs.unsqueeze(1)]
        return entries.mul_(table.factor[index][..., None, None]) if table.is_scaled else entries

    def column(self, earlier: Sites, site: Sites, count: int) -> Column:
        table = self.table
        pairs = table.left[earlier.numbers] + table.right[site.numbers]
        return Column(table.entries.T[pairs], table.kernel, table.factor)

    def mean(self, sites: Sites) -> Tensor:
        return self._looked_up(self.table.means, sites)

    def variance(self, sites: Sites) -> Tensor:
        return self._looked_up(self.table.variances, sites)

    def noise(self, sites: Sites) -> Tensor:
        return self._looked_up(self.table.noises, sites)

    def _looked_up(self, table: Tensor, sites: Sites) -> Tensor:
        assert sites.numbers is not None
        by_value = self.chosen if len(table) > 1 else None
        if table.shape[-1] == 1:
            return table[None] if by_value is None else table[by_value]
        if by_value is None:
            return table[:, sites.numbers].transpose(0, 1)
        return table[by_value.unsqueeze(-1), sites.numbers.unsqueeze(1)]


def table_limit(device: torch.device) -> int:
    """Return the most bytes that one rival's tables may take."""
    return budget(device) * stretch(16, device)


def kernel_table(
    integrand: Integrand, u: Tensor, sites: Tensor, candidates: int
) -> KernelTable | None:
    """Tabulate the values u (K, p) at sites (N, d), or return None if that would be too large.

    The sites after the first `candidates` are those that every run measures first.
    """
    kernel, factor, kernels = _distinct_kernels(integrand, u)
    room = table_limit(sites.device) // 8 - 3 * len(u) * len(sites)
    if not (
        covariances := _covariances(integrand, kernels, sites, candidates, room // len(kernels))
    ):
        return None
    process, distinct = integrand.at(u), integrand.at(kernels)

    def at_sites(part: slice) -> Tensor:
        points = sites[None, part]
        variance = distinct.covariance(Pairs(points))[..., 0].expand(len(kernels), -1)
        noise = process.noise(points).expand(len(u), -1)
        mean = process.mean(points).expand(len(u), -1)
        return torch.stack([mean, factor.unsqueeze(-1) * variance[kernel] + noise, noise])

    means, variances, noises = in_chunks(at_sites, len(sites), 8 * len(u), sites.device, dim=-1)
    is_noisy = bool((noises > _NOISY * variances).all())
    means, variances, noises = map(_without_repeats, (means, variances, noises))
    is_scaled = bool((factor != 1).any())
    return KernelTable(*covariances, kernel, factor, means, variances, noises, is_noisy, is_scaled)


def _distinct_kernels(integrand: Integrand, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the kernel and its factor for each of u (K, p), and then the kernels' u (G, p)."""
    process = integrand.process
    scales = process.scale_factors(process.parameters)
    scale = scales[0] if len(scales) == 1 else None
    shapes_the_kernel = [
        axis.parameter != scale
        and process.parameters[axis.parameter].role not in (Role.NOISE, Role.COEFFICIENT)
        for axis in integrand.unknowns.axes
    ]
    kernel = torch.zeros(len(u), dtype=torch.long, device=u.device)
    kernels = u[:1]
    if any(shapes_the_kernel):
        shapes = torch.where(torch.tensor(shapes_the_kernel, device=u.device), u, u[0])
        kernels, kernel = shapes.unique(dim=0, return_inverse=True)
    factor = u.new_ones(len(u))
    if scale:
        variances, first = (
            as_components(process.at(at).values[scale], u.device) for at in (u, u[0])
        )
        factor = factor * (variances / first)[..., 0]
    return kernel, factor, kernels


def _covariances(
    integrand: Integrand, kernels: Tensor, sites: Tensor, candidates: int, room: int
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return a `KernelTable`'s first three members, if `room` entries for each kernel suffice."""
    process, count, device = integrand.at(kernels), len(sites), sites.device
    numbers = torch.arange(count, device=device)

    def between(left: Tensor, right: Tensor) -> Tensor:
        """Return the covariances (G, n, m) between sites (n, d) and (m, d)."""

        def rows(part: slice) -> Tensor:
            def columns(some: slice) -> Tensor:
                pairs = Pairs(left[None, part], right[None, some])
                return process.covariance(pairs).expand(len(kernels), -1, -1)

            return in_chunks(columns, len(right), doubles * len(left[part]), device, dim=-1)

        doubles = 8 * len(kernels)
        return in_chunks(rows, len(left), doubles * len(right), device, dim=1)

    if lattice := _lattice(process, sites[:candidates], min(room, count**2 // 4)):
        lags, codes = lattice
        opening, centre = numbers[: count - candidates], len(lags) // 2
        right, width = torch.cat([codes, centre + 1 + opening]), centre + 1 + len(opening)
        left = torch.cat([centre - codes, len(lags) + width * opening])
        # Lags reach beyond the candidates, where a caller's kernel may refuse to go.
        with suppress(ValueError):
            if len(lags) + width * len(opening) <= room:
                from_opening = sites.new_zeros(len(kernels), len(opening), width)
                from_opening[..., right] = between(sites[candidates:], sites)
                entries = torch.cat([between(sites[:1], lags)[:, 0], from_opening.flatten(1)], -1)
                if _is_stationary(process, sites[:candidates], entries, left, right):
                    return entries.contiguous(), left, right
    if count**2 > room:
        return None
    return between(sites, sites).flatten(1).contiguous(), count * numbers, numbers


def _lattice(process: GaussianProcess, sites: Tensor, most: int) -> tuple[Tensor, Tensor] | None:
    """Find a regular grid with at most this many lags that the sites (N, d) lie on, if any.

    Returns the first site moved by each lag (C, d), and codes (N,) such that site j is
    `lag[C // 2 + code[j] - code[i]]` from site i.
    """
    if process.space.lonlat or process.effects:
        return None
    coordinates = process.space.coordinates(sites)
    offsets = coordinates - coordinates.amin(0)
    extent = offsets.amax(0).clamp_min(1e-300)
    gaps = torch.cat([offsets.sort(0).values.diff(dim=0), extent[None]])
    intervals = (extent / torch.where(gaps > 1e-9 * extent, gaps, extent).amin(0)).round()
    places = offsets / extent * intervals
    sizes = [2 * int(last) + 1 for last in places.amax(0).round().tolist()]
    if math.prod(sizes) > most or ((places - places.round()).abs() > 1e-6).any():
        return None
    strides = sites.new_tensor([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))])
    steps = [torch.arange(size, device=sites.device) - size // 2 for size in sizes]
    lags = sites[:1].repeat(math.prod(sizes), 1)
    lags[:, : len(sizes)] += torch.cartesian_prod(*steps).view(len(lags), -1) * (extent / intervals)
    return lags, (places.round() @ strides).long()


def _is_stationary(
    process: GaussianProcess, sites: Tensor, entries: Tensor, left: Tensor, right: Tensor
) -> bool:
    """Return whether a table over lags holds at sites (N, d), as a caller's kernel need not.

    Each site is tried with itself, with the next and with a few others.
    """
    numbers = torch.arange(len(sites), device=sites.device)
    others = numbers[:: -(-len(sites) // _CHECKED_ROWS)].expand(len(sites), -1)
    partners = torch.cat([torch.stack([numbers, numbers.roll(1)], dim=-1), others], dim=-1)
    tolerance = _AGREEMENT * entries.abs().amax(-1, keepdim=True)

    def agrees(part: slice) -> Tensor:
        pairs = Pairs(sites[part, None, None], sites[partners[part]].unsqueeze(1))
        listed = entries[:, left[numbers[part], None] + right[partners[part]]].transpose(0, 1)
        return (
            ((process.covariance(pairs)[..., 0, :] - listed).abs() <= tolerance).flatten(1).all(1)
        )

    doubles = 8 * len(entries) * partners.shape[-1]
    return bool(in_chunks(agrees, len(sites), doubles, sites.device).all())


def _without_repeats(table: Tensor) -> Tensor:
    """Return the table with a length of 1 along each axis on which it does not vary."""
    for axis in range(table.ndim):
        first = table.narrow(axis, 0, 1)
        table = first if (table == first).all() else table
    return table.clone()
