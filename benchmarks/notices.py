"""How often sound data are refused. The trials are only checked, and nothing is fitted."""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt._notices import unannounced
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import prepare
from jaxfpt.fitting.notices.checks import before_fitting

PEOPLE_IN_A_DESIGN, SIZES = 125, (20, 40, 100, 300, 1000)


def check(trials, params=None, model=fpt.DDM, by=None, **options):
    """All that a fit does with its trials before it searches. This returns the notices."""
    with jax.enable_x64(True):
        study = prepare(
            trials, ModelOptions(params=params, model=model, by=by, lapse="auto", **options)
        )
        return before_fitting(study)


class People:
    """People who differ in every parameter, from nearly guessing to making no error."""

    def __init__(self, count, seed):
        self.rng, self.key = np.random.default_rng(seed), jax.random.key(seed)
        self.who = np.repeat(np.arange(count), np.resize(SIZES, count))
        self.trial = pd.Series(self.who).groupby(self.who).cumcount().to_numpy()
        self.skill = np.exp(self.each(np.log(0.3), np.log(6)))
        self.a, self.t0 = self.each(0.8, 2.4), self.each(0.15, 0.5)

    def each(self, low, high):
        return self.rng.uniform(low, high, self.who[-1] + 1)[self.who]

    def drawn(self, *levels):
        return self.rng.choice(levels, len(self.who))

    def table(self, time, choice, **columns):
        """Two people in three have times to the millisecond, and the third to a frame at 60 Hz."""
        time = np.where(self.who % 3, time, np.ceil(np.asarray(time) * 60) / 60).round(3)
        responses = {"rt": time, "choice": np.asarray(choice)}
        return pd.DataFrame({"subject": self.who, "trial": self.trial, **columns, **responses})

    def deciding(self, v, a=None, **columns):
        process = fpt.DDM(v, self.a if a is None else a, t0=self.t0)
        return self.table(*process.sample(self.key), **columns)


def _accuracy(people):
    level = people.drawn(1, 2, 3)
    return people.deciding(people.skill * level / 2, level=level), {"params": {"v": "0 + level"}}


def _sides(people):
    side = people.drawn(-1, 1)
    table = people.deciding(1.5 * people.skill * side, side=side)
    return table, {"params": {"v": "0 + side", "t0": "side"}}


def _instructions(people):
    strength, is_careful = people.rng.normal(size=len(people.who)), people.drawn(0, 1)
    a = people.a * (0.5 + is_careful)
    table = people.deciding(people.skill * strength, a, strength=strength, careful=is_careful)
    return table, {"params": {"v": "strength", "a": "0 + C(careful)"}}


def _race(people):
    target = people.drawn(0, 1, 2)
    v = 1 + people.skill[:, None] * (target[:, None] == np.arange(3))
    race = fpt.models.racing_diffusion(v, people.a[:, None], people.t0[:, None])
    table = people.table(*race.sample(people.key), target=target)
    table = fpt.read_trials(table, choices=[0, 1, 2])
    return table, {"params": {"v": "match"}, "model": fpt.models.lba, "stimulus": "target"}


def _conflict(people):
    congruence = np.where(people.trial % 2, 1, -1)
    v = people.skill * (1 + people.each(0, 0.3) * congruence)
    return people.deciding(v, congruence=congruence), {"model": fpt.models.dmc}


def _gaze(people):
    left, right = people.rng.integers(1, 10, (2, len(people.who)))
    looks, onsets = np.outer(people.drawn(-1, 1), [1, -1, 1]), np.array([0, 0.2, 0.5])
    weights = people.skill / 4, people.each(0.2, 1)
    process = fpt.models.attentional(*weights, people.a, left, right, looks, onsets, people.t0)
    series = {"looks": list(looks), "onsets": [onsets] * len(looks)}
    table = people.table(*process.sample(people.key), left=left, right=right, **series)
    return table, {"model": fpt.models.attentional}


def _circle(people):
    process = fpt.Circular(people.skill, people.each(-0.2, 0.2), people.a, people.t0)
    target = people.rng.uniform(-np.pi, np.pi, len(people.who))
    return people.table(*process.sample(people.key), target=target), {"model": fpt.Circular}


def _learning(people):
    """Only the chosen arm's reward is seen, so a keen learner may stick to the worse one."""
    paid = people.rng.random((len(people.who), 2)) < [0.35, 0.65]
    alpha, luck = people.each(0.02, 0.8), people.rng.logistic(size=len(paid))
    drift, choice = np.zeros(len(paid)), np.zeros(len(paid), int)
    for i in range(len(paid)):
        if people.trial[i] % 100 == 0:
            values = np.full(2, 0.5)
        drift[i] = 2 * people.skill[i] * (values[1] - values[0])
        choice[i] = drift[i] * people.a[i] > luck[i]
        values[choice[i]] += alpha[i] * (paid[i, choice[i]] - values[choice[i]])
    # From a start in the middle, the time does not depend on the choice.
    table = people.deciding(drift, block=people.trial // 100, if_0=paid[:, 0], if_1=paid[:, 1])
    rule = fpt.DeltaRule(None, ["if_0", "if_1"], reset="block")
    return table.assign(choice=choice), {"model": fpt.models.learned_ddm, "learning": rule}


DESIGNS = {
    "accuracy at three levels": _accuracy,
    "two sides": _sides,
    "a covariate and instructions": _instructions,
    "a race": _race,
    "a conflict task": _conflict,
    "gaze": _gaze,
    "the circle": _circle,
    "learning": _learning,
}


def refusals(design, count, seed=0):
    """The messages with which sound people are refused, each alone and then all together."""
    with jax.enable_x64(True):
        trials, options = DESIGNS[design](People(count, seed))
    calls = [partial(check, person, **options) for _, person in trials.groupby("subject")]
    messages = []
    for call in (*calls, partial(check, trials, by="subject", **options)):
        try:
            with unannounced():
                call()
        except ValueError as error:
            messages.append(str(error))
    return messages


def run():
    for seed, design in enumerate(DESIGNS):
        messages = refusals(design, PEOPLE_IN_A_DESIGN, seed)
        name = f"refusals of {PEOPLE_IN_A_DESIGN} sound people, alone and together: {design}"
        harness.at_most(name, len(messages), 0)
        for message in messages:
            print(f"    {message}")
