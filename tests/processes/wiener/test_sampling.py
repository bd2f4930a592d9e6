import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfpt as fpt
from jaxfpt.processes.wiener.samplers import inversion, quantile_tables
from jaxfpt.processes.wiener.unit import Unit
from tests.checks import (
    KOLMOGOROV_LIMIT,
    assert_follows,
    kolmogorov,
    standard_score,
    uniform_scores,
)

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
N = 400_000
EXACT = ["auto", "rejection", "exponential", "inversion"]

# With a = 2, v is the drift that picks Drugowitsch's proposal: both sides of each switch are here.
CASES = [(v, 0.5) for v in (0.0, 0.5, 1.0, 1.799, -1.8, 5.0, 5.01, 1e4)]
CASES += [(0.0, 0.3), (1.5, 0.2), (-3.0, 0.9), (0.7, 0.999), (1e4, 1e-9), (-1e4, 1 - 1e-9)]


@pytest.mark.parametrize(("v", "w"), CASES)
@pytest.mark.parametrize("method", EXACT)
def test_shared_parameters_give_the_right_law(method, v, w):
    model = fpt.DDM(v, 2.0, w)
    assert_follows(model, model.sample(KEY, N, method))


@pytest.mark.parametrize(("v", "w"), CASES)
def test_parameters_for_each_trial_give_the_right_law(v, w):
    passage = fpt.DDM(np.full(N, v), 2.0, w).sample(KEY)
    assert_follows(fpt.DDM(v, 2.0, w), passage)


@pytest.mark.slow
@pytest.mark.parametrize("method", EXACT)
def test_each_trial_follows_its_own_parameters(method):
    rng = np.random.default_rng(0)
    v, a, w, t0, sigma = rng.uniform([-4, 0.5, 0.05, 0, 0.5], [4, 3, 0.95, 1, 2], (N, 5)).T
    model = fpt.DDM(v, a, w, t0, sigma=sigma)
    assert_follows(model, model.sample(KEY, method=method))


class _Interpolated:
    """A process whose costly distribution function is read from a grid, to within 1e-5."""

    def __init__(self, model):
        self.mean, self.variance, self.probability = model.mean, model.variance, model.probability
        self.grid = model.t0 + np.linspace(0, 3.2, 1500) ** 2
        self.values = np.asarray(model.cdf(self.grid, np.array([[0], [1]])))

    def cdf(self, time, choice):
        lower, upper = (np.interp(time, self.grid, x) for x in self.values)
        return np.where(choice, upper, lower)


