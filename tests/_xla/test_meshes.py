"""Sharded arrays give what whole ones give. JAX's devices are fixed when it starts, so the checks
run in a process of their own, as this file's main program."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt import models

SPLIT = PartitionSpec("i")


def race(v):
    return models.lba(v[:, None] * np.array([1.0, 2.0]), 1.0, sa=0.5)


def leaky(v, refinements=0):
    return fpt.Diffusion(lambda x, t: v - x, upper=0.5, lower=-0.5, refinements=refinements)


def drawn(process, **options):
    return process.sample(jax.random.key(0), **options).time


def slope(function):
    return jax.grad(lambda v: function(v).sum())


# Each is a function of the drifts, with how many of them it gets.
EVALUATIONS = {
    "density": (lambda v: fpt.DDM(v, 1.0).logpdf(v, 1), 8192),
    "quantile": (lambda v: fpt.DDM(v, 1.0).quantile(0.3, 1), 8),
    "slope": (slope(lambda v: fpt.DDM(v, 1.0).logpdf(v, 1)), 8192),
    "race": (lambda v: race(v).logpdf(v, 1), 8),
    "solver": (lambda v: leaky(v).logpdf(0.5, 1), 4),
}
DRAWS = {
    "draws": (lambda v: drawn(fpt.DDM(v, 1.0)), 8192),
    "steps": (lambda v: drawn(leaky(v), method="euler", dt=0.01), 8),
    "race draws": (lambda v: drawn(race(v)), 8),
}
# These take long to compile, and it is in tracing that a type of sharding is refused.
TRACED = {
    "seven parameters": lambda v: fpt.DDM(v, 1.0, sv=0.3, sw=0.1, st0=0.1).cdf(v, 1),
    "exact draws": lambda v: drawn(leaky(v, refinements=1)),
    "bisection": lambda v: drawn(fpt.FractionalBrownian(0.4, upper=v), levels=10),
}


def per_device(function):
    return jax.shard_map(function, in_specs=SPLIT, out_specs=SPLIT)


def compare(name, function, count):
    v = np.linspace(0.5, 2, count)
    whole = np.asarray(function(v))
    # Within `shard_map` each device numbers its draws from 0, as a call on its half would.
    halves = np.concatenate([function(x) for x in np.split(v, 2)]) if name in DRAWS else whole
    with jax.set_mesh(jax.make_mesh((2,), ("i",))):
        sharded = jax.device_put(v, SPLIT)
        assert_allclose(jax.jit(function)(sharded), whole, rtol=1e-9, err_msg=name)
        assert_allclose(jax.jit(per_device(function))(sharded), halves, rtol=1e-9, err_msg=name)


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    for name, case in {**EVALUATIONS, **DRAWS}.items():
        compare(name, *case)

    v, mesh = np.linspace(0.5, 2, 8), jax.make_mesh((2,), ("i",))
    expected = fpt.DDM(v, 1.0).logpdf(v, 1)
    shared_slope = jax.grad(lambda a: fpt.DDM(v, a).logpdf(v, 1).sum())(1.0)
    # A plain call needs no mesh in force, and its result is sharded as its arguments are.
    sharded = jax.device_put(v, jax.NamedSharding(mesh, SPLIT))
    found = fpt.DDM(sharded, 1.0).logpdf(v, 1)
    assert_allclose(found, expected, rtol=1e-12)
    assert found.sharding.spec == SPLIT
    with jax.set_mesh(mesh):
        with pytest.raises(ValueError, match="a must be"):
            fpt.DDM(1.0, -sharded)

        def loglik(a):
            specs = {"in_specs": (SPLIT, PartitionSpec()), "out_specs": SPLIT}
            return jax.shard_map(lambda v, a: fpt.DDM(v, a).logpdf(v, 1), **specs)(sharded, a).sum()

        assert_allclose(jax.jit(jax.grad(loglik))(jnp.array(1.0)), shared_slope, rtol=1e-9)
        for function in TRACED.values():
            for form in (function, per_device(function)):
                assert jax.eval_shape(form, sharded).shape == v.shape


@pytest.mark.slow
def test_sharded_arrays_give_what_whole_ones_give():
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-P", __file__], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


if __name__ == "__main__":
    main()
