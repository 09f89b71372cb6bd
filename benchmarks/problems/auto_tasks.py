"""The tasks on which AutoTD's constants were chosen, and those held out from that choice.

The split was fixed before any tuning. Some 80 tasks drawn at random from the same builders also served for tuning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from offpol_gym import TabularTask, task_from_map, task_from_toy_text

TWO_ROOMS = """
    ....#....
    ....H....
    ....#....
    S...#....
"""
THREE_ROOMS = """
    ...#....#...
    ...H....#...
    ...#....H...
    S..#....#...
"""
STACKED_ROOMS = """
    ......
    ......
    ##H###
    ......
    ......
    ####H#
    S.....
"""


class Case(NamedTuple):
    build: Callable[[], TabularTask]
    steps: int = 10_000
    runs: int = 10


# Features. Each takes a number of states, and gives a (states, d) table.


def gaussian(states: int, d: int, seed: int = 0) -> np.ndarray:
    """Dense and signed, with one constant feature."""
    return np.column_stack([np.ones(states), np.random.default_rng(seed).normal(size=(states, d - 1))])


def positive(states: int, d: int, seed: int = 0) -> np.ndarray:
    """Dense and uniform on (0, 1), so strongly correlated."""
    return np.random.default_rng(seed).random((states, d))


def signs(states: int, d: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).choice([-1.0, 1.0], (states, d))


def binary(states: int, d: int, active: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).permuted(np.tile(np.arange(d) < active, (states, 1)), axis=1).astype(float)


def badly_scaled(features: np.ndarray, decades: float) -> np.ndarray:
    return features * np.logspace(-decades / 2, decades / 2, features.shape[1])


def groups(states: int, d: int) -> np.ndarray:
    """State aggregation."""
    return np.eye(d)[np.arange(states) * d // states]


def line_tiles(states: int, tilings: int, tiles: int) -> np.ndarray:
    position = np.arange(states) / states * (tiles - 1)
    return np.hstack([np.eye(tiles)[(position + k / tilings).astype(int)] for k in range(tilings)])


def grid_tiles(rows: int, columns: int, tilings: int, tiles: int) -> np.ndarray:
    position = np.indices((rows, columns)).reshape(2, -1).T / [rows, columns] * (tiles - 1)
    cells = [(position + k / tilings).astype(int) @ [tiles, 1] for k in range(tilings)]
    return np.hstack([np.eye(tiles**2)[cell] for cell in cells])


def bumps(states: int, d: int) -> np.ndarray:
    """Radial basis functions on a line, as wide as they are far apart."""
    return np.exp(-0.5 * (np.linspace(0, d - 1, states)[:, None] - np.arange(d)) ** 2)


def cosines(states: int, d: int) -> np.ndarray:
    return np.cos(np.pi * np.linspace(0, 1, states)[:, None] * np.arange(d))


def powers(states: int, d: int) -> np.ndarray:
    """1, s, s², ... of the raw state number."""
    return np.arange(states, dtype=float)[:, None] ** np.arange(d)


# Tasks.


def random_mdp(
    seed: int,
    states: int,
    gamma: float,
    features: Any = "tabular",
    *,
    actions: int = 3,
    branches: int = 3,
    greed: float = 0.5,
    reward_mean: float = 0.0,
    reward_scale: float = 1.0,
    ending: float = 0.0,
) -> TabularTask:
    """The target is the behaviour with `greed` of its probability moved to one action in each state."""
    rng = np.random.default_rng(seed)
    next_states = rng.integers(states, size=(states, actions, branches + 1))
    next_states[:, 0, 0] = (np.arange(states) + 1) % states  # a ring, so that every state is reached
    next_states[..., -1] = states
    probs = rng.dirichlet(np.full(branches, 2.0), (states, actions)) * (1 - ending)
    behavior = rng.dirichlet(np.full(actions, 8.0), states)
    return TabularTask(
        np.concatenate([probs, np.full((states, actions, 1), ending)], axis=-1),
        next_states=next_states,
        behavior=behavior,
        targets=(1 - greed) * behavior + greed * np.eye(actions)[rng.integers(actions, size=states)],
        cumulants=reward_scale * rng.normal(reward_mean, 1.0, next_states.shape),
        discounts=gamma,
        features=features,
        name=f"RandomMDP{seed}",
    )


def walk(states: int, right: float, gamma: float, features: Any = "tabular", step_reward: float = 0.0) -> TabularTask:
    """A walk from the middle of a line, whose ends pay -1 and 1. The behaviour tosses a coin."""
    cumulants = np.full((states, 2), step_reward)
    cumulants[0, 0], cumulants[-1, 1] = -1, 1
    return TabularTask(
        np.ones((states, 2, 1)),
        next_states=[[[(s - 1) % (states + 1)], [s + 1]] for s in range(states)],
        behavior=[0.5, 0.5],
        targets=[1 - right, right],
        cumulants=cumulants,
        discounts=gamma,
        start=np.eye(states)[states // 2],
        features=features,
        name=f"Walk{states}",
    )


def built_in(name: str, **args: Any) -> TabularTask:
    return gym.make(f"OffPolicy/{name}-v0", **args).unwrapped.task


def toy_text(name: str, greed: float, gamma: float, features: Any = "tabular", guide: float = 0.0) -> TabularTask:
    """The target takes an optimal action with probability `greed`, the behaviour with `guide`; else any."""
    table = gym.make(name).unwrapped.P
    states, actions = len(table), len(table[0])
    probs, following, rewards, ends = np.moveaxis(
        [[table[s][a] + [(0, 0, 0, 0)] * (3 - len(table[s][a])) for a in range(actions)] for s in range(states)], -1, 0
    )
    q = np.zeros((states, actions))
    for _ in range(300):
        q = (probs * (rewards + 0.95 * (1 - ends) * q.max(1)[following.astype(int)])).sum(-1)
    optimal = np.eye(actions)[q.round(9).argmax(1)]
    target, behavior = (share * optimal + (1 - share) / actions for share in (greed, guide))
    return task_from_toy_text(name, target, behavior=behavior, gamma=gamma, features=features)


LAKE, BIG_LAKE, CLIFF, TAXI = "FrozenLake-v1", "FrozenLake8x8-v1", "CliffWalking-v1", "Taxi-v4"

TUNING = {
    "lake": Case(lambda: task_from_toy_text(LAKE, [0.1, 0.4, 0.4, 0.1], gamma=0.9), 20_000),
    "lake-greedy-0.99": Case(lambda: toy_text(LAKE, 0.8, 0.99), 20_000),
    "big-lake-tiles": Case(lambda: toy_text(BIG_LAKE, 0.5, 0.95, grid_tiles(8, 8, 2, 3)), 20_000),
    "cliff": Case(lambda: toy_text(CLIFF, 0.8, 0.9)),
    "cliff-guided-1": Case(lambda: toy_text(CLIFF, 0.9, 1.0, guide=0.6)),
    "taxi": Case(lambda: toy_text(TAXI, 0.7, 0.9, guide=0.3), 20_000, 3),
    "boyan": Case(lambda: built_in("Boyan")),
    "walk-dependent": Case(lambda: built_in("RandomWalk", features="dependent")),
    "walk-tabular": Case(lambda: built_in("RandomWalk"), 3_000, 30),
    "walk-tiles": Case(lambda: walk(31, 0.6, 1.0, line_tiles(31, 4, 4))),
    "walk-bumps": Case(lambda: walk(19, 0.7, 0.95, bumps(19, 6), step_reward=-0.1)),
    "walk-cosines": Case(lambda: walk(25, 0.55, 0.99, cosines(25, 6), step_reward=-1.0)),
    "two-rooms": Case(lambda: task_from_map(TWO_ROOMS, gamma=0.99)),
    "two-rooms-tabular": Case(lambda: task_from_map(TWO_ROOMS, features="tabular", gamma=0.8)),
    "mdp-0.5": Case(lambda: random_mdp(1, 16, 0.5)),
    "mdp-0.99": Case(lambda: random_mdp(2, 16, 0.99, reward_mean=1.0)),
    "mdp-0.99-centred": Case(lambda: random_mdp(3, 16, 0.99, greed=0.2)),
    "mdp-greedy": Case(lambda: random_mdp(4, 16, 0.9, greed=1.0, actions=4, reward_mean=0.5)),
    "mdp-gaussian": Case(lambda: random_mdp(5, 30, 0.9, gaussian(30, 16), reward_mean=0.3, reward_scale=1e3)),
    "mdp-gaussian-0.99": Case(lambda: random_mdp(6, 20, 0.99, gaussian(20, 16, 1), greed=0.7, reward_mean=1.0)),
    "mdp-positive": Case(lambda: random_mdp(7, 20, 0.8, positive(20, 16), greed=0.3, reward_scale=1e-3)),
    "mdp-binary": Case(lambda: random_mdp(8, 30, 0.95, binary(30, 16, 4), greed=0.8, reward_mean=1.0)),
    "mdp-badly-scaled": Case(lambda: random_mdp(9, 12, 0.9, badly_scaled(gaussian(12, 8), 2), reward_mean=0.5)),
    "mdp-signs-1": Case(lambda: random_mdp(10, 12, 1.0, signs(12, 16), ending=0.05, reward_mean=-1.0)),
}

HELD_OUT = {
    "lake-0.5": Case(lambda: toy_text(LAKE, 0.6, 0.5), 20_000),
    "lake-gaussian": Case(lambda: toy_text(LAKE, 0.4, 0.95, 30 * gaussian(16, 8, 2)), 20_000),
    "big-lake": Case(lambda: toy_text(BIG_LAKE, 0.7, 0.99, guide=0.4), 20_000),
    "cliff-tiles": Case(lambda: toy_text(CLIFF, 0.6, 0.95, grid_tiles(4, 12, 2, 3), guide=0.3)),
    "cliff-mild": Case(lambda: task_from_toy_text(CLIFF, [0.35, 0.35, 0.15, 0.15], gamma=0.7)),
    "taxi-uniform": Case(lambda: toy_text(TAXI, 0.4, 0.95), 20_000, 3),
    "boyan-tabular": Case(lambda: built_in("Boyan", features="tabular", gamma=0.9)),
    "walk-inverted": Case(lambda: built_in("RandomWalk", features="inverted")),
    "walk-groups": Case(lambda: walk(40, 0.65, 0.99, groups(40, 8)), 20_000),
    "walk-powers": Case(lambda: walk(15, 0.6, 1.0, powers(15, 4))),
    "walk-bumps-8": Case(lambda: walk(21, 0.4, 0.9, bumps(21, 8))),
    "three-rooms": Case(lambda: task_from_map(THREE_ROOMS, gamma=0.95, skewed_cells=[(5, 1)]), 20_000),
    "stacked-rooms": Case(lambda: task_from_map(STACKED_ROOMS, num_tilings=2, gamma=0.7)),
    "mdp-0.9": Case(lambda: random_mdp(21, 30, 0.9, greed=0.3)),
    "mdp-0.99-large": Case(lambda: random_mdp(22, 30, 0.99, greed=0.6, reward_mean=0.5, reward_scale=100), 20_000),
    "mdp-groups": Case(lambda: random_mdp(23, 48, 0.8, groups(48, 8), greed=0.9, reward_mean=1.0)),
    "mdp-gaussian-0.6": Case(lambda: random_mdp(24, 20, 0.6, 0.01 * gaussian(20, 16, 3), actions=2, greed=0.8)),
    "mdp-positive-0.99": Case(lambda: random_mdp(25, 24, 0.99, positive(24, 16, 4), greed=0.4, reward_mean=2.0)),
    "mdp-binary-scaled": Case(lambda: random_mdp(26, 20, 0.9, badly_scaled(binary(20, 16, 5, 5), 4), reward_mean=0.5)),
    "mdp-signs": Case(lambda: random_mdp(27, 16, 0.95, signs(16, 16, 6), actions=5, greed=0.9, reward_scale=1e-4)),
}
