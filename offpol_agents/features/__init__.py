"""Turn observations into feature vectors.

`encoding` applies a feature function and checks its result, with `batches` to tell one observation from many. `tiles`
is tile coding, and `sparse` is the vector type for features that are mostly zero.
"""

from offpol_agents.features.encoding import Encoder, Features, OneHot, default_features
from offpol_agents.features.sparse import SparseVector, Vector
from offpol_agents.features.tiles import TileCoder

__all__ = ["Encoder", "Features", "OneHot", "SparseVector", "TileCoder", "Vector", "default_features"]
