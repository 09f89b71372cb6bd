"""The least-squares equations Aw = b of one model, summed over a log and solved."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from offpol_agents.evaluation.bases import Basis, Kernels, Table
from offpol_gym.checks import Array
from offpol_gym.predictions.logged import Indices, Steps

_RIDGE = 1e-10  # a share of each feature's own size, so that no answer depends on its units
KERNEL_RIDGE = 1e-3  # in steps: a kernel that the log hardly reaches has a value of 0, which the checks then see
# Where interest is 0, a value may still be bootstrapped from, so the state keeps this share of the largest.
_LEAST_INTEREST = {True: 1e-2, False: 1e-7}


class Model(NamedTuple):
    """Action values have a copy of the features for each action. State values have one, and weigh steps by ρ."""

    basis: Basis
    copies: int
    by_action: bool
    top_interest: Array  # (K,)
    smoothing: float = 0.0

    @property
    def width(self) -> int:
        return self.copies * self.basis.size


class Terms(NamedTuple):
    """What one prediction's steps put into a model's equations."""

    weights: Array  # (n,)
    copy: Indices  # (n,): the copy of the features that each step is in
    onward: Array  # (n, copies): the discounted share of each copy in the next state
    shares: Array  # (m, copies): the share of each copy in an observation's value


def terms(model: Model, steps: Steps, k: int) -> Terms:
    weights = np.ones(len(steps.here))
    if not isinstance(model.basis, Table):  # which fits every state exactly, whatever the interest in it
        least = _LEAST_INTEREST[isinstance(model.basis, Kernels)]
        weights = np.maximum(steps.interest[k, steps.here] / model.top_interest[k], least)
    if model.by_action:
        return Terms(
            weights, steps.actions, steps.discounts[k, :, None] * steps.targets[k, steps.there], steps.targets[k]
        )
    rho = steps.targets[k, steps.here, steps.actions] / steps.piece.behavior_probs
    return Terms(weights * rho, 0 * steps.actions, steps.discounts[k, :, None], np.ones((len(steps.observations), 1)))


class Sums(NamedTuple):
    """A = own - onward. Each is a matrix, dense or sparse."""

    own: Any
    onward: Any
    b: Array
    starts: Array  # the features of the episodes' first states


def merge(first: list[list[Sums]], second: list[list[Sums]]) -> list[list[Sums]]:
    """Sums for each model and prediction."""
    return [
        [Sums(*(a + b for a, b in zip(*pair, strict=True))) for pair in zip(*models, strict=True)]
        for models in zip(first, second, strict=True)
    ]


def add_up(all_steps: Iterable[Steps], models: Sequence[Model]) -> list[list[Sums]]:
    total = None
    for steps in all_steps:
        sums = [_of_piece(model, steps) for model in models]
        total = sums if total is None else merge(total, sums)
    assert total is not None
    return total


def _of_piece(model: Model, steps: Steps) -> list[Sums]:
    x, found = model.basis(steps.observations), []
    starts = np.bincount(steps.here[steps.piece.first], minlength=x.shape[0])
    for k, cumulants in enumerate(steps.cumulants):
        part = terms(model, steps, k)
        own, onward = (_dense_products if model.basis.dense else _sparse_products)(x, steps, part)
        paid = np.bincount(steps.here * model.copies + part.copy, part.weights * cumulants, part.shares.size)
        found.append(Sums(own, onward, mix(x, paid.reshape(-1, model.copies)), mix(x, starts[:, None] * part.shares)))
    return found


def mix(x: Any, amounts: Any) -> Array:
    """The sum of the features of m observations, with (m, copies) amounts, as one long vector."""
    return (x.T @ amounts).T.ravel()


def _dense_products(x: Array, steps: Steps, part: Terms) -> tuple[Array, Array]:
    copies, size = part.onward.shape[1], x.shape[1]
    own, onward = np.zeros((2, copies, size, copies, size))
    for copy in range(copies):
        rows = np.flatnonzero((part.copy == copy) & (part.weights > 0))
        roots = np.sqrt(part.weights[rows, None])
        here = x[steps.here[rows]]
        here *= roots
        own[copy, :, copy] = here.T @ here
        for following, shares in enumerate((part.onward[rows] * roots).T):
            used = slice(None) if shares.all() else np.flatnonzero(shares)
            there = x[steps.there[rows[used]]]
            there *= shares[used, None]
            onward[copy, :, following] = here[used].T @ there
    return own.reshape(copies * size, -1), onward.reshape(copies * size, -1)


def _sparse_products(x: Any, steps: Steps, part: Terms) -> tuple[Any, Any]:
    here, there, size = x[steps.here], x[steps.there], x.shape[1]
    lengths, shape = np.diff(here.indptr), (len(part.copy), part.onward.shape[1] * size)
    columns = here.indices + size * part.copy.repeat(lengths)
    placed = sparse.csr_array((here.data, columns, here.indptr), shape)
    weighted = sparse.csr_array((here.data * part.weights.repeat(lengths), columns, here.indptr), shape).T.tocsr()
    copies = np.arange(part.onward.shape[1])
    values = there.data[:, None] * part.onward.repeat(np.diff(there.indptr), 0)
    spread = values.ravel(), (there.indices[:, None] + size * copies).ravel(), there.indptr * len(copies)
    return weighted @ placed, weighted @ sparse.csr_array(spread, shape)


class Solution(NamedTuple):
    """Each of `w` and `u` is (size, copies)."""

    value: float
    w: Array
    u: Array  # A⁻ᵀx₀: a step's part in the answer is its weight times u·x
    smoothed_by: float  # how far the value was from this before smoothing was undone


def solve(model: Model, sums: Sums, question: Array) -> Solution:
    """`question` is x₀, the mean features of the states that are asked about."""
    matrix = sums.own - sums.onward
    if isinstance(model.basis, Kernels):
        # Smooth features extrapolate wildly off-policy. Pulling neighbours together prevents that, and one round
        # of refinement then removes most of the bias that it adds.
        lumped = np.diag(model.smoothing * sums.own.sum(1) + KERNEL_RIDGE)
        inverse = _inverse(matrix + lumped - model.smoothing * sums.own)
        smooth = inverse(sums.b, False)
        w = smooth + inverse(sums.b - matrix @ smooth, False)
    else:
        sizes = sums.own.diagonal()
        scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
        ridge = sparse.diags_array(np.where(sizes > 0, _RIDGE, 1.0))  # a feature that was never seen gets a weight of 0
        scaled = _inverse(matrix * scale * scale[:, None] + ridge)

        def inverse(vector: Array, transposed: bool) -> Array:
            return scale * scaled(scale * vector, transposed)

        smooth = w = inverse(sums.b, False)
    value, smoothed_by = float(question @ w), float(abs(question @ (w - smooth)))
    w, u = (vector.reshape(model.copies, -1).T for vector in (w, inverse(question, True)))
    return Solution(value, w, u, smoothed_by)


def _inverse(matrix: Any) -> Callable[[Array, bool], Array]:
    if sparse.issparse(matrix) and matrix.nnz < 0.05 * matrix.shape[0] ** 2:
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.1, options={"SymmetricMode": True})
        return lambda vector, transposed: factors.solve(vector, "T" if transposed else "N")
    dense = linalg.lu_factor(matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix))
    return lambda vector, transposed: linalg.lu_solve(dense, vector, trans=int(transposed))
