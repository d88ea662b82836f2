"""Criteria by name."""

import re
from collections.abc import Callable, Sequence

from torch import Tensor

from torchdisc._text import unknown
from torchdisc.criteria.base import Custom, Incremental, Static
from torchdisc.criteria.incremental import RULES
from torchdisc.criteria.mutual_information import INFORMATIONS, Subject, subject_of
from torchdisc.criteria.static.baselines import Random, SpaceFilling
from torchdisc.criteria.static.divergence import INFORMATION_LOWER, INFORMATION_UPPER, KL
from torchdisc.criteria.static.entrywise import Lp
from torchdisc.criteria.static.evidence import EvidenceCriterion
from torchdisc.criteria.static.fisher import Ds
from torchdisc.criteria.static.frechet import Frechet
from torchdisc.criteria.static.hit_rate import HitRate
from torchdisc.criteria.static.information import Information
from torchdisc.criteria.static.integrated import IntegratedMseGap
from torchdisc.criteria.static.kriging_variance import KrigingVariance
from torchdisc.gaussian.marginals import Marginals
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.models.process import GaussianProcess, has_responses

CriterionLike = str | Static | Incremental | Callable[[Marginals], Tensor]

_STATIC = (KL, Frechet(), Lp(1), Lp(2), INFORMATION_UPPER, INFORMATION_LOWER, Information(), Ds())
_ALL: tuple[Static | Incremental, ...] = (
    *_STATIC,
    HitRate(),
    IntegratedMseGap(),
    EvidenceCriterion(),
    KrigingVariance(),
    Random(),
    SpaceFilling(),
    *RULES,
    *INFORMATIONS.values(),
)
NAMED = {criterion.name: criterion for criterion in _ALL}

_KNOWN_AS = {"hunter_reiner": "mean_gap", "box_hill": "information_upper"}


def for_designs(
    criterion: CriterionLike | None, rivals: Sequence[GaussianProcess]
) -> CriterionLike:
    """Return the criterion, or the default for designs among these rivals."""
    if criterion is not None:
        return criterion
    return "evidence" if has_unknowns(rivals) or has_responses(rivals) else "kl"


def for_next_sites(
    criterion: CriterionLike | None, rivals: Sequence[GaussianProcess]
) -> CriterionLike:
    """Return the criterion, or the default for the next site among these rivals."""
    if criterion is not None:
        return criterion
    if len(rivals) == 1:
        return "parameter_information"
    is_mixture = has_unknowns(rivals) or has_responses(rivals)
    return "mutual_information" if is_mixture else "predictive_kl"


def fewest_models(criterion: object, models: object) -> int:
    """Return 1 if the criterion has a use for a single model, and else 2.

    Without a criterion, a single model must have parameters to learn about.
    """
    if criterion is None:
        single = models[0] if isinstance(models, Sequence) and len(models) == 1 else models
        return 1 if getattr(single, "unknown", None) else 2
    # A misspelt name is refused here, so that the models are not blamed for it.
    is_name = isinstance(criterion, str) and criterion != "lookahead"
    found = as_criterion(str(criterion)) if is_name else criterion
    if subject := subject_of(found):
        return 1 if Subject.PARAMETERS in subject else 2
    is_yours = isinstance(found, Incremental) and found.name not in NAMED
    return 1 if is_yours or isinstance(found, Random | SpaceFilling) else 2


def as_criterion(criterion: CriterionLike) -> Static | Incremental:
    """Return the criterion that a name, an object or a function stands for."""
    if isinstance(criterion, Static | Incremental):
        return criterion
    if isinstance(criterion, str):
        if criterion in NAMED:
            return NAMED[criterion]
        if re.fullmatch(r"l\d+(\.\d+)?", criterion):
            return Lp(float(criterion[1:]))
        if criterion == "lookahead":
            raise ValueError(
                "lookahead plans a whole run, so it is for simulate_sequential, studies, and a "
                "Campaign with a size"
            )
        if criterion in _KNOWN_AS:
            raise ValueError(f"the {criterion} rule is the criterion {_KNOWN_AS[criterion]!r}")
        raise unknown("criterion", criterion, NAMED)
    if callable(criterion) and not isinstance(criterion, type):
        return Custom(criterion)
    raise ValueError(f"criterion must be a name, a criterion object or a function: {criterion!r}")


def as_static(criterion: CriterionLike) -> Static:
    """Return the criterion, which must score whole designs."""
    found = as_criterion(criterion)
    if isinstance(found, Incremental):
        raise ValueError(
            f"criterion {found.name!r} is incremental: it scores the next site, not a whole "
            "design. Use score_next, or a static criterion such as 'kl'"
        )
    return found


def given_observations(criterion: CriterionLike) -> Static | Incremental:
    """Return the criterion in the form that it takes when there are observations."""
    found = as_criterion(criterion)
    return (found.sequential or found) if isinstance(found, Static) else found


def as_next_site_rule(criterion: CriterionLike) -> Incremental:
    """Return the criterion, which must score the next site."""
    found = given_observations(criterion)
    if not isinstance(found, Incremental):
        raise ValueError(
            f"criterion {found.name!r} scores whole designs; here a rule for the next site is "
            "needed, such as 'predictive_kl'"
        )
    return found


def as_sequential(criterion: CriterionLike) -> Incremental:
    """Return the criterion, which must score the next site and read the observations."""
    found = as_next_site_rule(criterion)
    if not found.needs_y:
        raise ValueError(
            f"criterion {found.name!r} does not use observations, so every run would take the "
            "same path. Use optimize and simulate, or a rule such as 'predictive_kl'"
        )
    return found
