import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfpt as fpt
from tests import checks
from tests.processes.staged import reference

V, ONSETS = [0.5, -2.0, 3.0, 1.0], [0.0, 0.2, 0.45, 0.8]


def random_trials(count, stages, shortest, longest, spread, seed):
    """Half of the times are from 1 ps to a whole stage after the last onset."""
    rng = np.random.default_rng(seed)
    lengths = np.exp(rng.uniform(np.log(shortest), np.log(longest), (count, stages)))
    lengths[::2, -1] *= 10 ** rng.uniform(-8, 0, len(lengths[::2]))
    time, v = lengths.sum(1), spread * rng.normal(size=(count, stages))
    onsets = np.c_[np.zeros(count), lengths.cumsum(1)[:, :-1]]
    rate = rng.uniform(0, 0.6, count) / time * (np.arange(count) % 3 == 0)
    a, w = rng.uniform(1, 2.5, count), rng.uniform(0.15, 0.85, count)
    return v, onsets, a, w, rate, time, rng.integers(0, 2, count)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("count", "stages", "shortest", "longest", "spread"),
    [
        (12, 1, 1e-4, 10, 2),
        (30, 4, 0.02, 1, 2),
        (12, 3, 1e-4, 10, 2),
        (12, 4, 1e-3, 0.03, 2),
        (12, 4, 1e-3, 0.3, 40),
        pytest.param(6, 300, 1 / 60, 1 / 60, 3, marks=pytest.mark.slow),
        pytest.param(1, 300, 1e-4, 1e-2, 3, marks=pytest.mark.slow),
    ],
    ids=["one", "fixations", "any length", "early", "pulses", "frames", "many of any length"],
)
def test_the_density_is_that_of_an_independent_solution(count, stages, shortest, longest, spread):
    trials = v, onsets, a, w, rate, time, choice = random_trials(
        count, stages, shortest, longest, spread, seed=stages
    )
    expected = [reference.logpdf(*trial) for trial in zip(*trials, strict=True)]
    found = fpt.Staged(v, onsets, a, w, rate=rate).logpdf(time, choice)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=2e-7)


@pytest.mark.optimised
def test_the_density_within_and_just_after_a_strong_pulse():
    v, onsets = [0.0, 300.0, 0.0, -0.2], [0, 0.1, 0.102, 6]
    times = 0.1 + np.array([4e-6, 1e-4, 1e-3, 2.004e-3, 2.1e-3, 0.02])
    expected = [[reference.logpdf(v, onsets, 2.0, 0.4, 0.0, t, c) for t in times] for c in (0, 1)]
    found = fpt.Staged([v], [onsets], [2.0], [0.4], rate=[0.0]).logpdf(times, [[0], [1]])
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=2e-7)


def through_longer_stages(question, length, *arguments):
    """The answer for a stage of this length before the time 0.3, and its slope in that length.

    Both come from a polynomial through lengths that are 0, or long enough for the reference.
    """
    lengths, solve = 2e-4 * np.arange(6), getattr(reference, question)
    values = [solve([1, 9, -1], [0, 0.3 - x, 0.3], 1.5, 0.4, 0.2, *arguments) for x in lengths]
    polynomial = np.polynomial.Polynomial.fit(lengths, values, 5)
    return polynomial(length), polynomial.deriv()(length)


def short_stage(length):
    onsets = jnp.stack(jnp.broadcast_arrays(0, 0.3 - length, 0.3), -1)
    return fpt.Staged([1.0, 9.0, -1.0], onsets, 1.5, 0.4, rate=0.2)


SHORT_LENGTHS = np.array([0, 1e-12, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4])


@pytest.mark.optimised
def test_a_middle_stage_may_be_as_short_as_it_likes():
    for time in (0.31, 0.7):
        expected, _ = through_longer_stages("logpdf", SHORT_LENGTHS, time, 0)
        np.testing.assert_allclose(short_stage(SHORT_LENGTHS).logpdf(time, 0), expected, atol=2e-7)


