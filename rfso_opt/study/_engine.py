"""Run independent jobs on Dask: on this machine's threads, or on a cluster.

Results always come back to this process, so workers need no shared disk.
"""

import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from rfso_opt._core.errors import InputError, RfsoError, listing, warn
from rfso_opt._core.limits import cores, whole_number
from rfso_opt._core.progress import track
from rfso_opt._core.version import __version__

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Shared:
    """A value that jobs need: equal ones are computed once, and freed after their last job."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Job:
    """`function` is called with the values of `needs`. `size` is its share of the progress."""

    function: Callable[..., Any]
    needs: tuple[Shared, ...] = ()
    size: int = 1


@dataclass(frozen=True)
class Failure:
    reason: str


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's value, or a `Failure`: one job's error must not end the others."""
    for argument in arguments:
        if isinstance(argument, Failure):
            return argument
    try:
        return function(*arguments)
    except RfsoError as error:
        return Failure(str(error))
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


Collect = Callable[[int, Any], None]


@dataclass(frozen=True)
class Engine:
    workers: int | None = None
    scheduler: str | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("give workers (this machine) or a scheduler (a cluster), not both")
        if self.workers is not None:
            whole_number("workers", self.workers, high=1024)

    def run(self, label: str, jobs: Mapping[int, Job], collect: Collect, done: int = 0) -> None:
        """Call `collect(index, value or Failure)` as each job ends, perhaps on several threads."""
        run = uuid.uuid4().hex
        shared: dict[Shared, tuple[str, int]] = {}
        graph: dict[Any, Any] = {}
        for index, job in jobs.items():
            for need in job.needs:
                if need not in shared:
                    shared[need] = f"shared-{run}", len(shared)
                    graph[shared[need]] = (partial(attempt, need.function, *need.arguments),)
            graph[f"job-{run}", index] = partial(attempt, job.function), *map(shared.get, job.needs)
        total = done + sum(job.size for job in jobs.values())
        with track(label, total, done=done, show=self.progress) as advance:

            def finish(index: int, value: Any) -> None:
                collect(index, value)
                advance(jobs[index].size)

            keys = [(f"job-{run}", index) for index in jobs]
            if keys and self.scheduler is not None:
                _on_cluster(self.scheduler, graph, keys, finish)
            elif keys:
                _on_threads(int(self.workers or cores()), graph, keys, finish)


def _on_threads(workers: int, graph: dict[Any, Any], keys: list[Any], finish: Collect) -> None:
    import dask.threaded

    sinks = {("collect", key[1]): (partial(finish, key[1]), key) for key in keys}
    with ThreadPoolExecutor(workers) as pool:
        dask.threaded.get(graph | sinks, list(sinks), pool=pool)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs the cluster extra: pip install '.[cluster]'") from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _check_workers(client: Any) -> None:
    def version() -> str:  # Nested, so that it travels whole to workers that lack the package.
        try:
            from rfso_opt._core.version import __version__ as installed
        except ImportError:
            return "no rfso-opt"
        return installed

    versions = client.run(version)
    if not versions:
        warn("the scheduler has no workers yet; waiting for some")
    if others := [
        f"{worker} has {found}" for worker, found in versions.items() if found != __version__
    ]:
        raise InputError(f"every worker needs rfso-opt {__version__}, but {listing(others, 3)}")


def _on_cluster(address: str, graph: dict[Any, Any], keys: list[Any], finish: Collect) -> None:
    with _connect(address) as client:
        from distributed import KilledWorker, as_completed

        _check_workers(client)
        for future in as_completed(client.get(graph, keys, sync=False), loop=client.loop):
            # Dask computes again whatever a lost worker held; `result` waits for that.
            try:
                value = future.result()
            except KilledWorker:
                value = Failure("every worker that tried this job died; it may need more memory")
            except BaseException as error:
                if isinstance(error, KeyboardInterrupt):
                    raise
                raise RfsoError(
                    f"the cluster at {address} failed ({type(error).__name__}: {error}); run the "
                    "same command again to go on from what is finished"
                ) from error
            finish(future.key[1], value)
            future.release()
