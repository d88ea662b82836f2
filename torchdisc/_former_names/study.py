"""Former names: study."""

NOW: dict[str, str | None] = {
    "study.stored": "study.folder.results",
}
