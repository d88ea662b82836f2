"""Steps that the commands on data and `size` have in common."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdisc._text import split_names
from torchdisc.cli import ranges
from torchdisc.cli.output.destinations import require_table_file
from torchdisc.cli.output.messages import note, say
from torchdisc.cli.output.terminal import print_json, print_table
from torchdisc.study.devices import choose_device
from torchdisc.study.file.building import build_fit
from torchdisc.study.file.inputs import SourcedRows
from torchdisc.study.file.loading import LoadedStudy, load_study
from torchdisc.study.file.measurements import Measurements
from torchdisc.study.file.schema import Settings, Study
from torchdisc.study.file.sites import Layout
from torchdisc.study.folder.files import write_csv
from torchdisc.tables.columns import NoColumnError
from torchdisc.tables.forms import written

_LIKELIHOODS = 100  # About how many likelihoods a fit or an integral takes.
_OPERATIONS_PER_SECOND = 2e10  # Of one core.


def fitting_options(spec: Study, given: Namespace) -> dict[str, Any]:
    """The library's keywords for the flags, with the study's settings where a flag is absent."""
    names = split_names(given.fit)
    return {
        "fit": build_fit(spec, names),
        "reml": given.reml or (spec.study.reml and bool(names)),
        "verdict": given.verdict or spec.study.verdict or "bic",
    }


def with_unknowns(
    spec: Study,
    given: Namespace,
    sites: SourcedRows,
    layout: Layout,
    data: Measurements | None,
) -> Study:
    """The study under `--unknown`, whose priors are shown so that they can be kept."""
    if not (names := split_names(given.unknown)):
        return spec
    spec = ranges.with_ranges(spec, names, sites, layout, data)
    (note if given.as_json else say)("\n".join([*ranges.as_toml(spec), ""]))
    return spec


def device_for(given: Namespace, spec: Study, n: int, candidates: int = 0) -> torch.device:
    """For weighing the models on n rows, and predicting at the candidates."""
    likelihoods = len(spec.models) * (_LIKELIHOODS if given.fit or spec.has_unknowns else 1)
    return choose_device(
        given.device, likelihoods * n * n * (n / 3 + candidates) / _OPERATIONS_PER_SECOND
    )


def load(given: Namespace, study: Study) -> LoadedStudy:
    """`--lonlat` and `--errors` stand in for the keys of [candidates].

    Beside data, the candidates need not have the column of errors.
    """
    require_table_file(given.out)
    if not study.given:
        return _load(given, study, given.errors)
    if given.errors and study.candidates and study.candidates.file and not study.candidates.errors:
        with suppress(NoColumnError):
            return _load(given, study, given.errors)
    return _load(given, study, None)


def _load(given: Namespace, study: Study, errors: str | None) -> LoadedStudy:
    if study.candidates:
        flags = {key: own for key, own in (("lonlat", given.lonlat), ("errors", errors)) if own}
        study = study.model_copy(update={"candidates": study.candidates.model_copy(update=flags)})
    loaded = load_study(given.study, study)
    for message in loaded.notes:
        note(message)
    return loaded


def note_unused(spec: Study, given: Namespace, keys: Sequence[str]) -> None:
    """Name what the study states, and would change this command's answer if it were used."""
    if spec.sweep:
        note("[sweep] is for `run`, and is not used here")
    settings, defaults = spec.study, Settings()
    unused = [key for key in keys if getattr(settings, key) != getattr(defaults, key)]
    if "threshold" in unused and settings.threshold == given.threshold:
        unused.remove("threshold")
    fitted = build_fit(spec, split_names(given.fit))
    unused += [f"fit.{name}" for name in settings.fit if name not in fitted]
    if unused:
        note(f"not used here, as only the flags count: study.{', study.'.join(unused)}")


def give_sites(
    points: Tensor, like: SourcedRows, title: str, summary: dict[str, Any] | None, out: Path | None
) -> None:
    sites = written(points.tolist(), like.forms)
    if summary is not None:
        print_json({**summary, "columns": like.names, "sites": sites})
    elif sites:
        cells = [[own if isinstance(own, str) else f"{own:.12g}" for own in site] for site in sites]
        print_table(like.names, cells, title)
    else:
        say(title)
    if out is not None:
        write_csv(out, like.names, sites)
