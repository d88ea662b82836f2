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
    if space.lonlat and (space.dimension or 0) > 2 and mixes_units(process.kernel):
        warnings.warn(
            f"{process.label} takes one distance over km on the globe and the units of its further "
            "coordinates. Give it a lengthscale for each axis, or choose its axes",
            stacklevel=3,
        )
    return replace(process, space=space)


def in_one_space(processes: Sequence[GaussianProcess]) -> list[GaussianProcess]:
    """On the globe, a model that has not said how many coordinates there are follows the others."""
    leader = max(processes, key=lambda own: (not own.space.is_implied, own.space.dimension or 0))
    processes = [
        placed(own, leader.space) if _may_widen(own.space, leader.space) else own
        for own in processes
    ]
    named = max(processes, key=lambda own: len(own.input_names))
    for other in processes:
        if other.outputs != named.outputs or other.input_names not in ((), named.input_names):
            raise ValueError(
                f"{named.label} and {other.label} must have the same inputs and outputs, in the "
                f"same order, not {[*named.input_names, *named.outputs]} and "
                f"{[*other.input_names, *other.outputs]}"
            )
        if other.space != leader.space:
            raise ValueError(
                f"{leader.label} and {other.label} read the sites differently; give every "
                "model the same coordinates and lonlat"
            )
    return processes


def _may_widen(space: Space, other: Space) -> bool:
    return space.is_implied and other.lonlat and (space.dimension or 0) < (other.dimension or 0)


def with_comparable_trends(
    rivals: Sequence[GaussianProcess], sites: Tensor | None
) -> list[GaussianProcess]:
    """Give a normal prior to each covariate's coefficient that is flat in only some rivals.

    A flat prior's arbitrary constant would decide the verdict. `sites` (N, d) are the candidates or
    the data, which scale the prior unless the covariate has a reference of its own.
    """
    flat = [
        [
            own
            for own in regressors_of(rival.mean_function)
            if rival.unknowns and own.parameter in rival.unknowns.flat
        ]
        for rival in rivals
    ]
    shared = set.intersection(*({(own.column, own.level) for own in each} for each in flat))
    return [
        with_effects(rival, [own for own in each if (own.column, own.level) not in shared], sites)
        for rival, each in zip(rivals, flat, strict=True)
    ]


def with_effects(
    rival: GaussianProcess, regressors: Sequence[Regressor], sites: Tensor | None
) -> GaussianProcess:
    """Move these from the mean to the covariance, which integrates their coefficients out."""
    if not regressors:
        return rival
    assert rival.unknowns and isinstance(rival.mean_function, CovariateMean)
    names = [own.parameter for own in regressors]
    return replace(
        rival,
        mean_function=rival.mean_function.without(names),
        parameters={name: own for name, own in rival.parameters.items() if name not in names},
        unknowns=replace(rival.unknowns, flat=[n for n in rival.unknowns.flat if n not in names]),
        effects=tuple(_standardised(own, rival, sites) for own in regressors),
    )


def _standardised(own: Regressor, rival: GaussianProcess, sites: Tensor | None) -> Regressor:
    if own.standard is None and sites is not None:
        own = own.with_reference(column_of(sites, own.column, f"the covariate of {own.parameter}"))
    if own.standard is None:
        raise ValueError(
            f'{own.parameter} is "any" in {rival.label} but not in every rival, so it takes '
            "a normal prior, whose scale must not depend on the design. Give its Covariate the "
            "candidates' values as reference"
        )
    if not own.standard[1] > 1e-12 * abs(own.standard[0]):
        raise ValueError(
            f"the trend of {rival.label} is rank-deficient: the covariate of {own.parameter} "
            "is the same at every site. Remove it"
        )
    return own
