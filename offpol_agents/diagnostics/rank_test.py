"""A sequential rank test that array actions follow a stated distribution, which it only needs to sample from."""

import math
from collections import deque

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.distributions import BoundDistribution

_BLOCK_STEPS = 32  # steps that are scored together
# To save time, only the first blocks are all tested. After those, one in every few is.
_INITIAL_BLOCKS = 128
_TEST_EVERY = 4
# The number of reference samples for each action, where sampling many at once is cheap and where it is not.
_MANY_SAMPLES = 7
_FEW_SAMPLES = 3
_BET_SIZES = np.array([-0.45, -0.15, -0.05, 0.05, 0.15, 0.45])
_THRESHOLD = 1e6
# Rounding puts about one action in a million on a bound that has no mass. It takes this many, this close, to reject.
_BOUND_HITS = 3
_BOUND_HIT_WINDOW = 1000  # steps
_SEED = 0x0FF_B011C7  # unlike any that a user would choose, so that the samples are independent of the actions


class RankTest:
    """A test by betting that each action is exchangeable with fresh samples from its stated policy.

    If the policy is true, nothing can tell the real action from the samples. So any score of the real action, less
    the mean score of its group, has mean 0, and a bet on it is fair. The scores measure the action's rank in the
    group, how extreme that rank is, ties, and correlation with the previous action.

    As in `MismatchTest`, new stakes keep being added. They total less than 1, so the chance of a false alarm is below
    one in a million.
    """

    def __init__(self) -> None:
        self._rng = np.random.default_rng(_SEED)
        self._steps = 0
        self._tested_blocks = 0
        self._groups: list[Array] = []  # for each step of this block: the real action, and then the samples
        self._wealth: Array | float = 0.0  # for each score and bet size
        self._bound_hits: deque[int] = deque(maxlen=_BOUND_HITS)  # the steps of the latest ones

    def rejects(self, policy: BoundDistribution, point: Array, log_prob: float) -> bool:
        """Add one action to the evidence.

        Args:
            policy: the stated distribution.
            point: the action, flattened.
            log_prob: its log density under that distribution.

        Returns:
            Whether the test now rejects the stated policy.
        """
        block = self._steps // _BLOCK_STEPS
        self._steps += 1
        if log_prob == -math.inf and self._is_impossible(policy, point):
            return True
        if block >= _INITIAL_BLOCKS and block % _TEST_EVERY:
            return False

        num_samples = _MANY_SAMPLES if policy.quick else _FEW_SAMPLES
        if self._groups:  # the policy may have changed, but all groups in a block must have one size
            num_samples = len(self._groups[0]) - 1
        self._groups.append(np.concatenate([point[None], policy.draw(self._rng, num_samples)]))
        if len(self._groups) < _BLOCK_STEPS:
            return False

        scores = _scores(np.array(self._groups))
        self._groups = []
        centered_scores = scores[:, 0] - scores.mean(1)
        growth = (1 + centered_scores[..., None] * _BET_SIZES).prod(0)
        self._tested_blocks = n = self._tested_blocks + 1
        stake = 1 / (n * (n + 1) * growth.size)
        self._wealth = (self._wealth + stake) * growth
        return bool(np.sum(self._wealth) >= _THRESHOLD)

    def _is_impossible(self, policy: BoundDistribution, point: Array) -> bool:
        """Whether an action of density 0 refutes the policy, and is not just one that was rounded onto a bound."""
        if policy.clipped or not policy.actions.continuous or not policy.actions.on_bound(point).any():
            return True
        self._bound_hits.append(self._steps)
        return len(self._bound_hits) == _BOUND_HITS and self._steps - self._bound_hits[0] < _BOUND_HIT_WINDOW


def _scores(groups: Array) -> Array:
    """Score every member of every group.

    Args:
        groups: (steps, members, action size), with the real action as each group's first member.

    Returns:
        (steps, members, scores), in [-1, 1]. There are two scores for each coordinate, and six that pool them all.
    """
    num_steps, num_members, action_size = groups.shape
    signs = np.sign(groups[:, :, None] - groups[:, None])
    rank = signs.sum(2) / (num_members - 1)  # from -1 for the smallest to 1 for the largest
    ties = ((signs == 0).sum(2) - 1) / (num_members - 1)
    extremeness = 2 * rank**2 - 1

    # A step is compared only with earlier ones, since a bet must be fixed before its action is seen.
    previous_rank = np.concatenate([0 * rank[:1, :1], rank[:-1, :1]])
    group_means = groups.mean(1, keepdims=True)
    running_means = group_means.cumsum(0) / np.arange(1, num_steps + 1)[:, None, None]
    policy_shift = np.sign(group_means - running_means)

    pooled = [
        rank,
        extremeness,
        2 * ties,
        rank * previous_rank,  # correlation over time
        rank * policy_shift,  # actions that depend on the state more, or less, than the policy does
        rank * np.roll(rank, 1, -1),  # correlation between neighboring coordinates
    ]
    sums = np.stack([(score - score.mean(1, keepdims=True)).sum(-1) for score in pooled], -1)
    return np.concatenate([rank, extremeness, (sums / math.sqrt(action_size)).clip(-1, 1)], -1)
