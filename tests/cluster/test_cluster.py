import filecmp
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import pytest
import scipy.stats
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import jaxfpt as fpt
from jaxfpt.cli.main import cli
from jaxfpt.cluster import launch, team
from jaxfpt.cluster.team import Team
from jaxfpt.fitting import batches, estimation
from tests.cluster import program

KEY, PATIENCE = jax.random.key(0), 240
SIMULATE = ["-m", "jaxfpt", "simulate", "--model", "wald", "-p", "v=1", "-p", "a=1"]


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def start(tmp_path):
    started = []

    def run(*arguments, **environment):
        root = str(Path(fpt.__file__).parents[1])
        environment = {
            **os.environ,
            "PYTHONPATH": root,
            "XDG_CACHE_HOME": str(tmp_path),
            **environment,
        }
        command = [sys.executable, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes))
        return started[-1]

    yield run
    for process in started:
        process.kill()
        process.communicate()


def succeed(*processes):
    outputs = []
    for process in processes:
        output, errors = process.communicate(timeout=PATIENCE)
        assert process.returncode == 0, errors
        outputs.append(output)
    return outputs


@pytest.fixture(scope="module")
def alone():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "_MOST_GROUPS", 2)
        return program.work(fpt.Cluster())


def test_one_process_gives_draws_scores_and_fits_that_are_right(alone):
    drifts, times = np.linspace(0.5, 2, 11), alone["time"]
    assert len(np.unique(times)) == times.size
    assert (
        scipy.stats.kstest(
            scipy.stats.invgauss(1 / drifts[:, None]).cdf(times).ravel(), "uniform"
        ).pvalue
        > 0.01
    )
    assert_allclose(
        alone["scores"], scipy.stats.invgauss(1 / drifts[:, None]).logpdf(times[0]).sum(1)
    )
    assert_allclose(
        alone["estimates"][1::2, 0] / alone["estimates"][::2, 0], times.mean(1), rtol=1e-5
    )


@pytest.mark.slow
def test_two_processes_of_two_devices_give_the_same_bits_as_one(alone, start, address, tmp_path):
    succeed(*[start(program.__file__, rank, address, 2, rank, DEVICES="2") for rank in (0, 1)])
    for rank in (0, 1):
        found = np.load(tmp_path / f"{rank}.npz")
        assert found["size"].tolist() == [2, 4]
        for name, expected in alone.items():
            assert_array_equal(found[name], expected)


@pytest.mark.slow
def test_under_slurm_the_first_process_alone_writes_what_one_would(start, address, tmp_path):
    job = {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "2", "SLURM_STEP_NODELIST": "localhost"}
    job |= {"JAX_COORDINATOR_ADDRESS": address}
    flags = [*SIMULATE, "-n", "600000", "--cluster", "auto", "-o"]
    both = [start(*flags, f"{i}.csv", **job, SLURM_PROCID=i, SLURM_LOCALID=i) for i in "01"]
    assert succeed(*both) == ["", ""]
    assert not (tmp_path / "1.csv").exists()
    succeed(start(*flags[:-3], "-o", "alone.csv"))
    assert filecmp.cmp(tmp_path / "0.csv", tmp_path / "alone.csv", shallow=False)


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_process_dies_the_other_ends_and_says_why(start, address, tmp_path, victim):
    flags = [*SIMULATE, "-n", 10**9, "-o", "out.csv", "--cluster"]
    processes = [start(*flags, f"{address},2,{rank}") for rank in (0, 1)]
    deadline = time.monotonic() + PATIENCE
    while not any(x.stat().st_size for x in tmp_path.glob(".*.part")):
        assert time.monotonic() < deadline
        assert processes[0].poll() is None
        time.sleep(0.1)
    processes[victim].kill()
    errors = processes[1 - victim].communicate(timeout=PATIENCE)[1]
    assert processes[1 - victim].returncode != 0
    assert "has died" in errors or "another task died" in errors
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.slow
def test_bad_input_in_one_process_stops_both_with_its_cause(start, address, tmp_path, trials):
    trials.drop(columns="person").to_csv(tmp_path / "0.csv", index=False)
    processes = [
        start("-m", "jaxfpt", "fit", f"{i}.csv", "--cluster", f"{address},2,{i}") for i in "01"
    ]
    for process in processes:
        assert "1.csv" in process.communicate(timeout=PATIENCE)[1]
        assert process.returncode == 1


@pytest.mark.slow
def test_a_fit_that_was_stopped_resumes_from_the_groups_it_finished(trials, tmp_path, monkeypatch):
    trials = trials.drop(columns="person").assign(block=trials.index // 50)
    path, fitted = tmp_path / "checkpoint", []
    monkeypatch.setattr(batches, "_MOST_GROUPS", 1)
    monkeypatch.setattr("jaxfpt._xla.threads.cores", lambda: 1)
    whole, original = fpt.fit(trials, by="block"), estimation._fit

    def counted(*arguments):
        fitted.append(1)
        if len(fitted) == 10:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(estimation, "_fit", counted)
    with pytest.raises(KeyboardInterrupt):
        fpt.fit(trials, by="block", checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])
    for _ in range(2):
        assert fpt.fit(trials, by="block", checkpoint=path).to_json() == whole.to_json()
        assert len(fitted) == 10 + 20 - 7
    kept = path.read_bytes()
    for other in (
        {"trials": trials.assign(rt=trials["rt"] + 0.01)},
        {"trials": trials, "lapse": 0.1},
    ):
        with pytest.raises(ValueError, match="not a checkpoint of this fit"):
            fpt.fit(**other, by="block", checkpoint=path)
    assert path.read_bytes() == kept