@pytest.mark.slow
@pytest.mark.parametrize("method", EXACT)
def test_all_three_variabilities_give_the_right_law(method):
    model = fpt.DDM(1.0, 1.5, 0.4, 0.3, sv=1.5, sw=0.6, st0=0.3)
    assert_follows(_Interpolated(model), model.sample(KEY, N // 2, method))


@pytest.mark.slow
@pytest.mark.parametrize("method", EXACT)
def test_a_start_beside_a_boundary_gives_the_right_times_for_both_choices(method):
    model = fpt.DDM(0.5, 2.0, 1e-9)
    for given in (0, 1):
        time, choice = model.sample(KEY, N // 4, method, given=given)
        assert (choice == given).all()
        assert (
            kolmogorov(np.asarray(model.cdf(time, given) / model.probability(given)))
            < KOLMOGOROV_LIMIT
        )


@pytest.mark.parametrize("method", ["rejection", "exponential"])
@pytest.mark.parametrize("w", [0.3, 0.5])
def test_intervals_tilt_towards_a_given_choice(method, w):
    model = fpt.DDM(-1.0, 2.0, w)
    for given in (0, 1):
        time, choice = model.sample(KEY, N // 4, method, given=given)
        assert (choice == given).all()
        assert standard_score(time, model.mean(given)) < 4.5


@pytest.mark.slow
def test_a_given_choice_changes_the_law_of_drift_and_start():
    model, given = fpt.DDM(1.0, 1.5, 0.4, 0.3, sv=2.0, sw=0.6, st0=0.1), np.array([[0], [1]])
    time, _ = model.sample(KEY, (2, 8000), given=given)
    assert max(standard_score(time[c], model.mean(c)) for c in (0, 1)) < 4.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"proposal": "small_drift", "time_threshold": 0.03},
        {"proposal": "large_drift", "time_threshold": 0.1},
        {"drift_threshold": 1.0, "time_threshold": 2.5},
    ],
)
def test_every_proposal_and_threshold_is_exact(options):
    for v in (0.3, 1.0):
        model = fpt.DDM(v, 2.0)
        assert_follows(model, model.sample(KEY, N, "rejection", **options))


@pytest.mark.slow
def test_costs_match_the_acceptance_rates_of_the_envelopes():
    def proposals(v, method, **options):
        return fpt.DDM(v, 2.0).sample_with_cost(KEY, N // 4, method, **options)[1].proposals

    for v in (0.0, 3.2):
        assert (
            standard_score(
                proposals(v, "exponential"), 4 * np.pi * np.cosh(v) / (np.pi**2 + 4 * v * v)
            )
            < 4.5
        )
    assert standard_score(proposals(1.0, "rejection", proposal="large_drift"), 1 + np.exp(-2)) < 4.5
    assert standard_score(proposals(np.ones(N // 4), "auto"), 1 + np.exp(-2)) < 4.5


def test_inversion_solves_to_rounding_for_the_numbers_that_auto_uses():
    model = fpt.DDM(1.0, 2.0, 0.3)
    solved, other = (m.sample(KEY, N, "inversion") for m in (model, fpt.DDM(-2.0, 1.0, 0.8)))
    # Upper choices take the low end of each uniform number.
    place = [
        m.cdf(*p) + (1 - p.choice) * m.probability(1)
        for m, p in ((model, solved), (fpt.DDM(-2.0, 1.0, 0.8), other))
    ]
    assert_allclose(*place, rtol=0, atol=1e-13)
    assert_allclose(
        uniform_scores(model, model.sample(KEY, N)), uniform_scores(model, solved), atol=1e-10
    )


@pytest.mark.slow
def test_each_row_of_a_grid_follows_its_own_parameters():
    model = fpt.DDM(np.linspace(-3, 3, 20)[:, None, None], 1.5, np.array([[0.2], [0.6]]))
    assert_follows(model, model.sample(KEY, (20, 2, 7000)))


@pytest.mark.parametrize("method", EXACT)
def test_far_tail_holds_its_share(method):
    model = fpt.DDM(1.0, 2.0)
    time, _ = model.sample(KEY, N, method)
    for cut in (2.5, 4.0):
        assert standard_score(time > cut, np.exp(model.logsf(cut))) < 4.5


def test_these_checks_reject_times_that_are_one_percent_long():
    model = fpt.DDM(1.0, 2.0)
    time, choice = model.sample(KEY, N)
    assert kolmogorov(uniform_scores(model, (1.01 * time, choice))) > KOLMOGOROV_LIMIT
    assert standard_score(1.01 * time, model.mean()) > 4.5
    assert standard_score(choice, 1.01 * model.probability(1)) > 4.5


@pytest.mark.slow
def test_table_is_within_1e_10_in_probability_tails_included():
    starts = (1e-9, 1e-5, 1e-3, 0.005, 0.02, 0.05, 0.1, 0.2, 0.5, 0.9, 1 - 1e-9)
    v, w = np.transpose(list(itertools.product((0, 0.3, 2, -10, 300), starts)))
    logit = jnp.linspace(-quantile_tables.REACH, quantile_tables.REACH, 4001)
    tables = jax.jit(inversion.tabulate)(Unit(jnp.asarray(v), jnp.asarray(w)))
    model = fpt.DDM(v[:, None], 1.0, w[:, None])
    odds = jnp.clip(jnp.exp(logit), quantile_tables.LEAST_ODDS, quantile_tables.MOST_ODDS)
    for choice, finer in itertools.product((0, 1), (False, True)):
        which = 2 * jnp.arange(v.size)[:, None] + choice
        time = jnp.exp(quantile_tables.look_up(tables, which, logit))
        if finer:
            time = quantile_tables.look_up_odds(quantile_tables.resample(tables), which, odds)
        error = model.cdf(time, choice) - model.probability(choice) * jax.nn.sigmoid(logit)
        assert np.abs(error).max() < 1e-10
        # The tails are right in relative terms as well.
        ends = np.abs(logit) < 25
        assert_allclose(
            time[:, ends], model.quantile(jax.nn.sigmoid(logit[ends]), choice), rtol=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "table", "rejection"])
def test_vmap_over_keys_and_parameters_gives_the_draws_of_a_loop(method):
    keys, drifts = jax.random.split(KEY, 30), jnp.linspace(-2, 2, 30)

    def draw(key, v):
        return fpt.DDM(v, 1.5, 0.4).sample(key, 50, method)

    over_keys = jax.vmap(draw, (0, None))(keys, drifts[7])
    over_both = jax.vmap(jax.vmap(draw, (0, None)), (None, 0))(keys, drifts)
    alone = draw(keys[3], drifts[7])
    for batch, index in ((over_keys, 3), (over_both, (7, 3))):
        assert_allclose(batch.time[index], alone.time, rtol=1e-7)
        assert_array_equal(batch.choice[index], alone.choice)


@pytest.mark.slow
@pytest.mark.parametrize("size", [50, 2000])
def test_traced_variability_gives_the_draws_of_a_concrete_one(size):
    def draw(sv):
        return fpt.DDM(1.0, 1.5, sv=sv).sample(KEY, size).time

    assert_allclose(jax.vmap(draw)(jnp.array([0.0, 0.5])), [draw(0.0), draw(0.5)], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "per_trial"), [*((m, False) for m in EXACT), ("auto", True)])
def test_float32_draws_give_the_right_law(method, per_trial):
    with jax.enable_x64(False):
        v = np.full(N if per_trial else (), 0.7)
        time, choice = fpt.DDM(v, 1.5, 0.3).sample(KEY, N, method)
    assert time.dtype == np.float32
    assert_follows(fpt.DDM(0.7, 1.5, 0.3), (np.asarray(time, float), np.asarray(choice)))


@pytest.mark.parametrize("kind", ["raw", "rbg", "philox4x32"])
def test_any_kind_of_key_works(kind):
    if kind == "philox4x32" and jax.__version_info__ < (0, 10, 2):
        pytest.skip("this JAX has no Philox keys")

    def key(seed):
        return jax.random.PRNGKey(seed) if kind == "raw" else jax.random.key(seed, impl=kind)

    model = fpt.DDM(1.0, 2.0)
    first, again, other = (model.sample(key(s), N, "rejection") for s in (1, 1, 2))
    assert_follows(model, first)
    assert_array_equal(first.time, again.time)
    assert abs(np.corrcoef(first.time, other.time)[0, 1]) < 4.5 / np.sqrt(N)


@pytest.mark.slow
@pytest.mark.parametrize("method", EXACT)
def test_invalid_traced_parameters_spoil_only_their_own_draws(method):
    v, a = jnp.array([1, jnp.nan, 1, jnp.inf]), jnp.array([1.0, 1, -1, 1])
    time, _ = jax.jit(lambda v, a: fpt.DDM(v, a).sample(KEY, method=method))(v, a)
    assert np.isnan(time).tolist() == [False, True, True, True]
