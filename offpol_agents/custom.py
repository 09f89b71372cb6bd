"""Turn a user's rule into a learner class."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpol_agents.engine.tracing import is_elementwise
from offpol_agents.method import CHOICES, REQUIRED, Method, check_parameter
from offpol_agents.rules import Params, Rule, State, Transition
from offpol_agents.rules.base import VECTORS
from offpol_agents.wrapper import OPTIONS, PLUMBING, Env, LearnerWrapper, StepSize

# A sweep's table has these columns, and its function these arguments.
_RESERVED = (
    *PLUMBING,
    *("alpha", "learner", "learners", "experiment", "metric", "runs", "steps", "out", "env_args", "client"),
    *("threads", "progress", "auc", "auc_stderr", "final", "final_stderr", "diverged", "task", "prediction_names"),
)


@dataclass(frozen=True)
class RowByRow:
    """Applies a rule that can't take a batch to one prediction at a time, on plain vectors and numbers."""

    rule: Rule

    def __call__(self, s: State, t: Transition, p: Params) -> State:
        batch = s.w.shape[:-1]

        def spread(fields: dict[str, Any], vectors: tuple[str, ...]) -> Callable[[Any], dict[str, Any]]:
            full = {
                name: np.broadcast_to(value, s.w.shape if name in vectors else (*batch, 1))
                for name, value in fields.items()
                if not isinstance(value, str)
            }
            return lambda i: fields | {name: a[i].copy() if name in vectors else a[i][0] for name, a in full.items()}

        states, transitions, params = (spread(s._asdict(), VECTORS), spread(t._asdict(), VECTORS), spread(vars(p), ()))
        result = State(*(np.empty(s.w.shape if name in VECTORS else (*batch, 1)) for name in State._fields))
        for i in np.ndindex(batch):
            row = self.rule(State(**states(i)), Transition(**transitions(i)), Params(**params(i)))
            if not isinstance(row, State):
                raise ValueError(f"a rule must return a State, as from s._replace(w=...), got {type(row).__name__}")
            for name, target, value in zip(State._fields, result, row, strict=True):
                if np.size(value) != target[i].size:
                    kind = "a vector like x" if name in VECTORS else "one number"
                    raise ValueError(f"the rule's {name} must be {kind}, got shape {np.shape(value)}")
                target[i] = value
        return result


def sample_inputs(batch: tuple[int, ...], size: int, shared: bool) -> tuple[State, Transition]:
    """Fixed arbitrary inputs, read-only. `shared` gives the wrappers' shapes, with one x for all rows."""
    rng = np.random.default_rng(0)

    def draw(name: str) -> Any:
        if shared and name in ("b", "b_prev", "first"):
            return rng.uniform(0.1, 0.9)
        rows = () if shared and name in ("x", "x_next") else batch
        value = rng.uniform(0.1, 0.9, (*rows, size if name in VECTORS else 1))
        value.flags.writeable = False
        return value

    return State(*map(draw, State._fields)), Transition(*map(draw, Transition._fields))


@np.errstate(all="ignore")
def _batched(rule: Rule, params: dict[str, Any]) -> Rule:
    """The rule itself if it treats the rows of a batch apart. `np.linalg.norm` or `if`, say, would not.

    Trials alone would miss a branch that they never take, and the graph alone an `@` that fails on a batch.
    """
    rows = RowByRow(rule)
    spread = {name: v if isinstance(v, str) else np.full((2, 3, 1), v) for name, v in params.items()}
    trials = [(*sample_inputs((3,), 3, True), Params(**params)), (*sample_inputs((2, 3), 4, False), Params(**spread))]
    for trial in trials:
        expected = rows(*trial)
        try:
            pairs = list(zip(rule(*trial), expected, strict=True))
            if not all(np.shape(a) == b.shape and np.allclose(a, b, 1e-10, 0, equal_nan=True) for a, b in pairs):
                return rows
        except Exception:
            return rows
    return rule if is_elementwise(rule, params) else rows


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
            runnable = _batched(rule, {"alpha": 0.1, **trial, **option})

    def __init__(self: LearnerWrapper, env: Env, alpha: StepSize, lam: Any = defaults["lam"], **more: Any) -> None:
        LearnerWrapper.__init__(self, env, alpha=alpha, lam=lam, **more)

    keywords = {**{k: v for k, v in defaults.items() if k != "lam"}, **dict.fromkeys(OPTIONS)}
    arguments = list(inspect.signature(__init__).parameters.values())[:-1]
    arguments += [inspect.Parameter(k, inspect.Parameter.KEYWORD_ONLY, default=v) for k, v in keywords.items()]
    __init__.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    name = rule.__name__
    body: dict[str, Any] = {"__init__": __init__, "__doc__": rule.__doc__, "__module__": rule.__module__}
    # The class takes over the function's name in its module, so pickle must find the function through it.
    rule.__qualname__ += "._rule"
    body |= {"_rule": staticmethod(rule), "method": Method(name, runnable, {"alpha": REQUIRED, **defaults})}
    return type(name, (LearnerWrapper,), body)
