"""How many draws or runs make a work unit, and which work is large enough for a GPU."""

from typing import Literal, NamedTuple

from torchdisc.inference.surface.growing import can_grow
from torchdisc.inference.surface.lattice import surface_form
from torchdisc.inference.verdict import FittedRivals
from torchdisc.simulation.streams import BLOCK
from torchdisc.study.plan.work import Kind

Placement = Literal["cpu", "auto", "cuda"]
"""Where a study's work goes. With "auto" there is a GPU, for the rows that are large enough."""


class UnitSize(NamedTuple):
    cpu: int
    """The size on a CPU, which is a few seconds of one core's work."""
    gpu: int
    """The size on a GPU, at which a mean operation is some 200 µs of one core's work or more."""
    multiple: int = 1

    def suits_a_gpu(self, total: int) -> bool:
        return 4 * total >= self.gpu


NORMALS = UnitSize(2**27, 2**31)
RUNS = UnitSize(512, 4096)
# By whether the fits lie on a surface.
FITTED_DRAWS = {True: UnitSize(2 * BLOCK, 32 * BLOCK), False: UnitSize(128, 16 * BLOCK)}
FITTED_RUNS = {True: UnitSize(16, 8192), False: UnitSize(16, 24_576)}
GROWING_RUNS = UnitSize(64, 2048)
"""The unit of refitted runs whose likelihood surface is updated from step to step."""
# By whether every evidence is a quadrature.
UNKNOWN_DRAWS = {True: UnitSize(2 * BLOCK, 16 * BLOCK), False: UnitSize(512, 2 * BLOCK)}
UNKNOWN_RUNS = {True: UnitSize(64, 1024), False: UnitSize(4, 512)}
EQUATION_RUNS = UnitSize(50, 1024)
RESPONSE_DRAW = 32
"""How many normals a response's outcome costs as much as, roughly."""


def unit_sizes(
    sequential: bool, width: int, fitted: FittedRivals | None, on_a_grid: bool | None
) -> dict[Kind, UnitSize]:
    """Return the unit for each kind of simulation of a row, whose draws take `width` normals."""
    if on_a_grid is not None:
        return {"known": (UNKNOWN_RUNS if sequential else UNKNOWN_DRAWS)[on_a_grid]}
    draws = UnitSize(NORMALS.cpu // width, NORMALS.gpu // width, BLOCK)
    sizes: dict[Kind, UnitSize] = {"known": RUNS if sequential else draws}
    if fitted:
        free = [parameters for parameters in fitted.free if parameters.width]
        sizes["fitted"] = (FITTED_RUNS if sequential else FITTED_DRAWS)[
            all(map(surface_form, free))
        ]
        if sequential and all(map(can_grow, free)):
            sizes["fitted"] = GROWING_RUNS
    return sizes
