import pytest
import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that it is limited too)
import torch
from threadpoolctl import threadpool_limits

import torchdisc as td
from tests import interpreter  # noqa: F401 (chooses it, before anything imports Triton)

# The suite runs in several processes, which should not fight over the cores.
torch.set_num_threads(1)
threadpool_limits(1)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    """Numerical tests take this, and so run again on CUDA wherever there is one."""
    return torch.device(request.param)


@pytest.fixture
def tensor(device):
    return lambda data: torch.as_tensor(data, dtype=torch.float64, device=device)


@pytest.fixture
def uniform(device):
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.rand(shape, generator=generator, dtype=torch.float64).to(device)


@pytest.fixture
def grid(device):
    return td.grid([(0, 10), (0, 10)], 25).to(device)
