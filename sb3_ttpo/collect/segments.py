"""The steps of one rollout as strategies see them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.observations import Observations, map_arrays, take
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.strategies.base import Ending, Restart


class Tape:
    """A buffer's arrays and, row by row, what the buffer holds only in a normalised or unclipped form."""

    def __init__(self, buffer: TreeRolloutBuffer, simulator: Simulator):
        self.simulator = simulator
        self.policy_inputs = buffer.unflattened_observations()
        self.training_rewards, self.values = buffer.rewards, buffer.values
        self.observations: list[Observations] = []
        """Stays empty where there is no ``VecNormalize``."""
        self.actions: list[np.ndarray] = []
        self.action_masks: list[np.ndarray] = []
        self.rewards: list[list[float]] = []


@dataclass(eq=False)
class TapeSegment:
    """A `Segment`. Its arrays are cut from the tape only if a strategy reads them."""

    tape: Tape = field(repr=False)
    env: int
    restart: Restart | None
    first_row: int
    stop_row: float
    """While the segment runs, the row before which it must pause. Afterwards, the row before which it ended."""
    starts_episode: bool
    checkpoints: dict[int, Checkpoint] = field(default_factory=dict, repr=False)
    ending: Ending = "paused"
    ends_rollout: bool = False
    last_value: float = 0.0
    last_observation: Observations = field(default=None, repr=False)
    is_current: bool = field(default=True, repr=False)
    """Whether the env is still where the segment left it."""

    def save_last_state(self) -> Checkpoint:
        if self.ending != "paused" or not self.is_current:
            raise RuntimeError(
                "The env has moved on. Call save_last_state() in observe(), and only if ending='paused'."
            )
        return self.tape.simulator.save(self.env)

    def __len__(self) -> int:
        return int(self.stop_row) - self.first_row

    @property
    def _rows(self) -> slice:
        return slice(self.first_row, int(self.stop_row))

    @cached_property
    def observations(self) -> Observations:
        if not self.tape.observations:
            return take(self.tape.policy_inputs, (self._rows, self.env))
        rows = self.tape.observations[self._rows]
        return map_arrays(lambda *arrays: np.array([array[self.env] for array in arrays]), *rows)

    @property
    def inputs(self) -> Observations:
        if self.tape.observations and not self.tape.simulator.can_renormalize:
            return take(self.tape.policy_inputs, (self._rows, self.env))
        return self.observations

    @property
    def action_masks(self) -> np.ndarray | None:
        masks = self.tape.action_masks[self._rows]
        return np.array([row[self.env] for row in masks], dtype=bool) if masks else None

    @cached_property
    def actions(self) -> np.ndarray:
        return np.array([row[self.env] for row in self.tape.actions[self._rows]])

    @cached_property
    def rewards(self) -> np.ndarray:
        return np.array([row[self.env] for row in self.tape.rewards[self._rows]])

    @property
    def training_rewards(self) -> np.ndarray:
        return self.tape.training_rewards[self._rows, self.env].copy()

    @property
    def values(self) -> np.ndarray:
        return self.tape.values[self._rows, self.env].copy()
