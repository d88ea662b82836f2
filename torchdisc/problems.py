"""Published design problems, each with its models, its candidates and its customary settings.

They are built from public calls alone, so each also shows how to state a problem of your own.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, HalfNormal, LogNormal, Normal, Uniform

from torchdisc._public import Model, grid, matern

__all__ = [
    "Problem",
    "discounting",
    "forgetting",
    "matern_smoothness",
    "prey",
    "rate_laws",
    "sources",
]

_FOSTER = "Foster, Ivanova, Malik and Rainforth (2021), Deep Adaptive Design"


@dataclass(frozen=True)
class Problem:
    """A design problem.

    Run it with `td.simulate_sequential(p.models, p.candidates, [p.size], runs=1000, **p.settings)`.
    """

    models: list[Model]
    """The rivals, or the one model whose parameters are to be learnt."""
    candidates: Tensor
    """The sites to choose from, (N, d)."""
    size: int
    """The customary number of observations, or the most that a run may take."""
    reference: str
    """Where it was published."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Further arguments of `simulate_sequential`."""
    contrasts: int | None = None
    """The customary number for `Runs.information_gain`, if that is how it is scored."""


def sources(count: int = 1, seed: int = 0) -> Problem:
    """Find hidden sources in a plane, from the noisy logarithm of their total signal.

    One source is uniform on the unit square, with 2,000 random candidates there. Several are each
    standard normal, and are customarily measured at free sites, with `Runs.measure`.

    Args:
        count: How many sources.
        seed: Fixes the candidates.

    Returns:
        A `Problem`. Source k lies at `x<k>`, `y<k>`, counting from 1.

    Examples:
        >>> td.problems.sources(2).models[0].unknown
        ['x1', 'y1', 'x2', 'y2']
    """
    if not isinstance(count, int) or not 1 <= count <= 20:
        raise ValueError(f"count must be a whole number from 1 to 20, not {count!r}")
    numbers, is_single = range(1, count + 1), count == 1
    signal = " + ".join(f"1/(1e-4 + (x - x{k})^2 + (y - y{k})^2)" for k in numbers)
    prior = Uniform(0.0, 1.0) if is_single else Normal(0.0, 1.0)
    unknown = {f"{axis}{k}": prior for k in numbers for axis in "xy"}
    model = Model(response=f"normal(log(0.1 + {signal}), 0.5)", inputs=["x", "y"], unknown=unknown)
    draw = torch.rand if is_single else torch.randn
    random = torch.Generator("cpu").manual_seed(seed)
    candidates = draw(2000, 2, generator=random, dtype=torch.float64, device="cpu")
    reference = "Huang, Wen, Bharti, Kaski and Acerbi (2025), ALINE" if is_single else _FOSTER
    settings = {"criterion": "parameter_information", "replicates": not is_single}
    return Problem([model], candidates, 30, reference, settings, 10**6 if is_single else 500_000)


def discounting() -> Problem:
    """Learn how a person discounts a delay, by asking: R now, or 100 in D days?

    Any R between 0 and 100 and any D may be asked, with `Runs.measure`. The candidates are 2,000
    delays with R = 50, where the answer depends most on the discount rate.

    Returns:
        A `Problem`. An answer of 1 means that the person waits.

    Examples:
        >>> td.problems.discounting().models[0].unknown
        ['k', 'alpha']
    """
    waits = "bernoulli(0.01 + 0.49*(1 + erf((100/(1 + k*D) - R)/(0.001 + alpha))))"
    unknown = {"k": LogNormal(-4.25, 1.5), "alpha": HalfNormal(2.0)}
    delays = 10 ** grid([(0, 4)], 2000)
    candidates = torch.cat([torch.full_like(delays, 50), delays], dim=-1)
    settings = {"criterion": "parameter_information", "replicates": True}
    model = Model(response=waits, inputs=["R", "D"], unknown=unknown)
    return Problem([model], candidates, 20, _FOSTER, settings, 500_000)


