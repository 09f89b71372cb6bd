"""What a sweep asks for: a task, some learners, and the values of their parameters."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from offpol_agents.core.method import Method, check_parameter, suggestion
from offpol_agents.engine.job import default_steps
from offpol_agents.engine.problem import METRICS, Problem, prepare
from offpol_agents.engine.tracing import Shortcuts
from offpol_agents.wrappers import PAPER_LEARNERS, AltLifeTD
from offpol_agents.wrappers.base import layers
from offpol_agents.wrappers.names import find_env, find_method
from offpol_gym import TabularEnv, TabularTask, checks, tasks

PAPER_GRID: dict[str, list[Any]] = {
    "lam": [0.0, 0.9],
    "zeta": [0.0, 0.9],
    "eta": [0.01 * 4**k for k in range(8)],
    "beta": [k / 5 for k in range(6)],
    "alpha": [2.0**k for k in range(-18, 1)],
}
PAPER_RUNS = 50
_HARMLESS = (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, TabularEnv)


class Source:
    """Where each run's task comes from."""

    def __init__(self, env: Any, args: Mapping[str, Any], metric: str) -> None:
        self.args, self.metric = dict(args), checks.choice("metric", metric, METRICS)
        build_args = dict(args)
        limit = build_args.pop("max_episode_steps", None)
        recipe: TabularTask | str
        if isinstance(env, TabularTask):
            self.name, recipe = env.name, env
        else:
            made = gym.make(find_env(env)) if isinstance(env, str) else env
            if not isinstance(made, gym.Env) or not isinstance(made.unwrapped, TabularEnv):
                raise ValueError(f"env must be an OffPolicy/ env or a TabularTask, got {env!r}")
            for layer in layers(made):
                if not isinstance(layer, _HARMLESS):
                    raise ValueError(f"a sweep replays the task's tables, so it can't apply {type(layer).__name__}")
                if isinstance(layer, gym.wrappers.TimeLimit) and limit is None:
                    limit = layer._max_episode_steps
            spec, recipe = made.unwrapped.spec, made.unwrapped.task
            self.name = spec.id if spec else recipe.name
            if spec and isinstance(env, str) and isinstance(spec.kwargs.get("task"), str):
                build_args = {**spec.kwargs, **build_args}
                recipe = build_args.pop("task")
        self.time_limit = 0 if limit is None else checks.integer("max_episode_steps", limit, 1)
        self._build = functools.partial(tasks.build, recipe, **build_args)
        unset = "feature_seed" not in build_args and build_args.get("features") is None
        self.reseeds = unset and "feature_seed" in tasks.arguments(recipe)
        self.task = self._build()
        self._task = functools.lru_cache(512)(lambda seed: self._build(feature_seed=seed) if seed else self.task)
        self._problem = functools.lru_cache(1024)(
            lambda seed, shortcuts: prepare(self._task(seed), shortcuts, metric, self.time_limit)
        )

    def problem(self, seed: int, shortcuts: Shortcuts) -> Problem:
        return self._problem(seed if self.reseeds else 0, shortcuts)


@dataclass(frozen=True)
class Grid:
    method: Method
    axes: dict[str, list[Any]]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def settings(self, task: TabularTask) -> Iterator[dict[str, Any]]:
        for values in itertools.product(*self.axes.values()):
            yield self.method.parameters(dict(zip(self.axes, values, strict=True)), task)


@dataclass(frozen=True)
class Experiment:
    name: str
    source: Source
    grids: tuple[Grid, ...]
    runs: int
    steps: int


def _listed(values: Any) -> list[Any]:
    single = isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0
    return [values] if single else list(values)


def grids(learners: Any, task: TabularTask, given: Mapping[str, Any]) -> tuple[Grid, ...]:
    """Each learner's grid: the values given, else the paper's, else the learner's default."""
    if learners is None:
        learners = [learner for learner in PAPER_LEARNERS if task.episodic or learner is not AltLifeTD]
    methods: dict[str, Method] = {}
    for method in map(find_method, _listed(learners)):
        if methods.setdefault(method.name, method) is not method:
            raise ValueError(f"two different learners are named {method.name}; rename one")
    if not methods:
        raise ValueError("learners must name at least one learner")
    known = list(dict.fromkeys(name for method in methods.values() for name in method.defaults))
    axes = dict(PAPER_GRID)
    for name, values in given.items():
        if values is None:
            continue
        if name not in known:
            raise ValueError(
                f"none of {', '.join(methods)} takes {name!r} (arguments of the env go in env_args). "
                + suggestion(name, known)
            )
        axes[name] = list(dict.fromkeys(check_parameter(name, value) for value in _listed(values)))
        if not axes[name]:
            raise ValueError(f"{name} must hold at least one value")
    order = sorted(axes, key=lambda name: (name == "alpha", name not in ("lam", "zeta"), name))
    return tuple(Grid(m, {name: axes[name] for name in order if name in m.defaults}) for m in methods.values())


def experiment(name: str, source: Source, chosen: tuple[Grid, ...], runs: int, steps: int | None) -> Experiment:
    if steps is None:
        steps = default_steps(source.task)
    return Experiment(name, source, chosen, checks.integer("runs", runs, 1), checks.integer("steps", steps, 1))
