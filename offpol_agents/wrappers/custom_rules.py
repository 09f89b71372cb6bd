"""`from_rule`, which turns a user's update rule into a learner class."""

from __future__ import annotations

import inspect
import keyword
from collections.abc import Callable, Mapping
from typing import Any

from offpol_agents.core.method import CHOICES, REQUIRED, Method, check_parameter
from offpol_agents.engine.graph.row_by_row import batchable
from offpol_agents.rules import Rule, State
from offpol_agents.rules.base import Declared, Layout
from offpol_agents.sources.env_handle import Env
from offpol_agents.sources.learner_mixin import SETUP_ARGUMENTS
from offpol_agents.wrappers.base import NOT_RULE_PARAMETERS, Lambda, LearnerWrapper, StepSize, constructor
from offpol_gym import checks

# A rule's parameter can't have these names. Most are arguments of `sweep`, or columns of its table of results.
_RESERVED_NAMES = (
    *NOT_RULE_PARAMETERS,
    *("alpha", "learner", "learners", "experiment", "metric", "runs", "steps", "out", "env_args", "client"),
    *("threads", "progress", "auc", "auc_stderr", "final", "final_stderr", "diverged", "task", "prediction_names"),
)
_FIELD_KINDS = ("vector", "weights", "number", "trace", "episode number")


def from_rule(rule: Rule | None = None, /, **defaults: Any) -> Any:
    """Make a learner class, like the built-in ones, from an update rule. Use it as a decorator.

    The class takes `alpha`, `lam`, and any further parameters that are given here with their defaults. Two keywords
    are special:

    - `alpha=None` makes a learner with no step size.
    - `state=` adds fields to the rule's state. It is a dict from each field's name to its kind. A "vector" or a
      "number" starts at 0 and lasts from one episode to the next. So does a "weights" vector, except that it starts
      as the weights do. A "trace" (a vector) or an "episode number" is 0 at the start of every episode.

    >>> from offpol_agents import from_rule
    >>> from offpol_agents.rules import dot
    >>> @from_rule(floor=1e-8, state={"squares": "vector"})
    ... def AdaGradTD(s, t, p):
    ...     step = t.rho * (t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)) * t.x
    ...     squares = s.squares + step**2
    ...     return s._replace(w=s.w + p.alpha * step / (squares + p.floor) ** 0.5, squares=squares)

    Args:
        rule: a pure function `(state, transition, params) -> state`, written for one prediction.
        **defaults: the rule's further parameters, each with its default value.

    Returns:
        A subclass of `LearnerWrapper` with the rule's name and docstring, or a decorator if there is no `rule`.
    """
    if rule is None:
        return lambda function: from_rule(function, **defaults)
    if not inspect.isfunction(rule):
        raise ValueError(f"rule must be a function (state, transition, params) -> state, got {rule!r}")
    rule_with_state: Rule = rule
    if isinstance(defaults.get("state"), Mapping):
        rule_with_state = Declared(rule, _state_layout(defaults.pop("state")))
    defaults = _all_defaults(defaults)
    method = Method(rule.__name__, _batchable_rule(rule_with_state, defaults), defaults)

    # The class takes over the function's name in its module, so pickle must find the function through the class.
    rule.__qualname__ += "._rule"
    namespace = {
        "__init__": _make_constructor(defaults),
        "__doc__": rule.__doc__,
        "__module__": rule.__module__,
        "method": method,
        "_rule": staticmethod(rule),
    }
    return type(method.name, (LearnerWrapper,), namespace)


def _all_defaults(user_defaults: Mapping[str, object]) -> dict[str, object]:
    """Check the user's parameters, and put `alpha` and `lam` before them."""
    further = dict(user_defaults)
    standard: dict[str, object] = {"alpha": REQUIRED, "lam": 0.0}
    if "alpha" in further and further["alpha"] is None:
        del further["alpha"]
        del standard["alpha"]
    for name, value in further.items():
        if name in _RESERVED_NAMES:
            raise ValueError(f"a rule's parameter can't be named {name!r}, nor any of: {', '.join(_RESERVED_NAMES)}")
        check_parameter(name, value)
    return standard | further


def _state_layout(field_kinds: Mapping[str, str]) -> Layout:
    """The layout of the standard state with the user's fields added, from the kind of each."""
    for name, kind in field_kinds.items():
        checks.choice(f"the kind of {name!r}", kind, _FIELD_KINDS)
        is_identifier = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_identifier or name.startswith("_") or name in State._fields:
            raise ValueError(
                f"a field of the state can't be named {name!r}. Use a Python identifier with no leading underscore, "
                f"other than {', '.join(State._fields)}"
            )

    def fields_of(*kinds: str) -> tuple[str, ...]:
        return tuple(name for name, kind in field_kinds.items() if kind in kinds)

    standard = Layout()
    return Layout(
        vectors=standard.vectors + fields_of("vector", "weights"),
        numbers=fields_of("number"),
        traces=standard.traces + fields_of("trace"),
        episode_numbers=standard.episode_numbers + fields_of("episode number"),
        copies=standard.copies + fields_of("weights"),
    )


def _batchable_rule(rule: Rule, defaults: Mapping[str, Any]) -> Rule:
    """A form of the rule that can take a batch of predictions.

    That is the rule itself if it works on a batch under every value of its string parameters, which may choose
    different branches. Otherwise it is a wrapper that runs the rule on one prediction at a time.
    """
    sample_params = {name: value if name in CHOICES else 0.5 for name, value in defaults.items()}
    variations = [{name: choice} for name in defaults if name in CHOICES for choice in CHOICES[name]]
    for variation in [{}, *variations]:
        batchable_rule = batchable(rule, sample_params | variation)
        if batchable_rule is not rule:
            return batchable_rule
    return rule


def _make_constructor(defaults: Mapping[str, Any]) -> Callable[..., None]:
    """An `__init__` that takes `env`, `alpha` (if there is one) and `lam` by position, and the rest by keyword."""

    def __init__(self: LearnerWrapper, env: Env, alpha: StepSize, lam: Lambda = defaults["lam"]) -> None: ...

    template = inspect.signature(__init__).parameters
    positional = [parameter for name, parameter in template.items() if name in ("self", "env", *defaults)]
    keyword_defaults = {name: value for name, value in defaults.items() if name not in template}
    keyword_defaults |= dict.fromkeys(SETUP_ARGUMENTS)
    keyword_only = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=value)
        for name, value in keyword_defaults.items()
    ]
    __init__.__signature__ = inspect.Signature(positional + keyword_only)  # type: ignore[attr-defined]
    return constructor(__init__)
