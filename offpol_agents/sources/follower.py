"""Turn the `info` contract into transitions. The wrappers, vector envs and SB3 all learn through this."""

import math
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

from offpol_agents.core.learner import Learner, Position, Signals, Stream
from offpol_agents.core.monitors import BehaviorMismatchWarning, CoverageWarning, inside_env_checker, uncovered
from offpol_agents.features import Features, default_features
from offpol_agents.rules import Transition
from offpol_gym import TabularTask, checks
from offpol_gym.checks import Array
from offpol_gym.predictions.policies import Policy, action_probabilities, importance_ratios

ARRIVAL_KEYS = ("behavior_policy", "target_policies", "interest")
STEP_KEYS = ("behavior_prob", "target_probs", "rho", "cumulants", "discounts")
NO_CONTRACT = "Use an OffPolicy/ env, or wrap yours in offpol_gym.PredictionWrapper"

Info = Mapping[str, Any]
Checked = TypeVar("Checked")


def _require(info: Info, keys: tuple[str, ...]) -> None:
    if missing := [key for key in keys if key not in info]:
        raise ValueError(f"env does not follow the info contract: info lacks {', '.join(missing)}. {NO_CONTRACT}")


def _shared(name: str, copies: list[Any], key: Callable[[Any], Any]) -> Any:
    if len({None if value is None else key(value) for value in copies}) > 1:
        raise ValueError(f"the copies of the env differ in their {name}, so one set of weights can't serve them all")
    return copies[0]


