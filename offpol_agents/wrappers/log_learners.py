"""SVRG and SAGA, the learners that sample from a whole log. Their update rules are in `rules/svrg_saga.py`.

They wrap no env. Pass the class itself to `Learner`, and call `fit`.
"""

import inspect
from typing import ClassVar

from offpol_agents.core.method import REQUIRED, Method
from offpol_agents.rules import Rule, svrg_saga, traces

_DEFAULTS = {"alpha": REQUIRED, "lam": 0.0, "eta": 1.0, "seed": 0}
_SHARED_DOC = """\
In the notation of `GTD2`, and with zᵨ the trace of TD(λ) along the log, a transition's direction for (w, h) is

    g = ((h·zᵨ)(x − γ′x′), η[δz − i(h·x)x])

With a small enough α, the predictions converge to LSTD(λ)'s on that log, and no matrix is formed.
This class is not a wrapper. Pass it to `Learner`, with the arguments below, and call `fit`.

>>> import gymnasium as gym, offpol_agents, offpol_gym
>>> log = offpol_agents.record(gym.make("FrozenLake-v1"), 300, seed=0)
>>> steps = offpol_gym.Prediction("steps", [0.25] * 4, cumulant=1, discount=0.1)
>>> learner = offpol_agents.Learner(offpol_agents.{name}, alpha=0.2).fit(log, steps, passes=3)
>>> learner.predict(0).round(1)
array([1.1])

Source: Du, Chen, Li, Xiao and Zhou (2017).

Update rule: `offpol_agents.rules.svrg_saga.{rule_name}`.

Args:
    alpha: the step size α, or a function that gives it from the number of steps learned so far.
    lam: the trace parameter λ, in [0, 1], or a function that gives it from the observation. By default 0.
    eta: the ratio η of the two step sizes. That of the secondary weights h is ηα. By default 1.
    seed: decides which transitions are drawn. By default 0."""


class _LogLearner:
    """Gives a subclass its `method` from its `rule=`, and completes its docstring."""

    method: ClassVar[Method]

    def __init_subclass__(cls, rule: Rule | None = None) -> None:
        if rule is not None:
            cls.method = Method(cls.__name__, rule, _DEFAULTS, {"correction": "full"}, traces.importance_decay)
            description = inspect.cleandoc(cls.__doc__ or "")
            shared_doc = _SHARED_DOC.format(name=cls.__name__, rule_name=cls.__name__.lower())
            cls.__doc__ = f"{description}\n\n{shared_doc}"

    def __init__(self, *args: object, **kwargs: object) -> None:
        """Calling the class always raises `ValueError`, since it can't learn online."""
        self.method.require_online()


class SVRG(_LogLearner, rule=svrg_saga.svrg):
    """Stochastic variance-reduced gradient: GTD2 on a log, corrected by the directions at the start of each pass.

    Each pass begins by storing every transition's direction g. A step then draws a transition, and moves (w, h) by
    α(its current g − its stored g + the mean of all the stored ones).
    """


class SAGA(_LogLearner, rule=svrg_saga.saga):
    """SAGA, a stochastic average gradient method: GTD2 on a log, corrected by each transition's last direction.

    Each transition's direction g is stored, and is replaced whenever it is drawn. A step draws a transition, and
    moves (w, h) by α(its current g − its stored g + the mean of all the stored ones).
    """


LOG_LEARNERS = (SVRG, SAGA)
