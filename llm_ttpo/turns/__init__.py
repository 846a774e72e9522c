"""Responses of several turns, in which the policy calls tools and reads their replies."""

from llm_ttpo.turns.sampler import TurnSampler
from llm_ttpo.turns.toolbox import Toolbox

__all__ = ["Toolbox", "TurnSampler"]
