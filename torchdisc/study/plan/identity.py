"""Names for work that follow from what it computes, and from nothing else."""

import hashlib
import json
import math
from typing import Any

from torchdisc.study.file.schema import CriterionSpec, Study
from torchdisc.study.file.sites import Layout, SourcedRows

_NAME_DIGITS, _SEED_DIGITS = 20, 32


def fingerprint(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, allow_nan=False).encode()).hexdigest()


def sites_digest(sites: SourcedRows, layout: Layout) -> str:
    """Digest the parsed values and their roles, whatever file or form they came in."""
    # Adding zero turns −0 into 0, and a NaN has many forms.
    values = (sites.values.nan_to_num(nan=math.inf).numpy() + 0.0).astype("<f8")
    levels = [form for form in sites.forms if isinstance(form, list)]
    roles = [len(layout.coordinates), bool(layout.errors), layout.lonlat, levels]
    return fingerprint([values.shape, hashlib.sha256(values.tobytes()).hexdigest(), roles])


def models_digest(study: Study) -> str:
    """Digest the models without keys at their defaults, so that new keys change nothing."""
    return fingerprint(
        [model.model_dump(exclude_defaults=True, exclude={"name"}) for model in study.models]
    )


def criterion_digest(criterion: CriterionSpec) -> str:
    return fingerprint(criterion.model_dump(exclude_defaults=True, exclude={"label"}))


def cell_key(models: str, criterion: str, replicate: int, size: int | None) -> str:
    """Return what sets a cell apart within a study. A sequential row has one for all sizes."""
    return fingerprint([models, criterion, replicate, size])[:_NAME_DIGITS]


def cell_name(key: str, sites: dict[str, str], seed: int, code: list[str]) -> str:
    """Return a cell's name in the folder, which also covers the code that it runs."""
    return fingerprint([key, sites, seed, *code])[:_NAME_DIGITS]


def draw_seed(key: str, sites: dict[str, str], seed: int) -> int:
    """Return a seed of 128 bits. Code is left out, so that editing a comment changes no number."""
    return int(fingerprint([key, sites, seed])[-_SEED_DIGITS:], 16)
