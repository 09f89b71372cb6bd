"""A sequential test that actions follow a distribution, of which it needs only draws."""

import math
from collections import deque

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.distributions import BoundDistribution

_BLOCK = 32  # steps that are judged together
_ALL, _EVERY = 128, 4  # the first blocks are all judged, and then one in a few
_BETS = np.array([-0.45, -0.15, -0.05, 0.05, 0.15, 0.45])
_THRESHOLD = 1e6
_STRAYS, _STRAY_WINDOW = 3, 1000  # rounding puts about one draw in a million on a bound where there is no mass
_SEED = 0x0FF_B011C7  # no user's own


class RankTest:
    """Beside each action, draw a few more. If the policy is true, nothing can tell the real one from them.

    So any score of the real one, less the mean score of all, has a mean of 0, and bets on it are fair. The scores
    are of its place and spread among the others, of ties, and of likeness to the last action. As in `MismatchTest`,
    stakes that total under 1 keep coming, and the chance of a false alarm is below one in a million.
    """

    def __init__(self) -> None:
        self._rng = np.random.default_rng(_SEED)
        self._steps = self._blocks = 0
        self._groups: list[Array] = []
        self._wealth: Array | float = 0.0
        self._strays: deque[int] = deque(maxlen=_STRAYS)

    def rejects(self, policy: BoundDistribution, point: Array, log_prob: float) -> bool:
        """Take in one action, with its log density under the policy, and say whether the evidence is conclusive."""
        block, self._steps = self._steps // _BLOCK, self._steps + 1
        if log_prob == -math.inf and self._impossible(policy, point):
            return True
        if block >= _ALL and block % _EVERY:
            return False
        others = len(self._groups[0]) - 1 if self._groups else 7 if policy.quick else 3
        self._groups.append(np.concatenate([point[None], policy.draw(self._rng, others)]))
        if len(self._groups) < _BLOCK:
            return False
        scores, self._groups = _scores(np.array(self._groups)), []
        edges = scores[:, 0] - scores.mean(1)
        growth = (1 + edges[..., None] * _BETS).prod(0)
        self._blocks = n = self._blocks + 1
        self._wealth = (self._wealth + 1 / (n * (n + 1) * growth.size)) * growth
        return bool(np.sum(self._wealth) >= _THRESHOLD)

    def _impossible(self, policy: BoundDistribution, point: Array) -> bool:
        if policy.clipped or not policy.actions.continuous or not policy.actions.on_bound(point).any():
            return True
        self._strays.append(self._steps)
        return len(self._strays) == _STRAYS and self._steps - self._strays[0] < _STRAY_WINDOW


def _scores(groups: Array) -> Array:
    """From (steps, members, size) points, with the real action first, to (steps, members, scores) in [-1, 1]."""
    signs = np.sign(groups[:, :, None] - groups[:, None])
    others = groups.shape[1] - 1
    place, ties = signs.sum(2) / others, ((signs == 0).sum(2) - 1) / others
    spread = 2 * place**2 - 1
    # Each step is compared only with earlier ones, since the bet must be fixed before its action is seen.
    before = np.concatenate([0 * place[:1, :1], place[:-1, :1]])
    centers = groups.mean(1, keepdims=True)
    side = np.sign(centers - centers.cumsum(0) / np.arange(1, len(groups) + 1)[:, None, None])
    pooled = [place, spread, 2 * ties, place * before, place * side, place * np.roll(place, 1, -1)]
    sums = np.stack([(each - each.mean(1, keepdims=True)).sum(-1) for each in pooled], -1)
    return np.concatenate([place, spread, (sums / math.sqrt(groups.shape[2])).clip(-1, 1)], -1)
