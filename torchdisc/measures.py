"""The theory of design measures for φ_p, beside `torchdisc.optimize_measure`."""

from torchdisc.search.measures.isotropic import delta, psi, simplex
from torchdisc.search.measures.potential import directional_derivative, phi, round_measure

__all__ = ["delta", "directional_derivative", "phi", "psi", "round_measure", "simplex"]
