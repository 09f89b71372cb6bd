"""Tell a table of separate decisions, as of a contextual bandit, from one long episode."""

import numpy as np

from offpol_agents.logs.rows import Column, Rows

_MIN_ROWS = 100
_MAX_ROWS = 20_000
_MAX_COLUMNS = 16
_MAX_Z = 4.5


def look_unrelated(rows: Rows) -> bool:
    """Return whether there are many rows, and they show none of the dynamics that an episode would."""
    steps = np.flatnonzero(~rows.obs_only[:_MAX_ROWS])
    if len(steps) < _MIN_ROWS:
        return False
    obs = rows.obs[steps]
    features = _as_features(obs)
    if _actions_have_effect(features, _as_features(rows.actions[steps])):
        return False
    if not features.size:
        return True

    # A process may move by itself. Separate decisions have a context that is drawn afresh, or that they are sorted by.
    is_predictable = _are_correlated(features[:-1] - features[:-1].mean(0), features[1:] - features[1:].mean(0)).any(0)
    is_fresh = not (is_predictable.any() if obs.ndim == 1 else is_predictable.all())
    changes = np.diff(features[:, 0])
    is_sorted = (changes >= 0).all() or (changes <= 0).all()
    return bool(is_fresh or (is_sorted and (changes == 0).mean() > 0.5))


def _actions_have_effect(obs: Column, actions: Column) -> bool:
    """Return whether the actions predict the next observations, beyond what the present ones do."""
    present = np.column_stack([np.ones(len(obs) - 1), obs[:-1]])
    action_residuals = _residuals(actions[:-1], present)
    next_residuals = _residuals(obs[1:], present)
    # The effect may differ from state to state, and cancel over all of them.
    return any(_are_correlated(action_residuals * weight[:, None], next_residuals).any() for weight in present.T)


def _are_correlated(left: Column, right: Column) -> Column:
    """Test each column of `left` against each of `right`. The columns of `right` must have mean 0."""
    standard_errors = np.sqrt((left**2).T @ right**2)
    return abs(left.T @ right) > _MAX_Z * standard_errors + 1e-6


def _as_features(column: Column) -> Column:
    """Return standardized numbers for each row. A single integer also gives an indicator of each common value."""
    features = column.reshape(len(column), -1)
    varying = np.flatnonzero((features != features[0]).any(0))
    features = features[:, varying[:_MAX_COLUMNS]].astype(np.float64)
    features = features / abs(features).max(0)
    features = (features - features.mean(0)) / np.maximum(features.std(0), 1e-12)
    if column.ndim > 1 or column.dtype.kind == "f":
        return features
    values, counts = np.unique(column, return_counts=True)
    return np.column_stack([features, column[:, None] == values[np.argsort(-counts)[:_MAX_COLUMNS]]])


def _residuals(targets: Column, inputs: Column) -> Column:
    return targets - inputs @ np.linalg.lstsq(inputs, targets, rcond=None)[0]
