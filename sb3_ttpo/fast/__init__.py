"""Quicker ways to the same results: a standard MLP policy in NumPy, and a lean step for SB3's usual VecEnv stacks."""

from sb3_ttpo.fast.eligibility import why_not_fast
from sb3_ttpo.fast.engine import NumpyEngine
from sb3_ttpo.fast.stepping import make_stepper

__all__ = ["NumpyEngine", "make_stepper", "why_not_fast"]
