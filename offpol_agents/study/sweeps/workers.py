"""The pools of workers that run a sweep's jobs: local threads, or a Dask cluster."""

import contextlib
import functools
import os
import pickle
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

import offpol_gym
from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs import scoring
from offpol_agents.engine.jobs.array_cache import ArrayCache
from offpol_agents.engine.jobs.job import Job, Scores
from offpol_agents.study.sweeps import rule_hash
from offpol_agents.study.sweeps.rollouts import replay
from offpol_agents.study.sweeps.rollouts.replay import ReplayJob
from offpol_agents.system import dask_cluster

_AGENTS_FOLDER = Path(__file__).parents[2]  # of the package offpol_agents
_TRAJECTORY_CACHE_BYTES = 2**26  # holds the steps of two or three jobs' runs


def cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def score(job: Job | ReplayJob, stop: NDArray[np.bool_] | None = None) -> Scores:
    """Run a job of either kind in this thread. Setting `stop[0]` from another thread ends it early."""
    return replay.score(job, stop) if isinstance(job, ReplayJob) else scoring.score(job, stop)


class WorkerPool(Protocol):
    """Runs jobs in the background."""

    def capacity(self) -> int:
        """Return how many jobs can run at once. A cluster's capacity may change."""

    def submit(self, job: Job | ReplayJob) -> Future[Scores]:
        """Queue a job."""

    def close(self) -> None:
        """Abandon any unfinished jobs, and release the workers."""


class ThreadPool:
    """A `WorkerPool` of local threads. Kernels release the GIL, so threads use every core and share one compilation."""

    def __init__(self, threads: int) -> None:
        self._executor = ThreadPoolExecutor(threads)
        self._threads = threads
        self._stop = np.zeros(1, dtype=bool)
        self._trajectory_cache = ArrayCache(_TRAJECTORY_CACHE_BYTES)

    def capacity(self) -> int:
        return self._threads

    def submit(self, job: Job | ReplayJob) -> Future[Scores]:
        if isinstance(job, Job):
            job = job._replace(cache=self._trajectory_cache)
        return self._executor.submit(score, job, self._stop)

    def close(self) -> None:
        self._stop[0] = True
        self._executor.shutdown(cancel_futures=True)


class ClusterPool:
    """A `WorkerPool` on a Dask cluster. A job carries its tables and rule, so workers need none of the user's files.

    Args:
        client: a `dask.distributed.Client`, or a scheduler's address.
    """

    def __init__(self, client: object) -> None:
        self._connection = contextlib.ExitStack()
        self._client = self._connection.enter_context(dask_cluster.connect(client))
        self._executor = self._client.get_executor(pure=False)
        if not self._client.nthreads():
            print("The cluster has no workers yet; waiting for some.", file=sys.stderr)

    def capacity(self) -> int:
        return max(2, sum(self._client.nthreads().values()))

    def submit(self, job: Job | ReplayJob) -> Future[Scores]:
        import cloudpickle

        modules = [] if isinstance(job.rule, Program) else rule_hash.user_modules(job.rule)
        with dask_cluster.by_value(modules):
            return self._executor.submit(_score_on_worker, cloudpickle.dumps(job), _installed_code_hash())

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be what failed
            self._executor.shutdown(wait=False)
        self._connection.close()


@functools.cache
def _installed_code_hash() -> str:
    """Hash every source file of both packages, including those in subfolders."""
    folders = [Path(offpol_gym.__file__).parent, _AGENTS_FOLDER]
    paths = [path for folder in folders for path in sorted(folder.rglob("*.py"), key=Path.as_posix)]
    return rule_hash.digest([path.read_text("utf-8") for path in paths])


def _score_on_worker(pickled_job: bytes, expected_code_hash: str) -> Scores:
    if expected_code_hash != _installed_code_hash():
        raise ValueError("a worker has another version of offpol-gym than this machine; install the same on all")
    return score(pickle.loads(pickled_job))


@contextlib.contextmanager
def start(threads: int, client: object) -> Iterator[WorkerPool]:
    """Open a pool on the cluster of `client`, or on threads if that is None, and close it afterwards.

    Raises:
        ConnectionError: if the cluster fails while the pool is open.
    """
    pool: WorkerPool = ThreadPool(threads) if client is None else ClusterPool(client)
    try:
        yield pool
    except Exception as error:
        comes_from_dask = type(error).__module__.startswith(("distributed", "concurrent"))
        if client is not None and comes_from_dask:
            raise ConnectionError(f"the cluster failed ({type(error).__name__}: {error})") from error
        raise
    finally:
        pool.close()
