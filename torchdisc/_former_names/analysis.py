"""Former names: analysis."""

NOW: dict[str, str | None] = {
    "analysis.integration:Integration": None,
}
