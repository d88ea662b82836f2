"""Hit rates of designs that are fixed in advance."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from torchdisc._checks import (
    Array,
    as_count,
    as_points,
    as_prior,
    device_of,
    unknown,
    without_gradients,
)
from torchdisc.criteria.hit_rate import HitRate
from torchdisc.criteria.scoring import score_designs
from torchdisc.inference.request import FitLike
from torchdisc.inference.verdict import Fitting, VerdictRule, as_fitting
from torchdisc.models.model import ModelLike, as_rivals
from torchdisc.models.process import GaussianProcess
from torchdisc.simulation.direct import direct_tallies
from torchdisc.simulation.rates import HitRates, Truth, as_truths, hit_rates, warn_about_fits
from torchdisc.simulation.spectral import spectral_tallies
from torchdisc.simulation.streams import as_seed

Route = Literal["auto", "direct", "spectral"]


def exact_hit_rate(
    models: Sequence[ModelLike], designs: Array, *, prior: Array | None = None
) -> Tensor:
    """The probability of the right verdict between two models, to 1e-9. (..., n, d) -> (...)."""
    rivals = as_rivals(models)
    if len(rivals) != 2:
        raise ValueError(f"exact_hit_rate takes two models, not {len(models)}; use simulate")
    designs = as_points(designs, "designs", device_of(designs=designs), batched=True)
    return score_designs(rivals, as_prior(prior, 2, designs.device), designs, HitRate())


@without_gradients
def simulate(
    models: Sequence[ModelLike],
    designs: Array,
    *,
    draws: int,
    seed: int,
    fit: FitLike = None,
    truth: ModelLike | None = None,
    prior: Array | None = None,
    route: Route = "auto",
    reml: bool = False,
    verdict: VerdictRule = "bic",
) -> HitRates:
    """How often the verdict that `compare` would give goes to the true model.

    All designs share their random normals, so a design's result does not depend on its batch,
    and the errors of two are correlated.

    Args:
        models: The rivals.
        designs: The sites, (..., n, d).
        draws: Realisations of each true model.
        seed: Fixes the draws.
        truth: The one model to draw from; by default each rival in turn.
        prior: The rivals' probabilities, (M,); equal by default.
        route: `"direct"`, or `"spectral"` for two fixed models; by default the faster.
        fit: What every rival estimates from the data before the verdict.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.

    Returns:
        `HitRates` with leading shape (...).
    """
    rivals = as_rivals(models)
    designs = as_points(designs, "designs", device_of(designs=designs), batched=True)
    probabilities, truths = (
        as_prior(prior, len(rivals), designs.device),
        as_truths(truth, models, rivals),
    )
    count, fitting = as_count(draws, "draws"), as_fitting(fit, rivals, reml, verdict)
    tallies = static_tallies(
        rivals, probabilities, designs, truths, range(count), as_seed(seed), fitting, route
    )
    rates = hit_rates(tallies, count, probabilities, [own.rival for own in truths])
    if fitting:
        warn_about_fits(rates)
    return rates


def static_tallies(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[Truth],
    draws: range,
    seed: int,
    fitting: Fitting | None,
    route: Route = "auto",
) -> Tensor:
    """Tallies (..., T, M, 4) of a range of draws; those of adjoining ranges add up."""
    if route not in ("auto", "direct", "spectral"):
        raise unknown("route", route, ("auto", "direct", "spectral"))
    positions = [truth.rival for truth in truths if truth.rival is not None]
    applies = len(rivals) == 2 and fitting is None and len(positions) == len(truths)
    if route == "spectral" and not applies:
        raise ValueError(
            "route 'spectral' needs two models, no fit, and a truth that is one of the two; "
            "use route 'direct'"
        )
    if applies and route != "direct":
        return spectral_tallies(rivals, prior, designs, positions, draws, seed)
    return direct_tallies(rivals, prior, designs, truths, draws, seed, fitting)
