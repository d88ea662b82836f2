"""How often a null model would itself give evidence against it as strong as the data's."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._checks import Array, as_count, warn_the_caller, without_gradients
from torchdisc._memory import asking_once, most_at_once
from torchdisc._progress import progress, step
from torchdisc._text import unknown
from torchdisc.analysis.comparison import Comparison, Weighing, checked_data, weigh
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.posterior.parameters import at_medians, even_draws
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.verdict import Procedure, VerdictRule
from torchdisc.models.model import ModelLike
from torchdisc.simulation.analysed import LIKELIHOODS, weigher
from torchdisc.simulation.rates import Count
from torchdisc.simulation.streams import Purpose, Stream, as_seed, block_for
from torchdisc.simulation.truths import Truth

MAX_DRAWS = 10_000_000

_BLOCK = 64
_VALUES_AT_ONCE, _MOST_AT_ONCE = 2**17, 4096
_FEWEST_PARAMETERS, _MOST_PARAMETERS = 256, 4096
# A larger model that falls back on the null gives one statistic, to the precision of a fit.
_TIE_OF_FITS, _TIE = 1e-4, 1e-9
_NOTABLE_SHARE = 0.05


@dataclass(frozen=True)
class Significance:
    """A test of one rival, the null, against the others."""

    p_value: Tensor
    """(1 + exceedances) / (1 + draws), so never below 1 / (1 + draws)."""
    stderr: Tensor
    """Its standard error, from the number of draws."""
    statistic: Tensor
    """The log odds of the other rivals together against the null, given the data."""
    simulated: Tensor
    """The same for each data set that was drawn from the null, (draws,)."""
    null: int
    """The null's place among the rivals."""
    failed: int
    """The number of those data sets in which a fit failed, or an evidence did not settle."""
    comparison: Comparison
    """What `compare` says of the data. Report its `caveats` with the p-value."""


@without_gradients
@asking_once()
def significance(
    models: Sequence[ModelLike],
    x: Array,
    y: Array,
    *,
    null: int | str = 0,
    draws: int = 10_000,
    seed: int = 0,
    fit: FitLike = None,
    prior: Array | None = None,
    reml: bool = False,
    verdict: VerdictRule = "bic",
    tolerance: float | None = None,
) -> Significance:
    """Simulate how often the null would give odds against itself as high as the data do.

    This is the posterior predictive p-value of Protassov and others (2002). Each data set is drawn
    at the same sites, with parameters from the null's posterior or at its fit, and is then analysed
    as the data were. So the p-value allows for the search over a period.

    Args:
        models: The rivals.
        x: The sites, (n, d).
        y: The observations, (n,); or (n, O) for several outputs, with NaN where one is missing.
        null: The rival to test, by its place or its name.
        draws: How many data sets to simulate.
        seed: Fixes the draws, and the random numbers of any sampled evidence.
        fit: What every rival estimates from the data, and from each simulated set.
        prior: The rivals' probabilities, (M,); equal by default.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.
        tolerance: As for `compare`, for the evidences of the data.

    Returns:
        A `Significance`.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> x, y = [[0.0], [0.2], [0.4], [0.6]], [0.1, 0.3, 0.45, 0.55]
        >>> test = td.significance(models, x, y, null=0, draws=10_000, seed=0)
        >>> round(test.statistic.item(), 1), round(test.p_value.item(), 3)
        (3.7, 0.003)
    """
    options: dict[str, Any] = {"fit": fit, "prior": prior, "reml": reml, "verdict": verdict}
    group = checked_data(models, x, y, tolerance=tolerance, seed=as_seed(seed), **options)
    place = as_null(null, [str(rival.name) for rival in group.rivals])
    draws = as_draws(draws)
    return against_the_null(weigh(*group), group.procedure, place, draws)


def as_null(null: int | str, names: Sequence[str]) -> int:
    """Return the place of the rival that is given by its place or its name."""
    if isinstance(null, str):
        if null not in names:
            raise unknown("model for null:", null, names)
        return names.index(null)
    if as_count(null, "null", 0) >= len(names):
        raise ValueError(f"null is {null}, but there are {len(names)} models, which count from 0")
    return int(null)


def as_draws(draws: int) -> int:
    if as_count(draws, "draws") > MAX_DRAWS:
        raise ValueError(f"draws is {draws:,}; the limit is {MAX_DRAWS:,}")
    return int(draws)


@without_gradients
@asking_once()
def against_the_null(
    weighing: Weighing, procedure: Procedure, null: int, draws: int
) -> Significance:
    """Test the rival at this place, on data that have been weighed by this procedure."""
    state = weighing.state
    n, device = state.design.size, state.y.device
    if state.fitted and not state.fitted.is_telling(state.y):
        raise ValueError("the values are constant, or too few for what is fitted, to be tested")
    truth, points = _as_the_data_leave(state, null, draws), state.design.points
    stream = Stream(procedure.precision.seed, Purpose.SIGNIFICANCE, block=min(_BLOCK, block_for(n)))
    size = min(_MOST_AT_ONCE, max(most_at_once(_VALUES_AT_ONCE, device) // n, stream.block, 16))
    analyse = weigher(state.processes, procedure.fitting, points, thoroughly=True)
    simulated, failed = [], 0
    for start in range(0, draws, size):
        some = range(start, min(start + size, draws))
        step(f"analysing draws {start + 1:,} to {some.stop:,} of {draws:,} from the null")
        with (
            compiled.expecting(LIKELIHOODS * draws * n * (n + compiled.ENTRY)),
            progress(lambda _: None),
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            normals = stream.normals(truth.width + n, some, device, torch.float64)
            log_weight, flags = analyse(truth.realisations(points, normals))
        simulated.append(_log_odds(state.prior, log_weight, null))
        failed += int(flags[Count.FAILED].any(0).sum())
    statistic, odds = _log_odds(state.prior, state.log_weight, null)[0], torch.cat(simulated)
    exceedances = (odds >= statistic - (_TIE_OF_FITS if state.fitted else _TIE)).double().sum()
    p_value = (1 + exceedances) / (1 + draws)
    if failed > _NOTABLE_SHARE * draws:
        warn_the_caller(
            f"in {failed:,} of {draws:,} simulated data sets a fit failed or an evidence did not "
            "settle, so the p-value may be off. Narrow the bounds or the priors"
        )
    stderr = (p_value * (1 - p_value) / draws).sqrt()
    return Significance(p_value, stderr, statistic, odds, null, failed, weighing.comparison)


def _as_the_data_leave(state: PosteriorState, null: int, draws: int) -> Truth:
    """Return the null at its fit, or with a sample from its posterior to draw parameters from."""
    rival = state.rivals[null]
    process = at_medians(state)[null] if state.fitted else rival.integrand.process
    if not process.unknowns:
        return Truth(process, null)
    count = min(max(1 << (draws - 1).bit_length(), _FEWEST_PARAMETERS), _MOST_PARAMETERS)
    drawn = even_draws(rival, state.design.points, state.y, count)
    values = {name: drawn[name][0] for name in drawn if name in process.parameters}
    return Truth(replace(process, unknowns=None), null, draws=values)


def _log_odds(prior: Tensor, log_weight: Tensor, null: int) -> Tensor:
    """Return the log odds (B,) of all the other rivals against the null, from weights (M, B)."""
    log_posterior = log_weight + prior.log().unsqueeze(-1)
    others = torch.cat([log_posterior[:null], log_posterior[null + 1 :]])
    return others.logsumexp(0) - log_posterior[null]
