"""A saved state of one env."""

import math
from dataclasses import dataclass, field
from typing import Any

from sb3_ttpo.observations import Observations


@dataclass(eq=False)
class Checkpoint:
    """A state that a branch can start from, in the env that it came from. Drop the reference to free it."""

    env: int
    """The env's index in its VecEnv."""
    observation: Observations = field(repr=False)
    """As the env gave it. A normalised one would go stale as the statistics move."""
    policy_input: Observations = field(repr=False)
    """What the policy saw at that time."""
    snapshot: Any = field(default=None, repr=False)
    owner: object = field(default=None, repr=False)  # stands for the envs, as they were, that it is good for
    # Where the state lies in a buffer's trees, if it does: which rollout, which row, and when its branch was to stop.
    rollout: object = field(default=None, repr=False)
    row: int = field(default=0, repr=False)
    steps_left: float = field(default=math.inf, repr=False)
    memory: Any = field(default=None, repr=False)  # a recurrent policy's state, as its weights then made it

    def __reduce__(self) -> tuple[Any, ...]:
        # A snapshot refers to the live objects of its env, so a copy has none.
        return Checkpoint, (self.env, self.observation, self.policy_input)
