"""The least sum of squares of a mean: rounds of descents, until they find nothing lower."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.constants import MODERATE, moderate_range
from torchdisc.inference.fit_setup.slopes import calibrated, first_steps
from torchdisc.inference.maximum.climbing import NO_SEARCH, Effort
from torchdisc.inference.maximum.least_squares import Descent, LeastSquares, descend
from torchdisc.inference.maximum.scanning import (
    centre_at,
    distances_to_jumps,
    even_lines,
    scanned,
    scattered,
    wide_lines,
)
from torchdisc.inference.maximum.tuples import concatenated, put, take

# These are shares of the sum of squares.
_ROUGHLY, _EXACTLY, _TIED = 1e-9, 1e-14, 1e-7
# These are shares of the mean square: twice the differences in log-likelihood that a climb goes by.
_SAME_HEIGHT, _CONVERGED = 0.01, 2e-3
_EXPLORING = 60  # The most steps of a descent that only has to show its basin.
_MOST_ROUNDS = 12
_FEW = 8
_WIDENINGS = 16
_NEAR_ZERO = 1e-4  # An estimate pressed below this share of its stated value may change sign.


class Solution(NamedTuple):
    """The outcome of B searches."""

    x: Tensor
    """The constants, (B, k)."""
    failed: Tensor
    """Where the last descent stopped short of a minimum, (B,)."""
    unconfirmed: Tensor
    """Where descents ended at different minima, and only one of them at the lowest, (B,)."""


def search(problem: LeastSquares, starts: Tensor, effort: Effort) -> Solution:
    """Descend from the starts (S, B, k), and from as many others as the effort allows.

    With no effort, only the first start is followed. The last holds the stated constants. Among
    equally low minima, such as those that differ by the order of two terms, the nearest is taken.

    A caller's function is searched at moderate values, whose range grows where the best point
    presses on it.
    """
    if not (guarded := problem.constants.guarded):
        return _search(problem, starts, effort)
    stated, ends = starts[-1], torch.stack([problem.low, problem.high])
    lows, highs = moderate_range(starts, problem.low, problem.high)
    is_open, outward = torch.zeros_like(ends, dtype=torch.bool), ends.sign()
    is_open[..., guarded] = ends[..., guarded].isinf()
    ends = torch.where(is_open, torch.stack([lows.amin(0), highs.amax(0)]), ends)
    fits, now = torch.arange(len(stated), device=stated.device), effort
    before = torch.full_like(stated[:, 0], torch.inf)
    for _ in range(_WIDENINGS):
        within = replace(problem, low=ends[0], high=ends[1])
        solution = _search(within, starts, now)
        squares = within.profile(solution.x, fits)[1]
        # Without a gain, a constant that tends to infinity would be followed for ever.
        has_gained = squares < before * (1 - _ROUGHLY)
        is_pressed = is_open & (solution.x == ends) & has_gained[:, None]
        if not is_pressed.any() and now is effort:
            break
        inward = torch.where(ends.abs() < _NEAR_ZERO * stated.abs(), -ends, ends / MODERATE)
        wider = torch.where(ends * outward > 0, ends * MODERATE, inward)
        ends, before = torch.where(is_pressed, wider, ends), squares
        # The best point is followed until it is free, and then the search is repeated in full.
        starts, now = torch.stack([solution.x, stated]), NO_SEARCH if is_pressed.any() else effort
    return solution._replace(failed=solution.failed | is_pressed.any(0).any(-1))


def _search(problem: LeastSquares, starts: Tensor, effort: Effort) -> Solution:
    """Search as `search` does, but only between the problem's bounds."""
    constants, stated = problem.constants, starts[-1]
    fits = torch.arange(len(stated), device=stated.device)
    never = torch.zeros_like(fits, dtype=torch.bool)
    if constants.linear.stop == stated.shape[-1]:
        x, squares = problem.profile(stated, fits)
        return Solution(x, squares.isinf(), never)
    solved = problem.profile(stated, fits)[0]
    steps = calibrated(problem.curve(fits), solved, constants.smooth, problem.low, problem.high)
    x, unconfirmed = starts[0], never
    if any(effort.climbs):
        best, unconfirmed = _explored(problem, starts, solved, steps, effort)
        x, steps = best.x, best.steps
    best, failed = _finished(problem, x, steps, effort.evaluations)
    return Solution(_between_jumps(problem, best.x), failed, unconfirmed)


