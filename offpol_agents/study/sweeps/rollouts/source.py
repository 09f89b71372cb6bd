"""An env that is stepped, as the source of a sweep's runs."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import gymnasium as gym

from offpol_agents.core.linear_model import NARROW
from offpol_agents.diagnostics.categories import CoverageWarning
from offpol_agents.study.sweeps.rollouts import recording, sample, trials
from offpol_agents.study.sweeps.rollouts.recording import Recorder, Recording
from offpol_agents.study.sweeps.rollouts.sample import ReferenceValues, RolloutError, Sample
from offpol_agents.study.sweeps.rollouts.snapshots import Copier, World
from offpol_agents.study.sweeps.source import Source, refuse_learners
from offpol_gym import TabularEnv, wrapper_utils

METRIC = "rollout_error"
_SPARSE_BELOW = 0.1  # features with a smaller share of active entries are kept as lists, however they come


class RolloutSource:
    """Steps only copies of the env. `tables` is given where the env is made from a task.

    `said` holds the kinds of warning that the user has already had about this env.
    """

    metric = METRIC

    def __init__(
        self,
        world: World,
        args: Mapping[str, Any],
        sizes: RolloutError,
        progress: bool,
        tables: Source | None = None,
        said: set[type[Warning]] | None = None,
    ) -> None:
        refuse_learners(world.env)
        base = world.env.unwrapped
        self.name = tables.name if tables else base.spec.id if base.spec else type(base).__name__
        self.args, self.sizes, self.time_limit = dict(args), sizes, wrapper_utils.time_limit(world.env)
        self.reseeds = tables is not None and tables.reseeds
        self._tables, self._progress = tables, progress
        self._said = set() if said is None else said
        self.has_densities = isinstance(world.env.action_space, gym.spaces.Box)
        self._origin = Copier(world).snapshot()
        self.task = Recorder(self._origin.restore(), 0, sparse=True).task
        forks = list(trials.checked_forks(self._origin.restore()))
        self.snapshot_bytes = max(snapshot.size for snapshot, _ in forks)
        self._lift_limits = not any(trials.heeds_time_limit(*fork) for fork in forks)
        with self._warning_once():
            probe, self._identity = trials.probe(self._origin.restore())
        self._initial = probe.initial
        self.episodic = self.task.episodic if self.task else bool(probe.terminated.any())
        self.count, (rows, self.size) = probe.signals.shape[2], probe.features.shape
        self.active = -(-probe.features.nnz // rows)  # features in a typical state
        self.sparse = self.size > NARROW and self.active < _SPARSE_BELOW * self.size
        # Jobs come run by run, so one recording at a time serves every learner.
        self.run = functools.lru_cache(1)(self._run)

    @classmethod
    def of_tables(cls, tables: Source, sizes: RolloutError, progress: bool) -> "RolloutSource":
        return cls(_world_of(tables, 0), tables.args, sizes, progress, tables)

    @functools.cached_property
    def sample(self) -> Sample:
        with self._warning_once():
            return sample.draw(self._origin, self.sizes, self.sparse, self._lift_limits, self._progress)

    @functools.cached_property
    def yardstick(self) -> ReferenceValues:
        return self.sample.yardstick

    @contextlib.contextmanager
    def _warning_once(self) -> Iterator[None]:
        """Each run is a new learner's, and would tell of poor coverage or hopeless ratios again."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                yield
        finally:
            for each in caught:
                if each.category not in self._said:
                    warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
                if issubclass(each.category, CoverageWarning):
                    self._said.add(each.category)

    def _run(self, seed: int, steps: int) -> tuple[Recording, ReferenceValues]:
        world, yardstick = self._origin.restore(), self.yardstick
        if self._tables and self.reseeds:
            world, features = _world_of(self._tables, seed), self._tables.task_of(seed).features
            yardstick = yardstick._replace(features=recording.sparse_rows(list(features[self.sample.states])))
        with self._warning_once():
            return recording.record(world, seed, steps, self.sparse), yardstick

    def width(self, steps: int) -> int:
        """The most features that a run and the sample can use."""
        return min(self.size, (2 * steps + self.sizes.states) * max(1, self.active)) if self.sparse else self.size

    def identity(self) -> dict[str, Any]:
        """The manifest's fields that tell this source from an edited one."""
        task = self._tables.identity()["task"] if self._tables else self._identity
        drawn = {"sample": self.sample.digest, "taken": self.sample.rollouts}
        return {"task": task, "rollouts": asdict(self.sizes) | drawn}

    def initial_error(self) -> float:
        return sample.initial_error(self.yardstick, self._initial)[0]

    def noise(self) -> dict[str, float]:
        """The table's columns for the scoring's own noise."""
        error, stderr = sample.initial_error(self.yardstick, self._initial)
        return {"rollout_noise": self.sample.noise, "sample_noise": stderr / error if error else 0.0}


def _world_of(tables: Source, seed: int) -> World:
    env: wrapper_utils.Env = TabularEnv(tables.task_of(seed))
    return World(gym.wrappers.TimeLimit(env, tables.time_limit) if tables.time_limit else env, None)


AnySource = Source | RolloutSource
