"""Former names: models."""

NOW: dict[str, str | None] = {
    "models.foreign": "models.covariance.foreign",
    "models.geostatistical": "models.covariance.geostatistical",
    "models.kernels": "models.covariance.kernels",
    "models.terms": "models.covariance.terms",
    "models.parameters": "models.hyperparameters.parameters",
    "models.priors": "models.hyperparameters.priors",
    "models.slots": "models.hyperparameters.slots",
    "models.unknowns": "models.hyperparameters.unknowns",
    "models.placement": "models.hyperparameters.copies",
}
