"""`Cluster`, which spreads sampling and mapped functions over processes and devices."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfpt import _checks
from jaxfpt._checks import Shape
from jaxfpt._xla import threads
from jaxfpt._xla.capture import Function
from jaxfpt.cluster import launch
from jaxfpt.cluster.team import Lost, Team, watching
from jaxfpt.extend.protocol import Passage

# A sample is cut into this many chunks, or into as many more as keeps each under this size.
_CHUNKS, MOST_DRAWS = 64, 2**18


class _Sampler(Protocol):
    """A process that can be sampled, whatever options its `sample` takes. It needs no density."""

    @property
    def sample(self) -> Callable[..., Passage]: ...


def _rows(tree: Any, rank: int, rows: np.ndarray) -> Any:
    """Take these rows of each array, in a process or its options, that has the leading axis."""

    def cut(x: Any) -> Any:
        if isinstance(x, Function):
            return dataclasses.replace(x, own=tuple(map(cut, x.own)))
        return x[rows] if np.ndim(x) == rank and len(x) > 1 else x

    return jax.tree.map(cut, tree, is_leaf=lambda x: isinstance(x, Function))


class Cluster:
    """The devices of every process in a job. Make it first, before JAX computes anything.

    Under `srun` or `mpirun` it finds the other processes; otherwise it is this process alone. Every
    process runs the same program and gets the whole of each result, which does not depend on how
    many there are. Pass it to `fit` as `cluster=`, and close it, or use `with`, when that is done.

    Args:
        coordinator: For a job started by hand, the `"host:port"` where the first process listens.
        processes: How many processes that job has.
        rank: The number of this process in that job, from 0.
        devices: How many CPU devices this process has; by default one, which uses all its cores.
        timeout: How many seconds to wait for the others to start.

    Example:
        >>> with Cluster() as cluster:  # doctest: +SKIP
        ...     result = fpt.fit(trials, {"v": "0 + coh"}, by="subject", cluster=cluster)
    """

    def __init__(
        self,
        coordinator: str | None = None,
        processes: int | None = None,
        rank: int | None = None,
        *,
        devices: int | None = None,
        timeout: int = 300,
    ) -> None:
        self._joined = launch.join(coordinator, processes, rank, devices, timeout)
        team = Team(jax.devices(), jax.process_index(), jax.process_count())
        # This also opens the connections, while all processes are at the same place.
        cores = team.pooled(lambda: {str(team.rank): np.array(threads.cores())})
        team.agree("their numbers of devices", str(jax.local_device_count()))
        self._team, self._closed = team._replace(cores=int(max(cores.values()))), False

    @property
    def rank(self) -> int:
        """This process's number, from 0. Let only process 0 print and save."""
        return self._team.rank

    @property
    def processes(self) -> int:
        """The number of processes in the job."""
        return self._team.processes

    @property
    def devices(self) -> int:
        """The number of devices in all processes together."""
        return len(self._team.devices)

    def __repr__(self) -> str:
        return f"Cluster(rank={self.rank}, processes={self.processes}, devices={self.devices})"

    def close(self) -> None:
        """Wait for the other processes, and disconnect. Each may then go on alone."""
        if self._joined and not self._closed:
            self._team.pooled(dict)
            jax.distributed.shutdown()
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not self._joined or self._closed or error is None:
            self.close()
        elif isinstance(error, Exception) and not isinstance(error, Lost):
            self._closed = True
            self._team.leave(error)
            jax.distributed.shutdown()

    def sample(
        self,
        process: _Sampler,
        key: Array,
        shape: Shape = None,
        *,
        chunk: int | None = None,
        **options: Any,
    ) -> Passage:
        """Draw from a process on all devices, in chunks of the leading axis.

        Args:
            process: A process, such as a `DDM`.
            key: A JAX random key, the same in every process of the job.
            shape: The whole shape of the result; by default that of the parameters.
            chunk: The number of rows in a chunk. Each chunk has its own key, so the draws depend
                on this. By default there are 64 chunks, or more if those would be large.
            **options: Passed to `process.sample`, such as `method`.

        Returns:
            A `Passage` of NumPy arrays, whole in every process.

        Example:
            >>> with Cluster() as cluster:  # doctest: +SKIP
            ...     time, choice = cluster.sample(fpt.DDM(1.0, 2.0), jax.random.key(0), 10**8)
        """
        team, key = team_of(self), _checks.checked_key(key)
        if not (dataclasses.is_dataclass(process) and hasattr(process, "sample")):
            raise ValueError(f"process must be one such as a DDM, but is {process!r:.80}")
        batch = getattr(process, "batch_shape", None)
        fields = vars(process) if batch is None else {"fields": np.broadcast_to(0, batch)}
        whole = _checks.sample_shape(shape, _checks.common_shape(**fields, **options))
        rank = len(whole) + (getattr(process, "accumulators", None) is not None)
        if not whole or not math.prod(whole):
            raise ValueError(f"shape must have draws along a leading axis, but is {whole}")
        length, rest = whole[0], whole[1:]
        usual = min(-(-length // _CHUNKS), max(MOST_DRAWS // math.prod(rest), 1))
        size = usual if chunk is None else min(_checks.count("chunk", chunk), length)
        team.agree("the shape or the key", f"{whole} {size} {jax.random.key_data(key)}")

        def draw(first: int) -> Sequence[np.ndarray]:
            rows = np.minimum(first + np.arange(size), length - 1)
            part, settings = _rows((process, options), rank, rows)
            return part.sample(jax.random.fold_in(key, first // size), (size, *rest), **settings)

        draws: list[np.ndarray] = []
        for results in team.rounds(draw, range(0, length, size), threaded=False):
            for first, parts in results.items():
                _store(draws, parts, first, length)
        return Passage(*draws)  # type: ignore[arg-type]

    def map(self, function: Callable[..., Any], *arguments: Any, chunk: int = 256) -> Any:
        """Compute `jax.vmap(function)(*arguments)`, with its rows spread over all devices.

        Args:
            function: A function of one row of each argument, which JAX can trace.
            *arguments: Arrays, keys or pytrees of them, which share a leading axis.
            chunk: How many rows a device takes at a time.

        Returns:
            What `function` returns, stacked as NumPy arrays, whole in every process.

        Example:
            >>> with Cluster() as cluster:  # doctest: +SKIP
            ...     means = cluster.map(lambda v: fpt.DDM(v, 2.0).mean(), np.linspace(0, 3, 1000))
        """
        team, (leaves, tree) = team_of(self), jax.tree.flatten(arguments)
        lengths = {np.shape(x)[:1] for x in leaves}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            shapes = ", ".join(str(np.shape(x)) for x in leaves) or "none"
            raise ValueError(
                f"the arguments must share a leading axis, but their shapes are {shapes}"
            )
        ((length,),) = lengths
        size = min(_checks.count("chunk", chunk), length) * len(team.devices)
        team.agree("the size of the arguments", f"{length} {size}")
        kinds = [jax.random.key_impl(x) if _checks.is_key(x) else None for x in leaves]
        plain = [np.asarray(jax.random.key_data(x) if _checks.is_key(x) else x) for x in leaves]

        def local(parts: list[Array]) -> Any:
            pairs = zip(parts, kinds, strict=True)
            parts = [
                x if impl is None else jax.random.wrap_key_data(x, impl=impl) for x, impl in pairs
            ]
            mapped = jax.vmap(function)(*jax.tree.unflatten(tree, parts))
            return lax.all_gather(mapped, "rows", tiled=True)

        mesh, split = Mesh(np.array(team.devices), "rows"), PartitionSpec("rows")
        shard = jax.shard_map(mesh=mesh, in_specs=split, out_specs=PartitionSpec(), check_vma=False)
        run = jax.jit(shard(local))

        def sharded(x: np.ndarray) -> Array:
            return jax.make_array_from_callback(x.shape, NamedSharding(mesh, split), x.__getitem__)

        outputs: list[np.ndarray] = []
        for first in range(0, length, size):
            rows = np.minimum(first + np.arange(size), length - 1)
            with watching():
                parts, result = jax.tree.flatten(run([sharded(x[rows]) for x in plain]))
                _store(outputs, list(map(np.asarray, parts)), first, length)
        return jax.tree.unflatten(result, outputs)


def _store(whole: list[np.ndarray], parts: Sequence[np.ndarray], first: int, length: int) -> None:
    """Copy a chunk, less its padding, into the arrays of `whole`, allocating them at first."""
    if not whole:
        whole += [np.empty((length, *part.shape[1:]), part.dtype) for part in parts]
    for array, part in zip(whole, parts, strict=True):
        array[first : first + len(part)] = part[: length - first]


def team_of(cluster: Cluster | None) -> Team:
    """The team of an open cluster, or this process alone for None."""
    if cluster is None:
        return Team.alone()
    if not isinstance(cluster, Cluster):
        raise ValueError(f"cluster must be a jaxfpt.Cluster, but is {cluster!r:.80}")
    if cluster._closed:
        raise ValueError("the cluster is closed")
    return cluster._team
