"""The steps of one rollout as strategies see them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.collect.policy_state import PolicyState
from sb3_ttpo.observations import Observations, map_arrays, take
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.strategies.base import Ending, Restart


class RawSteps:
    """Row by row, what a buffer holds only in a normalised or unclipped form. Arrays are ``[n_steps, n_envs, ...]``."""

    def __init__(self, buffer: TreeRolloutBuffer, simulator: Simulator, policy_state: PolicyState):
        self.simulator, self.token = simulator, object()
        self.memories, self._policy_state = buffer.memories, policy_state
        self.policy_inputs = buffer.unflattened_observations()
        self.training_rewards, self.values = buffer.rewards, buffer.values
        self.rewards, self.dones = np.zeros(buffer.rewards.shape), np.zeros(buffer.rewards.shape, bool)
        self.actions: Any = None
        """Made at the first step, which shows their type."""
        self.action_masks: list[np.ndarray] = []
        self.is_normalized = bool(
            simulator.normalizer and (simulator.normalizer.norm_obs or not simulator.can_renormalize)
        )
        self.observations = self.policy_inputs
        """Before ``VecNormalize``, with a spare row."""
        if self.is_normalized:
            rows, raw = buffer.buffer_size + 1, simulator.raw_observations()
            self.observations = map_arrays(lambda part: np.empty((rows, *part.shape), part.dtype), raw)
        self.layers: dict[int, Any] = {}
        """What `Simulator.save_layers` gave, for the rows in which an env was being recorded."""

    def save(self, env: int) -> Checkpoint:
        """The state that an env and its policy are in."""
        checkpoint = self.simulator.save(env)
        checkpoint.memory = self._policy_state.memory_of(env)
        return checkpoint

    def note_observations(self, row: int) -> None:
        if self.is_normalized:
            map_arrays(
                lambda rows, now: rows.__setitem__(row, now), self.observations, self.simulator.raw_observations()
            )


@dataclass(eq=False)
class RecordedCheckpoints(Mapping[int, Checkpoint]):
    """Every state of a segment, by step. A checkpoint is made only when it is asked for."""

    steps: RawSteps
    env: int
    states: Any
    """What `Simulator.record` gave."""
    first_row: int
    last_row_allowed: float
    length: int = 0

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.length))

    def __getitem__(self, step: int) -> Checkpoint:
        if not 0 <= step < self.length:
            raise KeyError(step)
        steps, env, row = self.steps, self.env, self.first_row + step
        raw, seen = take(steps.observations, (row, env)), take(steps.policy_inputs, (row, env))
        rewards = steps.rewards[self.first_row : row, env]
        checkpoint = steps.simulator.recorded(env, self.states, rewards, steps.layers.get(row, ()), raw, seen)
        checkpoint.rollout, checkpoint.row, checkpoint.steps_left = steps.token, row, self.last_row_allowed - row
        checkpoint.memory = None if steps.memories is None else steps.memories[env, row].copy()
        return checkpoint


@dataclass(eq=False)
class BufferSegment:
    """A `Segment`. Its arrays are copied only if a strategy reads them."""

    steps: RawSteps = field(repr=False)
    env: int
    restart: Restart | None
    first_row: int
    stop_row: float
    """While the segment runs, the row before which it must pause. Afterwards, the row before which it ended."""
    starts_episode: bool
    checkpoints: Any = field(default_factory=dict, repr=False)
    ending: Ending = "paused"
    ends_rollout: bool = False
    last_value: float = 0.0
    last_observation: Observations = field(default=None, repr=False)
    is_current: bool = field(default=True, repr=False)
    """Whether the env is still where the segment left it."""
    is_kept_whole: bool = field(default=False, repr=False)

    def save_last_state(self) -> Checkpoint:
        if self.ending != "paused" or not self.is_current:
            raise RuntimeError(
                "The env has moved on. Call save_last_state() in observe(), and only if ending='paused'."
            )
        return self.steps.save(self.env)

    def __len__(self) -> int:
        return int(self.stop_row) - self.first_row

    @property
    def _rows(self) -> slice:
        return slice(self.first_row, int(self.stop_row))

    @cached_property
    def observations(self) -> Observations:
        return take(self.steps.observations, (self._rows, self.env))

    @property
    def inputs(self) -> Observations:
        if self.steps.is_normalized and not self.steps.simulator.can_renormalize:
            return take(self.steps.policy_inputs, (self._rows, self.env))
        return self.observations

    @property
    def action_masks(self) -> np.ndarray | None:
        masks = self.steps.action_masks[self._rows]
        return np.array([row[self.env] for row in masks], dtype=bool) if masks else None

    @property
    def actions(self) -> np.ndarray:
        return self.steps.actions[self._rows, self.env].copy()

    @property
    def rewards(self) -> np.ndarray:
        return self.steps.rewards[self._rows, self.env].astype(float)

    @property
    def training_rewards(self) -> np.ndarray:
        return self.steps.training_rewards[self._rows, self.env].copy()

    @property
    def values(self) -> np.ndarray:
        return self.steps.values[self._rows, self.env].copy()
