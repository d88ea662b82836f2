"""What a response is refused for, and that it survives copying."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import distributions as D

import torchdisc as td
from tests.responses.support import FORGETTING, LAGS, RECALLED, column, response
from tests.support import close

COUNTS, VALUES = response("poisson(t)", name="counts"), response("normal(t, 1)", name="values")
X = column([1, 2, 3])


@pytest.mark.parametrize(
    ("stated", "options", "message"),
    [
        ("poison(t)", {}, "did you mean 'poisson'"),
        ("2*t", {}, "unknown distribution"),
        ("normal(t)", {}, r"write normal\(mean, sd\)"),
        ("poisson(t) + 1", {}, "nothing can follow"),
        ("poisson(k*t)", {}, "'k'"),
        ("poisson(t)", {"noise": 0.1}, "takes the place of"),
        ("poisson(t)", {"mean": "t"}, "takes the place of"),
        ("poisson(t)", {"kernel": td.matern(1.5)}, "latent fields"),
        ("poisson(a*t)", {"unknown": {"a": "any"}}, 'nothing can be "any"'),
        ("poisson(t)", {"detection_limit": 1e9}, "at most 1,000"),
        ("normal(t, 1)", {"detection_limit": np.nan}, "detection_limit"),
        (3, {}, "must be a formula"),
        (lambda t: t, {}, "must return a torch distribution"),
        (lambda t: D.Dirichlet(torch.ones(len(t), 2)), {}, "one number for each"),
        (lambda t, k: D.Poisson(t), {}, r"must take \(t\)"),
    ],
)
def test_a_faulty_response_is_refused(stated, options, message):
    with pytest.raises(ValueError, match=message):
        response(stated, **options)


def test_a_kernel_takes_no_detection_limit():
    with pytest.raises(ValueError, match="latent fields"):
        td.Model(td.matern(1.5), detection_limit=0.5)


@pytest.mark.parametrize("other", [VALUES, td.Model(td.matern(1.5), noise=0.1)])
def test_a_probability_is_not_set_against_a_density(other):
    with pytest.raises(ValueError, match=r"'counts' is discrete and .* is continuous"):
        td.compare([other, COUNTS], X, [1, 2, 3])


def test_rivals_share_their_detection_limit():
    with pytest.raises(ValueError, match="same detection_limit"):
        td.compare([VALUES, response("normal(t, 2)", detection_limit=0)], X, [1, 2, 3])


@pytest.mark.parametrize(
    ("stated", "value", "support"),
    [
        ("poisson(t)", -1, "whole numbers from 0$"),
        ("poisson(t)", 1.5, "whole numbers from 0$"),
        ("binomial(t, 0.5)", 3, "whole numbers from 0 to 2$"),
        ("lognormal(t, 1)", 0, "values above 0$"),
        (lambda t: D.Beta(t, 1.0), 2, "values above 0 and below 1$"),
    ],
)
def test_a_value_outside_the_support_is_named_by_its_row(stated, value, support):
    models = [response(stated, name=name) for name in "ab"]
    y = [0.5, value, 0.5] if callable(stated) else [1, value, 1]
    campaign = td.Campaign(models, X)
    for call in (
        lambda: td.compare(models, X, y),
        lambda: td.Posterior(models, X, y),
        lambda: td.log_likelihood(models[0], X, y),
        lambda: campaign.tell(X, y),
    ):
        with pytest.raises(ValueError, match=f"in row 1 .* model 'a', which there gives {support}"):
            call()
    assert not len(campaign.y)


def test_stated_constants_out_of_range_are_named_with_their_site():
    models = [response("binomial(5, t/2)", name="over"), response("binomial(5, 0.5 + 0*t)")]
    with pytest.raises(ValueError, match=r"'over' .* out of range .* at the site \[3.0\]"):
        td.compare(models, X, [1, 2, 3])


def test_data_that_every_rival_rules_out_are_refused_and_one_rival_may_be():
    never = response("poisson(0*t)")
    assert td.compare([never, COUNTS], X, [1, 2, 3]).probabilities.tolist() == [0, 1]
    for call in (td.compare, td.Posterior):
        with pytest.raises(ValueError, match="probability of 0"):
            call([never, response("binomial(4, 0*t)")], X, [1, 2, 3])


@pytest.mark.parametrize("kind", ["known", "unknown", "fitted"])
def test_no_verdict_is_given_on_values_that_every_rival_rules_out(kind):
    constant = {"unknown": {"a": (0.5, 2)}} if kind == "unknown" else {"parameters": {"a": 1.0}}
    models = [response(f"poisson(a*t^{power})", **constant) for power in (1, 2)]
    fit = {"fit": {"a": (0.5, 2)}} if kind == "fitted" else {}
    x, drawn = column([0, 1, 2, 3]), {"truth": response("poisson(5 + t)"), "seed": 0, **fit}
    for call in (
        lambda: td.Posterior(models, x, [3, 1, 2, 3], **fit),
        lambda: td.Posterior(models, x[1:], [1, 2, 3], **fit).update(x[:1], [3]),
        lambda: td.simulate(models, x, draws=20, **drawn),
        lambda: td.simulate_sequential(models, x, [4], runs=4, **drawn),
    ):
        with pytest.raises(ValueError, match="probability of 0"):
            call()


def test_a_budget_that_buys_no_first_site_is_refused():
    model = response("poisson(a*t)", unknown={"a": (0.5, 2)})
    with pytest.raises(ValueError, match="buys no site"):
        td.simulate_sequential([model], X, [2], runs=2, cost=[2, 3, 4], budget=1)


def test_a_function_that_mixes_rows_is_refused():
    with pytest.raises(ValueError, match="row"):
        td.log_likelihood(response(lambda t: D.Normal(t - t.mean(), 1.0)), X, [1, 2, 3])


def test_exact_rates_are_for_normal_observations():
    with pytest.raises(ValueError, match="only for normal observations"):
        td.exact_hit_rate([COUNTS, response("poisson(2*t)")], X)


def poisson_decay(t, a, b):
    return D.Poisson(a * (-b * t).exp())


@pytest.mark.parametrize("again", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_models_and_posteriors_survive_copying(again):
    models = [
        FORGETTING.models[0],
        response(poisson_decay, parameters={"a": 9, "b": 0.02}, detection_limit=2),
        td.Model(mean="9 - t/20", inputs=["t"], noise=2.0, detection_limit=4.5),
    ]
    for model in models[1:]:
        close(*(td.log_likelihood(each, column(LAGS), RECALLED) for each in (model, again(model))))
    posterior = td.Posterior(FORGETTING.models, column(LAGS), RECALLED)
    close(again(posterior).log_evidence, posterior.log_evidence)
    assert again(models[0]).noise is None


@pytest.mark.parametrize(
    "y", [torch.tensor([0.1, 2.0]), np.float32([0.1, 2.0]), [0, 2.0], [-999, 2.0]], ids=str
)
def test_every_way_to_write_a_censored_value_gives_one_comparison(y):
    formulas = "lognormal(1 - t, 1)", "normal(exp(1 - t), 0.5)"
    models, x = [response(formula, detection_limit=0.1) for formula in formulas], column([4, 0])
    found, expected = td.compare(models, x, y), td.compare(models, x, [0.1, 2.0])
    for name in ("log_likelihood", "loo_error", "loo_residuals"):
        close(getattr(found, name), getattr(expected, name))


def test_common_slips_are_named():
    trials = response("binomial(t, p)", unknown={"p": (0.1, 0.9)})
    for call, message in [
        (lambda: td.Campaign([trials], X, criterion="parameter_informaton"), "did you mean"),
        (lambda: td.Campaign(trials, X), r"such as \[model\]"),
        (lambda: td.compare([trials, trials], [[4.5]], [1]), "fractional number of trials"),
        (lambda: td.compare([VALUES, VALUES], X, [3, 2, "<0.5"]), "pass the detection_limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
