"""What a study will take, for a dry run."""

from collections import Counter

from torchdisc._memory import CPU_BUDGET, budget
from torchdisc.gaussian.marginals import doubles_per_design
from torchdisc.simulation.streams import BLOCK
from torchdisc.study.loading import LoadedStudy
from torchdisc.study.plan import Plan
from torchdisc.study.shards import Shard

_LIBRARIES = 450 * 2**20  # Python, torch and the rest, once loaded.
_CHUNKS_ALIVE = 10  # Nested chunks, the covariance table and the allocator's slack.


def describe_work(loaded: LoadedStudy, plan: Plan, shard: Shard | None) -> dict[str, str]:
    """Lines of a summary, by their headings."""
    units = [unit for unit in plan.units() if not shard or shard.owns(plan, unit)]
    models, settings = len(plan.prior), loaded.study.study
    amounts: Counter[str] = Counter()
    for unit in units:
        if unit.kind == "search":
            amounts["searches"] += 1
        else:
            noun = "sequential runs" if plan.cells[unit.cell].sequential else "draws"
            if unit.kind == "fitted":
                noun += ", refitted"
            amounts[noun] += models * (unit.stop - unit.start)

    count, dimension = loaded.candidates.values.shape
    n = max(settings.sizes) + len(plan.existing)
    doubles = (
        doubles_per_design(models, n, dimension) + 4 * n * BLOCK + count * (40 * dimension + 60)
    )
    if any(cell.sequential for cell in plan.cells):
        doubles += models * n * count
        if settings.fit:
            doubles += 100 * models * n * n + 2 * CPU_BUDGET  # These take 16 budgets at once.
    chunks = budget(loaded.device) * (_CHUNKS_ALIVE if loaded.device.type == "cpu" else 2)
    mebibytes = (_LIBRARIES + chunks + 8 * doubles) / 2**20
    return {
        "models": ", ".join(loaded.study.names),
        "candidates": f"{count:,} in {dimension} dimensions",
        "criteria": ", ".join(spec.title for spec in settings.criteria),
        "sizes": ", ".join(map(str, settings.sizes)),
        "sweep": f"{len(loaded.variants):,} combinations, {settings.replicates:,} replicates",
        "rows": f"{sum(len(cell.sizes) for cell in plan.cells):,}",
        **{noun: f"{amount:,}" for noun, amount in amounts.items()},
        "work units": f"{len(units):,}",
        "memory": f"about {mebibytes:,.0f} MiB per rank, on {loaded.device}",
    }
