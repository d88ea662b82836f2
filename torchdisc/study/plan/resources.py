"""The memory that a study needs."""

from torchdisc._memory import CPU_BUDGET, budget, memory_available
from torchdisc.gaussian.marginals import doubles_per_design
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.inference.posterior.tables import table_limit
from torchdisc.inference.posterior.value_sets import MOST_VALUES
from torchdisc.inference.verdict import Procedure
from torchdisc.simulation.runs.stepper import RunSetup
from torchdisc.simulation.streams import BLOCK
from torchdisc.study.file.building import build_criterion, is_sequential
from torchdisc.study.file.loading import LoadedStudy

_LIBRARIES = 450 * 2**20  # Python, torch and the rest, once loaded.
_CHUNKS_ALIVE = 10  # Nested chunks, the covariance table and the allocator's slack.


def memory_needed(loaded: LoadedStudy) -> int:
    """Estimate the bytes that one rank needs."""
    models, settings = len(loaded.study.models), loaded.settings
    count, dimension = loaded.candidates.values.shape
    n = max(settings.sizes, default=1) + loaded.measured_anyway
    doubles = (
        doubles_per_design(models, n, dimension) + 4 * n * BLOCK + count * (40 * dimension + 60)
    )
    if any(is_sequential(build_criterion(spec)) for spec in settings.criteria):
        doubles += models * n * count
        if settings.fit:
            doubles += 100 * models * n * n + 2 * CPU_BUDGET  # These take 16 budgets at once.
        elif per_run := run_memory(loaded):
            # As many runs go at once as fit this, and each rival's tables may take as much again.
            held = table_limit(loaded.device)
            tables = min(held, 8 * MOST_VALUES * (count + n) ** 2)
            doubles += (max(per_run, held) + models * tables) // 8
    chunks = budget(loaded.device) * (_CHUNKS_ALIVE if loaded.device.type == "cpu" else 2)
    return _LIBRARIES + chunks + 8 * doubles


def run_memory(loaded: LoadedStudy) -> int:
    """Return the bytes of one sequential run's posterior, or 0 if no parameter is unknown."""
    settings = loaded.settings
    criteria = map(build_criterion, settings.criteria)
    if not any(map(is_sequential, criteria)):
        return 0
    problem = loaded.problem()
    if not has_unknowns(problem.rivals):
        return 0
    size = max(settings.sizes, default=1) + len(problem.existing)
    return 8 * RunSetup(problem, Procedure(integrates=True), size).doubles_per_run(size)


def require_memory(loaded: LoadedStudy) -> None:
    """Refuse a study that one rank could not hold even if it had the machine to itself."""
    needed, available = memory_needed(loaded), memory_available(loaded.device)
    if available is not None and needed > available:
        raise ValueError(
            f"the study needs about {needed / 2**30:.3g} GiB on {loaded.device}, and there are "
            f"{available / 2**30:.3g}; lower the sizes or the number of candidates, or ask for more"
        )
