"""A linear model, and its LSTD equations Aw = b, summed over a log."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from offpol_agents.evaluation.linear.bases import Basis, Kernels, Matrix, Table, in_all_copies
from offpol_agents.evaluation.linear.density_ratio import DensityRatioClassifier
from offpol_agents.evaluation.scan.action_basis import ActionBasis
from offpol_agents.evaluation.scan.additive import Additive, sum_by
from offpol_agents.evaluation.scan.steps import importance_ratios
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

# Where interest is 0, a value may still be bootstrapped from, so the state keeps this share of the largest.
_MIN_KERNEL_INTEREST = 1e-2
_MIN_INTEREST = 1e-7


class LinearSpec(NamedTuple):
    """Action values have a copy of the features for each action. State values have one, and weigh steps by ρ.

    Where actions are too many to count, there is a copy for each term of `action_basis`, and `classifiers` give ρ.
    """

    basis: Basis
    copies: int = 1
    by_action: bool = False
    max_interest: Array | None = None  # (K,), or None to ignore the interest
    smoothing: float = 0.0
    action_basis: ActionBasis | None = None
    classifiers: Sequence[DensityRatioClassifier] = ()  # (K,)
    on_policy: bool = False  # these are the logged policy's own state values

    @property
    def width(self) -> int:
        return self.copies * self.basis.size

    @property
    def is_action_table(self) -> bool:
        """Whether it has one weight for each pair of a state and an action."""
        return isinstance(self.basis, Table) and self.by_action and self.action_basis is None

    def shares(self, targets: Array) -> Array:
        """(..., copies): the share of each copy in an observation's value, from the policy's row of `Steps.targets`."""
        return targets if self.by_action else np.ones((*targets.shape[:-1], 1))


class Terms(NamedTuple):
    """What one prediction's n steps, through m observations, put into a model's equations."""

    weights: Array  # (n,)
    shares: Array  # (m, copies): as `LinearSpec.shares`
    copy: Indices  # (n,): the copy of the features that each step is in
    mixture: Array | None = None  # (n, copies), in place of `copy`, where a step is in all of them

    def taken(self, table: Array, states: Indices) -> Array:
        """Each step's own entry of an (m, copies) table."""
        return table[states, self.copy] if self.mixture is None else np.vecdot(table[states], self.mixture)

    def totals(self, amounts: Array, states: Indices) -> Array:
        """(m, copies): the steps' amounts, summed by observation and copy."""
        count, copies = self.shares.shape
        if self.mixture is None:
            return sum_by(states * copies + self.copy, amounts, count * copies).reshape(count, copies)
        return np.column_stack([np.bincount(states, amounts * share, count) for share in self.mixture.T])


def terms_of(model: LinearSpec, steps: Steps, k: int) -> Terms:
    weights = np.ones(len(steps.obs_index))
    # A table fits every state exactly, whatever the interest in it.
    if model.max_interest is not None and not isinstance(model.basis, Table):
        least = _MIN_KERNEL_INTEREST if isinstance(model.basis, Kernels) else _MIN_INTEREST
        weights = np.maximum(steps.interest[k, steps.obs_index] / model.max_interest[k], least)
    if model.classifiers:
        weights = weights * model.classifiers[k](steps)
    elif not (model.by_action or model.on_policy):
        weights = weights * importance_ratios(steps, k)
    shares = model.shares(steps.targets[k])
    if model.by_action and model.action_basis is None:
        return Terms(weights, shares, steps.actions)
    mixture = None if model.action_basis is None else model.action_basis(steps.actions)
    return Terms(weights, shares, 0 * steps.obs_index, mixture)


@dataclass
class Equations(Additive):
    """A = own - onward. A weight vector holds the first copy's weights, then the second's, and so on.

    For a table of action values, `own` is only the diagonal, and `onward` has a column for each next state.
    """

    own: Matrix  # Σ x xᵀ
    onward: Matrix  # Σ γ′ x x′ᵀ
    b: Array  # Σ R x
    starts: Array  # Σ x over the episodes' first states, with the target's actions


AllEquations = dict[int, list[Equations]]  # by prediction, for each model


def merge(total: AllEquations, more: AllEquations) -> AllEquations:
    """Add to `total` in place, one prediction at a time, since the matrices may be large."""
    for k, equations in more.items():
        total[k] = [a + b for a, b in zip(total[k], equations, strict=True)] if k in total else equations
    return total


