"""`Batched`, which marks a function that takes many observations at once."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from offpol_gym.distributions import Gaussian
from offpol_gym.predictions.codes import Code, CodeArray, WordAware


# It is a `partial` so that the env copier and the hash of a sweep look at the function inside.
class Batched(functools.partial[Any]):
    """A function of many observations at once, to use as a policy, a behavior, an interest or features.

    On a log it is called with thousands of observations, which makes a model many times faster than calling it row by
    row. Where only one is at hand, as in an env, it is called with a batch of one.

    >>> policy = Batched(lambda obs: np.eye(2)[1 * (obs[:, 0] > 0)])
    >>> policy(np.array([0.5, -1.0]))
    array([0., 1.])

    Args:
        function: takes an array whose first axis is n observations, or for a `Dict` space a dict of such arrays. It
            returns n results: for a policy, (n, A) probabilities, n actions, a list of n distributions, or a
            `Gaussian` whose mean has n rows.
    """

    def __new__(cls, function: Callable[[Any], Any]) -> Batched:
        """Check that `function` can be called."""
        if not callable(function):
            raise ValueError(f"Batched takes a function of many observations, got {function!r:.100}")
        return super().__new__(cls, _call, function.args[0] if isinstance(function, Batched) else function)

    def __call__(self, obs: Any) -> Any:
        """Return the result for one observation."""
        return results_of(self, [obs])[0]

    def __repr__(self) -> str:
        return f"Batched({self.args[0]!r})"


class FrameRows(Sequence[Any]):
    """The rows of a DataFrame, as series that keep the labels of its columns."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: Any) -> Any:
        return FrameRows(self.frame.iloc[rows]) if isinstance(rows, slice) else self.frame.iloc[rows]


def results_of(batched: Batched, observations: Sequence[Any]) -> Any:
    """Call the function once for some observations, and return an array or a list with the result for each."""
    count = len(observations)
    if not count:
        return []
    results = _split(_call(batched.args[0], observations))
    if count == 1 and (results is None or len(results) != 1):
        # Many models squeeze a batch of one. The new size differs from the result's, which may be a constant.
        count = 2 if results is None else len(results) + 1
        results = _split(_call(batched.args[0], [observations[0]] * count))
    if results is None or len(results) != count:
        found = "no sequence" if results is None else len(results)
        raise ValueError(f"a Batched function must return a result for each observation, and gave {found} for {count}")
    return results[: len(observations)]


def _call(function: Callable[[Any], Any], observations: Sequence[Any]) -> Any:
    if not isinstance(observations[0], Code):
        return function(_stack(observations))
    # An array of objects keeps the words through any library, but it can't serve as an index.
    with contextlib.suppress(Exception):
        return WordAware(function)(np.array(observations, object))
    return WordAware(function)(CodeArray.of(observations))


def _stack(observations: Sequence[Any]) -> Any:
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: _stack([obs[key] for obs in observations]) for key in first}
    if isinstance(first, tuple) and any(np.ndim(part) or isinstance(part, Mapping | str) for part in first):
        return tuple(_stack(parts) for parts in zip(*observations, strict=True))
    return np.array(observations)


def _split(output: Any) -> Any:
    """Return a function's output as something to index by observation, or None if it has no such axis."""
    if isinstance(output, Gaussian):
        means, stds = np.broadcast_arrays(output.mean, output.std)
        return list(map(Gaussian, means, stds)) if means.ndim else None
    if isinstance(output, Mapping):  # a column for each action
        columns = np.broadcast_arrays(*map(np.atleast_1d, output.values()))
        return [dict(zip(output, row, strict=True)) for row in zip(*columns, strict=True)]
    if hasattr(output, "columns") and hasattr(output, "iloc"):
        return FrameRows(output)
    if hasattr(output, "tocsr"):
        matrix = output.tocsr()
        return [matrix[row : row + 1] for row in range(matrix.shape[0])]
    if isinstance(output, list | tuple):
        return output
    if hasattr(output, "detach"):
        output = output.detach().cpu()
        output = output.double() if output.is_floating_point() else output
    array = np.asarray(output)
    return array if array.ndim else None
