"""What a command does with its outputs: which files it may replace, and saving and printing."""

import json
import mmap
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import jaxfpt
from jaxfpt import _files

if TYPE_CHECKING:
    import pandas as pd

    from jaxfpt.bayes.tables import Posterior

# Simulated trials look just like real ones. So their first time gets this exponent, which changes
# no value, which every reader of CSV takes, and which no other program writes.
SIMULATION_MARK = "e-0"
DEMO_TITLE = "jaxfpt demo"

force_option = click.option(
    "--force", is_flag=True, help="Replace a file that is not an earlier output of the same kind."
)


class Output(NamedTuple):
    """A kind of output, and a regular expression that matches such a file from its start."""

    name: str
    pattern: str

    def describes(self, path: Path) -> bool:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return re.match(self.pattern.encode(), data, re.DOTALL) is not None


RESULT = Output("a saved fit", r'\{\s*"format": \d+,\s*"loglik":')
POSTERIOR = Output("a saved posterior", r"\x89HDF.*?jaxfpt_version")
TABLE = Output("a table of estimates", r"([^\n]*,|\xef\xbb\xbf)?parameter,term,(\w+,)?estimate,se,")
REPORT = Output("a report", r"<!DOCTYPE html>.{,1000}<title>jaxfpt fit</title>")
SIMULATION = Output(
    "a file that simulate wrote", rf".{{,1000000}}?[\n,]\d+\.\d+{SIMULATION_MARK}\b"
)
DEMO = Output(
    "a picture that demo drew", rf"(\x89PNG|%PDF|<\?xml).*?[Tt]itle(\0| \(|>){DEMO_TITLE}"
)


def _is_same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.is_file() and one.samefile(other)
    return one.resolve() == other.resolve()


def _files_read(source: Path) -> list[Path]:
    if not source.is_dir():
        return [source]
    from jaxfpt.io.sources import tables_in

    return tables_in(source)


def check(
    outputs: Iterable[tuple[Path | None, Output | None]], inputs: Iterable[Path | None], force: bool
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


def _publish(
    text: Callable[[], str],
    save: Callable[[Path], None],
    table: "pd.DataFrame",
    flags: dict[str, Any],
    write_report: Callable[[], None],
) -> None:
    """Save, write the table, print and write the report, and only then raise any error.

    So a full disk does not keep the estimates off the screen, nor a closed pipe the report off the
    disk.
    """
    with ExitStack() as steps:  # It runs them from the last to the first.
        if flags["report"]:
            steps.callback(write_report)
        steps.callback(lambda: click.echo(text()))
        if flags["table"]:
            steps.callback(jaxfpt.write_csv, table, flags["table"])
        if flags["output"]:
            steps.callback(save, flags["output"])


def _with_notices(text: str, notices: list[str]) -> str:
    """Append the notices, or only a pointer to them if this terminal has just shown them."""
    from jaxfpt.results.summary import notice_lines

    if notices and sys.stdout.isatty() and sys.stderr.isatty():
        return f"{text}\n\n! Read the notices above this table before you use it."
    return "\n".join([text, *notice_lines(notices)])


def of_result(
    result: "jaxfpt.FitResult", flags: dict[str, Any], write_report: Callable[[], None]
) -> None:
    """Write and print all that the flags ask for. A fit of no group at all is only printed."""
    from jaxfpt.results.summary import describe

    def text() -> str:
        if flags["as_json"]:
            return result.to_json().rstrip()
        estimates = describe(result.specification, result.table, result.groups, [])
        return _with_notices(estimates, result.notices)

    if result.groups["message"].str.startswith("not fitted").all():
        click.echo(text())
        raise SystemExit(1)
    _publish(text, result.save, result.table, flags, write_report)


def of_posterior(
    posterior: "Posterior", flags: dict[str, Any], write_report: Callable[[], None]
) -> None:
    """Write and print all that the flags ask for, from the result of `bayes.fit`."""
    from jaxfpt.bayes import tables
    from jaxfpt.results.storage import plain_rows

    table, notices = tables.summary(posterior), tables.notices(posterior)

    def text() -> str:
        if not flags["as_json"]:
            return _with_notices(tables.describe(posterior), notices)
        varies, diagnosis = (table["quantity"] == "mean").any(), tables.diagnose(posterior)
        document = {
            "converged": diagnosis.converged,
            "divergences": diagnosis.divergences,
            "notices": notices,
            "table": plain_rows(table),
            "people": plain_rows(tables.summary(posterior, people=True)) if varies else [],
            **{name: tables.stored(posterior, name) for name in ("specification", "priors")},
        }
        attrs = posterior["posterior"].attrs
        document |= {x: attrs[x] for x in ("log_evidence", "log_evidence_se") if x in attrs}
        return json.dumps(document, indent=1)

    _publish(text, lambda path: tables.save(posterior, path), table, flags, write_report)
