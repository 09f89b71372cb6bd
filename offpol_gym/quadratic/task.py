"""`LinearQuadraticTask`, the pole's prediction problem with its exact solutions."""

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
from offpol_gym.tabular import exact, linear_systems, tables

ROUNDING = 1e-6  # the tolerance on a feature, relative to its size. It allows a cast to float32.

# The states at which features are compared. They come from the plastic number's low-discrepancy sequence, so that no
# periodic feature fits them, and are cubed, so that most lie near the upright position, where the pole stays.
_LOW_DISCREPANCY_POINTS = 2 * (np.arange(1, 65)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1) - 1
_REFERENCE_STATES = pole.LIMITS * _LOW_DISCREPANCY_POINTS**3

NOT_QUADRATIC = (
    "the pole's exact errors need features that are linear in the observation, and these are not. "
    'To measure the error, compare predict(obs) with env.unwrapped.task.true_value(info["state"])'
)


class NotQuadraticError(ValueError):
    """The features are not quadratic in the state, so their value error has no closed form."""


class LinearQuadraticTask:
    """The prediction problem of `OffPolicy/LinearQuadratic-v0`, with its exact solutions.

    A pole has linear dynamics and a quadratic cost, and its state is (angle, speed). The one prediction is the
    discounted reward under a linear Gaussian target policy. Errors are exact integrals over the behavior policy's
    stationary distribution. The env builds this task, and keeps it as `env.unwrapped.task`.

    Args:
        gamma: the discount, which must be below 1.
        behavior: the behavior policy's feedback gains and standard deviation.
        target: the same for the target policy.
        mixing: a (6, d) matrix that defines the d features as `obs @ mixing`. By default they are the observation.

    Attributes:
        covariance: (2, 2), the covariance of the behavior policy's stationary distribution.
        states: (64, 2) fixed states. They serve to tell one task from another, and play no part in any error.
        features: (64, d), the features of `states`.
        true_values: (1, 64), the true values of `states`.
        initial_weights: (1, d) zeros, where learners start.
    """

    name = "Linear Quadratic"
    prediction_names = ("reward",)
    num_predictions = 1
    episodic = False
    layout = None

    def __init__(self, gamma: float, behavior: LinearPolicy, target: LinearPolicy, mixing: Array | None = None) -> None:
        self.gamma = checks.number("gamma", gamma, 0, 1)
        self.behavior = behavior
        self.target = target
        if self.gamma == 1:
            raise ValueError("gamma must be below 1: the pole's costs never end, so at 1 the values do not exist")
        self._values = _value_coefficients(target, self.gamma)
        self.states = _REFERENCE_STATES.copy()
        self.covariance = behavior.covariance
        self.true_values = self.true_value(self.states)[None]
        self.mixing = np.eye(polynomials.NUM_MONOMIALS) if mixing is None else mixing
        self.features = self.features_at(self.states)
        self.initial_weights = np.zeros((1, self.mixing.shape[1]))
        sqrt_gram = np.linalg.cholesky(polynomials.gram(self.covariance)).T
        self._value_residual = linear_systems.Residual(sqrt_gram @ self.mixing, sqrt_gram @ self._values)
        tables.make_arrays_read_only(self)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        tables.make_arrays_read_only(self)

    def __repr__(self) -> str:
        return f"<LinearQuadraticTask: gamma={self.gamma:g}, features={self.features.shape[1]}>"

    def with_features(self, features: ArrayLike) -> Self:
        """Return the same task with other features.

        Args:
            features: (64, d), the new features of each of `states`.

        Raises:
            ValueError: if the features are not a linear function of the observation.
        """
        table = checks.finite_array("features", features)
        observations = polynomials.monomials(self.states)
        if table.ndim != 2 or len(table) != len(observations):
            raise ValueError(f"features must have a row for each of task.states, got shape {table.shape}")
        norms = np.linalg.norm(observations, axis=1, keepdims=True)
        mixing = np.linalg.lstsq(observations / norms, table / norms)[0]
        tolerance = ROUNDING * norms * np.linalg.norm(mixing, axis=0)
        if (abs(observations @ mixing - table) > tolerance).any():
            raise NotQuadraticError(NOT_QUADRATIC)
        return type(self)(self.gamma, self.behavior, self.target, mixing)

    def fingerprint(self) -> str:
        """Return a SHA-256 hash, in hexadecimal, of the numbers that define the task."""
        numbers = (self.gamma, tuple(self.behavior), tuple(self.target), self.mixing.tolist())
        return hashlib.sha256(repr(numbers).encode()).hexdigest()

    def features_at(self, states: ArrayLike) -> Array:
        """Compute the features of any states.

        Args:
            states: one (angle, speed), such as `info["state"]`, or an array of them of shape (..., 2).

        Returns:
            The features, of shape (..., d).
        """
        return polynomials.monomials(_checked_states(states)) @ self.mixing

    def true_value(self, states: ArrayLike) -> Array:
        """Compute the target policy's exact value in any states.

        Args:
            states: one (angle, speed), such as `info["state"]`, or an array of them of shape (..., 2).

        Returns:
            One value for each state.
        """
        return polynomials.monomials(_checked_states(states)) @ self._values

    @property
    def mean_square_ratio(self) -> float:
        """E[ρ²], the second moment of the importance sampling ratio under the behavior policy. It may be infinite."""
        gain_gap = np.subtract(self.target.gain, self.behavior.gain)
        variance_margin = 2 * self.behavior.std**2 - self.target.std**2 - 2 * gain_gap @ self.covariance @ gain_gap
        if variance_margin > 0:
            return self.behavior.std**2 / (self.target.std * math.sqrt(variance_margin))
        return math.inf

    @property
    def represents_values(self) -> bool:
        """Whether the features can represent the true values exactly, as the env's own features can."""
        return self.value_error(self.best_weights()) <= ROUNDING * self.value_error(self.initial_weights)

    def value_error(self, w: ArrayLike) -> float:
        """Return the root mean squared value error, under the behavior policy's stationary distribution.

        Args:
            w: the weights, of shape (1, d) or (d,).
        """
        return self._residual_norm(self._value_residual, w)

    def best_weights(self) -> Array:
        """Return the (1, d) weights with the least value error. With the env's own features, that error is 0."""
        return self._value_residual.minimizer(linear_systems.units_of(self.features))[None]

    def fixed_point(self, lam: float = 0.0, weighting: str = "excursion", beta: float | None = None) -> Array:
        """Solve for the TD(λ) fixed point, at which the expected update b - Aw is zero.

        Args:
            lam: the trace decay λ, in [0, 1].
            weighting: the weighting of states, `"excursion"` (the behavior policy's distribution) or `"emphatic"`.
            beta: the decay of the emphatic weighting's follow-on trace. It is γ by default.

        Returns:
            The weights, of shape (1, d).

        Raises:
            ValueError: if there is no fixed point.
        """
        return self._expected_update(lam, weighting, beta).fixed_point()[None]

    def matrices(self, lam: float = 0.0, weighting: str = "excursion") -> linear_systems.Matrices:
        """Compute A and b of the expected TD(λ) update b - Aw, and the features' second moment C.

        Args:
            lam: the trace decay λ, in [0, 1].
            weighting: `"excursion"` or `"emphatic"`, as in `fixed_point`.

        Returns:
            A named tuple of `A`, `b` and `C`, with shapes (d, d), (d,) and (d, d).
        """
        return self._expected_update(lam, weighting).matrices()

    def root_mspbe(self, w: ArrayLike, lam: float = 0.0, weighting: str = "excursion") -> float:
        """Return the square root of the mean squared projected Bellman error (MSPBE).

        Args:
            w: the weights, of shape (1, d) or (d,).
            lam: the trace decay λ, in [0, 1].
            weighting: `"excursion"` or `"emphatic"`, as in `fixed_point`.
        """
        return self._residual_norm(self._expected_update(lam, weighting).projected, w)

    def eigenvalues(self, lam: float = 0.0, weighting: str = "excursion") -> list[NDArray[np.complex128]]:
        """Compute the eigenvalues of A in the expected TD(λ) update b - Aw.

        Args:
            lam: the trace decay λ, in [0, 1].
            weighting: `"excursion"` or `"emphatic"`, as in `fixed_point`.

        Returns:
            A list with one array, for the one prediction, sorted by increasing real part.
        """
        return [self._expected_update(lam, weighting).eigenvalues()]

    def is_stable(self, lam: float = 0.0, weighting: str = "excursion") -> bool:
        """Return whether the expected TD(λ) update converges for a small enough step size.

        Args:
            lam: the trace decay λ, in [0, 1].
            weighting: `"excursion"` or `"emphatic"`, as in `fixed_point`.
        """
        return self._expected_update(lam, weighting).is_stable()

    def residual(self, metric: str) -> linear_systems.Residual:
        """Express an error as ‖matrix @ w − target‖, so that many weights can be scored at once.

        Args:
            metric: `"value_error"`, or `"root_mspbe"` with λ = 0 and the excursion weighting.

        Returns:
            A named tuple of `matrix` and `target`.
        """
        if checks.choice("metric", metric, ("value_error", "root_mspbe")) == "value_error":
            return self._value_residual
        return self._expected_update(0.0, "excursion").projected

    def _expected_update(self, lam: float, weighting: str, beta: float | None = None) -> linear_systems.ExpectedUpdate:
        lam = checks.number("lam", lam, 0, 1)
        if checks.choice("weighting", weighting, exact.WEIGHTINGS) == "alternative-life":
            exact.require_episodes(self)
        gram = polynomials.gram(self.covariance)
        if weighting == "emphatic":
            decay = self.gamma if beta is None else checks.number("beta", beta, 0, 1)
            if self.gamma == 0:  # a discount of 0 cuts the follow-on trace, whatever β is
                decay = 0.0
            gram = lam * gram + (1 - lam) * updates.followon_gram(self.covariance, self.target, decay)
        units = linear_systems.units_of(self.features)
        return updates.expected_update(self.target, self.gamma, lam, gram, self.mixing, units)

    def _residual_norm(self, residual: linear_systems.Residual, w: ArrayLike) -> float:
        """Return the error of the weights, which is infinite if they have diverged."""
        weights = checks.array("w", w)
        shape = self.initial_weights.shape
        if weights.shape not in (shape, shape[1:]):
            raise ValueError(f"w must have shape {shape} or {shape[1:]}, got {weights.shape}")
        with np.errstate(all="ignore"):
            squared_error = residual.squared(weights.ravel())
        return math.inf if math.isnan(squared_error) else math.sqrt(squared_error)


def _value_coefficients(policy: LinearPolicy, gamma: float) -> Array:
    """Return the coefficients of a policy's value function v(s) = −sᵀPs − c on the monomials.

    With the cost matrix Q and the closed-loop matrix F, the Bellman equation gives P = Q + γFᵀPF and
    c = (the cost of one step's noise) + γc.
    """
    quadratic = polynomials.solve_lyapunov(math.sqrt(gamma) * policy.closed_loop.T, policy.cost)
    noise_cost = pole.ACTION_COST * policy.std**2 + gamma * (quadratic * policy.noise).sum()
    return -polynomials.coefficients(noise_cost / (1 - gamma), np.zeros(2), quadratic)


def _checked_states(states: ArrayLike) -> Array:
    checked = checks.finite_array("states", states)
    if checked.shape[-1:] != (2,):
        raise ValueError(
            f'each state must be an angle and its speed, as in info["state"], got states of shape {checked.shape}'
        )
    return checked
