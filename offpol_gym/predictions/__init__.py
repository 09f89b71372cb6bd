"""General value functions (GVFs) on any Gymnasium env: `Prediction` defines one, and `PredictionWrapper` adds it."""

from offpol_gym.predictions.batched import Batched
from offpol_gym.predictions.columns import Columns
from offpol_gym.predictions.policies import Policy
from offpol_gym.predictions.prediction import Prediction, PredictionSet, Step
from offpol_gym.predictions.wrapper import PredictionWrapper

__all__ = ["Batched", "Columns", "Policy", "Prediction", "PredictionSet", "PredictionWrapper", "Step"]
