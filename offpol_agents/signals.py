"""A step's numbers, as one checked table with a row for each of `COLUMNS` and a column for each prediction."""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from offpol_agents.rules.base import COLUMNS, EPISODE_START, FROM_PREVIOUS, Transition
from offpol_gym import checks
from offpol_gym.checks import Array

INTEREST, REWARD, DISCOUNT, RHO, PI, B, FIRST = range(len(COLUMNS))
LAM, LAM_NEXT = len(COLUMNS), len(COLUMNS) + 1  # two more rows, where λ is a function of the observation
_LARGEST = sys.float_info.max
# What users call each row that they give, and its range.
_GIVEN = {
    "interest": (INTEREST, 0.0, np.inf),
    "cumulants": (REWARD, -np.inf, np.inf),
    "discounts": (DISCOUNT, 0.0, 1.0),
    "target_probs": (PI, 0.0, 1.0),
    "rho": (RHO, 0.0, np.inf),
}
_LOW = np.array([[-_LARGEST if row == REWARD else 0.0] for row in range(len(COLUMNS))])
_HIGH = np.array([[_LARGEST if row in (INTEREST, REWARD, RHO) else 1.0] for row in range(len(COLUMNS))])
_PLAIN = frozenset([float, int, np.float64])
_CARRIED = [COLUMNS.index(name) for name in FROM_PREVIOUS.values()]

Names = Sequence[str] | None


def label(names: Names, k: int) -> str:
    return f"prediction {names[k]!r}" if names else f"prediction {k}"


def table(given: dict[str, Any], b: float, terminated: bool, count: int, names: Names) -> Array:
    """`given` holds interest, cumulants, discounts and target_probs: K numbers each, or one for all."""
    if count == 1 and b and (plain := _for_one(given, "target_probs", terminated)):
        interest, reward, discount, pi = plain
        return np.array((interest, reward, discount, pi / b, pi, b, 0.0))[:, None]
    return chosen_with(_checked(given, terminated, count, names), b)


def of_ratios(given: dict[str, Any], terminated: bool, count: int, names: Names) -> Array:
    """`given` holds rho in place of target_probs. π and b are NaN, since densities are not probabilities."""
    if count == 1 and (plain := _for_one(given, "rho", terminated)):
        return np.array((*plain, np.nan, np.nan, 0.0))[:, None]
    signals = _checked(given, terminated, count, names)
    signals[PI] = signals[B] = np.nan
    return signals


def _checked(given: dict[str, Any], terminated: bool, count: int, names: Names) -> Array:
    signals = np.zeros((len(COLUMNS), count))
    for name, value in given.items():
        if type(value) is not float:
            value = checks.array(name, value)
            if value.ndim and value.shape != (count,):
                column(name, value, count, names)
        signals[_GIVEN[name][0]] = value
    if np.count_nonzero((signals >= _LOW) & (signals <= _HIGH)) < signals.size:
        for name, (row, _, _) in _GIVEN.items():
            column(name, signals[row], count, names)
    if terminated:
        signals[DISCOUNT] = 0
    return signals


def _for_one(given: dict[str, Any], weight: str, terminated: bool) -> tuple[float, ...] | None:
    """Python checks four plain numbers faster than NumPy does. None if they need a closer look."""
    interest, reward, discount, pi = given["interest"], given["cumulants"], given["discounts"], given[weight]
    kinds = {type(interest), type(reward), type(discount), type(pi)}
    if kinds == {np.ndarray} and interest.shape == reward.shape == discount.shape == pi.shape == (1,):
        interest, reward, discount, pi = interest.item(), reward.item(), discount.item(), pi.item()
        kinds = {type(interest), type(reward), type(discount), type(pi)}
    if not kinds <= _PLAIN:
        return None
    most = _LARGEST if weight == "rho" else 1
    if 0 <= interest <= _LARGEST and abs(reward) <= _LARGEST and 0 <= discount <= 1 and 0 <= pi <= most:
        return interest, reward, 0.0 if terminated else discount, pi
    return None


def chosen_with(signals: Array, b: float) -> Array:
    """Fill in the probability that chose the action, and so ρ. An impossible action teaches nothing."""
    signals[B] = b
    signals[RHO] = signals[PI] / b if b else 0.0
    return signals


def with_lams(signals: Array, lam: float, lam_next: float) -> Array:
    longer = np.empty((LAM_NEXT + 1, signals.shape[1]))
    longer[:LAM], longer[LAM], longer[LAM_NEXT] = signals, lam, lam_next
    return longer


def column(name: str, value: Any, count: int, names: Names) -> Array:
    """One of the rows that users give, with an error that names the prediction at fault."""
    values, (_, low, high) = checks.array(name, value), _GIVEN[name]
    if values.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), one entry a prediction, got {values.shape}")
    if not checks.within(values, low, high):
        hint = {"target_probs": " (a probability, not its log)", "rho": " (a ratio, not its log)"}.get(name, "")
        for k, entry in enumerate(values.tolist()):
            checks.number(f"{name} of {label(names, k)}{hint}", entry, low, high)
    return values


@functools.lru_cache(maxsize=8)
def episode_start(count: int) -> Array:
    """What stands for the step before an episode's first."""
    signals = np.zeros((len(COLUMNS), count))
    signals[_CARRIED] = np.array(EPISODE_START)[:, None]
    signals.flags.writeable = False
    return signals


def transition(x: Array, x_next: Array, now: Array, before: Array) -> Transition:
    """What a rule reads on NumPy. Numbers that differ among the predictions are (K, 1)."""
    this, last = now[:, :, None], before[:, :, None]
    return Transition(
        x=x,
        x_next=x_next,
        interest=this[INTEREST],
        reward=this[REWARD],
        gamma_next=this[DISCOUNT],
        rho=this[RHO],
        pi=this[PI],
        b=now.item(B, 0),
        gamma=last[DISCOUNT],
        rho_prev=last[RHO],
        pi_prev=last[PI],
        b_prev=before.item(B, 0),
        first=before.item(FIRST, 0),
    )
