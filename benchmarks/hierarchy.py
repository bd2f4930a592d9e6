"""A hierarchical DDM of 20 people with 200 trials each, against HSSM's NumPyro sampler.

Each side is timed once, from building its model to having its draws, so compiling is included.
"""

import json
import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import jaxfpt as fpt
from benchmarks import harness, study


def run():
    peer, tables = harness.peer("benchmarks.hierarchy_hssm"), harness.peer("jaxfpt.bayes.tables")
    trials = study.simulated(20, 200)
    settings = {"chains": peer.CHAINS, "warmup": peer.WARMUP, "draws": peer.DRAWS}
    fit = partial(fpt.bayes.fit, trials, by="person", **settings)
    posterior, timing = harness.once(fit)
    harness.profile(fit)
    table = fpt.bayes.summary(posterior)
    ours = table["ess"].min() / timing.wall
    print(f"ours: {timing.wall:.1f} s (CPU {timing.cpu:.1f} s), {tables.diagnose(posterior)}")
    print(f"    {ours:.1f} effective samples a second, of the population's worst mean or spread")
    print(
        "    means of v, a and t0:", table.query("quantity == 'mean'")["estimate"].round(4).tolist()
    )
    if "JAXFPT_HSSM_PYTHON" not in os.environ:
        raise harness.Unavailable("set JAXFPT_HSSM_PYTHON to a Python that has hssm")
    with tempfile.TemporaryDirectory() as folder:
        trials.to_csv(path := Path(folder) / "study.csv", index=False)
        command = [os.environ["JAXFPT_HSSM_PYTHON"], "-P", peer.__file__, path]
        lines = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    print("HSSM, whose a is half ours:", theirs := json.loads(lines[-1]))
    ratio = ours / (theirs["ess"] / theirs["seconds"])
    harness.verdict("effective samples a second", f"{ratio:.1f}x HSSM", "5x", ratio >= 5)
