"""Starts for least squares: along each constant in turn, and scattered over all of them.

The first c of the k constants are linear and need no start.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.inference.constants import places_among
from torchdisc.inference.coordinates import with_column
from torchdisc.inference.fit_setup.slopes import BEND
from torchdisc.inference.maximum.least_squares import LeastSquares
from torchdisc.inference.sobol import sobol

_DECADES = 6  # A scan multiplies a constant by up to this power of ten, and divides it.
_HALVINGS, _MOST_HALVED = 10, 48
_OCTAVES = 64  # A jump is looked for within this many doublings of a constant's own value.
_SECTIONS, _NARROWINGS = 8, 10


class Centre(NamedTuple):
    """The points about which starts are placed, one for each of B fits."""

    x: Tensor
    """The constants, (B, k)."""
    sizes: Tensor
    """How far each constant that is not linear must move to change the mean's shape, (B, k − c)."""


def centre_at(problem: LeastSquares, x: Tensor, steps: Tensor, fits: Tensor) -> Centre:
    """Measure the constants x (B, k), given the steps (B, m) of their differences."""
    sizes = [steps / BEND / 2]
    for column in range(x.shape[-1])[problem.constants.stepped]:
        width = distances_to_jumps(problem, x, fits, column, 0).nan_to_num(0.0, 0.0).sum(0)
        sizes.append(width[:, None] / 2)
    return Centre(x, torch.cat(sizes, dim=-1))


def distances_to_jumps(
    problem: LeastSquares, x: Tensor, fits: Tensor, column: int, narrowings: int = _NARROWINGS
) -> Tensor:
    """Return how far a stepped constant of x (B, k) can fall and rise to no effect, (2, B).

    A distance is +inf where there is no jump on that side.
    """

    def work(part: slice) -> Tensor:
        curve, start = problem.curve(fits[part]), x[part]
        value, mean = start[:, column], curve(start)
        sides = x.new_tensor([-1.0, 1.0])[:, None]

        def first_change(offsets: Tensor) -> tuple[Tensor, Tensor]:
            moved = curve(with_column(start, column, value + sides * offsets))
            is_changed = (moved != mean).any(-1)
            after = torch.where(is_changed, offsets, torch.inf).amin(0)
            return torch.where(offsets < after, offsets, 0.0).amax(0), after

        octaves = torch.arange(-_OCTAVES + 12, _OCTAVES, 3, dtype=x.dtype, device=x.device)
        unit = torch.where(value == 0, 1.0, value.abs())
        before, after = first_change(octaves.exp2()[:, None, None] * unit.expand(2, -1))
        shares = torch.linspace(0, 1, _SECTIONS + 1, dtype=x.dtype, device=x.device)[:, None, None]
        for _ in range(narrowings):
            before, after = first_change(torch.lerp(before, after.nan_to_num(0.0, 0.0), shares))
        return after

    return in_chunks(work, len(x), 6 * _OCTAVES * problem.y.shape[-1], x.device, dim=1)


