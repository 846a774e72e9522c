"""Keeps a strategy and an env in step from rollout to rollout, and deals with whatever goes wrong between them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.collect.best import BestEpisode
from sb3_ttpo.collect.branches import Branches
from sb3_ttpo.collect.costs import CostReporter
from sb3_ttpo.collect.policy_state import PolicyState
from sb3_ttpo.sim.errors import SnapshotError
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.sim.verify import SnapshotReport
from sb3_ttpo.strategies import Report, Strategy, Task
from sb3_ttpo.strategies.auto import Auto

_UNTESTED = SnapshotReport(True, "it has not been tested yet")


class Limits(NamedTuple):
    """The model's arguments of these names, and what a step of PPO costs."""

    snapshot_allowance: float
    max_snapshot_megabytes: float
    work_per_step: Callable[[float], float]
    """Given a strategy's ``extra_time``, what its snapshots may take."""


class SearchRunner:
    """A model has one for as long as it has the same env."""

    def __init__(self, env: VecEnv, seed: int | None):
        self.simulator, self.best = Simulator(env), BestEpisode(env.num_envs)
        self.has_given_up = False
        """Whether the default has found that it can't search this env."""
        self._rng, self._costs = np.random.default_rng(seed), CostReporter()
        self._informed: Strategy | None = None  # the strategy whose checkpoints and knowledge are of this env as it is
        self._branches: Branches | None = None  # of the running rollout, or of one that was cut short
        self._continues = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Snapshots can't be copied, so a copied model gets None and builds its own.
        return type(None), ()

    def follow(self, strategy: Strategy, limits: Limits) -> None:
        """Watch the env from here on, and find out whether others have changed it since we last had it."""
        simulator, max_bytes = self.simulator, limits.max_snapshot_megabytes * 2**20
        if not simulator.is_attached and not simulator.attach(max_bytes, forgives=isinstance(strategy, Auto)):
            self._informed = None
        simulator.take_back()
        edit = simulator.pop_edit()
        self._continues &= edit is None
        if edit is not None and not edit.is_play:
            self._informed, self.best = None, BestEpisode(simulator.env.num_envs)
            self._costs.note_edit(edit)

    def begin_rollout(
        self,
        strategy: Strategy | None,
        buffer: TreeRolloutBuffer,
        policy_state: PolicyState,
        limits: Limits,
        timestep: int,
        announce: Callable[[str], None],
    ) -> Branches:
        """:raises SnapshotError: if the env can't be restored"""
        simulator, continues, self._continues, self._timestep = self.simulator, self._continues, False, timestep
        if not continues:
            self.best.lose_track()
        if strategy is not None:
            simulator.check(after_watching=isinstance(strategy, Auto))
        if simulator.observations is None:
            simulator.reset()
        if strategy is not None:
            informed, self._informed = self._informed, None
            if strategy is not informed:
                strategy.forget_states()
            strategy.begin_rollout(self._task(buffer, continues and strategy is informed, announce))
            self._informed = strategy
            rng_seed = int(self._rng.integers(2**31)) if strategy.repeats_luck else None
            allowance = limits.snapshot_allowance * limits.work_per_step(strategy.extra_time)
            simulator.begin_rollout(allowance, limits.max_snapshot_megabytes * 2**20, rng_seed)
            buffer.backup, buffer.branch_weighting = strategy.backup, strategy.branch_weighting
        self._branches = Branches(strategy, simulator, buffer, policy_state)
        return self._branches

    def _task(self, buffer: TreeRolloutBuffer, continues: bool, announce: Callable[[str], None]) -> Task:
        simulator = self.simulator
        return Task(
            n_envs=buffer.n_envs,
            n_steps=buffer.buffer_size,
            num_timesteps=self._timestep,
            continues=continues,
            observation_space=(simulator.normalizer.venv if simulator.normalizer else simulator.env).observation_space,
            action_space=buffer.action_space,
            scale_rewards=simulator.scale_rewards,
            is_recurrent=buffer.memories is not None,
            gamma=buffer.gamma,
            gae_lambda=buffer.gae_lambda,
            check=simulator.report or _UNTESTED,
            rng=self._rng,
            announce=announce,
            has_time=simulator.has_time,
            can_save=simulator.can_save,
            memory_share=simulator.memory_share,
        )

    def end_rollout(self, buffer: TreeRolloutBuffer, limits: Limits) -> Report | None:
        """Call it once the buffer is full. None without search."""
        assert self._branches is not None
        branches, report = self._branches, None
        self.best.update(buffer, branches.steps, self._timestep)
        if branches.strategy is not None:
            costs = self._costs.end_rollout(self.simulator, limits.snapshot_allowance, limits.max_snapshot_megabytes)
            branches.is_deciding = True
            report = Report() if branches.is_stopped else branches.strategy.end_rollout()
            if report.bonuses:
                shaped = buffer.rewards.copy()
                for segment, bonus in report.bonuses:
                    shaped[segment.first_row : segment.first_row + len(segment), segment.env] += bonus
                buffer.back_up(shaped)
            for segment, baseline in report.baselines:
                buffer.advantages[segment.first_row : segment.first_row + len(segment), segment.env] -= baseline
            report = replace(report, figures={**report.figures, **costs})
        self._branches, self._continues = None, not branches.is_stopped
        return report

    def recover(self) -> None:
        """After an error or Ctrl-C at any moment, put every env back on its trunk."""
        if self._branches is not None and self._branches.is_deciding:
            self._informed = None
        if self._branches is not None:
            self._branches.recover()
        self._branches = None
        with suppress(Exception):  # The error that ended the rollout is the one to report.
            self.simulator.recover()

    def give_up(self, strategy: Strategy | None, fault: SnapshotError) -> None:
        """Let go of an env that can't be restored. The default goes on as PPO, and a named search is refused."""
        self.recover()
        self.simulator.drop_snapshots()
        self._informed = None
        if not isinstance(strategy, Auto):
            raise fault
        self.has_given_up = True
        self._costs.note_fallback(fault)

    def release(self) -> None:
        """The env is the user's again. Saved states last if it comes back unchanged."""
        if self.simulator.in_branch.any():  # A worker has died, which has been reported.
            self.simulator.drop_snapshots()
        elif self.simulator.is_attached:
            try:
                with suppress(EOFError, OSError):
                    self.simulator.lend()
            finally:
                self.simulator.detach()
