"""Three classic tasks from the literature on TD learning: Baird's counterexample, Boyan's chain and a random walk."""

import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.tabular.layout import Graph
from offpol_gym.tabular.task import TabularTask


def baird(features: ArrayLike | str | None = None, gamma: float = 0.99) -> TabularTask:
    """Baird's counterexample: seven states on which off-policy TD(0) diverges.

    The task is from Baird (1995). It is continuing, and starts in a uniformly random state.

    - Actions: "dashed" (0) leads to one of the first six states at random, and "solid" (1) leads to the seventh.
    - Rewards: always 0, so every true value is 0.
    - Behavior policy: dashed with probability 6/7, and solid with probability 1/7.
    - Target policy: always solid.
    - Features: eight. Each of the first six states has 2 at its own index and 1 at the last, shared index. The seventh
      has 1 at its own index and 2 at the last. Learners start from the weights (1, 1, 1, 1, 1, 1, 10, 1).

    Args:
        features: `"tabular"` or a (7, d) table, in place of the features above. Learners then start from zeros.
        gamma: the discount.
    """
    dashed, solid = range(2)
    transitions = np.zeros((7, 2, 7))
    transitions[:, dashed, :6] = 1 / 6
    transitions[:, solid, 6] = 1

    initial_weights = None
    if features is None:
        features = np.column_stack([np.diag([2.0] * 6 + [1.0]), [1.0] * 6 + [2.0]])
        initial_weights = [1, 1, 1, 1, 1, 1, 10, 1]

    upper_states = [(0.1 + 0.16 * state, 0.75) for state in range(6)]
    lower_state = (0.5, 0.12)
    return TabularTask(
        transitions,
        behavior=[6 / 7, 1 / 7],
        targets=[0.0, 1.0],
        cumulants=0.0,
        discounts=checks.number("gamma", gamma, 0, 1),
        features=features,
        initial_weights=initial_weights,
        name="Baird",
        action_names=("dashed", "solid"),
        prediction_names=("return",),
        layout=Graph((*upper_states, lower_state)),
    )


def boyan(features: ArrayLike | str | None = None, gamma: float = 1.0) -> TabularTask:
    """Boyan's chain: 13 states, on-policy, with values that four features represent exactly.

    The task is from Boyan (1999). Every episode starts in state 0.

    - Actions: only one, so the behavior and target policies are the same.
    - Transitions and rewards: states 0 to 10 move on by one or by two, with equal probability, for a reward of −3.
      State 11 moves to state 12 for −2. State 12 terminates for 0.
    - Features: four, which peak at states 0, 4, 8 and 12, and interpolate linearly in between. With `gamma=1`, the
      weights (−24, −16, −8, 0) give the true values.

    Args:
        features: `"tabular"` or a (13, d) table, in place of the features above.
        gamma: the discount.
    """
    terminal = 13
    transitions = np.zeros((13, 1, 14))
    for state in range(11):
        transitions[state, 0, [state + 1, state + 2]] = 0.5
    transitions[11, 0, 12] = 1
    transitions[12, 0, terminal] = 1

    if features is None:
        distance_to_peaks = abs(np.arange(13)[:, None] - [0, 4, 8, 12])
        features = np.maximum(0, 1 - distance_to_peaks / 4)
    return TabularTask(
        transitions,
        behavior=[1.0],
        targets=[1.0],
        cumulants=[[-3.0]] * 11 + [[-2.0], [0.0]],
        discounts=checks.number("gamma", gamma, 0, 1),
        start=np.eye(13)[0],
        features=features,
        name="Boyan",
        action_names=("move on",),
        prediction_names=("return",),
        layout=_row_layout(13),
    )


def random_walk(features: ArrayLike | str | None = "tabular", gamma: float = 1.0) -> TabularTask:
    """A five-state random walk whose target policy favors the right, with three feature sets.

    The states lie in a row, and every episode starts in the middle one.

    - Actions: "left" (0) and "right" (1) move by one state. Moving off either end terminates the episode.
    - Rewards: −1 for leaving on the left, +1 for leaving on the right, and 0 otherwise.
    - Behavior policy: left and right with equal probability.
    - Target policy: right with probability 0.6.

    Args:
        features: a (5, d) table, or the name of a feature set. `"tabular"` is one-hot. `"inverted"` is 0 at the state's
            own index and 1/2 elsewhere. `"dependent"` is 100, 110, 111, 011 and 001, each scaled to unit length.
        gamma: the discount.
    """
    if features is None:
        features = "tabular"
    if isinstance(features, str):
        features = _random_walk_features(features)

    left, right = range(2)
    terminal = 5
    next_states = np.empty((5, 2))
    next_states[:, left] = [terminal, 0, 1, 2, 3]
    next_states[:, right] = [1, 2, 3, 4, terminal]
    cumulants = np.zeros((5, 2))
    cumulants[0, left] = -1
    cumulants[4, right] = 1
    return TabularTask(
        np.ones((5, 2, 1)),  # each action has one outcome
        next_states=next_states[..., None],
        behavior=[0.5, 0.5],
        targets=[0.4, 0.6],
        cumulants=cumulants,
        discounts=checks.number("gamma", gamma, 0, 1),
        start=np.eye(5)[2],
        features=features,
        name="RandomWalk",
        action_names=("left", "right"),
        prediction_names=("return",),
        layout=_row_layout(5),
    )


def _random_walk_features(name: str) -> Array:
    dependent = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 1, 1], [0, 0, 1]])
    feature_sets = {
        "tabular": np.eye(5),
        "inverted": (1 - np.eye(5)) / 2,
        "dependent": dependent / np.linalg.norm(dependent, axis=1, keepdims=True),
    }
    return feature_sets[checks.choice("features", name, feature_sets)]


def _row_layout(num_states: int) -> Graph:
    return Graph(tuple(((state + 1) / (num_states + 1), 0.5) for state in range(num_states)))
