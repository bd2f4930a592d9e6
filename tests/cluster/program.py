"""Run by each process of a job: `program.py OUTPUT [COORDINATOR PROCESSES RANK]`."""

import os
import sys

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from jaxfpt.fitting import batches


def work(cluster):
    key, drifts = jax.random.key(0), np.linspace(0.5, 2, 11)
    time, choice = cluster.sample(fpt.Wald(drifts[:, None], 1.0), key, (11, 30), chunk=2)
    scores = cluster.map(lambda v: fpt.Wald(v, 1.0).logpdf(time[0]).sum(), drifts, chunk=2)
    trials = pd.DataFrame({"person": np.repeat(np.arange(11), 30), "rt": time.ravel()})
    result = fpt.fit(trials, {"t0": 0}, fpt.Wald, by="person", lapse=0, cluster=cluster)
    estimates = result.table[["estimate", "se"]].to_numpy()
    return {"time": time, "choice": choice, "scores": scores, "estimates": estimates}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    batches._MOST_GROUPS = 2
    output, *job = sys.argv[1:]
    devices = int(os.environ.get("DEVICES", 1))
    with fpt.Cluster(*job[:1], *map(int, job[1:]), devices=devices) as cluster:
        np.savez(output, **work(cluster), size=[cluster.processes, cluster.devices])
