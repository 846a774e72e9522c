"""The rule that fixes each budget of the suite ``confirm``, from PPO's curves in the suite ``pilot``."""

import numpy as np

from benchmarks.control.results import Results

PROGRESS = 0.75


def budget_on(env: str, pilot: Results) -> int:
    """Where PPO's mean curve first gets three quarters of the way from a random policy to its best."""
    curve = np.ma.masked_invalid(pilot.curves("pilot", env, "ppo")).mean(axis=0)
    random = pilot.column("pilot", env, "ppo", "random_return").mean()
    if curve.max() <= random:
        return pilot.steps
    reached = (curve >= random + PROGRESS * (curve.max() - random)).filled(False)
    return (int(reached.argmax()) + 1) * pilot.steps // len(curve)
