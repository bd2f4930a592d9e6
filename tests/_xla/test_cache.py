"""The cache of compiled code, as separate processes meet it."""

import json
import os
import re
import subprocess
import sys

import pytest

PROGRAM = """
import json, os, sys
import jax, numpy as np
import jaxfpt as fpt
from jaxfpt._xla import cache as _cache

_cache._QUICKEST_KEPT = 0
{before}
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
folder = fpt.enable_cache(sys.argv[1])
values = [float(jax.jit(lambda x: (x * k).sum())(np.ones(k))) for k in range(2, 7)]
print(json.dumps([folder and str(folder), sum(hits), values]))
"""
# On some Intel processors JAX 0.10 takes two tuning preferences for features that the processor
# lacks (https://github.com/openxla/xla/issues/44565). A line about any other feature still counts.
FALSE_ALARM = re.compile(r".*Target machine feature \+prefer-no-(gather|scatter) is not .*\n")


def start(folder, before=""):
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-c", PROGRAM.format(before=before), folder]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process):
    """The folder in use, how many programs were loaded, and what was said."""
    output, said = process.communicate()
    assert process.returncode == 0, said
    folder, hits, values = json.loads(output)
    assert values == [4, 9, 16, 25, 36]
    return folder, hits, FALSE_ALARM.sub("", said)


@pytest.mark.slow
def test_the_cache_survives_two_processes_damage_and_being_read_only(tmp_path):
    for process in [start(tmp_path), start(tmp_path)]:
        assert finish(process)[::2] == (str(tmp_path), "")
    first, second, *_ = entries = sorted(tmp_path.glob("*-cache"))
    assert len(entries) == 5
    first.write_bytes(first.read_bytes()[:100])
    second.with_name(second.name.removesuffix("cache") + "atime").unlink()
    assert finish(start(tmp_path))[1:] == (4, "")

    before = {x.name: x.read_bytes() for x in tmp_path.iterdir()}
    # A superuser may write anywhere, so the folder's permissions would prove nothing.
    assert finish(start(tmp_path, "os.access = lambda *_: False"))[1:] == (5, "")
    assert {x.name: x.read_bytes() for x in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_the_cache_keeps_to_its_limit(tmp_path):
    finish(start(tmp_path, "_cache._MOST_BYTES = 9000"))
    sizes = [x.stat().st_size for x in tmp_path.glob("*-cache")]
    assert 0 < len(sizes) < 5
    assert sum(sizes) <= 9000


@pytest.mark.slow
def test_a_folder_that_cannot_be_made_is_named_and_work_goes_on(tmp_path):
    (tmp_path / "file").touch()
    folder, _, said = finish(start(tmp_path / "file" / "cache"))
    assert folder is None
    assert str(tmp_path / "file" / "cache") in said
