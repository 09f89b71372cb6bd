"""Evaluate and check the fields of a prediction, or of a set of them."""

import math
from typing import Any

import numpy as np

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.predictions.policies import evaluate

RANGES = {"cumulant": (-math.inf, math.inf), "discount": (0.0, 1.0), "interest": (0.0, math.inf)}


class Fields:
    """Constants are checked once, here. What a function returns is checked on every call."""

    def __init__(self, prediction: Any, names: tuple[str, ...], many: bool, first: int = 0) -> None:
        self.names, self._many = names, many
        self.place = slice(first, first + len(names)) if many else first
        self._whose = f"the set that begins with {names[0]!r}" if many else f"prediction {names[0]!r}"
        self._labels = {name: self.label(name) for name in RANGES}
        self.sources = {name: getattr(prediction, name) for name in ("policy", *RANGES)}
        for name, source in self.sources.items():
            if not callable(source):
                self.sources[name] = self._policies(source) if name == "policy" else self._numbers(name, source)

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
        return source if source.shape[-1] == actions else self._policies(source, actions)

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
        table = checks.array(self.label("policy"), value)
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
