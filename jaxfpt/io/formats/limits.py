"""Limits on what a file may unfold into, so that the time and memory to read it stay bounded."""

# The size of all files together, after decompression: about 10^8 rows of 80 bytes.
MOST_BYTES = 8 * 10**9
# Lists within lists in R or MATLAB, and JSON within the strings of JSON.
MOST_WRAPPINGS = 3
_FREE_BYTES, _MOST_EXPANSION = 25 * 10**7, 50
MOST_JSON_DEPTH = 100
_MOST_COLUMNS = 20_000
# A table may have this many cells, and this many more for each byte of its file.
_FREE_CELLS, _CELLS_PER_BYTE = 5 * 10**6, 10


def check_size(size: float) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{size / 1e9:.1f} GB of trials, when not compressed, are over the limit of "
            f"{MOST_BYTES / 1e9:g} GB: read a part at a time"
        )


def most_unpacked(size: int) -> int:
    """The bytes that a compressed file of this size may hold. Trials shrink 3 to 30 times."""
    return min(max(_FREE_BYTES, _MOST_EXPANSION * size), MOST_BYTES)


def check_wrappings(count: int) -> None:
    if count > MOST_WRAPPINGS:
        raise ValueError(
            f"the data are nested in more than {MOST_WRAPPINGS} layers, which is over the limit: "
            "unpack them first"
        )


def check_shape(rows: int, columns: int, size: int) -> None:
    """Refuse a table that is very wide, or far larger than the `size` in bytes of its file."""
    if columns > _MOST_COLUMNS:
        raise ValueError(
            f"{columns} columns are over the limit of {_MOST_COLUMNS}. A table of trials has a row "
            "for each trial"
        )
    if rows * columns > _FREE_CELLS + _CELLS_PER_BYTE * size:
        raise ValueError(
            f"{size} bytes would make {rows} rows of {columns} columns, nearly all empty or "
            "repeated, which is over the limit: export only the columns that you need"
        )
