"""Choose the follower for a host's kind of action."""

from typing import Any

from gymnasium import spaces

from offpol_agents.sources.array_actions import ArrayFeeder
from offpol_agents.sources.discrete_actions import DiscreteFeeder
from offpol_agents.sources.feeder import EnvHandle, TransitionFeeder


def follower_for(learner: Any, host: EnvHandle, /, **arguments: Any) -> TransitionFeeder:
    kind = DiscreteFeeder if isinstance(host.action_space, spaces.Discrete) else ArrayFeeder
    return kind(learner, host, **arguments)
