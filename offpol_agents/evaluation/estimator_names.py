"""The names of the estimators, as `estimator=` takes them and as reports spell them out."""

_WEIGHTING = {"is": "importance sampling", "wis": "weighted importance sampling", "dr": "doubly robust"}
_MODEL_BASED = {"lstd": "least-squares TD", "fqe": "fitted Q evaluation"}

FULL_NAMES = _WEIGHTING | _MODEL_BASED
WEIGHTING_ESTIMATORS = tuple(_WEIGHTING)  # these rest on the importance weights of whole episodes
MODEL_ESTIMATORS = tuple(_MODEL_BASED)  # these rest on a fitted value function
ESTIMATORS = ("auto", *FULL_NAMES)
