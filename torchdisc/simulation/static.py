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
from torchdisc.inference.estimate import warn_of_failures
from torchdisc.inference.free import FitLike, Free, as_free
from torchdisc.models.model import ModelLike, as_rivals
from torchdisc.models.process import GaussianProcess
from torchdisc.simulation.direct import direct_tallies
from torchdisc.simulation.rates import HitRates, Truth, as_truths, hit_rates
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
) -> HitRates:
    """How often the highest posterior is the true model's, at designs (..., n, d).

    Each model in turn, or `truth` alone, yields `draws` realisations. With `fit`, every rival
    is refitted to each of them before the verdict. All designs share their random normals, so
    a design's result does not depend on its batch, and the errors of two are correlated.
    """
    rivals = as_rivals(models)
    designs = as_points(designs, "designs", device_of(designs=designs), batched=True)
    probabilities, truths = (
        as_prior(prior, len(rivals), designs.device),
        as_truths(truth, models, rivals),
    )
    count, free = as_count(draws, "draws"), as_free(fit, rivals)
    tallies = static_tallies(
        rivals, probabilities, designs, truths, range(count), as_seed(seed), free, route
    )
    rates = hit_rates(tallies, count, probabilities, [own.rival for own in truths])
    if free:
        warn_of_failures(int(rates.failed_fits.sum()), count * rates.failed_fits.numel())
    return rates


def static_tallies(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[Truth],
    draws: range,
    seed: int,
    free: Sequence[Free] | None,
    route: Route = "auto",
) -> Tensor:
    """Tallies (..., T, M, 3) of a range of draws; those of adjoining ranges add up."""
    if route not in ("auto", "direct", "spectral"):
        raise unknown("route", route, ("auto", "direct", "spectral"))
    positions = [truth.rival for truth in truths if truth.rival is not None]
    applies = len(rivals) == 2 and free is None and len(positions) == len(truths)
    if route == "spectral" and not applies:
        raise ValueError(
            "route 'spectral' needs two models, no fit, and a truth that is one of the two; "
            "use route 'direct'"
        )
    if applies and route != "direct":
        return spectral_tallies(rivals, prior, designs, positions, draws, seed)
    return direct_tallies(rivals, prior, designs, truths, draws, seed, free)
