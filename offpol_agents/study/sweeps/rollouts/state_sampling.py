"""Choose the states to score on, by stratified importance sampling from one run of the behavior policy."""

import itertools

import numpy as np
from scipy.sparse import csr_array

from offpol_agents import signals
from offpol_agents.features.sparse import Indices
from offpol_agents.study.sweeps.rollouts.recording import Recording
from offpol_gym.checks import Array


def sample_steps(run: Recording, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
    """Sample steps of a run, with weights under which their states represent the whole run.

    A uniform sample would often miss a rare state that holds most of the error, such as the one beside a goal. So a
    state is drawn in proportion to the square root of its number of visits, and importance weights correct for that.

    Args:
        run: a recorded run of the behavior policy.
        count: how many steps to draw.
        rng: the source of randomness.

    Returns:
        The indices of the steps, in order, and their unnormalized (count, K) weights, which include the interest.
    """
    interest = run.signals[:, signals.INTEREST]
    state_ids = _state_ids(run)
    total_interest = interest.sum(0)
    relative_interest = (interest / np.where(total_interest > 0, total_interest, 1)).sum(1)
    visits = np.bincount(state_ids)[state_ids]
    proposal = relative_interest / np.sqrt(visits)

    by_state = np.argsort(state_ids, kind="stable")
    cdf = np.cumsum(proposal[by_state])
    # Each stratum gets a random point of its own, since evenly spaced points could fall in with a period of the run.
    points = (np.arange(count) + rng.random(count)) / count * cdf[-1]
    steps = np.sort(by_state[cdf[:-1].searchsorted(points, "right")])
    return steps, interest[steps] / np.where(proposal[steps] > 0, proposal[steps], 1)[:, None]


def _state_ids(run: Recording) -> Indices:
    """Number the state that each step starts from. States with the same features get the same number."""
    features = run.features
    if isinstance(features, csr_array):
        row_hashes = [
            hash(features.indices[start:stop].tobytes() + features.data[start:stop].tobytes())
            for start, stop in itertools.pairwise(features.indptr.tolist())
        ]
    else:
        row_hashes = [hash(row.tobytes()) for row in features]
    id_of_hash: dict[int, int] = {}
    row_ids = np.array([id_of_hash.setdefault(row_hash, len(id_of_hash)) for row_hash in row_hashes])

    # A step adds a row for x if it begins an episode, and a row for x′ unless it terminates.
    has_next_row = ~run.terminated
    rows_so_far = np.cumsum(run.first.astype(int) + has_next_row)
    return row_ids[rows_so_far - 1 - has_next_row]
