"""Run an update rule along streams of transitions."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents.core.method import Method
from offpol_agents.core.problem import NARROW
from offpol_agents.core.stepper import Stepper
from offpol_agents.core.trace_store import Frame, Stream
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.features import SparseVector, Vector
from offpol_agents.rules.base import layout_of
from offpol_gym.checks import Array

_NO_FEATURES = SparseVector([], 1)


class RuleRunner:
    """A rule with its state: one set of weights, and eligibility traces for each stream.

    Args:
        method: the rule.
        params: its checked parameters.

    Attributes:
        steps: how many it has taken.
        streams: each stream's traces, by its index.
        store: the weights, once `allocate` has been called.
    """

    def __init__(self, method: Method, params: dict[str, Any]) -> None:
        self.method = method
        self.params = params
        self.stepper = Stepper(method, params)
        self.steps = 0
        self.streams: dict[int, Stream] = {}
        self.store: WeightStore

    def allocate(self, count: int, size: int) -> None:
        """Make zero weights for `count` predictions and `size` features."""
        self.store = WeightStore(layout_of(self.method.rule), count, size, None)

    def stream(self, index: int) -> Stream:
        """A stream's traces, which start at zero."""
        if index not in self.streams:
            self.streams[index] = Stream(layout_of(self.method.rule))
        return self.streams[index]

    def reset(self, stream: int) -> None:
        """Clear a stream's traces, for a new episode."""
        self.stream(stream).clear()

    @contextlib.contextmanager
    def temporary_streams(self) -> Iterator[None]:
        """Use new streams inside the block, and go back to the present ones after it."""
        streams = self.streams
        self.streams = {}
        try:
            yield
        finally:
            self.streams = streams

    def is_sparse_step(self, x: Vector, x_next: Vector | None) -> bool:
        """Whether a step can skip the features that are in neither x, x′ nor a trace."""
        is_sparse = isinstance(x, SparseVector) and not isinstance(x_next, np.ndarray)
        return is_sparse and self.store.size > NARROW and self.stepper.inactive_feature_updates is not None

    def step(
        self, stream: Stream, x: Vector, x_next: Vector | None, signals: Array
    ) -> tuple[Frame, NDArray[np.bool_] | None]:
        """Apply the rule to one transition.

        Args:
            stream: the traces to use and update.
            x: the state's features.
            x_next: the next state's, or None on termination.
            signals: the step's, as in `offpol_agents.signals`.

        Returns:
            The features that the step worked on, and which predictions have diverged, or None if surely none has.
        """
        stepper = self.stepper
        store = self.store
        alpha = stepper.alpha(self.steps) if stepper.scheduled else None
        frame = self._sparse_frame(stream, x, x_next) if self.is_sparse_step(x, x_next) else None
        if frame is None:
            if store.scaled:
                store.stop_scaling()
            frame = stream.dense_frame(np.asarray(x), np.zeros(len(x)) if x_next is None else np.asarray(x_next))

        unscaled = store.unscale(frame.rows) if frame.rows is not None and store.scaled else None
        try:
            may_have_diverged = stepper.step(store, stream, frame, signals, alpha, self.steps)
            diverged = store.find_diverged(frame.rows) if may_have_diverged else None
        finally:
            if unscaled is not None:
                store.rescale(unscaled)
        stream.previous = signals
        stream.age += 1
        self.steps += 1
        return frame, diverged

    def _sparse_frame(self, stream: Stream, x: Any, x_next: Any) -> Frame:
        store = self.store
        if self.stepper.inactive_feature_updates and not store.scaled:
            store.start_scaling(self.stepper.inactive_feature_updates)
        return stream.sparse_frame(x, _NO_FEATURES if x_next is None else x_next, store, self.stepper.gather)
