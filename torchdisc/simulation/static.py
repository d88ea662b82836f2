"""Hit rates of designs that are fixed in advance."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_points, as_prior, device_of, without_gradients
from torchdisc._memory import asking_once
from torchdisc._text import unknown
from torchdisc.criteria.scoring import score_designs
from torchdisc.criteria.static.hit_rate import HitRate
from torchdisc.gaussian.limits import as_sites, require_solvable
from torchdisc.gaussian.solvers import solver_kind
from torchdisc.inference.domain import defined_at, undefined_anywhere
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.given import Given, GivenLike, as_given
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.inference.posterior.posterior import rivals_of_each
from torchdisc.inference.verdict import Procedure, VerdictRule, as_procedure
from torchdisc.models.model import ModelLike, as_stated_rivals, at_designs
from torchdisc.models.process import GaussianProcess
from torchdisc.models.site_checks import check_sites
from torchdisc.search.optimize import beliefs
from torchdisc.simulation.analysed import analysed_tallies
from torchdisc.simulation.direct import direct_tallies
from torchdisc.simulation.rates import HitRates, hit_rates, warn_about
from torchdisc.simulation.spectral import spectral_tallies
from torchdisc.simulation.streams import as_seed
from torchdisc.simulation.truths import Truth, as_truths

Route = Literal["auto", "direct", "spectral"]


@asking_once()
def exact_hit_rate(
    models: Sequence[ModelLike], designs: Array, *, prior: Array | None = None
) -> Tensor:
    """Return the probability of the right verdict between two models with known parameters.

    Args:
        models: Two rivals.
        designs: The sites, (..., n, d).
        prior: Their probabilities, (2,); equal by default.

    Returns:
        Hit rates (...), to 1e-9.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> round(td.exact_hit_rate(models, td.grid([(0, 1)], 5)).item(), 3)
        0.956
    """
    rivals = as_stated_rivals(models)
    if len(rivals) != 2:
        raise ValueError(f"exact_hit_rate takes two models, not {len(models)}; use simulate")
    if has_unknowns(rivals):
        raise ValueError(
            "exact_hit_rate needs known parameters, and these models have unknown ones; "
            "use simulate, which draws them from their priors"
        )
    check_sites(rivals, designs=designs)
    designs = as_points(designs, "designs", device_of(designs=designs), batched=True)
    return score_designs(rivals, as_prior(prior, 2, designs.device), designs, HitRate())


@without_gradients
@asking_once()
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
    threshold: float | None = None,
    given: GivenLike | None = None,
) -> HitRates:
    """Simulate how often the verdict that `compare` would give goes to the true model.

    All designs share their random normals, so a design's result does not depend on its batch
    (beyond the tolerance of any fits), and the errors of two are correlated.

    Args:
        models: The rivals.
        designs: The sites, (..., n, d).
        draws: Realisations of each true model.
        seed: Fixes the draws.
        truth: The one model to draw from; by default each rival in turn. Its unknown
            parameters are drawn from their priors, anew for each realisation. A rival's name
            stands for that rival at its stated values, and so does a model with its equation.
        prior: The rivals' probabilities, (M,); equal by default.
        route: `"direct"`, or `"spectral"` for two fixed models; by default the faster.
        fit: What every rival estimates from the data before the verdict.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.
        threshold: The posterior that a verdict needs; by default the highest wins.
        given: The data in hand, (x, y). Truths and their parameters then come from the posterior,
            each field goes through the data, and the verdict rests on old and new data together.

    Returns:
        `HitRates` with leading shape (...).

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> rates = td.simulate(models, td.grid([(0, 1)], 5), draws=10_000, seed=0)
        >>> round(rates.average.item(), 2), rates.confusion.shape
        (0.96, torch.Size([2, 2]))
    """
    stated = as_stated_rivals(models)
    check_sites(stated, designs=designs)
    designs = as_sites(stated, designs, "designs", device_of(designs=designs), batched=True)
    if given is None:
        rivals = at_designs(models, designs)
    else:
        x, y = as_given(given, stated, designs)
        rivals = rivals_of_each(models, x[None], y[None])
        designs = torch.cat([x.expand(*designs.shape[:-2], -1, -1), designs], dim=-2)
        as_points(designs, "each design with the given sites", batched=True)
    prior = as_prior(prior, len(rivals), designs.device)
    truths = as_truths(truth, models, rivals)
    require_solvable([*rivals, *(source.process for source in truths)], designs, "designs")
    if route == "spectral":
        as_points(designs, "with route 'spectral', designs", batched=True)
    count = as_count(draws, "draws")
    procedure = as_procedure(rivals, fit, reml, verdict, threshold)
    data = None if given is None else Given(rivals, prior, x, y).under(procedure)
    truths = [source.after(data, rivals) for source in truths]
    tallies = static_tallies(
        rivals, prior, designs, truths, range(count), as_seed(seed), procedure, route
    )
    shares = data.probability if data else prior
    rates = hit_rates(tallies, count, shares, [source.rival for source in truths])
    warn_about(rates, procedure)
    return rates


def static_tallies(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[Truth],
    draws: range,
    seed: int,
    procedure: Procedure,
    route: Route = "auto",
) -> Tensor:
    """Return the tallies (..., T, M, 5) of a range of draws. Those of adjoining ranges add up."""
    if route not in ("auto", "direct", "spectral"):
        raise unknown("route", route, ("auto", "direct", "spectral"))
    processes = [*rivals, *(truth.process for truth in truths)]
    if designs.numel():
        sites = designs.flatten(0, -2)
        if designs.shape[:-2].numel() > 1 and undefined_anywhere(processes, sites):
            # Each design leaves another part of the priors.
            others = truths, draws, seed, procedure, route
            each = [static_tallies(rivals, prior, one, *others) for one in designs.flatten(0, -3)]
            return torch.stack(each).unflatten(0, designs.shape[:-2])
        rivals = defined_at(rivals, sites, beliefs(truths[0].given))
        truths = [truth.among(sites) for truth in truths]
    designs = rivals[0].entries(designs)
    if given := truths[0].given:
        # As the data have them, with any outputs that are missing.
        old = given.entries[0].expand(*designs.shape[:-2], -1, -1)
        designs = torch.cat([old, designs[..., old.shape[-2] :, :]], dim=-2)
    positions = [truth.rival for truth in truths if truth.rival is not None]
    is_plain = len(rivals) == 2 and procedure.is_plain and not given
    applies = is_plain and all(truth.is_among(rivals) for truth in truths)
    if route == "spectral" and not applies:
        raise ValueError(
            "route 'spectral' needs two models, no unknowns, fit, threshold or given, and a truth "
            "that is one of the two; use route 'direct'"
        )
    varies = procedure.fitting or procedure.integrates or any(truth.width for truth in truths)
    # The two quick routes form matrices, which some solvers are there to avoid.
    is_small = all(solver_kind(process, designs).allows_matrices for process in processes)
    if given or varies or not (is_small or route == "spectral"):
        return analysed_tallies(rivals, prior, designs, truths, draws, seed, procedure)
    if applies and route != "direct":
        return spectral_tallies(rivals, prior, designs, positions, draws, seed)
    return direct_tallies(rivals, prior, designs, truths, draws, seed, procedure.threshold)
