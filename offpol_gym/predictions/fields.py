"""Evaluate and check the fields of a prediction, or of a set of them."""

import math
from typing import Any

import numpy as np

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, MultiCategorical, is_distribution, place
from offpol_gym.distributions.base import DETERMINISTIC
from offpol_gym.predictions.policies import evaluate, not_a_distribution

RANGES = {"cumulant": (-math.inf, math.inf), "discount": (0.0, 1.0), "interest": (0.0, math.inf)}


class Fields:
    """Constants are checked once, here. What a function returns is checked on every call."""

    def __init__(self, prediction: Any, names: tuple[str, ...], many: bool, first: int = 0) -> None:
        self.names, self._many = names, many
        self.place = slice(first, first + len(names)) if many else first
        self._whose = f"the set that begins with {names[0]!r}" if many else f"prediction {names[0]!r}"
        self._labels = {name: self.label(name) for name in ("policy", *RANGES)}
        self.sources = {name: getattr(prediction, name) for name in ("policy", *RANGES)}
        for name, source in self.sources.items():
            if not callable(source):
                self.sources[name] = self._constant(source) if name == "policy" else self._numbers(name, source)

    def label(self, field: str, k: int | None = None) -> str:
        return f"the {field} of {self._whose}" if k is None else f"the {field} of prediction {self.names[k]!r}"

    def numbers(self, field: str, argument: Any) -> float | Array:
        """The cumulant, discount or interest: one number, or one for each prediction."""
        source = self.sources[field]
        return self._numbers(field, evaluate(self._labels[field], source, argument)) if callable(source) else source

    def policies(self, obs: Any, actions: int) -> Array:
        """(A,) probabilities, or (K, A)."""
        source = self.sources["policy"]
        if callable(source):
            return self._policies(evaluate(self.label("policy"), source, obs), actions)
        fits = isinstance(source, np.ndarray) and source.shape[-1] == actions
        return source if fits else self._policies(source, actions)

    def distributions(self, obs: Any, actions: Actions) -> list[BoundDistribution]:
        """One that stands for all the predictions, or one for each."""
        label = self._labels["policy"]
        policy = evaluate(label, self.sources["policy"], obs)
        if not (self._many and _lists_distributions(policy)):
            return [place(label, policy, actions, len(self.names) if self._many else None)]
        if len(policy) != len(self.names):
            raise ValueError(f"{label} must be one distribution or a list of {len(self.names)}, got {len(policy)}")
        return [place(self.label("policy", k), each, actions) for k, each in enumerate(policy)]

    def _constant(self, policy: Any) -> Any:
        """The action space is not known yet, so this checks what it can."""
        if is_distribution(policy):
            return policy
        if self._many and _lists_distributions(policy):
            return tuple(policy)
        try:
            by_parts = not self._many and isinstance(policy, list | tuple) and len(policy) > 1 and np.ndim(policy[0])
            return MultiCategorical(policy) if by_parts else self._policies(policy)
        except ValueError as error:
            error.add_note(
                f"If the actions are not Discrete, {self._labels['policy']} must be an offpol_gym.Gaussian, "
                f"MultiCategorical or Bernoulli. {DETERMINISTIC}"
            )
            raise

    def _numbers(self, field: str, value: Any) -> float | Array:
        low, high = RANGES[field]
        if not self._many:
            # A condition such as `step.terminated` is a natural cumulant.
            return checks.number(self._labels[field], value, low, high, flags=True)
        values = checks.array(self.label(field), value)
        if values.ndim == 0:
            return checks.number(self.label(field), values, low, high)
        if values.shape != (len(self.names),):
            raise ValueError(f"{self.label(field)} must be one number or {len(self.names)}, got shape {values.shape}")
        if not checks.within(values, low, high):
            for k, entry in enumerate(values.tolist()):
                checks.number(self.label(field, k), entry, low, high)
        return values

    def _policies(self, value: Any, actions: int | None = None) -> Array:
        table = checks.array(self._labels["policy"], not_a_distribution(self._labels["policy"], value))
        if not self._many or table.ndim < 2:
            return checks.distribution(self.label("policy"), table, actions)
        if table.ndim > 2 or len(table) != len(self.names) or actions not in (None, table.shape[1]) or not table.size:
            shape = f"({actions or 'actions'},) or ({len(self.names)}, {actions or 'actions'})"
            raise ValueError(f"{self.label('policy')} must have shape {shape}, got {table.shape}")
        totals = table @ np.ones(table.shape[1])
        errors = abs(totals - 1)
        if not (table.min() >= 0 and errors.max() <= checks.SUM_TOLERANCE):
            for k, row in enumerate(table):
                checks.distribution(self.label("policy", k), row)
        return table / np.where(errors > 1e-12, totals, 1)[:, None]


def _lists_distributions(policy: Any) -> bool:
    return isinstance(policy, list | tuple) and bool(policy) and is_distribution(policy[0])
