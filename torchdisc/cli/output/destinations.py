"""Checks on the files that a command will write, made before its work so that none is lost."""

from pathlib import Path

from torchdisc.study.folder.files import partial_path

_IMAGE_ENDINGS = (".png", ".pdf", ".svg")
_TABLE_ENDINGS = (".csv", ".txt", ".dat", ".out")


def require_table_file(path: Path | None) -> None:
    """Refuse an `--out` that exists, cannot be written, or is named as another format than CSV."""
    if path is None:
        return
    if path.exists() or not path.parent.is_dir():
        raise ValueError(f"--out must be a new file in a folder that exists, which {path} is not")
    # An ending that starts with a digit, as in sites.2026, names no format.
    if path.suffix[1:2].isalpha() and path.suffix.lower() not in _TABLE_ENDINGS:
        raise ValueError(
            f"--out writes CSV and no other format, so its name must end in one of "
            f"{', '.join(_TABLE_ENDINGS)}; not {path}. Pictures come from --plot, where a command "
            f"has it, as {', '.join(_IMAGE_ENDINGS)}"
        )
    _require_writable(path, "--out")


def require_image_file(path: Path | None) -> None:
    """Refuse a `--plot` that is in no known format or cannot be written."""
    if path is None:
        return
    if path.suffix.lower() not in _IMAGE_ENDINGS or not path.parent.is_dir() or path.is_dir():
        raise ValueError(
            f"--plot must end in one of {', '.join(_IMAGE_ENDINGS)}, in a folder that exists; "
            f"not {path}"
        )
    _require_writable(path, "--plot")


def _require_writable(path: Path, flag: str) -> None:
    # Only a trial is sure: permissions say nothing of a full disk, a quota or a network share.
    trial = partial_path(path)
    try:
        trial.touch(exist_ok=False)
        try:
            trial.write_bytes(b"\n")
        finally:
            trial.unlink()
    except OSError as error:
        raise ValueError(f"{flag}: cannot write {path}: {error.strerror}") from None
