"""The cost of correlations, of the evidence, and of crossed people and items against HSSM.

There are 20 people with 200 trials each. Each fit is timed once, with nothing compiled beforehand.
Its effective samples are those of the worst of the population's means, spreads and correlations.
"""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness, hssm_runner, study

PEOPLE, ITEMS = 20, 200


def crossed_study():
    """Everyone sees every item once, half of them in each condition."""
    rng = np.random.default_rng(0)
    person, item = np.divmod(np.arange(PEOPLE * ITEMS), ITEMS)
    cond, theta = (person + item) % 2, rng.normal(size=len(person))
    own = {x: rng.normal(y, study.SPREADS[x], PEOPLE)[person] for x, y in study.MEANS.items()}
    own["v"] += rng.normal(0.5, 0.3, PEOPLE)[person] * cond + 0.2 * theta
    own["v"] += rng.normal(0, 0.3, ITEMS)[item]
    time, choice = map(np.asarray, fpt.DDM(**own).sample(jax.random.key(0)))
    design = {"person": person, "item": item, "cond": cond, "theta": theta}
    return pd.DataFrame({**design, "rt": time, "choice": choice})


def timed(name, trials, params=None, **more):
    """The posterior, the seconds that it took, and its effective samples a second."""
    peer = harness.peer("benchmarks.random_effects_hssm")
    tables = harness.peer("jaxfpt.bayes.tables")
    settings = {"chains": peer.CHAINS, "warmup": peer.WARMUP, "draws": peer.DRAWS}
    jax.clear_caches()
    fit = partial(fpt.bayes.fit, trials, params, by="person", lapse=0, **settings, **more)
    posterior, timing = harness.once(fit)
    rate = fpt.bayes.summary(posterior)["ess"].min() / timing.wall
    print(f"{name}: {timing.wall:.1f} s (CPU {timing.cpu:.1f} s), {tables.diagnose(posterior)}")
    print(f"    {rate:.1f} effective samples a second", flush=True)
    return posterior, timing.wall, rate


def against_hssm():
    peer, trials = harness.peer("benchmarks.random_effects_hssm"), crossed_study()
    posterior, _, ours = timed("crossed", trials, {"v": peer.DRIFT})
    print(fpt.bayes.summary(posterior)[["parameter", "term", "quantity", "estimate", "ess"]])
    ratio = ours / hssm_runner.effective_samples_a_second(peer, trials)
    harness.verdict("crossed, effective samples a second", f"{ratio:.1f}x HSSM", "5x", ratio >= 5)


def run():
    trials = study.simulated(PEOPLE, ITEMS)
    _, seconds, rate = timed("independent", trials)
    share = timed("correlated", trials, correlated=True)[2] / rate
    harness.verdict(
        "correlated, effective samples a second", f"{share:.2f}x independent", "0.5x", share >= 0.5
    )
    dist = harness.peer("numpyro.distributions")
    means = {"v_mu": 1.0, "a_mu": 0.4, "t0_mu": -1.2}
    priors = {name: dist.Normal(x, 1.0) for name, x in means.items()} | {"v_tau": dist.HalfNormal()}
    posterior, longer, _ = timed("with the evidence", trials, evidence=True, priors=priors)
    attrs = posterior["posterior"].attrs
    print(f"    log evidence {attrs['log_evidence']:.3f}, se {attrs['log_evidence_se']:.3f}")
    harness.at_most("the time with the evidence, over that without", longer / seconds, 2)
    against_hssm()
