"""Learn predictions, or write a log, while a Stable-Baselines3 model trains."""

from offpol_agents.system import extras

extras.require("sb3")

from offpol_agents.sources.sb3.log_callback import LogCallback  # noqa: E402
from offpol_agents.sources.sb3.model_policy import policy_of  # noqa: E402
from offpol_agents.sources.sb3.prediction_callback import PredictionCallback  # noqa: E402

__all__ = ["LogCallback", "PredictionCallback", "policy_of"]
