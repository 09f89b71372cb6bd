"""Split a log into shards, and reduce a function over them, here or on a Dask cluster, with the same result."""

import functools
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from offpol_agents.evaluation.scan.targets import TargetPolicies
from offpol_agents.logs.log import Log, Part, Piece
from offpol_gym.predictions.logged_steps import Steps

Total = TypeVar("Total")

_MAX_SHARDS = 32


class Shard:
    """Consecutive parts of a log.

    Args:
        index: its place among the log's shards.
        parts: from `Log.parts`.
        cache: keep the steps after the first pass, so that the policies are called only once.
    """

    def __init__(self, index: int, parts: Sequence[Part], cache: bool) -> None:
        self.index = index
        self._parts = parts
        self._cache = cache
        self._steps: list[Steps] | None = None

    def pieces(self, rows: int) -> Iterator[Piece]:
        for part in self._parts:
            yield from part.pieces(rows)

    def steps(self, targets: TargetPolicies, rows: int, recurring: bool) -> Iterator[Steps]:
        """The pieces with the predictions applied. Cached steps keep the first call's number of rows."""
        found = (targets.steps(piece, recurring) for piece in self.pieces(rows))
        if self._cache and self._steps is None:
            self._steps = list(found)
        return found if self._steps is None else iter(self._steps)


class Shards:
    """All the shards of a log.

    Args:
        log: the log.
        client: a connected `distributed.Client`, or None to work in this process.
        cache: as for `Shard`. It has no effect on a cluster.
    """

    def __init__(self, log: Log, client: Any, cache: bool) -> None:
        parts = log.parts()
        size = -(-len(parts) // _MAX_SHARDS)
        groups = [parts[first : first + size] for first in range(0, len(parts), size)]
        self._shards = [Shard(index, group, cache and client is None) for index, group in enumerate(groups)]
        self._client = client

    def __len__(self) -> int:
        return len(self._shards)

    def map(self, work: Callable[..., Total], *arguments: Any) -> Iterator[Total]:
        """`work(shard, *arguments)` for every shard, in order."""
        if self._client is None:
            yield from (work(shard, *arguments) for shard in self._shards)
            return
        import cloudpickle

        job = cloudpickle.dumps((work, arguments))  # Dask's own pickling would ignore `clusters.by_value`
        futures = [self._client.submit(_run, job, shard, pure=False) for shard in self._shards]
        while futures:
            yield futures.pop(0).result()

    def reduce(self, work: Callable[..., Total], merge: Callable[[Total, Total], Total], *arguments: Any) -> Total:
        """The results of `map`, merged in order."""
        return functools.reduce(merge, self.map(work, *arguments))


def _run(job: bytes, shard: Shard) -> Any:
    work, arguments = pickle.loads(job)
    return work(shard, *arguments)
