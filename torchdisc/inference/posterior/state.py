"""The posterior over rivals and their parameters, for a flat batch of data sets.

This is what `Posterior` holds, and what every other caller reads.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdisc._checks import without_gradients
from torchdisc._memory import budget, stretch
from torchdisc._progress import step
from torchdisc.gaussian.factor import diagonal
from torchdisc.gaussian.growing import GrowingCholesky, room_for
from torchdisc.gaussian.solvers import solver_for, solver_kind
from torchdisc.inference.integral.effort import LARGE_ERROR, USUAL, Precision
from torchdisc.inference.integral.evidence import has_unknowns, integrands_for, is_unsettled
from torchdisc.inference.integral.integrand import Evidence, Integrand
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.posterior.fitted import RivalFit, fit_to_data, rival_fits
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.sites import Sites, joined, rows_of
from torchdisc.inference.posterior.stack import Stack
from torchdisc.inference.posterior.value_sets import PlacedValues
from torchdisc.inference.trend import trend_at, trend_columns
from torchdisc.inference.verdict import FittedRivals, Fitting, posterior, require_possible
from torchdisc.models.covariance.foreign import requiring_gradients
from torchdisc.models.equations.outputs import observed
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

_GROWTH = 2.0  # By how much an update may raise the error before the values are placed anew.
_NEGLIGIBLE_ERROR = 1e-3
_AT_THE_WALL = 1e-3  # The share of a posterior that may lie where rounding decides.


@dataclass(frozen=True, eq=False)
class PosteriorState:
    """The posterior over M rivals and their parameters, given B data sets of n observations."""

    rivals: Sequence[RivalPosterior]
    prior: Tensor
    """The rivals' probabilities before the data, (M,)."""
    design: Sites
    y: Tensor
    """The observations at the design, (B, n)."""
    to_basis: Tensor
    """The map from the first rival's flat terms to a well conditioned basis, (B or 1, c, c)."""
    log_volume: Tensor
    """The log volume of a unit cube of that rival's coefficients in the basis, (B or 1,)."""
    no_gradient: str | None = None
    """Why derivatives in the data would be wrong, if they would."""
    precision: Precision = USUAL
    fitted: FittedRivals | None = None
    """How the rivals were fitted and weighed, if they were."""

    @classmethod
    @without_gradients
    def from_data(
        cls,
        rivals: Sequence[GaussianProcess],
        prior: Tensor,
        x: Tensor,
        y: Tensor,
        name: Callable[[int], str] = lambda _: "the design",
        precision: Precision = USUAL,
        fitting: Fitting | None = None,
        evidences: Sequence[Evidence] = (),
    ) -> "PosteriorState":
        """Weigh rivals whose parameters are known, fitted or unknown.

        The data are y (B, n) or (B, n, O) at x (B or 1, n, d). `name` is what an error calls a
        design. Until there are observations, rivals that are to be fitted stand as they are stated.
        `evidences` are the rivals' integrals with their nodes, if those are at hand.
        """
        x, y = observed(rivals[0], x.detach(), y.detach())
        if fitting and y.shape[-1]:
            fitted, fits = fit_to_data(fitting, x, y)
            return cls._without_flat_terms(fits, prior, x, y, fitted)._checked()
        if has_unknowns(rivals):
            integrands = integrands_for(rivals, x[0])
        else:
            integrands = [Integrand(rival, Unknowns(), 0) for rival in rivals]
        if integrands[0].unknowns.flat or integrands[0].unknowns.any_scale:
            _require_something_over(integrands[0], x, y)
        to_basis, log_volume = trend_basis(integrands[0], x)
        design = sites_in_basis(integrands[0], to_basis, x)
        if not has_unknowns(rivals):
            known = _known(integrands, x, y, name)
            return cls(known, prior, design, y, to_basis, log_volume)._checked()
        placed = [
            RivalPosterior.of(integrand, found.trimmed(), design.basis)
            for integrand, found in zip(integrands, evidences, strict=False)
        ]
        for integrand in integrands[len(placed) :]:
            step(f"integrating over the unknowns of {integrand.process.label}")
            placed.append(RivalPosterior.placed(integrand, design, y, None, precision))
        return cls(placed, prior, design, y, to_basis, log_volume, precision=precision)._checked()

    def _checked(self) -> "PosteriorState":
        require_possible(self.processes, self.log_weight)
        return self

    @classmethod
    def from_fits(
        cls, fitted: FittedRivals, fits: Sequence[Fits], prior: Tensor, x: Tensor, y: Tensor
    ) -> "PosteriorState":
        """Weigh fits that have been made to y (B, n) at entries x (B or 1, n, d), with no wait."""
        return cls._without_flat_terms(rival_fits(fitted, fits, x, y), prior, x, y, fitted)

    @classmethod
    def from_likelihoods(
        cls,
        rivals: Sequence[GaussianProcess],
        log_likelihood: Tensor,
        prior: Tensor,
        x: Tensor,
        y: Tensor,
    ) -> "PosteriorState":
        """Weigh known rivals by log-likelihoods (M, B) that are at hand, and keep no factors."""
        values = PlacedValues.from_the_prior(Unknowns(), x.device)
        known = [
            RivalPosterior(Integrand(rival, Unknowns(), 0), values, log_mass)
            for rival, log_mass in zip(rivals, log_likelihood.unsqueeze(-1), strict=True)
        ]
        return cls._without_flat_terms(known, prior, x, y, None)

    @classmethod
    def _without_flat_terms(
        cls,
        rivals: Sequence[RivalPosterior],
        prior: Tensor,
        x: Tensor,
        y: Tensor,
        fitted: FittedRivals | None,
    ) -> "PosteriorState":
        design = Sites(x, x[..., :0])
        return cls(rivals, prior, design, y, x.new_empty(1, 0, 0), x.new_zeros(1), fitted=fitted)

    @property
    def stack(self) -> Stack | None:
        """The rivals, if they are kept as one."""
        return self.rivals if isinstance(self.rivals, Stack) else None

    @property
    def batches(self) -> Sequence[RivalPosterior]:
        """The rivals as they are computed: each alone, or all in one."""
        return [self.stack.joint] if self.stack else self.rivals

    def _by_rival(self, by_batch: list[Tensor]) -> Tensor:
        return self.stack.by_rival(by_batch[0]) if self.stack else torch.stack(by_batch)

    def with_stack(self, stack: Stack) -> "PosteriorState":
        """Return the state of these rivals, and of their data."""
        design, y = stack.data
        return replace(self, rivals=stack, design=design, y=y)

    @cached_property
    def log_weight(self) -> Tensor:
        """The rivals' log evidences up to a constant that they share, (M, B)."""
        return self._by_rival([rival.log_evidence for rival in self.batches])

    @property
    def log_evidence(self) -> Tensor:
        """The log evidences (M, B), with the flat prior on the first rival's coefficients."""
        return self.log_weight - self.log_volume

    @property
    def reported(self) -> Tensor:
        """The log evidences (M, B) as `compare` reports them.

        A verdict on fits rests on `log_weight`, which breaks ties in favour of the smaller model,
        and leaves the prior as it is until the observations outnumber the parameters.
        """
        fits = [rival.reported for rival in self.rivals if isinstance(rival, RivalFit)]
        return torch.stack(fits) if fits else self.log_evidence

    @property
    def error(self) -> Tensor:
        """The likely errors of the log evidences, (M, B)."""
        return self._by_rival([rival.error for rival in self.batches])

    @property
    def probability(self) -> Tensor:
        """The rivals' probabilities, (M, B)."""
        return posterior(self.prior, self.log_weight)

    @property
    def processes(self) -> list[GaussianProcess]:
        """The rivals at their stated values."""
        return [rival.integrand.process for rival in self.rivals]

    @property
    def freedom(self) -> float:
        """A forecast's degrees of freedom; infinite, as for a normal, unless the scale is free."""
        first = self.rivals[0].integrand
        return self.design.size - first.removed if first.unknowns.any_scale else torch.inf

    @property
    def is_imprecise(self) -> bool:
        """Whether any evidence has an error that is worth a warning."""
        return bool((self.error > (self.precision.tolerance or LARGE_ERROR)).any())

    def about_the_errors(self, effect: str = "") -> str:
        """Return a warning that says which evidence is least certain, and what would help."""
        error, tolerance = self.error.amax(-1), self.precision.tolerance
        worst, size = self.processes[int(error.argmax())], error.max().item()
        advice = "Ask for a smaller one with tolerance, or --tolerance, which takes longer"
        if tolerance and size > tolerance:
            advice = (
                f"The tolerance of {tolerance:g} is out of reach, as the posterior has many "
                "peaks or narrow ridges. Narrow the priors, above all a period's, or fix a value"
            )
        elif size > LARGE_ERROR:
            advice = (
                "It is unsettled: the posterior has a thin ridge, many peaks, or a plateau that "
                "may hide a peak. Narrow the priors, or fix a constant that the data cannot tell "
                "from another. A tolerance, or --tolerance, allows more work"
            )
        effect = effect and f", {effect}"
        return f"the log evidence of {worst.label} has an error of {size:.2g}{effect}. {advice}"

    def sites(self, points: Tensor) -> Sites:
        """Return points (B or 1, P, d) as the sites of other observations than the data."""
        first = self.rivals[0].integrand
        return sites_in_basis(first, self.to_basis, first.process.entries(points, -points.shape[1]))

    def rows(self, rows: slice | Tensor) -> "PosteriorState":
        """Return the posterior of some of the data sets. A single one serves for any rows."""
        if isinstance(rows, slice) and len(self.y) in (1, len(self.y[rows])):
            return self
        if self.stack:
            return self.with_stack(self.stack.rows(rows))
        return replace(
            self,
            rivals=[rival.rows(rows) for rival in self.rivals],
            design=self.design.rows(rows),
            y=self.y[rows],
            to_basis=rows_of(self.to_basis, rows),
            log_volume=rows_of(self.log_volume, rows),
        )

    @without_gradients
    def with_factors(self) -> "PosteriorState":
        """Return the state ready to be `extended`, unless its factors would be too large."""
        if self.fitted or not self._has_room(len(self.y)):
            return self
        room = room_for(self.design.size)
        rivals = [rival.with_factors(self.design, self.y, room) for rival in self.rivals]
        return replace(self, rivals=rivals)

    def _has_room(self, count: int) -> bool:
        """Return whether the factors of this many data sets may be formed, and fit the memory."""
        kinds = (solver_kind(process, self.design.points) for process in self.processes)
        if not all(kind.allows_matrices for kind in kinds):
            return False
        room, terms = room_for(self.design.size), self.design.basis.shape[-1]
        sizes = (count * rival.log_mass.shape[-1] for rival in self.rivals)
        doubles = sum(GrowingCholesky.doubles(self.y, size, terms, room) for size in sizes)
        return 8 * doubles <= budget(self.y.device) * stretch(64, self.y.device)

    def extended(self, sites: Sites, y: Tensor) -> "PosteriorState":
        """Return the state after y (B, q) at q further sites, by rank-one steps alone."""
        if self.stack:
            return self.with_stack(self.stack.extended(sites, y))
        rivals = [rival.extended(self.design, sites, y) for rival in self.rivals]
        return replace(self, rivals=rivals, design=self.design.joined(sites), y=joined(self.y, y))

    @without_gradients
    def updated(self, x: Tensor, y: Tensor) -> "PosteriorState":
        """Return the state after y (B, q) at x (B or 1, q, d).

        Each data set keeps its values for as long as they resolve its posterior.
        """
        x, y = x.detach(), y.detach()
        all_x, all_y = joined(self.design.points, x), joined(self.y, y)
        if later := self._reweighed(x, y):
            placed = torch.stack([rival.values.first_error.expand(len(y)) for rival in self.rivals])
            is_coarse = ~(later.error <= _GROWTH * placed + _NEGLIGIBLE_ERROR).all(0)
            if not len(rows := is_coarse.nonzero().squeeze(-1)):
                return later._checked()
            if len(rows) < len(y) and has_unknowns(self.processes):
                return later._placed_anew(rows)._checked().with_factors()
        whole = self.from_data(self.processes, self.prior, all_x, all_y, precision=self.precision)
        return whole.with_factors()

    def _reweighed(self, x: Tensor, y: Tensor) -> "PosteriorState | None":
        """Reweigh the values for further observations, or return None if they cannot be kept."""
        if len(y) != len(self.y) or self.rivals[0].integrand.removed != self.design.basis.shape[-1]:
            return None
        ready = self.with_factors()
        if all(rival.intact_factors for rival in ready.rivals):
            return ready.extended(self.sites(x), y)
        is_cheap = self._has_room(1) or all(r.integrand.has_separate_terms for r in self.rivals)
        if not (has_unknowns(self.processes) and self.design.size and is_cheap):
            return None
        # Alone, each data set would keep its values, so a large batch does too.
        design, y = self.design.joined(self.sites(x)), joined(self.y, y)
        rivals = [rival.reweighed((self.design, self.y), design, y) for rival in self.rivals]
        return replace(self, rivals=rivals, design=design, y=y)

    def _placed_anew(self, rows: Tensor) -> "PosteriorState":
        """Return the state with new values for these data sets (R,)."""
        integrands = integrands_for(self.processes, self.design.rows(rows).points[0])
        data = self.design, self.y
        rivals = [
            replace(rival, integrand=integrand).placed_anew(rows, *data, None, self.precision)
            for rival, integrand in zip(self.rivals, integrands, strict=True)
        ]
        return replace(self, rivals=rivals)

    def with_gradients(self, x: Tensor, y: Tensor) -> "PosteriorState":
        """Return the state as a function of x (B or 1, n, d) and y (B, n), if autograd is on."""
        if not (torch.is_grad_enabled() and (x.requires_grad or y.requires_grad)):
            return self
        design = self.sites(x)
        if self.fitted:
            return replace(self, design=design, y=y, no_gradient="the fits move with the data")
        with requiring_gradients():
            rivals, doubtful = zip(
                *(rival.with_gradients(design, y) for rival in self.rivals), strict=True
            )
        reason = None
        if is_unsettled([rival.integrand for rival in rivals], self.error).any():
            reason = "an evidence has not reached its tolerance"
        elif max(share.max() for share in doubtful) > _AT_THE_WALL:
            reason = "a covariance is singular or nearly so; give the models noise"
        return replace(self, rivals=rivals, design=design, y=y, no_gradient=reason)


