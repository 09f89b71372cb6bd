"""`GVFFields`, which evaluates and checks the policy, cumulant, discount and interest of a GVF or a set of them."""

import math
from typing import Any

import numpy as np

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, bind_policy, is_distribution
from offpol_gym.distributions.base import ADD_NOISE_ADVICE
from offpol_gym.predictions import policy_forms
from offpol_gym.predictions.batched import Batched
from offpol_gym.predictions.numbering import Numbering
from offpol_gym.predictions.policies import evaluate

# The least and the greatest value allowed for each numeric field.
FIELD_RANGES = {"cumulant": (-math.inf, math.inf), "discount": (0.0, 1.0), "interest": (0.0, math.inf)}
_FIELD_NAMES = ("policy", *FIELD_RANGES)


class GVFFields:
    """The four fields of a `Prediction` or a `PredictionSet`, behind one interface that checks their values.

    A constant field is checked once, on construction. What a function returns is checked on every call.

    Args:
        prediction: the `Prediction` or `PredictionSet`.
        names: the name of each prediction in it.
        is_set: whether it is a set, whose values may have a leading axis with an entry for each prediction.
        first_index: the index of its first prediction among all those of the env or log.

    Attributes:
        place: the index of the prediction, or the slice of the set, in arrays over all the predictions.
        sources: each field by its name, as a function or as a checked constant.
    """

    def __init__(self, prediction: object, names: tuple[str, ...], is_set: bool, first_index: int = 0) -> None:
        self.names = names
        self._is_set = is_set
        self.gvf_index = slice(first_index, first_index + len(names)) if is_set else first_index
        self._owner = f"the set that begins with {names[0]!r}" if is_set else f"prediction {names[0]!r}"
        self._labels = {field: self.label(field) for field in _FIELD_NAMES}
        self.sources: dict[str, Any] = {}
        self._actions = Numbering("action")  # until `bind`
        for field in _FIELD_NAMES:
            source = getattr(prediction, field)
            if field == "policy":
                policy_forms.refuse_model(self._labels[field], source)
            if isinstance(source, Batched) and field in ("cumulant", "discount"):
                raise ValueError(f"{self._labels[field]} is a function of one Step, so it can't be Batched")
            if callable(source):
                self.sources[field] = source
            elif field == "policy":
                self.sources[field] = self._checked_constant_policy(source)
            else:
                self.sources[field] = self.checked_numbers(field, source)

    def label(self, field: str, k: int | None = None) -> str:
        """Return what error messages call a field, either of the whole or of its prediction k."""
        owner = self._owner if k is None else f"prediction {self.names[k]!r}"
        return f"the {field} of {owner}"

    def bind(self, domain: policy_forms.Domain) -> None:
        """Put the policy in its common form, for an env or a log with `Discrete` actions."""
        self._actions = domain.actions
        self.sources["policy"] = policy_forms.bind(self._labels["policy"], self.sources["policy"], domain, self._is_set)

    def numbers(self, field: str, argument: object) -> float | Array:
        """Evaluate the cumulant or the discount on a `Step`, or the interest on an observation.

        The result is one number or, for a set, may be an array with one for each prediction.
        """
        source = self.sources[field]
        if callable(source):
            return self.checked_numbers(field, evaluate(self._labels[field], source, argument))
        return source

    def policies(self, obs: Any, num_actions: int) -> Array:
        """Evaluate the target policy over `Discrete` actions. The probabilities are (A,), or for a set maybe (K, A)."""
        source = self.sources["policy"]
        if callable(source):
            return self.checked_probabilities(evaluate(self._labels["policy"], source, obs), num_actions)
        if isinstance(source, np.ndarray) and source.shape[-1] == num_actions:
            return source
        return self.checked_probabilities(source, num_actions)  # raises, since the constant does not fit the actions

    def distributions(self, obs: Any, actions: Actions) -> list[BoundDistribution]:
        """Evaluate the target policy over array actions. There is one distribution for all predictions, or one each."""
        return self.checked_distributions(evaluate(self._labels["policy"], self.sources["policy"], obs), actions)

    def checked_distributions(self, policy: Any, actions: Actions) -> list[BoundDistribution]:
        """Check the target policy in one state, and bind it to array actions."""
        label = self._labels["policy"]
        if not self._is_set:
            return [bind_policy(label, policy, actions)]
        if not _is_list_of_distributions(policy):
            return [bind_policy(label, policy, actions, len(self.names))]
        if len(policy) != len(self.names):
            raise ValueError(f"{label} must be one distribution or a list of {len(self.names)}, got {len(policy)}")
        return [bind_policy(self.label("policy", k), distribution, actions) for k, distribution in enumerate(policy)]

    def _checked_constant_policy(self, policy: Any) -> object:
        """Check a constant policy as far as possible before the action space is known."""
        if is_distribution(policy):
            return policy
        if self._is_set and _is_list_of_distributions(policy):
            return tuple(policy)
        try:
            kept = policy_forms.declared(self._labels["policy"], policy, self._is_set)
            return self.checked_probabilities(policy) if kept is None else kept
        except ValueError as error:
            error.add_note(
                f"If the actions are not Discrete, {self._labels['policy']} must be an offpol_gym.Gaussian, "
                f"MultiCategorical or Bernoulli. {ADD_NOISE_ADVICE}"
            )
            raise

    def checked_numbers(self, field: str, value: object) -> float | Array:
        """Check one value of the cumulant, the discount or the interest."""
        low, high = FIELD_RANGES[field]
        label = self._labels[field]
        if not self._is_set:
            # Booleans are allowed, since a condition such as `step.terminated` is a natural cumulant.
            return checks.number(label, value, low, high, flags=True)
        values = checks.array(label, value)
        if values.ndim == 0:
            return checks.number(label, values, low, high)
        if values.shape != (len(self.names),):
            raise ValueError(f"{label} must be one number or {len(self.names)}, got shape {values.shape}")
        if not checks.within(values, low, high):
            for k, entry in enumerate(values.tolist()):  # raise an error that names the prediction at fault
                checks.number(self.label(field, k), entry, low, high)
        return values

    def checked_probabilities(self, value: object, num_actions: int | None = None) -> Array:
        """Check the target policy in one state, and return its probabilities. It may be an action or a dict."""
        label = self._labels["policy"]
        table = checks.array(label, value if num_actions is None else self._actions.probabilities(label, value))
        if not self._is_set or table.ndim < 2:
            return checks.distribution(label, table, num_actions)
        count = len(self.names)
        if table.ndim > 2 or len(table) != count or num_actions not in (None, table.shape[1]) or not table.size:
            columns = num_actions or "actions"
            raise ValueError(f"{label} must have shape ({columns},) or ({count}, {columns}), got {table.shape}")
        totals = table @ np.ones(table.shape[1])
        errors = abs(totals - 1)
        if not (table.min() >= 0 and errors.max() <= checks.SUM_TOLERANCE):
            for k, row in enumerate(table):  # raise an error that names the prediction at fault
                checks.distribution(self.label("policy", k), row)
        return table / np.where(errors > checks.EXACT_SUM_TOLERANCE, totals, 1)[:, None]


def _is_list_of_distributions(policy: object) -> bool:
    return isinstance(policy, list | tuple) and bool(policy) and is_distribution(policy[0])
