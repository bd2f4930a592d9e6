"""Reading 10^6 trials against `pandas.read_csv`, files of odd shapes, and quick refusals."""

import gzip
import io
import json
import tempfile
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt._notices import unannounced

DIALECTS = {
    "plain": {},
    "semicolons and decimal commas, in UTF-16": {"sep": ";", "decimal": ",", "encoding": "utf-16"},
}

TRIAL = {"rt": 0.5, "choice": 1}
SCREEN = {"rt": 500, "response": 1, "trial_type": "x", "trial_index": 1, "time_elapsed": 1}
FRAME = "Level: 2\n*** LogFrame Start ***\nS.RT: 500\nS.ACC: 1\n*** LogFrame End ***\n"


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members:
            archive.writestr(name, content)
    return stream.getvalue()


def wide(names, rows=3):
    return ",".join(["rt,choice", *names]) + f"\n0.5,1{',a' * len(names)}" * rows


# Each gives a file whose size is proportional to n. It may be read or refused.
SHAPES = {
    "JSON on one line": lambda n: json.dumps([SCREEN] * 5 * n),
    "JSON with long lists": lambda n: json.dumps([{**TRIAL, "gaze": [{"x": 1}] * 5 * n}] * 8),
    "JSON Lines": lambda n: f"{json.dumps(TRIAL)}\n" * 20 * n,
    "JSON with a list for each person": lambda n: json.dumps([{"trials": [TRIAL] * 2}] * 5 * n),
    "JSON with many names": lambda n: json.dumps([TRIAL | dict.fromkeys(range(n), 1)] * 3),
    "JSON that is cut short": lambda n: json.dumps([SCREEN] * 20 * n)[:-9],
    "jsPsych with a label for each row": lambda n: json.dumps(
        [{**SCREEN, "task": f"t{i}", "stimulus": f"<b>{i}</b>"} for i in range(5 * n)]
    ),
    "E-Prime's log": lambda n: "*** Header Start ***\n*** Header End ***\n" + FRAME * 10 * n,
    "many columns": lambda n: wide([f"x{i}" for i in range(n)]),
    "many columns of one name": lambda n: wide(["x"] * n),
    "many columns of times": lambda n: wide([f"x{i}.rt" for i in range(n)]).replace("rt,", "a,", 1),
    "one long cell": lambda n: f'rt,choice,x\n0.5,1,"{"a, b" * 250 * n}"\n0.6,0,c',
    "one line of words": lambda n: "ab " * n,
    "a response for each row": lambda n: "rt,choice" + "".join(f"\n1,k{i}" for i in range(20 * n)),
    "blank lines and comments": lambda n: "rt,choice,x" + "\n0.5,1,a\n\n# b" * 20 * n,
    "many files in an archive": lambda n: zipped((f"{i}.csv", wide([])) for i in range(n // 20)),
}
REFUSED = {
    "10 GB in gzip": lambda: gzip.compress(bytes(10**7)) * 1000,
    "JSON nested a million deep": lambda: "[" * 10**6,
    "archives within archives": lambda: gzip.compress(gzip.compress(zipped([("a", zipped([]))]))),
}


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read_or_refuse(path):
    with suppress(ValueError), unannounced():
        fpt.read_trials(path)


def refusal(path):
    try:
        fpt.read_trials(path)
    except ValueError as error:
        return "over the limit" in str(error) or "within an archive" in str(error)
    return False


def growth(folder):
    for name, content in SHAPES.items():
        paths = [write(folder / str(n), content(n)) for n in (400, 4000)]
        calls = [partial(read_or_refuse, path) for path in paths]
        small, large = harness.in_turn(*calls, rounds=3, units=[1, 1])
        size = f"{paths[1].stat().st_size / 1e6:.2f} MB in {harness.duration(large.wall)}"
        harness.at_most(f"{name}, {size}, over a tenth of it", large.wall / small.wall, 15)
    for name, content in REFUSED.items():
        is_refused, timing = harness.once(partial(refusal, write(folder / "refused", content())))
        figure = harness.duration(timing.wall) if is_refused else "not refused"
        harness.verdict(name, figure, "refused within 1 s", is_refused and timing.wall < 1)


def against_pandas(folder):
    rng, rows = np.random.default_rng(0), harness.LANES
    table = pd.DataFrame(
        {
            "person": np.char.add("p", (np.arange(rows) // 1000).astype(str)),
            "instruction": rng.choice(["speed", "accuracy"], rows),
            "coh": rng.choice([0.1, 0.25, 0.5], rows),
            "rt": rng.lognormal(-0.5, 0.4, rows).round(4),
            "choice": rng.integers(0, 2, rows),
        }
    )
    for name, dialect in DIALECTS.items():
        table.to_csv(path := folder / "trials.csv", index=False, **dialect)
        calls = partial(fpt.read_trials, path), partial(pd.read_csv, path, **dialect)
        harness.speed_up(name, *harness.in_turn(*calls, rounds=5), "pandas", 1 / 3)
        pd.testing.assert_frame_equal(calls[0](), table)


def run():
    with tempfile.TemporaryDirectory() as folder:
        against_pandas(Path(folder))
        growth(Path(folder))
