"""Kernels that are written for longitude, latitude and further axes, moved onto the sphere.

A site's position has three axes in km where the site has two in degrees: x in the place of the
longitude, and y and z in the place of the latitude. A kernel's choice of axes and its lengthscales
have to follow. The sphere has no direction that is east everywhere, so a kernel that tells
longitude from latitude has no counterpart there, and is refused.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc.models.covariance.foreign import Foreign
from torchdisc.models.covariance.terms import (
    Columns,
    Combination,
    Input,
    Isotropic,
    Mapped,
    Nugget,
    Radial,
    Scale,
    Term,
    Wrapper,
)
from torchdisc.models.hyperparameters.copies import OnEachDevice, faithful_copy
from torchdisc.models.hyperparameters.parameters import Parameter, Values, as_components, unbatched
from torchdisc.models.hyperparameters.slots import Writer, slots_of
from torchdisc.models.pairs import Pairs


class OnTheGlobe(NamedTuple):
    kernel: Term
    parameters: dict[str, Parameter]
    """The parameters, with one lengthscale for longitude and latitude together."""
    named_axes: int
    """The number of leading columns of the sites that the kernel needs."""


@dataclass(frozen=True)
class _Moved(Wrapper):
    """A term as it was `stated`, with `base` as the form that it takes on positions."""

    stated: Term
    lengthscale: str | None = None
    components: tuple[int, ...] = ()
    """The component of `lengthscale` that goes with each axis of a position."""

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        if self.lengthscale is None:
            return self.base(pairs, values)
        if pairs.left.shape[-1] != len(self.components):
            raise ValueError(
                f"a kernel has {len(self.components) - 1} lengthscales but the sites have "
                f"{pairs.left.shape[-1] - 1} coordinates, with longitude and latitude"
            )
        lengths = as_components(values[self.lengthscale], pairs.left.device)
        by_axis = torch.stack([lengths[..., index] for index in self.components], dim=-1)
        return self.base(pairs, {**values, self.lengthscale: by_axis})

    def export(self, writer: Writer) -> Kernel:
        return self.stated.export(writer)

    def inputs(self, points: Tensor) -> Iterator[Input]:
        for seen in self.base.inputs(points):
            is_tied = seen.parameter == self.lengthscale
            yield seen._replace(components=self.components) if is_tied else seen


def on_the_globe(kernel: Term, parameters: dict[str, Parameter]) -> OnTheGlobe:
    mover = _Mover(parameters)
    return OnTheGlobe(mover.moved(kernel, (0, 1), True), parameters | mover.tied, mover.named_axes)


def mixes_units(kernel: Term) -> bool:
    """Return whether some part of a kernel on the globe takes one distance over all the axes."""
    if isinstance(kernel, Combination):
        return any(map(mixes_units, kernel.parts))
    if isinstance(kernel, Scale):
        return mixes_units(kernel.base)
    return not isinstance(kernel, _Moved | Nugget)


class _Mover:
    def __init__(self, parameters: dict[str, Parameter]) -> None:
        self._parameters = parameters
        self.tied: dict[str, Parameter] = {}
        self.named_axes = 2

    def moved(self, term: Term, lonlat: tuple[int, int], is_whole: bool) -> Term:
        """Return the term on positions. `lonlat` is where the two stand among the axes it sees."""
        match term:
            case Nugget():
                return term
            case Scale():
                return replace(term, base=self.moved(term.base, lonlat, is_whole))
            case Combination():
                parts = (self.moved(part, lonlat, is_whole) for part in term.parts)
                return replace(term, parts=tuple(parts))
            case Mapped() if isinstance(columns := term.transform.copy(), Columns):
                self._needs(max(columns.dims) + 1, is_whole)
                return self._chosen(term, columns.dims, lonlat)
            case Isotropic() | Radial():
                return self._per_axis(term, term, term.lengthscale, lonlat, is_whole)
            case Foreign():
                return self._foreign(term, lonlat, is_whole)
        raise _refusal("an angle, or a transform of the inputs")

    def _chosen(self, term: Mapped, dims: tuple[int, ...], lonlat: tuple[int, int]) -> Term:
        base, latitude = term.base, lonlat[1]
        if sum(axis in lonlat for axis in dims) == 2 and set(lonlat) <= set(dims):
            base = self.moved(base, (dims.index(lonlat[0]), dims.index(latitude)), False)
        elif set(lonlat) & set(dims):
            raise _refusal("a kernel on only one of the two")
        axes = [
            axis + shift
            for axis in dims
            for shift in ((0, 1) if axis == latitude else (int(axis > latitude),))
        ]
        return _Moved(Mapped(base, OnEachDevice(Columns(tuple(axes)))), term)

    def _foreign(self, term: Foreign, lonlat: tuple[int, int], is_whole: bool) -> Term:
        _, *inner = (module for module in term.kernel.modules() if isinstance(module, Kernel))
        if any(part.active_dims is not None or (part.ard_num_dims or 1) > 1 for part in inner):
            raise _refusal(f"axes that are chosen inside {type(term.kernel).__name__}")
        if any(self._parameters[name].role.is_cyclic for name, _ in term.slots):
            raise _refusal("a period along them")
        if (term.kernel.ard_num_dims or 1) == 1:
            return term
        per_axis = [(name, slot.word) for name, slot in term.slots if slot.shape.numel() > 1]
        if [word for _, word in per_axis] != ["lengthscale"]:
            raise _refusal(f"the values for each axis of {type(term.kernel).__name__}")
        wider: Any = faithful_copy(term.kernel)
        wider.ard_num_dims += 1
        raw = wider.raw_lengthscale.detach()
        wider.raw_lengthscale = torch.nn.Parameter(torch.cat([raw, raw[..., :1]], dim=-1))
        slots = [(name, slot) for (name, _), slot in zip(term.slots, slots_of(wider), strict=True)]
        return self._per_axis(term, Foreign(wider, slots), per_axis[0][0], lonlat, is_whole)

    def _per_axis(
        self, stated: Term, working: Term, name: str, lonlat: tuple[int, int], is_whole: bool
    ) -> Term:
        parameter, (longitude, latitude) = self._parameters[name], lonlat
        if parameter.size == 1:
            return stated
        values = parameter.tensor(CPU)
        if parameter.size <= max(lonlat) or values[longitude] != values[latitude]:
            raise _refusal(f"unequal lengthscales on them, as in {values.tolist()}")
        self._needs(parameter.size, is_whole)
        kept = [axis for axis in range(parameter.size) if axis != latitude]
        shown = [
            kept.index(longitude if axis == latitude else axis) for axis in range(parameter.size)
        ]
        low, high = (as_components(end, CPU).expand_as(values) for end in parameter.constraint)
        self.tied[name] = replace(
            parameter,
            value=unbatched(values[kept]),
            constraint=(unbatched(low[kept]), unbatched(high[kept])),
            prior=tuple(parameter.prior[axis] for axis in kept if parameter.prior),
            shown=tuple(shown),
        )
        return _Moved(working, stated, name, (*shown[: latitude + 1], *shown[latitude:]))

    def _needs(self, count: int, is_whole: bool) -> None:
        if is_whole:
            self.named_axes = max(self.named_axes, count)


def _refusal(what: str) -> ValueError:
    return ValueError(
        "with lonlat, longitude and latitude together are one place on a sphere, and distances "
        f"are chords in km; that rules out {what}. Give the two one lengthscale, or project the "
        "sites onto a plane. Further axes, such as time, may have kernels of their own"
    )
