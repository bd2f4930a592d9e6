import gc
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import jaxfpt as fpt

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects, and records where each operation was written. Both cost time.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--unoptimised",
        action="store_true",
        help="compile the quick tests without optimisation, as the slow ones are",
    )
    parser.addoption("--pinned", action="store_true", help="keep each worker on a core of its own")


def pytest_configure(config):
    # Workers inherit this. On busy cores, OpenBLAS's threads only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and config.getoption("--pinned"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])


@pytest.fixture(autouse=True, scope="session")
def _spare_the_users_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled loop is mapped into memory, and Linux allows a process about 65,000 maps."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Unoptimised code compiles in a third of the time, and runs in three times the time."""
    marks = {mark.name for mark in request.node.iter_markers()}
    before = jax.config.values["jax_disable_most_optimizations"]
    wanted = "slow" in marks or request.config.getoption("--unoptimised")
    jax.config.update("jax_disable_most_optimizations", wanted and "optimised" not in marks)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def real_data():
    """The folder of published experiments, which are not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXFPT_DATA", default))
    if not folder.is_dir():
        pytest.skip("the published data sets are absent: set JAXFPT_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def trials():
    """v = 4 coh, a = 1.2 (speed) or 1.8 (care), t0 = 0.3, in two people of unequal size."""
    rng = np.random.default_rng(0)
    coh, instruction = rng.choice([0.1, 0.3, 0.5], 1000), rng.choice(["speed", "care"], 1000)
    model = fpt.DDM(4 * coh, np.where(instruction == "speed", 1.2, 1.8), t0=0.3)
    time, choice = map(np.asarray, model.sample(jax.random.key(0)))
    person = np.where(np.arange(1000) % 5, "bo", "al")
    return pd.DataFrame(
        {"person": person, "coh": coh, "instruction": instruction, "rt": time, "choice": choice}
    )


@pytest.fixture(scope="session")
def experiment():
    """The file `trials.csv` of the manual, and the table `trials` of the docstrings."""
    subject, coh = np.repeat(np.arange(6), 300), np.resize([0.1, 0.2, 0.4], 1800)
    model = fpt.DDM((4 + subject / 3) * coh, 1.2 + subject / 10, t0=0.35 - subject / 50)
    time, choice = map(np.asarray, model.sample(jax.random.key(0)))
    return pd.DataFrame({"subject": subject, "coh": coh, "rt": time, "choice": choice})
