"""Small readers of `info` that the parsers and the checks share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offpol_gym.checks import Array

NO_CONTRACT = "Use an OffPolicy/ env, or wrap yours in offpol_gym.PredictionWrapper"

Info = Mapping[str, Any]


def require(info: Info, keys: tuple[str, ...]) -> None:
    """Raise unless `info` has all these keys."""
    if not all(map(info.__contains__, keys)):
        missing = [key for key in keys if key not in info]
        raise ValueError(f"env does not follow the info contract: info lacks {', '.join(missing)}. {NO_CONTRACT}")


def state_of(info: Info) -> int | None:
    """The state's number, if there is one. Other envs use the same key for anything."""
    state = info.get("state")
    return int(state) if isinstance(state, int | np.integer) else None


def close(actual: ArrayLike, expected: Array, tolerance: float = 1e-6) -> bool:
    """Whether two arrays have one shape and are equal within a relative tolerance, as after a cast to float32."""
    actual = np.asarray(actual)
    if actual.shape != expected.shape:
        return False
    return actual.tobytes() == expected.tobytes() or bool(np.allclose(actual, expected, tolerance, 0))
