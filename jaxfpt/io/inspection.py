"""The report of `jaxfpt inspect`: how a source was read, its trials, and the suspect ones."""

import textwrap
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxfpt.io import angles, cells, column_names, columns, labels
from jaxfpt.io.read_log import ReadLog

# Perceiving and moving alone take about this many seconds.
_ANTICIPATION = 0.15
# Tukey's "far out": this many interquartile ranges beyond a quartile, here of the log times.
_FAR_OUT = 3
# Time-outs lie within about a frame of each other, and of the longest time.
_FRAME = 0.02
_FEWEST_PILED = 3
_WIDTH = 100
_QUANTILES = {"min": 0, "10%": 0.1, "30%": 0.3, "50%": 0.5, "70%": 0.7, "90%": 0.9, "max": 1}
_SUBJECTS = ("Packing", "Format", "Files", "Files with no trials", "Program", "Times", "Choices")
# On a terminal, the rows for one reason are cut to this many lines.
_BRIEF_LINES = 3


def _far_out(times: pd.Series, groups: np.ndarray) -> tuple[pd.Series, pd.Series]:
    logs = np.log(times)
    low, high = (logs.groupby(groups).transform("quantile", p) for p in (0.25, 0.75))
    reach = _FAR_OUT * (high - low).where(high > low)
    return logs < low - reach, logs > high + reach


def _piled_up(times: pd.Series, groups: np.ndarray) -> pd.Series:
    """Mark a group's longest times, if they crowd together far more than those just below."""
    below = times.groupby(groups).transform("max") - times
    last, before = below <= _FRAME, below.between(_FRAME, 11 * _FRAME, inclusive="right")
    count, usual = (x.groupby(groups).transform("sum") for x in (last, before))
    has_others = count < times.groupby(groups).transform("count")
    return last & has_others & (count >= _FEWEST_PILED) & (count > usual / 2)


def _suspects(times: pd.Series, groups: np.ndarray) -> dict[str, pd.Series]:
    """The suspect trials, by a reason that completes "the trials ...". Misses are not suspect."""
    too_fast, too_slow = _far_out(times, groups)
    anticipated, piled = times < _ANTICIPATION, _piled_up(times, groups)
    grouped = times.groupby(groups)
    are_alike = (grouped.transform("nunique") == 1) & (grouped.transform("count") >= _FEWEST_PILED)
    return {
        f"under {_ANTICIPATION} s, which may be anticipations": anticipated,
        "far faster than the rest of their group": too_fast & ~anticipated,
        "far slower than the rest of their group": too_slow & ~piled,
        "piled up at their group's longest time, which may be time-outs": piled,
        "whose times are all the same in their group": are_alike & times.notna(),
    }


