"""Tables for the tests of logs, and a plain reading of them to compare with."""

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from offpol_agents.logs.rows import join


def whole(log):
    piece = join(list(log.pieces()))
    assert len(piece.obs) == len(log)
    return piece


def assert_same(log, expected, but=()):
    """`expected` is a log, or a piece."""
    found, expected = whole(log), whole(expected) if hasattr(expected, "pieces") else expected
    for name in set(found._fields) - {"info", *but}:
        assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)
    if "info" not in but:
        assert found.info.keys() == expected.info.keys()
        for key, column in expected.info.items():
            assert_array_equal(found.info[key], column, err_msg=key)


def frame_of(log):
    piece = whole(log)
    table = {"episode": piece.episode, "action": piece.actions, "reward": piece.rewards}
    for name, obs in {"obs": piece.obs, "next_obs": piece.next_obs}.items():
        table |= {name: obs} if obs.ndim == 1 else {f"{name}_{k}": column for k, column in enumerate(obs.T)}
    table |= {"terminated": piece.terminated, "truncated": piece.truncated, "behavior_prob": piece.behavior_probs}
    return pd.DataFrame(table)


def tangled(rng, rows, copies, last_rows):
    """Episodes of several envs in a random weave. Some end with no flag, and some labels are used again.

    With `last_rows`, some episodes close with a row that has only an observation. Each observation is unique.
    """
    labels, table, fresh = list(range(copies)), [], copies
    owed = {}  # the copies whose next row is such a last row, and whether they have had a flag
    for obs in range(rows):
        copy = rng.integers(copies)
        row = {"episode": labels[copy], "obs": obs, "terminated": False, "truncated": False}
        if copy in owed:
            flagged = owed.pop(copy)
            row["terminated"] = not flagged and rng.random() < 0.5
            ends, flagged = True, flagged or row["terminated"]
        else:
            row |= {"action": rng.integers(3), "reward": rng.normal(), "note": obs / 2}
            ending = rng.choice(["no", "terminated", "truncated", "unflagged"], p=[0.7, 0.1, 0.1, 0.1])
            ends, flagged = ending != "no", ending in row
            if flagged:
                row[ending] = True
            if ends and last_rows and rng.random() < 0.5:
                owed[copy], ends = flagged, False
        if ends and (not flagged or rng.random() < 0.5):
            labels[copy], fresh = fresh, fresh + 1
        table.append(row)
    return pd.DataFrame(table)


def read_plainly(frame):
    """The transitions of a table with no next_obs, found row by row."""
    episodes, latest = [], {}
    for row in frame.itertuples():
        rows = latest.get(row.episode)
        over = not rows or np.isnan(rows[-1].action)
        if over or ((rows[-1].terminated or rows[-1].truncated) and not np.isnan(row.action)):
            latest[row.episode] = []
            episodes.append(latest[row.episode])
        latest[row.episode].append(row)
    found = []
    for number, rows in enumerate(episodes):
        last = rows[-1]
        steps = rows if last.terminated and not np.isnan(last.action) else rows[:-1]
        for k, row in enumerate(steps):
            terminated = row is steps[-1] and (row.terminated or last.terminated)
            following = rows[min(k + 1, len(rows) - 1)]
            truncated = row is steps[-1] and not terminated
            found.append((row.obs, row.action, row.reward, following.obs, terminated, truncated, k == 0, number))
    names = ["obs", "actions", "rewards", "next_obs", "terminated", "truncated", "first", "episode"]
    return pd.DataFrame(sorted(found), columns=names)
