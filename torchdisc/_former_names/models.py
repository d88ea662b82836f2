"""The former names of what is now in `models`."""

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
    "models.equations.declare:EquationMean": "models.equations.functions",
    "models.equations.declare:ModuleMean": "models.equations.functions",
    # A kernel that a model exports may hold these, which pickles know by these lasting names.
    "_pickling:Columns": "models.covariance.terms",
    "_pickling:OuterScaleKernel": "models.covariance.kernels",
    "_pickling:TransformedKernel": "models.covariance.kernels",
}
