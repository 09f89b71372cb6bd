"""The Collision task of Ghiassian et al. (2018)."""

import itertools

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.tabular.layout import Corridor
from offpol_gym.tabular.task import TabularTask

_NUM_STATES = 8
_NUM_START_STATES = 4
_TERMINAL = _NUM_STATES
_RIGHT = 0
_RETREAT = 1


def collision(
    features: ArrayLike | str | None = None, feature_seed: int = 0, gamma: float = 0.9, retreat: str = "terminate"
) -> TabularTask:
    """The Collision task: predict hitting the wall at the end of an eight-state corridor.

    The task is from Ghiassian et al. (2018). The agent learns how soon it would hit the wall if it kept going, while
    its behavior usually retreats first. An episode starts in one of states 0 to 3, chosen uniformly.

    - Actions: "right" (0) moves to the next state, and "retreat" (1) abandons the approach.
    - Rewards: moving right from state 7 hits the wall, which gives 1 and terminates. All other rewards are 0.
    - Behavior policy: right in states 0 to 3, and right or retreat with equal probability in states 4 to 7.
    - Target policy: always right. So the true value of state s is γ^(7 − s).
    - Features: each state has a different random binary vector of length 6 with three ones.

    Args:
        features: `"tabular"` or an (8, d) table, in place of the random features.
        feature_seed: the seed of the random features, which don't depend on the env's seed.
        gamma: the discount.
        retreat: what a retreat does. With `"terminate"` it ends the episode. With `"continue"`, as in the paper, it
            moves to a random start state and the episode goes on. The true values are the same either way.
    """
    feature_seed = checks.integer("feature_seed", feature_seed)
    outcome_probs, next_states = _dynamics(checks.choice("retreat", retreat, ("terminate", "continue")))
    cumulants = np.zeros((_NUM_STATES, 2))
    cumulants[-1, _RIGHT] = 1
    return TabularTask(
        outcome_probs,
        next_states=next_states,
        behavior=[[1.0, 0.0]] * 4 + [[0.5, 0.5]] * 4,
        targets=[1.0, 0.0],
        cumulants=cumulants,
        discounts=checks.number("gamma", gamma, 0, 1),
        start=[0.25] * 4 + [0.0] * 4,
        features=_random_features(feature_seed) if features is None else features,
        name="Collision",
        action_names=("right", "retreat"),
        prediction_names=("collision",),
        layout=Corridor(),
    )


def _dynamics(retreat: str) -> tuple[Array, NDArray[np.intp]]:
    """Return the probability and the next state of each (state, action, outcome)."""
    after_retreat = list(range(_NUM_START_STATES)) if retreat == "continue" else [_TERMINAL]
    outcome_probs = np.zeros((_NUM_STATES, 2, len(after_retreat)))
    next_states = np.zeros(outcome_probs.shape, dtype=np.intp)
    outcome_probs[:, _RIGHT, 0] = 1
    next_states[:, _RIGHT] = np.arange(_NUM_STATES)[:, None] + 1  # from the last state, this is `_TERMINAL`
    outcome_probs[:, _RETREAT] = 1 / len(after_retreat)
    next_states[:, _RETREAT] = after_retreat
    return outcome_probs, next_states


def _random_features(seed: int) -> Array:
    """Draw eight different binary vectors of length 6 with three ones."""
    candidates = np.array([row for row in itertools.product((0.0, 1.0), repeat=6) if sum(row) == 3])
    # The extra 1 in the seed keeps this random stream apart from a run's, which often has the same seed.
    return np.random.default_rng([seed, 1]).permutation(candidates)[:_NUM_STATES]
