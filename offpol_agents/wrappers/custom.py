"""Turn a user's rule into a learner class."""

from __future__ import annotations

import inspect
import keyword
from collections.abc import Callable, Mapping
from typing import Any

from offpol_agents.core.method import CHOICES, REQUIRED, Method, check_parameter
from offpol_agents.engine.graph.row_by_row import batchable
from offpol_agents.rules import Rule, State
from offpol_agents.rules.base import Declared, Layout
from offpol_agents.sources.learner_mixin import OPTIONS
from offpol_agents.wrappers.base import PLUMBING, Env, LearnerWrapper, StepSize, constructor
from offpol_gym import checks

# A sweep's table has these columns, and its function these arguments.
_RESERVED = (
    *PLUMBING,
    *("alpha", "learner", "learners", "experiment", "metric", "runs", "steps", "out", "env_args", "client"),
    *("threads", "progress", "auc", "auc_stderr", "final", "final_stderr", "diverged", "task", "prediction_names"),
)


_KINDS = ("vector", "weights", "number", "trace", "episode number")


def _layout(state: Mapping[str, str]) -> Layout:
    for name, kind in state.items():
        checks.choice(f"the kind of {name!r}", kind, _KINDS)
        usable = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not usable or name.startswith("_") or name in State._fields:
            raise ValueError(
                f"a field of the state needs a plain name, other than {', '.join(State._fields)}: {name!r}"
            )

    def named(*kinds: str) -> tuple[str, ...]:
        return tuple(name for name, kind in state.items() if kind in kinds)

    usual = Layout()
    return Layout(
        vectors=usual.vectors + named("vector", "weights"),
        numbers=named("number"),
        traces=usual.traces + named("trace"),
        episode_numbers=usual.episode_numbers + named("episode number"),
        copies=usual.copies + named("weights"),
    )


def _runnable(rule: Rule, defaults: dict[str, Any]) -> Rule:
    """The rule itself, if it can take a batch of predictions under every choice of its text options."""
    trial = {name: value if name in CHOICES else 0.5 for name, value in defaults.items()}
    for option in [{}, *({name: choice} for name in trial if name in CHOICES for choice in CHOICES[name])]:
        if (runnable := batchable(rule, trial | option)) is not rule:
            return runnable
    return rule


def _init(defaults: dict[str, Any]) -> Callable[..., None]:
    def __init__(self: LearnerWrapper, env: Env, alpha: StepSize, lam: Any = defaults["lam"]) -> None: ...

    arguments = [p for p in inspect.signature(__init__).parameters.values() if p.name in ("self", "env", *defaults)]
    keywords = {k: v for k, v in defaults.items() if k not in ("alpha", "lam")} | dict.fromkeys(OPTIONS)
    arguments += [inspect.Parameter(k, inspect.Parameter.KEYWORD_ONLY, default=v) for k, v in keywords.items()]
    __init__.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    return constructor(__init__)


def from_rule(rule: Rule | None = None, /, **defaults: Any) -> Any:
    """A decorator that makes `rule(state, transition, params) -> state` a learner like the built-in ones.

    The learner takes `alpha`, `lam`, and whatever further parameters are given here with their defaults.
    `alpha=None` makes a learner with no step size. `state=` is a dict that gives the state further fields, each
    a "vector" or a "number" that lasts and starts at 0, a vector that starts as the "weights" do, or a "trace" or
    an "episode number", which are 0 at the start of every episode.

    >>> from offpol_agents import from_rule
    >>> from offpol_agents.rules import dot
    >>> @from_rule(floor=1e-8, state={"squares": "vector"})
    ... def AdaGradTD(s, t, p):
    ...     step = t.rho * (t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)) * t.x
    ...     squares = s.squares + step**2
    ...     return s._replace(w=s.w + p.alpha * step / (squares + p.floor) ** 0.5, squares=squares)
    """
    if rule is None:
        return lambda function: from_rule(function, **defaults)
    if not inspect.isfunction(rule):
        raise ValueError(f"rule must be a function (state, transition, params) -> state, got {rule!r}")
    declared = Declared(rule, _layout(defaults.pop("state"))) if isinstance(defaults.get("state"), Mapping) else rule
    step_size = {"alpha": REQUIRED}
    if defaults.get("alpha", REQUIRED) is None:
        del defaults["alpha"], step_size["alpha"]
    for name, value in defaults.items():
        if name in _RESERVED:
            raise ValueError(f"a rule's parameter can't be named {name!r}, nor any of: {', '.join(_RESERVED)}")
        check_parameter(name, value)
    defaults = {**step_size, "lam": 0.0, **defaults}
    method = Method(rule.__name__, _runnable(declared, defaults), defaults)
    body = {"__init__": _init(defaults), "__doc__": rule.__doc__, "__module__": rule.__module__, "method": method}
    # The class takes over the function's name in its module, so pickle must find the function through it.
    rule.__qualname__ += "._rule"
    return type(method.name, (LearnerWrapper,), {**body, "_rule": staticmethod(rule)})
