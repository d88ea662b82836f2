"""From the criteria of a study file to what searches and runs take."""

import inspect
from typing import Any

import torch

from torchdisc.criteria import Ds, Range, WorstCase
from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.registry import as_criterion
from torchdisc.simulation.runs.strategy import Policy, RunRule, as_run_rule
from torchdisc.study.file.schema import CriterionSpec, RangeSpec
from torchdisc.study.file.user_code import named

RowRule = Static | RunRule


def build_criterion(spec: CriterionSpec) -> RowRule:
    given: Any = named(spec.imported) if spec.imported else spec.name
    if spec.imported and not isinstance(given, Static | Incremental):
        given = _as_function(given, spec)
    if given == "lookahead":
        given = as_run_rule(given)
    criterion = given if isinstance(given, RunRule) else as_criterion(given)
    roles = spec.model_dump(include={"interest", "nuisance"}, exclude_none=True)
    if roles:
        if not isinstance(criterion, Ds):
            raise ValueError(
                f"interest and nuisance belong to criterion 'ds', not {criterion.name!r}"
            )
        criterion = Ds(**roles)
    if spec.worst_case:
        if not isinstance(criterion, Static | Incremental):
            raise ValueError(f"worst_case is for static criteria, not {criterion.name!r}")
        parameters: dict[int | str, Any] = {
            model: dict(_varied(key, values) for key, values in own.items())
            for model, own in spec.worst_case.items()
        }
        criterion = WorstCase(criterion, parameters)
    if spec.sequential and isinstance(criterion, Static | Incremental):
        return as_run_rule(criterion)
    return criterion


def is_sequential(criterion: RowRule) -> bool:
    return (
        criterion.needs_y if isinstance(criterion, Incremental) else isinstance(criterion, RunRule)
    )


def _as_function(function: Any, spec: CriterionSpec) -> Any:
    """With two arguments it is a policy. With one it scores designs or, if sequential, sites."""
    if not callable(function) or isinstance(function, type):
        raise ValueError(
            f"{spec.imported} must be a policy, a criterion or a function; it is {function!r}"
        )
    signature = inspect.signature(
        function.forward if isinstance(function, torch.nn.Module) else function
    )
    try:
        signature.bind(None)
    except TypeError:
        return Policy(function, spec.title)
    return Incremental(function, name=spec.title) if spec.sequential else function


def _varied(key: str, values: RangeSpec | list[float]) -> tuple[str, Range | list[float]]:
    numbers = [values.low, values.high] if isinstance(values, RangeSpec) else values
    if key == "theta":
        if min(numbers, default=0) <= 0:
            raise ValueError(f"theta must be positive, not {numbers}")
        key, numbers = "lengthscale", [1 / theta for theta in reversed(numbers)]
    return key, Range(*numbers) if isinstance(values, RangeSpec) else numbers
