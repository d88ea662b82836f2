"""Size limits, which keep a wrongly chosen file from filling the memory."""

MAX_BYTES = 200_000_000
MAX_LINES = 5_000_000
MAX_CELLS = 20_000_000
# The separator and the header are detected from this many rows.
SAMPLE_ROWS = 1000


def check_limit(count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise ValueError(f"over the limit of {limit:,} {unit}; keep only the part that you need")
