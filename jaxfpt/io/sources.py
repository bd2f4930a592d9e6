"""One table from files, folders and archives."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import NamedTuple

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, columns, folders, multiple_files, names, read_log, times
from jaxfpt.io.advice import Unclear
from jaxfpt.io.experiment_software import bids, fastdm
from jaxfpt.io.formats import limits, recognition, unpacking
from jaxfpt.io.formats.faults import Empty, NoHeader, NoTrials
from jaxfpt.io.request import Location, Request, Source

_Read = Callable[[], bytes]
# Files with no more cells than this may be the same by chance.
_FEW_CELLS = 20


class _File(NamedTuple):
    path: PurePath  # within an archive, the archive's path and then the member's
    read: _Read
    # Whether it was found in a tree or an archive, where other tables are to be expected.
    is_optional: bool = False
    # What a BIDS tree says of it, such as the subject.
    facts: dict[str, object] | None = None


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the path of a source, if it is one, in front of an error."""
    try:
        yield
    except ValueError as error:
        if isinstance(source, str | os.PathLike):
            error.args = (f"{os.fspath(source)}: {error}",)
        raise


def _selected(
    root: PurePath, found: folders.Selection, reader: Callable[[PurePath], _Read], is_tree: bool
) -> list[_File]:
    if found.passed_over:
        notice("Passed over %s in %s", columns.listed(found.passed_over, most=5), root)
    if not found.is_bids:
        return [_File(root / x, reader(x), is_tree) for x in found.tables]
    facts = bids.facts(found.tables, reader)
    return [_File(root / x, reader(x), True, facts[x]) for x in found.tables]


def _in_folder(folder: Path) -> list[_File]:
    with naming(folder):
        found = folders.in_folder(folder)
        is_tree = any(len(x.parts) > 1 for x in found.tables)
        return _selected(folder, found, lambda x: (folder / x).read_bytes, is_tree)


def tables_in(folder: Path) -> list[Path]:
    with naming(folder):
        return [folder / x for x in folders.in_folder(folder).tables]


def _on_disk(source: Source) -> list[_File]:
    listed = list(source) if isinstance(source, Iterable) and not isinstance(source, str) else None
    given = [source] if listed is None else listed
    if not given or not all(isinstance(x, str | os.PathLike) for x in given):
        raise ValueError(
            f"trials must be a path, a list of paths or a DataFrame, but are {source!r:.80}"
        )
    paths = [Path(x).expanduser() for x in given]  # type: ignore[arg-type]
    files = [f for x in paths for f in (_in_folder(x) if x.is_dir() else [_File(x, x.read_bytes)])]
    limits.check_size(sum(Path(x.path).stat().st_size for x in files))
    places = Counter(Path(x.path).resolve() for x in files if x.facts is None)
    if twice := [x for x, count in places.items() if count > 1]:
        raise ValueError(f"{twice[0]} is given twice")
    return files


def _unpacked(file: _File, is_inner: bool = False) -> Iterator[tuple[_File, bytes]]:
    """The file with its content; or, of an archive, each of its tables."""
    with naming(file.path):
        data, inner = file.read(), []
        if kind := unpacking.compression(data):
            read_log.recognised("Packing", kind)
            data, is_inner = unpacking.decompressed(data, kind), True
        members = unpacking.members(data) if unpacking.is_zip(data) else None
        is_archive = members is not None and not recognition.is_workbook(members)
        if is_inner and (is_archive or unpacking.compression(data)):
            raise ValueError("this is an archive within an archive. Unpack the outer one first")
        if members is not None and is_archive:
            read_log.recognised("Packing", "zip")
            # A lone file is read whatever its name.
            found = (
                folders.among(members) if len(members) != 1 else folders.Selection([*members], [])
            )
            inner = _selected(file.path, found, lambda x: members.get(x, bytes), is_tree=True)
    if not inner:
        yield file, data
    for own in inner:
        yield from _unpacked(own, is_inner=True)


def _table(file: _File, data: bytes, request: Request) -> pd.DataFrame:
    try:
        return recognition.table_in(data, request)
    except NoHeader:
        if not (known := fastdm.names_beside(file.path)):
            raise
    try:
        return recognition.table_in(data, request._replace(columns=known))
    except NoTrials:
        raise NoTrials(f"its columns are not the {len(known)} that experiment.ctl names") from None


def one_file(path: Location, request: Request) -> pd.DataFrame:
    """The table of a file, which need not hold times."""
    first, *others = _contents(path).values()
    with naming(path):
        if others:
            raise ValueError("there are several tables here, where one is needed")
        table = _table(*first, request)
    return cells.with_numeric_people(table) if table.attrs.pop(cells.FROM_TEXT, False) else table


