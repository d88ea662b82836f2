"""The engine stays one: few files ask what kind of rival they have, and one layer factorises."""

import ast
from pathlib import Path

import torchdisc

PACKAGE = Path(torchdisc.__file__).parent
KINDS = {"is_equation", "has_equations", "has_kernel", "is_independent", "OutputProcess"}
FACTORISING = {"factorise", "regress", "inverse_from", "cholesky_inverse", "cholesky_solve"}


def files_that_read(names, outside):
    found = set()
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        read = {getattr(node, "attr", None) or getattr(node, "id", None) for node in nodes}
        relative = path.relative_to(PACKAGE)
        if read & names and relative.parts[0] not in outside:
            found.add(relative.as_posix())
    return found


def test_five_files_ask_what_kind_of_rival_they_have():
    assert files_that_read(KINDS, outside={"models", "study", "cli"}) == {
        "gaussian/solvers/diagonal.py",
        "inference/domain.py",
        "inference/integral/integrand.py",
        "inference/maximum/method.py",
        "inference/posterior/forecasts.py",
    }


def test_no_driver_of_runs_or_of_searches_asks_for_a_response():
    found = files_that_read({"response", "has_responses"}, outside={"models", "study", "cli"})
    assert "gaussian/solvers/responses.py" in found
    assert not [
        name for name in found if name.startswith(("search", "simulation/runs", "analysis"))
    ]


def test_only_the_gaussian_layer_factorises_the_covariance_of_data():
    assert files_that_read(FACTORISING, outside=set())
    assert not files_that_read(FACTORISING, outside={"gaussian"})
