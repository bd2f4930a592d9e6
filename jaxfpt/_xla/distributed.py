"""The things about a job of several processes for which JAX has no stable name."""

from functools import partial

import jax
from jax._src import clusters, distributed, xla_bridge
from jax.experimental.multihost_utils import process_allgather
from jaxlib import _jax

__all__ = ["bind_collectives", "coordinator_address", "process_allgather"]


def coordinator_address(launcher: str, timeout: int) -> str:
    """The `"host:port"` at which JAX would put the first process of this launcher's job."""
    detect = clusters.ClusterEnv.auto_detect_unset_distributed_params
    return str(detect(None, None, None, None, launcher, timeout)[0])


def bind_collectives(host: str) -> None:
    """Make Gloo, which passes arrays between CPUs, listen on this address.

    By itself it takes the address of the machine's name, which other machines can reach.
    """
    client = distributed.global_state.client
    if client is not None and jax.config.values["jax_cpu_collectives_implementation"] == "gloo":
        collectives = _jax.make_gloo_tcp_collectives(client, hostname=host)
        make_client = partial(xla_bridge.make_cpu_client, collectives)
        xla_bridge.register_backend_factory("cpu", make_client, fail_quietly=False)
