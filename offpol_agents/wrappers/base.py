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
from offpol_agents.sources.env_handle import Env, EnvHandle
from offpol_agents.sources.learner_mixin import SETUP_ARGUMENTS, LearnerMixin, attach_learner
from offpol_agents.wrappers.feeding import FeedingWrapper, require_predictions
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.entry_points import StableEntryPoint
from offpol_gym.predictions import Policy

StepSize = float | Callable[[int], float]  # or a schedule, as a function of the number of steps so far
Lambda = float | Callable[[Any], float]  # or a function of the observation
Constructor = TypeVar("Constructor", bound=Callable[..., None])

NOT_RULE_PARAMETERS = ("self", "env", *SETUP_ARGUMENTS)  # the rest of a learner's signature goes to its rule
_MAX_LISTED_SIZE = 100_000  # an `EnvSpec` holds arrays up to this size as lists, which JSON can write

_NOTATION = """\
Notation: x and x′ are the features before and after a step, and R is its cumulant. γ is the discount into the state,
and γ′ the one out of it. π and b are the action's probabilities under the target and behavior policies, and ρ = π / b.
i is the interest in the state, and m is its weighting, which is i by default. w and h are the weights and the secondary
weights. z is the eligibility trace, and zᵨ = ρz. δz is one term that includes the importance ratio: by default it is
ρ(R + γ′w·x′ − w·x)z."""

_ARGUMENT_DOCS = {
    "env": "an env whose `info` follows the contract, such as an `OffPolicy/` env or one in a `PredictionWrapper`.",
    "alpha": "the step size α, or a function that gives it from the number of steps learned so far.",
    "lam": "the trace parameter λ, in [0, 1], or a function that gives it from the observation.",
    "zeta": "the trace parameter ζ, in [0, 1].",
    "eta": "the ratio η of the two step sizes. That of the secondary weights h is ηα.",
    "beta": "the follow-on trace's decay β, in [0, 1].",
    "c_bar": "the cap on ρ in the trace.",
    "rho_bar": "the cap on ρ in δz. If any ratio exceeds it, that changes what is predicted.",
    "psi_0": "1 / the largest max(b, π) in any state. By default it is read from the task.",
    "psi_max": "1 / the smallest positive max(b, π) in any state. By default it is read from the task.",
    "horizon": "how many steps to remember, for a target that changes. By default, all of them.",
    "regularization": "how strongly h is pulled toward 0.",
    "weighting": '"excursion", "emphatic" or "alternative-life", for the state weighting m of TD, ETD or AltLifeTD.',
    "correction": '"full" puts ρ on the whole TD error. "partial" puts it only on the target, so that '
    "δz = (ρ(R + γ′w·x′) − w·x)z.",
    "initial_weights": "(d,) for d features, or (K, d) for K predictions. By default the task's, or zeros.",
    "features": "a function from the observation to x. By default the observation, or one-hot if `Discrete`.",
    "behavior": "the policy that really picks the actions, or a function from the observation to it, "
    'in place of info["behavior_policy"].',
}


