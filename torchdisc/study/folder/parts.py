"""The finished parts of a long command, which are kept beside its output until that is written."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchdisc.study.folder.files import explained, write_json
from torchdisc.study.plan.identity import fingerprint

_FORMAT = 1


class Parts:
    """A folder with one file for each part. `work` says all that the parts depend on.

    A part that is damaged, or is of other work or another format, counts as not yet done.
    """

    def __init__(self, out: Path, work: Any) -> None:
        self.folder = out.with_name(f"{out.name}.parts")
        self._work = fingerprint([_FORMAT, work])[:20]

    def read(self, number: int) -> Any:
        """Return what a part holds, or None."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self._path(number).read_bytes())
            if stored["digest"] == fingerprint(stored["contents"]):
                return stored["contents"]
        return None

    def write(self, number: int, contents: Any) -> None:
        with explained(self.folder):
            self.folder.mkdir(exist_ok=True)
        stored = {"format": _FORMAT, "digest": fingerprint(contents), "contents": contents}
        write_json(self._path(number), stored)

    def remove(self) -> None:
        """Remove this work's parts, and the folder unless it holds anything else."""
        with suppress(OSError):
            for path in self.folder.glob(f"*{self._work}-*"):
                path.unlink()
            self.folder.rmdir()

    def _path(self, number: int) -> Path:
        return self.folder / f"{self._work}-{number}.json"
