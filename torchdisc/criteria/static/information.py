"""The mutual information of model and data as a criterion."""

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.criteria.base import Static, total
from torchdisc.gaussian.factor import Factor
from torchdisc.gaussian.marginals import Marginals
from torchdisc.gaussian.quadratic_forms import mutual_information
from torchdisc.gaussian.solvers import Dense
from torchdisc.gaussian.spectrum import spectrum
from torchdisc.inference.sobol import sobol

_QUASI_DRAWS = 4096


class Information(Static):
    """Φ_Λ, the mutual information of model and data; by quasi-Monte Carlo beyond two rivals."""

    name = "information"
    follows_kl = needs_normal = True

    def __call__(self, at: Marginals) -> Tensor:
        if len(at.rivals) == 2:
            return mutual_information(spectrum(at), at.prior)
        count, designs, n = at.mean.shape
        normals = torch.special.ndtri(sobol(_QUASI_DRAWS, n, at.points.device)).T
        log_prior = at.prior.log()[:, None, None]

        def expected_gain(part: slice) -> Tensor:
            solver = Dense.from_factor(Factor(at.factor[:, part], at.singular[:, part]))
            mean = at.mean[:, part, :, None]
            gains = []
            for truth in range(count):
                y = mean[truth] + solver.root[truth] @ normals
                log_posterior = (solver.log_density(y - mean) + log_prior).log_softmax(0)
                gain = (log_posterior.exp() * (log_posterior - log_prior)).sum(0).mean(-1)
                gains.append(at.prior[truth] * gain)
            return total(gains)

        return in_chunks(expected_gain, designs, 3 * count * n * _QUASI_DRAWS, at.points.device)
