"""Medians and credible intervals of a model's unknown parameters."""

import numpy as np
import torch
from torch import Tensor

from torchdisc._memory import join_fields
from torchdisc.gaussian.marginals import doubles_per_design
from torchdisc.inference.coordinates import Coordinates
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.predictive import Conditioned
from torchdisc.models.hyperparameters.parameters import as_components
from torchdisc.models.hyperparameters.unknowns import NOISE_RATIO

NODES = 8192
LEVELS = (0.025, 0.5, 0.975)
_DRAWS = 2**17


def affordable_nodes(work_each: float, fewest: int, most: int) -> int:
    """A power of two, for about a second of work at this many operations for each node."""
    return max(fewest, min(most, 2 ** int(np.log2(max(2e10 / work_each, 1)))))


def posterior_quantiles(
    integrand: Integrand, nodes: Tensor, x: Tensor, y: Tensor
) -> dict[str, Tensor]:
    """The `LEVELS` of every parameter that is uncertain, (3, k) each, from nodes (K, p)."""
    process, unknowns = integrand.process, integrand.unknowns
    level = process.noise_function.level
    drawn = {axis.parameter: process.at(nodes).values[axis.parameter] for axis in unknowns.axes}
    if unknowns.relative_noise:
        drawn[NOISE_RATIO] = unknowns.values(nodes, process.parameters)[level]
    if unknowns.any_scale or unknowns.flat:
        drawn |= _closed_forms(integrand, nodes[: affordable_nodes(len(y) ** 3, 32, 2048)], x, y)
    levels = x.new_tensor(LEVELS)
    quantiles = {
        name: as_components(own, x.device).quantile(levels, dim=0) for name, own in drawn.items()
    }
    if unknowns.flat:
        # Coefficients may all but cancel, so their medians are taken on uncorrelated columns.
        trend, flat = integrand.trend(x[None]), Coordinates(process, unknowns.flat)
        weights = (
            torch.cat([as_components(drawn[name], None) for name in unknowns.flat], -1)
            @ trend.triangle[0].T
        )
        for name, own in flat.split(trend.to_basis()[0] @ weights.quantile(0.5, dim=0)).items():
            quantiles[name][1] = own
    return quantiles


def _closed_forms(integrand: Integrand, nodes: Tensor, x: Tensor, y: Tensor) -> dict[str, Tensor]:
    """Draws (draws, k) of what is "any": given a node, an inverse gamma and then a normal."""
    process, unknowns = integrand.process, integrand.unknowns

    def work(part: slice) -> tuple[Tensor, ...]:
        given = Conditioned(integrand, nodes[None, part], x[None], y[None, :, None])
        centre, root = given.coefficients()
        return given.squares[:, 0, 0], centre[:, 0, :, 0], root[:, 0]

    squares, centre, root = join_fields(work, len(nodes), doubles_per_design(1, *x.shape), x.device)
    random, shape = np.random.default_rng(0), (_DRAWS // len(nodes), len(nodes))
    scale, drawn = x.new_ones(*shape, 1), {}
    if unknowns.any_scale:
        scale = (squares / x.new_tensor(random.chisquare(len(y) - integrand.removed, shape)))[
            ..., None
        ]
        values, noise = process.at(nodes).values, process.noise_function.level
        scaled = process.scale_factors(process.parameters)
        scaled += [noise] if process.typical().is_noisy else []
        drawn = {name: scale * as_components(values[name], x.device) for name in scaled}
    normals = x.new_tensor(random.standard_normal((*shape, 1, centre.shape[-1])))
    coefficients = centre + scale.sqrt() * (root * normals).sum(-1)
    drawn |= Coordinates(process, unknowns.flat).split(coefficients)
    return {name: own.flatten(0, 1) for name, own in drawn.items()}
