"""Joining the other processes of a job."""

import os
import re
from typing import Any

import jax

from jaxfpt import _checks
from jaxfpt._xla import distributed

# A process that is silent for this many seconds is taken for dead.
_HEARTBEAT = 20


def _launcher() -> str | None:
    """JAX's name for what started this process, if it started others too."""
    if int(os.environ.get("OMPI_COMM_WORLD_SIZE", 1)) > 1:
        # Open MPI 5 no longer tells its processes where the first one is.
        return "ompi" if "OMPI_MCA_orte_hnp_uri" in os.environ else "mpi4py"
    if "SLURM_STEP_NODELIST" in os.environ and int(os.environ.get("SLURM_NTASKS", 1)) > 1:
        return "slurm"
    return "mpi4py" if int(os.environ.get("PMI_SIZE", 1)) > 1 else None


def _is_on_one_machine(launcher: str) -> bool:
    if launcher == "slurm":
        return not re.search(r"[,\[]", os.environ["SLURM_STEP_NODELIST"])
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == os.environ["OMPI_COMM_WORLD_SIZE"]
    return os.environ.get("MPI_LOCALNRANKS") == os.environ["PMI_SIZE"]


def _by_launcher(launcher: str, timeout: int) -> dict[str, Any]:
    """The arguments for `jax.distributed.initialize` under SLURM or MPI."""
    if not (coordinator := os.environ.get("JAX_COORDINATOR_ADDRESS")):
        coordinator = distributed.coordinator_address(launcher, timeout)
        if _is_on_one_machine(launcher):
            coordinator = f"127.0.0.1:{coordinator.rpartition(':')[2]}"
    return {"coordinator_address": coordinator, "cluster_detection_method": launcher}


def _by_hand(coordinator: str | None, processes: int | None, rank: int | None) -> dict[str, Any]:
    """Check a manual launch's arguments, and return those for `jax.distributed.initialize`."""
    if None in (coordinator, processes, rank):
        raise ValueError("give all of coordinator, processes and rank, or none of them")
    host, _, port = str(coordinator).rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"coordinator must be like 'node1:7000', but is {coordinator!r}")
    if host in ("0.0.0.0", "[::]"):
        raise ValueError(
            f"coordinator is {coordinator!r}, which would listen on every interface. Name the "
            f"first process's machine, as in node1:{port}; or localhost:{port} if all run there"
        )
    processes = _checks.count("processes", processes)
    return {
        "coordinator_address": coordinator,
        "num_processes": processes,
        "process_id": _checks.count("rank", rank, 0, processes - 1),
        "cluster_detection_method": "deactivate",
    }


def _connect(options: dict[str, Any], timeout: int) -> None:
    """Start JAX's services, so that none listens on more than the job needs."""
    coordinator = options["coordinator_address"]
    # With this service, JAX would swallow the signal by which a job is cancelled.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        **options,
        # JAX's own default is every interface.
        coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or coordinator,
        initialization_timeout=timeout,
        heartbeat_timeout_seconds=_HEARTBEAT,
    )
    host = coordinator.rpartition(":")[0].strip("[]")
    if host in ("localhost", "::1") or host.startswith("127."):
        distributed.bind_collectives(host)


def join(
    coordinator: str | None,
    processes: int | None,
    rank: int | None,
    devices: int | None,
    timeout: int,
) -> bool:
    """Connect to the job's other processes, if any. Return True if the caller must disconnect."""
    timeout, options = _checks.count("timeout", timeout), {}
    if (coordinator, processes, rank) != (None, None, None):
        options = _by_hand(coordinator, processes, rank)
    try:
        if devices is not None:
            jax.config.update("jax_num_cpu_devices", _checks.count("devices", devices))
        if not options and (launcher := _launcher()) and not jax.distributed.is_initialized():
            options = _by_launcher(launcher, timeout)
        if options:
            _connect(options, timeout)
    except ModuleNotFoundError:
        raise ValueError("this launcher needs mpi4py: pip install mpi4py") from None
    except RuntimeError as error:
        raise ValueError(
            "a Cluster must be made once, before JAX computes anything or makes a key. JAX says: "
            + str(error).split("\n")[0]
        ) from None
    return bool(options)
