"""Former names of sequential runs. A released `Runs` is rebuilt from its problem and fields."""

NOW: dict[str, str | None] = {
    "inference.posterior.factors": None,
    "simulation.runs.analysts": None,
    "simulation.runs.integrating": None,
    "simulation.runs.resampling": None,
    "simulation.runs.run_posterior": None,
    "simulation.runs.stepping": None,
}
