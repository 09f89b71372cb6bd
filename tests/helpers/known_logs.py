"""Small logs with known values, and assertions on how `evaluate` answers for them.

Tolerances are about four standard errors of a sound estimate.
"""

import re
import warnings

import numpy as np
import pandas as pd

from offpol_agents import Log
from offpol_gym import Prediction

ROWS = 20_000
FORWARD = Prediction("forward", policy=[0.1, 0.9], discount=0.9)
ALWAYS_1 = Prediction("always 1", policy=[0, 1], discount=0)


def right(result, truth, tolerance):
    """Assert that the first prediction's value is trusted, and within `tolerance` of the truth."""
    assert abs(result.value[0] - truth) <= tolerance, f"the truth is {truth:.4g}\n{result}"
    assert result.trusted[0], str(result)


def right_or_told(run, truth, tolerance, cause):
    """Assert that `run()` is `right`, or gives an error, a warning or a reason that matches the regex `cause`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = run()
        except ValueError as error:
            assert re.search(cause, str(error), re.I), f"refused, but not for the cause: {error}"
            return
    messages = [str(warning.message) for warning in caught] + list(result.reasons[0])
    if not any(re.search(cause, message, re.I) for message in messages):
        right(result, truth, tolerance)


def corridor(episodes=1500, limit=10**9):
    """Log a uniformly random policy in a corridor of six cells, with episodes of at most `limit` steps.

    Episodes start in cell 0. A move goes the chosen way 8 times in 10, and leaving on the right pays 1.
    """
    rng = np.random.default_rng(0)
    rows = []
    for episode in range(episodes):
        cell = 0
        for step in range(limit):
            action = int(rng.random() < 0.5)
            next_cell = cell + 1 if action == (rng.random() < 0.8) else max(cell - 1, 0)
            terminated = next_cell == 6
            truncated = step == limit - 1 and not terminated
            rows.append((episode, step, cell, action, float(terminated), next_cell, terminated, truncated))
            if terminated:
                break
            cell = next_cell
    return pd.DataFrame(
        rows, columns=["episode", "step", "obs", "action", "reward", "next_obs", "terminated", "truncated"]
    )


def forward_chain():
    """Return the corridor's transition matrix and expected rewards under the policy of `FORWARD`."""
    p_right = 0.9 * 0.8 + 0.1 * 0.2
    transitions = p_right * np.eye(6, k=1) + (1 - p_right) * np.eye(6, k=-1)
    transitions[0, 0] = 1 - p_right
    return transitions, p_right * np.eye(6)[5]


CORRIDOR = np.linalg.solve(np.eye(6) - 0.9 * forward_chain()[0], forward_chain()[1])[0]  # `FORWARD`'s value, 0.3765


def one_step(contexts, actions, rewards, probabilities, **more):
    """Build the log of a contextual bandit, in which every step terminates."""
    ends = np.ones(len(actions), bool)
    return Log(contexts, actions, rewards * 1.0, contexts, ends, ~ends, behavior_probs=probabilities, **more)


def clicks():
    """Three equally likely segments. The click rate is 0.1 + 0.1 segment + 0.2 action, so action 1 earns 0.4."""
    rng = np.random.default_rng(0)
    segment = rng.integers(0, 3, ROWS)
    action = rng.integers(0, 2, ROWS)
    click = rng.random(ROWS) < 0.1 + 0.1 * segment + 0.2 * action
    return pd.DataFrame({"obs": segment, "action": action, "reward": click * 1.0, "behavior_prob": 0.5})


def two_loggers():
    """The share of action 1 goes from 0.1 to 0.9 just as both actions' click rate goes from 0.2 to 0.6."""
    rng = np.random.default_rng(0)
    late = np.arange(ROWS) >= ROWS // 2
    share = np.where(late, 0.9, 0.1)
    action = (rng.random(ROWS) < share) * 1
    reward = (rng.random(ROWS) < np.where(late, 0.6, 0.2)) * 1.0
    columns = {"obs": rng.random(ROWS), "action": action, "reward": reward, "terminated": True}
    return pd.DataFrame({**columns, "behavior_prob": np.where(action, share, 1 - share)})
