"""A model's LSTD equations as linear operators, regularised to suit its features."""

import functools
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import gmres, splu

from offpol_agents.evaluation.linear.bases import Kernels, Matrix, Table
from offpol_agents.evaluation.linear.equations import Equations, LinearSpec
from offpol_gym.checks import Array

RIDGE = 1e-10  # relative to each feature's own size, so that no answer depends on its units
KERNEL_RIDGE = 1e-3  # in steps: a kernel that the log hardly reaches has a value of 0, which the checks then see
_TERM_RIDGE = 1.0  # in steps: where a kernel has few, its value does not depend on the action
_SPARSE_SHARE = 0.05
_FEW_STATES = 400


class Weights(NamedTuple):
    """A model's weight vector, with and without the correction for smoothing."""

    refined: Array
    smoothed: Array  # before the bias of smoothing was removed; the same as `refined`, except for kernels


class System(Protocol):
    """The equations gram w = b + cross w, and their adjoint.

    An *occupancy* is a sum of feature vectors over some distribution of states and actions, so that its product with w
    is their total value.
    """

    def fixed_point(self, occupancy: Array) -> tuple[Weights, Array]:
        """Return the solution w, and the adjoint solution u = A⁻ᵀ occupancy."""

    def backup(self, later: Weights) -> Weights:
        """Apply one projected Bellman backup, which gives the weights for a horizon that is one step longer."""

    def project(self, occupancy: Array) -> Array:
        """Return gram⁻ᵀ occupancy: the u that reweights the logged steps to match the occupancy."""

    def next_occupancy(self, u: Array) -> Array:
        """Return crossᵀ u: the discounted occupancy one step later."""


class Inverse:
    """Solves linear systems with one square matrix, or with its transpose.

    Args:
        matrix: dense or sparse.
        is_markov_chain: the matrix is I - γP of a Markov chain, for which iterating is often far quicker than
            factorising.
    """

    def __init__(self, matrix: Matrix, is_markov_chain: bool = False) -> None:
        self._matrix = matrix
        self._iterate = is_markov_chain and matrix.shape[0] > _FEW_STATES

    def __call__(self, vector: Array, transposed: bool = False) -> Array:
        if self._iterate:
            matrix = self._matrix.T if transposed else self._matrix
            solution, unfinished = gmres(matrix, vector, rtol=1e-12, restart=50, maxiter=2)
            if not unfinished:
                return solution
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
    """The `System` for any features, each scaled by its own size. A feature that never occurs gets a weight of 0."""

    def __init__(self, model: LinearSpec, equations: Equations) -> None:
        self._equations = equations
        self._is_markov_chain = isinstance(model.basis, Table) and model.copies == 1
        sizes = equations.gram.diagonal()
        self._scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
        self._ridge = sparse.diags_array(np.where(sizes > 0, RIDGE, 1.0))

    def _inverse(self, matrix: Matrix) -> Inverse:
        return Inverse(matrix * self._scale * self._scale[:, None] + self._ridge, self._is_markov_chain)

    def _solve(self, inverse: Inverse, vector: Array, transposed: bool = False) -> Array:
        return self._scale * inverse(self._scale * vector, transposed)

    @functools.cached_property
    def _gram_inverse(self) -> Inverse:
        return self._inverse(self._equations.gram)

    def fixed_point(self, occupancy: Array) -> tuple[Weights, Array]:
        inverse = self._inverse(self._equations.gram - self._equations.cross)
        w = self._solve(inverse, self._equations.b)
        return Weights(w, w), self._solve(inverse, occupancy, transposed=True)

    def backup(self, later: Weights) -> Weights:
        w = self._solve(self._gram_inverse, self._equations.b + self._equations.cross @ later.refined)
        return Weights(w, w)

    def project(self, occupancy: Array) -> Array:
        return self._solve(self._gram_inverse, occupancy, transposed=True)

    def next_occupancy(self, u: Array) -> Array:
        return self._equations.cross.T @ u


class KernelSystem:
    """The `System` for kernels, which would extrapolate wildly off-policy without smoothing.

    A penalty pulls neighbouring weights together, and one round of iterative refinement removes most of its bias.
    """

    def __init__(self, model: LinearSpec, equations: Equations) -> None:
        self._equations = equations
        self._penalty = _lumped(model, equations.gram) - model.smoothing * equations.gram

    @functools.cached_property
    def _gram_inverse(self) -> Inverse:
        return Inverse(self._equations.gram + self._penalty)

    def fixed_point(self, occupancy: Array) -> tuple[Weights, Array]:
        matrix = self._equations.gram - self._equations.cross
        inverse = Inverse(matrix + self._penalty)
        smoothed = inverse(self._equations.b)
        refined = smoothed + inverse(self._equations.b - matrix @ smoothed)
        return Weights(refined, smoothed), inverse(occupancy, transposed=True)

    def backup(self, later: Weights) -> Weights:
        b = self._equations.b
        cross = self._equations.cross
        smoothed = self._gram_inverse(b + cross @ later.smoothed)
        return Weights(self._gram_inverse(b + cross @ later.refined + self._penalty @ smoothed), smoothed)

    def project(self, occupancy: Array) -> Array:
        return self._gram_inverse(occupancy, transposed=True)

    def next_occupancy(self, u: Array) -> Array:
        return self._equations.cross.T @ u


def _lumped(model: LinearSpec, gram: Array) -> Array:
    """Return what `gram` would be if the kernels did not overlap, times the smoothing, plus the ridge."""
    if model.action_basis is None:
        return np.diag(model.smoothing * gram.sum(1) + KERNEL_RIDGE)
    size = model.basis.size
    copies = model.copies
    blocks = gram.reshape(copies, size, copies, size).sum(3, keepdims=True) * np.eye(size)[:, None]
    ridge = np.where(np.arange(len(gram)) < size, KERNEL_RIDGE, _TERM_RIDGE)
    return model.smoothing * blocks.reshape(gram.shape) + np.diag(ridge)


def system_of(model: LinearSpec, equations: Equations) -> System:
    """Build the `System` of any model except a table of action values, which has `TableSystem`."""
    return KernelSystem(model, equations) if isinstance(model.basis, Kernels) else FeatureSystem(model, equations)