def trend_basis(integrand: Integrand, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return `to_basis` and `log_volume` for a basis that is orthonormal at points (B, n, d)."""
    trend = trend_at(integrand.process, integrand.unknowns.flat, points)
    return trend.to_basis(), diagonal(trend.triangle).log().sum(-1)


def sites_in_basis(integrand: Integrand, to_basis: Tensor, points: Tensor) -> Sites:
    """Return points (B or 1, n, d) with the rival's flat terms there, in the basis."""
    points = integrand.process.entries(points)
    if not integrand.unknowns.flat:
        return Sites(points, points[..., :0])
    columns = trend_columns(integrand.process, integrand.unknowns.flat, points)[1]
    return Sites(points, columns @ to_basis)


def leaves_nothing_over(integrand: Integrand, x: Tensor, y: Tensor) -> bool:
    """Return whether the flat mean fits any of y (B, n) exactly, and so a free scale is zero."""
    if integrand.process.outputs:
        return False
    residuals = integrand.trend(x).residuals(y[None] if len(x) == 1 else y.unsqueeze(1))[0]
    is_fitted = residuals.flatten(0, 1).abs().amax(-1) <= 1e-14 * y.abs().amax(-1)
    return integrand.unknowns.any_scale and bool(is_fitted.any())


def _require_something_over(integrand: Integrand, x: Tensor, y: Tensor) -> None:
    if leaves_nothing_over(integrand, x, y):
        raise ValueError(
            'y does not vary about the mean, so with a variance of "any" no evidence exists; '
            "check the values, or give the variance a range"
        )


def _known(
    integrands: Sequence[Integrand], x: Tensor, y: Tensor, name: Callable[[int], str]
) -> list[RivalPosterior]:
    """Return sets of one, where a singular covariance is an error and not a lack of weight."""
    values = PlacedValues.from_the_prior(Unknowns(), x.device)
    pairs, rivals = Pairs.within(x.unsqueeze(1)), []
    for integrand in integrands:
        solver = solver_for(integrand.process, pairs).require_regular(name)
        columns = y.T[None, None] if len(x) == 1 else y[:, None, :, None]
        log_likelihood = solver.log_likelihood(columns).reshape(-1, 1)
        rivals.append(RivalPosterior(integrand, values, log_likelihood, solver=solver))
    return rivals
