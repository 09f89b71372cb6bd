"""The `info` contract: what an env with predictions tells a learner.

With K predictions and A `Discrete` actions, `reset` and `step` describe the state just reached:

- `behavior_policy`, (A,): the behavior policy b in that state.
- `target_policies`, (K, A): each prediction's target policy π in that state.
- `interest`, (K,): each prediction's interest in that state.

`step` also describes the transition just made:

- `behavior_prob`, a float: the behavior policy's probability of the action taken.
- `target_probs`, (K,): each target policy's probability of that action.
- `rho`, (K,): the importance sampling ratios π / b, which are 0 where π is.
- `cumulants`, (K,): each prediction's cumulant, which takes the place of the reward.
- `discounts`, (K,): each prediction's discount γ on this transition, which is 0 on termination.

With other action spaces the policies are distributions, and with `Box` actions the probabilities are densities.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

ARRIVAL_KEYS = ("behavior_policy", "target_policies", "interest")
STEP_KEYS = ("behavior_prob", "target_probs", "rho", "cumulants", "discounts")


class StepRecord(NamedTuple):
    """The latest step, as seen by the env or wrapper that wrote `info`, which keeps it in its attribute `receipt`.

    A learner compares it with the step that it saw itself. That reveals a wrapper in between that changes actions or
    rewards, or that takes steps of its own.
    """

    episode: int  # the number of resets so far
    episode_steps: int  # the number of steps since the last reset
    action: int | NDArray[Any]
    reward: float | None  # None if no prediction depends on the reward
