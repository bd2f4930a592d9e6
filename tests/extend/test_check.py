import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfpt as fpt
from jaxfpt import extend, models
from jaxfpt.extend.declarations import declared_classes


def brownian(s, t):
    return jnp.minimum(s, t)


OURS = {
    "DDM": lambda: fpt.DDM(1.0, 1.5, 0.4, 0.3),
    "Wald": lambda: fpt.Wald(-0.4, 0.8, 0.2, sa=0.6),
    "Ballistic": lambda: fpt.Ballistic(1.0, 0.5, 0.2, sa=0.4, positive=False),
    "Lognormal": lambda: fpt.Lognormal(-1.0, 0.6, 0.2),
    "Race": lambda: models.lba([2.5, 1.5, 1.0], 0.5, [0.2, 0.25, 0.2], sa=0.5),
    "Diffusion": lambda: models.leaky(1.0, 1.5, 1.0, 0.45, 0.3),
    "Delayed": lambda: fpt.Delayed(fpt.Wald(2.0, 0.8, 0.1), fpt.delays.Gamma(0.2, 0.05)),
    "Staged": lambda: fpt.Staged([0.5, -1.0, 2.0], [0, 0.3, 0.31], 1.5, 0.4, 0.2, rate=0.2),
    "Circular": lambda: fpt.Circular(2.0, 2.8, 1.2, 0.2, 0.9, 1.0),
    "CorrelatedRace": lambda: fpt.CorrelatedRace([1.5, 0.5], [1.0, 1.3], -0.6, 0.2),
    "CompetingAccumulators": lambda: fpt.CompetingAccumulators([2.5, 2.0], 1.2, 1.0, 2.0, 0.2),
    "ExGaussian": lambda: fpt.ExGaussian(0.1, 0.08, 0.05, 0.05),
    "StopSignal": lambda: models.stop_signal(
        [0.4, 0.5], 0.06, 0.09, 0.2, 0.03, 0.05, 0.25, 0.1, 0.05
    ),
    "Confidence": lambda: fpt.Confidence(fpt.DDM(1.0, 1.5, 0.4, 0.3), 0.5, [0.5, 1.0], 0.6, 0.5),
    "FractionalBrownian": lambda: fpt.FractionalBrownian(0.4, upper=0.5),
    "GaussianProcess": lambda: fpt.GaussianProcess(brownian, upper=0.5),
}


def test_every_process_of_ours_is_checked():
    assert {name for name in fpt.__all__ if getattr(fpt, name) in declared_classes()} == set(OURS)


@pytest.mark.slow
@pytest.mark.parametrize("name", OURS)
def test_our_processes_agree_with_themselves(name):
    assert extend.check(OURS[name]()) is None


@pytest.mark.slow
def test_the_closed_form_of_a_diffusion_agrees_with_itself():
    assert extend.check(models.linear_collapse(1.0, 1.5, 0.6, 0.45, 0.3)) is None


@extend.process
class Flawed(extend.BaseProcess):
    """An exponential time, with the flaw that it is told to have."""

    rate: float = extend.parameter(extend.POSITIVE)
    flaw: str = extend.setting("")
    choices = (1,)

    def log_density(self, t, choice):
        rate = jax.lax.stop_gradient(self.rate) if self.flaw == "gradient" else self.rate
        return jnp.log(self.rate) - rate * t + 0.01 * (self.flaw == "density")

    def log_tail(self, t, choice, later):
        value = jnp.where(later, -self.rate * t, jnp.log(-jnp.expm1(-self.rate * t)))
        return value - 0.01 * (self.flaw == "mass")

    def draw(self, key, shape):
        key = jax.random.key(1) if self.flaw == "key" else key
        shape = (*shape[:1], *(1 for _ in shape[1:])) if self.flaw == "shape" else shape
        stretch = 1.1 if self.flaw == "draws" else 1
        return jax.random.exponential(key, shape) / self.rate * stretch, 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ("gradient", "the relative gradient in rate"),
        ("density", "an integral of pdf"),
        ("mass", "the total probability"),
        ("draws", "the share of draws"),
        ("key", "draws from different keys are not independent"),
        ("shape", "draws along the last axis are not independent"),
    ],
)
def test_each_kind_of_flaw_is_found(flaw, words):
    with pytest.raises(AssertionError, match=words):
        extend.check(Flawed(2.0, flaw=flaw))


@extend.process
class Relay(extend.BaseProcess):
    """A long passage and then a short one, which together are one passage over their distances."""

    v: float = extend.parameter(extend.POSITIVE)
    reuses_its_key: bool = extend.setting(False)
    choices = (1,)

    def log_density(self, t, choice):
        return fpt.Wald(self.v, 3.005).log_density(t, choice)

    def log_tail(self, t, choice, later):
        return fpt.Wald(self.v, 3.005).log_tail(t, choice, later)

    def draw(self, key, shape):
        keys = (key, key) if self.reuses_its_key else jax.random.split(key)
        first, second = (fpt.Wald(self.v, a) for a in (3.0, 0.005))
        return first.sample(keys[0], shape).time + second.sample(keys[1], shape).time, 1


@pytest.mark.slow
def test_a_wrapper_that_reuses_its_key_is_found():
    assert extend.check(Relay(200.0)) is None
    with pytest.raises(AssertionError, match=r"vary more than cdf says.*one key") as error:
        extend.check(Relay(200.0, reuses_its_key=True))
    # The fault is too small to show at any one time.
    assert "the share of draws" not in str(error.value)


@extend.process
class Unsure(extend.Accumulator):
    """An accumulator that arrives in half of the trials, at the time that a DDM takes."""

    a: float = extend.parameter(extend.POSITIVE)

    def log_never(self):
        return jnp.log(0.5)

    def draw_time(self, key, shape):
        return fpt.DDM(0.0, self.a).sample(key, shape, "rejection").time


@pytest.mark.slow
def test_whether_an_accumulator_arrives_is_independent_of_the_process_that_it_calls():
    time = np.asarray(Unsure(2.0).sample(jax.random.key(0), 40_000).time)
    # Without a drift, the mean time to go a distance of 1 is 1, and its variance is 2/3.
    assert time[time < np.inf].mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 3 / 20_000))


def test_the_base_class_keeps_the_conventions():
    scores = jax.vmap(lambda rate: Flawed(rate).logpdf(np.array([-1.0, 1.0])))(np.array([2.0, -2]))
    np.testing.assert_allclose(scores, [[-np.inf, np.log(2) - 2], [np.nan, np.nan]])
    with pytest.raises(ValueError, match=r"rate must be in \(0, inf\), but is -2"):
        Flawed(-2.0)


def test_mistakes_in_a_declaration_are_named():
    with pytest.raises(ValueError, match=r"give Untyped\.rate a type"):
        extend.process(type("Untyped", (extend.BaseProcess,), {"rate": extend.parameter()}))
    with pytest.raises(ValueError, match="first argument is its range"):
        extend.parameter(1.0)
    with pytest.raises(ValueError, match="'k' is to be free, but is no argument"):
        extend.model(free=["k"])(lambda v: fpt.DDM(v, 1.0))
    with pytest.raises(ValueError, match="has a model named 'DDM' already"):
        extend.model()(type("DDM", (), {}))
