"""A workshop whose machines wear out, as a table with words in it, and the exact values of policies there."""

import numpy as np
import pandas as pd

from offpol_agents import evaluate, read_log
from offpol_gym import Prediction

JOBS = ["run", "service"]
STATES = ["new", "used", "worn", "bad"]
AT_TWO = np.array([[1.0, 0], [1, 0], [0, 1], [0, 1]])  # service a machine that is worn or bad


def workshop(machines=30):
    """Running pays 1 and wears a machine by one level, and it breaks after "bad". Servicing costs 1 and renews it."""
    rng = np.random.default_rng(0)
    rows = []
    for machine in range(machines):
        wear = 0
        while wear < 4:
            action = int(rng.random() < 0.3)
            after = 0 if action else wear + 1
            row = {"episode": machine, "obs": wear, "action": action, "reward": 1.0 - 2 * action}
            row |= {"terminated": after == 4, "behavior_prob": 0.3 if action else 0.7}
            row |= {"state": STATES[wear], "job": JOBS[action], "recommended": JOBS[wear >= 2]}
            rows.append(row | {"p_run": float(wear < 2), "p_service": float(wear >= 2)})
            wear = after
    return pd.DataFrame(rows)


def in_words(table, **options):
    """Read the table with words for both its observations and its actions."""
    options = {"obs": "state", "observations": STATES, "action": "job", "actions": JOBS} | options
    return read_log(table.drop(columns=["obs", "action"]), **options)


def exact(policy=AT_TWO, cumulants=(1, -1), discount=0.9):
    """Solve the Bellman equation for a new machine. Both tables are by state and action."""
    policy = np.broadcast_to(policy, (4, 2))
    moves = policy[:, :1] * np.eye(4, k=1) + policy[:, 1:] * np.eye(4)[0]
    return np.linalg.solve(np.eye(4) - discount * moves, (policy * cumulants).sum(1))[0]


def value(log, policy=AT_TWO, features=None, **fields):
    """The workshop is deterministic, so LSTD is exact."""
    return evaluate(log, Prediction("plan", policy, **fields), features, estimator="lstd").value[0]
