"""Former names: engine."""

NOW: dict[str, str | None] = {
    "inference.integrand": "inference.integral.integrand",
    "inference.integrand:Evidence": None,
}
