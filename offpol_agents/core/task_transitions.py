"""List every transition of a tabular task under its behavior policy, as one batch that a rule can run on.

A rule reads some signals of the previous step, such as γ_t and ρ_{t−1}. So the Markov chain here is over *augmented
states*: a state of the task, together with those signals of the step that led into it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.features.sparse import Indices
from offpol_agents.rules import Transition
from offpol_agents.rules.base import COLUMNS, FROM_PREVIOUS
from offpol_agents.system import memory_limit
from offpol_gym.checks import Array
from offpol_gym.tabular import exact
from offpol_gym.tabular.task import TabularTask

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WORKING_COPIES = 24  # of the batch's features, while a rule runs on it


class AugmentedChain(NamedTuple):
    """The behavior policy's Markov chain for one prediction, with m augmented states and n transitions."""

    transitions: Transition  # n rows: one for each augmented state and each step out of it
    sources: Indices  # (n,): the augmented state that each transition leaves
    probs: Array  # (n,): each transition's probability, given its source
    destinations: csr_array  # (m, n): 1 at the augmented state that a transition enters, unless it terminates
    start: Array  # (m,): the distribution at the start of an episode
    stationary: Array  # (m,): the long-run distribution


def augmented_chain(task: TabularTask, k: int) -> AugmentedChain:
    """Build the chain for prediction k."""
    from scipy.sparse import csr_array

    # A step is a (state, action, outcome) with positive probability. They come sorted by state.
    joint_probs = task.behavior[..., None] * task.outcome_probs
    steps = joint_probs.nonzero()
    states = steps[0]
    next_states = task.next_states[steps]
    step_probs = joint_probs[steps]
    step_signals = _signals(task, k, steps)
    [continuing] = (next_states < task.num_states).nonzero()
    [start_states] = task.start.nonzero()

    # A state is entered by a step or by a reset. Entries that a rule can't tell apart share an augmented state,
    # which keeps the batch small.
    entered_states = np.append(next_states[continuing], start_states)
    entry_signals = np.hstack([step_signals[:, continuing], signals.episode_start(len(start_states))])
    entries = np.vstack([entered_states, entry_signals[signals.PREVIOUS_STEP_ROWS]])
    augmented, augmented_index = np.unique(entries, axis=1, return_inverse=True)
    after_step, after_reset = np.split(augmented_index.ravel(), [len(continuing)])
    task_states = augmented[0].astype(np.int64)
    previous_signals = augmented[1:]
    num_augmented = len(task_states)

    # A transition pairs an augmented state with a step out of its state.
    out_degrees = np.bincount(states, minlength=task.num_states)[task_states]
    needed = 8 * _WORKING_COPIES * int(out_degrees.sum()) * (task.features.shape[1] + 1) * task.num_predictions
    memory_limit.require(needed, f"the expected update on {task.name}")
    sources = np.repeat(np.arange(num_augmented), out_degrees)
    step_index = np.concatenate([np.arange(*states.searchsorted([state, state + 1])) for state in task_states])

    features = np.vstack([task.features, np.zeros(task.features.shape[1])])  # the last row is the terminal state's
    scalars = dict(zip(COLUMNS, step_signals[:, step_index, None], strict=True))
    scalars |= dict(zip(FROM_PREVIOUS, previous_signals[:, sources, None], strict=True))
    transitions = Transition(x=features[states[step_index]], x_next=features[next_states[step_index]], **scalars)

    destinations = csr_array((np.ones(len(continuing)), (after_step, continuing)), (num_augmented, len(states)))
    start = np.bincount(after_reset, task.start[start_states], num_augmented).astype(np.float64)
    d_b = task.behavior_distribution
    stationary = destinations @ (d_b[states] * step_probs) + start * (d_b @ exact.termination(task))
    return AugmentedChain(transitions, sources, step_probs[step_index], destinations[:, step_index], start, stationary)


def _signals(task: TabularTask, k: int, steps: tuple[Indices, ...]) -> Array:
    """Prediction k's signals, with a column for each (state, action, outcome) in `steps`."""
    states, actions, _ = steps
    table = np.zeros((len(COLUMNS), len(states)))
    table[signals.INTEREST] = task.interest[k, states]
    table[signals.REWARD] = task.cumulants[k][steps]
    table[signals.DISCOUNT] = task.discounts[k][steps]
    table[signals.RHO] = task.rho[k, states, actions]
    table[signals.PI] = task.targets[k, states, actions]
    table[signals.B] = task.behavior[states, actions]
    return table
