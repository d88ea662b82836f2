"""Every way to the posterior gives the same probabilities, forecasts and next site.

The data are those of one simulated run, up to its first choice. Known and fitted rivals must agree
to rounding, or to the tolerance of a fit. Unknown ones agree within their stated errors.
"""

import json
from functools import cached_property

import numpy as np
import pytest
import torch

import torchdisc as td
from tests.study.support import command, write
from tests.support import array, close

SITES, START = td.grid([(0.2, 4.2)], 11), [0, 2, 3, 5, 6, 9]
FORMULAS = ("a*exp(-b*x)", "a/(1 + b*x)")
LAW = {"inputs": ["x"], "parameters": {"a": 2, "b": 0.8}}
RIVALS = {
    "fields": [{"kernel": "matern", "nu": nu, "noise": 0.05} for nu in (0.5, 2.5)],
    "laws": [LAW | {"mean": formula, "noise": 0.05} for formula in FORMULAS],
    "counts": [LAW | {"response": f"poisson(20*{formula})"} for formula in FORMULAS],
    "outputs": [
        LAW | {"mean": {"u": formula, "v": "b*x"}, "noise": {"u": 0.05, "v": 0.5}}
        for formula in FORMULAS
    ],
}
OF_FIELDS, OF_LAWS = {"lengthscale": [0.3, 3], "mean": "any"}, {"a": [1, 3], "b": [0.3, 1.5]}


def as_toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(value[key])}" for key in value) + " }"
    return json.dumps(value)


def as_model(spec):
    arguments = {key: value for key, value in spec.items() if key not in ("kernel", "nu")}
    return td.Model(td.matern(spec["nu"]) if "nu" in spec else None, **arguments)


class Case:
    """Rivals of one family, whose parameters are of one kind."""

    def __init__(self, family, kind):
        free = OF_FIELDS if family == "fields" else OF_LAWS
        priors = {"unknown": free} if kind == "unknown" else {}
        self.specs = [spec | priors | {"name": f"m{k}"} for k, spec in enumerate(RIVALS[family])]
        self.models = list(map(as_model, self.specs))
        self.fit = list(free) if kind == "fitted" else None
        self.kind = kind

    def run(self, **options):
        sizes = [len(START), len(START) + 1]
        options |= {"start": SITES[START], "truth": "m0", "fit": self.fit, "keep": True}
        return td.simulate_sequential(self.models, SITES, sizes, runs=1, **options)

    @cached_property
    def ran(self):
        return self.run()

    @cached_property
    def data(self):
        return self.ran.paths[0, 0, :-1], self.ran.observations[0, 0, :-1]

    @cached_property
    def posterior(self):
        return td.Posterior(self.models, *self.data, fit=self.fit)

    @cached_property
    def forecast(self):
        return self.posterior.predict(SITES)

    def campaign(self, **options):
        campaign = td.Campaign(self.models, SITES, fit=self.fit, **options)
        campaign.tell(*self.data)
        return campaign

    def check(self, mean, variance, loosely=False):
        """Compare another route's forecasts; `loosely` if it makes do with less work."""
        # A run predicts from as few as 64 sampled values, whose variance has an error of 18%.
        share = {"known": 1e-9, "fitted": 1e-3, "unknown": 0.2}[self.kind] if loosely else 1e-9
        expected = self.forecast
        close((mean - expected.mean) / expected.variance.sqrt(), 0, 0, share)
        close(variance, expected.variance, share)


@pytest.fixture(
    scope="module",
    params=[
        pytest.param((family, kind), marks=[pytest.mark.slow] * (kind != "known"))
        for family in RIVALS
        for kind in ("known", "fitted", "unknown")
    ],
    ids="-".join,
)
def case(request):
    return Case(*request.param)


def test_the_probabilities(case):
    expected = case.posterior.probabilities
    close(td.compare(case.models, *case.data, fit=case.fit).probabilities, expected)
    close(case.campaign().comparison.probabilities, expected)
    # A run's evidences are rougher than those of real data.
    error = {"known": 1e-9, "fitted": 1e-3, "unknown": 0.1}[case.kind]
    close(case.ran.log_posterior[0, 0, 0].diff(), expected.log().diff(), 0, error)

    x, y = case.data
    later = td.Posterior(case.models, x[:4], y[:4], fit=case.fit).update(x[4:], y[4:])
    error = (later.evidence_error + case.posterior.evidence_error).sum().item()
    close(later.probabilities.log().diff(), expected.log().diff(), 0, 4 * error + 1e-9)


def test_the_forecasts_that_a_campaigns_rule_is_told(case):
    told = []

    def rule(at):
        told.append(at)
        return torch.zeros(at.mean.shape[1:3])

    case.campaign(criterion=td.criteria.Incremental(rule)).scores()
    (at,) = told
    case.check(at.mean, at.variance)
    close(at.posterior.flatten(), case.posterior.probabilities)


def test_the_forecasts_that_a_runs_policy_is_told(case):
    told = []

    def policy(posterior, candidates):
        told.append(posterior.predict(candidates))
        return torch.zeros(1, len(candidates))

    close(case.run(policy=policy).observations[0, 0, :-1], case.data[1])
    case.check(told[0].mean, told[0].variance, loosely=True)


def test_the_forecasts_of_the_predict_command(case, tmp_path, capsys):
    tables = ("".join(f"{k} = {as_toml(v)}\n" for k, v in spec.items()) for spec in case.specs)
    study = "".join(f"[[models]]\n{table}" for table in tables)
    study += "[candidates]\nbounds = [[0.2, 4.2]]\npoints_per_axis = 11\n"
    outputs = case.models[0].outputs
    values, rows = ",".join(outputs or "y"), array(torch.column_stack(case.data))
    np.savetxt(tmp_path / "data.csv", rows, "%.17g", ",", header=f"x,{values}", comments="")
    flags = ["--coords=x", f"--value={values}", "--json"]
    flags += ["--fit", ",".join(case.fit)] if case.fit else []
    assert command("predict", write(tmp_path, study), tmp_path / "data.csv", *flags) == 0
    printed = json.loads(capsys.readouterr().out)
    table = torch.tensor(printed["predictions"], dtype=torch.float64)

    def column(name):
        names = [f"{output}_{name}" for output in outputs] or [name]
        return table[:, [printed["columns"].index(name) for name in names]].squeeze(-1)

    mean, sd = (torch.stack([column(f"{key}_m{k}") for k in (0, 1)]) for key in ("mean", "sd"))
    case.check(mean.unsqueeze(1), sd.square().unsqueeze(1) + case.forecast.noise)
    field = case.posterior.average(SITES)
    close(column("mean"), field.mean)
    close(column("sd").square(), field.variance, 1e-9, 1e-15)


def test_the_next_site(case):
    campaign = case.campaign()
    scores = campaign.scores()
    is_new = scores > -torch.inf
    assert is_new.logical_not().nonzero().flatten().tolist() == START
    if not case.fit:
        is_mixture = case.kind == "unknown" or "response" in case.specs[0]
        rule = "mutual_information" if is_mixture else "predictive_kl"
        alone = td.score_next(case.models, case.data[0], SITES, rule, y=case.data[1])
        close(alone[is_new], scores[is_new])
    assert torch.equal(campaign.ask()[0], SITES[scores.argmax()])
    (taken,) = scores[SITES[:, 0] == case.ran.paths[0, 0, -1]]
    close(taken, scores.max(), 0.1 if case.kind == "unknown" else 1e-9)
