"""What a user's subclass may do to the classes that it extends."""

from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfpt as fpt
from jaxfpt import extend
from jaxfpt.numerics.streams import open_streams, uniforms

T = TypeVar("T")
STRETCH = [1.0]


@extend.process
class Exponential(extend.Accumulator, Generic[T]):
    """Its parameter has the name of a method that some other processes have."""

    maximum: float = extend.parameter(extend.POSITIVE, 2.0)

    def log_density(self, t, choice):
        return jnp.log(self.maximum) - self.maximum * t

    def decision_quantile(self, p, choice):
        return -STRETCH[0] * jnp.log1p(-p) / self.maximum


def test_a_subclass_may_be_generic_and_name_its_parameters_freely():
    assert Exponential[int].__origin__ is Exponential
    assert float(Exponential(3.0).logpdf(1.0)) == pytest.approx(np.log(3) - 3)


def test_a_quantile_follows_a_global_value_that_it_reads():
    for STRETCH[0] in (2.0, 1.0):
        assert float(Exponential(1.0).quantile(0.5)) == pytest.approx(STRETCH[0] * np.log(2))


def test_a_density_does_not_trace_the_sampler(monkeypatch):
    calls = []
    monkeypatch.setattr(Exponential, "draw_time", lambda *x: calls.append(x))
    assert float(Exponential(1.0).logpdf(2.0)) == -2
    assert not calls


def test_a_plain_subclass_of_the_ddm_has_its_density():
    class Plain(fpt.DDM):
        pass

    assert float(Plain(1.0, 2.0).logpdf(0.7, 1)) == pytest.approx(fpt.DDM(1.0, 2.0).logpdf(0.7, 1))


def test_a_delay_keeps_the_density_that_a_subclass_of_diffusion_wrote():
    @extend.process
    class Raised(fpt.Diffusion):
        def logpdf(self, time, choice=None):
            return super().logpdf(time, choice) + 10

    delay = fpt.delays.Uniform(0.1, 0.2)
    raised, plain = (
        fpt.Delayed(cls(1.0, upper=1.0, lower=-1.0), delay).logpdf(0.7, 1)
        for cls in (Raised, fpt.Diffusion)
    )
    assert float(raised) == pytest.approx(plain + 10)


def test_a_diffusion_is_a_whole_law():
    process, ddm = fpt.Diffusion(1.0, upper=1.0, lower=-1.0, horizon=1.0), fpt.DDM(1.0, 2.0)
    assert float(process.log_never()) == pytest.approx(ddm.logsf(1.0))
    assert float(process.log_survival_at(jnp.array(0.5))) == pytest.approx(ddm.logsf(0.5))


def test_a_diffusion_with_a_range_of_delays_is_the_ddm_with_it():
    linear = fpt.models.linear_collapse(1.0, 2.0, 0.0, t0=0.2, st0=0.1)
    ddm = fpt.DDM(1.0, 2.0, t0=0.2, st0=0.1)
    assert float(linear.logpdf(0.7, 1)) == pytest.approx(ddm.logpdf(0.7, 1))
    assert float(linear.cdf(0.7, 1)) == pytest.approx(ddm.cdf(0.7, 1))


def test_whether_an_accumulator_arrives_is_independent_of_its_time():
    @extend.process
    class Halved(extend.Accumulator):
        __module__ = "jaxfpt.processes"

        def draw_time(self, key, shape):
            return uniforms(open_streams(key, shape), 0, 4, jnp.float64)[3]

        def log_never(self):
            return jnp.log(0.5)

    time = np.asarray(Halved().sample(jax.random.key(0), 4000).time)
    assert time[np.isfinite(time)].mean() == pytest.approx(0.5, abs=0.03)