def wide_lines(problem: LeastSquares, centre: Centre, fits: Tensor, density: int) -> Tensor:
    """Return values (S, B, k − c) to scan for each constant that is not linear.

    It moves by its size and then by ever more, takes multiples of its value, stands between the
    sites, and crosses the range of its bounds. `density` says how finely.
    """
    first = problem.constants.linear.stop
    value, low, high = centre.x[:, first:], problem.low[fits, first:], problem.high[fits, first:]

    def spaced(start: float, stop: float, steps: int) -> Tensor:
        line = torch.linspace(start, stop, steps, dtype=value.dtype, device=value.device)
        return line[:, None, None]

    far = centre.sizes * density * spaced(1, 12, density // 2).exp2()
    multiples = 10 ** spaced(-_DECADES, _DECADES, 2 * density)
    multiples = multiples * torch.where(value == 0, centre.sizes, value)
    places = places_among(problem.constants.coordinates, problem.sites(fits), 3 * density)
    across = torch.where((high - low).isfinite(), low.lerp(high, spaced(0, 1, density)), value)
    lines = [even_lines(centre, range(density + 1)), value + far, value - far, across]
    lines += [multiples, -multiples[::2], places.T[..., None].expand(-1, *value.shape)]
    return torch.cat(lines)


def even_lines(centre: Centre, moves: range) -> Tensor:
    """Return values (S, B, k − c) that lie these numbers of sizes to either side of a centre."""
    value = centre.x[:, -centre.sizes.shape[-1] :]
    multiples = torch.arange(moves.start, moves.stop, device=value.device)
    offsets = multiples[:, None, None] * centre.sizes
    return torch.cat([value - offsets, value + offsets])


def scanned(
    problem: LeastSquares, x: Tensor, fits: Tensor, lines: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return the best `count` local minima (S, B, k) along single constants, and their squares.

    Each constant of x (B, k) that is not linear takes in turn its values in `lines` (L, B, k − c).
    """
    constants, kept, kept_squares = problem.constants, x[None][:0], x.T[:0]
    for column, line in enumerate(lines.unbind(-1), constants.linear.stop):
        line = line.clamp(problem.low[fits, column], problem.high[fits, column]).sort(0).values
        squares = _along(problem, x, fits, column, line)
        if column in constants.jumping:
            line, squares = _refined(problem, x, fits, column, line, squares)
        edge = torch.full_like(squares[:1], torch.inf)
        left, right = torch.cat([edge, squares[:-1]]), torch.cat([squares[1:], edge])
        if column >= constants.stepped.start:
            # No descent crosses a jump, so each level stretch is a basin of its own.
            is_basin = squares != left
        else:
            is_basin = (squares < left) & (squares <= right) & (line != x[:, column])
        line, squares = lowest(line, squares.masked_fill(~is_basin, torch.inf), count)
        joined = torch.cat([kept, with_column(x, column, line)])
        kept, kept_squares = lowest(joined, torch.cat([kept_squares, squares]), count)
    return kept, kept_squares


def scattered(
    problem: LeastSquares, centre: Centre, fits: Tensor, drawn: range, count: int
) -> tuple[Tensor, Tensor]:
    """Return the best `count` (S, B, k) of these members of a fixed sequence, and their squares.

    In each, a constant is multiplied, moved by its size, put between the sites, or left alone.
    """
    first, x = problem.constants.linear.stop, centre.x
    value, low, high = x[:, first:], problem.low[fits, first:], problem.high[fits, first:]
    uniform = sobol(drawn.stop, 2 * value.shape[-1], x.device)[drawn.start :, None]
    share, choice = uniform.chunk(2, dim=-1)
    signed = 2 * share - 1
    places = places_among(problem.constants.coordinates, problem.sites(fits), 64)
    placed = places[:, (share[:, 0] * places.shape[-1]).long()].transpose(0, 1)
    multiplied = value * 10 ** (3 * signed * signed.abs())
    moved = torch.where(choice < 0.8, value + centre.sizes * (4 * signed).sinh() / 2, placed)
    moved = torch.where(choice < 0.5, torch.where(choice < 0.07, -multiplied, multiplied), moved)
    is_across = (high - low).isfinite() & ((moved < low) | (moved > high) | (choice < 0.25))
    moved = torch.where(is_across, torch.lerp(low, high, share), moved)
    moved = torch.where(choice > 0.9, value, moved).clamp(low, high)
    trials = torch.cat([x[:, :first].expand(len(moved), -1, -1), moved], dim=-1)
    return lowest(trials, _squares_at(problem, trials, fits), count)


def lowest(points: Tensor, squares: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `count` of points (S, B, ...) with the least squares (S, B), and those."""
    squares, order = (sorted_[:count] for sorted_ in squares.sort(dim=0, stable=True))
    return points[order, torch.arange(order.shape[-1], device=order.device)], squares


def _refined(
    problem: LeastSquares, x: Tensor, fits: Tensor, column: int, line: Tensor, squares: Tensor
) -> tuple[Tensor, Tensor]:
    """Halve the lowest intervals of a sorted line (S, B) that hold a jump, and so may hold more."""
    for _ in range(_HALVINGS):
        level = squares[1:].minimum(squares[:-1])
        level = level.masked_fill(squares.diff(dim=0).abs() <= 1e-13 * level, torch.inf)
        count = min(problem.y.shape[-1], _MOST_HALVED)
        middles, _ = lowest((line[1:] + line[:-1]) / 2, level, count)
        line, order = torch.cat([line, middles]).sort(dim=0, stable=True)
        squares = torch.cat([squares, _along(problem, x, fits, column, middles)]).gather(0, order)
    return line, squares


def _along(problem: LeastSquares, x: Tensor, fits: Tensor, column: int, line: Tensor) -> Tensor:
    """Return the squares (S, B) with one constant of x (B, k) at each of the values (S, B)."""
    return _squares_at(problem, with_column(x, column, line), fits)


def _squares_at(problem: LeastSquares, trials: Tensor, fits: Tensor) -> Tensor:
    """Return the squares (S, B) at trials (S, B, k), whose linear constants are solved for."""
    return problem.profile(trials.flatten(0, 1), fits.repeat(len(trials)))[1].view(len(trials), -1)
