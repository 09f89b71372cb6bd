"""The source of runs for the linear-quadratic pole. They are recorded like any env's, but scored by the exact error."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from offpol_agents.study.sweeps.rollouts.recording import Recorder, Recording
from offpol_agents.study.sweeps.rollouts.reference_values import ReferenceValues, RolloutError
from offpol_agents.study.sweeps.rollouts.rollout_source import ROLLOUT_METRIC, RolloutSource
from offpol_agents.study.sweeps.rollouts.snapshots import EnvWithFeatures
from offpol_gym import LinearQuadraticTask

_CHECK_STEPS = 500


class NoExactValuesError(ValueError):
    """An exact metric was requested for an env whose true values are not known."""

    def __init__(self, metric: str, reason: str) -> None:
        super().__init__(f"{metric} needs a task's exact values, and {reason}. Use metric={ROLLOUT_METRIC!r}")


class PoleSource(RolloutSource):
    """A `RolloutSource` whose reference values come from a `LinearQuadraticTask`, so that it needs no rollouts.

    Args:
        env_with_features: the env and its feature function.
        env_args: the arguments that the env was made with, for the manifest.
        metric: `"value_error"` or `"root_mspbe"`.
        issued_warnings: the categories of warning that the user has already had about this env. It is added to.

    Raises:
        NoExactValuesError: if a wrapper or the features make the task's exact values inapplicable.
    """

    def __init__(
        self,
        env_with_features: EnvWithFeatures,
        env_args: Mapping[str, Any],
        metric: str,
        issued_warnings: set[type[Warning]],
    ) -> None:
        self.metric = metric
        super().__init__(
            env_with_features, env_args, RolloutError(states=2), progress=False, issued_warnings=issued_warnings
        )
        self._record(0, _CHECK_STEPS)  # to find out now whether the steps match the task

    @functools.cached_property
    def reference(self) -> ReferenceValues:
        """The exact error is a norm ‖Mw - t‖, so each of M's few rows serves as a state of weight 1."""
        assert isinstance(self.task, LinearQuadraticTask)
        matrix, target = self.task.residual(self.metric)
        return ReferenceValues(csr_array(matrix), target[:, None], np.ones((len(target), 1)))

    def max_features_used(self, steps: int) -> int:
        return self.num_features

    def manifest_fields(self) -> dict[str, Any]:
        return {"task": self._env_hash}

    def noise_columns(self) -> dict[str, float]:
        return {}

    def _run(self, seed: int, steps: int) -> tuple[Recording, ReferenceValues]:
        return self._record(seed, steps), self.reference

    def _record(self, seed: int, steps: int) -> Recording:
        with self._without_repeated_warnings():
            recorder = Recorder(self._initial_snapshot.restore(), seed, self.sparse)
            recorder.advance(steps)
        if recorder.no_task:
            raise NoExactValuesError(self.metric, recorder.no_task)
        return recorder.recording()
