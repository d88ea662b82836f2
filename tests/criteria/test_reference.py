import pytest

import torchdisc as td
from tests.support import REFERENCE, close, model

CASES = REFERENCE["cases"]


def entries(scores):
    return [
        pytest.param(case, name, id=f"{case['name']}-{name}")
        for case in CASES
        for name in scores(case)
    ]


def rivals(case):
    return [model(**values) for values in case["models"]]


@pytest.mark.parametrize(("case", "name"), entries(lambda case: case["score"]))
def test_static_criteria(case, name, tensor):
    actual = td.score(rivals(case), tensor(case["design"]), name, prior=case["prior"])
    close(actual, case["score"][name], 1e-7)


@pytest.mark.parametrize(
    ("case", "name"), entries(lambda case: case.get("next", {}).get("score", ()))
)
def test_incremental_criteria(case, name, tensor):
    following = case["next"]
    actual = td.score_next(
        rivals(case), tensor(case["design"]), following["candidates"], name, y=following["y"]
    )
    close(actual, following["score"][name], 1e-7, 1e-25)


@pytest.mark.parametrize(("case", "name"), entries(lambda case: {"hit_rate"} & case.keys()))
def test_hit_rates(case, name, tensor):
    close(td.exact_hit_rate(rivals(case), tensor(case["design"])), case[name], 0, 1e-9)