def _wrapped(text: str, indent: int) -> list[str]:
    first, later = " " * indent, " " * (indent + 2)
    return textwrap.wrap(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


def _tabulated(table: pd.DataFrame) -> list[str]:
    text = table.to_string(index=False, na_rep="", float_format="{:.3f}".format)
    return [f"  {line}".rstrip() for line in text.split("\n")]


def _labels(trials: pd.DataFrame) -> list[object]:
    """The label of each code of a choice."""
    return next((trials.attrs[x] for x in labels.KEYS if x in trials.attrs), ["lower", "upper"])


def _recognised(trials: pd.DataFrame, log: ReadLog) -> list[str]:
    facts = {x: ", ".join(log.facts[x]) for x in _SUBJECTS if x in log.facts}
    if "choice" in trials and labels.LISTED not in trials.attrs and trials["choice"].nunique() > 1:
        upper = trials.attrs.get(labels.SIDES, [0, 1])[1]
        facts["Choices"] += f", with {upper!r} as upper boundary"
    if angles.are_in(trials):
        unit, wrap = trials.attrs[labels.ANGLES]
        kind = "orientations" if angles.were_doubled(trials) else "directions"
        column = log.facts["Choices"][0]
        facts["Choices"] = f"{column}, {kind} in {unit}, which wrap at {wrap} degrees"
    others = [x for x in trials.columns if x not in ("rt", "choice")]
    facts["Other columns"] = columns.listed(others)
    return [line for subject, fact in facts.items() for line in _wrapped(f"{subject}: {fact}", 2)]


def _grouping(trials: pd.DataFrame, by: Sequence[str]) -> list[Hashable]:
    """The columns that were asked for; or else that of the people, or failing that the files."""
    asked = [columns.look_up(x, trials.columns, "in --by, ") for x in by]
    counts = {
        x: cells.hashable(trials[x]).nunique() for x in trials if column_names.is_of_people(x)
    }
    # A column such as `id` may number the trials.
    people = [x for x, count in counts.items() if 0 < count <= max(len(trials) / 2, 1)]
    people.sort(key=lambda x: (counts[x] == 1, x == "file"))
    return list(dict.fromkeys(asked)) or people[:1]


def _directions(trials: pd.DataFrame, groups: np.ndarray) -> pd.DataFrame:
    """Each group's circular mean, in the unit of the source, and its mean resultant length."""
    x, y = (part(trials["choice"]).groupby(groups).mean() for part in (np.cos, np.sin))
    unit, wrap = trials.attrs[labels.ANGLES]
    mean = np.arctan2(y, x) * wrap / 360
    shown = np.degrees(mean) if unit == "degrees" else mean
    return pd.DataFrame({"mean angle": shown, "resultant": np.hypot(x, y)})


def _responses(trials: pd.DataFrame) -> list[str]:
    """The share of each response among those that were given, and the quantiles of its times."""
    times = trials["rt"].dropna()
    parts = {"all": times}
    if "choice" in trials and not angles.are_in(trials):
        parts = {str(x): trials["rt"][trials["choice"] == i] for i, x in enumerate(_labels(trials))}
        parts["(all)"] = times
    rows = [
        {"response": name, "count": len(x), "share": len(x) / len(times)}
        | dict(zip(_QUANTILES, x.quantile(list(_QUANTILES.values())), strict=True))
        for name, x in parts.items()
    ]
    table = pd.DataFrame(rows)
    if angles.are_in(trials):
        table = pd.concat([table, _directions(trials, np.zeros(len(trials), int))], axis=1)
    return _tabulated(table)


def _groups(trials: pd.DataFrame, keys: pd.DataFrame, groups: np.ndarray) -> list[str]:
    times = trials["rt"]
    counts = {"trials": times.groupby(groups).size(), "missed": times.isna().groupby(groups).sum()}
    if angles.are_in(trials):
        counts |= dict(_directions(trials, groups).items())
    elif "choice" in trials:
        for code, label in enumerate(_labels(trials)):
            chose = (trials["choice"] == code).astype(float).where(times.notna())
            counts[f"share of {label}"] = chose.groupby(groups).mean()
    levels = keys.astype(object).where(keys.notna(), "(missing)").astype(str)
    shown = ("min", "10%", "50%", "90%", "max")
    quantiles = pd.DataFrame({x: times.groupby(groups).quantile(_QUANTILES[x]) for x in shown})
    parts = [levels.groupby(groups).first(), pd.DataFrame(counts), quantiles]
    return _tabulated(pd.concat(parts, axis=1))


def _spans(rows: np.ndarray) -> str:
    """Row numbers from 1, with each run as a range: "1-3, 7"."""
    rows = np.sort(rows) + 1
    breaks = np.flatnonzero(np.diff(rows) > 1)
    spans = zip(rows[np.r_[0, breaks + 1]], rows[np.r_[breaks, -1]], strict=True)
    return ", ".join(f"{first}-{last}" if last > first else str(first) for first, last in spans)


def _places(rows: pd.Index, file: str | None = None) -> list[tuple[str | None, np.ndarray]]:
    """The rows of each file."""
    if rows.nlevels == 1:
        return [(file, rows.to_numpy())]
    numbers = pd.Series(rows.get_level_values(1)).groupby(rows.get_level_values(0), sort=False)
    return [(name, x.to_numpy()) for name, x in numbers]


def _listing(reason: str, places: list[tuple[str | None, np.ndarray]], is_brief: bool) -> list[str]:
    lines = []
    for file, rows in places:
        noun = "row" if len(rows) == 1 else "rows"
        lines += _wrapped(f"{f'{file}: ' if file else ''}{noun} {_spans(rows)}", 4)
    if is_brief and len(lines) > _BRIEF_LINES + 1:
        lines[_BRIEF_LINES:] = ["    ... To see every row, send this report to a file with >."]
    return [*_wrapped(f"{sum(len(rows) for _, rows in places)} {reason}:", 2), *lines]


def _left_out(log: ReadLog, is_brief: bool) -> list[str]:
    reasons: dict[str, list[tuple[str | None, np.ndarray]]] = {}
    for entry in log.left_out:
        reasons.setdefault(entry.reason, []).extend(_places(entry.rows, entry.file))
    return [line for x, places in reasons.items() for line in _listing(x, places, is_brief)]


def report(
    trials: pd.DataFrame, log: ReadLog, notices: list[str], by: Sequence[str], is_brief: bool
) -> str:
    """The report on trials that are still indexed by their rows. `is_brief` cuts long lists."""
    grouping, times = _grouping(trials, by), trials["rt"]
    keys = pd.DataFrame({x: cells.hashable(trials[x]).to_numpy() for x in grouping})
    groups = np.zeros(len(trials), int)
    heading = f"{len(trials)} trials, of which {times.isna().sum()} were missed; times in seconds"
    sections = {"Recognised": _recognised(trials, log), heading: _responses(trials)}
    if grouping:
        groups = keys.groupby(grouping, dropna=False, sort=False).ngroup().to_numpy()
        sections[f"For each {columns.listed(grouping)}"] = _groups(trials, keys, groups)

    def listings(marks: dict[str, pd.Series]) -> list[str]:
        marked = {x: trials.index[rows.to_numpy()] for x, rows in marks.items() if rows.any()}
        return [line for x, rows in marked.items() for line in _listing(x, _places(rows), is_brief)]

    sections |= {
        "Misses": listings({"with no response": times.isna()}),
        "Suspect trials, which are kept": listings(_suspects(times, groups)),
        "Rows left out, counting from 1 below the header": _left_out(log, is_brief),
        "Notices": [line for x in dict.fromkeys(notices) for line in _wrapped(x, 2)],
    }
    return "\n\n".join("\n".join([x, *(lines or ["  none"])]) for x, lines in sections.items())
