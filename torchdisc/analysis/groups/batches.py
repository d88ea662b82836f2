"""Sorting groups into batches of similar length, and weighing each batch at once."""

import bisect
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchdisc._checks import without_gradients
from torchdisc._memory import asking_once
from torchdisc._progress import progress
from torchdisc.analysis.comparison import Group, Weighing, weigh
from torchdisc.analysis.groups.group import GroupVerdict, collecting_warnings
from torchdisc.analysis.integration import widened_evidence, widened_process
from torchdisc.gaussian.solvers import likelihood_kind
from torchdisc.inference.integral.effort import LARGE_ERROR
from torchdisc.inference.integral.evidence import evidence, integrands_for
from torchdisc.inference.integral.integrand import Evidence, Integrand, grid_axes
from torchdisc.inference.maximum.aliases import report_aliases
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.tuples import take
from torchdisc.inference.posterior.fitted import RivalFit
from torchdisc.inference.posterior.rival import MOST_PLACED
from torchdisc.inference.posterior.state import PosteriorState, leaves_nothing_over, trend_basis
from torchdisc.inference.verdict import USUAL_THRESHOLD, FittedRivals, Fitting, alike, posterior
from torchdisc.models.hyperparameters.parameters import Role
from torchdisc.models.hyperparameters.priors import UniformPrior
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.padding import padded
from torchdisc.models.process import GaussianProcess

_LONGEST = 1.25  # The longest of a batch, over the shortest.
_STEPS = (150, 200, 500, 600, 1200)  # The sizes at which a method or its tolerance changes.
_MOST_GROUPS, _MOST_ROWS = 128, 50_000
_NOT_TELLING = "the values are constant, or too few for what is fitted, so they name no winner"
_DOUBTS = ("stopped short of a maximum", "reached its highest maximum only once")


