"""Where jobs run: threads here, or a dask cluster."""

import contextlib
import functools
import os
import pickle
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import offpol_gym
from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs import scoring
from offpol_agents.engine.jobs.array_cache import Memo
from offpol_agents.engine.jobs.job import Job, Scores
from offpol_agents.study.sweeps import fingerprint
from offpol_agents.study.sweeps.rollouts import replay
from offpol_agents.study.sweeps.rollouts.replay import Replay
from offpol_agents.system import dask_cluster

_MEMO_BYTES = 2**26  # holds the steps of two or three jobs' runs


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def score(job: Job | Replay, stop: NDArray[np.bool_] | None = None) -> Scores:
    return replay.score(job, stop) if isinstance(job, Replay) else scoring.score(job, stop)


class Threads:
    """Kernels release the GIL, so threads use every core and share one compilation."""

    def __init__(self, threads: int) -> None:
        self._pool, self._threads, self._stop = ThreadPoolExecutor(threads), threads, np.zeros(1, dtype=bool)
        self._memo = Memo(_MEMO_BYTES)

    def capacity(self) -> int:
        return self._threads

    def submit(self, job: Job | Replay) -> "Future[Scores]":
        return self._pool.submit(score, job._replace(memo=self._memo) if isinstance(job, Job) else job, self._stop)

    def close(self) -> None:
        self._stop[0] = True
        self._pool.shutdown(cancel_futures=True)


@functools.cache
def _installed_code() -> str:
    """A hash of both packages' source."""
    folders = [Path(offpol_gym.__file__).parent, Path(__file__).parents[2]]
    paths = [path for folder in folders for path in sorted(folder.rglob("*.py"), key=Path.as_posix)]
    return fingerprint.digest([path.read_text("utf-8") for path in paths])


def _score_remotely(payload: bytes, code: str) -> Scores:
    if code != _installed_code():
        raise ValueError("a worker has another version of offpol-gym than this machine; install the same on all")
    return score(pickle.loads(payload))


class Cluster:
    """A job carries its own tables and rule, so workers need no access to the user's files."""

    def __init__(self, client: Any) -> None:
        self._connection = contextlib.ExitStack()
        self._client = self._connection.enter_context(dask_cluster.connect(client))
        self._executor = self._client.get_executor(pure=False)
        if not self._client.nthreads():
            print("The cluster has no workers yet; waiting for some.", file=sys.stderr)

    def capacity(self) -> int:
        return max(2, sum(self._client.nthreads().values()))

    def submit(self, job: Job | Replay) -> "Future[Scores]":
        import cloudpickle

        modules = [] if isinstance(job.rule, Program) else fingerprint.user_modules(job.rule)
        with dask_cluster.by_value(modules):
            return self._executor.submit(_score_remotely, cloudpickle.dumps(job), _installed_code())

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be what failed
            self._executor.shutdown(wait=False)
        self._connection.close()


@contextlib.contextmanager
def start(threads: int, client: Any) -> Iterator[Threads | Cluster]:
    workers = Threads(threads) if client is None else Cluster(client)
    try:
        yield workers
    except Exception as error:
        lost = type(error).__module__.startswith(("distributed", "concurrent"))
        if client is None or not lost:
            raise
        raise ConnectionError(f"the cluster failed ({type(error).__name__}: {error})") from error
    finally:
        workers.close()
