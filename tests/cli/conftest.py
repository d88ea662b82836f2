import json

import pytest

from tests.study.support import command, write


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    """Run a command on a study's text. Returns what it printed, or its JSON, and its messages."""
    monkeypatch.chdir(tmp_path)

    def run(name, study, *arguments, status=0):
        assert command(name, write(tmp_path, study), *arguments) == status
        printed, said = capsys.readouterr()
        return json.loads(printed) if "--json" in arguments else " ".join(printed.split()), said

    return run
