"""Every public numerical call, as a function of small inputs on some device."""

from types import SimpleNamespace

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

import torchdisc as td
from tests.support import EXAMPLE, THREE, UNKNOWN
from torchdisc import measures
from torchdisc.botorch import Discrimination
from torchdisc.criteria import IntegratedMseGap, Range, WorstCase
from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.registry import NAMED

SITES = td.grid([(0, 2), (0, 2)], 4)
X, Y = SITES[[0, 5, 6, 11]], torch.tensor([0.3, -1, 0.2, 1.1], dtype=torch.float64)
MIXED = [
    td.Model(td.matern(0.8, [1, 2]), mean=gpytorch.means.LinearMean(2), noise=0.1),
    gpytorch.kernels.RQKernel(active_dims=[1]) * gpytorch.kernels.MaternKernel(0.5)
    + gpytorch.kernels.LinearKernel(),
    SingleTaskGP(X, Y[:, None], input_transform=Normalize(2)),
]
RADIAL = [td.RotatedKernel(td.PoweredExponentialKernel(ard_num_dims=2), 20), td.SphericalKernel()]
SERIES = [
    td.Model(td.matern(0.5), noise=0.1, unknown={"lengthscale": (1, 9), "mean": "any"}),
    td.Model(td.matern(1.5) + td.oscillator(9, 5), noise=0.1, unknown={"mean": "any"}),
]
ALL = ["lengthscale", "variance", "noise", "mean", "nu"]
NEED_TARGETS = ("integrated_mse_gap", "kriging_variance")
STATIC = [name for name, criterion in NAMED.items() if isinstance(criterion, Static)]
RULES = [name for name, criterion in NAMED.items() if isinstance(criterion, Incremental)]
RULES.remove("parameter_information")  # It needs unknowns, and has calls of its own.
WORST = WorstCase("kl", {0: {"noise": [0, 0.1]}, 1: {"lengthscale": Range(0.5, 2)}})


def inputs(device):
    x, weights = X.to(device), torch.full((4,), 0.25, dtype=torch.float64, device=device)
    measure = td.Measure(x, weights, 1.0, 0.0)
    return SimpleNamespace(sites=SITES.to(device), x=x, y=Y.to(device), measure=measure)


def campaign(at):
    experiment = td.Campaign(MIXED, at.sites, fit=["noise"])
    experiment.tell(at.x, at.y)
    experiment.cancel(experiment.ask(3)[:1])
    return experiment.scores()


def field_data(at):
    sites = torch.cat([at.sites, at.sites[:, :1] > 1, 0.1 + at.sites[:, 1:] / 10], dim=-1)
    options = {"covariates": [td.Covariate(2, levels=[0, 1])], "errors": 3}
    flat = [td.Model(kernel, coordinates=2, **options) for kernel in RADIAL]
    globe = [td.Model(td.matern(nu, 99), lonlat=True, **options) for nu in (0.5, 1.5)]
    x = sites[[0, 5, 6, 11]]
    return [
        td.compare(flat, x, at.y, fit=["mean", "angle"]).loo_residuals,
        td.optimize(globe, sites, 2, existing=x.round(decimals=1)).points,
    ]


def sequential(at, models, runs=2, **options):
    return td.simulate_sequential(
        models, at.sites, [4, 6], start=at.x[:3], runs=runs, seed=0, **options
    )


def bench(at):
    runs = td.Runs(UNKNOWN, at.sites, runs=2, seed=0)
    runs.observe([0, 5, 6])
    runs.observe(runs.posterior.predict(at.sites).variance[0].argmax(-1).view(2, 2, 1))
    ours = sequential(
        at, THREE, policy=lambda _, sites: sites.sum(-1), paired=True, cost=at.sites[:, 0], budget=9
    )
    chance = sequential(at, THREE, criterion="random", paired=True)
    rounds = sequential(at, UNKNOWN, q=2, keep=True)
    return [runs.y, runs.posterior.probabilities, ours.minus(chance).log_score, rounds.paths]


