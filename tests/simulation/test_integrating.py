"""Sequential runs with unknown parameters, beside `Posterior` and `Campaign` on the same data."""

import gpytorch
import pytest
import torch

import torchdisc as td
from tests.stand_in import GPU, StandIn
from tests.support import UNKNOWN, close, unknown
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.posterior.sites import Evaluated, Sites
from torchdisc.inference.posterior.tables import Tabulated, kernel_table
from torchdisc.inference.posterior.value_sets import prior_values
from torchdisc.models.model import as_rivals
from torchdisc.simulation.runs.grid import TOLERANCE

SITES = td.grid([(0, 4), (0, 4)], 11)
START = SITES[[0, 10, 110, 120]]


class Cauchy(gpytorch.kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, **options):
        return 1 / (1 + self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, **options))


class Warped(Cauchy):
    def forward(self, x1, x2, **options):
        return super().forward(x1 + x1**2 / 9, x2 + x2**2 / 9, **options)


def vague(*kernels, **priors):
    return [td.Model(kernel, unknown=unknown(**priors)) for kernel in kernels]


KINDS = {
    "closed": UNKNOWN,
    "any smoothness": vague(td.matern(0.8), td.matern(2.0)),
    "custom": vague(*(gpytorch.kernels.ScaleKernel(kind()) for kind in (Cauchy, Warped))),
    "compact": vague(
        *(gpytorch.kernels.ScaleKernel(kind()) for kind in (td.SphericalKernel, td.WendlandKernel))
    ),
}


def simulated(models, size, runs, **options):
    options = {"start": START, "seed": 1, "keep": True} | options
    return td.simulate_sequential(models, SITES, [size], runs=runs, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_grid", [True, False])
def test_tables_hold_what_the_kernel_gives(kind, is_grid, uniform):
    sites = torch.cat([SITES.to(uniform(1)) if is_grid else 4 * uniform(60, 2), uniform(3, 2)])
    every = Sites(sites[None], sites[None, :, :0], torch.arange(len(sites)).to(sites.device)[None])
    for integrand in integrands_for(as_rivals(KINDS[kind]), sites):
        u = prior_values(integrand, sites).u
        index = torch.arange(0, u.shape[1], 23, device=u.device)[None]
        table = kernel_table(integrand, u[0], sites, len(sites) - 3)
        listed, called = Tabulated(table, index), Evaluated(integrand.at(u[:, index[0]]))
        candidates = every.columns(slice(-3))
        close(listed.covariance(every, candidates), called.covariance(every, candidates), 0, 1e-12)
        close(listed.variance(every).expand(1, -1, len(sites)), called.variance(every))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        ("closed", "mutual_information"),
        ("custom", "mutual_information"),
        ("closed", "predictive_kl"),
    ],
)
def test_the_next_site_is_the_campaigns_to_within_the_stated_tolerance(kind, rule):
    models, shortfalls = KINDS[kind], []
    found = simulated(models, 21, 6, criterion=rule)
    paths, y = found.paths.flatten(0, 1), found.observations.flatten(0, 1)
    for n in (6, 12, 20):
        scores = td.score_next(models, paths[:, :n], SITES, rule, y=y[:, :n])
        is_taken = torch.cdist(paths, SITES.expand(12, -1, -1)) < 1e-6
        best = scores.masked_fill(is_taken[:, :n].any(1), 0).amax(-1)
        shortfalls.append(1 - scores[is_taken[:, n]] / best)
    assert torch.cat(shortfalls).mean() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "models",
    [
        UNKNOWN,
        vague(td.matern(0.5), td.matern(2.5), lengthscale=(0.002, 2000), noise_ratio=(1e-9, 10)),
        vague(td.matern(1.5), td.matern(1.5, [1.0, 1.0])),
        [td.Model(td.matern(nu), unknown={"lengthscale": (1e-3, 1e3)}) for nu in (0.5, 1.5)],
    ],
    ids=["usual", "wide", "two lengthscales", "one axis"],
)
def test_a_runs_evidence_is_that_of_its_data(models):
    found = simulated(models, 36, 4)
    expected = td.Posterior(models, found.paths, found.observations).log_evidence
    close(found.log_posterior[0].diff(), expected.diff(), 0, TOLERANCE)


@pytest.mark.parametrize("rule", ["mutual_information", "information_upper"])
def test_runs_ignore_placeholders_the_unit_of_y_and_their_batch(rule):
    truth = td.Model(td.matern(1.5), noise=0.01)
    expected = simulated(UNKNOWN, 12, 8, criterion=rule, truth=truth)
    others = [td.Model(td.matern(nu, 2.0, 9.0), mean=5.0, unknown=unknown()) for nu in (0.5, 2.5)]
    rescaled = td.Model(td.matern(1.5, 1.0, 100.0), noise=1.0, mean=40.0)
    close(simulated(others, 12, 8, criterion=rule, truth=rescaled).paths, expected.paths, 0)
    close(simulated(UNKNOWN, 12, 3, criterion=rule, truth=truth).paths, expected.paths[:, :3], 0)


def test_a_rule_is_asked_for_one_score_for_each_candidate():
    cost = 1 + SITES[:, 0]
    rule = td.criteria.Incremental(lambda at: at.draws(4).mean.var(1).sum(0) / cost)
    assert simulated(UNKNOWN, 6, 2, criterion=rule, start=START + 0.01).paths.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rule"),
    [*((kind, "mutual_information") for kind in KINDS), ("closed", "predictive_kl")],
)
def test_a_step_neither_waits_nor_decomposes(kind, rule):
    def counted(size):
        with StandIn() as gpu:
            sites, start = SITES.to(GPU), START.to(GPU)
            td.simulate_sequential(
                KINDS[kind], sites, [size], start=start, runs=3, seed=1, criterion=rule
            )
        return gpu

    counted(7)  # Leaves out what is only done once.
    short, long = counted(7), counted(13)
    assert long.launches > short.launches
    assert long.waits == short.waits
    assert long.decompositions == short.decompositions
