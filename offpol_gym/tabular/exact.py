"""Exact solutions of a finite MDP: true values, weightings of states, and expected TD(λ) updates.

Throughout, `k` is the index of a prediction. Its *region* is the set of states in which its target policy is defined.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.tabular import linear_systems, markov_chains
from offpol_gym.tabular.linear_systems import ExpectedUpdate, Residual
from offpol_gym.tabular.tables import Tables

WEIGHTINGS = ("excursion", "emphatic", "alternative-life")
Indices = NDArray[np.intp]


class NamedTask(Protocol):
    """A task of any kind, as far as `require_episodes` needs it."""

    name: str
    episodic: bool


def _region(task: Tables, k: int) -> Indices:
    return np.flatnonzero(task.targets[k].any(-1))


def _transition_matrix(task: Tables, states: Indices, policy: Array, discounts: Array | float = 1.0) -> Array:
    """Return the matrix Σ_a policy(s, a) p(s′|s, a) discount(s, a, s′), for s and s′ in `states`."""
    mass = (policy[..., None] * task.outcome_probs * discounts)[states]
    matrix = np.zeros((len(states), task.num_states + 1))
    np.add.at(matrix, (np.arange(len(states))[:, None, None], task.next_states[states]), mass)
    return matrix[:, states]


def _one_step_mean(task: Tables, policy: Array, table: Array) -> Array:
    """Return, for each state, the mean of a (state, action, outcome) table over one step of the policy."""
    return (policy[..., None] * task.outcome_probs * table).sum((1, 2))


def _neumann_series(chain: Array, terms: Array) -> Array:
    """Return (I - chain)⁻¹ terms, which is terms + chain @ terms + chain² @ terms + ..."""
    return np.linalg.solve(np.eye(len(chain)) - chain, terms).astype(np.float64)


def _expected_visits(chain: Array, start: Array, message_if_infinite: str) -> Array:
    """Return start + start @ chain + start @ chain² + ..., which is exactly 0 in states that are never reached."""
    reached = markov_chains.reachable(chain > 0, start > 0)
    subchain = chain[np.ix_(reached, reached)]
    if markov_chains.never_leaks(subchain).any():
        raise ValueError(message_if_infinite)
    visits = np.zeros(len(chain))
    visits[reached] = _neumann_series(subchain.T, start[reached]).clip(0)
    return visits


def true_values(task: Tables) -> Array:
    """Solve each prediction's Bellman equation. The (K, S) values are 0 outside a prediction's region."""
    values = np.zeros((task.num_predictions, task.num_states))
    for k, policy in enumerate(task.targets):
        states = _region(task, k)
        chain = _transition_matrix(task, states, policy, task.discounts[k])
        mean_cumulants = _one_step_mean(task, policy, task.cumulants[k])[states]

        # A state that leads to no non-zero mean cumulant has value 0, even in a loop at discount 1. Solve for the rest.
        rounding = 1e-15 * _one_step_mean(task, policy, abs(task.cumulants[k]))[states]
        leads_to_cumulant = markov_chains.reachable(chain.T > 0, abs(mean_cumulants) > rounding)
        states = states[leads_to_cumulant]
        chain = chain[np.ix_(leads_to_cumulant, leads_to_cumulant)]

        endless_states = states[markov_chains.never_leaks(chain)]
        if endless_states.size:
            state = endless_states[0]
            raise ValueError(
                f"the values of prediction {k} do not exist: from state {state}, action {policy[state].argmax()}, "
                "its target policy goes on collecting cumulants for ever with discount 1. "
                "Lower the discount or let it terminate"
            )
        values[k, states] = _neumann_series(chain, mean_cumulants[leads_to_cumulant])
    return values


def termination(task: Tables) -> Array:
    """Return, for each state, the probability that the behavior policy's next step ends the episode."""
    terminates = task.next_states == task.num_states
    return _one_step_mean(task, task.behavior, terminates.astype(np.float64))


def behavior_distribution(task: Tables) -> Array:
    """Return the behavior policy's stationary distribution, where each termination leads to a new start state."""
    chain = _transition_matrix(task, np.arange(task.num_states), task.behavior)
    restarts = np.outer(termination(task), task.start)
    return markov_chains.stationary(chain + restarts, task.start)


def require_episodes(task: NamedTask) -> None:
    """Refuse the alternative-life weighting if the task is continuing."""
    if not task.episodic:
        raise ValueError(
            f"the alternative-life weighting needs episodes, and {task.name} is a continuing task: "
            "its product of ratios would never restart. Use the emphatic weighting (ETD) instead"
        )


