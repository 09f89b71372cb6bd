"""See what the envs really returned, beneath SB3's `VecEnvWrapper`s.

`VecNormalize` clips observations and overwrites the terminal one, so it can't be undone from outside.
"""

import copy
from typing import Any

import numpy as np
from stable_baselines3.common import vec_env

_TRANSPARENT = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)


def _row(batch: Any, i: int) -> Any:
    if isinstance(batch, dict):
        return {key: _row(value, i) for key, value in batch.items()}
    return batch[i].copy()


class Tap:
    """Records the latest `reset` or `step` of the innermost `VecEnv`, and changes nothing that they return."""

    def __init__(self, base: Any) -> None:
        self._base, self._reset, self._step_wait = base, base.reset, base.step_wait
        self.clock = 0  # counts resets and steps, so that a reader can tell when it has missed one
        self.current: list[tuple[Any, dict[str, Any], bool]] = []  # each copy's obs, info, and if it was just reset
        self.steps: list[tuple[Any, bool, bool, dict[str, Any]]] = []  # obs, terminated, truncated, info
        base.reset, base.step_wait = self.reset, self.step_wait

    @classmethod
    def on(cls, model: Any) -> "Tap":
        base = model.get_env().unwrapped
        if "_offpol_tap" not in vars(base):
            base._offpol_tap = cls(base)
            if model.num_timesteps == 0:  # learn() has just reset the envs
                base._offpol_tap._started(_unwrap(model.get_env(), model._last_obs))
        return base._offpol_tap

    def _started(self, observations: Any) -> None:
        if observations is not None:
            self.current = [(_row(observations, i), info, True) for i, info in enumerate(self._base.reset_infos)]

    def reset(self) -> Any:
        observations = self._reset()
        self.clock += 1
        self._started(observations)
        return observations

    def step_wait(self) -> Any:
        result = observations, _, dones, infos = self._step_wait()
        self.clock += 1
        self.current, self.steps = [], []
        for i, info in enumerate(infos):
            obs = _row(observations, i)
            if dones[i]:
                truncated = bool(info.get("TimeLimit.truncated"))
                self.steps.append((copy.deepcopy(info["terminal_observation"]), not truncated, truncated, info))
                self.current.append((obs, self._base.reset_infos[i], True))
            else:
                self.steps.append((obs, False, False, info))
                self.current.append((obs, info, False))
        return result


def _unwrap(env: Any, observations: Any) -> Any:
    """The envs' own observations after a reset that came before the tap, or None behind an unknown wrapper."""
    while isinstance(env, vec_env.VecEnvWrapper):
        plain = observations is None or isinstance(observations, np.ndarray)
        if isinstance(env, vec_env.VecNormalize):
            observations = env.get_original_obs()
        elif observations is None or isinstance(env, _TRANSPARENT):
            pass
        elif isinstance(env, vec_env.VecFrameStack) and plain:
            observations = np.split(observations, env.stacked_obs.n_stack, env.stacked_obs.stack_dimension)[-1]
        elif isinstance(env, vec_env.VecTransposeImage) and plain:
            observations = observations if env.skip else observations.transpose(0, 2, 3, 1)
        else:
            observations = None
        env = env.venv
    return observations
