"""The specification of a linear model, and its LSTD equations Aw = b, summed over a log."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from offpol_agents.evaluation.linear.bases import Basis, Kernels, Matrix, Table, rowwise_kronecker
from offpol_agents.evaluation.linear.density_ratio import DensityRatioClassifier
from offpol_agents.evaluation.scan.action_basis import ActionBasis
from offpol_agents.evaluation.scan.additive import Additive, sum_by
from offpol_agents.evaluation.scan.steps import importance_ratios
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

# Where interest is 0, a value may still be bootstrapped from, so the state keeps this share of the largest interest.
_MIN_KERNEL_INTEREST = 1e-2
_MIN_INTEREST = 1e-7


class LinearSpec(NamedTuple):
    """A linear model of state values or, if `by_action`, of action values.

    A model of action values has `copies` of the state features, one for each action, each with its own weights. A model
    of state values has one copy, and weights each step by ρ. Where actions are too many to count, there is a copy for
    each term of `action_basis`, and one of the `classifiers` estimates ρ for each prediction.
    """

    basis: Basis
    copies: int = 1
    by_action: bool = False
    max_interest: Array | None = None  # (K,): each prediction's largest interest, or None to ignore the interest
    smoothing: float = 0.0  # how strongly the weights of neighbouring kernels are pulled together
    action_basis: ActionBasis | None = None
    classifiers: Sequence[DensityRatioClassifier] = ()  # (K,)
    on_policy: bool = False  # the model is of the logged policy's own state values, so no ratios are needed

    @property
    def width(self) -> int:
        """The number of weights."""
        return self.copies * self.basis.size

    @property
    def is_action_table(self) -> bool:
        """Whether the model has one weight for each state-action pair."""
        return isinstance(self.basis, Table) and self.by_action and self.action_basis is None

    def shares(self, targets: Array) -> Array:
        """Return the (..., copies) coefficient of each copy in a state's value, from its row of `Steps.targets`."""
        return targets if self.by_action else np.ones((*targets.shape[:-1], 1))


class StepTerms(NamedTuple):
    """How one prediction's n steps, which pass through m observations, enter a model's equations."""

    weights: Array  # (n,): each step's weight in the equations, from its interest and its ratio
    shares: Array  # (m, copies): as `LinearSpec.shares`
    copy: Indices  # (n,): the copy of the features that each step is in
    mixture: Array | None = None  # (n, copies), in place of `copy`, where a step is in all of them

    def taken(self, table: Array, obs_index: Indices) -> Array:
        """Pick each step's entry of an (m, copies) table, for its observation and the action that it took."""
        return table[obs_index, self.copy] if self.mixture is None else np.vecdot(table[obs_index], self.mixture)

    def totals(self, amounts: Array, obs_index: Indices) -> Array:
        """Sum the steps' (n,) amounts by observation and copy, which gives (m, copies)."""
        count, copies = self.shares.shape
        if self.mixture is None:
            return sum_by(obs_index * copies + self.copy, amounts, count * copies).reshape(count, copies)
        return np.column_stack([np.bincount(obs_index, amounts * share, count) for share in self.mixture.T])


def terms_of(model: LinearSpec, steps: Steps, k: int) -> StepTerms:
    """Work out the weight and the copy of each step for prediction `k`."""
    weights = np.ones(len(steps.obs_index))
    # A table fits every state exactly, whatever the interest in it.
    if model.max_interest is not None and not isinstance(model.basis, Table):
        min_interest = _MIN_KERNEL_INTEREST if isinstance(model.basis, Kernels) else _MIN_INTEREST
        weights = np.maximum(steps.interest[k, steps.obs_index] / model.max_interest[k], min_interest)
    if model.classifiers:
        weights = weights * model.classifiers[k](steps)
    elif not (model.by_action or model.on_policy):
        weights = weights * importance_ratios(steps, k)
    shares = model.shares(steps.targets[k])
    if model.by_action and model.action_basis is None:
        return StepTerms(weights, shares, steps.actions)
    mixture = None if model.action_basis is None else model.action_basis(steps.actions)
    return StepTerms(weights, shares, np.zeros_like(steps.obs_index), mixture)


@dataclass
class Equations(Additive):
    """The LSTD equations Aw = b, where A = gram - cross.

    A weight vector holds the first copy's weights, then the second's, and so on. For a table of action values, `gram`
    is only the diagonal, and `cross` has a column for each next state.
    """

    gram: Matrix  # Σ x xᵀ
    cross: Matrix  # Σ γ′ x x′ᵀ
    b: Array  # Σ R x
    starts: Array  # Σ x over the episodes' first states, with the target's actions


AllEquations = dict[int, list[Equations]]  # maps a prediction's index to the equations of each model


