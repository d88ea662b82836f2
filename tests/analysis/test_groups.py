"""`compare_each` gives each group what `compare` gives it alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchdisc as td
from tests.support import close, scipy_matern
from torchdisc import compiled
from torchdisc.analysis.comparison import checked_data
from torchdisc.analysis.groups import batches

SIZES = [31, 28, 33, 28, 9]
FOUR = {"lengthscale": (0.3, 9), "noise_ratio": (1e-3, 1), "variance": "any", "mean": "any"}
BARS = {"coordinates": 1, "errors": 1}


def catalogue(columns=1, sizes=SIZES):
    """Groups of different lengths, extents and levels, with their rows mixed."""
    random = np.random.default_rng(0)
    by = random.permutation(np.repeat([f"s{k}" for k in range(len(sizes))], sizes))
    number = np.array([int(name[1:]) for name in by])
    x = random.uniform(0.1, 0.3, (len(by), columns))
    x[:, 0] = random.uniform(0, 1, len(by)) * (8 + 5 * number)
    return x, np.sin(x[:, 0]) + random.normal(0, 0.3, len(by)) + 100 * number, by


def rivals(**options):
    return [td.Model(td.matern(nu), name=str(nu), **options) for nu in (0.5, 2.5)]


LAWS = [
    td.Model(mean=law, inputs=["t"], parameters={"a": 1, "b": 1}, noise=0.1)
    for law in ("a + b*t", "a + sin(b*t)")
]
CASES = {
    "known": (rivals(noise=0.1), 1, {"prior": [0.2, 0.8]}, 1e-9),
    "grid": (rivals(unknown=FOUR), 1, {}, 1e-6),
    "own ranges": (rivals(unknown="all"), 1, {}, 3e-4),
    "own ranges in a plane": (rivals(unknown="all"), 2, {}, 3e-4),
    "one axis": (rivals(unknown={"lengthscale": (0.3, 9), "mean": "any"}, noise=0.1), 2, {}, 1e-6),
    "sample": (rivals(unknown="all", **BARS), 2, {}, 0.04),
    "covariate": (rivals(unknown=FOUR, coordinates=1, covariates=[1]), 2, {}, 1e-6),
    "fit": (rivals(), 1, {"fit": "all"}, 1e-5),
    "reml": (rivals(**BARS), 2, {"fit": "all", "reml": True, "verdict": "likelihood"}, 1e-5),
    "nothing to fit": (rivals(noise=0.1), 1, {"fit": [[], ["mean"]]}, 1e-8),
    "fit in a plane": (rivals(), 2, {"fit": "all"}, 1e-5),
    "equations": (LAWS, 1, {"fit": ["a"]}, 1e-9),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(groups have warnings|could change|only once)")
@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("case", CASES)
def test_each_group_gets_what_it_would_alone(case, backend, monkeypatch):
    models, columns, options, tolerance = CASES[case]
    (x, y, by), alone, weigh = catalogue(columns), [], batches._alone
    monkeypatch.setattr(batches, "_alone", lambda *group: alone.append(1) or weigh(*group))
    with compiled.backend(backend):
        found = td.compare_each(models, x, y, by=by, **options)
        own = found["s1"]
    assert found.labels == list(dict.fromkeys(by)) and not found.errors
    if case != "equations" and backend == "numba" and case != "fit in a plane":
        assert len(alone) == 1  # Only the short one.
    for row, label in enumerate(found.labels):
        expected = td.Posterior(models, x[by == label], y[by == label], **options)
        close(found.log_evidence[row], expected.log_evidence, 1e-13, tolerance)
        close(found.probabilities[row], expected.probabilities, 0, tolerance)

    place, expected = (
        found.labels.index("s1"),
        td.compare(models, x[by == "s1"], y[by == "s1"], **options),
    )
    close(own.probabilities, found.probabilities[place], 0, 1e-6)
    assert (own.winner, own.free_parameters) == (found.winners[place], expected.free_parameters)
    close(own.loo_residuals, expected.loo_residuals, 0, 0.05)


def test_evidences_against_scipy(tensor):
    x, y, by = catalogue(2)
    y -= y.round(-2)
    found = td.compare_each(
        rivals(unknown={"lengthscale": (0.3, 3)}, noise=0.1), tensor(x), tensor(y), by=by
    )
    nodes, weights = np.polynomial.legendre.leggauss(30)
    for label, evidence in zip(found.labels, found.log_evidence[:, 1], strict=True):
        sites, values = x[by == label], y[by == label]
        matrices = (scipy_matern(sites, sites, 2.5, 0.3 * 10 ** ((u + 1) / 2)) for u in nodes)
        terms = [
            stats.multivariate_normal(cov=k + 0.1 * np.eye(len(k))).logpdf(values) for k in matrices
        ]
        close(evidence, special.logsumexp(terms, b=weights / 2), 0, 2e-4)


@pytest.mark.slow
def test_reports_that_are_batched_are_those_of_compare():
    x, y, by = catalogue()
    models, names = rivals(unknown="all"), ["s2", "s0", "s1"]
    groups = [lambda k=k: checked_data(models, x[by == k], y[by == k]) for k in names]
    for name, verdict in zip(names, batches.weigh_each(groups, with_reports=True), strict=True):
        found, expected = (
            verdict.report().comparison,
            td.compare(models, x[by == name], y[by == name]),
        )
        close(found.widened_posterior, expected.widened_posterior, 0, 1e-3)
        close(found.intervals[1]["lengthscale"], expected.intervals[1]["lengthscale"], 0.03)


def test_a_group_that_cannot_be_analysed_gets_its_reason_and_the_others_go_on():
    x, y, by = catalogue(sizes=[12, 12, 13, 12, 13, 2, 12])
    y[by == "s1"], y[np.flatnonzero(by == "s3")[4]] = 7.0, np.nan
    x[by == "s4"] = x[by == "s4"].round(-1)
    models = rivals(unknown={"lengthscale": (0.3, 1), "variance": "any", "mean": "any"})
    with pytest.warns(UserWarning, match="4 of 7 groups could not be analysed"):
        found = td.compare_each(models, x, y, by=by)
    reasons = {
        "s1": "does not vary",
        "s3": r"NaN.*index \[4\]",
        "s4": "repeated",
        "s5": "at least 3",
    }
    assert found.errors.keys() == reasons.keys()
    for row, label in enumerate(found):
        if label in reasons:
            assert found.probabilities[row].isnan().all() and found.winners[row] is None
            with pytest.raises(ValueError, match=reasons[label]):
                found[label]
        else:
            expected = td.Posterior(models, x[by == label], y[by == label])
            close(found.log_evidence[row], expected.log_evidence, 0, 1e-6)


@pytest.mark.parametrize(
    "by",
    [
        [7, 7, "7", "7"],
        torch.tensor([2, 2, 1, 1]),
        np.array([0.5, 0.5, 2, 2]),
        pd.Series(["a", "a", "A", "A"], index=[9, 3, 1, 0], dtype="category"),
    ],
)
def test_names_of_any_kind_and_a_pickle(by):
    x, y = [[0.0], [1.0], [0.0], [0.5]], [0.1, 0.2, 0.3, -0.4]
    found = td.compare_each(rivals(), x, y, by=by)
    expected = td.compare(rivals(), x[2:], y[2:]).probabilities
    for same in (found, pickle.loads(pickle.dumps(found))):
        assert (len(same), same.sizes, "absent" in same) == (2, [2, 2], False)
        close(same.probabilities[1], expected)
        close(same[list(by)[2]].probabilities, expected)
    assert b"analysis" not in pickle.dumps(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "object"}, "name of each row's group"),
        ({"by": [1, 1]}, "one row for each observation"),
        ({"by": [1, None, 1]}, "no name at index 1"),
        ({"by": pd.Series([1, 1, None], dtype="Int64")}, "no name at index 2"),
        ({"by": [1, 1, 1], "fit": ["lenghtscale"]}, "did you mean"),
        ({"by": [1, 1, 1], "threshold": 2}, "threshold"),
    ],
)
def test_what_is_wrong_for_all_groups_is_raised(options, message):
    with pytest.raises(ValueError, match=message):
        td.compare_each(rivals(), [[0.0], [1.0], [2.0]], [0.0, 1.0, 0.5], **options)


def test_the_limit_on_groups():
    x = torch.zeros(100_001, 1)
    with pytest.raises(ValueError, match="the limit is 100,000 groups"):
        td.compare_each(rivals(), x, x[:, 0], by=range(len(x)))


def test_every_group_is_in_one_batch_of_similar_lengths():
    sizes = np.random.default_rng(0).integers(0, 700, 3000).tolist()
    found = batches.sorted_into_batches(sizes)
    assert sorted(group for batch in found for group in batch) == list(range(3000))
    assert len(found) < 60
    assert all(sizes[batch[0]] <= 1.25 * sizes[batch[-1]] + 4 for batch in found)


def test_groups_that_say_nothing_name_no_winner_and_say_why():
    models = [
        td.Model(k, noise=0.1) for k in (td.matern(0.5), td.matern(0.5) + td.oscillator(1, 1))
    ]
    x, by = np.append(np.arange(20.0), 3.0)[:, None], ["level"] * 20 + ["single"]
    with pytest.warns(UserWarning, match="2 of 2 groups have warnings"):
        found = td.compare_each(models, x, np.full(21, 17.0), by=by, fit="all")
    assert found.winners == [None, None]
    assert all("constant, or too few" in remarks[0] for remarks in found.remarks.values())