def _state_weights(task: Tables, k: int, lam: float | Array, weighting: str, beta: float | None) -> Array:
    """Return the weight of each state of the region in the expected update.

    It is the behavior policy's stationary distribution times the mean of m, the factor on x in the eligibility trace.
    The arguments are those of `expected_update`.
    """
    states = _region(task, k)
    policy = task.targets[k]
    excursion = (task.behavior_distribution * task.interest[k])[states]
    if weighting == "excursion":
        return excursion

    if weighting == "emphatic":
        decays = task.discounts[k] if beta is None else beta * (task.discounts[k] > 0)
        followon = _expected_visits(
            _transition_matrix(task, states, policy, decays),
            excursion,
            f"the follow-on trace of prediction {k} has no finite mean; lower the discount or beta",
        )
        return lam * excursion + (1 - lam) * followon

    require_episodes(task)
    starts_per_step = task.start[states] * (task.behavior_distribution @ termination(task))
    target_visits = _expected_visits(
        _transition_matrix(task, states, policy),
        starts_per_step,
        f"prediction {k} has no alternative-life weighting: its target policy may never end an episode",
    )
    return task.interest[k, states] * target_visits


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
    """Return one prediction's expected TD(λ) update, E[δz] = b - Aw.

    Args:
        task: the task's tables.
        k: the index of the prediction.
        lam: the trace decay λ. If `decay` is given, it may be an array with one λ for each state.
        weighting: the weighting of states, one of `WEIGHTINGS`.
        beta: the decay of the emphatic weighting's follow-on trace. It is the discount by default.
        decay: an (S, A) table that replaces λρ in the trace, as for Tree Backup or V-trace. If λ varies by state, the
            table must leave λ out, because the λ that applies is that of the next state.
        rho_bar: V-trace's cap on the ratio ρ in δz.
        correction: "full" if ρ multiplies the whole TD error, and "partial" if it multiplies only the TD target.
    """
    states = _region(task, k)
    policy = task.targets[k]
    discounts = task.discounts[k]
    lam_varies = isinstance(lam, np.ndarray) and lam.shape == (task.num_states,) and decay is not None
    lam = np.asarray(lam)[states] if lam_varies else checks.number("lam", lam, 0, 1)
    state_weights = _state_weights(task, k, lam, checks.choice("weighting", weighting, WEIGHTINGS), beta)

    # `trace_chain[s, s′]` is the expected part of the trace in s that is carried on to s′.
    trace_policy = lam * policy if decay is None else decay * task.behavior
    trace_chain = _transition_matrix(task, states, trace_policy, discounts)
    if lam_varies:
        trace_chain *= lam
    if markov_chains.never_leaks(trace_chain).any():
        raise ValueError(f"the trace of prediction {k} never decays in a loop at discount 1; lower lam")

    # From each state, the expected sum of TD errors, decayed as the trace is, is `reward_sums - feature_sums @ w`.
    if rho_bar < np.inf:
        policy = np.minimum(policy, rho_bar * task.behavior)
    x = task.features[states]
    mean_rho = policy[states].sum(1, keepdims=True) if correction == "full" else 1.0
    discounted_x_next = _transition_matrix(task, states, policy, discounts) @ x
    reward_sums = _neumann_series(trace_chain, _one_step_mean(task, policy, task.cumulants[k])[states])
    feature_sums = _neumann_series(trace_chain, mean_rho * x - discounted_x_next)

    # `projection` gives a function's coordinates in a basis of the features that is orthonormal under the weighting.
    units = linear_systems.units_of(task.features)
    sqrt_weights = np.sqrt(state_weights)
    feature_span = linear_systems.span(x[state_weights > 0] / units)
    orthonormal_basis, _ = np.linalg.qr(sqrt_weights[:, None] * x / units @ feature_span)
    projection = orthonormal_basis.T * sqrt_weights
    return ExpectedUpdate(
        projected=Residual(projection @ feature_sums, projection @ reward_sums),
        sqrt_c=projection @ x,
        units=units,
        reward_norm=float(np.linalg.norm(sqrt_weights * reward_sums)),
    )


def value_residual(task: Tables, k: int) -> Residual:
    """Express prediction k's root mean squared value error, weighted by behavior and interest, as a `Residual`."""
    counted = task.error_weights[k] > 0
    sqrt_weights = np.sqrt(task.error_weights[k, counted])
    return Residual(sqrt_weights[:, None] * task.features[counted], sqrt_weights * task.true_values[k, counted])
