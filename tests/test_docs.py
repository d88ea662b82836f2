import doctest
import inspect
import re
import runpy
import sys
from collections.abc import Iterator
from decimal import Decimal

import pytest
import torch
from matplotlib import image, pyplot

import torchdisc as td
from tests.release.surface import exported
from tests.study.support import SMALL, command, write
from tests.support import ROOT
from torchdisc.criteria.registry import NAMED
from torchdisc.study.file import schema

GUIDES = sorted((ROOT / "docs" / "guides").glob("*.md"))
TOPICS = ["index", "choosing", "unknown", "maps", "equations", "responses"]
TUTORIALS = [ROOT / "README.md", *(ROOT / "docs" / f"{name}.md" for name in TOPICS), *GUIDES]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
DECIMAL = re.compile(r"-?\d+\.\d+")
PUBLIC = {name: item for name, item in exported() if not inspect.ismodule(item)}
# Only torchdisc makes these, and their fields are described instead.
RESULTS = {"Comparison", "Design", "Estimates", "HitRates", "Marginals", "Measure", "Predictions"}
RESULTS |= {"Moments", "RatedDesign", "Results", "SequentialRates", "Table"}
RESULTS |= {"Calibration", "Comparisons", "Difference", "Significance", "TradeOff"}
RESULTS |= {"InformationGain", "Problem"}
CALLS = {name: item for name, item in PUBLIC.items() if item.__name__ not in RESULTS}
CALLS |= {
    f"{owner.__name__}.{name}": item
    for owner in (td.Campaign, td.Posterior, td.Runs, td.SequentialRates)
    for name, item in vars(owner).items()
    if inspect.isfunction(item) and not name.startswith("_")
}


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


@pytest.fixture(scope="module")
def manual():
    return runpy.run_path(str(ROOT / "scripts" / "manual.py"))


def is_within(shown, printed):
    """Return whether some printed lines are those shown, but for rounding in the last digit."""
    words = [re.escape(" ".join(part.split())) for part in DECIMAL.split(shown)]
    pattern = f" ?({DECIMAL.pattern}) ?".join(words)
    expected = [Decimal(number) for number in DECIMAL.findall(shown)]
    return any(
        all(
            abs(Decimal(found) - number) <= Decimal(1).scaleb(number.as_tuple().exponent)
            for found, number in zip(match.groups(), expected, strict=True)
        )
        for match in re.finditer(pattern, " ".join(printed.split()))
    )


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("Rate: 0.75\nSites: 4", True),
        ("Rate: 0.76", True),
        ("Rate: 0.77", False),
        ("Rate: -0.75", False),
        ("Share: 0.75", False),
        ("Sites: 5", False),
    ],
)
def test_shown_output_may_differ_only_by_rounding(shown, expected):
    assert is_within(shown, "Rate: 0.10\nRate:  0.75\nSites: 4\n") == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_page_runs_and_shows_what_it_prints_and_draws(
    page, manual, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    manual["follow"](page)
    printed = capsys.readouterr().out
    # Output stands in a block that names no language.
    outputs = [text for language, text in BLOCK.findall(page.read_text("utf-8")) if not language]
    assert outputs
    assert not [shown for shown in outputs if not is_within(shown, printed)], printed
    if page in GUIDES:
        pictures = manual["pictures"](page)
        assert pictures
        for kept, made in pictures.items():
            assert image.imread(kept).shape == image.imread(made).shape
    pyplot.close("all")


def test_the_readmes_links_lead_somewhere():
    """Those of the manual are checked when its site is built."""
    targets = re.findall(r"\]\(([^)#]*)", (ROOT / "README.md").read_text("utf-8"))
    assert len(targets) > 10
    assert not [target for target in targets if not (ROOT / target).exists()]


def test_every_public_name_and_key_is_documented():
    reference = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"^::: (.*)", reference, re.MULTILINE)) == sorted(PUBLIC)
    assert not [name for name in NAMED if f"`{name}`" not in text_of("criteria.md")]
    keys = text_of("study-file.md") + text_of("tables.md")
    sections = schema.ModelSpec, schema.SitesSpec, schema.GivenSpec, schema.CriterionSpec
    for section in (*sections, schema.Settings):
        names = [field.alias or name for name, field in section.model_fields.items()]
        assert not [key for key in names if f"`{key}" not in keys]


@pytest.mark.parametrize("name", CALLS)
def test_a_docstring_has_the_arguments_the_result_and_a_working_example(
    name, tmp_path, monkeypatch
):
    call, text = CALLS[name], inspect.getdoc(CALLS[name])
    signature = inspect.signature(call)
    described = re.findall(r"^    \**(\w+): ", text.partition("Examples:")[0], re.MULTILINE)
    assert set(signature.parameters) - {"self"} <= set(described)
    gives_nothing = signature.return_annotation in (None, Iterator[None])
    assert inspect.isclass(call) or gives_nothing or "Returns:" in text

    monkeypatch.chdir(tmp_path)
    if call is td.load_results:
        assert command("run", write(tmp_path, SMALL)) == 0
    example = doctest.DocTestParser().get_doctest(text, {"td": td, "torch": torch}, name, None, 0)
    assert any(statement.want for statement in example.examples)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed
    pyplot.close("all")


@pytest.mark.slow
def test_the_script_draws_the_papers_ten_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_figures.py", str(tmp_path), "--runs", "3"])
    runpy.run_path(str(ROOT / "scripts" / "paper_figures.py"), run_name="__main__")
    assert [path.stat().st_size > 10_000 for path in tmp_path.iterdir()] == [True] * 10
