"""Compiled code on disk, which must save a later process its tracing, and never be stale."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfpt as fpt
from jaxfpt import extend
from jaxfpt._xla import cache, compiling


def stored(folder):
    return sorted(x for x in folder.rglob("programs/*") if x.stat().st_size > 1000)


RANDOM = np.random.default_rng(0)
TRIALS = pd.DataFrame(
    {"rt": 0.3 + RANDOM.wald(0.5, 1.5, 200), "choice": (RANDOM.random(200) < 0.75) * 1}
)
PROGRAM = """
import sys
import pandas as pd
import jaxfpt as fpt

{before}
fitted = fpt.fit(pd.read_csv(sys.argv[1]), model={model}, lapse=0)
print(fitted.loglik)
"""


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """Fit as a new process would. This gives the log-likelihood, and whether it compiled."""
    monkeypatch.setattr(cache, "_default_folder", lambda: tmp_path)
    monkeypatch.setattr(fpt, "_imported_at", np.inf)
    saved, save = [], cache.save
    monkeypatch.setattr(cache, "save", lambda *x: saved.append(save(*x)))

    def fit(*arguments, **options):
        saved.clear()
        compiling._program.cache_clear()
        return fpt.fit(TRIALS, *arguments, **{"lapse": 0, **options}).loglik, bool(saved)

    return fit


def test_a_stored_program_gives_the_same_bits_and_a_damaged_one_is_replaced(fit, tmp_path):
    loglik, compiled = fit()
    assert compiled
    assert fit() == (loglik, False)
    (entry,) = stored(tmp_path)
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    assert [fit(), fit()] == [(loglik, True), (loglik, False)]


def test_a_folder_that_cannot_be_used_changes_no_result(fit, tmp_path):
    (tmp_path / "programs").touch()
    assert fit() == fit() == (pytest.approx(fpt.fit(TRIALS, lapse=0).loglik), True)


@pytest.mark.slow
def test_no_change_of_model_gives_a_stale_hit(fit):
    def scaled(factor):
        @extend.model(free=("v", "a", "t0"), parameters=extend.parameters_of(fpt.DDM))
        def own(v, a, t0):
            return fpt.DDM(v, a, 0.5 * factor, t0)

        return own

    fits = [
        fit,
        partial(fit, {"w": "1"}),
        partial(fit, {"sv": "1"}),
        partial(fit, {"a": fpt.Free("1", link="log")}),
        partial(fit, lapse="auto"),
        partial(fit, objective="quantile"),
        lambda: fit(model=scaled(0.8)),
        lambda: fit(model=scaled(0.9)),
    ]
    first = [call() for call in fits]
    assert all(compiled for _, compiled in first)
    assert first[-1][0] == pytest.approx(fpt.fit(TRIALS, {"w": 0.45}, lapse=0).loglik)
    assert [call() for call in fits] == [(loglik, False) for loglik, _ in first]


def test_two_models_that_read_different_columns_are_told_apart(fit):
    trials = TRIALS.assign(x=1.0, y=-2.0)
    models = (lambda k, a, x, y: fpt.DDM(k * x, a)), (lambda k, a, x, y: fpt.DDM(k * y, a))
    params = {"k": fpt.Free(init=0.1), "a": fpt.Free(low=0, init=2)}
    of_x, of_y = (fpt.fit(trials, params, x, lapse=0).table["estimate"][0] for x in models)
    assert of_x == pytest.approx(-2 * of_y, rel=1e-4)


def test_two_models_that_close_over_different_arrays_are_told_apart(fit):
    def model_of(table):
        return lambda k, a, x: fpt.DDM(k * jnp.interp(x, np.arange(500.0), table), a)

    params = {"k": fpt.Free(init=0.1), "a": fpt.Free(low=0, init=2)}
    one, two = (
        fpt.fit(TRIALS.assign(x=1.0), params, model_of(table), lapse=0).table["estimate"][0]
        for table in (np.arange(500.0), 2 * np.arange(500.0))
    )
    assert one == pytest.approx(2 * two, rel=1e-4)


def test_each_version_setting_and_source_has_its_own_key(monkeypatch):
    keys = [cache.key_of("program"), cache.key_of("another")]
    with jax.default_matmul_precision("bfloat16"):
        keys.append(cache.key_of("program"))
    for change in (
        partial(monkeypatch.setattr, jax, "__version__", "0"),
        partial(monkeypatch.setattr, cache.jaxlib, "__version__", "0"),
        partial(monkeypatch.setenv, "XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        partial(monkeypatch.setattr, cache, "_source_digest", lambda: "other"),
    ):
        change()
        keys.append(cache.key_of("program"))
    assert len(set(keys)) == len(keys)


def test_source_that_changed_after_the_import_matches_nothing(monkeypatch):
    digest = cache._source_digest.__wrapped__
    monkeypatch.setattr(fpt, "_imported_at", np.inf)
    assert digest() == digest()
    monkeypatch.setattr(fpt, "_imported_at", 0)
    assert digest() != digest()


def in_a_process(folder, before="", model="fpt.DDM", **variables):
    TRIALS.to_csv(folder / "trials.csv", index=False)
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "XDG_CACHE_HOME": str(folder)}
    program = PROGRAM.format(before=before, model=model)
    done = subprocess.run(
        [sys.executable, "-c", program, folder / "trials.csv"],
        env=environment | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache with XDG_CACHE_HOME")
@pytest.mark.parametrize("model", ["fpt.DDM", "fpt.models.exponential_collapse"])
def test_a_later_process_loads_the_program_by_default(tmp_path, model):
    loglik = in_a_process(tmp_path, model=model)
    before = stored(tmp_path)
    assert before
    refuse = "from jaxfpt.fitting import loss; loss.loss = None"
    assert in_a_process(tmp_path, refuse, model) == loglik
    assert stored(tmp_path) == before


@pytest.mark.slow
def test_the_cache_can_be_moved_or_turned_off(tmp_path):
    in_a_process(tmp_path, JAX_ENABLE_COMPILATION_CACHE="false")
    assert not stored(tmp_path)
    in_a_process(tmp_path, f"fpt.enable_cache({str(tmp_path / 'own')!r})")
    assert stored(tmp_path / "own") == stored(tmp_path) != []


def test_a_folder_that_cannot_be_made_is_named(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert fpt.enable_cache(tmp_path / "file" / "cache") is None
    assert str(tmp_path / "file" / "cache") in caplog.text
