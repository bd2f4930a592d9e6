"""Which files a command may replace: its own earlier outputs, and others only with `--force`."""

import mmap
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import click

from jaxfpt import _files

# Simulated trials look just like real ones. So their first time gets this exponent, which changes
# no value, which every reader of CSV takes, and which no other program writes.
SIMULATION_MARK = "e-0"
DEMO_TITLE = "jaxfpt demo"

force_option = click.option(
    "--force", is_flag=True, help="Replace a file that is not an earlier output of the same kind."
)


class Kind(NamedTuple):
    """A kind of output, and a regular expression that matches such a file from its start."""

    name: str
    pattern: str

    def describes(self, path: Path) -> bool:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return re.match(self.pattern.encode(), data, re.DOTALL) is not None


RESULT = Kind("a saved fit", r'\{\s*"format": \d+,\s*"loglik":')
POSTERIOR = Kind("a saved posterior", r"\x89HDF.*?jaxfpt_version")
TABLE = Kind("a table of estimates", r"([^\n]*,|\xef\xbb\xbf)?parameter,term,(\w+,)?estimate,se,")
REPORT = Kind("a report", r"<!DOCTYPE html>.{,1000}<title>jaxfpt fit</title>")
SIMULATION = Kind("a file that simulate wrote", rf".{{,1000000}}?[\n,]\d+\.\d+{SIMULATION_MARK}\b")
DEMO = Kind("a picture that demo drew", rf"(\x89PNG|%PDF|<\?xml).*?[Tt]itle(\0| \(|>){DEMO_TITLE}")


def _is_same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.is_file() and one.samefile(other)
    return one.resolve() == other.resolve()


def _files_read(given: Path) -> list[Path]:
    if not given.is_dir():
        return [given]
    from jaxfpt.io.sources import tables_in

    return tables_in(given)


def check(
    outputs: Iterable[tuple[Path | None, Kind | None]], inputs: Iterable[Path | None], force: bool
) -> None:
    """Refuse, before any long work, outputs that cannot be written or would destroy something.

    Args:
        outputs: Each path, or None if its flag was not given, with its kind. A checkpoint has no
            kind, since it is only ever added to.
        inputs: The files and folders that the command reads. Not even `force` replaces those.
        force: Whether `--force` was given.
    """
    written = [(path, kind) for path, kind in outputs if path is not None]
    sources = [path.expanduser() for path in inputs if path is not None]
    for place, (path, kind) in enumerate(written):
        _files.check_destination(path)
        if any(_is_same(path, earlier) for earlier, _ in written[:place]):
            raise ValueError(f"{path} is named for two outputs, which must be different files")
        if not path.is_file():
            continue
        if any(_is_same(path, file) for source in sources for file in _files_read(source)):
            raise ValueError(f"cannot write {path}: it is the input")
        if kind is None or not path.stat().st_size or kind.describes(path):
            continue
        cause = f"cannot write {path}: it exists, and is not {kind.name}"
        # Other files of a folder may be read too, such as the participants of a BIDS tree.
        if any(source.resolve() in path.resolve().parents for source in sources):
            raise ValueError(f"{cause}. It is in the folder of the input, so name another file")
        if not force:
            raise ValueError(f"{cause}. Name another file; or, to lose what it holds, add --force")
