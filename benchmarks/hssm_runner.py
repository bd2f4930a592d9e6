"""Runs HSSM's side of a hierarchical benchmark, in the environment that has HSSM."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

from benchmarks import harness


def effective_samples_a_second(script, trials):
    """`script` is a module that takes the path of the trials, and prints its figures as JSON."""
    if "JAXFPT_HSSM_PYTHON" not in os.environ:
        raise harness.Unavailable("set JAXFPT_HSSM_PYTHON to a Python that has hssm")
    with tempfile.TemporaryDirectory() as folder:
        trials.to_csv(path := Path(folder) / "study.csv", index=False)
        command = [os.environ["JAXFPT_HSSM_PYTHON"], "-P", script.__file__, path]
        lines = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    print("HSSM, whose a is half ours:", figures := json.loads(lines[-1]))
    return figures["ess"] / figures["seconds"]
