"""Learn predictions from all the sub-environments of a Gymnasium vector env."""

from offpol_agents.sources.vector import VectorLearner

__all__ = ["VectorLearner"]
