"""What models must have in common to be weighed against each other."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchdisc.models.covariance.globe import mixes_units
from torchdisc.models.covariates import CovariateMean, Regressor, regressors_of
from torchdisc.models.process import GaussianProcess
from torchdisc.models.space import Space, column_of


def placed(process: GaussianProcess, space: Space) -> GaussianProcess:
    """Return the process in this space, with a warning if its kernel then mixes units."""
    if space.lonlat and (space.dimension or 0) > 2 and mixes_units(process.kernel):
        warnings.warn(
            f"{process.label} takes one distance over km on the globe and the units of its further "
            "coordinates. Give it a lengthscale for each axis, or choose its axes",
            stacklevel=3,
        )
    return replace(process, space=space)


def in_one_space(processes: Sequence[GaussianProcess]) -> list[GaussianProcess]:
    """Return the processes in one space, and refuse ones that read the sites differently.

    On the globe, a model that has not said how many coordinates there are follows the others.
    """
    leader = max(processes, key=_precedence)
    processes = [
        placed(process, leader.space) if _may_widen(process.space, leader.space) else process
        for process in processes
    ]
    named = max(processes, key=lambda process: len(process.input_names))
    for other in processes:
        if other.outputs != named.outputs or other.input_names not in ((), named.input_names):
            raise ValueError(
                f"{named.label} and {other.label} must have the same inputs and outputs, in the "
                f"same order, not {[*named.input_names, *named.outputs]} and "
                f"{[*other.input_names, *other.outputs]}"
            )
        _require_one_measure(processes[0], other)
        if other.space != leader.space:
            raise ValueError(
                f"{leader.label} and {other.label} read the sites differently; give every "
                "model the same coordinates and lonlat"
            )
    return processes


def _require_one_measure(first: GaussianProcess, second: GaussianProcess) -> None:
    """Refuse a probability beside a density, whose ratio would depend on the data's unit."""
    responses = first.response, second.response
    one, other = (bool(response and response.is_discrete) for response in responses)
    if one != other:
        counts, values = (first, second) if one else (second, first)
        raise ValueError(
            f"{counts.label} is discrete and {values.label} is continuous, so one gives "
            "probabilities and the other densities, which cannot be compared. Make both discrete, "
            "or both continuous"
        )
    limits = [response.limit if response else None for response in responses]
    if limits[0] != limits[1]:
        raise ValueError(
            f"{first.label} and {second.label} must have the same detection_limit, not "
            f"{limits[0]} and {limits[1]}: it belongs to the measurement, and not to the model"
        )


def _precedence(process: GaussianProcess) -> tuple[bool, int]:
    """Return a rank in which a stated number of coordinates beats an implied one."""
    return not process.space.is_implied, process.space.dimension or 0


def _may_widen(space: Space, other: Space) -> bool:
    return space.is_implied and other.lonlat and (space.dimension or 0) < (other.dimension or 0)


def with_comparable_trends(
    rivals: Sequence[GaussianProcess], sites: Tensor | None
) -> list[GaussianProcess]:
    """Give a normal prior to each covariate's coefficient that is flat in only some rivals.

    A flat prior's arbitrary constant would decide the verdict. `sites` (N, d) are the candidates or
    the data, which scale the prior unless the covariate has a reference of its own.
    """
    flat = [_flat_regressors(rival) for rival in rivals]
    shared = set.intersection(*map(set, flat))
    comparable = []
    for rival, regressors in zip(rivals, flat, strict=True):
        unshared = [regressor for key, regressor in regressors.items() if key not in shared]
        effects = [_standardised(regressor, rival, sites) for regressor in unshared]
        comparable.append(with_effects(rival, effects))
    return comparable


def _flat_regressors(rival: GaussianProcess) -> dict[tuple[int, float | None], Regressor]:
    """Return the regressors whose coefficients have a flat prior, by their column and level."""
    return {
        (regressor.column, regressor.level): regressor
        for regressor in regressors_of(rival.mean_function)
        if rival.unknowns and regressor.parameter in rival.unknowns.flat
    }


def with_effects(rival: GaussianProcess, regressors: Sequence[Regressor]) -> GaussianProcess:
    """Move these from the mean to the covariance, which integrates their coefficients out."""
    if not regressors:
        return rival
    assert isinstance(rival.mean_function, CovariateMean)
    moved, unknowns = [regressor.parameter for regressor in regressors], rival.unknowns
    if unknowns:
        unknowns = replace(unknowns, flat=[name for name in unknowns.flat if name not in moved])
    return replace(
        rival,
        mean_function=rival.mean_function.without(moved),
        parameters={name: kept for name, kept in rival.parameters.items() if name not in moved},
        unknowns=unknowns,
        effects=tuple(regressors),
    )


def _standardised(regressor: Regressor, rival: GaussianProcess, sites: Tensor | None) -> Regressor:
    if regressor.standard is None and sites is not None:
        values = column_of(sites, regressor.column, f"the covariate of {regressor.parameter}")
        regressor = regressor.with_reference(values)
    if regressor.standard is None:
        raise ValueError(
            f'{regressor.parameter} is "any" in {rival.label} but not in every rival, so it takes '
            "a normal prior, whose scale must not depend on the design. Give its Covariate the "
            "candidates' values as reference"
        )
    if not regressor.standard[1] > 1e-12 * abs(regressor.standard[0]):
        raise ValueError(
            f"the trend of {rival.label} is rank-deficient: the covariate of {regressor.parameter} "
            "is the same at every site. Remove it"
        )
    return regressor