class LearnerWrapper(LearnerMixin, FeedingWrapper, StableEntryPoint, gym.utils.RecordConstructorArgs):
    """The base class of the learners: a Gymnasium wrapper that learns predictions from the steps that pass through it.

    It changes none of those steps. Each prediction is a general value function (GVF), estimated as a linear function
    of the features. `reset` clears the eligibility traces and keeps the weights. When an episode is truncated, the
    update bootstraps from its last observation.

    Use a subclass such as `TD` or `ETD`, or make one with `from_rule`.

    Args:
        env: an env whose `info` follows the contract, such as an `OffPolicy/` env or one in a `PredictionWrapper`.
        initial_weights: (d,) for d features, or (K, d) for K predictions. By default the task's, or zeros.
        features: a function from the observation to a vector. By default the observation, or one-hot if `Discrete`.
        behavior: the policy that really picks the actions, or a function from the observation to it, in place of
            `info["behavior_policy"]`.
        **params: the parameters of the subclass's update rule, such as `alpha` and `lam`.
    """

    method: ClassVar[Method]
    _entry_module = "offpol_agents.wrappers"

    def __init_subclass__(
        cls, rule: Rule | None = None, decay: traces.Decay | None = traces.importance_decay, **fixed: object
    ) -> None:
        """Build a learner class's `method` from its signature, and complete its docstring.

        Args:
            rule: the function that computes its update. Without one, the class is left as it is.
            decay: how that rule decays its trace, for `fixed_point`. None means that the fixed point is not known.
            **fixed: parameters that the class sets itself, such as its `weighting`.
        """
        super().__init_subclass__()
        if rule is None:
            return
        parameters = inspect.signature(cls.__init__).parameters
        defaults = {
            name: REQUIRED if parameter.default is parameter.empty else parameter.default
            for name, parameter in parameters.items()
            if name not in NOT_RULE_PARAMETERS
        }
        cls.method = Method(cls.__name__, rule, defaults, fixed, decay)
        description = inspect.cleandoc(cls.__doc__ or cls.__name__)
        argument_docs = "".join(
            f"\n    {name}: {_ARGUMENT_DOCS[name]}" for name in parameters if name in _ARGUMENT_DOCS
        )
        cls.__doc__ = f"{description}\n\n{_NOTATION}\n\nArgs:{argument_docs}"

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
        spec_arguments = {name: _for_spec(value) for name, value in arguments.items()}
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **spec_arguments)
        self._learner, feeder = attach_learner(self.method, EnvHandle.of(env), **arguments)
        FeedingWrapper.__init__(self, env, feeder)

    def fixed_point(self) -> Array:
        """Solve the task for this learner's fixed point.

        Returns:
            The (K, d) weights at which the expected update is zero, under the task's behavior policy.

        Raises:
            ValueError: if the env has no task, or the fixed point is not known, as under a time limit.
        """
        return self.learner.fixed_point()

    def expected_update(self, w: ArrayLike | None = None, h: ArrayLike | None = None) -> Update:
        """Compute the expected update on a tabular task: the long-run mean change over one step.

        The learner does not change.

        Args:
            w: the weights at which to compute it, (d,) or (K, d). By default the learner's own.
            h: the secondary weights, likewise.

        Returns:
            The mean changes `.w` and `.h`, each (K, d).
        """
        return self.learner.expected_update(w, h)

    def expected_history(self, steps: int, every: int = 1) -> Array:
        """Compute the path that the weights would take on a tabular task if each update were replaced by its mean.

        The learner does not change.

        Args:
            steps: how many steps to take after a reset.
            every: the number of steps between rows of the result.

        Returns:
            The (steps // every + 1, K, d) weights. Row i is after i × every steps, as in `weight_history`.
        """
        return self.learner.expected_history(steps, every)


def _for_spec(value: Any) -> object:
    """An argument as an `EnvSpec` keeps it. An array becomes a list, unless it is very large."""
    if hasattr(value, "tolist") and np.prod(np.shape(value)) <= _MAX_LISTED_SIZE:
        return value.tolist()
    return value


def constructor(declared: Constructor) -> Constructor:
    """Decorate a learner's `__init__`, which is only a signature, to pass all its arguments to `LearnerWrapper`.

    An unknown or a missing argument raises an `ArgumentError` that lists the learner's parameters.
    """
    signature = inspect.signature(declared)
    names = list(signature.parameters)[1:]  # without `self`

    @functools.wraps(declared)
    def __init__(*args: object, **kwargs: object) -> None:
        learner_name = type(args[0]).__name__
        for name in kwargs:
            if name not in names:
                raise ArgumentError(f"{learner_name} has no parameter {name!r}. {suggestion(name, names)}")
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise ArgumentError(f"{learner_name}: {error}. It takes {', '.join(names)}") from None
        bound.apply_defaults()
        LearnerWrapper.__init__(**bound.arguments)

    return __init__  # type: ignore[return-value]