def forgetting() -> Problem:
    """Tell whether the recall of ten items falls as a power of the lag, or exponentially.

    Returns:
        A `Problem`, with lags from 0 to 100.

    Examples:
        >>> [model.name for model in td.problems.forgetting().models]
        ['power', 'exponential']
    """
    models = [
        Model(
            response=f"binomial(10, {recall})",
            inputs=["t"],
            unknown={"a": Beta(2.0, 1.0), "b": Beta(1.0, shape)},
            name=name,
        )
        for name, recall, shape in [
            ("power", "a*(t + 1)^(-b)", 4.0),
            ("exponential", "a*exp(-b*t)", 80.0),
        ]
    ]
    reference = "Cavagnaro, Myung, Pitt and Kujala (2010), Adaptive Design Optimization"
    settings = {"criterion": "mutual_information", "replicates": True}
    return Problem(models, grid([(0, 100)], 101), 10, reference, settings)


def prey() -> Problem:
    """Tell how a predator's appetite follows the N prey on offer, from those eaten in 24 hours.

    Holling's types II and III each come with binomial and with beta-binomial counts.

    Returns:
        A `Problem`, with N from 1 to 300. The attack rate is `a` and the handling time `h`.

    Examples:
        >>> td.problems.prey().models[1].name
        'type II, beta-binomial'
    """
    # The shares that are eaten solve dN/dt = −aN/(1 + ahN) and dN/dt = −aN²/(1 + ahN²).
    middle = "(1 + 24*a*N - a*h*N^2)"
    eaten = {
        "type II": "max(0, 1 - wrightomega(log(a*h*N) + a*h*N - 24*a)/(a*h*N))",
        "type III": f"max(0, 1 - 2/({middle} + sqrt({middle}^2 + 4*a*h*N^2)))",
    }
    models = [
        Model(
            response=counts.format(share),
            inputs=["N"],
            unknown=dict.fromkeys(constants, LogNormal(-1.4, 1.35)),
            name=f"{name}, {kind}",
        )
        for name, share in eaten.items()
        for kind, counts, constants in [
            ("binomial", "binomial(N, {})", ["a", "h"]),
            ("beta-binomial", "beta_binomial(N, {}, spread)", ["a", "h", "spread"]),
        ]
    ]
    reference = (
        "Moffat, Hainy, Papanikolaou and Drovandi (2020), Sequential experimental design for "
        "predator–prey functional response experiments"
    )
    settings = {"criterion": "total_information", "replicates": True}
    return Problem(models, grid([(1, 300)], 300), 25, reference, settings)


def rate_laws() -> Problem:
    """Tell four rate laws apart, each with two outputs and four constants.

    Returns:
        A `Problem`. Its runs start from five random sites, under the first law's stated constants.

    Examples:
        >>> td.problems.rate_laws().models[0].outputs
        ['u', 'v']
    """
    both, first, second = "(1 + a*p + b*q)", "(1 + a*p)", "(1 + b*q)"
    denominators = [
        (both, both),
        (f"{both}^2", f"{first}^2"),
        (f"{first}^2", f"{second}^2"),
        (both, first),
    ]
    stated = {"k1": 0.1, "k2": 0.01, "a": 0.1, "b": 0.01}
    models = [
        Model(
            mean={"u": f"k1*p*q/{of_u}", "v": f"k2*p*q/{of_v}"},
            inputs=["p", "q"],
            parameters=stated,
            noise={"u": 0.35, "v": 2.3e-3},
            unknown=dict.fromkeys(stated, Uniform(0.0, 1.0)),
            name=f"law {number}",
        )
        for number, (of_u, of_v) in enumerate(denominators, 1)
    ]
    reference = "Buzzi-Ferraris and others (1984), as in Olofsson, Deisenroth and Misener (2018)"
    settings = {"start": 5, "truth": "law 1", "threshold": 0.999}
    return Problem(models, grid([(5, 55), (5, 55)], 11), 45, reference, settings)


def matern_smoothness() -> Problem:
    """Tell a Matérn 3/2 field from the Matérn 5/2 that is most like it, with known parameters.

    Returns:
        A `Problem`, on a grid of 25 × 25 sites. Its runs start from the corners.

    Examples:
        >>> len(td.problems.matern_smoothness().candidates)
        625
    """
    models = [Model(matern(1.5), name="rough"), Model(matern(2.5, 1 / 1.07), name="smooth")]
    reference = (
        "Yousefi, Pronzato, Hainy, Müller and Wynn, Active Discrimination Learning for Gaussian "
        "Process Models"
    )
    settings = {"start": grid([(0, 10), (0, 10)], 2)}
    return Problem(models, grid([(0, 10), (0, 10)], 25), 50, reference, settings)
