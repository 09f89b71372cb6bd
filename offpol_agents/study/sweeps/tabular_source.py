"""The source of runs for a sweep on a tabular task. The runs are simulated from its tables, and scored exactly."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from offpol_agents.engine.graph.tracing import Shortcuts
from offpol_agents.engine.jobs import trajectories
from offpol_agents.engine.jobs.job import default_steps
from offpol_agents.engine.jobs.task_tables import METRICS, TaskTables, build_task_tables, dynamics_of
from offpol_agents.features import Encoder, Features
from offpol_agents.wrappers.base import LearnerWrapper
from offpol_agents.wrappers.names import find_env, make_registered
from offpol_gym import TabularEnv, TabularTask, checks, tasks, wrapper_utils
from offpol_gym.checks import Array
from offpol_gym.conformance import wrapped_task
from offpol_gym.tabular import linear_systems
from offpol_gym.wrapper_utils import Env

TaskBuilder = Callable[..., TabularTask]


class TabularSource:
    """Provides the tabular task of each run.

    Args:
        env: an id or short name, a task, or an env that does nothing but sample its task.
        env_args: arguments of the env if it is given by name, or else of the task.
        metric: `"value_error"` or `"root_mspbe"`.
        steps: the length of a run, which a wrapped env is tested for. By default the paper's.
        features: a function that transforms the task's features, as a learner takes.

    Attributes:
        name: the env's id, or else the task's name.
        task: the task of the first run.
        task_of: a function from a run's seed to its task.
        time_limit: the most steps in an episode, or 0 for no limit.
        episodic: whether the task's episodes terminate.
        features_follow_seed: whether each run has random features of its own, as on Collision.
        has_densities: whether the actions are continuous, so that policies give densities and not probabilities.
    """

    has_densities = False

    def __init__(
        self,
        env: str | TabularTask | Env,
        env_args: Mapping[str, Any],
        metric: str,
        steps: int | None = None,
        features: Features | None = None,
    ) -> None:
        self.env_args = dict(env_args)
        self.metric = checks.choice("metric", metric, METRICS)
        self._features = features
        self._build_with_seed: TaskBuilder | None = None
        task_args = dict(env_args)
        if isinstance(env, str):
            env, task_args = make_by_name(env, env_args)
            if task_args.get("features") is None:
                self._build_with_seed = _random_feature_builder(env)

        time_limits = []
        if isinstance(env, TabularTask):
            task = env
            self.name = task.name
        else:
            base_env = _checked_base_env(env, steps)
            task = base_env.task
            self.name = base_env.spec.id if base_env.spec else task.name
            time_limits.append(wrapper_utils.time_limit(env))
        if (requested_limit := task_args.pop("max_episode_steps", None)) is not None:
            time_limits.append(checks.integer("max_episode_steps", requested_limit, 1))
        self.time_limit = min((limit for limit in time_limits if limit), default=0)

        self.task = self._with_user_features(tasks.build(task, **task_args))
        self.episodic = self.task.episodic
        self.features_follow_seed = self._build_with_seed is not None
        self.task_of = functools.lru_cache(512)(self._build_task)
        self._cached_problem = functools.lru_cache(1024)(self._build_problem)

    def manifest_fields(self) -> dict[str, Any]:
        """Return the manifest's fields that tell this source from an edited one."""
        return {"task": self.task.fingerprint()[:16]}

    def initial_error(self) -> float:
        """Return the error before any learning, in the first run."""
        return getattr(self.task, self.metric)(self.task.initial_weights)

    def noise_columns(self) -> dict[str, float]:
        """Return the summary's columns for the noise of the scoring itself. Exact scores have none."""
        return {}

    def problem(self, seed: int, shortcuts: Shortcuts) -> TaskTables:
        """Return a run's task, in the form that the back ends take."""
        return self._cached_problem(self._feature_seed(seed), shortcuts, None)

    def least_squares_problem(self, seed: int, shortcuts: Shortcuts, steps: int) -> TaskTables:
        """Return a run's problem, with its features scaled as a least-squares learner scales them after `steps`."""
        feature_seed = self._feature_seed(seed)
        task = self.task_of(feature_seed)
        scales = _feature_scales_in_run(task, self.time_limit, seed, steps)
        is_unscaled = (scales == 1).all() and not task.initial_weights.any()
        return self._cached_problem(feature_seed, shortcuts, None if is_unscaled else tuple(scales))

    def _feature_seed(self, seed: int) -> int:
        """Map all runs to 0 if they have the same features, so that they share one entry in the caches."""
        return seed if self.features_follow_seed else 0

    def _build_task(self, seed: int) -> TabularTask:
        if seed == 0 or self._build_with_seed is None:
            return self.task
        return self._with_user_features(self._build_with_seed(feature_seed=seed))

    def _with_user_features(self, task: TabularTask) -> TabularTask:
        """Return the task as a learner with `features=` sees it."""
        if self._features is None:
            return task
        encode = Encoder(self._features)
        return task.with_features([np.array(encode(obs.copy(), None)) for obs in task.features])

    def _build_problem(self, feature_seed: int, shortcuts: Shortcuts, scales: tuple[float, ...] | None) -> TaskTables:
        scale_array = None if scales is None else np.array(scales)
        return build_task_tables(self.task_of(feature_seed), shortcuts, self.metric, self.time_limit, scale_array)


