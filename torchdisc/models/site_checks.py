"""What the models need of a caller's sites, checked while the rows are still the caller's own."""

import itertools
import warnings
from collections.abc import Sequence

from torch import Tensor

from torchdisc._checks import Array, as_tensor
from torchdisc._text import first_few, reordering
from torchdisc.models.covariates import CovariateMean, regressors_of
from torchdisc.models.means import ConstantMean
from torchdisc.models.noise import error_column
from torchdisc.models.process import GaussianProcess
from torchdisc.models.space import column_of, off_the_globe, require_longitude_first


def check_sites(processes: Sequence[GaussianProcess], **tables: Array) -> None:
    """For arguments of a call, by their names. Wrong shapes are left to `as_points`."""
    names = {key: own for key, table in tables.items() if (own := column_names(table))}
    require_one_order(**names, inputs=max(own.input_names for own in processes))
    for own in names.values() if processes[0].space.lonlat else ():
        require_longitude_first(own[: processes[0].space.dimension])
    picky = [own for own in processes if _is_picky(own)]
    for name, table in tables.items() if picky else ():
        points = as_tensor([] if table is None else table, name).detach()
        if points.ndim > 1 and points.numel():
            for process in picky:
                _check(process, points, name)
            _warn_of_idle_columns(processes, points.shape[-1], name)


def column_names(table: Array) -> list[str]:
    """Of a data frame; none for anything else."""
    return [str(name) for name in getattr(table, "columns", ())]


def require_one_order(**names: Sequence[str]) -> None:
    """Refuse tables that have the same columns in different orders."""
    for key, other_key in itertools.combinations(names, 2):
        order = reordering(names[key], names[other_key])
        if order and order != sorted(order):
            raise ValueError(
                f"{key} has the columns {','.join(names[key])} but {other_key} has "
                f"{','.join(names[other_key])}; give the same axes in the same order"
            )


def site_faults(points: Tensor, lonlat: bool, errors: int | None) -> dict[str, Tensor]:
    """For each thing that can be wrong with sites (..., n, d), where it is, (..., n)."""
    faults = {}
    if lonlat:
        faults["is no longitude and latitude in degrees"] = off_the_globe(points)
    if errors is not None:
        faults["has a negative error bar"] = column_of(points, errors, "errors") < 0
    return faults


def date_line_start(longitudes: Tensor) -> int | None:
    """−180 or 0, if counting longitudes from there would take a jump out of them."""
    branches = [(start, (longitudes - start) % 360) for start in (-180, 0)]
    start, best = min(branches, key=lambda own: own[1].max() - own[1].min())
    return start if best.max() - best.min() < longitudes.max() - longitudes.min() - 90 else None


def _is_picky(process: GaussianProcess) -> bool:
    has_columns = isinstance(process.mean_function, CovariateMean)
    is_plain = process.noise_function.is_uniform and not process.input_names
    return process.space.lonlat or has_columns or not is_plain


def _warn_of_idle_columns(processes: Sequence[GaussianProcess], count: int, name: str) -> None:
    """Where nobody has said how many coordinates there are, one may have been left out."""
    if not all(own.space.is_implied for own in processes):
        return
    idle = set(range(processes[0].space.dimension or count, count))
    for own in processes:
        mean, noise = own.mean_function, own.noise_function
        base = mean.base if isinstance(mean, CovariateMean) else mean
        if not isinstance(base, ConstantMean) or not (noise.is_uniform or error_column(noise)):
            return  # A function may read any column.
        factors = mean.factors if isinstance(mean, CovariateMean) else ()
        idle -= {error_column(noise), *(each.column for each in regressors_of(mean))}
        idle -= {each.column for each in factors}
    if idle:
        warnings.warn(
            f"no model reads column {first_few(sorted(idle), 9)} of {name}. If that is meant, say "
            f"coordinates={processes[0].space.dimension}; if it is a coordinate, give the kernel a "
            "lengthscale for it",
            stacklevel=1,
        )


def _check(process: GaussianProcess, points: Tensor, name: str) -> None:
    space, mean = process.space, process.mean_function
    count, inputs = points.shape[-1], process.input_names
    may_have_more = space.dimension is not None and not process.outputs
    if inputs and (count < len(inputs) or (count > len(inputs) and not may_have_more)):
        raise ValueError(
            f"{name} has {count} column(s), but {process.label} has the inputs {', '.join(inputs)}"
        )
    faults = site_faults(points, space.lonlat, error_column(process.noise_function))
    for factor in mean.factors if isinstance(mean, CovariateMean) else ():
        if (unseen := factor.unseen(points)).any():
            faults[f"cannot be used: {factor.complaint(points, process.label)}"] = unseen
    for fault, flags in faults.items():
        if flags.any():
            rows = [own[0] if len(own) == 1 else own for own in flags.nonzero()[:21].tolist()]
            where = f"row{'s' * (len(rows) > 1)} {first_few(rows, 20)}, counting from 0"
            raise ValueError(f"{name} {fault} ({where})")
    has_drift = space.lonlat and any(own.column == 0 for own in regressors_of(mean))
    if has_drift and (start := date_line_start(points[..., 0])) is not None:
        warnings.warn(
            f"the longitudes of {name} jump by 360, and so would the trend of {process.label}; "
            f"count them from {start} to {start + 360}",
            stacklevel=1,
        )
