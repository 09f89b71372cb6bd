"""What a model of action values offers."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.linear.bases import Matrix
from offpol_agents.evaluation.scan.episodes import uniform_hash
from offpol_agents.evaluation.scan.steps import Flags
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps


class States(NamedTuple):
    """n states in which one prediction's values are wanted. They share m observations."""

    inputs: Any  # (m, ...): the observations, as the model's `encode` gives them
    policy: Array  # (m, A) probabilities of the target; or (m, draws, size) of its actions, where those are many
    rows: Indices  # (n,): each state's observation
    steps_left: Indices | None  # (n,): up to the horizon, this one included
    noise: Array  # (n,): uniform in [0, 1), for choosing among many actions

    @classmethod
    def of(cls, inputs: Matrix, steps: Steps, k: int, ages: Indices, horizon: int | None) -> "States":
        """The states that some steps start from."""
        policy = steps.targets[k] if steps.more_draws is None else steps.more_draws[k]
        steps_left = None if horizon is None else horizon - ages
        return cls(inputs, policy, steps.obs_index, steps_left, uniform_hash(steps.piece.episode, ages, seed=2))

    def following(self, steps: Steps) -> "States":
        """The states that those steps lead to."""
        return self._replace(
            rows=steps.next_obs_index, steps_left=None if self.steps_left is None else self.steps_left - 1
        )

    def select(self, chosen: slice | Flags | Indices) -> "States":
        steps_left = None if self.steps_left is None else self.steps_left[chosen]
        return self._replace(rows=self.rows[chosen], steps_left=steps_left, noise=self.noise[chosen])


class QFunction(Protocol):
    """One prediction's action values, fitted to some of the episodes."""

    def action_values(self, states: States, actions: NDArray[Any]) -> Array:
        """(n,): Q(s, a) for one action in each state."""

    def state_values(self, states: States, exact: bool = False) -> Array:
        """(n,): the mean of Q(s, a) under the target. Unless `exact`, it may be an unbiased estimate of that."""


class Encoder(Protocol):
    def __call__(self, observations: NDArray[Any]) -> Matrix:
        """The inputs of a `QFunction` for these observations."""


class CrossFitted(NamedTuple):
    """For each prediction and fold, action values that were fitted to the other folds."""

    encode: Encoder
    functions: list[list[QFunction]]
    description: str  # of the model, as a noun phrase
    converged: bool = True

    def action_values(self, k: int, states: States, actions: NDArray[Any], folds: Indices, wanted: Flags) -> Array:
        """(n,): each state's value from the model that has not seen its fold, and 0 where it is not wanted."""
        values = np.zeros(len(folds))
        for fold, function in enumerate(self.functions[k]):
            if (rows := wanted & (folds == fold)).any():
                values[rows] = function.action_values(states.select(rows), actions[rows])
        return values

    def state_values(self, k: int, states: States, folds: Indices, wanted: Flags) -> Array:
        """Like `action_values`."""
        values = np.zeros(len(folds))
        for fold, function in enumerate(self.functions[k]):
            if (rows := wanted & (folds == fold)).any():
                values[rows] = function.state_values(states.select(rows))
        return values


def training_rows(folds: Indices, fold: int) -> Flags:
    """The other folds. A log of a very few episodes may have none, and is then used whole."""
    others = folds != fold
    return others if others.any() else ~others
