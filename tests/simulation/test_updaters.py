"""Every way of keeping up parameter values, beside a posterior computed afresh from the data."""

from typing import Any, NamedTuple

import pytest
import torch

import torchdisc as td
from tests.simulation.pickled_runs import LAWS, models
from tests.support import THREE, UNKNOWN, close
from torchdisc.criteria.registry import as_next_site_rule
from torchdisc.criteria.rules import Candidates, PosteriorView, as_rule
from torchdisc.inference.verdict import as_procedure
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.fields.fixed_field import field_source
from torchdisc.simulation.fields.true_field import SharedFields, TrueField
from torchdisc.simulation.keyed import KeyedNumbers
from torchdisc.simulation.runs.grid import TOLERANCE, GridUpdater
from torchdisc.simulation.runs.sampled import SampleUpdater
from torchdisc.simulation.runs.shown import ShownPosterior
from torchdisc.simulation.runs.stepper import RunSetup, measure
from torchdisc.simulation.runs.updaters import FitUpdater, KnownUpdater
from torchdisc.simulation.truths import Truth

SITES = td.grid([(0.1, 4)], 24)
RUNS, SIZE = 4, 14
VAGUE_MEAN = {"mean": (-60.0, 60.0), "lengthscale": (0.3, 3)}
WIDE = [td.Model(td.matern(nu), noise=0.05, unknown=VAGUE_MEAN) for nu in (0.5, 2.5)]
STATED = [td.Model(mean=law, inputs=["t"], noise=0.01, parameters={"k": 1.0}) for law in LAWS]


class Case(NamedTuple):
    updater: type
    models: list
    tolerance: float
    """The most error in a log evidence."""
    remedy: str = "defer"
    fit: Any = None


CASES = {
    "known": Case(KnownUpdater, THREE, 1e-9),
    "known equations": Case(KnownUpdater, STATED, 1e-9),
    "known outputs": Case(SampleUpdater, models("outputs"), 1e-9),
    "grid": Case(GridUpdater, UNKNOWN, 0.1, "flag"),
    "moved grid": Case(GridUpdater, WIDE, 0.1, "move"),
    "grid placed anew": Case(GridUpdater, WIDE, 0.1),
    "sample": Case(SampleUpdater, models("equations"), 0.2),
    "fit on a surface": Case(FitUpdater, THREE[:2], 1e-4, fit={"lengthscale": (0.3, 3)}),
    "fitted mean": Case(FitUpdater, THREE[:2], 1e-4, fit=["mean"]),
    "fitted constants": Case(FitUpdater, STATED, 1e-4, fit=["k"]),
    "fitted outputs": Case(FitUpdater, models("outputs"), 1e-4, fit=["k"]),
}


def stepped(case, device):
    """Yield the states of runs along random paths, after each of their sites."""
    problem = as_problem(case.models, SITES.to(device), None, None, Spacing())
    setup = RunSetup(problem, as_procedure(problem.rivals, case.fit), SIZE)
    numbers = KeyedNumbers.of(0, 0, torch.arange(RUNS, device=device))
    drawn = field_source(Truth(problem.rivals[1], 1), problem).drawn(numbers)
    field = TrueField(SharedFields(None, problem, setup.is_known), drawn, SIZE)
    state = setup.start(field, 3, case.remedy)
    assert type(state.posterior.updater) is case.updater
    paths = torch.rand(RUNS, len(SITES), generator=torch.Generator().manual_seed(0)).argsort(-1)
    for index in paths[:, :SIZE].to(device).unbind(-1):
        state = measure(state, index)
        yield state


def afresh(case, runs):
    return td.Posterior(case.models, runs.updater.sites[runs.path], runs.y, fit=case.fit)


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_that_of_the_data(name, device):
    case, sites = CASES[name], SITES.to(device)
    for state in stepped(case, device):
        if state.posterior.size not in (6, 7, 10, SIZE):
            continue
        assert not state.needs_retaking.any()
        found = ShownPosterior(state.posterior, torch.Size([RUNS]))
        expected = afresh(case, state.posterior)
        close(found.probabilities.log(), expected.probabilities.log(), 0, 2 * case.tolerance)
        at, wanted = found.predict(sites), expected.predict(sites)
        # Runs predict from a few values, which may be a sample, so a single site can be far off.
        assert ((at.mean - wanted.mean).abs() / wanted.variance.sqrt()).mean() <= case.tolerance
        assert (at.variance / wanted.variance - 1).abs().mean() <= 2 * case.tolerance


@pytest.mark.parametrize("name", CASES)
def test_a_rule_scores_the_posterior_of_runs_as_it_does_any_other(name):
    case, rule = CASES[name], as_rule(as_next_site_rule("predictive_kl"))
    *_, state = stepped(case, SITES.device)
    plain = PosteriorView(state.posterior.afresh)
    for pending in (None, SITES[None, :1] + 0.05):
        candidates = Candidates(SITES[None], pending, state.usable())
        state.posterior.is_current = pending is None  # Pending sites have been stepped through.
        found, expected = rule(state.posterior, candidates), rule(plain, candidates)
        assert torch.equal(found.isfinite(), expected.isfinite())
        assert (found / expected - 1).abs().nanmean() < case.tolerance


@pytest.mark.parametrize("name", ["grid", "moved grid", "sample"])
def test_dropping_stopped_runs_leaves_the_others_as_they_were(name):
    case, going = CASES[name], torch.tensor([False, True, False, True])
    for whole, part in zip(stepped(case, "cpu"), stepped(case, "cpu"), strict=True):
        if whole.posterior.size == 5:
            whole.posterior.weights()
            part.posterior.drop_stopped(going)
    assert len(part.posterior.state.y) == 2
    found, expected = (state.posterior.weights().log_weight for state in (part, whole))
    close(found[:, going], expected[:, going])


def test_the_wide_priors_need_each_remedy():
    last = {
        remedy: [*stepped(CASES["moved grid"]._replace(remedy=remedy), "cpu")][-1]
        for remedy in ("flag", "move", "defer")
    }
    assert last["flag"].needs_retaking.any()
    assert last["move"].posterior.state.error.max() <= TOLERANCE
    assert last["defer"].posterior.state.error.max() > TOLERANCE


def test_a_posterior_that_is_updated_by_hand_is_that_of_the_data():
    *_, state = stepped(CASES["moved grid"], "cpu")
    x, y = SITES[state.posterior.path], state.posterior.y
    posterior = td.Posterior(WIDE, x[:, :4], y[:, :4])
    for n in range(4, SIZE):
        posterior = posterior.update(x[:, n, None], y[:, n, None])
    close(posterior.log_evidence, td.Posterior(WIDE, x, y).log_evidence, 0, 0.1)
