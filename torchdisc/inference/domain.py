"""Where an equation is defined, and what else callers must ask of equations alone.

Constants under which a law is NaN or infinite at a site cannot have given a measurement there.
For data, that is a likelihood of zero. A simulation takes it that all its sites can be measured,
so it keeps the prior to the constants that allow this, for the truths and the verdicts alike.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchdisc._checks import without_gradients
from torchdisc._memory import in_chunks
from torchdisc.inference.sobol import sobol
from torchdisc.models.equations.declare import has_same_equation
from torchdisc.models.process import GaussianProcess

MOST_UNDEFINED = 0.05
"""A rival has no forecast at a site where it is undefined under more of its posterior than this."""

_FEW, _USUAL, _MANY = 64, 4096, 2**16  # Values from a prior, at which a law is tried.


def undefined_share(process: GaussianProcess, points: Tensor, count: int = _USUAL) -> Tensor:
    """Return the share (...) of the prior that leaves a law undefined at any of (..., n, d)."""
    return undefined_somewhere(process, _values(process, count, points), points).double().mean(-1)


def measurable(
    rivals: Sequence[GaussianProcess],
    candidates: Tensor,
    informed: Sequence[GaussianProcess] | None = None,
) -> Tensor:
    """Return which candidates (N, d) every rival has a value at, (N,), and warn of the others.

    `informed` are the rivals with their posteriors, if there are data in hand. A candidate then
    needs a forecast. Without data, only those are left out that nearly all of a prior rules out.
    """
    is_kept = torch.ones_like(candidates[:, 0], dtype=torch.bool)
    most = MOST_UNDEFINED if informed else 1 - MOST_UNDEFINED
    for rival in (rival for rival in informed or rivals if rival.is_equation):
        rows = _mostly_undefined(rival, candidates, most)
        if len(rows) == len(candidates):
            raise ValueError(
                f"the mean of {rival.label} {rival.undefined_phrase} at every candidate, under its "
                "stated constants or too many of its likely ones; check it, and the candidates"
            )
        if len(rows):
            warnings.warn(
                f"{rival.label} {rival.undefined_phrase} at {site_names(rival, candidates[rows])}, "
                f"so {'that candidate' if len(rows) == 1 else 'those candidates'} cannot be chosen",
                stacklevel=1,
            )
        is_kept[rows] = False
    if not is_kept.any():
        raise ValueError("at every candidate, the mean of some model is NaN or infinite")
    return is_kept


def without_forecast(informed: Sequence[GaussianProcess], sites: Tensor) -> Tensor:
    """Return where, of sites (N, d), some rival is undefined under too much of its posterior."""
    is_lost = torch.zeros_like(sites[:, 0], dtype=torch.bool)
    for rival in informed:
        if rival.is_equation:
            is_lost[_mostly_undefined(rival, sites, MOST_UNDEFINED)] = True
    return is_lost


def undefined_anywhere(processes: Sequence[GaussianProcess], sites: Tensor) -> bool:
    """Say whether any of the processes is undefined at one of sites (N, d), under any values."""
    return any(undefined_share(process, sites) for process in processes if process.is_equation)


def undefined_at(rivals: Sequence[GaussianProcess], sites: Tensor) -> Tensor | None:
    """Return where, of sites (B, P, d), some rival is undefined at its present constants, (B, P).

    It is None if no rival can be.
    """
    laws = [rival.unchecked() for rival in rivals if rival.is_equation]
    if not laws:
        return None
    means = torch.broadcast_tensors(*(law.mean(law.entries(sites.detach())) for law in laws))
    return ~torch.stack(means).isfinite().unflatten(-1, (sites.shape[-2], -1)).all(-1).all(0)


def has_domain(process: GaussianProcess) -> bool:
    """Say whether this rival's mean can be NaN or infinite at a site."""
    return process.is_equation


def may_be_undefined(rivals: Sequence[GaussianProcess]) -> bool:
    """Say whether it depends on its unknown constants where some rival is defined."""
    return any(rival.is_equation and rival.unknowns for rival in rivals)


def adjusted_constants(process: GaussianProcess, count: int) -> int:
    """Return how many of `count` values that were chosen to suit the data its checks allow for.

    An equation's constants each take up a residual. The checks of a field hold the model fixed.
    """
    return count if process.is_equation else 0


def site_names(rival: GaussianProcess, sites: Tensor) -> str:
    """Name the first few of the sites (N, ·) and count the rest, for a message."""
    columns = len(rival.input_names) or None
    named = [
        f"({', '.join(f'{value:g}' for value in site)})" for site in sites[:4, :columns].tolist()
    ]
    more = f" and {len(sites) - len(named):,} more" if len(sites) > len(named) else ""
    return ", ".join(named) + more


def defined_at(
    rivals: Sequence[GaussianProcess],
    sites: Tensor,
    informed: Sequence[GaussianProcess] | None = None,
) -> list[GaussianProcess]:
    """Keep the rivals' priors to the constants that are defined at all sites (N, d).

    `informed` are the same rivals with their posteriors, if there are data in hand. Each prior is
    then rescaled so that the rivals' probabilities given those data stay what they were.
    """
    found = list(rivals)
    for index, (rival, belief) in enumerate(zip(rivals, informed or rivals, strict=True)):
        if not (rival.is_equation and rival.unknowns and rival.unknowns.axes and len(sites)):
            continue
        if rival.unknowns.domain is not None or not (deciding := _deciding(belief, sites)):
            continue
        share = undefined_share(belief, sites[deciding], _MANY).item()
        belief_name = "posterior" if informed else "prior"
        warn_of_cut(rival, share, belief_name, site_names(rival, sites[deciding]))
        domain = rival.entries(sites[deciding]).detach()
        unknowns = replace(rival.unknowns, domain=domain, defined_share=1 - share)
        found[index] = replace(rival, unknowns=unknowns)
    return found


