"""Coverage: a target policy's discounted visits to each state and action, beside the log's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array

_NOTABLE_SHARE = 0.01
_SHOWN_COMPONENTS = 8


class ActionExamples(NamedTuple):
    """Logged actions, and actions drawn from the target policy in the same states. Both are (n, size)."""

    logged: Array
    target: Array


class Coverage(NamedTuple):
    """Visits by cell and action. A *cell* is a state of a table, or a kernel. A is 1 where actions are pooled."""

    representatives: NDArray[Any]  # (cells, ...): an observation for each cell
    is_tabular: bool  # the cells are states
    target: Array  # (cells, A): the target policy's discounted visits
    logged: Array  # (cells, A): the number of logged steps
    unsupported_share: Array  # (cells, A): the share of the target's visits whose actions are like none in the log
    state_names: Sequence[str] | None
    action_labels: Sequence[object] | None  # None if the actions are pooled
    examples: ActionExamples | None = None  # where actions are too many to count
    observation_columns: Sequence[str] = ()
    action_columns: Sequence[str] = ()

    def describe_cell(self, cell: int) -> str:
        """Name a cell in a phrase such as "in state 3" or "near (0.1, 2)"."""
        obs = self.representatives[cell]
        if np.ndim(obs) == 0 and self.is_tabular:
            return f"in state {self.state_names[obs]!r}" if self.state_names else f"in state {obs:.10g}"
        components = ", ".join(f"{number:.3g}" for number in np.ravel(obs)[:_SHOWN_COMPONENTS])
        if np.size(obs) > _SHOWN_COMPONENTS:
            components += ", ..."
        return f"in state ({components})" if self.is_tabular else f"near ({components})"

    def describe_least_covered(self) -> str:
        """Name the action and the cell that most need more logged steps, and say how many they have."""
        need = np.square(self.target) / (self.logged + 0.01)
        unsupported = abs(self.target) * self.unsupported_share
        if self.action_labels is None and unsupported.sum() > _NOTABLE_SHARE * abs(self.target).sum():
            need = unsupported
        cell, action = divmod(int(need.argmax()), need.shape[1])
        action_phrase = "" if self.action_labels is None else f"action {self.action_labels[action]!r} "
        count = round(self.logged[cell, action])
        times = "once" if count == 1 else f"{count:,} times"
        return f"{action_phrase}{self.describe_cell(cell)}, seen {times}"

    def share_with_fewer_steps_than(self, steps: int) -> float:
        """Return the share of the target's visits that go where the log has fewer than `steps` steps."""
        return float(abs(self.target)[self.logged < steps].sum() / max(abs(self.target).sum(), 1e-300))
