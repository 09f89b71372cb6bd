"""From what a user passes as `env` to the task of each run."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from offpol_agents.engine.graph.tracing import Shortcuts
from offpol_agents.engine.jobs import trajectories
from offpol_agents.engine.jobs.job import default_steps
from offpol_agents.engine.jobs.task_tables import METRICS, Problem, dynamics_of, prepare
from offpol_agents.features import Encoder, Features
from offpol_agents.wrappers.base import LearnerWrapper
from offpol_agents.wrappers.names import find_env, make_registered
from offpol_gym import TabularEnv, TabularTask, checks, tasks, wrapper_utils
from offpol_gym.checks import Array
from offpol_gym.conformance import wrapped_task
from offpol_gym.tabular import linear_systems


class Source:
    """Where each run's task comes from. `steps` is the length of a run, by default the paper's."""

    has_densities = False  # its actions have probabilities

    def __init__(
        self, env: Any, args: Mapping[str, Any], metric: str, steps: int | None = None, features: Features | None = None
    ) -> None:
        self.args, self.metric = dict(args), checks.choice("metric", metric, METRICS)
        self._reseeded: Callable[..., TabularTask] | None = None
        rest = dict(args)
        if isinstance(env, str):
            env, rest = make_by_name(env, args)
            self._reseeded = None if rest.get("features") is not None else _reseeder(env)
        task, self.name = (env, env.name) if isinstance(env, TabularTask) else _inspect(env, steps)
        limits = [0 if env is task else wrapper_utils.time_limit(env)]
        if (added := rest.pop("max_episode_steps", None)) is not None:
            limits.append(checks.integer("max_episode_steps", added, 1))
        self.time_limit = min(filter(None, limits), default=0)
        self._features = features
        self.task = self._encoded(tasks.build(task, **rest))
        self.episodic = self.task.episodic
        self.reseeds = self._reseeded is not None
        self.task_of = functools.lru_cache(512)(self._build)
        self._problem = functools.lru_cache(1024)(self._prepare)

    def _build(self, seed: int) -> TabularTask:
        return self._encoded(self._reseeded(feature_seed=seed)) if seed and self._reseeded else self.task

    def _encoded(self, task: TabularTask) -> TabularTask:
        """The task as a learner with `features=` sees it."""
        if self._features is None:
            return task
        encode = Encoder(self._features)
        return task.with_features([np.array(encode(obs.copy(), None)) for obs in task.features])

    def identity(self) -> dict[str, Any]:
        """The manifest's fields that tell this source from an edited one."""
        return {"task": self.task.fingerprint()[:16]}

    def initial_error(self) -> float:
        return getattr(self.task, self.metric)(self.task.initial_weights)

    def noise(self) -> dict[str, float]:
        """Exact scores have none."""
        return {}

    def _prepare(self, seed: int, shortcuts: Shortcuts, units: tuple[float, ...] | None) -> Problem:
        scales = None if units is None else np.array(units)
        return prepare(self.task_of(seed), shortcuts, self.metric, self.time_limit, scales)

    def problem(self, seed: int, shortcuts: Shortcuts) -> Problem:
        return self._problem(seed if self.reseeds else 0, shortcuts, None)

    def least_squares_problem(self, seed: int, shortcuts: Shortcuts, steps: int) -> Problem:
        """The problem in the units that a least-squares learner has after this run."""
        variant = seed if self.reseeds else 0
        task = self.task_of(variant)
        units = _units_seen(task, self.time_limit, seed, steps)
        unchanged = (units == 1).all() and not task.initial_weights.any()
        return self._problem(variant, shortcuts, None if unchanged else tuple(units))


def _units_seen(task: TabularTask, time_limit: int, seed: int, steps: int) -> Array:
    """Each feature's largest absolute value in a run. One that never shows has no weight, and keeps the table's."""
    sizes, largest = abs(task.features), linear_systems.units_of(task.features)
    if ((sizes == 0) | (sizes == largest)).all():
        return largest
    length = 64
    while True:  # most runs meet every largest value early, and replaying is slow in plain Python
        rows = trajectories.stream(dynamics_of(task, time_limit), seed, min(length, steps))[:, 0]
        states = np.union1d(np.unravel_index(rows, task.next_states.shape)[0], task.next_states.flat[rows])
        seen = sizes[states[states < task.num_states]].max(0)
        if length >= steps or (seen == sizes.max(0)).all():
            return np.where(seen > 0, seen, largest)
        length *= 8


def make_by_name(name: str, args: Mapping[str, Any]) -> tuple[gym.Env[Any, Any], dict[str, Any]]:
    """The env, and the arguments that are left for its task. An entry point of the user's need not take features."""
    ours = "task" in gym.spec(find_env(name)).kwargs
    left = {key: value for key, value in args.items() if key == "features" and not ours}
    return make_registered(name, {key: value for key, value in args.items() if key not in left}), left


def refuse_learners(env: wrapper_utils.Env) -> None:
    for layer in wrapper_utils.layers(env):
        if isinstance(layer, LearnerWrapper):
            raise ValueError(f"a sweep makes its own learners, so it can't apply {type(layer).__name__}")


def _inspect(env: Any, steps: int | None) -> tuple[TabularTask, str]:
    """The env's task and name, once it is known that the task is all there is to it."""
    if not isinstance(env, gym.Env) or not isinstance(env.unwrapped, TabularEnv):
        raise ValueError(
            "env must be an OffPolicy/ env, a TabularTask, an env in PredictionWrapper, or a function that makes one; "
            f"got {env!r}"
        )
    refuse_learners(env)
    task, spec = env.unwrapped.task, env.unwrapped.spec
    length = default_steps(task) if steps is None else checks.integer("steps", steps, 1)
    wrapped_task.check_replayable(env, task, "a sweep", length)
    return task, spec.id if spec else task.name


def _reseeder(env: Any) -> Callable[..., TabularTask] | None:
    """What builds the task with other random features, if it has such and the user has not fixed them."""
    spec = env.unwrapped.spec
    given = dict(spec.kwargs) if spec else {}
    name = given.get("task")
    if not isinstance(name, str) or name not in tasks.BUILDERS or "feature_seed" not in tasks.arguments(name):
        return None
    if "feature_seed" in given or given.get("features") is not None:
        return None
    build = functools.partial(tasks.build, name, **{key: given[key] for key in tasks.arguments(name) if key in given})
    # An entry point of the user's may make something else of the same arguments.
    same = isinstance(env.unwrapped, TabularEnv) and build().fingerprint() == env.unwrapped.task.fingerprint()
    return build if same else None