@pytest.mark.optimised
def test_a_short_stage_counts_just_before_the_response():
    def with_last_stage(v, length):
        return reference.logpdf([1, v], [0, 0.3 - length], 1.5, 0.4, 0.0, 0.3, 0)

    # Effects as small as these add up.
    expected = with_last_stage(3, 2e-8) - with_last_stage(3, 1e-8) + with_last_stage(1, 1e-8)
    process = fpt.Staged([[1.0, 3.0, 1.0]], [[0, 0.3 - 2e-8, 0.3 - 1e-8]], 1.5, 0.4, rate=0.0)
    assert abs(expected - with_last_stage(1, 1e-8)) > 1e-4
    np.testing.assert_allclose(process.logpdf(0.3, 0), expected, atol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("question", ["logpdf", "logsf", "cdf"])
def test_the_length_of_a_short_stage_has_its_slope(question):
    def ours(length):
        process = short_stage(length)
        if question == "cdf":  # This always takes the careful route.
            return jnp.log1p(-process.cdf(0.7, jnp.arange(2)).sum())
        return process.logpdf(0.7, 0) if question == "logpdf" else process.logsf(0.7)

    theirs = (
        ("logpdf", SHORT_LENGTHS, 0.7, 0) if question == "logpdf" else ("logsf", SHORT_LENGTHS, 0.7)
    )
    expected, slopes = through_longer_stages(*theirs)
    values, ours_slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(SHORT_LENGTHS)
    np.testing.assert_allclose(values, expected, atol=2e-7)
    np.testing.assert_allclose(ours_slopes, slopes, atol=1e-3)


def test_equal_drifts_give_the_ddm():
    time, choice = 0.3 + np.geomspace(1e-3, 20, 40)[:, None], np.arange(2)
    staged = fpt.Staged([0.8] * 4, ONSETS, 1.5, 0.4, 0.3, sigma=1.2)
    expected = fpt.DDM(0.8, 1.5, 0.4, 0.3, sigma=1.2).logpdf(time, choice)
    np.testing.assert_allclose(staged.logpdf(time, choice), expected, atol=1e-7)


def test_unused_and_repeated_stages_change_nothing_and_the_support_is_kept():
    time = np.array([-1, 0.3, 0.4, 0.5, 0.9, 2.31, 5, np.inf])
    plain = fpt.Staged([1.0, -1.0], [0, 0.2], 2.0, t0=0.3, rate=0.5).logpdf(time, 1)
    assert (np.isfinite(plain) == [0, 0, 1, 1, 1, 0, 0, 0]).all()
    for v, onsets in (
        ([1, -1, np.nan], [0, 0.2, np.inf]),
        ([1, 7, 9, -1], [0, 0.2, 0.2, 0.2]),
        ([5, 1, -1], [0, 0, 0.2]),
    ):
        found = fpt.Staged(v, onsets, 2.0, t0=0.3, rate=0.5).logpdf(time, 1)
        np.testing.assert_allclose(found, plain, atol=1e-7)


@pytest.mark.parametrize(
    ("v", "onsets", "words"),
    [
        ([1, 2], [0, 0.2, 0.4], r"an entry for each stage.*\(2,\) and \(3,\)"),
        (1.0, 0.0, "an entry for each stage"),
        ([1, 2], [0.1, 0.2], "first onset must be 0, but is 0.1"),
        ([[1, 2, 3]] * 2, [[0, 1, 2], [0, 2, 1]], r"in order, but 1 at index \(1, 2\)"),
        ([1, np.nan], [0, 1], "v must be in"),
    ],
)
def test_stages_that_make_no_sense_are_refused(v, onsets, words):
    with pytest.raises(ValueError, match=words):
        fpt.Staged(v, onsets, 2.0)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_survival_is_that_of_an_independent_solution():
    trials = v, onsets, a, w, rate, time, _ = random_trials(16, 4, 2e-3, 3, 3, seed=0)
    time = np.maximum(time, onsets[:, -1] + 1e-3)
    expected = [reference.logsf(*trial) for trial in zip(*trials[:5], time, strict=True)]
    np.testing.assert_allclose(
        fpt.Staged(v, onsets, a, w, rate=rate).logsf(time), expected, atol=2e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("question", ["logpdf", "logsf"])
def test_every_slope_of_both_routes_is_that_of_the_independent_solution(question):
    # The fast route takes the first three times, the last of them just after an onset. The fourth
    # is too early for it, and with the second drifts the others are too hard.
    times, onsets = np.array([1.1, 0.46, 0.4501, 0.012]), np.array([0, 0.005, 0.2, 0.45])

    def ours(x, time):
        process = fpt.Staged(x[:4], jnp.r_[0, x[4:7]], x[7], x[8], x[9], x[10], x[11])
        return process.logpdf(time, 1) if question == "logpdf" else process.logsf(time)

    def theirs(x, time):
        arguments = x[:4] / x[10], [0, *x[4:7]], x[7] / x[10], x[8], x[11], time - x[9]
        return getattr(reference, question)(*arguments, *[1] * (question == "logpdf"))

    slopes = jax.jit(jax.vmap(jax.grad(ours), (None, 0)))
    for v, chosen in ((V, [0, 1, 2, 3]), ([1.0, 25.0, -25.0, 10.0], [1])):
        x = np.r_[v, onsets[1:], 2.0, 0.45, 0.0, 1.1, 0.3]
        found = slopes(x, times)
        for i in chosen if question == "logpdf" else set(chosen) - {2}:
            steps = 1e-7 * np.eye(12)
            expected = [(theirs(x + h, times[i]) - theirs(x - h, times[i])) / 2e-7 for h in steps]
            np.testing.assert_allclose(found[i], expected, rtol=1e-4, atol=2e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_tails_and_moments_are_the_integrals_of_the_density():
    process, choice = fpt.Staged(V, ONSETS, 1.6, 0.4, rate=0.25), np.arange(2)[:, None]
    edges = [0.0, 0.01, *ONSETS[1:], 0.80001, 1.5, 3.9]
    starts, lengths = np.array(edges[:-1])[:, None], np.diff(edges)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(80)
    # The square takes away the root in the density after an onset.
    times, weights = starts + lengths * (nodes + 1) ** 2 / 4, lengths * (nodes + 1) / 2 * weights
    masses = np.asarray(process.pdf(times, choice[..., None])) * weights
    np.testing.assert_allclose(process.cdf(edges[1:], choice), masses.sum(2).cumsum(1), rtol=1e-6)
    mean = (masses * times).sum((1, 2)) / masses.sum((1, 2))
    np.testing.assert_allclose(process.mean(choice[:, 0]), mean, rtol=1e-7)
    variance = (masses * times**2).sum((1, 2)) / masses.sum((1, 2)) - mean**2
    np.testing.assert_allclose(process.variance(choice[:, 0]), variance, rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("v", "onsets", "rate"),
    [(V, ONSETS, 0.0), (V, ONSETS, 0.7), ([0, 300, 0, -0.2], [0, 0.1, 0.102, 6], 0.0)],
)
def test_draws_follow_the_density(v, onsets, rate):
    process = fpt.Staged(v, onsets, 2.0, 0.4, rate=rate)
    time, choice = map(np.asarray, process.sample(jax.random.key(0), 100_000))
    grid = np.unique([*onsets[1:], *np.quantile(time, np.linspace(0, 1, 400) ** 1.5)])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    inner = grid[:-1, None] + np.diff(grid)[:, None] * (nodes + 1) / 2
    for code in (0, 1):
        expected = (np.diff(grid) * (process.pdf(inner, code) @ weights) / 2).cumsum()
        found = np.searchsorted(np.sort(time[choice == code]), grid[1:], "right") / len(time)
        assert np.abs(found - expected).max() < checks.KOLMOGOROV_LIMIT / np.sqrt(len(time))


@pytest.mark.slow
def test_float32_is_sound():
    trials = v, onsets, a, w, rate, time, choice = random_trials(30, 4, 0.01, 1, 2, seed=4)
    time = np.maximum(time, onsets[:, -1] + 1e-3)
    expected = [reference.logpdf(*trial) for trial in zip(*trials[:5], time, choice, strict=True)]
    with jax.enable_x64(False):
        found = fpt.Staged(v, onsets, a, w, rate=rate).logpdf(time, choice)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=2e-3)
