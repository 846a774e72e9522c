"""Carries out a strategy's decisions during one rollout: in the simulator, and in the buffer's trees."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.collect.policy_state import PolicyState
from sb3_ttpo.collect.segments import BufferSegment, RawSteps, RecordedCheckpoints
from sb3_ttpo.engines import Engine
from sb3_ttpo.observations import Observations, in_pieces, take
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.strategies.base import NewEpisode, Restart, Step, Strategy


class _WaitingTrunk(NamedTuple):
    policy_state: Any
    last_row: int | None
    """Of its latest step in this rollout, if its episode is not over."""


class Branches:
    """Cuts each env's steps into segments, shows them to the strategy, and starts what the strategy asks for.

    :param strategy: None is plain PPO: every env stays on its trunk, and no state is saved
    """

    def __init__(
        self, strategy: Strategy | None, simulator: Simulator, buffer: TreeRolloutBuffer, policy_state: PolicyState
    ):
        self.strategy, self.steps = strategy, RawSteps(buffer, simulator, policy_state)
        self.policy_state = policy_state
        self.next_stop: float = buffer.buffer_size
        """The row before which the next segment must pause."""
        self.needs_each_step = True
        """While it is False, `before_step` would only note the observations, and `overrule` would do nothing."""
        self.is_stopped = False
        """Whether the strategy has missed some steps, since search could not go on."""
        self.is_deciding = False
        """If it is still set after an error, the strategy may have been caught half-way."""
        self._simulator, self._buffer = simulator, buffer
        self._running: dict[int, BufferSegment] = {}
        self._waiting: dict[int, _WaitingTrunk] = {}
        self._actors: dict[int, Callable[..., Any]] = {}
        self._unasked: list[int] = []  # the envs whose segment has yet to take a step
        self._is_recording = strategy is not None and strategy.keeps_whole_segments and simulator.can_record

    def begin(self, engine: Engine) -> None:
        self._engine = engine
        self.policy_state.remember(self.policy_state.memory, self._simulator.episode_starts)
        if self.strategy is not None:
            self.is_deciding = True
            self._start_segments(dict.fromkeys(range(self._buffer.n_envs)))
            self.is_deciding = False

    # At each step.

    def before_step(self, values: np.ndarray, masks: np.ndarray | None) -> None:
        """Save the states that the strategy wants."""
        simulator, steps, row = self._simulator, self.steps, self._buffer.pos
        steps.note_observations(row)
        if masks is not None:
            steps.action_masks.append(masks)
        if self.strategy is None or self.is_stopped:
            self.needs_each_step = False
            return
        if self._unasked or not self.strategy.keeps_whole_segments:
            self._save(self._ask(simulator.raw_observations(), values), row)
        elif not self._is_recording:
            self._save([], row)
        if self._is_recording:
            if layers := simulator.save_layers():
                steps.layers[row] = layers
            self.needs_each_step = bool(layers or self._actors)

    def _ask(self, observations: Observations, values: np.ndarray) -> Any:
        assert self.strategy is not None
        simulator, self.is_deciding = self._simulator, True
        rewards = self.steps.rewards[self._buffer.pos - 1].tolist() if self._buffer.pos else [0.0] * len(values)
        wanted = self.strategy.keep(Step(observations, values, rewards, simulator.episode_starts, simulator.in_branch))
        self.is_deciding = False
        if not hasattr(wanted, "__len__") or len(wanted) != len(values):
            raise ValueError(
                f"{type(self.strategy).__name__}.keep returned {wanted!r}. Return one flag for each of the "
                f"{len(values)} envs."
            )
        return wanted

    def _save(self, wanted: Any, row: int) -> None:
        assert self.strategy is not None
        simulator, unasked, self._unasked = self._simulator, self._unasked, []
        if self.strategy.keeps_whole_segments:
            for segment in map(self._running.__getitem__, unasked):
                segment.is_kept_whole = bool(wanted[segment.env])
                if self._is_recording and segment.is_kept_whole:
                    states = simulator.record(segment.env)
                    segment.checkpoints = RecordedCheckpoints(
                        self.steps, segment.env, states, row, self._last_row(segment)
                    )
            wanted = () if self._is_recording else [segment.is_kept_whole for segment in self._running.values()]
        for index, is_wanted in enumerate(wanted):
            if is_wanted:
                segment, checkpoint = self._running[index], self.steps.save(index)
                segment.checkpoints[row - segment.first_row] = checkpoint
                if index not in self._actors:
                    checkpoint.rollout, checkpoint.row = self.steps.token, row
                    checkpoint.steps_left = self._last_row(segment) - row

    @staticmethod
    def _last_row(segment: BufferSegment) -> float:
        return math.inf if segment.restart is None else segment.stop_row

    def overrule(self, actions: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """The actions for the envs: the policy's, except in branches that act by themselves."""
        if self._actors:
            actions, observations = actions.copy(), self._simulator.raw_observations()
            for index, act in self._actors.items():
                actions[index] = act(take(observations, index), None if masks is None else masks[index])
        return actions

    def after_step(self, actions: np.ndarray, rewards: np.ndarray, dones: np.ndarray) -> None:
        """Call it before anything edits the rewards."""
        steps, row = self.steps, self._buffer.pos
        if steps.actions is None:
            steps.actions = np.empty((self._buffer.buffer_size, *actions.shape), actions.dtype)
        steps.actions[row], steps.rewards[row], steps.dones[row] = actions, self._simulator.raw_rewards(rewards), dones

    def trunk_infos(self, infos: Any) -> Any:
        """The infos with those of branches blanked, for the statistics of episodes."""
        return [{} if index in self._waiting else info for index, info in enumerate(infos)] if self._waiting else infos

    def take_edit(self) -> bool:
        """Call it after a callback. An edit ends every branch after this step. Returns whether envs were reset."""
        if self.strategy is None or (edit := self._simulator.take_back(is_in_rollout=True)) is None:
            return False
        self.is_stopped = True
        for index in self._waiting:
            self._running[index].stop_row = self.next_stop = self._buffer.pos + 1
        return edit.was_reset

    # Between segments.

    def redirect(self, ended: list[int], infos: Any, engine: Engine) -> None:
        """Call it once the step is stored. Each env whose segment is over starts its next one."""
        row, is_full, self._engine = self._buffer.pos, self._buffer.full, engine
        if self.strategy is None or not (ended or row == self.next_stop):
            return
        at_limit = (
            [s.env for s in self._running.values() if s.stop_row == row or is_full] if row == self.next_stop else []
        )
        stopped = [self._running[index] for index in sorted({*ended, *at_limit})]
        if paused := [segment for segment in stopped if segment.env not in ended and segment.env not in self._actors]:
            envs = [segment.env for segment in paused]
            values = engine.values(take(self._simulator.observations, envs), self.policy_state.memory_of(envs))
            for segment, value in zip(paused, values.tolist(), strict=True):
                segment.last_value = value
        self.is_deciding = True
        for segment in stopped:
            if segment.env in ended:
                segment.ending = "truncated" if infos[segment.env].get("TimeLimit.truncated") else "terminated"
            else:
                segment.last_observation = take(self._simulator.raw_observations(), segment.env)
            segment.stop_row, segment.ends_rollout = row, is_full
            if type(segment.checkpoints) is RecordedCheckpoints:
                segment.checkpoints.length = len(segment)
                self._simulator.stop_recording(segment.env)
            if not self.is_stopped:
                self.strategy.observe(segment)
            segment.is_current = False
        if is_full:
            self._buffer.raw_rewards = self.steps.rewards
        else:
            self._start_segments({s.env: s.last_value if s.ending == "paused" else None for s in stopped})
        self.is_deciding = False

    def reset_envs(self) -> None:
        """Give up every running episode. Call it once the step that they end with is stored."""
        self.return_to_trunks()  # An env may carry something from episode to episode, and the trunk's is what counts.
        self._simulator.reset()
        self.policy_state.remember(self.policy_state.memory, self._simulator.episode_starts)
        self._start_segments(dict.fromkeys(self._running))

    def return_to_trunks(self) -> None:
        """End all branches."""
        for index in sorted(self._waiting):
            self._resume_trunk(index)

    def recover(self) -> None:
        """After an error, give the trunks their policy's state back. The simulator does the same for the envs."""
        for index, trunk in self._waiting.items():
            self.policy_state.set(index, *trunk.policy_state)

    def _start_segments(self, last_values: dict[int, float | None]) -> None:
        """:param last_values: for each env to start, the value of the state in which it has just paused, or None"""
        assert self.strategy is not None
        for index, last_value in last_values.items():
            restart = None if self.is_stopped else self.strategy.next_start(index)
            was_in_branch, last_row = index in self._waiting, None if last_value is None else self._buffer.pos - 1
            has_started = restart is not None and self._start_branch(index, restart, last_row)
            if last_value is not None and (has_started or was_in_branch):
                self._buffer.mark_pause(index, last_value)
            if has_started:
                continue
            self.is_stopped |= restart is not None
            if index in self._waiting:
                trunk = self._resume_trunk(index)
                if not self._simulator.episode_starts[index]:
                    self._buffer.mark_resume(index, trunk.last_row)
            self._open_segment(index, None, None if self.is_stopped else self.strategy.trunk_steps(index))
        self.next_stop = min(self._buffer.buffer_size, *(segment.stop_row for segment in self._running.values()))

    def _start_branch(self, index: int, restart: Restart, last_row: int | None) -> bool:
        """Returns False if there was no room for the snapshots that this takes."""
        self._check(index, restart)
        at, buffer = restart.at, self._buffer
        source = at if isinstance(at, Checkpoint) and at.rollout is self.steps.token else None
        if isinstance(at, NewEpisode):
            has_started = self._simulator.start_episode(index, at.seed)
        else:
            has_started = self._simulator.start(index, at, rewind_rng=restart.same_luck, renormalize=source is None)
        if not has_started:
            return False
        if index not in self._waiting:
            self._waiting[index] = _WaitingTrunk(self.policy_state.get(index), last_row)
        self.policy_state.begin_branch(index, self._memory_at(restart))
        steps = restart.steps or math.inf
        if source is not None and restart.act is None and not restart.new_tree:
            steps = min(steps, source.steps_left)  # A branch of a branch stops where its parent was to stop.
            horizon = None if math.isinf(steps) else int(min(steps, buffer.buffer_size - buffer.pos))
            buffer.mark_branch(index, source.row, horizon)
        else:
            buffer.mark_restart(index, trained=restart.act is None)
        self._open_segment(index, restart, steps)
        return True

    def _memory_at(self, restart: Restart) -> Any:
        if (memories := self.policy_state.memory) is None or isinstance(restart.at, NewEpisode):
            return None
        if restart.past is None:
            return restart.at.memory
        memory = np.zeros_like(memories[:1])
        for piece in in_pieces(self._simulator.normalize(restart.past)):
            memory = self._engine.unroll(piece, memory)[1]
        return memory[0]

    def _check(self, index: int, restart: Restart) -> None:
        assert self.strategy is not None
        asked = f"{type(self.strategy).__name__}.next_start({index}) returned"
        if not isinstance(restart, Restart):
            raise TypeError(f"{asked} {restart!r}. Return Restart(checkpoint), or None to go on with the trunk.")
        if restart.same_luck and not (self.strategy.repeats_luck and isinstance(restart.at, Checkpoint)):
            raise ValueError(f"{asked} same_luck=True. That needs a saved state, and repeats_luck = True on the class.")
        if isinstance(restart.at, NewEpisode):
            return
        if restart.at.env != index:
            raise ValueError(f"{asked} a state of env {restart.at.env}. Keep each env's checkpoints apart.")
        if not self._simulator.holds(restart.at):
            raise ValueError(f"{asked} a state of an env that is no longer in use. Drop those in forget_states().")

    def _resume_trunk(self, index: int) -> _WaitingTrunk:
        self.policy_state.set(index, *self._waiting[index].policy_state)
        self._simulator.resume(index)
        return self._waiting.pop(index)

    def _open_segment(self, index: int, restart: Restart | None, steps: float | None) -> None:
        row, starts_episode = self._buffer.pos, restart is None and bool(self._simulator.episode_starts[index])
        self._running[index] = BufferSegment(self.steps, index, restart, row, row + (steps or math.inf), starts_episode)
        self._unasked.append(index)
        self.needs_each_step = True
        self._actors.pop(index, None)
        if restart is not None and restart.act is not None:
            self._actors[index] = restart.act
