import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfpt as fpt
from tests import diffusions
from tests.checks import (
    KOLMOGOROV_LIMIT,
    assert_follows,
    kolmogorov,
    standard_score,
    uniform_scores,
)
from tests.diffusions import MOMENT_TABLE, family

pytestmark = pytest.mark.optimised

KEY, N = jax.random.key(4), 100_000
SINE = MOMENT_TABLE["2 + sin x, L = 2"]


def assert_moments(time, mean, variance):
    assert standard_score(time, mean) < 4.5
    assert standard_score((time - mean) ** 2, variance) < 5


@pytest.mark.parametrize(("fields", "mean", "variance"), MOMENT_TABLE.values(), ids=MOMENT_TABLE)
@pytest.mark.slow
def test_the_default_matches_the_moment_table(fields, mean, variance):
    time, choice = family(**fields).sample(KEY, N)
    assert_moments(time, mean, variance)
    assert (choice == 1).all()


@pytest.mark.parametrize("name", list(MOMENT_TABLE)[:4])
@pytest.mark.slow
def test_girsanov_matches_the_moment_table(name):
    fields, mean, variance = MOMENT_TABLE[name]
    assert_moments(family(**fields).sample(KEY, N, "girsanov").time, mean, variance)


def test_the_moment_check_rejects_a_drift_that_is_one_percent_off():
    time, _ = family(2.02, sine=1.01, upper=5.0).sample(KEY, N)
    with pytest.raises(AssertionError):
        assert_moments(time, *MOMENT_TABLE["2 + sin x, L = 5"][1:])


@pytest.mark.slow
@pytest.mark.parametrize(("order", "n"), [("time", 20_000), ("height", 3000)])
def test_plain_proposals_number_what_girsanov_says_and_respect_the_bound(order, n):
    passage, cost = family(**SINE[0]).sample_with_cost(
        KEY, n, "girsanov", order=order, shift=False, slices=1
    )
    assert_moments(passage.time, *SINE[1:])
    assert standard_score(cost.proposals, np.exp(4 + 1 - np.cos(2))) < 4.5
    assert cost.proposals.mean() < np.exp(2 * np.sqrt(2 * 4.541))
    assert (cost.points >= cost.proposals - 1).all()


@pytest.mark.slow
def test_slices_make_the_cost_linear():
    short, long = (
        family(2, sine=1, upper=height).sample_with_cost(KEY, 2000, "girsanov")[1]
        for height in (2.0, 20.0)
    )
    assert long.steps[0] > 5 * short.steps[0]
    assert long.rounds.mean() < 15 * short.rounds.mean()


@pytest.mark.slow
def test_draws_given_passage_by_a_time_match_the_table():
    time, _ = family(arctan=1, upper=1.0).sample(KEY, N, before=1.0)
    assert time.max() <= 1
    assert standard_score(time, diffusions.BY_TIME_ONE[1]) < 4.5


def test_a_horizon_leaves_the_rest_as_no_passage():
    time, _ = family(arctan=1, upper=1.0, horizon=1.0).sample(KEY, N)
    ended = np.isfinite(time)
    assert (time[~ended] == np.inf).all()
    assert standard_score(ended, diffusions.BY_TIME_ONE[0]) < 4.5
    assert standard_score(time[ended], diffusions.BY_TIME_ONE[1]) < 4.5


def test_a_drift_away_from_the_boundary_arrives_as_often_as_it_should():
    time, _ = family(-1, upper=0.5, horizon=50.0).sample(KEY, N)
    assert standard_score(time < np.inf, np.exp(-1)) < 4.5


@pytest.mark.slow
def test_a_looser_tolerance_flattens_the_drift_sooner_and_errs_by_no_more():
    model = family(1, 0.3, upper=1.0)
    fine, coarse = (model.sample_with_cost(KEY, N, "girsanov", tolerance=x) for x in (None, 0.01))
    assert coarse[1].points.mean() < 0.7 * fine[1].points.mean()
    assert stats.ks_2samp(fine[0].time, coarse[0].time).statistic < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("v", "x0"), [(0.0, 0.0), (1.0, 0.5), (-12.0, 0.98)])
def test_constant_drift_is_the_ddm(v, x0):
    passage = family(v, upper=1.0, lower=-1.0, x0=x0, t0=0.3).sample(KEY, N)
    assert_follows(fpt.DDM(v, 2.0, (1 + x0) / 2, 0.3), passage)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields", [{"v": 1, "leak": 0.5}, {"leak": 3}, {"v": 0.5, "leak": -6, "sine": 2}]
)
def test_exit_from_an_interval_agrees_with_the_solver(fields):
    model = family(**fields, upper=1.0, lower=-1.0, x0=0.2)
    assert_follows(model, model.sample(KEY, N))


@pytest.mark.slow
def test_a_neuron_below_threshold_agrees_with_the_solver():
    model = family(40, 50, noise=1.5, upper=1.0)
    assert kolmogorov(np.asarray(model.cdf(model.sample(KEY, N).time))) < KOLMOGOROV_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("method", ["clock", "girsanov"])
