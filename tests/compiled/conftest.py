import pytest

from torchdisc import compiled


@pytest.fixture
def both(monkeypatch):
    """Run a call in torch and then in Numba, and make sure that the named functions took part."""
    pytest.importorskip("numba")
    from torchdisc.compiled.jit import Compiled

    used, real = set(), Compiled.__call__
    monkeypatch.setattr(
        Compiled,
        "__call__",
        lambda self, *arguments: used.add(self._function.__name__) or real(self, *arguments),
    )

    def run(call, *functions):
        used.clear()
        with compiled.backend("torch"):
            expected = call()
        assert not used
        with compiled.backend("numba"):
            found = call()
        assert used >= set(functions) if functions else not used
        return found, expected

    return run
