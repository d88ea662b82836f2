"""Reading the files that come back from the field, beside a study."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from torchdisc._text import split_names
from torchdisc.cli.output.messages import note
from torchdisc.study.file.inputs import SourcedRows
from torchdisc.study.file.schema import GivenSpec, Study
from torchdisc.study.file.sites import Layout, read_like
from torchdisc.tables import TableOptions, read_text
from torchdisc.tables.cells import without_text_mark
from torchdisc.tables.columns import NoColumnError
from torchdisc.tables.reader import NoRowsError


def table_options(arguments: Mapping[str, Any]) -> TableOptions:
    """The reader's options among a command's arguments."""
    given = {
        name: arguments[name] for name in TableOptions.model_fields if arguments[name] is not None
    }
    try:
        return TableOptions(**given)
    except ValidationError as error:
        problem = error.errors()[0]
        raise ValueError(f"--{problem['loc'][0]}: {problem['msg']}".replace("_", "-", 1)) from None


class _GivenFlags(GivenSpec):
    def key(self, name: str) -> str:
        return "--coords" if name == "columns" else f"--{name}"


def given_by_flags(file: Path, flags: Namespace) -> GivenSpec:
    """The flags as a [given] table, whose file is relative to the working folder."""
    if flags.value is None:
        raise ValueError("--given needs --value, the column of the measured values")
    columns = None if flags.coords is None else split_names(flags.coords)
    if columns == []:
        raise ValueError("--coords is empty; name the columns of the coordinates, such as x,y")
    return _GivenFlags.model_construct(
        file=str(file),
        value=flags.value,
        columns=columns,
        errors=flags.errors or None,
        log=flags.log,
        **table_options(vars(flags)).model_dump(),
    )


def with_given(study: Study, file: Path | None, flags: Namespace) -> Study:
    """With this file as its data in hand, if there is one."""
    if file is None:
        reading = table_options(vars(flags)) != TableOptions()
        if reading or flags.coords or flags.value or flags.log:
            raise ValueError("--coords, --value, --log and the table options belong to --given")
        return study
    # A study's files are relative to its own folder.
    file = file if flags.study.parent == Path() else file.absolute()
    return study.model_copy(update={"given": given_by_flags(file, flags)})


def with_inputs(study: Study, axes: Sequence[str]) -> Study:
    """With formulas in the candidates' names, whatever the data's columns are called."""
    named = [
        own.model_copy(update={"inputs": list(axes)}) if own.is_equation and not own.inputs else own
        for own in study.models
    ]
    return study.model_copy(update={"models": named})


def read_sites(
    path: Path, layouts: Sequence[Layout], candidates: SourcedRows, options: TableOptions
) -> SourcedRows | None:
    """Under the first of these names that the file has; None if it has no rows.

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
        for message in sites.notes:
            note(message)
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
