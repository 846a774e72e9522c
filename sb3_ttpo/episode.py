"""An episode that is kept for the user."""

from typing import NamedTuple

import numpy as np

from sb3_ttpo.observations import Observations


class Episode(NamedTuple):
    """An episode from its first state, as far as it was played."""

    actions: np.ndarray
    total_reward: float
    observations: Observations
    """The state before each action. None if the running episodes' took more than 64 MB between two rollouts."""
    seed: int | None
    """Of the reset, if the episode began as a demonstration. Otherwise its start was the env's own draw."""
    timestep: int
    """When it was found."""
