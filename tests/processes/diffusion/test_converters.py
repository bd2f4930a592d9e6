"""The converters from HSSM's angle, weibull and ornstein models, against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from tests.diffusions import backward_equations, converging_density

# The arguments are in HSSM's order.
SHARED = {"v": 0.5, "a": 1.5, "z": 0.4}
ANGLE = fpt.from_hssm_angle, {**SHARED, "t": 0.3, "theta": 0.9}
WEIBULL = fpt.from_hssm_weibull, {**SHARED, "t": 0.3, "alpha": 3.0, "beta": 1.2}
ORNSTEIN = fpt.from_hssm_ornstein, {**SHARED, "g": 0.8, "t": 0.3}
each_converter = pytest.mark.parametrize(
    ("convert", "values"), [ANGLE, WEIBULL, ORNSTEIN], ids=["angle", "weibull", "ornstein"]
)


@pytest.mark.parametrize(
    ("convert", "values", "height", "drift"),
    [(*ANGLE, 0.743905, 0.5), (*WEIBULL, 1.323745, 0.5), (*ORNSTEIN, 1.5, 0.1)],
)
def test_boundaries_start_and_drift_are_those_of_ssm_simulators(convert, values, height, drift):
    # The heights are from `boundary_functions` in ssm-simulators 0.15.0, at the time 0.6.
    model = convert(*values.values())
    assert_allclose([model.upper(0.6), -model.lower(0.6)], height, rtol=1e-6)
    assert_allclose([model.x0, model.t0, model.noise], [-0.3, 0.3, 1])
    assert_allclose(model.drift(0.5, 0.6), drift)


@pytest.mark.slow
def test_angle_has_the_density_of_andersons_series():
    times = np.array([0.3, 0.6, 0.9])
    density = fpt.from_hssm_angle(0.5, 1.5, 0.5, 0.3, 0.9).pdf(times + 0.3, 1)
    assert_allclose(density, converging_density(times, 0.5, 1.5, np.tan(0.9), True), atol=1e-3)


def test_angles_boundary_has_the_derivatives_of_a_minus_time_times_tan_theta():
    def height(a, theta):
        return fpt.from_hssm_angle(0.5, a, 0.4, 0.3, theta).upper(0.6)

    assert_allclose(jax.grad(height, (0, 1))(1.5, 0.9), [1, -0.6 / np.cos(0.9) ** 2])


@pytest.mark.slow
def test_ornstein_solves_the_backward_equation_for_either_sign_of_g():
    leaks = np.array([0.9, -0.9])
    expected = [
        backward_equations(lambda x, g=g: 0.5 - g * x, np.ones_like, -1.2, 1.2, -0.36)[0]
        for g in leaks
    ]
    model = fpt.from_hssm_ornstein(0.5, 1.2, 0.35, leaks, 0.3)
    assert_allclose(model.probability(1), expected, atol=1e-4)


@each_converter
def test_arguments_broadcast(convert, values):
    last = list(values)[-1]
    model = convert(**{**values, "a": [[1.0], [2.0]], last: [0.2, 0.4, 0.6]})
    assert model.batch_shape == (2, 3)
    with pytest.raises(ValueError, match=rf"a \(2,\), {last} \(3,\)"):
        convert(**{**values, "a": [1.0, 2.0], last: [0.2, 0.4, 0.6]})


@pytest.mark.parametrize(
    ("convert", "values", "name", "bad"),
    [
        (*ANGLE, "a", -1.0),
        (*ANGLE, "z", 1.2),
        (*ANGLE, "theta", 4.0),
        (*WEIBULL, "t", -0.1),
        (*WEIBULL, "alpha", 0.0),
        (*WEIBULL, "beta", -2.0),
        (*ORNSTEIN, "g", np.inf),
    ],
)
def test_an_error_gives_hssms_name_and_the_value_as_it_was_passed(convert, values, name, bad):
    with pytest.raises(ValueError, match=rf"^{name} must be in .*, but is {bad}$"):
        convert(**{**values, name: bad})


def test_a_negative_theta_is_refused_with_a_remedy_or_is_nan_if_traced():
    angles = jnp.array([0.0, -0.05])
    with pytest.raises(ValueError, match=r"theta must be at least 0.*-0.05 at index 1.*horizon="):
        fpt.from_hssm_angle(0.5, 1.5, 0.4, 0.3, angles)
    heights = jax.vmap(lambda x: fpt.from_hssm_angle(0.5, 1.5, 0.4, 0.3, x).upper(1.0))(angles)
    assert_allclose(heights, [1.5, np.nan])


def test_a_fit_refuses_a_negative_theta_by_its_name():
    trials = pd.DataFrame({"rt": [0.5, 0.6, 0.7], "choice": [1, 0, 1]})
    with pytest.raises(ValueError, match=r"theta must be in \[0, .*but is -0.05"):
        fpt.fit(trials, {"theta": -0.05}, fpt.from_hssm_angle)