def test_geometric_motion_to_a_lower_boundary_is_inverse_gaussian(method):
    model = fpt.Diffusion(lambda x, t: -0.3 * x, lambda x, t: 0.5 * x, lower=1.0, x0=2.0)
    time, choice = model.sample(KEY, N, method)
    distance, speed = np.log(2) / 0.5, 0.3 / 0.5 + 0.25
    law = stats.invgauss(1 / (speed * distance), scale=distance**2)
    assert kolmogorov(law.cdf(time)) < KOLMOGOROV_LIMIT
    assert (choice == 0).all()


@pytest.mark.slow
def test_inversion_agrees_with_the_exact_draws():
    model = family(1, 2, upper=1.0, lower=-1.0, x0=0.2)
    inverted, exact = (model.sample(KEY, N, method) for method in ("inversion", "clock"))
    signed = (time * (2 * choice - 1) for time, choice in (inverted, exact))
    assert stats.ks_2samp(*signed).pvalue > 1e-4
    assert kolmogorov(uniform_scores(model, inverted)) < KOLMOGOROV_LIMIT
    time, choice = model.sample(KEY, N, given=0)
    assert (choice == 0).all()
    assert stats.ks_2samp(time, exact.time[exact.choice == 0]).pvalue > 1e-4


@pytest.mark.slow
def test_piecewise_drift_converges_as_the_square_of_the_spacing():
    model = family(1, 2, upper=1.0, lower=-1.0, x0=0.2)
    _, mean, _ = diffusions.backward_equations(lambda x: 1 - 2 * x, np.ones_like, -1, 1, 0.2)
    coarse, fine = (
        model.sample(KEY, N, "piecewise", regions=n).time.mean() / mean - 1 for n in (4, 16)
    )
    assert abs(coarse) > 0.05
    assert abs(fine) < abs(coarse) / 16 + 0.012


@pytest.mark.slow
def test_bounds_that_hold_are_used_and_broken_ones_are_reported():
    model = family(**SINE[0])
    assert_moments(model.sample(KEY, N, "girsanov", bounds=(0.25, 5.0)).time, *SINE[1:])
    with pytest.raises(ValueError, match="broke its bounds"):
        model.sample(KEY, N, "girsanov", bounds=(0.25, 4.5))
    traced = jax.vmap(lambda high: model.sample(KEY, 10, "girsanov", bounds=(0.0, high)).time)
    assert np.isnan(traced(jnp.array([5.0, 4.5]))).tolist() == [[False] * 10, [True] * 10]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["clock", "girsanov"])
def test_a_spike_too_narrow_for_the_survey_is_reported_by_the_draws(method):
    model = fpt.Diffusion(
        lambda x, t: 2 + jnp.sin(x) + jnp.exp(-(((x - 1) / 3e-4) ** 2)), upper=2.0
    )
    with pytest.raises(ValueError, match="broke its bounds"):
        model.sample(KEY, N, method)


@pytest.mark.slow
def test_gradients_of_draws_match_those_of_the_backward_equations():
    def mean(p):
        return (
            fpt.Diffusion(lambda x, t: 1 - p[0] * x, upper=p[1], lower=-1.0)
            .sample(KEY, N)
            .time.mean()
        )

    def exact(leak, upper):
        return diffusions.backward_equations(lambda x: 1 - leak * x, np.ones_like, -1, upper, 0)[1]

    expected = [
        (exact(1.001, 1) - exact(0.999, 1)) / 0.002,
        (exact(1, 1.001) - exact(1, 0.999)) / 0.002,
    ]
    np.testing.assert_allclose(jax.grad(mean)(jnp.ones(2)), expected, rtol=0.02)


@pytest.mark.slow
def test_expect_includes_the_change_in_the_choice():
    def reward(process):
        return jax.grad(lambda v: process(v).expect(lambda t, c: c / (1 + t), KEY, 2000))(0.5)

    found = reward(lambda v: fpt.Diffusion(v, upper=1.0, lower=-1.0))
    assert found == pytest.approx(float(reward(lambda v: fpt.DDM(v, 2.0))), rel=0.03)


@pytest.mark.slow
def test_float32_draws_are_sound():
    with jax.enable_x64(False):
        time, _ = family(**SINE[0]).sample(KEY, N)
    assert time.dtype == np.float32
    assert_moments(np.asarray(time), *SINE[1:])


def test_no_drift_gives_levy_s_law_without_a_horizon():
    time, _ = family(upper=1.0).sample(KEY, N)
    assert kolmogorov(stats.levy.cdf(time)) < KOLMOGOROV_LIMIT


@pytest.mark.slow
def test_a_far_cut_does_not_hide_what_happens_near_the_start():
    bump = fpt.Diffusion(lambda x, t: 1e-7 + jnp.exp(-10 * x * x), upper=1.0, refinements=0)
    assert np.isnan(jax.jit(lambda: jnp.stack([bump.sample(KEY).time, bump.pdf(0.5)]))()).all()