def sorted_into_batches(sizes: Sequence[int], most: int = _MOST_GROUPS) -> list[list[int]]:
    """Return the numbers of the groups that have these sizes, in batches, the longest first."""
    batches: list[list[int]] = []
    for group in sorted(range(len(sizes)), key=lambda group: -sizes[group]):
        size, batch = sizes[group], batches[-1] if batches else []
        longest = sizes[batch[0]] if batch else 0
        is_near = bisect.bisect_left(_STEPS, size) == bisect.bisect_left(_STEPS, longest)
        has_room = 0 < len(batch) < min(most, _MOST_ROWS // max(longest, 1))
        if has_room and is_near and longest <= _LONGEST * size + 4:
            batch.append(group)
        else:
            batches.append([group])
    return batches


def are_batched(rivals: Sequence[GaussianProcess], is_fitted: bool) -> bool:
    """Say whether groups can share the work. If not, each is probed and searched by itself."""
    integrands = [Integrand(rival, rival.unknowns or Unknowns(), 0) for rival in rivals]
    return not any(
        each.process.outputs or not each.has_a_plain_mean or (each.has_periods and not is_fitted)
        for each in integrands
    )


@without_gradients
@asking_once()
def weigh_each(
    groups: Sequence[Callable[[], Group]], with_reports: bool = False
) -> list[GroupVerdict | ValueError]:
    """Prepare and weigh groups of similar length. One that fails gets its error.

    If their reports will all be wanted, what those need is kept and not computed again.
    """
    found: dict[int, GroupVerdict | ValueError] = {}
    remarks: list[list[str]] = [[] for _ in groups]
    kinds: dict[Hashable, dict[int, Group]] = {}
    for number, prepare in enumerate(groups):
        try:
            with collecting_warnings(remarks[number]):
                group = prepare()
            kinds.setdefault(_kind(group) or number, {})[number] = group
        except ValueError as error:
            found[number] = error
    with progress(lambda _: None):
        for kind in kinds.values():
            for number, verdict in zip(kind, _weighed([*kind.values()], with_reports), strict=True):
                if isinstance(verdict, GroupVerdict):
                    verdict.remarks[:0] = remarks[number]
                found[number] = verdict
    return [found[number] for number in range(len(groups))]


def _kind(group: Group) -> Hashable:
    """Return what groups must share to be one batch; None for one that stands alone."""
    if not are_batched(group.rivals, bool(group.procedure.fitting)):
        return None
    pads = _pays_to_pad(group)

    def priors(rival: GaussianProcess) -> Hashable:
        """Ranges may differ, but for the noise's, along which a grid shares its nodes."""
        unknowns = rival.unknowns or Unknowns()
        axes = (
            axis[:2]
            if pads
            and type(axis.prior) is UniformPrior
            and rival.parameters[axis.parameter].role is not Role.NOISE
            else axis
            for axis in unknowns.axes
        )
        return *axes, *unknowns.flat, unknowns.any_scale

    return 0 if pads else len(group.y), *(
        (id(rival.kernel), priors(rival), *(effect.standard for effect in rival.effects))
        for rival in group.rivals
    )


def _pays_to_pad(group: Group) -> bool:
    """Say whether to batch unequal groups. A CPU's short cuts for large matrices take no fillers.

    Those serve fits and samples, whose time goes on arithmetic whatever their batch.
    """

    def is_cheap(rival: GaussianProcess) -> bool:
        if not likelihood_kind(rival, group.x, math.inf).allows_matrices:
            return True
        integrand = Integrand(rival, rival.unknowns or Unknowns(), 0)
        return not group.procedure.fitting and grid_axes(integrand) is not None

    return not group.x.is_cpu or all(map(is_cheap, group.rivals))


def _weighed(groups: list[Group], with_reports: bool) -> Sequence[GroupVerdict | ValueError]:
    """Weigh groups of one kind. A batch that fails is halved, until the culprit stands alone."""
    if len(groups) == 1:
        return [_alone(groups[0], with_reports)]
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            fits = groups[0].procedure.fitting
            return _by_fits(groups, fits) if fits else _by_evidence(groups, with_reports)
    except (ValueError, UserWarning):
        halves = groups[: len(groups) // 2], groups[len(groups) // 2 :]
        return [verdict for half in halves for verdict in _weighed(half, with_reports)]


def _alone(group: Group, with_reports: bool) -> GroupVerdict | ValueError:
    remarks: list[str] = []
    try:
        with collecting_warnings(remarks):
            state = group.posterior()
    except ValueError as error:
        return error
    log_evidence, errors = state.reported[:, 0], state.error[:, 0].tolist()
    probabilities = posterior(group.prior, log_evidence).tolist()
    remarks += _large_errors(group, errors)
    if state.fitted:
        fits = [rival.fits for rival in state.rivals if isinstance(rival, RivalFit)]
        return _of_fits(group, state.fitted, fits, remarks, partial(weigh, *group, state))
    # A sample is too large to keep for every group, and is drawn again.
    report = partial(weigh, *group, state if with_reports else None)
    winner = _winner(probabilities, group)
    return GroupVerdict(probabilities, log_evidence.tolist(), errors, winner, remarks, report)


def _stacked(groups: Sequence[Group]) -> tuple[list[GaussianProcess], Tensor, Tensor]:
    rivals, _, _, x, y = zip(*groups, strict=True)
    return padded(rivals, x, y)


def _by_evidence(groups: list[Group], with_reports: bool) -> list[GroupVerdict]:
    (rivals, points, y), procedure = _stacked(groups), groups[0].procedure
    integrands = integrands_for(rivals, points[0])
    for integrand in integrands:
        integrand.require_sites(min(len(group.y) for group in groups))
    if leaves_nothing_over(integrands[0], points, y):
        raise ValueError("some group does not vary")

    def integrated(rows: slice, nodes: int) -> list[Evidence]:
        data, precision = (points[rows], y[rows, None]), procedure.precision
        return [evidence(one, *data, nodes=nodes, precision=precision) for one in integrands]

    def report(row: int) -> Weighing:
        if not procedure.integrates:
            return weigh(*groups[row])
        if reports:
            return weigh(*groups[row], *reports[row])
        own = integrated(slice(row, row + 1), MOST_PLACED)
        return weigh(*groups[row], groups[row].posterior(own))

    keeps = with_reports and procedure.integrates
    found = integrated(slice(None), MOST_PLACED if keeps else 0)
    reports = _for_reports(groups, found) if keeps else []
    logs = torch.stack([each.log for each in found]) - trend_basis(integrands[0], points)[1]
    by_rival = posterior(groups[0].prior, logs), logs, torch.stack([each.error for each in found])
    probabilities, log_evidence, errors = (member.T.tolist() for member in by_rival)
    verdicts = []
    for row, group in enumerate(groups):
        numbers = probabilities[row], log_evidence[row], errors[row]
        winner, remarks = _winner(probabilities[row], group), _large_errors(group, errors[row])
        verdicts.append(GroupVerdict(*numbers, winner, remarks, partial(report, row)))
    return verdicts


def _for_reports(
    groups: Sequence[Group], found: Sequence[Evidence]
) -> list[tuple[PosteriorState, list[Evidence | None]]]:
    """Return each group's posterior, and its evidences under wider ranges, batched in turn."""
    states = [
        group.posterior([take(each, slice(row, row + 1)) for each in found])
        for row, group in enumerate(groups)
    ]
    wider: list[list[Evidence | None]] = [[None] * len(found) for _ in groups]
    for index in range(len(found)):
        processes = (widened_process(state.rivals[index], state.design.size) for state in states)
        if not (wanted := {row: [process] for row, process in enumerate(processes) if process}):
            continue
        x, y = zip(*(groups[row][-2:] for row in wanted), strict=True)
        (process,), *data = padded(list(wanted.values()), x, y)
        together = widened_evidence(process, data[0], data[1], groups[0].procedure.precision.seed)
        for place, row in enumerate(wanted):
            wider[row][index] = take(together, slice(place, place + 1))
    return list(zip(states, wider, strict=True))


def _by_fits(groups: list[Group], fitting: Fitting) -> list[GroupVerdict]:
    rivals, points, y = _stacked(groups)
    pairs = zip(fitting.requests, rivals, strict=True)
    fitting = replace(fitting, requests=[replace(asked, process=rival) for asked, rival in pairs])
    verdicts = {}
    for rows in alike(rivals, fitting, points):
        fitted = fitting.at(points[rows])
        if any(free.constants for free in fitted.free):
            raise ValueError("least squares takes no fillers")
        fits = fitted.fit(points[rows], y[rows, None])
        for place, row in enumerate(rows.tolist()):
            group, own = groups[row], [take(fit, slice(place, place + 1)) for fit in fits]
            verdicts[row] = _of_fits(group, fitted, own, [], partial(_report_on_fits, group, own))
    return [verdicts[row] for row in range(len(groups))]


def _of_fits(
    group: Group,
    fitted: FittedRivals,
    fits: Sequence[Fits],
    remarks: list[str],
    report: Callable[[], Weighing],
) -> GroupVerdict:
    """Return the verdict of one fit of each rival."""
    y = group.measured[1]
    reported = fitted.reported(torch.cat([fit.log_likelihood for fit in fits]), len(y))
    probabilities = posterior(group.prior, reported).tolist()
    with collecting_warnings(remarks):
        for free, fit in zip(fitted.free, fits, strict=True):
            report_aliases(free, fit)
            flags = zip(_DOUBTS, (fit.failed, fit.unconfirmed), strict=True)
            remarks += [f"the fit of {free.process.label} {text}" for text, flag in flags if flag]
    winner = _winner(probabilities, group)
    if not fitted.is_telling(y):
        winner, remarks = None, [_NOT_TELLING]
    return GroupVerdict(
        probabilities, reported.tolist(), [0.0] * len(fits), winner, remarks, report
    )


def _report_on_fits(group: Group, fits: Sequence[Fits]) -> Weighing:
    assert group.procedure.fitting
    x, y = group.x[None], group.y[None]
    fitted = group.procedure.fitting.at(x)
    return weigh(*group, PosteriorState.from_fits(fitted, fits, group.prior, x, y))


def _large_errors(group: Group, errors: list[float]) -> list[str]:
    return [
        f"the log evidence of {rival.label} has an error of {error:.2g}"
        for rival, error in zip(group.rivals, errors, strict=True)
        if error > (group.procedure.precision.tolerance or LARGE_ERROR)
    ]


def _winner(probabilities: list[float], group: Group) -> int | None:
    highest = max(probabilities)
    is_decided = highest >= (group.procedure.threshold or USUAL_THRESHOLD)
    return probabilities.index(highest) if is_decided else None