def _explored(
    problem: LeastSquares, starts: Tensor, solved: Tensor, steps: Tensor, effort: Effort
) -> tuple[Descent, Tensor]:
    """Return the best ends, and where they are unconfirmed.

    The first round looks about the stated constants, and the others mostly about the best so far.
    """
    stated, n = starts[-1], problem.y.shape[-1]
    fits = torch.arange(len(stated), device=stated.device)
    origin = centre = centre_at(problem, solved, steps, fits)
    # Beyond a few constants, as in a network, the same number of trials is spread more thinly.
    searched = origin.sizes.shape[-1]
    count = 2 * effort.screened * min(searched, _FEW)
    density = max(2, effort.screened * min(searched, _FEW) // searched)
    patience = min(len(effort.climbs) - 1, 2)
    unimproved, hits, misses = (torch.zeros_like(fits) for _ in range(3))
    best: Descent | None = None
    for round_ in range(_MOST_ROUNDS):
        kept = -(-effort.climbs[min(round_, len(effort.climbs) - 1)] // 3)
        drawn = range(round_ * count, (round_ + 1) * count)
        lines = wide_lines(problem, centre, fits, density)
        found = [scanned(problem, centre.x, fits, lines, kept)]
        about_stated = take(origin, fits)
        found.append(scattered(problem, about_stated, fits, drawn, kept))
        if round_:
            found.append(scattered(problem, centre, fits, drawn, kept))
        if 0 < round_ < 3:
            # Ever further out, for the narrow peaks of a frequency. Its nearest alias comes first.
            moves = range(density * 4 ** (round_ - 1), density * 4**round_)
            lines = even_lines(about_stated, moves)
            found.append(scanned(problem, about_stated.x, fits, lines, kept))
        trials, squares = map(torch.cat, zip(*found, strict=True))
        trials = trials.masked_fill(squares.isinf().unsqueeze(-1), torch.nan)
        trials = trials if round_ else torch.cat([starts, trials])
        ends = _descents(problem, trials, steps[fits], fits)

        least = ends.squares.amin(0)
        if best is None:
            before = torch.full_like(least, torch.inf)
            best = _best_of(problem, ends, stated, len(starts))
        else:
            before = best.squares[fits]
            contest = concatenated(take(best, (None, fits)), ends)
            put(best, fits, _best_of(problem, contest, stated[fits]))
        level = least.minimum(before) * (1 + _SAME_HEIGHT / n) + best.rounding[fits]
        is_hit, is_better = ends.squares <= level, before > level
        misses[fits] += (ends.squares.isfinite() & ~is_hit).sum(0) + is_better * hits[fits]
        hits[fits] = hits[fits] * ~is_better + is_hit.sum(0)
        unimproved[fits] = (unimproved[fits] + 1) * ~is_better
        # Descents that all agree, from wherever they began, need only one more round.
        is_settled = unimproved[fits] >= torch.where(misses[fits] > 0, patience, min(patience, 1))
        if not len(fits := fits[~is_settled]):
            break
        centre = centre_at(problem, best.x[fits], best.steps[fits], fits)
    assert best is not None
    return best, (misses > 0) & (hits == 1)


def _descents(problem: LeastSquares, starts: Tensor, steps: Tensor, fits: Tensor) -> Descent:
    """Descend roughly from starts (S, B, k); each member of the result leads with (S, B)."""
    smooth = starts[..., problem.constants.smooth]
    steps = torch.minimum(steps, first_steps(smooth).nan_to_num(torch.inf)).flatten(0, 1)
    fits = fits.repeat(len(starts))
    ends = descend(problem, starts.flatten(0, 1), steps, fits, _ROUGHLY, _EXPLORING)
    return Descent(*(member.unflatten(0, (len(starts), -1)) for member in ends))


def _best_of(problem: LeastSquares, ends: Descent, stated: Tensor, favoured: int = 1) -> Descent:
    """Return the lowest of ends (S, B).

    Among equals, that is the one whose smooth constants keep most signs of `stated` (B, k), then
    one of the first `favoured`, and then the nearest.
    """
    least = (ends.squares * (1 + _TIED) + ends.rounding).amin(0)
    distance = ((ends.x - stated) / (ends.x.abs() + stated.abs())).nan_to_num(0.0).square().mean(-1)
    distance[:favoured] = 0
    distance = distance / 2 + (ends.x * stated < 0)[..., problem.constants.smooth].sum(-1)
    index = distance.masked_fill(ends.squares > least, torch.inf).argmin(0)
    fits = torch.arange(len(stated), device=stated.device)
    return take(ends, (index, fits))


def _finished(
    problem: LeastSquares, x: Tensor, steps: Tensor, limit: int
) -> tuple[Descent, Tensor]:
    """Descend to the end from x (B, k), and say where that stopped short (B,)."""
    fits, n = torch.arange(len(x), device=x.device), problem.y.shape[-1]

    def is_short(ends: Descent) -> Tensor:
        return ~(ends.gain <= _CONVERGED / n * ends.squares + ends.rounding) | ends.squares.isinf()

    best = descend(problem, x, steps, fits, _EXACTLY, limit)
    if len(rows := (~best.is_stopped).nonzero().squeeze(-1)):
        more = descend(problem, best.x[rows], best.steps[rows], rows, _EXACTLY, limit)
        # So many steps for so little show a limit that is approached but never reached.
        is_creeping = best.squares[rows] < more.squares * (1 + _CONVERGED / n / 10)
        put(best, rows, more._replace(is_stopped=more.is_stopped | is_creeping))
    failed, count = is_short(best), best.steps.shape[-1]
    # A constant at a kink, at the edge of the mean's domain or on its way to infinity promises a
    # gain that no step delivers, and holds the others up. So each is held in turn.
    if count and len(rows := (failed & best.is_stopped).nonzero().squeeze(-1)):
        held = torch.eye(count, dtype=torch.bool, device=rows.device)
        repeated, held = rows.repeat(count), held.repeat_interleave(len(rows), 0)
        ends = descend(
            problem, best.x[repeated], best.steps[repeated], repeated, _EXACTLY, limit, held
        )
        ends = Descent(*(member.unflatten(0, (count, -1)) for member in ends))
        chosen = _best_of(problem, ends, best.x[rows])
        put(best, rows, chosen)
        is_lowest = ends.squares <= chosen.squares * (1 + _CONVERGED / n) + chosen.rounding
        failed[rows] = ~(is_lowest & ~is_short(ends)).any(0)
    return best, failed


def _between_jumps(problem: LeastSquares, x: Tensor) -> Tensor:
    """Put each stepped constant of x (B, k) in the middle of the stretch that fits as well."""
    fits = torch.arange(len(x), device=x.device)
    for column in range(x.shape[-1])[problem.constants.stepped]:
        value, (below, above) = x[:, column], distances_to_jumps(problem, x, fits, column)
        middle = (value - below).maximum(problem.low[:, column]) / 2
        middle = middle + (value + above).minimum(problem.high[:, column]) / 2
        moved = x.select_scatter(middle.where(middle.isfinite(), value), 1, column)
        before, after = problem.curve(fits)(torch.stack([x, moved]))
        x = torch.where((before == after).all(-1, keepdim=True), moved, x)
    return x
