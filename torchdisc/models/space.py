"""Which columns of a site are its coordinates, and how distances between sites are measured."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import as_count
from torchdisc.models.pairs import Pairs, distances

EARTH_RADIUS = 6371.0  # km
NEEDS_DEGREES = "lonlat needs degrees, first a longitude within ±360 and then a latitude within ±90"


@dataclass(frozen=True)
class Space:
    """A map from sites to positions, between which distance is Euclidean. Kernels see those."""

    dimension: int | None = None
    """The number of leading columns that are coordinates; None for all."""
    lonlat: bool = False
    is_implied: bool = field(default=False, compare=False)
    """Whether `dimension` follows from the kernel, rather than from the caller's word."""

    def __call__(self, points: Tensor) -> Tensor:
        """Return the positions of sites (..., n, d). Longitude and latitude become 3 axes in km."""
        points = self.coordinates(points)
        if not self.lonlat:
            return points
        if off_the_globe(points).any():
            raise ValueError(
                f"{NEEDS_DEGREES}, but the sites reach {points[..., 0].abs().max():g} and "
                f"{points[..., 1].abs().max():g}"
            )
        longitude, latitude = points[..., :2].deg2rad().unbind(-1)
        ring = latitude.cos()
        axes = (ring * longitude.cos(), ring * longitude.sin(), latitude.sin())
        return torch.cat([EARTH_RADIUS * torch.stack(axes, dim=-1), points[..., 2:]], dim=-1)

    def coordinates(self, points: Tensor) -> Tensor:
        """Return the sites without their covariates and error bars."""
        if self.dimension is None:
            return points
        if points.shape[-1] < self.dimension:
            raise ValueError(
                f"the models have {self.dimension} coordinates, and the sites only "
                f"{points.shape[-1]} columns"
            )
        return points[..., : self.dimension]

    def distances(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the distances (..., n, m) between sites (..., n, d) and (..., m, d)."""
        return distances(self(left), self(right))

    def pairs(self, sites: Pairs) -> Pairs:
        """Return the same pairs as positions."""
        return sites if self.dimension is None else sites.placed(self)

    def require_movable(self, points: Tensor, caller: str) -> None:
        if self.coordinates(points).shape != points.shape:
            raise ValueError(
                f"{caller} moves sites freely, and cannot know their covariates or error bars "
                "elsewhere; use optimize on candidates that carry them"
            )


def as_space(coordinates: Any, lonlat: Any) -> Space:
    if not isinstance(lonlat, bool):
        raise ValueError(f"lonlat must be True or False, not {lonlat!r}")
    dimension = None if coordinates is None else as_count(coordinates, "coordinates")
    if lonlat and dimension == 1:
        raise ValueError(f"lonlat needs two coordinates, longitude and latitude, not {dimension}")
    return Space(dimension, lonlat)


def off_the_globe(points: Tensor) -> Tensor:
    """Return where sites (..., n, d) do not begin with a longitude and a latitude, (..., n)."""
    if points.shape[-1] < 2:
        raise ValueError(f"{NEEDS_DEGREES}, and the sites have only one column")
    return (points[..., 0].abs() > 360) | (points[..., 1].abs() > 90)


def require_longitude_first(names: Sequence[str]) -> None:
    """Refuse coordinates whose names put the latitude anywhere but second."""
    # Counted, since a shared part of the names, as in "PlatformLon", may hold either word.
    leanings = [
        len(re.findall("lat|north", name, re.I)) - len(re.findall("lon|lng|east", name, re.I))
        for name in names
    ]
    latitude = max(range(len(names)), key=leanings.__getitem__, default=0)
    is_later = len(names) > 2 and leanings[0] <= leanings[1] < 0 < leanings[latitude]
    if len(names) < 2 or leanings[0] > leanings[1] or is_later:
        hint = f": {names[latitude]!r} looks like the latitude" if len(names) > 1 else ""
        raise ValueError(
            f"lonlat needs the longitude and then the latitude, not {', '.join(names)}{hint}"
        )


def column_of(points: Tensor, column: int, what: str) -> Tensor:
    """Return one column (..., n) of sites (..., n, d). `what` is what an error calls it."""
    if column >= points.shape[-1]:
        raise ValueError(
            f"{what} is column {column} of the sites, which have only {points.shape[-1]}; "
            "columns count from 0"
        )
    return points[..., column]
