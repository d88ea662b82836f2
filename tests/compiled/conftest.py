import pytest

from torchdisc import compiled


@pytest.fixture
def both(monkeypatch):
    """Runs a call in torch and then in Numba, and makes sure that these kernels took part."""
    pytest.importorskip("numba")
    from torchdisc.compiled.jit import Compiled

    used, real = set(), Compiled.__call__
    monkeypatch.setattr(
        Compiled,
        "__call__",
        lambda own, *given: used.add(own._function.__name__) or real(own, *given),
    )

    def run(call, *kernels):
        used.clear()
        with compiled.backend("torch"):
            expected = call()
        assert not used
        with compiled.backend("numba"):
            found = call()
        assert used >= set(kernels) if kernels else not used
        return found, expected

    return run
