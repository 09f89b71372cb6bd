"""The source of runs for a sweep that steps an env, and scores the learners against rollouts."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import gymnasium as gym

from offpol_agents.core.problem import NARROW
from offpol_agents.diagnostics.warning_classes import CoverageWarning
from offpol_agents.study.sweeps.rollouts import copy_checks, recording, reference_values
from offpol_agents.study.sweeps.rollouts.recording import Recorder, Recording
from offpol_agents.study.sweeps.rollouts.reference_values import ReferenceValues, RolloutError, Sample
from offpol_agents.study.sweeps.rollouts.snapshots import EnvWithFeatures, RolloutCopier
from offpol_agents.study.sweeps.tabular_source import TabularSource, require_no_learner
from offpol_gym import TabularEnv, wrapper_utils

ROLLOUT_METRIC = "rollout_error"
_MAX_SPARSE_DENSITY = 0.1  # features with a smaller fraction of nonzero entries are recorded as sparse vectors


class RolloutSource:
    """Records an env's runs, and holds the reference values that score them. Only copies of the env are stepped.

    It has the attributes that `TabularSource` describes, and those below. Its `task` is None if the env has none.

    Args:
        env_with_features: the env and its feature function.
        env_args: the arguments that the env was made with, for the manifest.
        sizes: how many states and rollouts to score on.
        progress: whether to show the progress of the rollouts.
        tabular_source: the source of each run's task, if the env was made from one.
        issued_warnings: the categories of warning that the user has already had about this env. It is added to.

    Attributes:
        num_predictions: K.
        num_features: d.
        num_active: the number of nonzero features in a typical state.
        sparse: whether features are recorded as sparse vectors.
        snapshot_bytes: the size of one snapshot of the env.
        run: a function of a seed and a number of steps, which returns that run's recording and reference values.
    """

    metric = ROLLOUT_METRIC

    def __init__(
        self,
        env_with_features: EnvWithFeatures,
        env_args: Mapping[str, Any],
        sizes: RolloutError,
        progress: bool,
        tabular_source: TabularSource | None = None,
        issued_warnings: set[type[Warning]] | None = None,
    ) -> None:
        require_no_learner(env_with_features.env)
        self.name = _name_of(env_with_features.env) if tabular_source is None else tabular_source.name
        self.env_args = dict(env_args)
        self.sizes = sizes
        self.time_limit = wrapper_utils.time_limit(env_with_features.env)
        self.features_follow_seed = tabular_source is not None and tabular_source.features_follow_seed
        self.has_densities = isinstance(env_with_features.env.action_space, gym.spaces.Box)
        self._tabular_source = tabular_source
        self._progress = progress
        self._issued_warnings = set() if issued_warnings is None else issued_warnings

        self._initial_snapshot = RolloutCopier(env_with_features).snapshot()
        self.task = Recorder(self._initial_snapshot.restore(), 0, sparse=True).task
        checkpoints = list(copy_checks.verified_checkpoints(self._initial_snapshot.restore()))
        self.snapshot_bytes = max(checkpoint.snapshot.size for checkpoint in checkpoints)
        self._ignore_time_limits = not any(map(copy_checks.depends_on_truncation, checkpoints))

        with self._without_repeated_warnings():
            pilot, self._env_hash = copy_checks.pilot_run(self._initial_snapshot.restore())
        self._initial_weights = pilot.initial
        self.episodic = self.task.episodic if self.task else bool(pilot.terminated.any())
        self.num_predictions = pilot.signals.shape[2]
        num_states, self.num_features = pilot.features.shape
        self.num_active = (pilot.features.nnz + num_states - 1) // num_states  # the mean, rounded up
        self.sparse = self.num_features > NARROW and self.num_active < _MAX_SPARSE_DENSITY * self.num_features
        # Jobs are ordered by run, so caching one recording serves every learner.
        self.run = functools.lru_cache(1)(self._run)

    @classmethod
    def from_tabular(cls, tabular_source: TabularSource, sizes: RolloutError, progress: bool) -> "RolloutSource":
        """Make a source that scores a tabular task by rollouts, and not by its exact values."""
        return cls(_env_for_seed(tabular_source, 0), tabular_source.env_args, sizes, progress, tabular_source)

    @functools.cached_property
    def sample(self) -> Sample:
        """The sampled states and their rollouts. They are drawn on first use, since that is slow."""
        with self._without_repeated_warnings():
            return reference_values.draw(
                self._initial_snapshot, self.sizes, self.sparse, self._ignore_time_limits, self._progress
            )

    @functools.cached_property
    def reference(self) -> ReferenceValues:
        """The values that runs are scored against."""
        return self.sample.reference

    def max_features_used(self, steps: int) -> int:
        """Bound the number of distinct features that a run of this length and the sampled states can use."""
        if not self.sparse:
            return self.num_features
        return min(self.num_features, (2 * steps + self.sizes.states) * max(1, self.num_active))

    def manifest_fields(self) -> dict[str, Any]:
        """Return the manifest's fields that tell this source from an edited one."""
        task_hash = self._env_hash if self._tabular_source is None else self._tabular_source.manifest_fields()["task"]
        rollouts = asdict(self.sizes) | {"sample": self.sample.digest, "taken": self.sample.rollouts}
        return {"task": task_hash, "rollouts": rollouts}

    def initial_error(self) -> float:
        """Return the error before any learning."""
        error, _ = self.reference.initial_error(self._initial_weights)
        return error

    def noise_columns(self) -> dict[str, float]:
        """Return the summary's columns for the noise of the scoring itself."""
        error, stderr = self.reference.initial_error(self._initial_weights)
        return {"rollout_noise": self.sample.noise, "sample_noise": stderr / error if error else 0.0}

    def _run(self, seed: int, steps: int) -> tuple[Recording, ReferenceValues]:
        env_with_features = self._initial_snapshot.restore()
        reference = self.reference
        if self._tabular_source and self.features_follow_seed:
            env_with_features = _env_for_seed(self._tabular_source, seed)
            sampled_features = self._tabular_source.task_of(seed).features[self.sample.states]
            reference = reference._replace(features=recording.sparse_rows(list(sampled_features)))
        with self._without_repeated_warnings():
            return recording.record(env_with_features, seed, steps, self.sparse), reference

    @contextlib.contextmanager
    def _without_repeated_warnings(self) -> Iterator[None]:
        """Warn only once of poor coverage or of ratios with a high variance, which every run would find again."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                yield
        finally:
            for warning in caught:
                if warning.category not in self._issued_warnings:
                    warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
                if issubclass(warning.category, CoverageWarning):
                    self._issued_warnings.add(warning.category)


def _name_of(env: wrapper_utils.Env) -> str:
    base_env = env.unwrapped
    return base_env.spec.id if base_env.spec else type(base_env).__name__


def _env_for_seed(source: TabularSource, seed: int) -> EnvWithFeatures:
    env: wrapper_utils.Env = TabularEnv(source.task_of(seed))
    if source.time_limit:
        env = gym.wrappers.TimeLimit(env, source.time_limit)
    return EnvWithFeatures(env, None)


AnySource = TabularSource | RolloutSource
