"""The models that data are drawn from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc import compiled
from torchdisc._memory import join
from torchdisc.gaussian.factor import SINGULAR, factorise, singular_error
from torchdisc.gaussian.marginals import doubles_per_design, marginals
from torchdisc.inference.posterior.parameters import by_place
from torchdisc.models.hyperparameters.parameters import as_components
from torchdisc.models.hyperparameters.unknowns import NOISE_RATIO
from torchdisc.models.model import ModelLike, as_process
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess
from torchdisc.models.rivals import in_one_space
from torchdisc.models.stated_priors import with_ranges


class Truth(NamedTuple):
    process: GaussianProcess
    rival: int | None
    """Its position among the rivals, if it is one."""

    def position(self, rivals: int) -> int:
        """Its place with an outsider after the rivals, which also names its random stream."""
        return rivals if self.rival is None else self.rival

    @property
    def width(self) -> int:
        """How many parameters each realisation draws. What is "any" keeps its stated value."""
        return len(self.process.unknowns.axes) if self.process.unknowns else 0

    def drawn(self, normals: Tensor) -> GaussianProcess:
        """With parameters from the prior, one set for each row of normals (..., width)."""
        if not self.process.unknowns:
            return self.process
        return self.process.at(self.process.unknowns.quantile(torch.special.ndtr(normals)))

    def realisations(self, points: Tensor, normals: Tensor) -> Tensor:
        """At designs (D, n, d), from normals (width + n, R), as (D, R, n)."""
        if not self.width:
            at = marginals([self.process], normals.new_ones(1), points)
            at.require_regular(lambda _: "the design")
            return at.mean[0].unsqueeze(-2) + (at.factor[0] @ normals).mT

        count, n, dimension = points.shape
        kernels = compiled.kernels(
            count * normals.shape[-1] * n * n * (n + compiled.ENTRY), points, n=n
        )

        def work(part: slice) -> Tensor:
            parameters, noise = normals[:, part].T.split([self.width, n], dim=-1)
            process, sites = self.drawn(parameters), points.unsqueeze(1)
            if kernels:
                centred = kernels.realisations(process, sites, noise, SINGULAR)
                singular = centred[..., -1].isnan()
            else:
                covariance = process.covariance(Pairs.within(sites))
                lower, singular = factorise(covariance + process.noise(sites).diag_embed())
                centred = (lower @ noise.unsqueeze(-1)).squeeze(-1)
            if singular.any():
                design, draw = singular.nonzero()[0].tolist()
                where = "the design, at parameters drawn from its prior"
                raise singular_error(self.drawn(parameters[draw]), points[design], where)
            return process.mean(sites) + centred

        doubles = doubles_per_design(1, n, dimension)
        if kernels and self.drawn(normals[: self.width, 0]).decay(points) is not None:
            doubles = (6 + dimension) * n
        return join(work, normals.shape[-1], count * doubles, points.device, dim=1)


def as_truths(
    truth: ModelLike | None, models: Sequence[ModelLike], rivals: Sequence[GaussianProcess]
) -> list[Truth]:
    """Each rival in turn, or the one model given."""
    everyone = [Truth(rival, index) for index, rival in enumerate(rivals)]
    if truth is None:
        return everyone
    same = [own for own, model in zip(everyone, models, strict=True) if model is truth]
    if same:
        return same[:1]
    process = with_ranges(as_process(truth, "truth"), None)
    settled = replace(rivals[0], space=replace(rivals[0].space, is_implied=False))
    named = in_one_space([settled, replace(process, name=process.name or "truth")])[1]
    return [Truth(replace(named, name=process.name), None)]


def true_parameters(truths: Sequence[Truth], normals: Sequence[Tensor]) -> dict[str, Tensor]:
    """By name (T, R), from each truth's normals (R, width); NaN where a truth lacks one.

    One with several components has a further axis.
    """
    each = []
    for truth, own in zip(truths, normals, strict=True):
        process, unknowns = truth.drawn(own), truth.process.unknowns
        values = {
            name: parameter.tensor(own.device) for name, parameter in process.parameters.items()
        }
        if unknowns and unknowns.relative_noise:
            u = unknowns.quantile(torch.special.ndtr(own))
            ratio = unknowns.values(u, process.parameters)[process.noise_function.level]
            values[NOISE_RATIO] = as_components(ratio, own.device)
        each.append(by_place(process, values))
    found, absent = {}, normals[0].new_full((1,), torch.nan)
    for name in dict.fromkeys(name for own in each for name in own):
        columns = [own.get(name, absent) for own in each]
        width = max(own.shape[-1] for own in columns)
        widened = (
            own if own.shape[-1] == 1 else pad(own, (0, width - own.shape[-1]), value=torch.nan)
            for own in columns
        )
        found[name] = torch.stack([own.expand(len(normals[0]), width) for own in widened]).squeeze(
            -1
        )
    return found
