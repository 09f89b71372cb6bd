"""`Method`: an update rule with its name and parameters. The wrappers, the sweeps and the command line share it."""

import difflib
import inspect
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offpol_agents.rules import Params, Rule, Transition, auto, svrg_saga, td, traces
from offpol_agents.rules.base import Declared
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.tabular import exact
from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks import Task

REQUIRED = "required"  # the default of a parameter that has none
CHOICES = {"correction": ("full", "partial"), "weighting": exact.WEIGHTINGS}  # the parameters that are text
CALLABLE_PARAMETERS = ("alpha", "lam")  # α may be a function of the step count, and λ of the observation
ONLY_DENSITIES = "and Box actions have only densities"  # a reason for `lacks_probabilities`
_IN_UNIT_INTERVAL = ("lam", "zeta", "beta")
_NONNEGATIVE = ("alpha", "eta", "regularization", "psi_0", "psi_max")
_CLIPPING_THRESHOLDS = ("c_bar", "rho_bar")  # nonnegative, and possibly infinite


class ArgumentError(TypeError, ValueError):
    """A learner was called with an argument that it lacks, or without one that it needs."""


def suggestion(name: str, options: Collection[str]) -> str:
    """The end of an error message about an unknown name: the nearest option, if one is near, and all the options."""
    by_lowercase = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(name.lower(), by_lowercase, n=1, cutoff=0.5)
    choices = f"Choose from: {', '.join(options)}"
    return f"Did you mean {by_lowercase[nearest[0]]}? {choices}" if nearest else choices


def lacks_probabilities(learner: str, reason: str) -> ValueError:
    """The error for a learner that needs π or b when only their ratio is known. `reason` starts with "and"."""
    return ValueError(
        f"{learner} needs each action's probability, {reason}. Use a learner that needs only ρ: "
        "VTrace also keeps traces short, and AutoTD needs no step size"
    )


def check_parameter(name: str, value: object) -> float | str:
    """Check a parameter against the range that its name implies. One with an unknown name may be any finite number."""
    if name in CHOICES:
        return checks.choice(name, value, CHOICES[name])
    if name == "horizon":
        return checks.number(name, math.inf if value is None else value, inf=True)
    if name in _IN_UNIT_INTERVAL:
        return checks.number(name, value, 0, 1)
    if name in _NONNEGATIVE:
        return checks.number(name, value, 0)
    if name in _CLIPPING_THRESHOLDS:
        return checks.number(name, value, 0, inf=True)
    return checks.number(name, value)


