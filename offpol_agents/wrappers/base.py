"""The `gym.Wrapper` that every learner class extends."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from offpol_agents.core.expected_updates import Update
from offpol_agents.core.method import REQUIRED, ArgumentError, Method, suggestion
from offpol_agents.features import Features
from offpol_agents.rules import Rule, traces
from offpol_agents.sources.env_handle import Env as Env
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.learner_mixin import OPTIONS, LearnerMixin, attach_learner
from offpol_agents.wrappers.feeding import FeedingWrapper, require_predictions
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.entry_points import StableEntryPoint
from offpol_gym.predictions import Policy

StepSize = float | Callable[[int], float]
Lambda = float | Callable[[Any], float]
Constructor = TypeVar("Constructor", bound=Callable[..., None])

PLUMBING = ("self", "env", *OPTIONS)
_LISTED = 100_000  # a spec holds arrays up to this size as lists, which JSON can write

_ARGUMENTS = {
    "env": "an env whose `info` follows the contract.",
    "alpha": "the step size, or a function from the number of steps learned so far to it.",
    "lam": "the trace parameter λ, in [0, 1], or a function from the observation to it.",
    "zeta": "the trace parameter ζ, in [0, 1].",
    "eta": "h's step size is η·α.",
    "beta": "the follow-on trace's decay β, in [0, 1].",
    "c_bar": "caps ρ in the trace.",
    "rho_bar": "caps ρ in δz. A cap that bites changes what is predicted.",
    "psi_0": "1 / the largest max(b, π). By default from the task.",
    "psi_max": "1 / the smallest positive max(b, π). By default from the task.",
    "horizon": "how many steps to remember, for a target that changes. By default, all of them.",
    "regularization": "how strongly h is pulled toward 0.",
    "weighting": '"excursion", "emphatic" or "alternative-life": m as in TD, ETD or AltLifeTD.',
    "correction": '"full": δz = ρ(R + γ′w·x′ − w·x)z. "partial": δz = (ρ(R + γ′w·x′) − w·x)z.',
    "initial_weights": "(d,) or (K, d). By default the task's, or zeros.",
    "features": "a function from the observation to x. By default the observation, or one-hot if `Discrete`.",
    "behavior": "the policy that really picks the actions, or a function from the observation to it, "
    'in place of info["behavior_policy"].',
}


class LearnerWrapper(LearnerMixin, FeedingWrapper, StableEntryPoint, gym.utils.RecordConstructorArgs):
    """Learns from the steps that pass through it, and changes none of them.

    `reset` clears the traces and keeps the weights. Truncation bootstraps from the last observation.
    """

    method: ClassVar[Method]
    _entry_module = "offpol_agents.wrappers"

    def __init_subclass__(
        cls, rule: Rule | None = None, decay: traces.Decay | None = traces.importance_decay, **fixed: Any
    ) -> None:
        """Describe the class's method once, from its own signature, and document its arguments."""
        super().__init_subclass__()
        if rule is None:
            return
        arguments = inspect.signature(cls.__init__).parameters
        defaults = {
            name: REQUIRED if argument.default is argument.empty else argument.default
            for name, argument in arguments.items()
            if name not in PLUMBING
        }
        cls.method = Method(cls.__name__, rule, defaults, fixed, decay)
        described = "".join(f"\n    {name}: {_ARGUMENTS[name]}" for name in arguments if name in _ARGUMENTS)
        cls.__doc__ = f"{inspect.cleandoc(cls.__doc__ or cls.__name__)}\n\nArgs:{described}"

    def __init__(
        self,
        env: Env,
        *,
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
        **params: Any,
    ) -> None:
        require_predictions(env)
        arguments = {**params, "features": features, "behavior": behavior}
        if initial_weights is not None:
            arguments["initial_weights"] = checks.array("initial_weights", initial_weights)
        recorded = {name: _plain(value) for name, value in arguments.items()}
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **recorded)
        self._learner, feeder = attach_learner(self.method, EnvHandle.of(env), **arguments)
        FeedingWrapper.__init__(self, env, feeder)

    def fixed_point(self) -> Array:
        """The (K, d) weights at which this learner's expected update is zero, solved from the task."""
        return self.learner.fixed_point()

    def expected_update(self, w: ArrayLike | None = None, h: ArrayLike | None = None) -> Update:
        """The long-run mean change in `.w` and `.h` over one step, at these weights or the learner's own."""
        return self.learner.expected_update(w, h)

    def expected_history(self, steps: int, every: int = 1) -> Array:
        """The weights, as in `weight_history`, if each step were replaced by its mean. The learner does not change."""
        return self.learner.expected_history(steps, every)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") and np.prod(np.shape(value)) <= _LISTED else value


def constructor(declared: Constructor) -> Constructor:
    """Make a learner's `__init__` from its signature alone: every argument goes on to `LearnerWrapper`."""
    signature = inspect.signature(declared)
    names = list(signature.parameters)[1:]

    @functools.wraps(declared)
    def __init__(*args: Any, **kwargs: Any) -> None:
        learner = type(args[0]).__name__
        for name in kwargs:
            if name not in names:
                raise ArgumentError(f"{learner} has no parameter {name!r}. {suggestion(name, names)}")
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise ArgumentError(f"{learner}: {error}. It takes {', '.join(names)}") from None
        bound.apply_defaults()
        LearnerWrapper.__init__(**bound.arguments)

    return __init__  # type: ignore[return-value]
