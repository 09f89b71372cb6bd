"""True values, state weightings and expected updates, solved from a task's tables."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.tabular import linear_systems, markov_chains
from offpol_gym.tabular.linear_systems import ExpectedUpdate, Residual
from offpol_gym.tabular.tables import Tables

WEIGHTINGS = ("excursion", "emphatic", "alternative-life")
Indices = NDArray[np.intp]


def region(task: Tables, k: int) -> Indices:
    """The states in which prediction k has a target policy."""
    return np.flatnonzero(task.targets[k].any(-1))


def _chain(task: Tables, states: Indices, policy: Array, discounts: Any = 1.0) -> Array:
    """Σ_a policy(s, a) p(s'|s, a) discount(s, a, s'), from and to `states`."""
    mass = (policy[..., None] * task.outcome_probs * discounts)[states]
    matrix = np.zeros((len(states), task.num_states + 1))
    np.add.at(matrix, (np.arange(len(states))[:, None, None], task.next_states[states]), mass)
    return matrix[:, states]


def _expected(task: Tables, policy: Array, table: Array) -> Array:
    """Each state's mean of a (state, action, outcome) table, over one step of the policy."""
    return (policy[..., None] * task.outcome_probs * table).sum((1, 2))


def _accumulate(chain: Array, gain: Array) -> Array:
    """gain + chain @ gain + chain² @ gain + ..."""
    return np.linalg.solve(np.eye(len(chain)) - chain, gain).astype(np.float64)


def _visits(chain: Array, source: Array, failure: str) -> Array:
    """source + source @ chain + source @ chain² + ..., exactly 0 where the chain never arrives."""
    seen = markov_chains.reachable(chain > 0, source > 0)
    inner = chain[np.ix_(seen, seen)]
    if markov_chains.trapped(inner).any():
        raise ValueError(failure)
    visits = np.zeros(len(chain))
    visits[seen] = _accumulate(inner.T, source[seen]).clip(0)
    return visits


def true_values(task: Tables) -> Array:
    values = np.zeros((task.num_predictions, task.num_states))
    for k, policy in enumerate(task.targets):
        states = region(task, k)
        chain, gain = (
            _chain(task, states, policy, task.discounts[k]),
            _expected(task, policy, task.cumulants[k])[states],
        )
        # Where nothing more is ever paid the value is 0, even in a loop at discount 1.
        pays = abs(gain) > 1e-15 * _expected(task, policy, abs(task.cumulants[k]))[states]
        earning = markov_chains.reachable(chain.T > 0, pays)
        states, chain = states[earning], chain[np.ix_(earning, earning)]
        for s in states[markov_chains.trapped(chain)][:1]:
            raise ValueError(
                f"the values of prediction {k} do not exist: from state {s}, action {policy[s].argmax()}, "
                "its target policy goes on collecting cumulants for ever with discount 1. "
                "Lower the discount or let it terminate"
            )
        values[k, states] = _accumulate(chain, gain[earning])
    return values


def termination(task: Tables) -> Array:
    """The chance, in each state, that the behaviour's next step ends the episode."""
    return _expected(task, task.behavior, 1.0 * (task.next_states == task.num_states))


def behavior_distribution(task: Tables) -> Array:
    chain = _chain(task, np.arange(task.num_states), task.behavior)
    return markov_chains.stationary(chain + np.outer(termination(task), task.start), task.start)


def require_episodes(task: Any) -> None:
    if not task.episodic:
        raise ValueError(
            f"the alternative-life weighting needs episodes, and {task.name} is a continuing task: "
            "its product of ratios would never restart. Use the emphatic weighting (ETD) instead"
        )


def _state_weights(task: Tables, k: int, lam: float | Array, weighting: str, beta: float | None) -> Array:
    """The behaviour's distribution times the expected m, over the prediction's region."""
    states, policy = region(task, k), task.targets[k]
    visited = (task.behavior_distribution * task.interest[k])[states]
    if weighting == "excursion":
        return visited
    if weighting == "emphatic":
        discounts = task.discounts[k] if beta is None else beta * (task.discounts[k] > 0)
        failure = f"the follow-on trace of prediction {k} has no finite mean; lower the discount or beta"
        return lam * visited + (1 - lam) * _visits(_chain(task, states, policy, discounts), visited, failure)
    require_episodes(task)
    starts = task.start[states] * (task.behavior_distribution @ termination(task))
    failure = f"prediction {k} has no alternative-life weighting: its target policy may never end an episode"
    return task.interest[k, states] * _visits(_chain(task, states, policy), starts, failure)


def expected_update(
    task: Tables,
    k: int,
    lam: float | Array,
    weighting: str,
    *,
    beta: float | None = None,
    decay: Array | None = None,
    rho_bar: float = np.inf,
    correction: str = "full",
) -> ExpectedUpdate:
    """The expected update of prediction k. `decay[s, a]` replaces λρ in the trace; `rho_bar` caps ρ in δz.

    If `lam` has an entry for each state, then `decay` leaves λ out, since it is that of the state reached.
    """
    states, policy, discounts = region(task, k), task.targets[k], task.discounts[k]
    by_state = isinstance(lam, np.ndarray) and lam.shape == (task.num_states,) and decay is not None
    lam = np.asarray(lam)[states] if by_state else checks.number("lam", lam, 0, 1)
    m = _state_weights(task, k, lam, checks.choice("weighting", weighting, WEIGHTINGS), beta)
    carried = _chain(task, states, lam * policy if decay is None else decay * task.behavior, discounts)
    if by_state:
        carried *= lam
    if markov_chains.trapped(carried).any():
        raise ValueError(f"the trace of prediction {k} never decays in a loop at discount 1; lower lam")
    if rho_bar < np.inf:
        policy = np.minimum(policy, rho_bar * task.behavior)
    x = task.features[states]
    own = policy[states].sum(1, keepdims=True) if correction == "full" else 1.0
    # The TD errors that a visit to each state goes on to collect are `gains - costs @ w`.
    gains = _accumulate(carried, _expected(task, policy, task.cumulants[k])[states])
    costs = _accumulate(carried, own * x - _chain(task, states, policy, discounts) @ x)
    units, scale = linear_systems.units_of(task.features), np.sqrt(m)
    weighted = scale[:, None] * x
    basis = linear_systems.span(x[m > 0] / units)
    projection = np.linalg.qr(weighted / units @ basis)[0].T * scale
    projected = Residual(projection @ costs, projection @ gains)
    return ExpectedUpdate(projected, projection @ x, units, float(np.linalg.norm(scale * gains)))


def value_residual(task: Tables, k: int) -> Residual:
    """Prediction k's root mean squared value error, weighted by behaviour and interest."""
    seen = task.error_weights[k] > 0
    scale = np.sqrt(task.error_weights[k, seen])
    return Residual(scale[:, None] * task.features[seen], scale * task.true_values[k, seen])
