"""Which columns of a site are its coordinates, and how distances between sites are measured."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import as_count
from torchdisc.models.pairs import Pairs, distances

EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True)
class Space:
    """Takes sites to positions, between which distance is Euclidean. Kernels see only those."""

    dimension: int | None = None
    """How many leading columns are coordinates; None for all."""
    lonlat: bool = False

    def __call__(self, points: Tensor) -> Tensor:
        """(..., n, d) -> (..., n, dimension), or (..., n, 3) in km for longitude and latitude."""
        points = self.coordinates(points)
        if not self.lonlat:
            return points
        longitude, latitude = points.unbind(-1)
        if ((latitude.abs() > 90) | (longitude.abs() > 360)).any():
            raise ValueError(
                "lonlat needs degrees, first a longitude within ±360 and then a latitude within "
                f"±90, but the sites reach {longitude.abs().max():g} and {latitude.abs().max():g}"
            )
        longitude, latitude = longitude.deg2rad(), latitude.deg2rad()
        ring = latitude.cos()
        axes = (ring * longitude.cos(), ring * longitude.sin(), latitude.sin())
        return EARTH_RADIUS * torch.stack(axes, dim=-1)

    def coordinates(self, points: Tensor) -> Tensor:
        """The sites without their covariates and error bars."""
        if self.dimension is None:
            return points
        if points.shape[-1] < self.dimension:
            raise ValueError(
                f"the models have {self.dimension} coordinates, and the sites only "
                f"{points.shape[-1]} columns"
            )
        return points[..., : self.dimension]

    def distances(self, left: Tensor, right: Tensor) -> Tensor:
        """(..., n, d) and (..., m, d) -> (..., n, m)."""
        return distances(self(left), self(right))

    def pairs(self, sites: Pairs) -> Pairs:
        """The same pairs as positions."""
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
    if lonlat and dimension not in (None, 2):
        raise ValueError(f"lonlat needs two coordinates, longitude and latitude, not {dimension}")
    return Space(2 if lonlat else dimension, lonlat)


def column_of(points: Tensor, column: int, what: str) -> Tensor:
    """(..., n, d) -> (..., n)."""
    if column >= points.shape[-1]:
        raise ValueError(
            f"{what} is column {column} of the sites, which have only {points.shape[-1]}; "
            "columns count from 0"
        )
    return points[..., column]
