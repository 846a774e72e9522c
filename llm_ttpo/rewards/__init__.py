"""Reward functions that are called as TRL's are."""

from llm_ttpo.rewards.extraction import last_boxed
from llm_ttpo.rewards.verifier import MathVerifier, Verdict, math_reward

__all__ = ["MathVerifier", "Verdict", "last_boxed", "math_reward"]
