"""How often `goodness_of_fit` rejects true models at 5%, for every kind of process and design."""

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt._notices import unannounced

KEY, PEOPLE, TRIALS = jax.random.key(0), 1000, 200
RNG, SIZE = np.random.default_rng(0), PEOPLE * TRIALS
COH, SLOPE = np.resize([0.1, 0.2, 0.4], SIZE), {"v": "0 + coh"}


def drawn(process, size=TRIALS, **columns):
    time, choice = map(np.asarray, process.sample(KEY))
    person = np.arange(len(time)) // size
    return pd.DataFrame({"person": person, **columns, "rt": time, "choice": choice})


def ddm(size=TRIALS, drift=4.0, **options):
    coh = np.resize(COH, PEOPLE * size)
    return drawn(fpt.DDM(drift * coh, 1.5, t0=0.3), size, coh=coh), {"params": SLOPE, **options}


def with_lapses():
    table, options = ddm(lapse=0.05, lapse_range=(0, 4))
    lapsed = RNG.random(SIZE) < 0.05
    table.loc[lapsed, "rt"] = RNG.uniform(0, 4, lapsed.sum())
    table.loc[lapsed, "choice"] = RNG.integers(0, 2, lapsed.sum()).astype(table["choice"].dtype)
    return table, options


def go_no_go():
    table, options = ddm(go_no_go=True, deadline=2.0)
    table["rt"] = table["rt"].where(table["choice"] == 1)
    return table.drop(columns="choice"), options


def wald():
    table = drawn(fpt.Wald(1 + 4 * COH, 1.0, 0.2), coh=COH).drop(columns="choice")
    return table, {"params": {"v": "coh"}, "model": fpt.Wald}


def race():
    target = RNG.integers(0, 3, SIZE)
    process = fpt.models.racing_diffusion(1 + 1.5 * (target[:, None] == np.arange(3)), 1.2, 0.2)
    options = {"params": {"v": "match"}, "model": fpt.models.racing_diffusion, "stimulus": "target"}
    return drawn(process, target=target), options


def circle():
    table = drawn(fpt.Circular(1 + 5 * COH, 0.2, 1.2, 0.3), coh=COH)
    return table, {"params": {"v": "coh"}, "model": fpt.Circular}


def leaky():
    table = drawn(fpt.models.leaky(np.full(SIZE // 3, 1.0), 1.5, leak=2.0, t0=0.3))
    return table, {"model": fpt.models.leaky}


def attentional():
    """As in an experiment, the fixations that are recorded end with the response."""
    size, count = SIZE // 4, 24
    onsets = np.c_[np.zeros(size), RNG.uniform(0.2, 0.6, (size, count - 1)).cumsum(1)]
    looks = RNG.choice([-1.0, 1.0], (size, 1)) * (-1.0) ** np.arange(count)
    left, right = RNG.uniform(0, 6, (2, size))
    process = fpt.models.attentional(0.4, 0.4, 2.0, left, right, looks, onsets)
    table = drawn(process, 100, left=left, right=right)
    seen = onsets < table["rt"].to_numpy()[:, None]
    for name, whole in (("looks", looks), ("onsets", onsets)):
        table[name] = [row[own] for row, own in zip(whole, seen, strict=True)]
    return table, {"params": {"t0": 0.0}, "model": fpt.models.attentional}


def learning():
    paid = 1.0 * (RNG.random((PEOPLE, TRIALS, 2)) < [0.3, 0.7])
    values, people, steps = np.empty((PEOPLE, 2)), np.arange(PEOPLE), []
    for i in range(TRIALS):
        values = values if i % 50 else np.full_like(values, 0.5)
        process = fpt.DDM(3 * (values[:, 1] - values[:, 0]), 1.6, t0=0.3)
        steps.append(np.array(process.sample(jax.random.fold_in(KEY, i))))
        chosen = people, steps[-1][1].astype(int)
        values[chosen] += 0.2 * (paid[:, i][chosen] - values[chosen])
    time, choice = np.stack(steps, -1).reshape(2, -1)
    rewards = paid.reshape(-1, 2)[np.arange(SIZE), choice.astype(int)]
    table = pd.DataFrame({"rt": time, "choice": choice, "reward": rewards})
    table = table.assign(person=table.index // TRIALS, block=table.index // 50)
    rule = fpt.DeltaRule(None, "reward", reset="block")
    return table, {"model": fpt.models.learned_ddm, "learning": rule}


STUDIES = {
    "DDM, 60 trials": lambda: ddm(60),
    "DDM": ddm,
    "DDM, 1,000 trials": lambda: ddm(1000),
    "DDM with 2% errors": lambda: ddm(drift=18.0),
    "deadline": lambda: ddm(deadline=1.0),
    "window": lambda: ddm(window=(0.45, 1.5)),
    "lapses": with_lapses,
    "go/no-go": go_no_go,
    "Wald": wald,
    "a race of three": race,
    "learning": learning,
    "attentional": attentional,
    "the circle": circle,
    "leaky": leaky,
}


def rejected(name):
    table, options = STUDIES[name]()
    with unannounced():
        result, fitting = harness.once(lambda: fpt.fit(table, by="person", **options))
        test, testing = harness.once(lambda: fpt.goodness_of_fit(result, table))
    p = test.groups["p"].dropna()
    share, times = (p < 0.05).mean(), f"fit {fitting.wall:.0f} s, test {testing.wall:.0f} s"
    harness.verdict(name, f"{share:.1%} of {len(p)} ({times})", "3% to 7%", 0.03 <= share <= 0.07)


def run():
    for name in STUDIES:
        rejected(name)
