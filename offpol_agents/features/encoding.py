"""Apply a feature function to observations, and check its results."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.features import batches, sparse, tiles
from offpol_agents.features.sparse import SparseVector, Vector
from offpol_gym import Batched, checks
from offpol_gym.predictions.batched import results_of
from offpol_gym.predictions.codes import Code, WordAware

Features = Callable[[Any], Any]


@dataclass(frozen=True)
class OneHot:
    """One-hot (tabular) features for a `Discrete` space. Saved files store its repr, to identify the features.

    Args:
        size: the number of states, which is also the number of features.
        start: the observation of the first state.
    """

    size: int
    start: int = 0

    def __call__(self, obs: Any) -> SparseVector:
        """Return the vector that is 1 at the state `obs`, and 0 elsewhere."""
        state = checks.integer("the observation", obs, self.start, self.start + self.size - 1)
        return sparse.binary(np.array([state - self.start], dtype=np.int64), self.size)


def default_features(space: spaces.Space[Any]) -> Features | None:
    """The feature function for a space, when the user gives none.

    Args:
        space: the observation space.

    Returns:
        `OneHot` for `Discrete`. For `Box` and `MultiBinary`, None, which means that the observation is the vector.

    Raises:
        ValueError: for any other space.
    """
    if isinstance(space, spaces.Discrete):
        return OneHot(int(space.n), int(space.start))
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return None
    raise ValueError(f"observations in {space} need features=, a function from the observation to a vector")


class Encoder:
    """Turns observations into feature vectors, and checks that these are finite and of the right size.

    Args:
        features: the feature function. With None, the flattened observation is the feature vector.

    Attributes:
        features: that function.
        space: the observation space, if the caller has set it.
        shape: the shape of one observation, if known. It is used when `space` is None.
        identity: a string that tells a saved file's features from others of the same size, if there is one.
        one_hot: the one-hot features to apply to an integer observation. Loading a saved file may set them.
        codes: the `Code` to give the function in place of each integer observation, if a log had words.
    """

    def __init__(self, features: Features | None) -> None:
        if features is not None and not callable(features):
            raise ValueError("features must be a function from the observation to a vector; a table goes to gym.make")
        self.features = features
        self.space: spaces.Space[Any] | None = None
        self.shape: Sequence[int] | None = None
        self.identity: str | None = None
        self.one_hot: OneHot | None = None
        self.codes: dict[int, Code] = {}
        self._function = features
        self._word_aware = features if features is None or isinstance(features, Batched) else WordAware(features)
        self._name_in_errors = "the observation" if features is None else "the result of features="
        self._precomputed: dict[int, Any] = {}  # by the id of the observation
        if isinstance(features, OneHot):
            self.one_hot = features
            self.shape = ()
            self.identity = repr(features)
        elif tiles.is_unmodified_tile_coder(features):
            self._function = features.sparse
            self.shape = features.observation_shape
            self.identity = features.digest

    def __call__(self, obs: Any, size: int | None) -> Vector:
        """Compute the features of one observation.

        Args:
            obs: the observation.
            size: the number of features to expect, or None for any number.

        Returns:
            A dense array or a `SparseVector`.
        """
        if self.codes and isinstance(obs, int | np.integer):
            obs = self.codes.get(int(obs), obs)
        if id(obs) in self._precomputed:
            x = self._precomputed[id(obs)]
        elif type(obs) is Code and self._word_aware is not None and self._function is self.features:
            x = self._word_aware(obs)
        elif self._function is not None:
            x = self._function(batches.as_numpy(obs))
        elif self.one_hot and isinstance(obs, int | np.integer):
            x = self.one_hot(obs)
        else:
            x = obs
        if isinstance(x, SparseVector) and x.size == size:
            return x
        if self._function is None and isinstance(x, int | np.integer):
            raise ValueError(
                f"the observation {x} is an index, not a vector: pass features=, such as np.eye(n).__getitem__"
            )
        return self._checked(x, size)

    @contextlib.contextmanager
    def ahead(self, observations: Sequence[Any]) -> Iterator[None]:
        """Precompute tile or `Batched` features at once, for the calls inside a `with` block. Others are unaffected.

        Args:
            observations: the objects that will be encoded. They are recognized by identity, and must not change
                inside the block.
        """
        if len(observations) > 1 and tiles.is_unmodified_tile_coder(self.features):
            with contextlib.suppress(ValueError):  # a bad observation raises later, when it is encoded
                vectors = self.features.sparse_batch(observations)
                self._precomputed = dict(zip(map(id, observations), vectors, strict=True))
        elif len(observations) > 1 and isinstance(self.features, Batched):
            results = results_of(self.features, [batches.as_numpy(obs) for obs in observations])
            self._precomputed = dict(zip(map(id, observations), results, strict=True))
        try:
            yield
        finally:
            self._precomputed = {}

    def batch(self, obs: Any, size: int) -> list[Any] | None:
        """Split a batch into its observations.

        Args:
            obs: one observation, or a batch of them.
            size: the number of features. It identifies a batch when the observations are themselves the features.

        Returns:
            The observations, or None if `obs` is one observation.
        """
        shape = self.shape
        if shape is None and self.features is None and isinstance(obs, list | tuple | np.ndarray) and len(obs):
            shape = (size,) if np.size(obs[0]) == size and len(obs) > 1 else None
        return batches.split(obs, self.space, shape)

    def _checked(self, value: object, size: int | None) -> Vector:
        name = self._name_in_errors
        x: Vector
        if isinstance(value, SparseVector):
            x = value
        elif sparse.is_scipy(value):
            x = sparse.from_scipy(name, value)
        else:
            x = checks.array(name, value)
            if self.features is None:
                x = x.ravel()
            if not checks.within(x, -np.inf, np.inf):
                raise ValueError(f"{name} must be finite, got {x}")
        if x.shape != (size or x.size,) or not x.size:
            raise ValueError(f"{name} must be a vector of shape ({size or 'd'},), got shape {x.shape}")
        return x
