"""A VecEnv to try things in, which is afterwards as it was found."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ttpo.collect.stepping import make_stepper
from sb3_ttpo.compat import original_rewards, seed_next_reset
from sb3_ttpo.observations import Observations, take, with_row
from sb3_ttpo.snapshots import VecSnapshot
from sb3_ttpo.snapshots.vec.stack_check import leave_no_trace_in_stack
from sb3_ttpo.snapshots.vec.training import take_over


class State(NamedTuple):
    """Of all envs."""

    snapshots: list[Any]
    outside_luck: list[Any]


class Outcome(NamedTuple):
    observations: Observations
    """Where an episode has ended, its last one."""
    rewards: np.ndarray
    """On the scale that the critic has learned."""
    raw_rewards: np.ndarray
    is_over: np.ndarray
    is_cut_off: np.ndarray
    """By the time limit."""


class Sandbox:
    """Get one from `sandbox_in`."""

    def __init__(self, snapshots: VecSnapshot, has_masks: bool):
        self.n_envs, self.steps = snapshots.venv.num_envs, 0
        self.restores_by_replay = any(host.restores_by_replay() for host in snapshots.hosts)
        self._snapshots, self._has_masks = snapshots, has_masks
        self._step, self._normalizer = make_stepper(snapshots.venv), unwrap_vec_normalize(snapshots.venv)
        if self._normalizer is not None:
            self._normalizer.training = False

    def save(self, with_outside_luck: bool = False) -> State:
        """:param with_outside_luck: also of the global generators that the envs draw from"""
        luck = [host.outside_luck() for host in self._snapshots.hosts] if with_outside_luck else []
        return State([self._snapshots.save(index) for index in range(self.n_envs)], luck)

    def restore(self, state: State) -> None:
        for index, snapshot in enumerate(state.snapshots):
            self._snapshots.restore(index, snapshot)
        for host, luck in zip(self._snapshots.hosts, state.outside_luck, strict=False):
            host.set_outside_luck(luck)

    def reseed(self, seed: int, everything: bool = False) -> None:
        """Give the envs the luck that this number stands for.

        :param everything: also seed the global generators that they were not seen to draw from
        """
        for index, host in enumerate(self._snapshots.hosts):
            host.reseed(seed + index, everything)

    def reset(self, seed: int) -> Observations:
        for host in self._snapshots.hosts:
            host.seed_globals(seed)
        seed_next_reset(self._snapshots.venv, 0, seed)
        return take(self._snapshots.venv.reset(), slice(None))

    def spare_episodes(self) -> None:
        """From now on, an env whose episode ends goes back to its present state, and so uses up no episode."""
        for host in self._snapshots.hosts:
            host.spare_episodes()

    def masks(self) -> np.ndarray | None:
        return np.array(self._snapshots.venv.env_method("action_masks"), bool) if self._has_masks else None

    def step(self, actions: np.ndarray) -> Outcome:
        observations, rewards, dones, infos = self._step(actions)
        self.steps += self.n_envs
        observations, is_cut_off = take(observations, slice(None)), np.zeros(self.n_envs, bool)
        for index in dones.nonzero()[0].tolist():
            observations = with_row(observations, index, infos[index]["terminal_observation"])
            is_cut_off[index] = infos[index].get("TimeLimit.truncated", False)
        raw_rewards = rewards if self._normalizer is None else original_rewards(self._normalizer)
        return Outcome(observations, rewards, raw_rewards, dones, is_cut_off)


@contextmanager
def sandbox_in(venv: VecEnv, has_masks: bool) -> Iterator[Sandbox]:
    """Nothing that is done inside this block reaches a monitor, a normaliser or a random generator."""
    take_over(venv)
    with VecSnapshot(venv) as snapshots:
        try:
            leave_no_trace_in_stack(snapshots)
            yield Sandbox(snapshots, has_masks)
            snapshots.undo.unwind()
        finally:
            snapshots.undo.unwind()  # It goes on where Ctrl-C has stopped the first.
