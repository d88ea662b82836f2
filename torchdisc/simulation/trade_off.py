"""What telling the rivals apart costs in the quality of the map."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_number, without_gradients
from torchdisc._memory import asking_once
from torchdisc.criteria.registry import CriterionLike, as_criterion, for_designs
from torchdisc.inference.given import GivenLike
from torchdisc.inference.verdict import as_procedure
from torchdisc.models.model import ModelLike
from torchdisc.search.optimize import Design, as_problem, designs_within, mean_kriging_variance
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.rates import warn_about
from torchdisc.simulation.sizing import simulated_rate
from torchdisc.simulation.streams import as_seed
from torchdisc.simulation.truths import as_truths, truths_at


@dataclass(frozen=True)
class TradeOff:
    """K designs, from the one that maps best to the one that best tells the rivals apart."""

    map_loss: list[float]
    """The loss that each design was allowed; infinite for the last."""
    designs: list[Design]
    """The designs, as `optimize` gives them."""
    kriging_variance: Tensor
    """The mean kriging variance at the candidates, as a share of the field's variance, (K,)."""
    hit_rate: Tensor
    """The simulated hit rates, (K,)."""
    stderr: Tensor
    """The standard errors of the hit rates, (K,)."""


@without_gradients
@asking_once()
def trade_off(
    models: Sequence[ModelLike],
    candidates: Array,
    n: int,
    map_losses: Sequence[float] = (0, 0.03, 0.1, 0.3),
    *,
    criterion: CriterionLike | None = None,
    given: GivenLike | None = None,
    existing: Array | None = None,
    min_distance: float = 0.0,
    prior: Array | None = None,
    draws: int = 4000,
    seed: int = 0,
) -> TradeOff:
    """Find and simulate the design for each of several values of `map_loss`, and for none.

    Args:
        models: The rivals.
        candidates: The sites to choose from, which are also those of the map, (N, d).
        n: How many new sites.
        map_losses: The values of `map_loss` to try, each as in `optimize`.
        criterion: What each design is optimised for, as in `optimize`.
        given: The data in hand, (x, y).
        existing: Sites that are measured anyway, (E, d).
        min_distance: Between new sites, and from earlier ones.
        prior: The rivals' probabilities, (M,); equal by default.
        draws: Realisations of each model at each design.
        seed: Fixes the searches and the draws.

    Returns:
        A `TradeOff`, which `plots.trade_off` draws.

    Examples:
        >>> models = [td.matern(0.5, 2), td.matern(2.5, 2)]
        >>> found = td.trade_off(models, td.grid([(0, 8)], 33), 5, [0, 0.3])
        >>> found.map_loss, bool((found.hit_rate.diff() > 0).all())
        ([0.0, 0.3, inf], True)
    """
    problem = as_problem(models, candidates, existing, prior, Spacing(min_distance), given=given)
    losses = sorted({as_number(loss, "each map_loss", least=0) for loss in map_losses})
    losses.append(torch.inf)
    chosen = as_criterion(for_designs(criterion, problem.rivals))
    count = as_count(draws, "draws")
    designs = designs_within(problem, as_count(n, "n"), chosen, as_seed(seed), None, losses)
    points = torch.stack([design.points for design in designs])
    procedure = as_procedure(problem.rivals)
    truths = truths_at(as_truths(None, models, problem.rivals), problem, procedure)
    rates = []
    for sites in points:
        whole = torch.cat([problem.existing, sites])[None]
        found = simulated_rate(problem, procedure, truths, whole, count, seed)
        warn_about(found.overall, procedure)
        rates.append((found.hit_rate, found.stderr))
    variances = mean_kriging_variance(problem, points)
    return TradeOff(losses, designs, variances, *points.new_tensor(rates).T)
