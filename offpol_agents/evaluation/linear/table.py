"""A table of action values, solved through its state values, so that the number of actions costs little."""

import numpy as np
from scipy import sparse

from offpol_agents.evaluation.linear.equations import Equations
from offpol_agents.evaluation.linear.systems import RIDGE, Inverse, Weights
from offpol_gym.checks import Array


class TableSystem:
    """The `System` for a table: the Bellman equations of the empirical MDP that a log's counts describe.

    Arrays over state-action pairs are (A, states), or flat.

    Args:
        equations: those of a table of action values.
        policy: (states, A) probabilities of the target.
        prior_steps: None gives an unseen pair the value 0, as LSTD does. A number gives it the mean value of the
            actions that were taken in its state, and gives a state with no steps the mean of all. Above 0, it also
            shrinks each seen pair toward that mean, as if the mean had been seen there so many times.
    """

    def __init__(self, equations: Equations, policy: Array, prior_steps: float | None) -> None:
        self._policy = policy.T
        self._b = equations.b
        self._cross = equations.cross
        counts = equations.gram.reshape(self._policy.shape)
        self.unseen = counts.ravel() == 0
        self._inverse_counts = ~self.unseen / (np.maximum(counts.ravel(), 1) * (1 + RIDGE))

        state_counts = counts.sum(0)
        self._share_of_state = counts / np.maximum(state_counts, 1)
        self._share_of_log = counts / max(counts.sum(), 1)
        # A pair's value mixes its own mean target, its state's, and the whole log's, with these weights.
        self._from_pair = counts / np.maximum(counts + (prior_steps or 0), 1e-300)
        borrowed = np.zeros_like(self._from_pair) if prior_steps is None else 1 - self._from_pair
        self._from_state = borrowed * state_counts / np.maximum(state_counts + (prior_steps or 0), 1e-300)
        self._from_log = borrowed - self._from_state

    def state_values(self, action_values: Array) -> Array:
        """Average flat action values under the target policy."""
        return (self._policy * action_values.reshape(self._policy.shape)).sum(0)

    def _action_values(self, next_state_values: Array) -> Weights:
        means = ((self._b + self._cross @ next_state_values) * self._inverse_counts).reshape(self._policy.shape)
        values = self._from_pair * means
        values += self._from_state * (self._share_of_state * means).sum(0)
        values += self._from_log * (self._share_of_log * means).sum()
        return Weights(values.ravel(), values.ravel())

    def backup(self, later: Weights) -> Weights:
        return self._action_values(self.state_values(later.refined))

    def project(self, occupancy: Array) -> Array:
        occupancy = occupancy.reshape(self._policy.shape)
        on_means = self._from_pair * occupancy
        on_means += self._share_of_state * (self._from_state * occupancy).sum(0)
        on_means += self._share_of_log * (self._from_log * occupancy).sum()
        return on_means.ravel() * self._inverse_counts

    def next_occupancy(self, u: Array) -> Array:
        return (self._policy * (self._cross.T @ u)).ravel()

    def fixed_point(self, occupancy: Array) -> tuple[Weights, Array]:
        """Solve for the state values, with the whole log's mean as one more unknown to keep the matrix sparse."""
        num_actions, num_states = self._policy.shape
        share_in_state = self._policy * self._from_pair + self._share_of_state * (self._policy * self._from_state).sum(
            0
        )
        by_state = sparse.csr_array(
            (
                share_in_state.ravel(),
                (np.tile(np.arange(num_states), num_actions), np.arange(num_actions * num_states)),
            ),
            (num_states, num_actions * num_states),
        )
        averages = sparse.vstack([by_state, sparse.csr_array(self._share_of_log.reshape(1, -1))], "csr")
        averages = averages @ sparse.diags_array(self._inverse_counts)
        on_log_mean = np.append((self._policy * self._from_log).sum(0), 0)
        chain = sparse.hstack([averages @ self._cross, sparse.csr_array(on_log_mean[:, None])], "csr")
        inverse = Inverse(sparse.eye_array(num_states + 1, format="csr") - chain, is_markov_chain=True)

        weights = self._action_values(inverse(averages @ self._b)[:num_states])
        arrivals = inverse(np.append(self._cross.T @ self.project(occupancy), 0), transposed=True)[:num_states]
        return weights, self.project(occupancy + (self._policy * arrivals).ravel())
