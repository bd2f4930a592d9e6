"""Which files of a folder or an archive hold trials, judging by their names."""

import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import NamedTuple

from jaxfpt.io.experiment_software import bids

_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".parquet", ".pq")
# Beside the tables above, these are usually copies, settings or notes.
_OTHERS = (
    *(".iqdat", ".json", ".jsonl", ".ndjson", ".feather", ".arrow", ".dta", ".sav", ".zsav"),
    *(".rds", ".rdata", ".rda", ".mat", ".zip", ".gz"),
)
_COMPRESSED = (".gz", ".bz2", ".xz")
_NOTES = re.compile(r"(read_?me|notes?|licen[cs]e|changes|changelog)(\.txt)?", re.IGNORECASE)


class Selection(NamedTuple):
    tables: list[PurePath]
    passed_over: list[str]
    is_bids: bool = False


def _is_visible(path: PurePath) -> bool:
    # Names that begin with "." are hidden, and those with "~$" are Excel's lock files.
    return not any(x.startswith((".", "~$", "__MACOSX")) for x in path.parts)


def _unpacked(path: PurePath) -> PurePath:
    is_packed = path.suffix.lower() in _COMPRESSED and PurePath(path.stem).suffix
    return path.with_suffix("") if is_packed else path


def _by_suffix(paths: list[PurePath]) -> list[PurePath]:
    """The files of the first kind that there is, but for compressed copies of others."""
    known = set(paths)
    paths = [x for x in paths if not _NOTES.fullmatch(x.name)]
    paths = [x for x in paths if _unpacked(x) == x or _unpacked(x) not in known]
    for suffixes in (_TABLES, _OTHERS):
        if found := [x for x in paths if _unpacked(x).suffix.lower() in suffixes]:
            return found
    return []


def among(paths: Iterable[PurePath]) -> Selection:
    """Select among paths at any depth."""
    visible = sorted(filter(_is_visible, paths))
    if events := [x for x in visible if bids.holds_events(x)]:
        return Selection(events, [], is_bids=True)
    if not (tables := _by_suffix(visible)):
        raise ValueError(f"there is no file here that ends in {', '.join(_TABLES + _OTHERS)}")
    return Selection(tables, sorted(map(str, set(visible) - set(tables))))


def in_folder(folder: Path) -> Selection:
    """A folder's own tables; or, if it has none or is a BIDS tree, those of the folders in it."""
    entries = sorted(filter(_is_visible, (PurePath(x.name) for x in folder.iterdir())))
    own = _by_suffix([x for x in entries if (folder / x).is_file()])
    if own and not bids.is_root(entries):
        return Selection(own, sorted(map(str, set(entries) - set(own))))
    found = []
    for place, inner, files in os.walk(folder):
        inner[:] = [x for x in inner if _is_visible(PurePath(x))]
        found += [PurePath(place, x).relative_to(folder) for x in files]
    return among(found)