def _contents(source: Source) -> dict[str | None, tuple[_File, bytes]]:
    """Each file with its content, by its name. A single file, given alone, has the key None."""
    found, size = [], 0
    for given in _on_disk(source):
        for file, data in _unpacked(given):
            limits.check_size(size := size + len(data))
            found.append((file, data))
    is_alone = isinstance(source, str | os.PathLike) and not Path(source).expanduser().is_dir()
    if is_alone and len(found) == 1 and found[0][0].facts is None:
        return {None: found[0]}
    are_distinct = len({file.path.name for file, _ in found}) == len(found)
    return {file.path.name if are_distinct else str(file.path): (file, x) for file, x in found}


def _with_times(
    contents: dict[str | None, tuple[_File, bytes]], request: Request
) -> dict[str | None, pd.DataFrame]:
    """The tables of the files that hold trials. Any other file must clearly be something else."""
    tables, others, originals = {}, {}, dict[bytes, str | None]()
    for name in list(contents):
        file, data = contents.pop(name)
        first = originals.setdefault(hashlib.sha256(data).digest(), name)
        read_log.begin_file(name)
        known: set[Hashable] | None = None
        try:
            with naming(file.path):
                known = set((table := _table(file, data, request)).columns)
                if not times.candidates(table, request.wanted):
                    times.column(table, request.wanted)
            tables[name] = table if file.facts is None else bids.with_facts(table, file.facts)
        except ValueError as error:
            if known is None and not isinstance(error, NoTrials):
                raise
            others[name] = file, known, error
        if first != name and name in tables and tables[name].count().sum() > _FEW_CELLS:
            raise ValueError(f"{name} is a copy of {first}, whose trials would count twice")
    read_log.begin_file(None)
    if not tables:
        errors = (error for _, _, error in others.values())
        raise max(errors, key=lambda x: isinstance(x, Unclear | NoHeader))
    multiple_files.refuse_different_programs(tables)
    shared = {name for table in tables.values() for name in table.columns}
    for file, known, fault in others.values():
        # A session that was abandoned has no rows, or only the columns of its first screens.
        is_abandoned = isinstance(fault, Empty) or (known is not None and known < shared)
        if not (file.is_optional or is_abandoned or "summary" in file.path.name.lower()):
            raise ValueError(f"{fault}. Or move this file away, since the others have times")
    if others:
        notice("Passed over %d with no trials: %s", len(others), columns.listed(others, most=5))
        for name in others:
            read_log.recognised("Files with no trials", str(name))
    return tables


def _joined(tables: dict[str | None, pd.DataFrame]) -> pd.DataFrame:
    """The tables of several files, indexed by file and row, with the column `file`."""
    counts, spellings = Counter[Hashable](), dict[str, Hashable]()
    for name, table in tables.items():
        own = set(table.columns)
        usual = {x: spellings.setdefault(names.plain(x), x) for x in table if x not in counts}
        table = table.rename(columns={x: y for x, y in usual.items() if y not in own})
        columns.refuse_repeats(table.columns)
        counts.update(table.columns)
        tables[name] = table
    size = sum(x.size for x in tables.values())
    limits.check_shape(sum(map(len, tables.values())), len(counts), size)
    if partial := [x for x, count in counts.items() if count < len(tables)]:
        notice("Only some files have %s", columns.listed(partial, most=5))
    whole = pd.concat(tables)
    if "file" in whole.columns:
        notice("The column named 'file' is now 'file_original'")
    whole = whole.rename(columns={"file": "file_original"})
    files = pd.Series(whole.index.get_level_values(0), whole.index, name="file")
    return pd.concat([whole, files], axis=1)


def table_of(source: Source, request: Request) -> pd.DataFrame:
    """The tidied table of all the files of a source."""
    contents = _contents(source)
    files = [file for file, _ in contents.values()]
    if None in contents:
        with naming(source):
            table = _table(*contents[None], request)
        from_text = table.attrs.pop(cells.FROM_TEXT, False)
    else:
        # Labels are merged over all the files at once.
        tables = _with_times(contents, request._replace(match_case=True))
        read_log.recognised("Files", str(len(tables)))
        from_text = sum(x.attrs.pop(cells.FROM_TEXT, False) for x in tables.values())
        table = cells.tidy(_joined(tables), None, request.match_case)
    if from_text:
        table = cells.with_numeric_people(table, ["subject"] if files[0].facts else [])
    if all(bids.holds_events(PurePath(file.path.name)) for file in files):
        table.attrs[bids.NAMED_AS_BIDS] = True
    return table
