"""Reading 10^6 trials, against `pandas.read_csv` when it is told the dialect."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

DIALECTS = {
    "plain": {},
    "semicolons and decimal commas, in UTF-16": {"sep": ";", "decimal": ",", "encoding": "utf-16"},
}


def run():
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
    with tempfile.TemporaryDirectory() as folder:
        for name, dialect in DIALECTS.items():
            table.to_csv(path := Path(folder) / "trials.csv", index=False, **dialect)
            calls = partial(fpt.read_trials, path), partial(pd.read_csv, path, **dialect)
            harness.speed_up(name, *harness.in_turn(*calls, rounds=5), "pandas", 1 / 3)
            pd.testing.assert_frame_equal(calls[0](), table)
