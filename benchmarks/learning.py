"""The learned DDM of Fontanesi and others' 27 people, against the plain DDM of the same trials.

HSSM's model of learning needs a network from a model hub, so it is not the baseline.
"""

from functools import partial

import pandas as pd

import jaxfpt as fpt
from benchmarks import harness

RULE = fpt.DeltaRule(["inc_option", "cor_option"], ["f_inc", "f_cor"], "block_label", 27.5, "all")
LEARNED = {"model": fpt.models.learned_ddm, "learning": RULE}


def separately(trials):
    def fit(table, **options):
        return fpt.fit(table, by="participant", **options).loglik

    learned, plain = harness.in_turn(
        partial(fit, trials, **LEARNED), partial(fit, trials), units=[1, 1]
    )
    harness.speed_up("separate fits", learned, plain, "the plain DDM", 0.2)
    longer = pd.concat(trials.assign(block_label=trials["block_label"] + 3 * i) for i in range(10))
    (timing,) = harness.in_turn(
        partial(fit, longer.reset_index(drop=True), **LEARNED), rounds=3, units=[1]
    )
    harness.at_most(
        "ten times each person's trials, over the usual", timing.wall / learned.wall, 15
    )


def sampled(name, trials, **options):
    """The effective samples a second of the worst mean or spread, compiling included."""
    tables = harness.peer("jaxfpt.bayes.tables")
    fit = partial(fpt.bayes.fit, trials, log_likelihood=False, predictive=0, **options)
    posterior, timing = harness.once(fit)
    table, found = fpt.bayes.summary(posterior), tables.diagnose(posterior)
    print(table.round(3).to_string(index=False), f"\n{timing.wall:.0f} s")
    harness.verdict(name, found, "R-hat under 1.01", found.r_hat < 1.01)
    return table["ess"].min() / timing.wall


def run():
    trials = fpt.read_trials(harness.data_file("fontanesi.csv"), choice="accuracy")
    separately(trials)
    learned = sampled("hierarchical, with learning", trials, by="participant", **LEARNED)
    ratio = learned / sampled("hierarchical, plain", trials, by="participant")
    harness.verdict(
        "effective samples a second", f"{ratio:.2f}x the plain DDM's", "0.2x", ratio >= 0.2
    )
