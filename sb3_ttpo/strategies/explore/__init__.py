"""Search for rare rewards: explore from seldom visited states, practise the paths found, and imitate them."""

from sb3_ttpo.episode import Episode
from sb3_ttpo.strategies.explore.strategy import Explore

__all__ = ["Episode", "Explore"]
