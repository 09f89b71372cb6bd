"""Keep the entry points in stored `EnvSpec`s valid, wherever a wrapper's source file moves."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, WrapperSpec


class StableEntryPoint(gym.Wrapper[Any, Any, Any, Any]):
    """A wrapper whose spec names a public module that exports its class, and not the file that defines it."""

    _entry_module: ClassVar[str]

    @classmethod
    def _entry_point(cls) -> str:
        is_built_in = cls.__module__.partition(".")[0] in ("offpol_gym", "offpol_agents")
        return f"{cls._entry_module if is_built_in else cls.__module__}:{cls.__name__}"

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The env's spec, with this wrapper added. `gym.make` builds the same stack from it."""
        spec = super().spec
        if spec is not None:
            *inner, own = spec.additional_wrappers
            spec.additional_wrappers = (*inner, replace(own, entry_point=self._entry_point()))
        return spec

    @classmethod
    def wrapper_spec(cls, **kwargs: Any) -> WrapperSpec:
        """The spec of this wrapper with these arguments, for `gym.register`."""
        return replace(super().wrapper_spec(**kwargs), entry_point=cls._entry_point())
