"""From the steps that a strategy offers, to those that the update imitates."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ttpo.engines import Engine, Imitation
from sb3_ttpo.observations import take
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.strategies import Examples

# A step stays in while its return is within this share of the critic's value. Otherwise the critic's own errors would
# drop the very steps that they also give a negative advantage, and a policy that has mastered a path would lose it.
SLACK = 0.05
_ROWS_AT_ONCE = 512  # for the critic, so that pictures fit on the device


def prepare_imitation(examples: Examples, simulator: Simulator, engine: Engine, policy: Any) -> Imitation | None:
    """Keep the steps whose return beats the critic's value: from the others, the policy already does as well."""
    observations, count = simulator.normalize(examples.inputs), len(examples.returns)
    batches = (take(observations, slice(start, start + _ROWS_AT_ONCE)) for start in range(0, count, _ROWS_AT_ONCE))
    rows = np.flatnonzero(
        examples.returns + SLACK * np.abs(examples.returns)
        > np.concatenate([engine.values(batch) for batch in batches])
    )
    if not len(rows):
        return None
    actions = examples.actions[rows]
    if isinstance(policy.action_space, spaces.Box) and policy.squash_output:
        # The log-probability of an action at the very bound is not finite.
        actions = policy.scale_action(actions).clip(-0.99, 0.99)
    masks = None if examples.action_masks is None else examples.action_masks[rows]
    weight = examples.weight * len(rows) / count
    return Imitation(take(observations, rows), actions.reshape(len(rows), -1).astype(np.float32), masks, weight)