def _feature_scales_in_run(task: TabularTask, time_limit: int, seed: int, steps: int) -> Array:
    """Find each feature's largest absolute value in one run.

    A feature that is 0 throughout the run gets no weight, and keeps the scale that it has in the whole table.
    """
    magnitudes = abs(task.features)
    table_scales = linear_systems.units_of(task.features)
    if ((magnitudes == 0) | (magnitudes == table_scales)).all():
        return table_scales
    # Simulating is slow in plain Python, and most runs meet every largest value early, so try ever longer prefixes.
    prefix_steps = 64
    while True:
        # Each step is a flat index into the (state, action, outcome) tables.
        transitions = trajectories.sample_trajectory(dynamics_of(task, time_limit), seed, min(prefix_steps, steps))[
            :, 0
        ]
        states, _, _ = np.unravel_index(transitions, task.next_states.shape)
        visited = np.union1d(states, task.next_states.flat[transitions])
        run_scales = magnitudes[visited[visited < task.num_states]].max(0)
        if prefix_steps >= steps or (run_scales == magnitudes.max(0)).all():
            return np.where(run_scales > 0, run_scales, table_scales)
        prefix_steps *= 8


def is_registered_with_task(name: str) -> bool:
    """Whether the env of this name is registered with a `task` argument, as the built-in tabular envs are."""
    return "task" in gym.spec(find_env(name)).kwargs


def make_by_name(name: str, env_args: Mapping[str, Any]) -> tuple[Env, dict[str, Any]]:
    """Make a registered env, and return it with the arguments that remain to be applied to its task.

    Only `features` can remain, since a user's entry point need not take that argument.
    """
    make_args = dict(env_args)
    task_args = {}
    if "features" in make_args and not is_registered_with_task(name):
        task_args["features"] = make_args.pop("features")
    return make_registered(name, make_args), task_args


def require_no_learner(env: Env) -> None:
    """Raise `ValueError` if one of the env's wrappers is a learner."""
    for layer in wrapper_utils.layers(env):
        if isinstance(layer, LearnerWrapper):
            raise ValueError(f"a sweep makes its own learners, so it can't apply {type(layer).__name__}")


def _checked_base_env(env: Env, steps: int | None) -> TabularEnv:
    """Return the innermost env, after checking that its task describes all that the wrapped env does."""
    if not isinstance(env, gym.Env) or not isinstance(env.unwrapped, TabularEnv):
        raise ValueError(
            "env must be an OffPolicy/ env, a TabularTask, an env in PredictionWrapper, or a function that makes one; "
            f"got {env!r}"
        )
    require_no_learner(env)
    task = env.unwrapped.task
    steps = default_steps(task) if steps is None else checks.integer("steps", steps, 1)
    wrapped_task.require_conformance(env, task, "a sweep", steps)
    return env.unwrapped


def _random_feature_builder(env: Env) -> TaskBuilder | None:
    """Return a function that builds the env's task from a `feature_seed`.

    Return None if the task has no random features, or if the user has fixed them.
    """
    base_env = env.unwrapped
    spec_args = dict(base_env.spec.kwargs) if base_env.spec else {}
    task_name = spec_args.get("task")
    if not isinstance(task_name, str) or task_name not in tasks.BUILDERS:
        return None
    accepted_names = tasks.arguments(task_name)
    if "feature_seed" not in accepted_names or "feature_seed" in spec_args or spec_args.get("features") is not None:
        return None
    task_args = {name: spec_args[name] for name in accepted_names if name in spec_args}
    build = functools.partial(tasks.build, task_name, **task_args)
    # A user's entry point may make another task from the same arguments.
    builds_this_task = isinstance(base_env, TabularEnv) and build().fingerprint() == base_env.task.fingerprint()
    return build if builds_this_task else None
