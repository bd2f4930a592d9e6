"""Variability across trials, against the seven-parameter DDM and against sums of plain models."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import beta, norm

import jaxfpt as fpt
from jaxfpt.models import leaky, linear_collapse, weibull_collapse
from tests.checks import KOLMOGOROV_LIMIT, assert_follows, kolmogorov, uniform_scores
from tests.diffusions import backward_equations, converging_density

KEY, ACCURACY = jax.random.key(0), 1e-4
TIME, CHOICE = np.array([0.33, 0.38, 0.45, 0.6, 0.9, 1.5, 2.5]), np.array([[0], [1]])
SEVEN = {"v": 1.2, "a": 1.6, "w": 0.45, "t0": 0.3, "sv": 0.9, "sw": 0.3, "st0": 0.15}


def assert_logs_alike(found, expected, accuracy=ACCURACY):
    assert np.isfinite(expected).all()
    assert (np.abs(found - expected) <= accuracy * np.maximum(np.abs(expected), 1)).all()


def normal_nodes(sd, count):
    nodes, weights = hermegauss(count)
    return sd * nodes, weights / weights.sum()


def uniform_nodes(width, count):
    nodes, weights = leggauss(count)
    return width / 2 * nodes, weights / 2


def solved_ddm(v, a, w, t0, sv, sw, st0):
    """Its drift is a function of the time, so it has no closed form."""
    start = {"x0": a * w, "t0": t0, "sv": sv, "sx0": a * sw, "st0": st0}
    return fpt.Diffusion(lambda x, t: v + 0 * t, upper=a, lower=0.0, **start)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.fixed_dictionaries(
        {
            "v": st.floats(-4, 4),
            "a": st.floats(0.7, 2.5),
            "w": st.floats(0.4, 0.6),
            "t0": st.floats(0.1, 0.3),
            "sv": st.floats(0.01, 2.5),
            "sw": st.floats(0.01, 0.7),
            "st0": st.floats(0.001, 0.3),
        }
    )
)
def test_with_no_collapse_and_no_leak_the_law_is_that_of_the_seven_parameter_ddm(parameters):
    found, expected = solved_ddm(**parameters), fpt.DDM(**parameters)
    assert_logs_alike(found.logpdf(TIME, CHOICE), expected.logpdf(TIME, CHOICE))
    assert_allclose(found.cdf(TIME, CHOICE), expected.cdf(TIME, CHOICE), atol=ACCURACY)


@pytest.mark.slow
def test_so_are_its_survival_quantiles_and_moments():
    found, expected, p = solved_ddm(**SEVEN), fpt.DDM(**SEVEN), np.array([0.01, 0.5, 0.99])
    assert_logs_alike(found.logsf(TIME), expected.logsf(TIME))
    assert_allclose(found.quantile(p, CHOICE), expected.quantile(p, CHOICE), rtol=ACCURACY)
    assert_allclose(found.mean(), expected.mean(), rtol=ACCURACY)
    assert_allclose(found.variance(), expected.variance(), rtol=ACCURACY)


@pytest.mark.slow
def test_so_is_its_gradient_with_a_drift_summed_over_and_an_invalid_lane_stays_apart():
    def total(model, parameters):
        return model(**parameters).logpdf(TIME[1:], CHOICE).sum()

    both = jax.tree.map(lambda x: np.full(2, x), SEVEN) | {"sv": np.array([SEVEN["sv"], -1.0])}
    summed = jax.value_and_grad(lambda p: total(lambda **p: leaky(leak=0.0, **p), p))
    values, slopes = jax.jit(jax.vmap(summed))(both)
    value, slope = jax.jit(jax.value_and_grad(lambda p: total(fpt.DDM, p)))(SEVEN)
    assert_allclose(values, [value, np.nan], atol=1e-3)
    for name in SEVEN:
        assert_allclose(slopes[name][0], slope[name], rtol=1e-3, atol=3e-3, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("reflect", [None, "lower"])
def test_a_leak_and_noise_that_depends_on_position_solve_the_backward_equations(reflect):
    def noise(x):
        return 1 + 0.2 * x if reflect is None else 1 + 0 * x

    sv, sx0, rows = 0.4 if reflect else 0.7, 0.8, []
    for added, chance in zip(*normal_nodes(sv, 16), strict=True):
        starts, weights = uniform_nodes(sx0, 12)
        upper, mean, variance = backward_equations(
            lambda x, added=added: 1.5 + added - x, noise, -1, 1, 0.1 + starts, bool(reflect)
        )
        rows.append(chance * np.stack([upper, mean, variance + mean**2]) @ weights)
    upper, mean, square = np.sum(rows, axis=0)
    own = (lambda x, t: noise(x)) if reflect is None else 1.0
    model = fpt.Diffusion(
        lambda x, t: 1.5 - x, own, 1.0, -1.0, 0.1, sv=sv, sx0=sx0, reflect=reflect
    )
    assert_allclose(model.probability(1), upper, atol=ACCURACY)
    assert_allclose([model.mean(), model.variance()], [mean, square - mean**2], rtol=1e-3)


@pytest.mark.slow
def test_one_boundary_with_a_horizon_is_a_mixture_of_inverse_gaussians():
    v, sv, sx0, horizon = 1.0, 0.8, 0.6, 2.0
    (starts, weights), t = uniform_nodes(sx0, 60), np.array([0.03, 0.1, 0.4, 1.0, 1.9])

    def density(t):
        """Ratcliff's (1978) closed mean over a normal drift."""
        t, distance = np.asarray(t)[..., None], 1 - starts
        return distance / t * norm.pdf(distance, v * t, np.sqrt(t + (sv * t) ** 2)) @ weights

    model = fpt.Diffusion(v, upper=1.0, horizon=horizon, sv=sv, sx0=sx0)
    assert_logs_alike(model.logpdf(t), np.log(density(t)))
    ended = quad(density, 0, horizon)[0]
    assert_allclose([model.probability(), np.exp(model.logsf(5.0))], [ended, 1 - ended], atol=1e-4)


