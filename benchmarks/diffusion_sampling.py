"""Exact draws from general diffusions: their moments, and their speed against steps."""

from functools import partial

import jax
import jax.numpy as jnp

import jaxfpt as fpt
from benchmarks import harness
from tests.checks import standard_score
from tests.diffusions import BY_TIME_ONE, MOMENT_TABLE, family

KEY, EXACT, STEPPED = jax.random.key(0), 200_000, 20_000


def moments():
    for name, (fields, mean, variance) in MOMENT_TABLE.items():
        count = 10**5 if fields["upper"] == 20 else 10**6
        for method in ("clock", "girsanov")[: 1 if "arctan" in fields else 2]:
            time, _ = family(**fields).sample(KEY, count, method)
            scores = standard_score(time, mean), standard_score((time - mean) ** 2, variance)
            harness.at_most(f"{name}, {method}: standard score of the moments", max(scores), 4.5)
    time, _ = family(arctan=1, upper=1.0).sample(KEY, 10**6, before=1.0)
    harness.at_most(
        "-arctan x before 1: that of the mean", standard_score(time, BY_TIME_ONE[1]), 4.5
    )
    time, _ = family(arctan=1, upper=1.0, horizon=1.0).sample(KEY, 10**6)
    harness.at_most("    and of the probability", standard_score(time < 1, BY_TIME_ONE[0]), 4.5)


def sine():
    near, far = (fpt.Diffusion(lambda x, t: 2 + jnp.sin(x), upper=height) for height in (2.0, 20.0))
    euler = partial(near.sample, KEY, STEPPED, "euler", dt=0.001)
    for method in ("auto", "girsanov"):
        calls = partial(near.sample, KEY, EXACT, method), partial(far.sample, KEY, STEPPED, method)
        short, long, stepped = harness.in_turn(
            *calls, euler, rounds=5, units=[EXACT, STEPPED, STEPPED]
        )
        harness.speed_up(f"2 + sin x, L = 2, {method}", short, stepped, "our Euler at 1 ms", 10)
        harness.at_most("    the cost of L = 20 over that of L = 2", long.wall / short.wall, 15)


def leak():
    simulator = harness.peer("ssms.basic_simulators.simulator").simulator
    for v, rate in ((1.0, 0.5), (0.0, 1.0)):
        model = fpt.models.leaky(v, 2.0, rate)
        theirs = partial(
            simulator, [v, 1.0, 0.5, rate, 0.0], model="ornstein", n_samples=STEPPED, random_state=0
        )
        ours = partial(model.sample, KEY, EXACT)
        timings = harness.in_turn(ours, theirs, rounds=5, units=[EXACT, STEPPED])
        harness.speed_up(f"drift {v} - {rate} x between -1 and 1", *timings, "ssm-simulators", 5)
        errors = (float(x.mean() / model.mean()) - 1 for x in (ours().time, theirs()["rts"]))
        print("    mean time off by {:+.2%}; theirs by {:+.2%}".format(*errors))


def run():
    moments()
    sine()
    leak()
