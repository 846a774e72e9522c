"""How closely the update imitates the kept paths."""

import numpy as np
from gymnasium import spaces

from sb3_ttpo.sim.verify import ActionSampler
from sb3_ttpo.strategies.base import Examples, Task
from sb3_ttpo.strategies.explore.features import Survey
from sb3_ttpo.strategies.explore.paths import Paths

# Unless every episode has the very same start, a policy that follows the paths closely can't mend a mistake.
VARIED_WEIGHT = 0.12
# Where observations and actions are both countable, it walks in circles once it is off the paths. So a share of the
# examples get a random action, and imitation can then be stronger. Both fade with search, so that they never hold a
# good policy back. Where observations are continuous, as in MountainCar, they only slow learning.
RANDOM_SHARE, WEIGHT_WITH_RANDOM = 0.1, 0.4
FULL_NEED = 0.5


def examples_to_imitate(paths: Paths, task: Task, weight: float, need: float, survey: Survey) -> Examples | None:
    """:param need: as in `Shares`"""
    survey.measure()
    # On a noisy env, a path's return owes much to luck, and its actions may be no better than any others.
    if not (weight and task.check.deterministic):
        return None
    if not survey.starts_differ():
        return paths.examples(task, weight)
    may_circle = not isinstance(task.action_space, spaces.Box)
    strength = min(1.0, need / FULL_NEED) if may_circle and survey.is_countable() else 0.0
    examples = paths.examples(task, weight * (VARIED_WEIGHT + strength * (WEIGHT_WITH_RANDOM - VARIED_WEIGHT)))
    if examples is not None and strength:
        sampler, masks = ActionSampler(task.action_space, seed=int(task.rng.integers(2**31))), examples.action_masks
        for row in np.flatnonzero(task.rng.random(len(examples.actions)) < strength * RANDOM_SHARE):
            examples.actions[row] = sampler.draw(None if masks is None else masks[row])
    return examples
