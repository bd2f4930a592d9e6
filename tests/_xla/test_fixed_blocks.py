"""Plain calls give what `jit` gives, and share their programs between shapes."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfpt as fpt
from jaxfpt._xla import fixed_blocks

KEY = jax.random.key(0)
SIZES = np.geomspace(1, 900_000, 12).astype(int).tolist()
BLOCKS = fixed_blocks.Blocks(4, 8, 600)


@contextlib.contextmanager
def compilations():
    names = []

    def listener(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def _mix(x, y, z, lane):
    return {"sum": x + 10 * y + 100 * z, "lane": lane}


@pytest.mark.parametrize("shape", [(), (1,), (4,), (127,), (129,), (3, 1, 50), (601,), (7, 300)])
def test_every_lane_gets_its_own_arguments_and_number(shape):
    rng = np.random.default_rng(0)
    x, y, z = rng.normal(size=shape), rng.integers(9, size=shape[-1:], dtype=np.int32), 0.5
    dtype = np.dtype(float)
    found = fixed_blocks.in_fixed_blocks(
        _mix, x, y, z, otherwise=pytest.fail, dtype=dtype, blocks=BLOCKS, shape=shape
    )
    assert isinstance(found["sum"], jax.Array)
    assert found["sum"].shape == shape
    assert_allclose(found["sum"], x + 10 * y + 100 * z, rtol=1e-14)
    assert_array_equal(found["lane"], np.arange(x.size).reshape(shape))


def test_a_call_within_jit_is_not_plain_even_with_constants():
    seen = []
    jax.jit(lambda: seen.append(fixed_blocks.is_plain(1.0)))()
    assert seen == [False]
    assert fixed_blocks.is_plain(1.0, jnp.ones(2))
    assert not fixed_blocks.is_plain(jax.device_put(1.0, jax.devices()[0]))


def test_a_new_function_counts_as_a_compilation():
    with compilations() as names:
        jax.jit(lambda x: 3 * x)(np.ones(2))
    assert len(names) == 1


@pytest.mark.parametrize("method", ["sample", "logpdf", "cdf"])
def test_new_sizes_share_three_programs(method):
    ddm = fpt.DDM(1.0, 2.0, 0.4, 0.3)
    with compilations() as names:
        for size in SIZES:
            arguments = (KEY, size) if method == "sample" else (np.full(size, 0.7), 1)
            found = jax.tree.leaves(getattr(ddm, method)(*arguments))
            assert found[0].shape == (size,)
    assert len(names) <= 3


def test_small_work_shares_one_program_whichever_arguments_are_arrays():
    fpt.DDM(1.0, 2.0).logpdf(0.5, 1)
    with compilations() as names:
        fpt.DDM(np.ones((3, 1)), 2).logpdf(np.full(7, 0.5), np.arange(7) % 2)
        fpt.DDM(1, np.ones(5)).logpdf(0.5, -1)
    assert names == []


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 11), (70_000,)])
def test_plain_draws_are_those_under_jit(shape):
    ddm = fpt.DDM(1.0, 2.0, 0.4, 0.3, st0=0.2)
    found, expected = ddm.sample(KEY, shape), jax.jit(lambda: ddm.sample(KEY, shape))()
    assert_allclose(found.time, expected.time, rtol=1e-7)
    assert_array_equal(found.choice, expected.choice)


@pytest.mark.slow
def test_a_race_keeps_each_lanes_accumulators_together():
    rng = np.random.default_rng(0)
    offered = np.array([[True, False, True], [True, True, True]])[:, None]
    race = fpt.Race(fpt.Wald(rng.uniform(1, 3, (5, 3)), 1.0, np.array([0.1, 0.2, 0.3])), offered)
    time, choice = rng.uniform(0.4, 1, (2, 1)), np.array([0, 1, 2, 0, 2])
    expected = jax.jit(lambda: race.logpdf(time, choice))()
    assert_allclose(race.logpdf(time, choice), expected, rtol=1e-12)


def test_a_result_does_not_change_when_its_argument_is_filled_again():
    time = np.full(2**17, 0.7)
    scores = fpt.DDM(1.0, 2.0).logpdf(time, 1)
    time[:] = 5.0
    assert_allclose(scores, float(fpt.DDM(1.0, 2.0).logpdf(0.7, 1)), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linear_collapse", "exponential_collapse", "leaky"])
def test_a_diffusion_draws_new_sizes_without_compiling_and_as_under_jit(model):
    process, key = getattr(fpt.models, model)(1.0, 2.0, 0.5, t0=0.3), jax.random.key(0)
    process.sample(key, 10)
    with compilations() as names:
        found = [process.sample(key, shape) for shape in (1, 57, (3, 400))][-1]
    assert not names
    np.testing.assert_allclose(found, jax.jit(lambda: process.sample(key, (3, 400)))(), rtol=1e-9)