def equations(at):
    options = {"inputs": ["p", "q"], "unknown": {"k": (0, 2)}, "noise": [[1, 0.2], [0.2, 1]]}
    laws = [td.Model(mean={"u": "k*p", "v": law}, **options) for law in ("k*q", "sqrt(k + q)")]
    y = torch.stack([at.y, at.y.log()], dim=-1)
    return [
        td.compare(laws, at.x, y, tolerance=0.1).posterior,
        td.score(laws, at.x),
        td.simulate_sequential(laws, at.sites, [3], start=1, runs=2, q=2, keep=True).observations,
    ]


def responses(at):
    def choices(p, q, k):
        return torch.distributions.Categorical(logits=torch.stack([p, k * q, 0 * p], -1))

    def responding(*stated, **options):
        return [td.Model(response=each, inputs=["p", "q"], **options) for each in stated]

    unknown, counts = {"unknown": {"k": (0.5, 2)}}, at.y.abs().round()
    discrete = responding("beta_binomial(2, 1/(1 + k + p), 0.2)", choices, **unknown)
    censored = responding("student(3, k*p, 1)", "lognormal(q, k)", detection_limit=0.25, **unknown)
    fixed = responding("poisson(k + p)", "negative_binomial(k + q, 2)", parameters={"k": 1})
    options = {"runs": 2, "q": 2, "criterion": "total_information", "contrasts": 9}
    return [
        td.compare(discrete, at.x, counts, tolerance=0.1).loo_residuals,
        td.compare(fixed, at.x, counts, fit="all").log_likelihood,
        td.simulate(fixed, at.x, draws=9, seed=0).confusion,
        td.score(censored, at.x),
        *(
            td.simulate_sequential(models, at.sites, [3], **options).information_gain.lower
            for models in (discrete, censored)
        ),
    ]


def free_sites(at):
    runs = td.Runs(UNKNOWN, at.sites, runs=2, seed=0)
    runs.observe([0, 5, 6])
    runs.measure(at.x[3:] + 0.1)
    return [runs.choose("parameter_information"), runs.information_gain(9).upper]


def series(at):
    times = td.grid([(0, 300)], 501).flip(0).to(at.x.device)
    y = td.sample(SERIES[1], times, 1, seed=0, parameters="stated")[0]
    fit = td.estimate(td.Model(td.oscillator(9, 5), noise=1.0), times, y, ["variance"])
    return [td.Posterior(SERIES, times, y).average(at.x[:, :1]).mean, fit.log_likelihood]


def groups(at):
    y, by = at.sites.sum(-1).sin(), [0] * 5 + [1] * 6 + [2] * 5
    found = td.compare_each(UNKNOWN, at.sites, y, by=by)
    fitted = td.compare_each(THREE, at.sites, y, by=by, fit=["variance", "mean"])
    test = td.significance(UNKNOWN, at.sites, y, draws=9)
    return [found.log_evidence, found[1].loo_residuals, fitted.log_evidence, test.simulated]


