"""One table from files, folders and archives."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import NamedTuple

import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, columns, multiple_files, names, read_log, times
from jaxfpt.io.advice import Unclear
from jaxfpt.io.experiment_software import bids, toolboxes
from jaxfpt.io.formats import limits, recognition, unpacking
from jaxfpt.io.formats.faults import Empty, NoHeader, NoTrials
from jaxfpt.io.request import Location, Request, Source

_Read = Callable[[], bytes]

_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".parquet", ".pq")
# Beside the tables above, these are usually copies, settings or notes.
_OTHERS = (
    *(".iqdat", ".json", ".jsonl", ".ndjson", ".feather", ".arrow", ".dta", ".sav", ".zsav"),
    *(".rds", ".rdata", ".rda", ".mat", ".zip", ".gz"),
)
_COMPRESSED = (".gz", ".bz2", ".xz")
_NOTES = re.compile(r"(read_?me|notes?|licen[cs]e|changes|changelog)(\.txt)?", re.IGNORECASE)
# Files with no more cells than this may be the same by chance.
_FEW_CELLS = 20


class _Listing(NamedTuple):
    """The files of a folder or an archive that may hold trials, judging by their names."""

    tables: list[PurePath]
    passed_over: list[str]
    is_bids: bool = False


def _is_visible(path: PurePath) -> bool:
    # Names that begin with "." are hidden, and those with "~$" are Excel's lock files.
    return not any(x.startswith((".", "~$", "__MACOSX")) for x in path.parts)


def _uncompressed_name(path: PurePath) -> PurePath:
    is_packed = path.suffix.lower() in _COMPRESSED and PurePath(path.stem).suffix
    return path.with_suffix("") if is_packed else path


def _by_suffix(paths: list[PurePath]) -> list[PurePath]:
    """The files of the first kind that there is, but for compressed copies of others."""
    present = set(paths)
    paths = [x for x in paths if not _NOTES.fullmatch(x.name)]
    paths = [x for x in paths if (plain := _uncompressed_name(x)) == x or plain not in present]
    for suffixes in (_TABLES, _OTHERS):
        if tables := [x for x in paths if _uncompressed_name(x).suffix.lower() in suffixes]:
            return tables
    return []


def _among(paths: Iterable[PurePath]) -> _Listing:
    """Select among paths at any depth."""
    visible = sorted(filter(_is_visible, paths))
    if events := [x for x in visible if bids.holds_events(x)]:
        return _Listing(events, [], is_bids=True)
    if not (tables := _by_suffix(visible)):
        raise ValueError(f"there is no file here that ends in {', '.join(_TABLES + _OTHERS)}")
    return _Listing(tables, sorted(map(str, set(visible) - set(tables))))


def _folder_listing(folder: Path) -> _Listing:
    """A folder's own tables; or, if it has none or is a BIDS tree, those of the folders in it."""
    entries = sorted(filter(_is_visible, (PurePath(x.name) for x in folder.iterdir())))
    tables = _by_suffix([x for x in entries if (folder / x).is_file()])
    if tables and not bids.is_root(entries):
        return _Listing(tables, sorted(map(str, set(entries) - set(tables))))
    paths = []
    for place, inner, files in os.walk(folder):
        inner[:] = [x for x in inner if _is_visible(PurePath(x))]
        paths += [PurePath(place, x).relative_to(folder) for x in files]
    return _among(paths)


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
    root: PurePath, listing: _Listing, reader: Callable[[PurePath], _Read], is_tree: bool
) -> list[_File]:
    if listing.passed_over:
        notice("Passed over %s in %s", columns.listed(listing.passed_over, most=5), root)
    if not listing.is_bids:
        return [_File(root / x, reader(x), is_tree) for x in listing.tables]
    facts = bids.facts(listing.tables, reader)
    return [_File(root / x, reader(x), True, facts[x]) for x in listing.tables]


def _in_folder(folder: Path) -> list[_File]:
    with naming(folder):
        listing = _folder_listing(folder)
        is_tree = any(len(x.parts) > 1 for x in listing.tables)
        return _selected(folder, listing, lambda x: (folder / x).read_bytes, is_tree)


def tables_in(folder: Path) -> list[Path]:
    with naming(folder):
        return [folder / x for x in _folder_listing(folder).tables]


def _on_disk(source: Source) -> list[_File]:
    listed = list(source) if isinstance(source, Iterable) and not isinstance(source, str) else None
    locations = [source] if listed is None else listed
    if not locations or not all(isinstance(x, str | os.PathLike) for x in locations):
        raise ValueError(
            f"trials must be a path, a list of paths or a DataFrame, but are {source!r:.80}"
        )
    paths = [Path(x).expanduser() for x in locations]  # type: ignore[arg-type]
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
            listing = _among(members) if len(members) != 1 else _Listing([*members], [])
            inner = _selected(file.path, listing, lambda x: members.get(x, bytes), is_tree=True)
    if not inner:
        yield file, data
    for member in inner:
        yield from _unpacked(member, is_inner=True)


def _table(file: _File, data: bytes, request: Request) -> pd.DataFrame:
    try:
        return recognition.table_in(data, request)
    except NoHeader:
        if not (header := toolboxes.names_beside(file.path)):
            raise
    try:
        return recognition.table_in(data, request._replace(columns=header))
    except NoTrials:
        raise NoTrials(f"its columns are not the {len(header)} that experiment.ctl names") from None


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
    files, size = [], 0
    for on_disk in _on_disk(source):
        for file, data in _unpacked(on_disk):
            limits.check_size(size := size + len(data))
            files.append((file, data))
    is_alone = isinstance(source, str | os.PathLike) and not Path(source).expanduser().is_dir()
    if is_alone and len(files) == 1 and files[0][0].facts is None:
        return {None: files[0]}
    are_distinct = len({file.path.name for file, _ in files}) == len(files)
    return {file.path.name if are_distinct else str(file.path): (file, x) for file, x in files}


def _with_times(
    contents: dict[str | None, tuple[_File, bytes]], request: Request
) -> dict[str | None, pd.DataFrame]:
    """The tables of the files that hold trials. Any other file must clearly be something else."""
    tables, others, originals = {}, {}, dict[bytes, str | None]()
    for name in list(contents):
        file, data = contents.pop(name)
        first = originals.setdefault(hashlib.sha256(data).digest(), name)
        read_log.begin_file(name)
        header: set[Hashable] | None = None
        try:
            with naming(file.path):
                header = set((table := _table(file, data, request)).columns)
                if not times.candidates(table, request.wanted):
                    times.column(table, request.wanted)
            tables[name] = table if file.facts is None else bids.with_facts(table, file.facts)
        except ValueError as error:
            if header is None and not isinstance(error, NoTrials):
                raise
            others[name] = file, header, error
        if first != name and name in tables and tables[name].count().sum() > _FEW_CELLS:
            raise ValueError(f"{name} is a copy of {first}, whose trials would count twice")
    read_log.begin_file(None)
    if not tables:
        errors = (error for _, _, error in others.values())
        raise max(errors, key=lambda x: isinstance(x, Unclear | NoHeader))
    multiple_files.refuse_different_programs(tables)
    shared = {name for table in tables.values() for name in table.columns}
    for file, header, fault in others.values():
        # A session that was abandoned has no rows, or only the columns of its first screens.
        is_abandoned = isinstance(fault, Empty) or (header is not None and header < shared)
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
        header = set(table.columns)
        usual = {x: spellings.setdefault(names.plain(x), x) for x in table if x not in counts}
        table = table.rename(columns={x: y for x, y in usual.items() if y not in header})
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
