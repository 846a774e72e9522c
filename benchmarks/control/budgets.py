"""The rule that fixes each budget of the suite ``confirm``, from PPO's curves in the suite ``pilot``."""

from collections.abc import Mapping

import numpy as np

from benchmarks.control.results import Results
from benchmarks.control.store import Store
from benchmarks.control.suites import SUITES

PROGRESS = 0.75


def planned_budgets(name: str, store: Store) -> Mapping[str, int]:
    """The steps on each env of a suite. ``confirm`` has none for an env whose pilot is unfinished."""
    if name != "confirm":
        return SUITES[name].budgets()
    suite = SUITES["pilot"]
    pilots = {env: Results(store, steps) for env, steps in suite.budgets().items()}
    return {
        env: _budget(env, pilot) for env, pilot in pilots.items() if pilot.count("pilot", env, "ppo") >= suite.seeds
    }


def _budget(env: str, pilot: Results) -> int:
    """Where PPO's mean curve first gets three quarters of the way from a random policy to its best."""
    curve = np.ma.masked_invalid(pilot.curves("pilot", env, "ppo")).mean(axis=0)
    random = pilot.column("pilot", env, "ppo", "random_return").mean()
    if curve.max() <= random:
        return pilot.steps
    reached = (curve >= random + PROGRESS * (curve.max() - random)).filled(False)
    return (int(reached.argmax()) + 1) * pilot.steps // len(curve)
