"""What a model must offer in order to learn from any source of transitions."""

from collections.abc import Sequence
from typing import Protocol

from offpol_agents.features import Vector
from offpol_gym.checks import Array


class TransitionSink(Protocol):
    """Whatever takes transitions in order: a model that learns from them, or a buffer that stores them.

    A *stream* is one sequence of episodes, such as those of one env in a vector env. Streams may be interleaved.
    """

    def allocate(self, count: int, size: int) -> None:
        """Get ready for `count` predictions and `size` features. It is called once, before the first transition."""

    def reset(self, stream: int) -> None:
        """Start a new episode in a stream, which clears its eligibility traces."""

    def learn(self, stream: int, x: Vector, x_next: Vector | None, signals: Array) -> None:
        """Take one transition. Its numbers have been checked.

        Args:
            stream: the index of the stream that it comes from.
            x: the state's features.
            x_next: the next state's features, or None on termination.
            signals: each prediction's interest, cumulant, discount and ratio, as in `offpol_agents.signals`.
        """


class OnlineModel(TransitionSink, Protocol):
    """A model of K general value functions that learns from one transition at a time."""

    def predict(self, xs: Sequence[Vector]) -> Array:
        """The (n, K) values of n feature vectors. A prediction that has diverged gives NaN."""
