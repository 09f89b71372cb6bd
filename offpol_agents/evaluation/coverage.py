"""Where a target policy goes, against where the log has been."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array

_NOTABLE_SHARE = 0.01


class Coverage(NamedTuple):
    """A *cell* is a state of a table, or a kernel. A is 1 where the actions are not told apart."""

    places: NDArray[Any]  # (cells, ...): an observation for each cell
    exact: bool  # the cells are states
    target: Array  # (cells, A): the target policy's discounted visits
    logged: Array  # (cells, A): the log's steps
    lacking: Array  # (cells, A): the share of the target's visits that take actions like none in the log
    state_names: Sequence[str] | None
    actions: Sequence[Any] | None  # their labels, or None if they are not told apart
    examples: tuple[Array, Array] | None = None  # (n, size) logged actions, and the target's in the same states
    observation_columns: Sequence[str] = ()
    action_columns: Sequence[str] = ()

    def place(self, cell: int) -> str:
        obs = self.places[cell]
        if np.ndim(obs) == 0 and self.exact:
            return f"in state {self.state_names[obs]!r}" if self.state_names else f"in state {obs:.10g}"
        numbers = ", ".join(f"{number:.3g}" for number in np.ravel(obs)[:8]) + ", ..." * (np.size(obs) > 8)
        return f"{'in state' if self.exact else 'near'} ({numbers})"

    def thinnest(self) -> str:
        """The action and place that most need more steps."""
        need = np.square(self.target) / (self.logged + 0.01)
        missed = abs(self.target) * self.lacking
        if self.actions is None and missed.sum() > _NOTABLE_SHARE * abs(self.target).sum():
            need = missed
        cell, action = divmod(int(need.argmax()), need.shape[1])
        which = "" if self.actions is None else f"action {self.actions[action]!r} "
        times = round(self.logged[cell, action])
        return f"{which}{self.place(cell)}, seen {'once' if times == 1 else f'{times:,} times'}"

    def share_with_fewer_steps_than(self, steps: int) -> float:
        """The share of the target's visits that the log has seen so seldom."""
        return float(abs(self.target)[self.logged < steps].sum() / max(abs(self.target).sum(), 1e-300))
