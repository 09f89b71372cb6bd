"""The pole's prediction problem, solved exactly."""

from __future__ import annotations

import hashlib
import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.quadratic import pole, polynomials, updates
from offpol_gym.quadratic.pole import LinearPolicy
from offpol_gym.tabular import exact, linear_systems

ROUNDING = 1e-6  # relative to a feature's size, so that a cast to float32 passes

# Spread by the plastic number, so that no period fits them, and cubed, so that most lie where the pole stays.
_SPREAD = 2 * (np.arange(1, 65)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1) - 1
PROBES = pole.LIMITS * _SPREAD**3

NOT_QUADRATIC = (
    "the pole's exact errors are for features that are linear in the observation, and these are not; "
    'env.unwrapped.task.true_value(info["state"]) is what predict(obs) should give'
)


class NotQuadraticError(ValueError):
    """Features that are not quadratic in the state, so that their error has no closed form."""


class LinearQuadraticTask:
    """What `OffPolicy/LinearQuadratic-v0` samples. Errors are exact integrals over the behaviour's states.

    Weights are (1, d) or (d,). `features` and `true_values` are those of the 64 fixed `states`, which tell one
    task from another and play no part in an error.
    """

    name, prediction_names = "Linear Quadratic", ("reward",)
    num_predictions, episodic, layout = 1, False, None

    def __init__(self, gamma: float, behavior: LinearPolicy, target: LinearPolicy, mixing: Array | None = None) -> None:
        self.gamma, self.behavior, self.target = checks.number("gamma", gamma, 0, 1), behavior, target
        if self.gamma == 1:
            raise ValueError("gamma must be below 1: the pole's costs never end, so at 1 the values do not exist")
        # v(s) = −sᵀPs − c, where P = cost + γ FᵀPF and c = the cost of the noise + γc.
        square = polynomials.lyapunov(math.sqrt(self.gamma) * target.closed_loop.T, target.cost)
        of_noise = pole.ACTION_COST * target.std**2 + self.gamma * (square * target.noise).sum()
        self._values = -polynomials.coefficients(of_noise / (1 - self.gamma), np.zeros(2), square)
        self.states, self.covariance = PROBES.copy(), behavior.covariance
        self.true_values = self.true_value(self.states)[None]
        self.mixing = np.eye(polynomials.SIZE) if mixing is None else mixing  # the features are obs @ mixing
        self.features = self.features_at(self.states)
        self.initial_weights = np.zeros((1, self.mixing.shape[1]))
        root = np.linalg.cholesky(polynomials.gram(self.covariance)).T
        self._value_residual = linear_systems.Residual(root @ self.mixing, root @ self._values)
        self._freeze()

    def _freeze(self) -> None:
        for table in vars(self).values():
            if isinstance(table, np.ndarray):
                table.flags.writeable = False  # an edit would leave the solutions stale

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._freeze()

    def __repr__(self) -> str:
        return f"<LinearQuadraticTask: gamma={self.gamma:g}, features={self.features.shape[1]}>"

    def with_features(self, features: ArrayLike) -> Self:
        """The same task under other features, given at `states`. They must be linear in the observation."""
        table, observations = checks.finite_array("features", features), polynomials.monomials(self.states)
        if table.ndim != 2 or len(table) != len(observations):
            raise ValueError(f"features must have a row for each of task.states, got shape {table.shape}")
        lengths = np.linalg.norm(observations, axis=1, keepdims=True)
        mixing = np.linalg.lstsq(observations / lengths, table / lengths)[0]
        if (abs(observations @ mixing - table) > ROUNDING * lengths * np.linalg.norm(mixing, axis=0)).any():
            raise NotQuadraticError(NOT_QUADRATIC)
        return type(self)(self.gamma, self.behavior, self.target, mixing)

    def fingerprint(self) -> str:
        """A hash of the numbers that define the task."""
        numbers = self.gamma, tuple(self.behavior), tuple(self.target), self.mixing.tolist()
        return hashlib.sha256(repr(numbers).encode()).hexdigest()

    def features_at(self, states: ArrayLike) -> Array:
        """The (..., d) features of (..., 2) states, each an angle and its speed."""
        return polynomials.monomials(_checked_states(states)) @ self.mixing

    def true_value(self, states: ArrayLike) -> Array:
        """The target policy's value in a state, such as `info["state"]`, or in each of (..., 2) states."""
        return polynomials.monomials(_checked_states(states)) @ self._values

    @property
    def mean_square_ratio(self) -> float:
        """The mean of ρ² under the behaviour. It may be infinite."""
        gap = np.subtract(self.target.gain, self.behavior.gain)
        room = 2 * self.behavior.std**2 - self.target.std**2 - 2 * gap @ self.covariance @ gap
        return self.behavior.std**2 / (self.target.std * math.sqrt(room)) if room > 0 else math.inf

    @property
    def represents_values(self) -> bool:
        """Whether some weights give the true values, as they do for the env's own features."""
        return self.value_error(self.best_weights()) <= ROUNDING * self.value_error(self.initial_weights)

    def value_error(self, w: ArrayLike) -> float:
        """The root mean squared value error, under the behaviour's stationary distribution."""
        return self._norm(self._value_residual, w)

    def best_weights(self) -> Array:
        """The (1, d) weights with the least value error. With the env's own features, they are the true ones."""
        return self._value_residual.minimizer(linear_systems.units_of(self.features))[None]

    def fixed_point(self, lam: float = 0.0, weighting: str = "excursion", beta: float | None = None) -> Array:
        """The (1, d) weights at which the expected TD(λ) update is zero. `beta` is the follow-on's decay, if not γ."""
        return self._update(lam, weighting, beta).fixed_point()[None]

    def matrices(self, lam: float = 0.0, weighting: str = "excursion") -> linear_systems.Matrices:
        """`A`, `b` and `C`, of shapes (d, d), (d,) and (d, d). The expected TD(λ) update is b - Aw."""
        return self._update(lam, weighting).matrices()

    def root_mspbe(self, w: ArrayLike, lam: float = 0.0, weighting: str = "excursion") -> float:
        """The root of the mean squared projected Bellman error."""
        return self._norm(self._update(lam, weighting).projected, w)

    def eigenvalues(self, lam: float = 0.0, weighting: str = "excursion") -> list[NDArray[np.complex128]]:
        """In a list of one, the eigenvalues of A in the expected update b - Aw, by rising real part."""
        return [self._update(lam, weighting).eigenvalues()]

    def is_stable(self, lam: float = 0.0, weighting: str = "excursion") -> bool:
        """Whether the expected TD(λ) update converges for a small enough step size."""
        return self._update(lam, weighting).is_stable()

    def residual(self, metric: str) -> linear_systems.Residual:
        """`value_error` or `root_mspbe` as ‖matrix @ w − target‖, to score many weights at once."""
        by_value = checks.choice("metric", metric, ("value_error", "root_mspbe")) == "value_error"
        return self._value_residual if by_value else self._update(0.0, "excursion").projected

    def _update(self, lam: float, weighting: str, beta: float | None = None) -> linear_systems.ExpectedUpdate:
        lam = checks.number("lam", lam, 0, 1)
        if checks.choice("weighting", weighting, exact.WEIGHTINGS) == "alternative-life":
            exact.require_episodes(self)
        gram = polynomials.gram(self.covariance)
        if weighting == "emphatic":
            decay = self.gamma if beta is None else checks.number("beta", beta, 0, 1) * (self.gamma > 0)
            gram = lam * gram + (1 - lam) * updates.followed_gram(self.covariance, self.target, decay)
        return updates.expected_update(
            self.target, self.gamma, lam, gram, self.mixing, linear_systems.units_of(self.features)
        )

    def _norm(self, residual: linear_systems.Residual, w: ArrayLike) -> float:
        weights, shape = checks.array("w", w), self.initial_weights.shape
        if weights.shape not in (shape, shape[1:]):
            raise ValueError(f"w must have shape {shape} or {shape[1:]}, got {weights.shape}")
        with np.errstate(all="ignore"):
            square = residual.squared(weights.ravel())
        return math.inf if math.isnan(square) else math.sqrt(square)


def _checked_states(states: ArrayLike) -> Array:
    checked = checks.finite_array("states", states)
    if checked.shape[-1:] != (2,):
        raise ValueError(f'a state is an angle and its speed, as in info["state"], got shape {checked.shape}')
    return checked
