"""Reading the files that come back from the field, beside a study."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from torchdisc._text import split_names
from torchdisc.cli.commands import DataFlags, GivenFlags, StudyFlags, WeighingFlags
from torchdisc.cli.output.messages import note
from torchdisc.study.file.loading import LoadedStudy, load_study, with_code
from torchdisc.study.file.measurements import Measurements, read_measurements, require_same_axes
from torchdisc.study.file.schema import GivenSpec, Study
from torchdisc.study.file.sites import Layout, SourcedRows, layout_for, read_like, stated_axes
from torchdisc.tables import TableOptions, read_text
from torchdisc.tables.cells import without_text_mark
from torchdisc.tables.header import NoColumnError
from torchdisc.tables.reader import NoRowsError


def table_options(flags: StudyFlags) -> TableOptions:
    """Return the reader's options among a command's flags."""
    options = {name: getattr(flags, name) for name in TableOptions.model_fields}
    try:
        return TableOptions(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        problem = error.errors()[0]
        raise ValueError(f"--{problem['loc'][0]}: {problem['msg']}".replace("_", "-", 1)) from None


class _GivenByFlags(GivenSpec):
    """A [given] table whose messages name the flags that stand for its keys."""

    def key(self, name: str) -> str:
        return "--coords" if name == "columns" else f"--{name}"


def _given_by_flags(file: Path, flags: GivenFlags | DataFlags) -> GivenSpec:
    """Return the flags as a [given] table, whose file is relative to the working folder."""
    if flags.value is None:
        raise ValueError("--given needs --value, the column of the measured values")
    columns = None if flags.coords is None else split_names(flags.coords)
    if columns == []:
        raise ValueError("--coords is empty; name the columns of the coordinates, such as x,y")
    return _GivenByFlags.model_construct(
        file=str(file),
        value=flags.value,
        columns=columns,
        errors=flags.errors or None,
        log=flags.log,
        **table_options(flags).model_dump(),
    )


def with_given(study: Study, file: Path | None, flags: GivenFlags | DataFlags) -> Study:
    """Return the study with this file, if there is one, as its data in hand."""
    if file is None:
        reading = table_options(flags) != TableOptions()
        if reading or flags.coords or flags.value or flags.log:
            raise ValueError("--coords, --value, --log and the table options belong to --given")
        return study
    # A study's files are relative to its own folder.
    file = file if flags.study.parent == Path() else file.absolute()
    return study.model_copy(update={"given": _given_by_flags(file, flags)})


def read_data(flags: DataFlags, study: Study) -> tuple[Study, Layout, Measurements]:
    """Read DATA for a study that needs no candidates. The layout has the names of its columns."""
    study, layout, table = data_layout(flags, study)
    data = read_measurements(table, Path(), study, layout)
    note(*data.notes)
    return study, layout, data


def data_layout(flags: DataFlags, study: Study) -> tuple[Study, Layout, GivenSpec]:
    """Return the study, the layout and the table of DATA, ready to be read."""
    folder = flags.study.parent
    study = with_data(with_code(study, folder)[0], flags)
    table, errors, lonlat = _given_by_flags(flags.data, flags), flags.errors, flags.lonlat
    if section := study.candidates:
        errors, lonlat = errors or section.errors, lonlat or bool(section.lonlat)
        if axes := stated_axes(study, folder):
            require_same_axes(table, axes)
            # Formulas use the candidates' names, whatever the data's columns are called.
            models = [
                model.model_copy(update={"inputs": model.inputs or axes})
                if model.is_equation
                else model
                for model in study.models
            ]
            study = study.model_copy(update={"models": models})
    return study, layout_for(study, folder, table.columns or (), errors, lonlat), table


def with_data(study: Study, flags: DataFlags) -> Study:
    """Return the study with DATA in place of any data in hand that it names."""
    if study.given:
        note("[given] is for `run` and `size`; only DATA is used here")
    return with_given(study, flags.data, flags)


def load(flags: WeighingFlags, study: Study) -> LoadedStudy:
    """Load the study, with `--lonlat` and `--errors` in place of those keys of [candidates]."""

    def with_errors(errors: str | None) -> LoadedStudy:
        keys = {key: flag for key, flag in (("lonlat", flags.lonlat), ("errors", errors)) if flag}
        section = study.candidates and study.candidates.model_copy(update=keys)
        loaded = load_study(flags.study, study.model_copy(update={"candidates": section}))
        note(*loaded.notes)
        return loaded

    if not study.given:
        return with_errors(flags.errors)
    if flags.errors and study.candidates and study.candidates.file and not study.candidates.errors:
        # Beside data, the candidates need not have the column of errors.
        with suppress(NoColumnError):
            return with_errors(flags.errors)
    return with_errors(None)


def read_sites(
    path: Path, layouts: Sequence[Layout], candidates: SourcedRows, options: TableOptions
) -> SourcedRows | None:
    """Read sites under the first of these layouts that the file has; None if it has no rows.

    The data's options apply, unless the file is as `--out` writes it or cannot be read by them.
    """
    errors = []
    for_any_file = {"missing", "drop_missing", "day_first", "compact_dates"}
    plain = TableOptions(**options.model_dump(include=for_any_file))
    for reading in [plain] if _is_ours(path, candidates.names) else [options, plain]:
        try:
            sites = _under_any_names(path, layouts, candidates, reading)
        except NoRowsError:
            if reading.skip_rows:
                continue
            return None
        except ValueError as error:
            errors.append(error)
            continue
        note(*sites.notes)
        return sites
    raise errors[0]


def _under_any_names(
    path: Path, layouts: Sequence[Layout], candidates: SourcedRows, options: TableOptions
) -> SourcedRows:
    errors = []
    for layout in layouts:
        try:
            return read_like(path, layout, candidates, options)
        except NoColumnError as error:
            errors.append(error)
    raise errors[0]


def _is_ours(path: Path, names: Sequence[str]) -> bool:
    try:
        header = read_text(path).partition("\n")[0]
    except ValueError:
        return False
    return len(names) > 1 and list(map(without_text_mark, split_names(header))) == list(names)
