"""Former names: runs."""

NOW: dict[str, str | None] = {}
