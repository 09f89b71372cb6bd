"""A step's *signals*: its interest, cumulant, discount and importance sampling ratio, as one checked array.

The array has a column for each of the K predictions, and a row for each of `rules.base.COLUMNS`:

    INTEREST  i(S_t)
    REWARD    the cumulant R_{t+1}
    DISCOUNT  γ_{t+1}, which is 0 on termination
    RHO       ρ_t = π / b
    PI        π(A_t|S_t), or NaN if only ρ is known
    B         b(A_t|S_t), or NaN if only ρ is known
    FIRST     0, except in `episode_start`

If λ is a function of the observation, the rows LAM and LAM_NEXT follow, with λ_t and λ_{t+1}.
"""

import functools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.rules.base import COLUMNS, EPISODE_START, FROM_PREVIOUS, Transition
from offpol_gym import checks
from offpol_gym.checks import Array

INTEREST, REWARD, DISCOUNT, RHO, PI, B, FIRST = range(len(COLUMNS))
LAM = len(COLUMNS)
LAM_NEXT = LAM + 1
PREVIOUS_STEP_ROWS = [COLUMNS.index(name) for name in FROM_PREVIOUS.values()]  # what a rule reads of the step before

Names = Sequence[str] | None  # the predictions' names, if they are known


class _Input(NamedTuple):
    """A signal that users supply: its row, and its valid range."""

    row: int
    low: float
    high: float
    hint: str = ""  # for the error message


_INPUTS = {
    "interest": _Input(INTEREST, 0.0, np.inf),
    "cumulants": _Input(REWARD, -np.inf, np.inf),
    "discounts": _Input(DISCOUNT, 0.0, 1.0),
    "target_probs": _Input(PI, 0.0, 1.0, " (a probability, not its log)"),
    "rho": _Input(RHO, 0.0, np.inf, " (a ratio, not its log)"),
}
# The same ranges by row. They are finite, so that one comparison also refuses infinities.
_MAX_FLOAT = sys.float_info.max
_LOW = np.array([[-_MAX_FLOAT if row == REWARD else 0.0] for row in range(len(COLUMNS))])
_HIGH = np.array([[_MAX_FLOAT if row in (INTEREST, REWARD, RHO) else 1.0] for row in range(len(COLUMNS))])
_SCALAR_TYPES = frozenset([float, int, np.float64])


def label(names: Names, k: int) -> str:
    """How messages refer to prediction k."""
    return f"prediction {names[k]!r}" if names else f"prediction {k}"


def from_probabilities(inputs: dict[str, Any], b: float, terminated: bool, count: int, names: Names) -> Array:
    """Check a step's inputs, and build its signals from the policies' probabilities.

    Args:
        inputs: "interest", "cumulants", "discounts" and "target_probs", each as K numbers or as one for all.
        b: the behavior policy's probability of the action, already checked.
        terminated: whether the episode terminated, which sets the discounts to 0.
        count: K, the number of predictions.
        names: for error messages.
    """
    if count == 1 and b and (scalars := _valid_scalars(inputs, "target_probs", terminated)):
        interest, reward, discount, pi = scalars
        return np.array((interest, reward, discount, pi / b, pi, b, 0.0))[:, None]
    return set_behavior_prob(_checked_rows(inputs, terminated, count, names), b)


def from_ratios(inputs: dict[str, Any], terminated: bool, count: int, names: Names) -> Array:
    """Like `from_probabilities`, but `inputs` has "rho" in place of "target_probs".

    π and b are left as NaN, since the ratio may be one of densities, which are not probabilities.
    """
    if count == 1 and (scalars := _valid_scalars(inputs, "rho", terminated)):
        return np.array((*scalars, np.nan, np.nan, 0.0))[:, None]
    signals = _checked_rows(inputs, terminated, count, names)
    signals[PI] = signals[B] = np.nan
    return signals


