"""A study checks its models against the data in hand."""

import pytest

from tests.study.support import GRID, MODELS, write

STUDY = MODELS + GRID + '[study]\ncriteria = ["kl"]\nsizes = [3]\ndraws = 10\n'


@pytest.mark.parametrize(("offset", "is_rejected"), [(0, False), (50, True)])
def test_run_warns_of_data_in_hand_that_no_model_fits(
    offset, is_rejected, call, tmp_path, monkeypatch
):
    monkeypatch.setattr("torchdisc.cli.handlers.studies._report", lambda _: None)
    rows = "".join(f"{k},{k},{offset + value}\n" for k, value in enumerate([0.5, -0.3, 0.9]))
    write(tmp_path, f"x1,x2,v\n{rows}", "data.csv")
    said = call("run", STUDY, "--given=data.csv", "--value=v")[1]
    assert ("All of the models fail" in said) == is_rejected
