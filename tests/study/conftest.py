import pytest

from tests.study.support import EVERY_KIND, command, write


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """A study with every kind of unit, and the folder of one plain run of it."""
    folder = tmp_path_factory.mktemp("unbroken")
    study = write(folder, EVERY_KIND)
    assert command("run", study, "--out", folder / "out", "--device", "cpu") == 0
    return study, folder / "out"