class Follower:
    """Follows one or more copies of an env and feeds a `Learner`.

    `attribute(name)` lists that attribute of each copy, with None where there is none.
    """

    def __init__(
        self,
        learner: Any,
        observation_space: Any,
        action_space: Any,
        attribute: Callable[[str], list[Any]],
        *,
        features: Features | None = None,
        behavior: Policy | None = None,
        **params: Any,
    ) -> None:
        self._actions = checks.discrete_actions(action_space)
        if behavior is not None and not callable(behavior):
            behavior = checks.distribution("behavior", behavior, len(self._actions))
        self.behavior = behavior
        tasks = [task if isinstance(task, TabularTask) else None for task in attribute("task")]
        task = _shared("task", tasks, TabularTask.fingerprint) if len(tasks) > 1 else tasks[0]
        names = _shared("predictions", attribute("prediction_names"), tuple)
        altered = task is not None and observation_space.shape != task.features.shape[1:]
        self.learner = Learner(
            learner,
            features=default_features(observation_space) if features is None else features,
            task=None if altered else task,
            prediction_names=names,
            **params,
        )
        self.learner._observation_shape = observation_space.shape
        self._observations = None if task is None else [row.tobytes() for row in task.features]
        if altered:
            self._forget_task()
        size = math.prod(observation_space.shape) if self.learner._features is None else None
        size = getattr(self.learner._features, "size", size)
        if self.learner._shape is None and names and isinstance(size, int):
            self.learner._allocate(len(names), size)
        self._checked: dict[Any, Any] = {}
        self._seen: dict[int, tuple[Position, Any]] = {}
        self._warned: set[type[Warning]] = set()

    def position(self, copy: int = 0) -> Position | None:
        stream = self.learner._streams.get(copy)
        return stream.position if stream else None

    def begin(self, copy: int, obs: Any, info: Info) -> None:
        """An episode starts."""
        stream = self.learner._streams[copy] = Stream()
        stream.position = self._arrive(copy, obs, info)

    def advance(
        self,
        copy: int,
        action: Any,
        obs: Any,
        terminated: bool,
        truncated: bool,
        info: Info,
        chosen_with: float | None = None,
    ) -> Transition | None:
        """Learn from a step. `chosen_with` is the action's probability, if the caller knows it best."""
        learner = self.learner
        stream = learner._streams.get(copy)
        if stream is None or stream.position is None:
            # An autoreset step, or the step after an error: there is no known state to have come from.
            if not (terminated or truncated):
                self.begin(copy, obs, info)
            return None
        here, stream.position = stream.position, None
        index = checks.action_index(action, self._actions)
        if chosen_with is None and self.behavior is None:
            signals = self._stated_signals(here, terminated, info)
        else:
            here = self._as_chosen(copy, here)
            b = here.behavior[index] if chosen_with is None else chosen_with
            signals = self._signals(here, terminated, info, b)
        there = None if terminated else self._arrive(copy, obs, info)
        transition = learner._learn(stream, here.x, np.zeros_like(here.x) if there is None else there.x, signals)
        stream.position = None if truncated else there
        if BehaviorMismatchWarning not in self._warned:
            self._check_action(here, index, signals, drawn_as_stated=chosen_with is None)
        return transition

    def _check_action(self, here: Position, index: int, signals: Signals, drawn_as_stated: bool) -> None:
        pi, expected = signals.pi.ravel().tolist(), here.targets[index]
        same = pi == expected or np.allclose(pi, expected, rtol=1e-4)
        if not same or (drawn_as_stated and not math.isclose(signals.b, here.behavior[index], rel_tol=1e-4)):
            self._mismatch("info describes another action than the one passed in (does an inner wrapper change it?)")
        elif drawn_as_stated and self.learner._mismatch.rejects(here.behavior, index, here.state):
            impossible = f"action {self._actions[index]} has probability 0"
            self._mismatch("the actions don't follow it" if signals.b else impossible)

    def _signals(self, here: Position, terminated: bool, info: Info, b: float) -> Signals:
        _require(info, STEP_KEYS)
        columns = (info["target_probs"], info["discounts"], here.interest, info["cumulants"])
        return self.learner._signals(columns, len(here.interest), b, terminated)

    def _stated_signals(self, here: Position, terminated: bool, info: Info) -> Signals:
        """The step's numbers, with b as `info` states it."""
        key = self._key(info, ("target_probs", "rho", "cumulants", "discounts"))
        b = info.get("behavior_prob")
        key = key and type(b) is float and (*key, b, bool(terminated), here.interest.tobytes())
        if key and key in self._checked:
            return self._checked[key]
        _require(info, STEP_KEYS)
        b = checks.number("behavior_prob (a probability, not its log)", b, 0, 1)
        signals = self._signals(here, terminated, info, b)
        rho, ratios = checks.array("rho", info["rho"]), importance_ratios(signals.pi[:, 0], b)
        if rho.shape != ratios.shape or (rho.tolist() != ratios.tolist() and not np.allclose(rho, ratios, 1e-4, 0)):
            raise ValueError(f"rho must be target_probs / behavior_prob, which is {ratios}, got {rho}")
        return self._remember(key, signals)

    def _key(self, info: Info, names: tuple[str, ...]) -> Any:
        """A task's steps recur, so what repeats byte for byte is not checked again. None if there is no task."""
        try:
            return self._observations and [info[name].tobytes() for name in names]
        except (KeyError, AttributeError):
            return None

    def _remember(self, key: Any, checked: Checked) -> Checked:
        if key and len(self._checked) < 4096:
            self._checked[key] = checked
        return checked

    def _arrive(self, copy: int, obs: Any, info: Info) -> Position:
        state, key = info.get("state"), None
        if self._observations and isinstance(state, int | np.integer) and state < len(self._observations):
            seen, expected = np.asarray(obs), self._observations[state]
            if seen.tobytes() != expected:
                if not np.allclose(seen, np.frombuffer(expected), rtol=1e-6, atol=0):
                    self._forget_task()
            elif self.behavior is None and self.learner._features is None:
                key = self._key(info, ARRIVAL_KEYS)
                key = key and (*key, expected)
        if not isinstance(state, int | np.integer):
            state = obs if isinstance(obs, int | np.integer) else 0
        x, interest, policy, targets = self._checked.get(key) or self._remember(key, self._read_arrival(obs, info))
        position = Position(x, interest, policy, targets, int(state))
        if callable(self.behavior):
            self._seen[copy] = position, deepcopy(obs)
        return position

    def _as_chosen(self, copy: int, here: Position) -> Position:
        """Ask `behavior` again, because the agent may have trained between arriving and choosing."""
        position, obs = self._seen.get(copy, (None, None))
        if self.behavior is None or position is not here:  # a loaded position comes without its observation
            return here
        return here._replace(behavior=action_probabilities("behavior", self.behavior, obs, len(self._actions)).tolist())

    def _read_arrival(self, obs: Any, info: Info) -> tuple[Array, Array, list[float], list[list[float]]]:
        learner, actions = self.learner, len(self._actions)
        _require(info, ARRIVAL_KEYS)
        stated, targets, interest = info["behavior_policy"], np.asarray(info["target_policies"]), info["interest"]
        if targets.shape[-1:] != (actions,) or not targets.min() >= 0:
            raise ValueError(f"target_policies must hold {actions} probabilities a row, not NaN or logs, got {targets}")
        x = learner._encode(obs)
        interest = checks.array("interest", interest)
        if learner._shape is None:
            learner._allocate(len(np.atleast_1d(interest)), len(x))
        entries = interest.tolist()
        if interest.shape != learner._lost.shape or not (min(entries) >= 0 and sum(entries) < math.inf):
            learner._column("interest", interest, len(learner._lost))
        if self.behavior is None:
            behavior = checks.distribution("behavior_policy", stated, actions)
        else:
            behavior = action_probabilities("behavior", self.behavior, obs, actions)
        policy = behavior.tolist()
        if 0.0 in policy and (self.behavior is not None or learner.task is None):  # tasks check their own
            for k in np.flatnonzero(uncovered(targets, behavior, math.inf))[:1]:
                self.warn_uncovered(k, "never takes")
        return x, interest, policy, targets.T.tolist()

    def _forget_task(self) -> None:
        self.learner.task = self._observations = None
        self.learner._no_task = (
            "a wrapper changes the observations, so the weights no longer apply to the task's features. "
            "Put that wrapper outside the learner, or pass features="
        )

    def _warn(self, category: type[Warning], message: str) -> None:
        if category not in self._warned and not inside_env_checker():
            self._warned.add(category)
            warnings.warn(f"{self.learner.name}: {message}", category, stacklevel=5)

    def _mismatch(self, evidence: str) -> None:
        self._warn(
            BehaviorMismatchWarning,
            f"actions are not being drawn from the stated behavior policy: {evidence}. Every ρ is then wrong. "
            'Pick actions with env.action_space.sample(probability=info["behavior_policy"]), or give the learner '
            "behavior=, a function from the observation to the probabilities that you really use. "
            "With Stable-Baselines3, use offpol_agents.sb3.PredictionCallback.",
        )

    def warn_uncovered(self, k: int, how: str) -> None:
        self._warn(
            CoverageWarning,
            f"the behavior does not cover the target policy of {self.learner._label(k)}: it {how} an action that "
            "the target takes, so the prediction will be wrong. Keep the behavior exploring.",
        )
