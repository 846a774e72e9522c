"""Search at test time: a trained model tries actions in its env before it takes them."""

from sb3_ttpo.planning.planner import Planner
from sb3_ttpo.planning.solver import Solution

__all__ = ["Planner", "Solution"]