def merge(total: AllEquations, more: AllEquations) -> AllEquations:
    """Add `more` to `total` in place, one prediction at a time, since the matrices may be large."""
    for k, equations in more.items():
        total[k] = [a + b for a, b in zip(total[k], equations, strict=True)] if k in total else equations
    return total


def add_up(all_steps: Iterable[Steps], models: Sequence[LinearSpec], predictions: range) -> AllEquations:
    """Sum every model's equations over some steps, for a range of the predictions."""
    total: AllEquations = {}
    for steps in all_steps:
        features = [model.basis(steps.observations) for model in models]
        for k in predictions:
            merge(total, {k: [of_steps(model, x, steps, k) for model, x in zip(models, features, strict=True)]})
    return total


def of_steps(model: LinearSpec, x: Matrix, steps: Steps, k: int) -> Equations:
    """Sum prediction `k`'s equations over some steps, where `x` holds the features of `steps.observations`."""
    terms = terms_of(model, steps, k)
    if model.is_action_table:
        products = _table_products
    elif terms.mixture is not None:
        products = _mixed_products
    elif model.basis.dense:
        products = _dense_products
    else:
        products = _sparse_products
    gram, cross = products(x, steps, terms, steps.discounts[k])
    weighted_cumulants = terms.totals(terms.weights * steps.cumulants[k], steps.obs_index)
    starts = np.bincount(steps.obs_index[steps.piece.first], minlength=x.shape[0])
    return Equations(gram, cross, feature_sum(x, weighted_cumulants), feature_sum(x, starts[:, None] * terms.shares))


def feature_sum(x: Matrix, amounts: Array) -> Array:
    """Sum the features of m observations, weighted by (m, copies) amounts, into one vector over all copies."""
    return (x.T @ amounts).T.ravel()


def _table_products(x: sparse.csr_array, steps: Steps, terms: StepTerms, discounts: Array) -> tuple[Matrix, Matrix]:
    """Sum `gram` and `cross` for a table. Leaving out the next action keeps `cross` small for any number of actions."""
    num_states = x.shape[1]
    pairs = terms.copy * num_states + x.indices[steps.obs_index]
    width = terms.shares.shape[1] * num_states
    continuing = discounts > 0
    next_states = x.indices[steps.next_obs_index[continuing]]
    entries = (discounts[continuing], (pairs[continuing], next_states))
    return sum_by(pairs, None, width), sparse.csr_array(entries, (width, num_states))


def _dense_products(x: Array, steps: Steps, terms: StepTerms, discounts: Array) -> tuple[Matrix, Matrix]:
    """Sum `gram` and `cross` for dense features, block by block."""
    copies = terms.shares.shape[1]
    size = x.shape[1]
    gram, cross = np.zeros((2, copies, size, copies, size))
    for copy in range(copies):
        rows = np.flatnonzero((terms.copy == copy) & (terms.weights > 0))
        roots = np.sqrt(terms.weights[rows, None])
        current = x[steps.obs_index[rows]] * roots
        gram[copy, :, copy] = current.T @ current
        next_shares = discounts[rows, None] * terms.shares[steps.next_obs_index[rows]] * roots
        for next_copy in np.flatnonzero(next_shares.any(0)):
            shares = next_shares[:, next_copy]
            used = slice(None) if shares.all() else np.flatnonzero(shares)
            following = x[steps.next_obs_index[rows[used]]]
            following *= shares[used, None]
            cross[copy, :, next_copy] = current[used].T @ following
    return gram.reshape(copies * size, -1), cross.reshape(copies * size, -1)


def _sparse_products(x: sparse.csr_array, steps: Steps, terms: StepTerms, discounts: Array) -> tuple[Matrix, Matrix]:
    """Sum `gram` and `cross` for sparse features."""
    current = x[steps.obs_index]
    size = x.shape[1]
    lengths = np.diff(current.indptr)
    shape = (len(terms.copy), terms.shares.shape[1] * size)
    columns = current.indices + size * terms.copy.repeat(lengths)
    unweighted = sparse.csr_array((current.data, columns, current.indptr), shape)
    weighted = sparse.csr_array((current.data * terms.weights.repeat(lengths), columns, current.indptr), shape)
    following = rowwise_kronecker(x[steps.next_obs_index], discounts[:, None] * terms.shares[steps.next_obs_index])
    transposed = weighted.T.tocsr()
    return transposed @ unweighted, transposed @ following


def _mixed_products(x: Matrix, steps: Steps, terms: StepTerms, discounts: Array) -> tuple[Matrix, Matrix]:
    """Sum `gram` and `cross` for an action basis, where each step has a share in every copy."""
    assert terms.mixture is not None
    roots = np.sqrt(terms.weights)[:, None]
    current = rowwise_kronecker(x[steps.obs_index], roots * terms.mixture)
    following = rowwise_kronecker(
        x[steps.next_obs_index], roots * discounts[:, None] * terms.shares[steps.next_obs_index]
    )
    return current.T @ current, current.T @ following
