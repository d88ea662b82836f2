import re
import runpy
import shlex
import sys

import pytest
import torch

import torchdisc as td
from tests.study.support import command
from tests.support import ROOT
from torchdisc import plots
from torchdisc.criteria.registry import NAMED
from torchdisc.study import schema

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = [page for page in PAGES if page.parent.name != "docs"]


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.stem)
def test_the_code_in_the_guides_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    blocks = list(re.finditer(r"```(\w+)\n(.*?)```", text, re.DOTALL))
    assert "python" in [block[1] for block in blocks]
    for block in blocks:
        language, code = block.groups()
        if language == "python":
            with torch.random.fork_rng():
                exec(code, names)
        elif language == "sh":
            for line in re.findall(r"^torchdisc (.*)", code, re.MULTILINE):
                assert command(*shlex.split(line)) == 0
        else:  # A file, named in the text above it.
            name = re.findall(rf"`(\w+\.{language})`", text[: block.start()])[-1]
            (tmp_path / name).write_text(code, "utf-8")
    if page.name == "README.md":
        rate = re.match(r"tensor\(([\d.]+)", capsys.readouterr().out)[1]
        assert float(rate) == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        text = (page.parent / (target or page.name)).read_text("utf-8")
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]


def test_every_public_name_and_key_is_documented():
    interface = text_of("interface.md") + text_of("criteria.md") + text_of("guides/criterion.md")
    for module in (td, td.criteria, td.measures, plots):
        assert not [
            name for name in module.__all__ if not re.search(rf"`(with )?{name}\b", interface)
        ]
    assert not [name for name in NAMED if f"`{name}`" not in text_of("criteria.md")]
    keys = text_of("study-file.md") + text_of("tables.md")
    for section in (schema.ModelSpec, schema.SitesSpec, schema.CriterionSpec, schema.Settings):
        assert not [key for key in section.model_fields if f"`{key}" not in keys]


def test_the_script_draws_the_papers_ten_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_figures.py", str(tmp_path), "--runs", "3"])
    runpy.run_path(str(ROOT / "scripts" / "paper_figures.py"), run_name="__main__")
    assert [path.stat().st_size > 10_000 for path in tmp_path.iterdir()] == [True] * 10
