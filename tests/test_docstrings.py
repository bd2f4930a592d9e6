"""The examples in the docstrings, which may use a table `trials` and its fit `result`.

A module whose examples are all marked as skipped has no test here.
"""

import doctest
import importlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxfpt as fpt

ROOT = Path(fpt.__file__).parent
MODULES = [
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
    for path in sorted(ROOT.rglob("*.py"))
    if re.search(r">>> (?!from|import)(?!.*\+SKIP)", path.read_text())
]


@pytest.fixture(scope="module")
def names(experiment):
    result = fpt.fit(experiment, {"v": "0 + coh"}, by="subject")
    modules = {"jax": jax, "jnp": jnp, "np": np, "pd": pd, "fpt": fpt}
    return {**modules, "trials": experiment, "result": result}


@pytest.mark.slow
@pytest.mark.parametrize("module", MODULES)
def test_the_examples_of_a_module_run(module, names, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(module), extraglobs=names)
    pyplot.close("all")  # Other tests draw on the current axes.
    assert outcome.attempted > 0
    assert outcome.failed == 0