def add_up(all_steps: Iterable[Steps], models: Sequence[LinearSpec], predictions: range) -> AllEquations:
    total: AllEquations = {}
    for steps in all_steps:
        features = [model.basis(steps.observations) for model in models]
        for k in predictions:
            merge(total, {k: [of_steps(model, x, steps, k) for model, x in zip(models, features, strict=True)]})
    return total


def of_steps(model: LinearSpec, x: Matrix, steps: Steps, k: int) -> Equations:
    """One prediction's equations, where `x` holds the features of `steps.observations`."""
    terms = terms_of(model, steps, k)
    if model.is_action_table:
        products = _table_products
    elif terms.mixture is not None:
        products = _mixed_products
    else:
        products = _dense_products if model.basis.dense else _sparse_products
    own, onward = products(x, steps, terms, steps.discounts[k])
    paid = terms.totals(terms.weights * steps.cumulants[k], steps.obs_index)
    starts = np.bincount(steps.obs_index[steps.piece.first], minlength=x.shape[0])
    return Equations(own, onward, feature_sum(x, paid), feature_sum(x, starts[:, None] * terms.shares))


def feature_sum(x: Matrix, amounts: Array) -> Array:
    """The sum of the features of m observations, with (m, copies) amounts, as one long vector."""
    return (x.T @ amounts).T.ravel()


def _table_products(x: sparse.csr_array, steps: Steps, terms: Terms, discounts: Array) -> tuple[Matrix, Matrix]:
    """Leaving out the next action keeps the matrix small, however many actions there are."""
    states = x.shape[1]
    pairs = terms.copy * states + x.indices[steps.obs_index]
    width = terms.shares.shape[1] * states
    going_on = discounts > 0
    entries = discounts[going_on], (pairs[going_on], x.indices[steps.next_obs_index[going_on]])
    return sum_by(pairs, None, width), sparse.csr_array(entries, (width, states))


def _dense_products(x: Array, steps: Steps, terms: Terms, discounts: Array) -> tuple[Matrix, Matrix]:
    copies = terms.shares.shape[1]
    size = x.shape[1]
    own, onward = np.zeros((2, copies, size, copies, size))
    for copy in range(copies):
        rows = np.flatnonzero((terms.copy == copy) & (terms.weights > 0))
        roots = np.sqrt(terms.weights[rows, None])
        current = x[steps.obs_index[rows]] * roots
        own[copy, :, copy] = current.T @ current
        next_shares = discounts[rows, None] * terms.shares[steps.next_obs_index[rows]] * roots
        for next_copy in np.flatnonzero(next_shares.any(0)):
            shares = next_shares[:, next_copy]
            used = slice(None) if shares.all() else np.flatnonzero(shares)
            following = x[steps.next_obs_index[rows[used]]]
            following *= shares[used, None]
            onward[copy, :, next_copy] = current[used].T @ following
    return own.reshape(copies * size, -1), onward.reshape(copies * size, -1)


def _sparse_products(x: sparse.csr_array, steps: Steps, terms: Terms, discounts: Array) -> tuple[Matrix, Matrix]:
    current = x[steps.obs_index]
    size = x.shape[1]
    lengths = np.diff(current.indptr)
    shape = len(terms.copy), terms.shares.shape[1] * size
    columns = current.indices + size * terms.copy.repeat(lengths)
    placed = sparse.csr_array((current.data, columns, current.indptr), shape)
    weighted = sparse.csr_array((current.data * terms.weights.repeat(lengths), columns, current.indptr), shape)
    following = in_all_copies(x[steps.next_obs_index], discounts[:, None] * terms.shares[steps.next_obs_index])
    transposed = weighted.T.tocsr()
    return transposed @ placed, transposed @ following


def _mixed_products(x: Matrix, steps: Steps, terms: Terms, discounts: Array) -> tuple[Matrix, Matrix]:
    assert terms.mixture is not None
    roots = np.sqrt(terms.weights)[:, None]
    current = in_all_copies(x[steps.obs_index], roots * terms.mixture)
    following = in_all_copies(x[steps.next_obs_index], roots * discounts[:, None] * terms.shares[steps.next_obs_index])
    return current.T @ current, current.T @ following