@pytest.mark.slow
def test_closures_keys_and_pytrees_are_cut_into_chunks():
    cluster, heights, keys = fpt.Cluster(), np.array([0.1, 1.0, 10.0]), jax.random.split(KEY, 5)
    process = fpt.Diffusion(lambda x, t: heights + 0 * x, 1e-3, upper=1.0)
    time, _ = cluster.sample(process, KEY, chunk=2, method="euler", dt=1e-3)
    assert_allclose(time, 1 / heights, rtol=0.02)
    found = cluster.map(lambda x: {"u": jax.random.uniform(x["key"])}, {"key": keys}, chunk=2)
    assert_array_equal(found["u"], jax.vmap(jax.random.uniform)(keys))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fpt.Cluster("127.0.0.1:1"), "give all of"),
        (lambda: fpt.Cluster("127.0.0.1", 2, 0), "must be like"),
        (lambda: fpt.Cluster("127.0.0.1:1", 2, 2), "rank must be"),
        (lambda: fpt.Cluster("0.0.0.0:1", 2, 2), "every interface"),
        (lambda: fpt.Cluster(devices=3), "before JAX computes anything"),
        (lambda: fpt.Cluster().map(np.add, np.ones(2), np.ones(3)), "share a leading axis"),
        (lambda: fpt.Cluster().sample(fpt.DDM(1, 1), KEY), "along a leading axis"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


SLURM = {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
OPEN_MPI = {
    "OMPI_MCA_orte_hnp_uri": "4096.0;tcp://192.0.2.7:5000",
    "OMPI_COMM_WORLD_SIZE": "2",
    "OMPI_COMM_WORLD_RANK": "0",
    "OMPI_COMM_WORLD_LOCAL_RANK": "0",
}


@pytest.mark.parametrize(
    ("environment", "by_hand", "expected"),
    [
        (SLURM | {"SLURM_STEP_NODELIST": "node-7"}, None, "127.0.0.1:61441"),
        (SLURM | {"SLURM_STEP_NODELIST": "node[07-08]"}, None, "node07:61441"),
        (SLURM | {"SLURM_STEP_NODELIST": "one,other"}, None, "one:61441"),
        (OPEN_MPI | {"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, None, "127.0.0.1:61441"),
        (OPEN_MPI | {"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}, None, "192.0.2.7:61441"),
        ({}, "node1:7000", "node1:7000"),
        ({}, "localhost:7000", "localhost:7000"),
    ],
)
def test_the_coordinator_listens_on_one_address(environment, by_hand, expected, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", initialize := Mock())
    monkeypatch.setattr(os, "environ", environment)
    launch.join(*((by_hand, 2, 0) if by_hand else (None, None, None)), None, 1)
    given = initialize.call_args.kwargs
    assert given["coordinator_bind_address"] == given["coordinator_address"] == expected


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads its own sockets from /proc")
def test_every_service_of_a_job_on_one_machine_listens_on_its_loopback_address(start, address):
    """The address is not the usual one, for which the machine's own name may stand."""
    code = """
import os, socket, sys
import jaxfpt as fpt
with fpt.Cluster(sys.argv[1], 2, int(sys.argv[2])):
    for entry in list(os.scandir("/proc/self/fd")):
        if os.path.exists(entry) and os.readlink(entry).startswith("socket:"):
            with socket.socket(fileno=os.dup(int(entry.name))) as end:
                if end.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                    print("listening", end.getsockname()[0].removeprefix("::ffff:"))
"""
    address = address.replace("127.0.0.1", "127.0.0.2")
    printed = "".join(succeed(*[start("-c", code, address, rank) for rank in (0, 1)]))
    # The coordinator, and Gloo in each process.
    assert re.findall(r"listening (\S+)", printed) == ["127.0.0.2"] * 3


def test_simulate_compares_the_choices_between_processes(monkeypatch):
    agree = Mock(side_effect=ValueError("stop before any work"))
    monkeypatch.setattr(Team, "agree", agree)
    monkeypatch.setattr(jax.random, "key", Mock())
    for value in ("a,b", "b,a", "a,b"):
        CliRunner().invoke(cli, ["simulate", "--choices", value])
    first, other, again = agree.call_args_list
    assert first == again != other


@pytest.mark.parametrize("closed_before_the_error", [False, True])
def test_a_cluster_that_an_error_ends_is_shut_down_once(closed_before_the_error, monkeypatch):
    shutdown = Mock()
    monkeypatch.setattr(launch, "join", Mock(return_value=True))
    monkeypatch.setattr(team, "tell", Mock())
    monkeypatch.setattr(jax.distributed, "shutdown", shutdown)
    cluster = fpt.Cluster()
    if closed_before_the_error:
        cluster.close()
    with pytest.raises(KeyError), cluster:
        raise KeyError
    cluster.close()
    shutdown.assert_called_once()
