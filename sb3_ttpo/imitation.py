"""From the steps that a strategy offers, to those that the update imitates."""

from itertools import pairwise
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ttpo.engines import Engine, Imitation
from sb3_ttpo.engines.base import Episodes, imitated_rows
from sb3_ttpo.observations import Observations, in_pieces, take
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.strategies import Examples

# A step stays in while its return is within this share of the critic's value. Otherwise the critic's own errors would
# drop the very steps that they also give a negative advantage, and a policy that has mastered a path would lose it.
SLACK = 0.05


def prepare_imitation(
    examples: Examples, simulator: Simulator, engine: Engine, memory: Any, batch_size: int
) -> Imitation | None:
    """Keep the steps whose return beats the critic's value: from the others, the policy already does as well.

    :param memory: any of the policy's, or None
    """
    observations, returns, policy = simulator.normalize(examples.inputs), examples.returns, engine.policy
    if memory is None:
        values, episodes = np.concatenate([engine.values(piece) for piece in in_pieces(observations)]), None
    else:
        values, episodes = _unroll(observations, examples.starts, engine, memory, imitated_rows(batch_size))
    is_imitated = returns * (1 + SLACK * np.sign(returns)) > values
    if not is_imitated.any():
        return None
    rows = np.flatnonzero(is_imitated) if episodes is None else np.arange(len(returns))
    actions = examples.actions[rows]
    if isinstance(policy.action_space, spaces.Box) and policy.squash_output:
        # The log-probability of an action at the very bound is not finite.
        actions = policy.scale_action(actions).clip(-0.99, 0.99)
    masks = None if examples.action_masks is None else examples.action_masks[rows]
    return Imitation(
        take(observations, rows),
        actions.reshape(len(rows), -1).astype(np.float32),
        masks,
        examples.weight * len(rows) / np.count_nonzero(returns > -np.inf),
        episodes and episodes._replace(is_imitated=is_imitated),
    )


def _unroll(
    observations: Observations, starts: np.ndarray | None, engine: Engine, memory: np.ndarray, length: int
) -> tuple[np.ndarray, Episodes]:
    """The values along some episodes, and the memory at every so many of their steps."""
    if starts is None or not starts[0]:
        raise ValueError("A recurrent policy imitates episodes from their first state. Flag those in Examples.starts.")
    episodes = pairwise([*np.flatnonzero(starts), len(starts)])
    entries = np.concatenate([np.arange(start, stop, length) for start, stop in episodes])
    values, memories, memory = [], [], memory[:1]
    for start, stop in pairwise([*entries, len(starts)]):
        memories.append(np.zeros_like(memory) if starts[start] else memory)
        own_values, memory = engine.unroll(take(observations, slice(start, stop)), memories[-1])
        values.append(own_values)
    return np.concatenate(values), Episodes(starts, starts, entries, np.concatenate(memories))