@dataclass(frozen=True)
class Method:
    """A learning algorithm, apart from any env or weights. Each learner class has one, as its attribute `method`.

    Attributes:
        name: such as "GTD".
        rule: its update.
        defaults: each parameter that a user may set, with its default or `REQUIRED`.
        fixed: the rule's parameters that the method sets itself.
        decay: how its trace decays, which determines its fixed point. None for a user's rule, where that is unknown.
    """

    name: str
    rule: Rule
    defaults: Mapping[str, Any]
    fixed: Mapping[str, Any] = field(default_factory=dict)
    decay: traces.Decay | None = None

    @property
    def least_squares(self) -> bool:
        """Whether it solves Aw = b for its weights, as LSTD does."""
        return self.rule is td.sum_td

    @property
    def needs_log(self) -> bool:
        """Whether it samples from a whole log, as SVRG and SAGA do."""
        return self.rule in (svrg_saga.svrg, svrg_saga.saga)

    @property
    def builtin(self) -> bool:
        """Whether the rule is one of this package's, which are pure functions and so are safe to compile."""
        function = self.rule.rule if isinstance(self.rule, Declared) else self.rule
        return inspect.isfunction(function) and function.__module__.startswith("offpol_agents.rules.")

    @property
    def self_tuning(self) -> bool:
        """Whether it learns online with no step size, so that its defaults are meant to be used as they are."""
        return "alpha" not in self.defaults and not self.least_squares

    @property
    def optional(self) -> tuple[str, ...]:
        """The parameters that the rule gets only if they are set, since they change its form: LSETD's β."""
        return ("beta",) if self.defaults.get("beta", REQUIRED) is None else ()

    def require_online(self) -> None:
        """Raise if the method can't learn from one transition at a time."""
        if self.needs_log:
            raise ValueError(
                f"{self.name} draws its steps from a whole log, so it can't learn online. In Python, use "
                f"Learner({self.name}, alpha=...).fit(log, predictions, passes=...), with a log from record() or "
                "read_log(). Online, use GTD2"
            )

    def without_unset(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters, without the `optional` ones that are None."""
        return {name: value for name, value in params.items() if value is not None or name not in self.optional}

    def parameters(self, arguments: Mapping[str, Any], task: Task | None) -> dict[str, Any]:
        """Check a user's arguments, and return every parameter of the rule, with those that depend on the task."""
        params = self.check(arguments)
        if callable(params.get("lam")):
            params["lam_next"] = params["lam"]
        if self.decay is traces.abtd_decay:
            if isinstance(task, LinearQuadraticTask):
                raise lacks_probabilities(self.name, ONLY_DENSITIES)
            params.update(_abtd_psi(params, task))
        if task is not None and params.get("weighting") == "alternative-life":
            exact.require_episodes(task)
        return params

    def check(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """The part of `parameters` that needs no task: check the arguments, and add the defaults and `fixed`."""
        for name in arguments:
            if name not in self.defaults:
                raise ValueError(f"{self.name} has no parameter {name!r}. {suggestion(name, self.defaults)}")
        params = self.without_unset({**self.defaults, **arguments})
        params = {name: self._checked_value(name, value) for name, value in params.items()}
        if self.rule is auto.auto_td:
            checks.number("horizon", params["horizon"], 2, inf=True)
        return {**params, **self.fixed}

    def _checked_value(self, name: str, value: object) -> object:
        if value is REQUIRED:
            raise ValueError(f"{self.name} needs a value for {name}")
        if name == "seed" and self.needs_log:
            return checks.integer(name, value, 0, 2**64)
        if name in CALLABLE_PARAMETERS and callable(value):
            return value
        if value is None and self.defaults[name] is None and name != "horizon":  # a horizon of None is infinite
            return None
        return check_parameter(name, value)

    def fixed_point(self, task: Task, params: Mapping[str, Any]) -> Array:
        """The (K, d) weights at which the expected update is zero. `params["lam"]` may have a λ for each state."""
        if self.decay is None:
            raise ValueError(f"the fixed point of {self.name} is not known; task.fixed_point() gives TD's")
        if isinstance(task, LinearQuadraticTask):
            return self._quadratic_fixed_point(task, params)
        lam = params.get("lam", 0.0)
        # A λ for each state is applied by `exact.expected_update`, so the decay must leave it out.
        decay_params = Params(**{**params, "lam": 1.0 if np.ndim(lam) > 0 else lam})
        blank = Transition(*[None] * len(Transition._fields))
        weights = []
        for k, (pi, rho) in enumerate(zip(task.targets, task.rho, strict=True)):
            after_each_state_action = blank._replace(rho_prev=rho, pi_prev=pi, b_prev=task.behavior)
            update = exact.expected_update(
                task,
                k,
                lam,
                params.get("weighting", "excursion"),
                beta=params.get("beta"),
                decay=self.decay(after_each_state_action, decay_params),
                rho_bar=params.get("rho_bar", math.inf),
                correction=params["correction"],
            )
            weights.append(update.fixed_point())
        return np.array(weights)

    def _quadratic_fixed_point(self, task: LinearQuadraticTask, params: Mapping[str, Any]) -> Array:
        lam = params.get("lam", 0.0)
        if params.get("rho_bar", math.inf) < math.inf:
            raise ValueError(
                f"the fixed point of {self.name} is not known on the pole: with a finite rho_bar, the values that it "
                "learns are not quadratic"
            )
        if np.ndim(lam) or (lam and self.decay is not traces.importance_decay):
            # The task can't solve for this trace. But if the features represent the true values, then their TD error
            # has mean 0 in every state, and every trace has the fixed point of λ = 0.
            if not task.represents_values:
                raise ValueError(f"the fixed point of {self.name}'s trace is not known with these features")
            lam = 0.0
        return task.fixed_point(lam, params.get("weighting", "excursion"), params.get("beta"))


def _abtd_psi(params: Mapping[str, Any], task: TabularTask | None) -> dict[str, float]:
    """ABTD's ψ_0 and ψ_max: as the user gave them, or else from the task's probabilities."""
    psi_0 = params["psi_0"]
    psi_max = params["psi_max"]
    if task is not None:
        larger_probs = np.maximum(task.targets, task.behavior)
        default_psi_0 = 1 / larger_probs.max()
        default_psi_max = 1 / larger_probs[larger_probs > 0].min()
    elif (params["zeta"] > 0 and psi_0 is None) or (params["zeta"] > 0.5 and psi_max is None):
        raise ValueError(
            "with no task to read them from, give psi_0 and psi_max: "
            "1 over the largest and over the smallest positive value of max(b, π)"
        )
    else:  # whichever is missing has no effect at this ζ
        default_psi_0 = 0.0
        default_psi_max = psi_0 or 0.0
    psi_0 = float(default_psi_0 if psi_0 is None else psi_0)
    psi_max = float(default_psi_max if psi_max is None else psi_max)
    if psi_max < psi_0:
        raise ValueError(f"psi_max must be >= psi_0, got {psi_max:g} and {psi_0:g}")
    return {"psi_0": psi_0, "psi_max": psi_max}


def method_of(learner: object, online: bool = True) -> Method:
    """The `Method` of a learner class such as `offpol_agents.ETD`. A `Method` is returned as it is.

    If `online` is set, a method that needs a whole log is refused.
    """
    method = getattr(learner, "method", None) if isinstance(learner, type) else learner
    if not isinstance(method, Method):
        raise ValueError(f"expected a learner class such as offpol_agents.ETD, got {learner!r}")
    if online:
        method.require_online()
    return method
