import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxfpt as fpt

MODEL = fpt.DDM(v=1.0, a=1.5, w=0.4, t0=0.3)
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fpt.DDM(1, -2.0), r"a must be in \(0, inf\), but is -2.0"),
        (lambda: fpt.DDM(1, 1, w=[0.5, 1.0]), r"w must be in \(0, 1\), but is 1.0 at index 1"),
        (lambda: fpt.DDM(np.nan, 1), "v must be .* but is nan"),
        (lambda: fpt.DDM(1, 1, sv=-1), r"sv must be in \[0, inf\)"),
        (lambda: fpt.DDM("fast", 1), "v must be a real number"),
        (lambda: fpt.DDM([1, 2], [1, 2, 3]), r"do not broadcast: v \(2,\), a \(3,\)"),
        (lambda: MODEL.logpdf(1.0, [1, 2]), "choice must be .* but is 2 at index 1"),
        (lambda: MODEL.logpdf(1.0, [1, -1, 0]), "both -1 and 0"),
        (lambda: MODEL.logpdf(1.0, None), "give a choice"),
        (lambda: MODEL.cdf(np.nan, 1), "time must be .* but is nan"),
        (lambda: MODEL.quantile(1.5, 1), r"p must be in \[0, 1\]"),
        (lambda: MODEL.sample(0), "key must be a JAX key"),
        (lambda: MODEL.sample(jax.random.split(KEY)), "use jax.vmap"),
        (lambda: MODEL.sample(KEY, method="magic"), "'rejection'.* but is 'magic'"),
        (lambda: fpt.DDM(1, 1, w=0.2, sw=0.4), r"sw must be under 2 \* min.* 0.4 where w is 0.2"),
        (lambda: MODEL.sample(KEY, dt=0.1), "'auto' has no option 'dt'. Its options are given"),
        (lambda: MODEL.sample(KEY, method="euler"), "needs its step"),
        (lambda: MODEL.sample(KEY, method="euler", dt=0), r"dt must be in \(0, inf\)"),
        (lambda: MODEL.sample(KEY, method="euler", dt=1, correction="x"), "'bridge', 'none'"),
        (lambda: MODEL.sample(KEY, method="random_walk", dt=2), "dt must be at most"),
        (lambda: MODEL.sample(KEY, method="rejection", proposal="x"), "'small_drift'"),
        (lambda: MODEL.sample(KEY, method="rejection", time_threshold=20), "0.0258787, 15.66"),
        (lambda: MODEL.sample(KEY, method="inversion", grid=1), "grid must be a whole number"),
        (lambda: MODEL.sample(KEY, given=2), "given must be 1"),
        (lambda: fpt.DDM(1, 1, sv=1).sample(KEY, method="rejection", given=1), "'inversion'"),
        (lambda: MODEL.paths(KEY, method="auto", horizon=1), "'random_walk', 'euler'"),
        (lambda: MODEL.paths(KEY, 1000, dt=1e-9, horizon=1), "over the limit"),
        (lambda: MODEL.expect(lambda t, c: t, KEY, 0), "n must be"),
        (lambda: MODEL.sample(KEY, -1), "shape must be"),
        (lambda: MODEL.sample(KEY, 2**31), "over the limit"),
        (lambda: fpt.DDM([1, 2], 1).sample(KEY, (3,)), r"shape \(2,\) broadcasts to"),
    ],
)
def test_invalid_concrete_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_invalid_traced_arguments_are_nan_in_their_own_lanes_only():
    def value(v, a, choice):
        return fpt.DDM(v, a).logpdf(1.0, choice)

    a, choice = jnp.array([1.0, -1.0, 1.0]), jnp.array([1, 1, 2])
    assert np.isnan(jax.jit(value)(1.0, a, choice)).tolist() == [False, True, True]
    slope = jax.jit(jax.grad(lambda *args: value(*args)[0]))(1.0, a, choice)
    assert_allclose(slope, 0.5 - 1.0)


def test_three_codings_of_choice_agree():
    expected = MODEL.logpdf(1.0, [1, 0])
    assert expected[0] != expected[1]
    for choice in ([1, -1], [True, False], [1.0, 0.0], np.array([1, 0], np.uint8)):
        assert_array_equal(MODEL.logpdf(1.0, choice), expected)


def test_a_model_passes_through_jit_vmap_and_grad():
    assert_allclose(jax.jit(lambda model: model.mean())(MODEL), MODEL.mean())
    stacked = jax.tree.map(lambda *x: jnp.array(x), MODEL, dataclasses.replace(MODEL, v=2.0))
    assert_allclose(jax.vmap(fpt.DDM.mean)(stacked)[0], MODEL.mean())
    slopes = jax.grad(fpt.DDM.mean)(dataclasses.replace(MODEL, sv=0.0))
    assert (slopes.t0, slopes.sv) == (1, 0)
    assert slopes.v < 0
    assert isinstance(MODEL, fpt.Process)


@pytest.mark.slow
def test_results_have_the_broadcast_shape():
    model = fpt.DDM(np.ones((2, 1)), 1.0, t0=np.zeros(3), sv=np.zeros((4, 1, 1)))
    assert model.probability(1).shape == model.logsf(1.0).shape == (4, 2, 3)
    assert MODEL.sample(KEY, method="rejection").time.shape == ()
    assert MODEL.sample(KEY, (0, 3)).choice.shape == (0, 3)


@given(st.floats(1e-3, 20), st.floats(-20, 20), st.floats(0.1, 5), st.floats(0.01, 0.99))
def test_mirroring_the_model_swaps_the_choices(time, v, a, w):
    model, mirror = fpt.DDM(v, a, w), fpt.DDM(-v, a, 1 - w)
    assert_allclose(model.logpdf(time, 1), mirror.logpdf(time, 0), rtol=1e-11, atol=1e-11)
    passed = model.cdf(time, 1) + mirror.cdf(time, 1)
    assert_allclose(passed + np.exp(model.logsf(time)), 1, rtol=1e-12)


def test_import_loads_no_tables_or_plots_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxfpt as fpt;"
        "fpt.DDM, fpt.Diffusion, fpt.FractionalBrownian, fpt.Cluster, fpt.models;"
        "assert before == {name: jax.config.values[name] for name in before};"
        "assert not {'pandas', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