@pytest.mark.slow
def test_a_linear_collapse_with_sv_and_st0_is_closed():
    v, a, rate, t0, sv, st0 = 0.8, 2.0, 0.4, 0.3, 1.1, 0.12
    model = linear_collapse(v, a, rate, t0=t0, sv=sv, st0=st0)
    assert not model.is_solved

    def density(time, upper):
        def of_drifts(t):
            added, chances = normal_nodes(sv, 40)
            return chances @ [
                converging_density(t, v + x, a / 2, rate * a / 2, upper) for x in added
            ]

        return quad(of_drifts, max(time - t0 - st0, 0), time - t0, epsabs=0)[0] / st0

    expected = [[density(time, upper) for time in TIME[1:]] for upper in (False, True)]
    assert_allclose(model.logpdf(TIME[1:], CHOICE), np.log(expected), atol=1e-7)
    assert kolmogorov(uniform_scores(model, model.sample(KEY, 3000))) < KOLMOGOROV_LIMIT


@pytest.mark.slow
def test_drifts_for_each_trial_share_one_solve_with_sv_too():
    drifts, (added, chances) = np.linspace(-2, 3, 6)[:, None], normal_nodes(1.2, 40)
    model = weibull_collapse(drifts, 2.0, 1.5, 2.0, t0=0.2, sv=1.2)
    assert model.count_solves() == 1
    each = weibull_collapse(drifts + added[:, None, None], 2.0, 1.5, 2.0, t0=0.2).pdf(TIME[:6], 1)
    assert_logs_alike(model.logpdf(TIME[:6], 1), np.log(np.tensordot(chances, each, 1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": "clock"}, {"method": "inversion"}, {"method": "euler", "dt": 1e-3}]
)
def test_draws_follow_the_seven_parameter_ddm(options):
    is_solved = options["method"] == "inversion"
    model = solved_ddm(**SEVEN) if is_solved else leaky(leak=0.0, **SEVEN)
    assert_follows(fpt.DDM(**SEVEN), model.sample(KEY, 6000, **options))


@pytest.mark.slow
def test_paths_begin_all_over_the_range_of_starts():
    model = fpt.Diffusion(1.0, upper=1.0, lower=-1.0, x0=0.2, sx0=1.0, start_shape=3.0)
    starts = np.asarray(model.paths(KEY, 4000, horizon=0.01, dt=0.01).position[:, 0])
    assert kolmogorov(beta.cdf(starts + 0.3, 3, 3)) < KOLMOGOROV_LIMIT


def test_a_model_without_variability_has_none_in_its_code():
    plain, zeros = leaky(1.0, 2.0, 1.0), leaky(1.0, 2.0, 1.0, sv=0, sw=0.0, st0=0)
    task = zeros._task()
    assert jax.tree.structure(task) == jax.tree.structure(plain._task())
    assert not task.model.varies
    assert task.delay is None


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"sx0": 1.6}, r"range of starts reaches the upper boundary.*which is 0\.8, but is 1\.6"),
        ({"sx0": 1.7, "start_shape": 2.0}, "range of starts reaches the upper boundary"),
        ({"sv": -0.1}, r"sv must be in \[0, inf\), but is -0\.1"),
        ({"start_shape": 2.0}, "give its width sx0 too"),
        ({"sx0": 1.0, "start_shape": 0.5}, r"start_shape must be in \[1, inf\]"),
        ({"st0": 0.1, "delay": fpt.delays.Gamma(0.3, 0.1)}, "give st0 or delay, and not both"),
        ({"delay": 0.3}, "A delay that does not vary is the process's own t0"),
    ],
)
def test_a_variability_that_is_impossible_is_named(fields, words):
    with pytest.raises(ValueError, match=words):
        fpt.Diffusion(1.0, upper=1.0, lower=-1.0, x0=0.2, **fields)


def test_a_ready_made_model_names_sw_and_before_is_refused():
    with pytest.raises(ValueError, match="sw"):
        weibull_collapse(1.0, 2.0, 1.5, 2.0, w=0.75, sw=0.5)
    with pytest.raises(ValueError, match="before= needs a process with no sv and no sx0"):
        fpt.Diffusion(1.0, upper=1.0, sv=0.5).sample(KEY, 5, before=1.0)
