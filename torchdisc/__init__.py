"""Design experiments that tell rival Gaussian-process models apart."""
from torchdisc.models.model import Model
from torchdisc.models.kernels import matern
from torchdisc.search.grid import grid
from torchdisc.search.optimize import optimize
from torchdisc.criteria.scoring import score, score_next
