"""A hierarchical DDM of 20 people with 200 trials each, against HSSM's NumPyro sampler.

Each side is timed once, from building its model to having its draws, so compiling is included.
"""

from functools import partial

import jaxfpt as fpt
from benchmarks import harness, hssm_runner, study


def run():
    peer, tables = harness.peer("benchmarks.hierarchy_hssm"), harness.peer("jaxfpt.bayes.tables")
    trials = study.simulated(20, 200)
    settings = {"chains": peer.CHAINS, "warmup": peer.WARMUP, "draws": peer.DRAWS}
    fit = partial(fpt.bayes.fit, trials, by="person", lapse=0, **settings)
    posterior, timing = harness.once(fit)
    harness.profile(fit)
    table = fpt.bayes.summary(posterior)
    ours = table["ess"].min() / timing.wall
    print(f"ours: {timing.wall:.1f} s (CPU {timing.cpu:.1f} s), {tables.diagnose(posterior)}")
    print(f"    {ours:.1f} effective samples a second, of the population's worst mean or spread")
    print(
        "    means of v, a and t0:", table.query("quantity == 'mean'")["estimate"].round(4).tolist()
    )
    ratio = ours / hssm_runner.effective_samples_a_second(peer, trials)
    harness.verdict("effective samples a second", f"{ratio:.1f}x HSSM", "5x", ratio >= 5)
