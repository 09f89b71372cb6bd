"""Turn a user's rule into a learner class."""

import inspect
from typing import Any

from offpol_agents.core.method import CHOICES, REQUIRED, Method, check_parameter
from offpol_agents.engine.rowwise import batchable
from offpol_agents.rules import Rule
from offpol_agents.sources.follower import OPTIONS
from offpol_agents.wrappers.base import PLUMBING, Env, LearnerWrapper, StepSize, constructor

# A sweep's table has these columns, and its function these arguments.
_RESERVED = (
    *PLUMBING,
    *("alpha", "learner", "learners", "experiment", "metric", "runs", "steps", "out", "env_args", "client"),
    *("threads", "progress", "auc", "auc_stderr", "final", "final_stderr", "diverged", "task", "prediction_names"),
)


def from_rule(rule: Rule | None = None, /, **defaults: float | str) -> Any:
    """A decorator that makes `rule(state, transition, params) -> state` a learner like the built-in ones.

    The learner takes `alpha`, `lam`, and whatever further parameters are given here with their defaults.

    >>> from offpol_agents import from_rule
    >>> from offpol_agents.rules import dot
    >>> @from_rule(shrink=0.01)
    ... def LeakyTD(s, t, p):
    ...     delta = t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)
    ...     return s._replace(w=s.w + p.alpha * t.interest * (t.rho * delta * t.x - p.shrink * s.w))
    """
    if rule is None:
        return lambda function: from_rule(function, **defaults)
    if not inspect.isfunction(rule):
        raise ValueError(f"rule must be a function (state, transition, params) -> state, got {rule!r}")
    for name, value in defaults.items():
        if name in _RESERVED:
            raise ValueError(f"a rule's parameter can't be named {name!r}, nor any of: {', '.join(_RESERVED)}")
        check_parameter(name, value)
    defaults = {"lam": 0.0, **defaults}
    trial = {name: value if name in CHOICES else 0.5 for name, value in defaults.items()}
    runnable: Rule = rule
    for option in [{}, *({name: choice} for name in trial if name in CHOICES for choice in CHOICES[name])]:
        if runnable is rule:
            runnable = batchable(rule, {"alpha": 0.1, **trial, **option})

    def __init__(self: LearnerWrapper, env: Env, alpha: StepSize, lam: Any = defaults["lam"]) -> None: ...

    keywords = {**{k: v for k, v in defaults.items() if k != "lam"}, **dict.fromkeys(OPTIONS)}
    arguments = list(inspect.signature(__init__).parameters.values())
    arguments += [inspect.Parameter(k, inspect.Parameter.KEYWORD_ONLY, default=v) for k, v in keywords.items()]
    __init__.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    name = rule.__name__
    body: dict[str, Any] = {"__init__": constructor(__init__), "__doc__": rule.__doc__, "__module__": rule.__module__}
    # The class takes over the function's name in its module, so pickle must find the function through it.
    rule.__qualname__ += "._rule"
    body |= {"_rule": staticmethod(rule), "method": Method(name, runnable, {"alpha": REQUIRED, **defaults})}
    return type(name, (LearnerWrapper,), body)
