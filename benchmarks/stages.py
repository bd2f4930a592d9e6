"""`Staged`: against HSSM's attentional kernel, Euler steps and PyDDM; and how its cost grows."""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from benchmarks.sampling import KEY, SSM_LANES
from benchmarks.stepping import euler

TRIALS, FRAME = 5000, 1 / 60
# The scale of the drift, the discount and the distance between the boundaries.
POINT = np.array([0.3, 0.4, 3.0])


def fixations(trials, stages, seed=0):
    """Trials that each end in the last of their fixations, which begin on the left."""
    rng = np.random.default_rng(seed)
    ends = rng.uniform(0.15, 0.6, (trials, stages)).cumsum(1)
    onsets = np.c_[np.zeros(trials), ends[:, :-1]]
    time = onsets[:, -1] + rng.uniform(0, 0.6, trials)
    looks = np.broadcast_to((-1.0) ** np.arange(stages), onsets.shape)
    return *rng.uniform(0, 6, (2, trials)), looks, onsets, time, rng.integers(0, 2, trials)


def scores(point, data):
    return fpt.models.attentional(*point, *data[:4]).logpdf(*data[4:])


def with_gradient(function):
    return jax.jit(jax.value_and_grad(lambda *arguments: function(*arguments).sum()))


def against_hssm():
    peer, plain = harness.peer("hssm.addm.likelihoods.jax"), fixations(TRIALS, 4)
    peer.set_jax_precision(True)

    def theirs(point, data):
        left, right, _, onsets, time, choice = data
        settings = point[1], point[0], 1.0, point[2] / 2, 0.0, 0.0
        return peer.compute_addm_loglikelihoods(
            time, 2 * choice - 1, *settings, left, right, 0 * choice, onsets, 0 * choice + 4
        )

    data, units = jax.device_put(plain), [TRIALS] * 3
    calls = [
        partial(scores, POINT, plain),
        *(partial(jax.jit(x), POINT, data) for x in (scores, theirs)),
    ]
    unjitted, jitted, other = harness.in_turn(*calls, units=units, ours=2)
    harness.speed_up("attentional likelihood, a plain call", unjitted, other, "HSSM", 30)
    harness.speed_up("the same under jit", jitted, other, "HSSM", 30)
    gaps = np.abs(calls[1]() - calls[2]())
    print(
        f"    theirs differs by {np.median(gaps):.1e} in the median, and {gaps.max():.1e} at most"
    )
    calls = [partial(with_gradient(x), POINT, data) for x in (scores, theirs)]
    harness.speed_up(
        "with its gradient", *harness.in_turn(*calls, rounds=5, units=units[:2]), "HSSM", 50
    )


def draws():
    data = jax.device_put(fixations(SSM_LANES, 4)[:4])
    exact = partial(jax.jit(lambda data: fpt.models.attentional(*POINT, *data).sample(KEY)), data)
    # This DDM has about the same mean time, and looks no drift up.
    model = fpt.DDM(0.65, POINT[2])
    calls = [partial(euler, KEY, model, correction) for correction in ("none", "bridge")]
    ours, *stepped = harness.in_turn(exact, *calls, rounds=3, units=[SSM_LANES] * 3)
    harness.speed_up("draws", ours, min(stepped), "our fastest Euler", 20)
    print(f"    mean times {exact().time.mean():.2f} and {model.mean():.2f} s")


def against_pyddm():
    pyddm, count, solved = harness.peer("pyddm"), 1000, 10
    onsets = FRAME * np.arange(300)

    def solution(v, end):
        return pyddm.gddm(lambda t: v[int(t / FRAME)], mixture_coef=0, T_dur=end + 0.02).solve()

    for spread in (2.0, 4.0, 8.0):
        v = 0.5 + spread * np.random.default_rng(0).normal(size=(count, len(onsets)))
        process = fpt.Staged(v, onsets, 2.0)
        time, choice = map(np.asarray, process.sample(KEY))

        def theirs(v=v, time=time, choice=choice):
            """Each solve stops at its own trial's response."""
            found = []
            for own, end, side in zip(v[:solved], time, choice, strict=False):
                found.append(solution(own, end).evaluate(end, "correct" if side else "error"))
            return np.log(found)

        ours = partial(process.logpdf, time, choice)
        timings = harness.in_turn(ours, theirs, rounds=3, units=[count, solved])
        harness.speed_up(f"60 Hz frames whose drift has the sd {spread:g}", *timings, "PyDDM", 100)
        print(f"    theirs differs by {np.abs(ours()[:solved] - theirs()).mean():.2f} in the log")


def growth():
    both = with_gradient(scores)
    sizes = [(TRIALS, 4), (10 * TRIALS, 4), (TRIALS, 40)]
    calls = [partial(both, POINT, jax.device_put(fixations(*size))) for size in sizes]
    usual, *larger = harness.in_turn(*calls, rounds=3, units=[1] * 3)
    room = [x.func.lower(*x.args).compile().memory_analysis().temp_size_in_bytes for x in calls]
    for name, timing, own in zip(("trials", "stages"), larger, room[1:], strict=True):
        # A trial of n stages has n - 1 changes of drift, and finer waves serve over 32.
        print(
            f"ten times the {name}: {timing.wall / usual.wall:.1f}x the time, {own / room[0]:.1f}x "
            "the memory"
        )


def one_long_trial():
    def table(longest):
        parts = [fixations(TRIALS - 1, 4), fixations(1, longest)]
        names = "left", "right", "looks", "onsets", "rt", "choice"
        return pd.DataFrame(
            {x: [*one, *other] for x, one, other in zip(names, *parts, strict=True)}
        )

    fit = partial(fpt.fit, params={"t0": 0.0}, model=fpt.models.attentional, starts=1, max_steps=10)
    calls = [partial(lambda x: fit(x).loglik, table(longest)) for longest in (1000, 4)]
    long, usual = harness.in_turn(*calls, rounds=3, units=[1, 1])
    harness.at_most(
        "ten steps of a fit with one trial of 1,000 stages, over one without",
        long.wall / usual.wall,
        2,
    )


def run():
    for part in (draws, growth, one_long_trial, against_pyddm, against_hssm):
        try:
            part()
        except harness.Unavailable as reason:
            print(f"NOT RUN, {part.__name__}: {reason}")
