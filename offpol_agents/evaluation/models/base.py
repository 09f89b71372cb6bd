"""The interface of a model of action values, and cross-fitting over folds of episodes."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from offpol_agents.evaluation.linear.bases import Matrix
from offpol_agents.evaluation.scan.episodes import uniform_hash
from offpol_agents.evaluation.scan.steps import Flags
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps


class States(NamedTuple):
    """n states in which one prediction's values are wanted. They share m observations."""

    inputs: NDArray[Any] | sparse.csr_array  # (m, ...): the observations, as the model's `encode` gives them
    policy: Array  # the target's (m, A) probabilities, or (m, draws, size) drawn actions if those can't be counted
    rows: Indices  # (n,): each state's row of `inputs` and `policy`
    steps_left: Indices | None  # (n,): the steps up to the horizon, this one included, or None if there is no horizon
    noise: Array  # (n,): uniform in [0, 1), for sampling a few of many actions

    @classmethod
    def of(cls, inputs: Matrix, steps: Steps, k: int, ages: Indices, horizon: int | None) -> "States":
        """Build the states that some steps start from.

        Args:
            inputs: the encoded `steps.observations`.
            steps: the steps.
            k: the prediction's index.
            ages: each step's age.
            horizon: the most steps in a return, or None for no limit.
        """
        policy = steps.more_draws[k] if steps.more_draws else steps.targets[k]
        steps_left = None if horizon is None else horizon - ages
        return cls(inputs, policy, steps.obs_index, steps_left, uniform_hash(steps.piece.episode, ages, seed=2))

    def following(self, steps: Steps) -> "States":
        """Return the next states of the steps that these states were built from."""
        return self._replace(
            rows=steps.next_obs_index, steps_left=None if self.steps_left is None else self.steps_left - 1
        )

    def select(self, chosen: slice | Flags | Indices) -> "States":
        """Select some of the n states."""
        steps_left = None if self.steps_left is None else self.steps_left[chosen]
        return self._replace(rows=self.rows[chosen], steps_left=steps_left, noise=self.noise[chosen])


class QFunction(Protocol):
    """One prediction's action values, fitted to some of the episodes."""

    def action_values(self, states: States, actions: NDArray[Any]) -> Array:
        """Return the (n,) values Q(s, a) of one action in each state."""

    def state_values(self, states: States, exact: bool = False) -> Array:
        """Return the (n,) means of Q(s, a) under the target. Unless `exact`, they may be unbiased estimates."""


class Encoder(Protocol):
    """Turns observations into a model's inputs."""

    def __call__(self, observations: NDArray[Any]) -> Matrix:
        """Return the inputs of a `QFunction` for these observations."""


class CrossFitted(NamedTuple):
    """Cross-fitted action values: for each prediction and fold, a model that was fitted to the other folds."""

    encode: Encoder
    functions: list[list[QFunction]]  # indexed by prediction, and then by fold
    description: str  # a noun phrase that names the model in reports
    converged: bool = True

    def action_values(self, k: int, states: States, actions: NDArray[Any], folds: Indices, wanted: Flags) -> Array:
        """Return (n,) values Q(s, a), each from the model that has not seen the state's fold.

        Args:
            k: the prediction's index.
            states: the n states.
            actions: one action for each state.
            folds: each state's fold.
            wanted: which values to compute. The others are 0.
        """
        values = np.zeros(len(folds))
        for fold, function in enumerate(self.functions[k]):
            if (rows := wanted & (folds == fold)).any():
                values[rows] = function.action_values(states.select(rows), actions[rows])
        return values

    def state_values(self, k: int, states: States, folds: Indices, wanted: Flags) -> Array:
        """Return (n,) values V(s) under the target. The arguments are as for `action_values`."""
        values = np.zeros(len(folds))
        for fold, function in enumerate(self.functions[k]):
            if (rows := wanted & (folds == fold)).any():
                values[rows] = function.state_values(states.select(rows))
        return values


def training_rows(folds: Indices, fold: int) -> Flags:
    """Mark the rows outside `fold`. A log of very few episodes may have none, and is then used whole."""
    others = folds != fold
    return others if others.any() else ~others
