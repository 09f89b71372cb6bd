"""From an observation to a feature vector."""

from offpol_agents.features.encoding import Encoder, Features, OneHot, default_features
from offpol_agents.features.sparse import SparseVector, Vector
from offpol_agents.features.tiles import TileCoder

__all__ = ["Encoder", "Features", "OneHot", "SparseVector", "TileCoder", "Vector", "default_features"]
