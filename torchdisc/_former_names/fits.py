"""Former names: fits."""

NOW: dict[str, str | None] = {
    "inference.estimate": "inference.maximum.estimate",
    "inference.fits": "inference.maximum.fits",
    "inference.profile": "inference.maximum.profile",
    "inference.uncertainty": "inference.maximum.uncertainty",
    "inference.fits:Fits": "inference.maximum.fits:FitsWithoutAliases",
    "inference.request": "inference.fit_setup.request",
    "inference.box": "inference.fit_setup.bounds",
    "inference.free": "inference.fit_setup.free_parameters",
    "inference.estimands.bounds": "inference.fit_setup.bounds",
    "inference.estimands.free_parameters": "inference.fit_setup.free_parameters",
    "inference.estimands.request": "inference.fit_setup.request",
}
