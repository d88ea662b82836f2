"""What a simulation of sequential runs reports."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchdisc.simulation.rates import Count, HitRates
from torchdisc.simulation.runs.outcomes import BINS, Records, Totals


@dataclass(frozen=True)
class Calibration:
    """Whether the leading rival is true as often as its probability says, in 20 bins of that.

    Truths count by their prior probabilities. A bin that holds no run has NaN for the last two.
    """

    edges: Tensor
    """The edges of the bins, (21,), from 0 to 1."""
    runs: Tensor
    """The number of runs in each bin, (sizes, 20)."""
    probability: Tensor
    """The leader's mean probability there, (sizes, 20)."""
    frequency: Tensor
    """How often it was true, (sizes, 20)."""


@dataclass(frozen=True)
class Difference:
    """One simulation less another, taken run by run, for each size."""

    difference: Tensor
    """The difference of the hit rates, (sizes,)."""
    stderr: Tensor
    """Its standard error."""
    log_score: Tensor
    """The difference of the log scores."""
    log_score_stderr: Tensor
    """Its standard error."""


@dataclass(frozen=True)
class InformationGain:
    """Bounds, in nats, on what runs learn on average about the rival and its parameters."""

    lower: Tensor
    """The sequential prior contrastive estimate, sPCE. For one model it cannot exceed
    log(contrasts + 1)."""
    upper: Tensor
    """The sequential nested Monte Carlo estimate, sNMC. Far above `lower`, it asks for more
    contrasts."""
    stderr: Tensor
    """The standard error of `lower`, from the number of runs."""
    upper_stderr: Tensor
    """That of `upper`."""


@dataclass(frozen=True)
class SequentialRates(HitRates):
    """`HitRates` with a leading axis over sizes, and with `keep` the runs themselves."""

    paths: Tensor | None = None
    """The sites in the order measured, (truth, run, n, d)."""
    observations: Tensor | None = None
    """The values there, (truth, run, n), with a further axis for several outputs."""
    estimates: list[dict[str, Tensor]] | None = None
    """Each rival's fitted values by name, as (truth, run, size), with a further axis for ARD."""
    lengths: Tensor | None = field(default=None, kw_only=True)
    """The sites that each run took, (truth, run). Past them, paths and observations are NaN."""
    mean_size: Tensor = field(kw_only=True)
    """The sites that a run takes on average, (sizes, truth): fewer than allowed if runs stop."""
    sizes: Sequence[int] = field(default=(), kw_only=True)
    """The sizes, as they were asked for."""
    log_score: Tensor | None = field(default=None, kw_only=True)
    """The mean log probability of the true rival, (sizes,); None if the truth is none of them."""
    log_score_stderr: Tensor | None = field(default=None, kw_only=True)
    """Its standard error."""
    calibration: Calibration | None = field(default=None, kw_only=True)
    """How often the leading rival was true; None if the truth is none of the rivals."""
    mean_cost: Tensor | None = field(default=None, kw_only=True)
    """What a run spends on average, (sizes, truth); None without `cost`."""
    log_posterior: Tensor | None = field(default=None, kw_only=True)
    """Each run's log probabilities, (sizes, truth, run, rival). A stopped run keeps its last."""
    true_parameters: dict[str, Tensor] | None = field(default=None, kw_only=True)
    """The truths' parameters by name, (truth, run), as `Runs.true_parameters`."""
    spent: Tensor | None = field(default=None, kw_only=True)
    """What each run has spent, (sizes, truth, run); None without `cost`."""
    information_gain: InformationGain | None = field(default=None, kw_only=True)
    """What the runs have learnt, with members (sizes,); None without `contrasts`."""
    _by_run: Tensor | None = field(default=None, kw_only=True, repr=False)
    _shares: Tensor | None = field(default=None, kw_only=True, repr=False)

    def minus(self, other: "SequentialRates") -> Difference:
        """Return how much better this simulation's rule does than another's.

        With `paired=True` and one seed, both saw the same fields, and the errors are smaller.

        Args:
            other: A simulation with the same sizes, runs, truths and prior. Both need `paired` or
                `keep`.

        Returns:
            A `Difference`.

        Examples:
            >>> models, sites = [td.matern(0.5), td.matern(2.5)], td.grid([(0, 9)], 46)
            >>> options = {"start": [[4.0]], "runs": 400, "seed": 0, "paired": True}
            >>> ours = td.simulate_sequential(models, sites, [5], **options)
            >>> chance = td.simulate_sequential(models, sites, [5], criterion="random", **options)
            >>> gain = ours.minus(chance)
            >>> bool(gain.difference > 4 * gain.stderr)
            True
        """
        if not isinstance(other, SequentialRates):
            raise ValueError(
                f"minus takes the result of simulate_sequential, not {type(other).__name__}"
            )
        if self.average is None or other.average is None:
            raise ValueError("a truth that is none of the rivals has no hit rate to compare")
        if (
            self._by_run is None
            or other._by_run is None
            or self._shares is None
            or other._shares is None
        ):
            raise ValueError(
                "minus needs each run's verdict; give both simulations paired=True or keep=True"
            )
        theirs, shares = other._by_run.to(self._by_run), other._shares.to(self._shares)
        if (
            list(self.sizes) != list(other.sizes)
            or theirs.shape != self._by_run.shape
            or not torch.allclose(shares, self._shares)
        ):
            raise ValueError(
                "minus needs two simulations with the same sizes, runs, truths and prior"
            )
        means, errors = paired_mean(self._by_run - theirs, self._shares)
        return Difference(means[0], errors[0], means[1], errors[1])


def by_run(records: Records, rival: int) -> Tensor:
    """Return each run's hit and log score, (2, sizes, R)."""
    return torch.stack(
        [records.tallies[..., rival, Count.VERDICTS], records.log_posterior[..., rival]]
    ).mT


def paired_mean(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean (...) of values (..., T, R) over runs and truths, and its standard error."""
    sums = torch.stack([values.sum(-1), values.square().sum(-1)], dim=-1)
    return mean_of_sums(sums, values.shape[-1], shares)


def mean_of_sums(sums: Tensor, runs: int, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return a mean and its standard error from the sums of values and squares, (..., T, 2).

    The error is infinite if there is only one run.
    """
    mean, squares = (sums / runs).unbind(-1)
    variance = (
        (squares - mean.square()).clamp_min(0) / (runs - 1) if runs > 1 else mean.abs() + torch.inf
    )
    return mean @ shares, (variance @ shares.square()).sqrt()


def calibration_of(totals: Sequence[Totals], shares: Tensor) -> Calibration:
    """Return the calibration from each truth's totals and its share (T,)."""
    tables = torch.stack([sums.calibration for sums in totals], dim=-1)
    weight, probability, hits = (tables @ shares).unbind(-1)
    edges = torch.linspace(0, 1, BINS + 1, dtype=shares.dtype, device=shares.device)
    return Calibration(edges, tables[..., 0, :].sum(-1).long(), probability / weight, hits / weight)
