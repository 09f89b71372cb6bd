"""The pole as a sweep's source: its runs are recorded like any env's, and scored by its exact error."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from offpol_agents.study.sweeps.rollouts.recording import Recorder, Recording
from offpol_agents.study.sweeps.rollouts.sample import ReferenceValues, RolloutError
from offpol_agents.study.sweeps.rollouts.snapshots import World
from offpol_agents.study.sweeps.rollouts.source import METRIC, RolloutSource
from offpol_gym import LinearQuadraticTask

_TRIAL_STEPS = 500


class NotExactError(ValueError):
    def __init__(self, metric: str, reason: str) -> None:
        super().__init__(f"{metric} needs a task's exact values, and {reason}. Use metric={METRIC!r}")


class PoleSource(RolloutSource):
    def __init__(self, world: World, args: Mapping[str, Any], metric: str, said: set[type[Warning]]) -> None:
        self.metric = metric
        super().__init__(world, args, RolloutError(states=2), progress=False, said=said)
        self._record(0, _TRIAL_STEPS)

    def _record(self, seed: int, steps: int) -> Recording:
        with self._warning_once():
            recorder = Recorder(self._origin.restore(), seed, self.sparse)
            recorder.advance(steps)
        if recorder.no_task:
            raise NotExactError(self.metric, recorder.no_task)
        return recorder.recording()

    @functools.cached_property
    def yardstick(self) -> ReferenceValues:
        """The error is a norm, so the residual's few rows serve as states that each count in full."""
        assert isinstance(self.task, LinearQuadraticTask)
        matrix, target = self.task.residual(self.metric)
        return ReferenceValues(csr_array(matrix), target[:, None], np.ones((len(target), 1)))

    def _run(self, seed: int, steps: int) -> tuple[Recording, ReferenceValues]:
        return self._record(seed, steps), self.yardstick

    def width(self, steps: int) -> int:
        return self.size

    def identity(self) -> dict[str, Any]:
        return {"task": self._identity}

    def noise(self) -> dict[str, float]:
        return {}
