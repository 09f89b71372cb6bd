"""The `gym.Wrapper` that every learner class extends."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, SupportsFloat

import gymnasium as gym
from numpy.typing import ArrayLike

from offpol_agents.core.method import REQUIRED, Method
from offpol_agents.features import Features
from offpol_agents.rules import Rule, traces
from offpol_agents.sources.follower import NO_CONTRACT, Follower
from offpol_agents.sources.learning import Learning
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.predictions import Policy

Env = gym.Env[Any, Any]
StepSize = float | Callable[[int], float]

OPTIONS = ("initial_weights", "features", "behavior")  # arguments of a learner that its rule never sees
PLUMBING = ("self", "env", *OPTIONS)

_ARGUMENTS = {
    "env": "an env whose `info` follows the contract.",
    "alpha": "the step size, or a function from the number of steps learned so far to it.",
    "lam": "the trace parameter λ, in [0, 1].",
    "zeta": "the trace parameter ζ, in [0, 1].",
    "eta": "h's step size is η·α.",
    "beta": "the follow-on trace's decay β, in [0, 1].",
    "c_bar": "caps ρ in the trace.",
    "rho_bar": "caps ρ in δz. A cap that bites changes what is predicted.",
    "psi_0": "1 / the largest max(b, π). By default from the task.",
    "psi_max": "1 / the smallest positive max(b, π). By default from the task.",
    "regularization": "how strongly h is pulled toward 0.",
    "weighting": '"excursion", "emphatic" or "alternative-life": m as in TD, ETD or AltLifeTD.',
    "correction": '"full": δz = ρ(R + γ′w·x′ − w·x)z. "partial": δz = (ρ(R + γ′w·x′) − w·x)z.',
    "initial_weights": "(d,) or (K, d). By default the task's, or zeros.",
    "features": "a function from the observation to x. By default the observation, or one-hot if `Discrete`.",
    "behavior": "a function from the observation to the probabilities that really pick the actions, "
    'in place of info["behavior_policy"].',
}


def layers(env: Env) -> Iterator[Env]:
    """The env and everything inside it, outermost first."""
    yield env
    if isinstance(env, gym.Wrapper):
        yield from layers(env.env)


def has_time_limit(env: Env) -> bool:
    return any(isinstance(layer, gym.wrappers.TimeLimit) for layer in layers(env))


class LearnerWrapper(Learning, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Learns from the steps that pass through it, and changes none of them.

    `reset` clears the traces and keeps the weights. Truncation bootstraps from the last observation.
    """

    method: ClassVar[Method]
    _ended = False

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
        gym.Wrapper.__init__(self, env)
        checks.discrete_actions(env.action_space)
        # Other people's envs may emit the contract without declaring it; reset() checks those.
        if all(type(layer).__module__.startswith("gymnasium.") for layer in layers(env)):
            raise ValueError(
                f"env does not follow the info contract: {env.unwrapped} has no predictions. {NO_CONTRACT}"
            )
        arguments = {**params, "features": features, "behavior": behavior}
        if initial_weights is not None:
            arguments["initial_weights"] = checks.array("initial_weights", initial_weights)
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **arguments)
        self._follower = Follower(
            self.method,
            env.observation_space,
            env.action_space,
            lambda name: [env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None],
            **arguments,
        )

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._ended = False
        self._follower.begin(0, obs, info)
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        result = obs, _, terminated, truncated, info = self.env.step(action)
        ended, self._ended = self._ended, terminated or truncated
        if ended and "cumulants" in info and self._follower.position() is None:
            raise gym.error.ResetNeeded("the episode has ended: call reset() before the next step")
        self._follower.advance(0, action, obs, terminated, truncated, info)
        return result

    def fixed_point(self) -> Array:
        """The (K, d) weights at which this learner's expected update is zero, solved from the task."""
        if self._follower.behavior is not None:
            raise ValueError("the fixed point depends on the behavior, and behavior= replaces the task's")
        if has_time_limit(self.env):
            raise ValueError("a time limit changes how often states are visited, and so moves the fixed point")
        return self.learner.fixed_point()
