"""Tell a table of separate decisions, as of a contextual bandit, from one long episode."""

import numpy as np

from offpol_agents.logs.rows import Column, Rows

_MIN_ROWS = 100
_MAX_ROWS = 20_000
_MAX_COLUMNS = 16
_MAX_Z = 4.5


def look_unrelated(rows: Rows) -> bool:
    """Return whether there are many rows, and no sign that an action affects the next row's observation."""
    steps = np.flatnonzero(~rows.obs_only[:_MAX_ROWS])
    if len(steps) < _MIN_ROWS:
        return False
    obs = _as_features(rows.obs[steps])
    actions = _as_features(rows.actions[steps])[:-1]

    # Take out what the present observation explains, of the action and of the next observation.
    present = np.column_stack([np.ones(len(actions)), obs[:-1]])
    action_residuals = _residuals(actions, present)
    next_residuals = _residuals(obs[1:], present)
    for weight in present.T:  # the action's effect may differ from state to state, and cancel over all of them
        weighted = action_residuals * weight[:, None]
        covariances = weighted.T @ next_residuals
        standard_errors = np.sqrt((weighted**2).T @ next_residuals**2)
        if (abs(covariances) > _MAX_Z * standard_errors + 1e-6).any():
            return False
    return True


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
