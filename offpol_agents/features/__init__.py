"""From an observation to a feature vector."""

from offpol_agents.features.tiles import Features as Features
from offpol_agents.features.tiles import OneHot as OneHot
from offpol_agents.features.tiles import TileCoder as TileCoder
from offpol_agents.features.tiles import default_features as default_features