def _checked_rows(inputs: dict[str, Any], terminated: bool, count: int, names: Names) -> Array:
    """Signals with the rows in `inputs` filled in, and zeros in the others."""
    signals = np.zeros((len(COLUMNS), count))
    for name, value in inputs.items():
        if type(value) is not float:
            value = checks.array(name, value)
            if value.ndim and value.shape != (count,):
                checked_input(name, value, count, names)  # raises
        signals[_INPUTS[name].row] = value
    if np.count_nonzero((signals >= _LOW) & (signals <= _HIGH)) < signals.size:
        for name, spec in _INPUTS.items():
            checked_input(name, signals[spec.row], count, names)  # raises at the row that is out of range
    if terminated:
        signals[DISCOUNT] = 0
    return signals


def _valid_scalars(inputs: dict[str, Any], policy_key: str, terminated: bool) -> tuple[float, ...] | None:
    """The fast path for one prediction, since Python checks four numbers faster than NumPy does.

    Returns:
        The interest, the cumulant, the discount and `inputs[policy_key]`, or None if they need the full check.
    """
    interest = inputs["interest"]
    reward = inputs["cumulants"]
    discount = inputs["discounts"]
    pi_or_rho = inputs[policy_key]
    types = {type(interest), type(reward), type(discount), type(pi_or_rho)}
    if types == {np.ndarray} and interest.shape == reward.shape == discount.shape == pi_or_rho.shape == (1,):
        interest = interest.item()
        reward = reward.item()
        discount = discount.item()
        pi_or_rho = pi_or_rho.item()
        types = {type(interest), type(reward), type(discount), type(pi_or_rho)}
    if not types <= _SCALAR_TYPES:
        return None
    high = _MAX_FLOAT if policy_key == "rho" else 1
    if 0 <= interest <= _MAX_FLOAT and abs(reward) <= _MAX_FLOAT and 0 <= discount <= 1 and 0 <= pi_or_rho <= high:
        return interest, reward, 0.0 if terminated else discount, pi_or_rho
    return None


def set_behavior_prob(signals: Array, b: float) -> Array:
    """Set b and ρ = π / b in place, and return the signals. If b is 0, ρ is set to 0."""
    signals[B] = b
    signals[RHO] = signals[PI] / b if b else 0.0
    return signals


def with_lams(signals: Array, lam: float, lam_next: float) -> Array:
    """A copy of the signals with two more rows, for λ_t and λ_{t+1}."""
    extended = np.empty((LAM_NEXT + 1, signals.shape[1]))
    extended[:LAM] = signals
    extended[LAM] = lam
    extended[LAM_NEXT] = lam_next
    return extended


def checked_input(name: str, value: object, count: int, names: Names) -> Array:
    """Check one input, and return it as a (K,) array. An error names the prediction at fault.

    Args:
        name: "interest", "cumulants", "discounts", "target_probs" or "rho".
        value: what the user gave.
        count: K, the number of predictions.
        names: for error messages.
    """
    values = checks.array(name, value)
    spec = _INPUTS[name]
    if values.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), one entry a prediction, got {values.shape}")
    if not checks.within(values, spec.low, spec.high):
        for k, entry in enumerate(values.tolist()):
            checks.number(f"{name} of {label(names, k)}{spec.hint}", entry, spec.low, spec.high)
    return values


@functools.lru_cache(maxsize=8)
def episode_start(count: int) -> Array:
    """The read-only signals that serve as the previous step's on an episode's first step."""
    signals = np.zeros((len(COLUMNS), count))
    signals[PREVIOUS_STEP_ROWS] = np.array(EPISODE_START)[:, None]
    signals.flags.writeable = False
    return signals


def transition(x: Array, x_next: Array, signals: Array, previous_signals: Array) -> Transition:
    """The `Transition` that a rule reads on NumPy. Numbers that differ among the predictions have shape (K, 1)."""
    current = signals[:, :, None]
    previous = previous_signals[:, :, None]
    return Transition(
        x=x,
        x_next=x_next,
        interest=current[INTEREST],
        reward=current[REWARD],
        gamma_next=current[DISCOUNT],
        rho=current[RHO],
        pi=current[PI],
        b=signals.item(B, 0),
        gamma=previous[DISCOUNT],
        rho_prev=previous[RHO],
        pi_prev=previous[PI],
        b_prev=previous_signals.item(B, 0),
        first=previous_signals.item(FIRST, 0),
    )