CALLS = {
    "series": series,
    "groups": groups,
    "bench": bench,
    "equations": equations,
    "build": lambda at: td.Model(td.matern(1.3, [1, 2], 3)).kernel(X).to_dense(),
    "grid": lambda at: td.grid([(0, 1)], 3),
    "score": lambda at: [
        td.score(MIXED, at.x, name) for name in STATIC if name not in NEED_TARGETS
    ],
    "score objects": lambda at: [
        td.score(EXAMPLE, at.x, criterion) for criterion in (WORST, IntegratedMseGap(at.sites))
    ],
    "score lists": lambda at: td.score(EXAMPLE, at.x.tolist(), "kl", prior=[0.4, 0.6]),
    "score_next": lambda at: [
        td.score_next(MIXED, at.x, at.sites, name, y=at.y) for name in STATIC + RULES
    ],
    "optimize": lambda at: [
        td.optimize(EXAMPLE, at.sites, 2, criterion, existing=at.x[:1], min_distance=0.1).points
        for criterion in ("kl", "l1", "frechet", "ds", "hit_rate", "kl_gain", WORST)
    ],
    "refine": lambda at: (
        td.refine(EXAMPLE, at.x[:2], "l2", bounds=[(0, 2), (0, 2)], min_distance=0.5).points
    ),
    "sample": lambda at: td.log_likelihood(MIXED[2], at.x, td.sample(MIXED[0], at.x, 3, seed=0)),
    "exact_hit_rate": lambda at: td.exact_hit_rate(MIXED[:2], at.x),
    "simulate": lambda at: [
        td.simulate(models, at.x, draws=9, seed=0).confusion for models in (THREE[:2], MIXED)
    ],
    "simulate fit": lambda at: (
        td.simulate(EXAMPLE, at.x, draws=9, seed=0, fit=ALL[:2], truth=THREE[0]).confusion
    ),
    "sequential": lambda at: [
        sequential(at, EXAMPLE, fit=fit, keep=True).paths for fit in (None, ALL[:1], ["mean"])
    ],
    "estimate": lambda at: td.estimate(MIXED[0], at.x.expand(2, 4, 2), at.y, ALL).log_likelihood,
    "calibrate": lambda at: td.calibrate(*EXAMPLE, at.x, "kl").kernel.outputscale,
    "optimize_measure": lambda at: td.optimize_measure(EXAMPLE, at.sites, 10).points,
    "measures": lambda at: [
        measures.simplex(EXAMPLE, 2, 2).points,
        measures.psi(EXAMPLE, at.y.abs()),
        measures.directional_derivative(EXAMPLE, at.x, at.measure.weights, 2, at.sites),
        measures.round_measure(at.measure, 6, candidates=at.sites),
    ],
    "compare": lambda at: td.compare(MIXED, at.x, at.y, fit=ALL[:3]).goodness_of_fit,
    "sample_size": lambda at: td.sample_size(EXAMPLE, at.sites, 0.55, existing=at.x[:1]).points,
    "campaign": campaign,
    "unknown": lambda at: [
        td.optimize(UNKNOWN, at.sites, 3, existing=at.x[:1]).points,
        td.simulate(UNKNOWN, at.x, draws=5, seed=0, threshold=0.6).undecided,
        td.simulate_sequential(
            UNKNOWN, at.sites, [4], start=at.x[:1], runs=2, seed=0, threshold=0.6
        ).mean_size,
        td.compare(UNKNOWN, at.x, at.y).widened_posterior,
        Discrimination(UNKNOWN, at.x, at.y)(at.sites[1:3]),
    ],
    "field data": field_data,
    "responses": responses,
    "free sites": free_sites,
    "given": lambda at: [
        td.optimize(MIXED, at.sites, 2, given=(at.x, at.y)).points,
        td.simulate(UNKNOWN, at.sites[1:3], draws=5, seed=0, given=(at.x, at.y)).confusion,
        td.simulate_sequential(
            EXAMPLE, at.sites, [2], runs=2, seed=0, given=(at.x, at.y), paired=True, keep=True
        ).observations,
    ],
    "maps": lambda at: [
        td.score(UNKNOWN, at.x, td.criteria.KrigingVariance(at.sites, augmented=True)),
        td.trade_off(EXAMPLE, at.sites, 3, [0.1], draws=9).kriging_variance,
    ],
    "sampled": lambda at: (
        td.simulate(
            [td.Model(MIXED[2], unknown="priors"), THREE[0]], at.x, draws=2, seed=0
        ).confusion
    ),
    "baselines": lambda at: [
        td.optimize(EXAMPLE, at.sites, 3, baseline).points
        for baseline in ("random", "space_filling")
    ],
    "botorch": lambda at: [
        Discrimination(MIXED, at.x, at.y, rule)(at.sites[1:3]) for rule in RULES[2:5]
    ],
}
