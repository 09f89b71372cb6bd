"""The learners that need a whole log. They are named to `Learner`, and wrap no env."""

import inspect
from typing import Any, ClassVar

from offpol_agents.core.method import REQUIRED, Method
from offpol_agents.rules import Rule, batch, traces

_DEFAULTS = {"alpha": REQUIRED, "lam": 0.0, "eta": 1.0, "seed": 0}
_USE = """\
With zᵨ the trace of TD(λ) along the log, a transition's direction is

    g = ((h·zᵨ)(x − γ′x′), η[δz − i(h·x)x])

With a small enough α, the predictions converge to LSTD(λ)'s on that log, and no matrix is formed.

>>> import gymnasium as gym, offpol_agents, offpol_gym
>>> log = offpol_agents.record(gym.make("FrozenLake-v1"), 300, seed=0)
>>> steps = offpol_gym.Prediction("steps", [0.25] * 4, cumulant=1, discount=0.1)
>>> learner = offpol_agents.Learner(offpol_agents.{name}, alpha=0.2).fit(log, steps, passes=3)
>>> learner.predict(0).round(1)
array([1.1])

Source: Du, Chen, Li, Xiao and Zhou (2017).

Args:
    alpha: the step size, or a function from the number of steps learned so far to it.
    lam: the trace parameter λ, in [0, 1], or a function from the observation to it. By default 0.
    eta: h's step size is η·α. By default 1.
    seed: decides which transitions are drawn. By default 0."""


class _FromLog:
    method: ClassVar[Method]

    def __init_subclass__(cls, rule: Rule | None = None) -> None:
        if rule is not None:
            cls.method = Method(cls.__name__, rule, _DEFAULTS, {"correction": "full"}, traces.importance_decay)
            cls.__doc__ = f"{inspect.cleandoc(cls.__doc__ or '')}\n\n{_USE.format(name=cls.__name__)}"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Always a `ValueError`: give the class itself to `Learner`, with the arguments."""
        self.method.require_online()


class SVRG(_FromLog, rule=batch.svrg):
    """GTD2 on a log, with its variance reduced by the directions at the start of each pass.

    A step draws a transition, and moves (w, h) by α(its g − its g when the pass began + the mean of those).
    """


class SAGA(_FromLog, rule=batch.saga):
    """GTD2 on a log, with its variance reduced by each transition's last direction.

    A step draws a transition, and moves (w, h) by α(its g − its g when last drawn + the mean of those).
    """


FROM_LOG = (SVRG, SAGA)
