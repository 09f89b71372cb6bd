"""Split a log into shards, and map and reduce over them, in this process or on a Dask cluster, with one result."""

import functools
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from offpol_agents.evaluation.scan.targets import TargetPolicies
from offpol_agents.logs.log import Log, Part, Piece
from offpol_gym.predictions.logged_steps import Steps

if TYPE_CHECKING:
    from distributed import Client

Total = TypeVar("Total")

_MAX_SHARDS = 32


class Shard:
    """Consecutive parts of a log, which one worker reads.

    Args:
        index: its position among the log's shards.
        parts: some of `Log.parts`.
        cache: keep the steps after the first pass, so that the policies are called only once.
    """

    def __init__(self, index: int, parts: Sequence[Part], cache: bool) -> None:
        self.index = index
        self._parts = parts
        self._cache = cache
        self._steps: list[Steps] | None = None

    def pieces(self, rows: int) -> Iterator[Piece]:
        """Yield the shard's transitions in order, at most `rows` at a time."""
        for part in self._parts:
            yield from part.pieces(rows)

    def steps(self, targets: TargetPolicies, rows: int, recurring: bool) -> Iterator[Steps]:
        """Evaluate the predictions on each piece. Cached steps keep the `rows` of the first call."""
        evaluated = (targets.steps(piece, recurring) for piece in self.pieces(rows))
        if self._cache and self._steps is None:
            self._steps = list(evaluated)
        return evaluated if self._steps is None else iter(self._steps)


class Shards:
    """All the shards of a log.

    Args:
        log: the log to split.
        client: a connected Dask client, or None to work in this process.
        cache: each shard keeps its steps between passes. It has no effect on a cluster.
    """

    def __init__(self, log: Log, client: "Client | None", cache: bool) -> None:
        parts = log.parts()
        size = math.ceil(len(parts) / _MAX_SHARDS)
        groups = [parts[first : first + size] for first in range(0, len(parts), size)]
        self._shards = [Shard(index, group, cache and client is None) for index, group in enumerate(groups)]
        self._client = client

    def __len__(self) -> int:
        return len(self._shards)

    def map(self, work: Callable[..., Total], *arguments: object) -> Iterator[Total]:
        """Yield `work(shard, *arguments)` for every shard, in order."""
        if self._client is None:
            yield from (work(shard, *arguments) for shard in self._shards)
            return
        import cloudpickle

        job = cloudpickle.dumps((work, arguments))  # Dask's own pickling would ignore `dask_cluster.by_value`
        futures = [self._client.submit(_run, job, shard, pure=False) for shard in self._shards]
        while futures:
            yield futures.pop(0).result()

    def reduce(self, work: Callable[..., Total], merge: Callable[[Total, Total], Total], *arguments: object) -> Total:
        """Fold the results of `map` together with `merge`, in the order of the shards."""
        return functools.reduce(merge, self.map(work, *arguments))


def _run(job: bytes, shard: Shard) -> object:
    work, arguments = pickle.loads(job)
    return work(shard, *arguments)