def defined_draws(
    process: GaussianProcess, draws: dict[str, Tensor], sites: Tensor
) -> dict[str, Tensor]:
    """Return those of the posterior draws (S, k) under which it is defined at all sites (N, d)."""
    if not process.is_equation:
        return draws
    means = process.with_values(draws).mean(process.entries(sites)[None])
    if not (is_defined := means.isfinite().all(-1)).any():
        raise ValueError(f"{process.label} is NaN or infinite at some site, given the data")
    return {name: values[is_defined.expand(len(values))] for name, values in draws.items()}


def counterpart(process: GaussianProcess, rivals: Sequence[GaussianProcess]) -> int | None:
    """Return the position of the one rival with this equation, or else of the law of this name."""
    laws = {index: rival for index, rival in enumerate(rivals) if rival.is_equation}
    same = [index for index, law in laws.items() if has_same_equation(law, process)]
    if len(same) != 1:
        same = [index for index, law in laws.items() if law.name == process.name]
    return same[0] if len(same) == 1 else None


def without_domain(rival: GaussianProcess) -> GaussianProcess:
    """Return the rival with its prior as it was stated."""
    if not rival.unknowns or rival.unknowns.domain is None:
        return rival
    return replace(rival, unknowns=replace(rival.unknowns, domain=None, defined_share=1.0))


def within_the_domain(process: GaussianProcess, count: int, like: Tensor) -> Tensor:
    """Return up to `count` points u (K, p), spread over what is kept of the prior."""
    if not process.unknowns or (domain := process.unknowns.domain) is None:
        return _values(process, count, like)
    u = _values(process, 2 ** math.ceil(math.log2(count / process.unknowns.defined_share)), like)
    return u[~undefined_somewhere(process, u, domain)][:count]


def warn_of_cut(
    process: GaussianProcess, share: float, belief: str = "prior", where: str = "some site"
) -> None:
    """Say that a simulation leaves out this share of a prior, or refuse if it is nearly all."""
    told = (
        f"{process.label} {process.undefined_phrase} at {where} under {share:.1%} of its {belief}"
    )
    if share > 0.99:
        raise ValueError(
            f"{told}, so no truth can be drawn from it; narrow the priors or the sites"
        )
    warnings.warn(
        f"{told}. Every site is taken to be measurable, so only the rest is simulated, and "
        "verdicts are reached under that too. To plan as you will analyse, narrow the priors or "
        "the sites",
        stacklevel=1,
    )


def _mostly_undefined(process: GaussianProcess, sites: Tensor, most: float) -> Tensor:
    """Return the rows of sites (N, d) at which more than this share of the prior is undefined."""
    few, many = (_values(process, count, sites) for count in (_FEW, _USUAL))
    rows = (_by_site(process, few, sites) > most / 4).nonzero()[:, 0]
    return rows[_by_site(process, many, sites[rows]) > most]


def _deciding(process: GaussianProcess, sites: Tensor) -> list[int]:
    """Return the rows of a few of sites (N, d) that rule out the same values as all do."""
    # Most laws are defined everywhere, and a share too small to show here changes no verdict.
    if not undefined_somewhere(process, _values(process, 4 * _FEW, sites), sites).any():
        return []
    values, chosen = _values(process, _USUAL, sites), []
    left = values[undefined_somewhere(process, values, sites)]
    while len(left):
        chosen.append(best := int(_by_site(process, left, sites).argmax()))
        if not (is_ruled_out := undefined_somewhere(process, left, sites[best, None])).any():
            break  # A solver that fails in one batch need not fail in another.
        left = left[~is_ruled_out]
    return chosen


def _values(process: GaussianProcess, count: int, like: Tensor) -> Tensor:
    """Return points u (K, p) spread over the prior; one with no coordinates if all is known."""
    if not (process.unknowns and process.unknowns.axes):
        return like.new_zeros(1, 0)
    return process.unknowns.quantile(sobol(count, len(process.unknowns.axes), like.device))


def undefined_somewhere(process: GaussianProcess, u: Tensor, points: Tensor) -> Tensor:
    """Return which values (K, p) leave the law undefined somewhere in (..., n, d), as (..., K)."""
    entries = process.entries(points.detach())

    def work(part: slice) -> Tensor:
        return _is_undefined(process, u[part], entries).any(-1)

    return in_chunks(work, len(u), 16 * entries[..., 0].numel(), points.device, dim=-1)


def _by_site(process: GaussianProcess, u: Tensor, sites: Tensor) -> Tensor:
    """Return the share (N,) of values (K, p) that leave the law undefined at each site (N, d)."""
    width = max(len(process.outputs), 1)

    def work(part: slice) -> Tensor:
        found = _is_undefined(process, u, process.entries(sites[part].detach()))
        return found.unflatten(-1, (part.stop - part.start, width)).any(-1).double().mean(0)

    return in_chunks(work, len(sites), 16 * width * len(u), sites.device, dim=-1)


@without_gradients
def _is_undefined(process: GaussianProcess, u: Tensor, entries: Tensor) -> Tensor:
    """Say where the mean is no number under values (K, p) at entries (..., n, ·): (..., K, n)."""
    means = process.at(u).unchecked().mean(entries.unsqueeze(-3))
    return ~means.isfinite().expand(*entries.shape[:-2], len(u), -1)
