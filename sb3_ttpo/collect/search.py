"""Carries out a strategy's decisions during one rollout: in the simulator, and in the buffer's trees."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.collect.sde_noise import SdeNoise
from sb3_ttpo.collect.segments import Tape, TapeSegment
from sb3_ttpo.observations import Observations, take, with_row
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.strategies.base import NewEpisode, Restart, Step, Strategy

Critic = Callable[[Observations], np.ndarray]


class _WaitingTrunk(NamedTuple):
    noise: th.Tensor | None
    starts_episode: bool
    last_row: int | None
    """Of its latest step in this rollout, if its episode is not over."""


class _Idle(Strategy):
    saves_states = False


class Search:
    """Cuts each env's steps into segments, shows them to the strategy, and starts what the strategy asks for.

    :param episode_starts: which envs are at the start of an episode
    """

    is_active = True
    next_pause = math.inf
    """The row before which the next segment must pause."""

    def __init__(
        self,
        strategy: Strategy,
        simulator: Simulator,
        buffer: TreeRolloutBuffer,
        noise: SdeNoise,
        episode_starts: np.ndarray,
    ):
        self.strategy = strategy
        self.episode_starts = episode_starts
        """Which envs' next step begins an episode or a branch."""
        self._simulator, self._buffer, self._noise = simulator, buffer, noise
        self._tape, self._rollout = Tape(buffer, simulator), object()
        self._rewards = [0.0] * buffer.n_envs
        self._running: dict[int, TapeSegment] = {}
        self._waiting: dict[int, _WaitingTrunk] = {}
        self._actors: dict[int, Callable[..., Any]] = {}
        self._no_starts = np.zeros_like(episode_starts)

    def begin(self) -> None:
        self._start_segments(dict.fromkeys(range(self._buffer.n_envs)))

    def save_states(self, values: np.ndarray) -> None:
        """Save the states that the strategy wants. Call it before the step."""
        simulator, observations = self._simulator, self._simulator.observations
        if simulator.normalizer is not None:
            self._tape.observations.append(observations := simulator.raw_observations())
        if not self.strategy.saves_states:
            return
        wanted = self.strategy.keep(Step(observations, values, self._rewards, self.episode_starts, simulator.in_branch))
        if not hasattr(wanted, "__len__") or len(wanted) != len(values):
            raise ValueError(
                f"{type(self.strategy).__name__}.keep returned {wanted!r}. Return one flag for each of the "
                f"{len(values)} envs."
            )
        if not any(wanted):
            return
        row = self._buffer.pos
        for index, is_wanted in enumerate(wanted):
            if is_wanted:
                segment, checkpoint = self._running[index], simulator.save(index)
                segment.checkpoints[row - segment.first_row] = checkpoint
                if index not in self._actors:
                    checkpoint.rollout, checkpoint.row = self._rollout, row
                    checkpoint.steps_left = math.inf if segment.restart is None else segment.stop_row - row

    def overrule(self, actions: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """The actions for the envs: the policy's, except in branches that act by themselves."""
        if masks is not None:
            self._tape.action_masks.append(masks)
        for index, act in self._actors.items():
            action = act(take(self._simulator.raw_observations(), index), None if masks is None else masks[index])
            actions = with_row(actions, index, action)
        return actions

    def note_step(self, actions: np.ndarray, rewards: np.ndarray, dones: np.ndarray) -> None:
        """Call it straight after the step, before anything edits the rewards."""
        self.episode_starts, self._rewards = dones, self._simulator.raw_rewards(rewards)
        self._tape.actions.append(actions)
        self._tape.rewards.append(self._rewards)

    def note_quiet_step(self, actions: np.ndarray, raw_reward: float) -> None:
        """`note_step` and `redirect` for a single env's step that ends nothing."""
        self.episode_starts, self._rewards = self._no_starts, [raw_reward]
        self._tape.actions.append(actions)
        self._tape.rewards.append(self._rewards)

    def trunk_infos(self, infos: Any) -> Any:
        """The infos with those of branches blanked, for the statistics of episodes."""
        return [{} if index in self._waiting else info for index, info in enumerate(infos)] if self._waiting else infos

    def redirect(self, dones: np.ndarray, ended: list[int], infos: Any, critic: Critic) -> None:
        """Call it once the step is stored. Each env whose segment is over starts its next one."""
        row = self._buffer.pos
        if not (ended or row == self.next_pause or self._buffer.full):
            return
        stopped = [s for s in self._running.values() if dones[s.env] or s.stop_row == row or self._buffer.full]
        if paused := [segment for segment in stopped if not dones[segment.env] and segment.env not in self._actors]:
            values = critic(take(self._simulator.observations, [segment.env for segment in paused]))
            for segment, value in zip(paused, values.tolist(), strict=True):
                segment.last_value = value
        for segment in stopped:
            if dones[segment.env]:
                segment.ending = "truncated" if infos[segment.env].get("TimeLimit.truncated") else "terminated"
            else:
                segment.last_observation = take(self._simulator.raw_observations(), segment.env)
            segment.stop_row, segment.ends_rollout = row, self._buffer.full
            self.strategy.observe(segment)
            segment.is_current = False
        if self._buffer.full:
            self._buffer.raw_rewards = np.array(self._tape.rewards)
        else:
            self._start_segments({s.env: s.last_value if s.ending == "paused" else None for s in stopped})

    def stop(self) -> None:
        """The strategy's states are void, or out of reach. The rest of the rollout starts no branch."""
        strategy, self.strategy = self.strategy, _Idle()
        strategy.abandon_segments()
        strategy.forget_states()

    def cut_branches(self) -> None:
        """Make every branch pause after the step that has just been stored."""
        for index in self._waiting:
            self._running[index].stop_row = self.next_pause = self._buffer.pos

    def start_afresh(self) -> None:
        """Give up every running episode and reset the envs. Call it once the step that they end with is stored."""
        self.return_to_trunks()  # An env may carry something from episode to episode, and the trunk's is what counts.
        self._simulator.observations = self._simulator.env.reset()
        self.episode_starts = np.ones_like(self.episode_starts)
        for index in self._running:
            self._open_segment(index, None, self.strategy.trunk_steps(index))
        self.next_pause = min(segment.stop_row for segment in self._running.values())

    def return_to_trunks(self) -> None:
        """End all branches."""
        for index in sorted(self._waiting):
            self._resume_trunk(index)

    def _start_segments(self, last_values: dict[int, float | None]) -> None:
        """:param last_values: for each env to start, the value of the state in which it has just paused, or None"""
        for index, last_value in last_values.items():
            restart = self.strategy.next_start(index)
            was_in_branch, last_row = index in self._waiting, None if last_value is None else self._buffer.pos - 1
            has_started = restart is not None and self._start_branch(index, restart, last_row)
            if last_value is not None and (has_started or was_in_branch):
                self._buffer.mark_pause(index, last_value)
            if has_started:
                continue
            if restart is not None:
                self.stop()
            if index in self._waiting and not (trunk := self._resume_trunk(index)).starts_episode:
                self._buffer.mark_resume(index, trunk.last_row)
            self._open_segment(index, None, self.strategy.trunk_steps(index))
        self.next_pause = min(segment.stop_row for segment in self._running.values())

    def _start_branch(self, index: int, restart: Restart, last_row: int | None) -> bool:
        """Returns False if there was no room for the snapshots that this takes."""
        self._check(index, restart)
        at, buffer = restart.at, self._buffer
        source = at if isinstance(at, Checkpoint) and at.rollout is self._rollout else None
        if isinstance(at, NewEpisode):
            has_started = self._simulator.start_episode(index, at.seed)
        else:
            has_started = self._simulator.start(index, at, same_luck=restart.same_luck, renormalize=source is None)
        if not has_started:
            return False
        if index not in self._waiting:
            self._waiting[index] = _WaitingTrunk(self._noise.get(index), self.episode_starts[index], last_row)
        self._noise.redraw(index)
        self.episode_starts = with_row(self.episode_starts, index, True)
        steps = restart.steps or math.inf
        if source is not None and restart.act is None and not restart.new_tree:
            steps = min(steps, source.steps_left)  # A branch of a branch stops where its parent was to stop.
            horizon = None if math.isinf(steps) else int(min(steps, buffer.buffer_size - buffer.pos))
            buffer.mark_branch(index, source.row, horizon)
        else:
            buffer.mark_restart(index, trained=restart.act is None)
        self._open_segment(index, restart, steps)
        return True

    def _check(self, index: int, restart: Restart) -> None:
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
        trunk = self._waiting[index]
        self._simulator.resume(index)
        self._noise.set(index, trunk.noise)
        self.episode_starts = with_row(self.episode_starts, index, trunk.starts_episode)
        return self._waiting.pop(index)

    def _open_segment(self, index: int, restart: Restart | None, steps: float | None) -> None:
        row = self._buffer.pos
        starts_episode = restart is None and bool(self.episode_starts[index])
        self._running[index] = TapeSegment(self._tape, index, restart, row, row + (steps or math.inf), starts_episode)
        self._actors.pop(index, None)
        if restart is not None and restart.act is not None:
            self._actors[index] = restart.act


class NoSearch(Search):
    """Plain PPO: every env stays on its trunk, and no state is saved."""

    is_active = False

    def __init__(self, episode_starts: np.ndarray):
        self.strategy, self.episode_starts, self._no_starts = Strategy(), episode_starts, np.zeros_like(episode_starts)
        self._waiting = {}

    def begin(self) -> None:
        pass

    def overrule(self, actions: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        return actions

    def save_states(self, values: np.ndarray) -> None:
        pass

    def note_step(self, actions: np.ndarray, rewards: np.ndarray, dones: np.ndarray) -> None:
        pass

    def note_quiet_step(self, actions: np.ndarray, raw_reward: float) -> None:
        self.episode_starts = self._no_starts

    def redirect(self, dones: np.ndarray, ended: list[int], infos: Any, critic: Critic) -> None:
        self.episode_starts = dones
