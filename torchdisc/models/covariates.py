"""Columns of the sites that enter the mean linearly: numbers, and factors."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import CPU, Array, as_count, as_number, as_tensor
from torchdisc._pickling import Rebuilt
from torchdisc._text import first_few
from torchdisc.models.hyperparameters.parameters import Declarations, Values, at_each_site
from torchdisc.models.means import Mean, declare_coefficient
from torchdisc.models.space import column_of


class _Unstated(float):
    """A coefficient or a noise of 0 that nobody has asked for."""


UNSTATED = _Unstated()


def without_unstated(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments without those that were left at `UNSTATED`."""
    return {name: value for name, value in arguments.items() if not isinstance(value, _Unstated)}


@dataclass(frozen=True, eq=False)
class Covariate(Rebuilt):
    """A column of the sites that enters a model's mean linearly.

    Args:
        column: Its place among the columns, from 0.
        name: Its coefficient is the parameter `"mean.<name>"`; by default the column's number.
        levels: For a factor, the codes that the column may hold, or a mapping from labels to codes.
            Each level after the first has a coefficient `"mean.<name>=<label>"`.
        coefficient: The stated value; for a factor, one for each level after the first.
            If it is left at 0, and is neither fitted nor unknown, a verdict comes with a warning.
        reference: The column's values among the candidates or the data, (N,). They scale the
            prior of a coefficient that is `"any"` in only some rivals.

    Examples:
        >>> soil = td.Covariate(1, "soil", levels={"clay": 0, "peat": 1}, coefficient=0.4)
        >>> model = td.Model(td.matern(1.5), coordinates=1, covariates=[soil])
        >>> model.hyperparameters["mean.soil=peat"]
        0.4
    """

    column: int
    name: str | None = None
    _: KW_ONLY
    levels: Sequence[float] | Mapping[str, float] | None = None
    coefficient: Array = UNSTATED
    reference: Array | None = None

    _derived = ("column", "name", "levels", "coefficient", "reference")

    def _contents(self) -> dict[str, Any]:
        return without_unstated({name: getattr(self, name) for name in self._derived})


class Regressor(NamedTuple):
    """One column of the trend's design matrix."""

    parameter: str
    column: int
    level: float | None
    """The code that it indicates; None for a number."""
    standard: tuple[float, float] | None = None
    """The regressor's mean and standard deviation among the candidates or the data."""
    is_stated: bool = True
    """Whether the caller has given its coefficient."""

    def __call__(self, points: Tensor) -> Tensor:
        """Return its values (..., n) at sites (..., n, d)."""
        return self._coded(column_of(points, self.column, f"the covariate of {self.parameter}"))

    def standardised(self, points: Tensor) -> Tensor:
        assert self.standard is not None
        return (self(points) - self.standard[0]) / self.standard[1]

    def with_reference(self, values: Tensor) -> "Regressor":
        """Return the regressor with `standard` taken from the column's values (N,)."""
        column = self._coded(values)
        return self._replace(standard=(column.mean().item(), column.std(correction=0).item()))

    def _coded(self, values: Tensor) -> Tensor:
        return values if self.level is None else (values == self.level).to(values.dtype)


class Factor(NamedTuple):
    name: str
    column: int
    codes: tuple[float, ...]

    def unseen(self, points: Tensor) -> Tensor:
        """Return where sites (..., n, d) have none of its levels, (..., n)."""
        values = column_of(points, self.column, f"the factor {self.name}")
        return ~torch.isin(values, values.new_tensor(self.codes))

    def complaint(self, points: Tensor, owner: str) -> str:
        codes = points[..., self.column][self.unseen(points)].unique().tolist()
        unseen, known = ([f"{code:g}" for code in listed] for listed in (codes, self.codes))
        return (
            f"the factor {self.name} of {owner} has no level {first_few(unseen, 5)}; "
            f"its levels are {first_few(known, 20)}"
        )


@dataclass(frozen=True, eq=False)
class CovariateMean(Mean):
    """A mean that is `base` plus each regressor times its coefficient."""

    constant: str
    base: Mean
    regressors: tuple[Regressor, ...]
    factors: tuple[Factor, ...]

    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        for factor in self.factors:
            if factor.unseen(points).any():
                raise ValueError(factor.complaint(points, owner))
        mean = self.base(points, values, owner)
        for regressor in self.regressors:
            mean = mean + at_each_site(values[regressor.parameter], points) * regressor(points)
        return mean

    def without(self, parameters: Sequence[str]) -> "CovariateMean":
        kept = tuple(term for term in self.regressors if term.parameter not in parameters)
        return replace(self, regressors=kept)


def declare_covariates(base: Mean, covariates: Any, declarations: Declarations) -> Mean:
    """Return `base` plus the trend in what a caller gives as `covariates`."""
    if isinstance(covariates, str) or not isinstance(covariates, Sequence):
        raise ValueError(f"covariates must list column numbers or Covariates, not {covariates!r}")
    regressors: list[Regressor] = []
    factors, columns = [], set()
    for entry in covariates:
        covariate = entry if isinstance(entry, Covariate) else Covariate(entry)
        column = as_count(covariate.column, "the column of a covariate", 0)
        name = str(column if covariate.name is None else covariate.name)
        if column in columns:
            raise ValueError(f"column {column} stands twice among the covariates")
        columns.add(column)
        terms: dict[str, float | None] = {name: None}
        if covariate.levels is not None:
            levels = _levels(covariate.levels, name)
            factors.append(Factor(name, column, tuple(levels.values())))
            terms = {f"{name}={label}": code for label, code in list(levels.items())[1:]}
        stated = as_tensor(covariate.coefficient, f"the coefficient of {name}", CPU).flatten()
        if len(stated) not in (1, len(terms)):
            raise ValueError(f"{name} has {len(terms)} coefficient(s), not {len(stated)}")
        is_stated = not isinstance(covariate.coefficient, _Unstated)
        for (term, code), value in zip(terms.items(), stated.expand(len(terms)), strict=True):
            parameter = declare_coefficient(term, value.item(), declarations)
            regressor = Regressor(parameter, column, code, is_stated=is_stated)
            if covariate.reference is not None:
                reference = as_tensor(covariate.reference, "reference", CPU)
                regressor = regressor.with_reference(reference)
            regressors.append(regressor)
    if not columns:
        return base
    return CovariateMean(base.constant, base, tuple(regressors), tuple(factors))


def regressors_of(mean: Mean) -> tuple[Regressor, ...]:
    return mean.regressors if isinstance(mean, CovariateMean) else ()


def _levels(stated: Any, name: str) -> dict[str, float]:
    what = f"the levels of {name}"
    if isinstance(stated, Mapping):
        levels = {str(label): as_number(code, f"each of {what}") for label, code in stated.items()}
        count = len(stated)
    else:
        codes = as_tensor(stated, what, CPU).flatten().tolist()
        levels, count = {f"{code:.15g}": code for code in codes}, len(codes)
    if not count or len(set(levels.values())) != count:
        raise ValueError(f"{what} must be one or more different codes, not {stated!r}")
    return levels
