"""The mutual information of model and data as a criterion."""

from functools import lru_cache

import torch
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc._memory import join
from torchdisc.criteria.base import Static, total
from torchdisc.gaussian.likelihood import log_density
from torchdisc.gaussian.marginals import Marginals
from torchdisc.gaussian.quadratic_forms import mutual_information
from torchdisc.gaussian.spectrum import spectrum

_QUASI_DRAWS = 4096


class Information(Static):
    """Φ_Λ, the mutual information of model and data; by quasi-Monte Carlo beyond two rivals."""

    name = "information"
    follows_kl = True

    def __call__(self, at: Marginals) -> Tensor:
        if len(at.rivals) == 2:
            return mutual_information(spectrum(at), at.prior)
        count, designs, n = at.mean.shape
        normals = _quasi_normals(n).to(at.points.device)

        def expected_gain(part: slice) -> Tensor:
            factor, mean = at.factor[:, part], at.mean[:, part, :, None]
            gains = []
            for truth in range(count):
                y = mean[truth] + factor[truth] @ normals
                log_prior = at.prior.log()[:, None, None]
                log_posterior = (log_density(factor, y - mean) + log_prior).log_softmax(0)
                gain = (log_posterior.exp() * (log_posterior - log_prior)).sum(0).mean(-1)
                gains.append(at.prior[truth] * gain)
            return total(gains)

        return join(expected_gain, designs, 3 * count * n * _QUASI_DRAWS, at.points.device)


@lru_cache(maxsize=2)
@torch.inference_mode(False)
def _quasi_normals(n: int) -> Tensor:
    """One fixed set of scrambled Sobol normals, (n, draws)."""
    with CPU:
        engine = torch.quasirandom.SobolEngine(n, scramble=True, seed=0)
        uniform = engine.draw(_QUASI_DRAWS, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-10, 1 - 1e-10)).T.contiguous()
