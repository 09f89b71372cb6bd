"""Every way in which a task's behaviour can come into a state and leave it, as one batch of transitions."""

from typing import Any, NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.features.sparse import Indices
from offpol_agents.rules import Transition
from offpol_agents.rules.base import COLUMNS, FROM_PREVIOUS
from offpol_agents.system import memory_limit
from offpol_gym.checks import Array
from offpol_gym.tabular import exact
from offpol_gym.tabular.task import TabularTask

_WORKING_COPIES = 24  # of the batch's features, while a rule runs on it
_REMEMBERED = [COLUMNS.index(name) for name in FROM_PREVIOUS.values()]


class Passages(NamedTuple):
    """For one prediction. An *arrival* is a state, with all that a rule is told of the step into it.

    A *passage* is an arrival and a step out of its state.
    """

    transitions: Transition  # a row for each passage
    source: Indices  # each passage's arrival
    chance: Array  # of each passage, given its arrival
    onward: Any  # sparse (arrivals, passages): 1 at the arrival that a passage leads to, unless it terminates
    start: Array  # the chance of each arrival when an episode begins
    long_run: Array  # the share of the behaviour's steps that begin with each arrival


def passages(task: TabularTask, k: int) -> Passages:
    from scipy.sparse import csr_array

    chances = task.behavior[..., None] * task.outcome_probs
    steps = chances.nonzero()
    here, there, chance, table = steps[0], task.next_states[steps], chances[steps], _signals(task, k, steps)
    [going_on], [starts] = (there < task.num_states).nonzero(), task.start.nonzero()

    # Steps that a rule can't tell apart afterwards share an arrival, which keeps the batch small.
    before = np.hstack([table[:, going_on], signals.episode_start(len(starts))])
    described = np.vstack([np.append(there[going_on], starts), before[_REMEMBERED]])
    arrivals, which = np.unique(described, axis=1, return_inverse=True)
    after_step, after_reset = np.split(which.ravel(), [len(going_on)])
    states, count = arrivals[0].astype(np.int64), arrivals.shape[1]

    exits = np.bincount(here, minlength=task.num_states)[states]
    needed = 8 * _WORKING_COPIES * int(exits.sum()) * (task.features.shape[1] + 1) * task.num_predictions
    memory_limit.require(needed, f"the expected update on {task.name}")
    source = np.repeat(np.arange(count), exits)
    step = np.concatenate([np.arange(*here.searchsorted([state, state + 1])) for state in states])

    features = np.vstack([task.features, np.zeros(task.features.shape[1])])
    numbers = dict(zip(COLUMNS, table[:, step, None], strict=True))
    numbers |= dict(zip(FROM_PREVIOUS, arrivals[1:, source, None], strict=True))
    transitions = Transition(x=features[here[step]], x_next=features[there[step]], **numbers)

    onward = csr_array((np.ones(len(going_on)), (after_step, going_on)), (count, len(here)))
    start = np.bincount(after_reset, task.start[starts], count).astype(np.float64)
    visits = task.behavior_distribution
    long_run = onward @ (visits[here] * chance) + start * (visits @ exact.termination(task))
    return Passages(transitions, source, chance[step], onward[:, step], start, long_run)


def _signals(task: TabularTask, k: int, steps: tuple[Any, ...]) -> Array:
    """A column for each (state, action, outcome)."""
    state, action, _ = steps
    table = np.zeros((len(COLUMNS), len(state)))
    table[signals.INTEREST] = task.interest[k, state]
    table[signals.REWARD] = task.cumulants[k][steps]
    table[signals.DISCOUNT] = task.discounts[k][steps]
    table[signals.RHO] = task.rho[k, state, action]
    table[signals.PI] = task.targets[k, state, action]
    table[signals.B] = task.behavior[state, action]
    return table
