"""Former names: criteria."""

NOW: dict[str, str | None] = {
    "criteria.baselines": "criteria.static.baselines",
    "criteria.divergence": "criteria.static.divergence",
    "criteria.entrywise": "criteria.static.entrywise",
    "criteria.evidence": "criteria.static.evidence",
    "criteria.fisher": "criteria.static.fisher",
    "criteria.frechet": "criteria.static.frechet",
    "criteria.hit_rate": "criteria.static.hit_rate",
    "criteria.information": "criteria.static.information",
    "criteria.integrated": "criteria.static.integrated",
    "search.measures.rounding": "search.measures.potential",
    "search.design_space": "search.discrete.design_space",
    "criteria.mutual_information:NextSiteInformation": None,
}
