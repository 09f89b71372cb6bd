"""Three classic problems from the literature on TD learning."""

import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.tabular.layout import Graph
from offpol_gym.tabular.task import TabularTask


def _row(states: int) -> Graph:
    return Graph(tuple(((s + 1) / (states + 1), 0.5) for s in range(states)))


def baird(features: ArrayLike | str | None = None, gamma: float = 0.99) -> TabularTask:
    """Baird's counterexample, on which off-policy TD(0) diverges."""
    transitions = np.zeros((7, 2, 7))
    transitions[:, 0, :6] = 1 / 6
    transitions[:, 1, 6] = 1
    star = np.column_stack([np.diag([2.0] * 6 + [1.0]), [1.0] * 6 + [2.0]])
    return TabularTask(
        transitions,
        behavior=[6 / 7, 1 / 7],
        targets=[0.0, 1.0],
        cumulants=0.0,
        discounts=checks.number("gamma", gamma, 0, 1),
        features=star if features is None else features,
        initial_weights=[1, 1, 1, 1, 1, 1, 10, 1] if features is None else None,
        name="Baird",
        action_names=("dashed", "solid"),
        prediction_names=("return",),
        layout=Graph((*((0.1 + 0.16 * s, 0.75) for s in range(6)), (0.5, 0.12))),
    )


def boyan(features: ArrayLike | str | None = None, gamma: float = 1.0) -> TabularTask:
    """Boyan's chain: on-policy, with values that four features represent exactly."""
    transitions = np.zeros((13, 1, 14))
    for s in range(11):
        transitions[s, 0, s + 1 : s + 3] = 0.5
    transitions[11, 0, 12] = transitions[12, 0, 13] = 1
    peaks = np.maximum(0, 1 - abs(np.arange(13)[:, None] - [0, 4, 8, 12]) / 4)
    return TabularTask(
        transitions,
        behavior=[1.0],
        targets=[1.0],
        cumulants=[[-3.0]] * 11 + [[-2.0], [0.0]],
        discounts=checks.number("gamma", gamma, 0, 1),
        start=np.eye(13)[0],
        features=peaks if features is None else features,
        name="Boyan",
        action_names=("move on",),
        prediction_names=("return",),
        layout=_row(13),
    )


def random_walk(features: ArrayLike | str | None = "tabular", gamma: float = 1.0) -> TabularTask:
    """A five-state random walk whose target leans right, with three sets of features."""
    if features is None or isinstance(features, str):
        dependent = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 1, 1], [0, 0, 1]])
        named = {
            "tabular": np.eye(5),
            "inverted": (1 - np.eye(5)) / 2,
            "dependent": dependent / np.linalg.norm(dependent, axis=1, keepdims=True),
        }
        features = named["tabular" if features is None else checks.choice("features", features, named)]
    cumulants = np.zeros((5, 2))
    cumulants[0, 0], cumulants[4, 1] = -1, 1
    return TabularTask(
        np.ones((5, 2, 1)),
        next_states=[[[(s - 1) % 6], [s + 1]] for s in range(5)],
        behavior=[0.5, 0.5],
        targets=[0.4, 0.6],
        cumulants=cumulants,
        discounts=checks.number("gamma", gamma, 0, 1),
        start=np.eye(5)[2],
        features=features,
        name="RandomWalk",
        action_names=("left", "right"),
        prediction_names=("return",),
        layout=_row(5),
    )
