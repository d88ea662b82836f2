"""Steps that `compare`, `next` and `size` have in common."""

from pathlib import Path
from typing import Any

from torch import Tensor

from torchdisc.cli import field, options, ranges
from torchdisc.cli.terminal import note, print_json, print_table, say
from torchdisc.study.building import build_fit
from torchdisc.study.devices import choose_device
from torchdisc.study.files import write_csv
from torchdisc.study.inputs import SourcedRows
from torchdisc.study.loading import LoadedStudy, load_study
from torchdisc.study.schema import Study
from torchdisc.study.sites import Layout
from torchdisc.study.study_file import read_study
from torchdisc.tables.forms import written


def fitting_options(spec: Study, fit: str, reml: bool, verdict: str | None) -> dict[str, Any]:
    """The library's keywords for these flags, with the study's settings where a flag is absent."""
    names = options.split_names(fit)
    return {
        "fit": build_fit(spec, names),
        "reml": reml or (spec.study.reml and bool(names)),
        "verdict": verdict or spec.study.verdict or "bic",
    }


def with_unknowns(
    spec: Study,
    names: str,
    source: tuple[SourcedRows, Layout, field.Measurements | None],
    as_json: bool,
) -> Study:
    """The study under `--unknown`, whose priors are shown so that they can be kept."""
    if not options.split_names(names):
        return spec
    spec = ranges.with_ranges(spec, options.split_names(names), *source)
    (note if as_json else say)("\n".join([*ranges.as_toml(spec), ""]))
    return spec


def load(
    path: Path, device: str, out: Path | None, lonlat: bool, errors: str | None = None
) -> LoadedStudy:
    """The flags stand in for the keys of [candidates]."""
    if out is not None and (out.exists() or not out.parent.is_dir()):
        raise ValueError(f"--out must be a new file in a folder that exists, which {out} is not")
    study = read_study(path)
    if study.candidates:
        flags = {key: own for key, own in (("lonlat", lonlat), ("errors", errors)) if own}
        study = study.model_copy(update={"candidates": study.candidates.model_copy(update=flags)})
    loaded = load_study(path, choose_device(device), study)
    for message in loaded.notes:
        note(message)
    if loaded.study.sweep:
        note("[sweep] is for `run`, and is not used here")
    return loaded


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
