"""A model's equations as operators, regularised to suit its features."""

import functools
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import gmres, splu

from offpol_agents.evaluation.linear.bases import Kernels, Matrix, Table
from offpol_agents.evaluation.linear.equations import Equations, LinearSpec
from offpol_gym.checks import Array

RIDGE = 1e-10  # a share of each feature's own size, so that no answer depends on its units
KERNEL_RIDGE = 1e-3  # in steps: a kernel that the log hardly reaches has a value of 0, which the checks then see
_TERM_RIDGE = 1.0  # in steps: where a kernel has few, its value does not depend on the action
_SPARSE_SHARE = 0.05
_FEW_STATES = 400


class Weights(NamedTuple):
    refined: Array
    smoothed: Array  # before the bias of smoothing was removed; for most features the same


class System(Protocol):
    """The equations own w = b + onward w. A *demand* is a vector whose product with w is wanted."""

    def fixed_point(self, demand: Array) -> tuple[Weights, Array]:
        """The solution w, and u = A⁻ᵀ demand."""

    def backup(self, later: Weights) -> Weights:
        """The weights for a horizon that is one step longer."""

    def project(self, demand: Array) -> Array:
        """own⁻ᵀ demand."""

    def next_demand(self, u: Array) -> Array:
        """onwardᵀ u."""


class Inverse:
    """Solves with a square matrix, or with its transpose.

    Args:
        matrix: dense or sparse.
        of_states: it is that of a Markov chain, for which iterating is often far quicker than factorising.
    """

    def __init__(self, matrix: Matrix, of_states: bool = False) -> None:
        self._matrix = matrix
        self._iterate = of_states and matrix.shape[0] > _FEW_STATES

    def __call__(self, vector: Array, transposed: bool = False) -> Array:
        if self._iterate:
            matrix = self._matrix.T if transposed else self._matrix
            found, unfinished = gmres(matrix, vector, rtol=1e-12, restart=50, maxiter=2)
            if not unfinished:
                return found
            self._iterate = False  # a chain that mixes slowly has few links, so its factors stay sparse
        if isinstance(self._factors, tuple):
            return linalg.lu_solve(self._factors, vector, trans=int(transposed))
        return self._factors.solve(vector, "T" if transposed else "N")

    @functools.cached_property
    def _factors(self) -> "tuple[Array, Array] | sparse.linalg.SuperLU":
        matrix = self._matrix
        if isinstance(matrix, np.ndarray):
            return linalg.lu_factor(matrix)
        if matrix.nnz < _SPARSE_SHARE * matrix.shape[0] ** 2:
            return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.1, options={"SymmetricMode": True})
        return linalg.lu_factor(matrix.toarray())


class FeatureSystem:
    """For any features, each measured against its own size. One that was never seen gets a weight of 0."""

    def __init__(self, model: LinearSpec, equations: Equations) -> None:
        self._equations = equations
        self._of_states = isinstance(model.basis, Table) and model.copies == 1
        sizes = equations.own.diagonal()
        self._scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
        self._ridge = sparse.diags_array(np.where(sizes > 0, RIDGE, 1.0))

    def _inverse(self, matrix: Matrix) -> Inverse:
        return Inverse(matrix * self._scale * self._scale[:, None] + self._ridge, self._of_states)

    def _solve(self, inverse: Inverse, vector: Array, transposed: bool = False) -> Array:
        return self._scale * inverse(self._scale * vector, transposed)

    @functools.cached_property
    def _own_inverse(self) -> Inverse:
        return self._inverse(self._equations.own)

    def fixed_point(self, demand: Array) -> tuple[Weights, Array]:
        inverse = self._inverse(self._equations.own - self._equations.onward)
        w = self._solve(inverse, self._equations.b)
        return Weights(w, w), self._solve(inverse, demand, transposed=True)

    def backup(self, later: Weights) -> Weights:
        w = self._solve(self._own_inverse, self._equations.b + self._equations.onward @ later.refined)
        return Weights(w, w)

    def project(self, demand: Array) -> Array:
        return self._solve(self._own_inverse, demand, transposed=True)

    def next_demand(self, u: Array) -> Array:
        return self._equations.onward.T @ u


class KernelSystem:
    """For kernels, which extrapolate wildly off-policy.

    Pulling neighbours together prevents that, and one round of refinement removes most of the bias that it adds.
    """

    def __init__(self, model: LinearSpec, equations: Equations) -> None:
        self._equations = equations
        self._penalty = _lumped(model, equations.own) - model.smoothing * equations.own

    @functools.cached_property
    def _own_inverse(self) -> Inverse:
        return Inverse(self._equations.own + self._penalty)

    def fixed_point(self, demand: Array) -> tuple[Weights, Array]:
        matrix = self._equations.own - self._equations.onward
        inverse = Inverse(matrix + self._penalty)
        smoothed = inverse(self._equations.b)
        refined = smoothed + inverse(self._equations.b - matrix @ smoothed)
        return Weights(refined, smoothed), inverse(demand, transposed=True)

    def backup(self, later: Weights) -> Weights:
        b, onward = self._equations.b, self._equations.onward
        smoothed = self._own_inverse(b + onward @ later.smoothed)
        return Weights(self._own_inverse(b + onward @ later.refined + self._penalty @ smoothed), smoothed)

    def project(self, demand: Array) -> Array:
        return self._own_inverse(demand, transposed=True)

    def next_demand(self, u: Array) -> Array:
        return self._equations.onward.T @ u


def _lumped(model: LinearSpec, own: Array) -> Array:
    """What `own` would be if the kernels did not overlap, times the smoothing, and with the ridge."""
    if model.action_basis is None:
        return np.diag(model.smoothing * own.sum(1) + KERNEL_RIDGE)
    size, copies = model.basis.size, model.copies
    blocks = own.reshape(copies, size, copies, size).sum(3, keepdims=True) * np.eye(size)[:, None]
    ridge = np.where(np.arange(len(own)) < size, KERNEL_RIDGE, _TERM_RIDGE)
    return model.smoothing * blocks.reshape(own.shape) + np.diag(ridge)


def system_of(model: LinearSpec, equations: Equations) -> System:
    """For any model but a table of action values, which has `TableSystem`."""
    return KernelSystem(model, equations) if isinstance(model.basis, Kernels) else FeatureSystem(model, equations)
