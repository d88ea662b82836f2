"""What was released keeps working. Never regenerate a release's file; add one for each release."""

import json
from pathlib import Path

import pandas as pd
import pytest

import torchdisc as td
from tests.release import surface
from tests.study.support import SMALL, command, write
from tests.support import close
from torchdisc.criteria.registry import NAMED

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
# Fits are good to 1e-6 in the log-likelihood, a sampled evidence to three of its errors of 0.01,
# and everything else to rounding.
TOLERANCES = dict.fromkeys(["maximum", "bic_posterior", "equation maximum"], 2e-6)
TOLERANCES["sampled log_evidence"] = 0.03


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


@pytest.fixture(scope="module")
def results():
    return surface.results()


def breaks(before, now):
    """The released parameters that a call can no longer use, and new ones that it must give."""
    # A criterion of None stands for the released default, unless a model has unknown parameters.
    defaults = {entry[0]: entry for entry in before if entry[0] == "criterion"}
    now = [
        [*entry[:2], defaults[entry[0]][2]]
        if entry[0] in defaults and entry[2] == "None"
        else entry
        for entry in now
    ]
    # One that had to be given may have gained a default.
    required = {entry[0]: entry for entry in before if entry[2] is None}
    now = [
        required[entry[0]] if required.get(entry[0], [])[:2] == entry[:2] else entry
        for entry in now
    ]
    by_position = [
        entry for entry in before if entry[1] != "KEYWORD_ONLY" and "VAR" not in entry[1]
    ]
    moved = [old[0] for old, new in zip(by_position, now, strict=False) if old != new]
    lost = [entry[0] for entry in before if entry not in now]
    required = [entry[0] for entry in now if entry not in before and entry[2] is None]
    return sorted({*moved, *lost, *required})


def test_the_comparison_of_signatures_can_fail():
    before = surface.signature(lambda a, b=1, *, c=2: None)
    assert not breaks(before, surface.signature(lambda a, b=1, d=0, *, e=0, c=2: None))
    assert breaks(before, surface.signature(lambda a, d=0, b=1, *, c=2: None)) == ["b"]
    assert breaks(before, surface.signature(lambda a, b=1, *, c=3, e: None)) == ["c", "e"]


def test_names_and_signatures(released):
    assert set(released["names"]) <= dict(surface.exported()).keys()
    assert set(released["criteria"]) <= NAMED.keys()
    now = surface.signatures()
    broken = {name: breaks(before, now[name]) for name, before in released["signatures"].items()}
    assert not {name: parameters for name, parameters in broken.items() if parameters}


def test_flags_and_study_keys(released):
    flags, keys = surface.flags(), surface.study_keys()
    for name, options in released["flags"].items():
        assert options.keys() <= flags[name].keys()
        assert {key for key in options if options[key] != flags[name][key]} <= {"--criterion"}
    for section, before in released["study_keys"].items():
        assert set(before) <= set(keys[section])


@pytest.mark.slow
def test_members_of_results_and_seeded_values(released, results):
    for name, before in released["members"].items():
        assert set(before) <= set(surface.members(results[name]))
    numbers = surface.numbers(results)
    for name, before in released["numbers"].items():
        close(numbers[name], before, 0, TOLERANCES.get(name, 1e-9))


def test_columns_and_json_keys(released, tmp_path, capsys):
    study = write(tmp_path, SMALL + 'fit = ["lengthscale"]\nfit_draws = 8\n')
    assert command("run", study, "--out", tmp_path / "out") == 0
    for name, before in released["columns"].items():
        assert list(pd.read_csv(tmp_path / "out" / name))[: len(before)] == before
    assert set(released["loaded"]) <= set(surface.members(td.load_results(tmp_path / "out")))

    data = [write(tmp_path, "x,y,v\n0,0,1\n1,1,2\n", "data.csv"), "--coords=x,y", "--value=v"]
    calls = {"compare": data, "next": data, "size": ["--hit-rate=0.6"]}
    if "predict" in released["json"]:
        calls["predict"] = [*data, "--out", tmp_path / "map.csv"]
    for name, arguments in calls.items():
        capsys.readouterr()
        assert command(name, study, *arguments, "--json") == 0
        printed = json.loads(capsys.readouterr().out)
        assert set(released["json"][name]) <= printed.keys()
        for model in printed.get("models", []):
            assert set(released["json"]["model"]) <= model.keys()
    if before := released.get("map_columns"):
        assert list(pd.read_csv(tmp_path / "map.csv"))[: len(before)] == before
