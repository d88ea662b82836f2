"""Rows whose meaning a correction has changed. Their stored units are kept, and no longer used."""

from torchdisc.criteria.base import Incremental, is_rule
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.integral.integrand import grid_axes
from torchdisc.inference.verdict import FittedRivals
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.runs.strategy import LOOKAHEAD
from torchdisc.study.file.building import RowRule, is_sequential
from torchdisc.study.plan.work import Plan

MARK = "_r"
"""The mark in a cell's name before the number of the last correction that concerns it."""

_CORRECTIONS = {
    1: "fits search shorter periods, and are charged only for what the data can determine",
    2: "every sequential rule predicts from the posterior of the unknown parameters",
    3: "equations are fitted and integrated more reliably, and cut alike where they are undefined",
    4: "a sampled evidence does not depend on its batch, and its first forecasts span the prior",
    5: "equally near candidates are taken in a fixed order when a run's field is drawn",
    6: "a sequential rule is told the variance that allows for a fitted mean",
}


def revision(
    problem: DesignProblem, fitted: FittedRivals | None, criterion: RowRule, paired: bool
) -> str:
    """Return the ending for the name of a cell, which is empty if no correction concerns it."""
    rivals = problem.rivals
    has_unknowns = any(rival.unknowns for rival in rivals)
    has_equations = any(rival.is_equation for rival in rivals)
    reads_predictions = isinstance(criterion, Incremental) and is_sequential(criterion)
    fits_a_mean = fitted and any(free.linear or free.constants for free in fitted.free)
    if fits_a_mean and (reads_predictions or criterion == LOOKAHEAD):
        return f"{MARK}6"
    fits_constants = fitted and (has_equations or any(free.constants for free in fitted.free))
    if fits_constants or (has_equations and has_unknowns):
        return f"{MARK}3"
    if has_unknowns:
        integrands = integrands_for(rivals, problem.all_sites)
        # Runs begin with a sample of the prior if there is a period, or more than three unknowns.
        is_sampled = is_sequential(criterion) and any(
            integrand.has_periods or len(integrand.unknowns.axes) > 3 for integrand in integrands
        )
        if is_sampled or not (is_sequential(criterion) or all(map(grid_axes, integrands))):
            return f"{MARK}4"
    entries = len(problem.candidates) * max(len(rivals[0].outputs), 1)
    has_neighbours = entries > (1200 if has_unknowns else 5000)
    if paired and is_sequential(criterion) and has_neighbours and any(r.has_kernel for r in rivals):
        return f"{MARK}5"
    # Mutual information has always read the posterior.
    if has_unknowns and reads_predictions and not is_rule(criterion, MUTUAL_INFORMATION):
        return f"{MARK}2"
    for free, count in zip(fitted.free, fitted.counts, strict=True) if fitted else ():
        has_period = any(parameter.role.is_cyclic for parameter in free.coordinates.parameters)
        if has_period or count < free.width - len(free.redundant):
            return f"{MARK}1"
    return ""


def ending_of(name: str) -> str:
    return "".join(name.partition(MARK)[1:])


def superseded(stored: Plan | None, plan: Plan) -> list[str]:
    """Return what to tell someone who runs `plan` on a folder that holds `stored`."""
    before = {cell.key: ending_of(cell.name) for cell in (stored.cells if stored else ())}
    rows: dict[str, dict[str, None]] = {}
    for cell in plan.cells:
        if (ending := ending_of(cell.name)) and before.get(cell.key, ending) != ending:
            rows.setdefault(ending, {})[cell.criterion] = None
    known = stored.code if stored else {}
    edited = [
        f"{target} has changed since the last run, so its rows take no units from that run"
        for target, digest in plan.code.items()
        if known.get(target, digest) != digest
    ]
    return edited + [
        f"the rows of {', '.join(criteria)} were stored before a correction: now "
        f"{_CORRECTIONS[int(ending.removeprefix(MARK))]}. They are computed anew, and never pooled "
        "with the stored units, which stay in the folder"
        for ending, criteria in rows.items()
    ]
