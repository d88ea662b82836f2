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
    """Check the sites of a call, by their arguments' names; `as_points` checks their shapes."""
    names = {key: columns for key, table in tables.items() if (columns := column_names(table))}
    require_one_order(**names, inputs=max(process.input_names for process in processes))
    for columns in names.values() if processes[0].space.lonlat else ():
        require_longitude_first(columns[: processes[0].space.dimension])
    constraining = [process for process in processes if _constrains_sites(process)]
    for name, table in tables.items() if constraining else ():
        points = as_tensor([] if table is None else table, name).detach()
        if points.ndim > 1 and points.numel():
            for process in constraining:
                _check(process, points, name)
            _warn_of_unread_columns(processes, points.shape[-1], name)


def column_names(table: Array) -> list[str]:
    """Return the names of a data frame's columns; none for anything else."""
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
    """Return where each thing that can be wrong with sites (..., n, d) is so, (..., n)."""
    faults = {}
    if lonlat:
        faults["is no longitude and latitude in degrees"] = off_the_globe(points)
    if errors is not None:
        faults["has a negative error bar"] = column_of(points, errors, "errors") < 0
    return faults


def date_line_start(longitudes: Tensor) -> int | None:
    """Return −180 or 0, if counting longitudes from there would take a jump out of them."""
    branches = [(start, (longitudes - start) % 360) for start in (-180, 0)]
    start, best = min(branches, key=lambda branch: branch[1].max() - branch[1].min())
    return start if best.max() - best.min() < longitudes.max() - longitudes.min() - 90 else None


def _constrains_sites(process: GaussianProcess) -> bool:
    has_columns = isinstance(process.mean_function, CovariateMean)
    is_plain = process.noise_function.is_uniform and not process.input_names
    return process.space.lonlat or has_columns or not is_plain


def _warn_of_unread_columns(processes: Sequence[GaussianProcess], count: int, name: str) -> None:
    """Warn of columns that no model reads, if nobody has said how many are coordinates."""
    if not all(process.space.is_implied for process in processes):
        return
    unread = set(range(processes[0].space.dimension or count, count))
    for process in processes:
        mean, noise = process.mean_function, process.noise_function
        base = mean.base if isinstance(mean, CovariateMean) else mean
        if not isinstance(base, ConstantMean) or not (noise.is_uniform or error_column(noise)):
            return  # A function may read any column.
        factors = mean.factors if isinstance(mean, CovariateMean) else ()
        unread -= {error_column(noise), *(regressor.column for regressor in regressors_of(mean))}
        unread -= {factor.column for factor in factors}
    if unread:
        warnings.warn(
            f"no model reads column {first_few(sorted(unread), 9)} of {name}. If that is meant, "
            f"say coordinates={processes[0].space.dimension}; if it is a coordinate, give the "
            "kernel a lengthscale for it",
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
            rows = flags.nonzero()[:21].squeeze(-1).tolist()
            where = f"row{'s' * (len(rows) > 1)} {first_few(rows, 20)}, counting from 0"
            raise ValueError(f"{name} {fault} ({where})")
    has_drift = space.lonlat and any(regressor.column == 0 for regressor in regressors_of(mean))
    if has_drift and (start := date_line_start(points[..., 0])) is not None:
        warnings.warn(
            f"the longitudes of {name} jump by 360, and so would the trend of {process.label}; "
            f"count them from {start} to {start + 360}",
            stacklevel=1,
        )
