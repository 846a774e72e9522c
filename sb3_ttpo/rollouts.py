"""The half of a model that fills its buffer: it sets each rollout up, and deals with whatever goes wrong in it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from traceback import walk_tb
from typing import ClassVar

import numpy as np
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.choice import SearchChoice
from sb3_ttpo.collect.costs import CostReporter, SnapshotWarning, allowance_of
from sb3_ttpo.collect.loop import Collector
from sb3_ttpo.collect.sde_noise import SdeNoise
from sb3_ttpo.collect.search import NoSearch, Search
from sb3_ttpo.collect.simulator import Simulator
from sb3_ttpo.collect.single_env import SingleEnvCollector, fits_single_env_loop
from sb3_ttpo.engines import CompiledEngine, Engine, Imitation, TorchEngine, why_not_fast
from sb3_ttpo.engines.compiled.engine import needs_compiling
from sb3_ttpo.imitation import prepare_imitation
from sb3_ttpo.logs import record_search
from sb3_ttpo.snapshots import SnapshotError
from sb3_ttpo.strategies import Strategy, Task
from ttpo_core.advice import advise


class RolloutCollecting(SearchChoice, OnPolicyAlgorithm):
    """The base of ``TreeSearchAlgorithm``, which sets these attributes."""

    _is_maskable: ClassVar[bool] = False
    fast_mlp: bool | str
    max_snapshot_megabytes: float
    active_backup: str | None
    torch_path_reason: str | None
    _engine: Engine | None
    _simulator: Simulator | None
    _searching: Strategy | None
    _imitation: Imitation | None
    _announced: set[str]
    _cost_reporter: CostReporter

    @contextmanager
    def _releasing_env(self) -> Iterator[None]:
        """However ``learn`` ends, the env is the user's again. Snapshots last only if the strategy holds some."""
        try:
            yield
            self._release_env()
        except BaseException as error:
            self._recover_from(error)
            self._release_env()
            raise

    def _release_env(self) -> None:
        if self._simulator is not None and not (self._searching is not None and self._searching.holds_states):
            self._searching = None
            self._simulator.close()

    def _recover_from(self, error: BaseException) -> None:
        """Ctrl-C can come at any line, so whatever it caught half-way is finished or built anew."""
        self._engine = None
        frames = [frame for frame, _ in walk_tb(error.__traceback__)]
        if self._searching is not None and any(frame.f_locals.get("self") is self._searching for frame in frames):
            self._searching = None
        if self._simulator is not None:
            with suppress(Exception):  # The error that ended training is the one to report.
                self._simulator.recover()
                if self._searching is not None:
                    self._simulator.snapshots.stand_by()

    def collect_rollouts(
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: RolloutBuffer, n_rollout_steps: int
    ) -> bool:
        """Fill the buffer with trunk and branch transitions. Returns False if a callback stopped training."""
        assert isinstance(rollout_buffer, TreeRolloutBuffer)
        self.policy.set_training_mode(False)
        rollout_buffer.reset()
        self._imitation = None
        if self.use_sde:
            self.policy.reset_noise(env.num_envs)
        callback.on_rollout_start()
        callback.update_locals(locals())

        simulator = self._simulator_for(env)
        if self.strategy is not None:
            self._check_env(simulator)
        while True:
            try:
                is_full = self._collect(simulator, callback, rollout_buffer, n_rollout_steps)
                break
            except SnapshotError as fault:
                self._discard_rollout(simulator, rollout_buffer, fault)
        if self._searching is not None and self._searching.holds_states:
            simulator.snapshots.stand_by()
        if is_full:
            callback.on_rollout_end()
        return is_full

    def _check_env(self, simulator: Simulator) -> None:
        observations, self._last_obs = self._last_obs, None  # If the check fails, the next learn() resets the env.
        simulator.check()
        self._last_obs = observations
        if simulator.snapshots.needs_reset:
            self._announce(f"TTPO checked the env: {simulator.check().reason}")
            self._reset_env(simulator)

    def _reset_env(self, simulator: Simulator) -> None:
        self._last_obs = simulator.env.reset()  # type: ignore[assignment]
        self._last_episode_starts = np.ones(simulator.env.num_envs, dtype=bool)

    def _collect(self, simulator: Simulator, callback: BaseCallback, buffer: TreeRolloutBuffer, steps: int) -> bool:
        engine = self._choose_engine()
        if (is_fast := isinstance(engine, CompiledEngine)) and needs_compiling():
            self._announce("TTPO compiles its fast path, which takes about 10 seconds. Later runs load it from a cache")
        search = self._begin_search(simulator, buffer)
        simulator.take_over(self._last_obs, may_compile=is_fast)
        collector = SingleEnvCollector if fits_single_env_loop(self, engine, simulator.env, callback) else Collector
        if not collector(self, engine, simulator, search, callback, buffer).collect(steps):
            return False
        if not isinstance(search, NoSearch):
            costs = self._cost_reporter.end_rollout(simulator.snapshots, self, self._announce)
            report = search.strategy.end_rollout()
            for segment, baseline in report.baselines:
                buffer.advantages[segment.first_row : segment.first_row + len(segment), segment.env] -= baseline
            if report.imitate is not None:
                self._imitation = prepare_imitation(report.imitate, simulator, self._choose_engine(), self.policy)
            record_search(self, buffer, replace(report, figures={**report.figures, **costs}))
        return True

    def _discard_rollout(self, simulator: Simulator, buffer: TreeRolloutBuffer, fault: SnapshotError) -> None:
        """A restore was inexact. Any step since may be wrong, on the trunks too, so none of this rollout is used."""
        if self._searching is None:
            raise fault
        self._last_obs, steps = None, buffer.pos * buffer.n_envs
        buffer.reset()
        self._searching.forget_steps()
        remedy = simulator.snapshots.repair(fault)
        cause = str(fault).partition("\n")[0]
        advise(f"{cause} TTPO has discarded the last {steps} steps, and now {remedy}.", SnapshotWarning)
        self._reset_env(simulator)

    def _simulator_for(self, env: VecEnv) -> Simulator:
        if self._simulator is None or self._simulator.env is not env:
            if self._simulator is not None:
                self._simulator.close()
            self._simulator, self._searching = Simulator(env), None
            self._search_rng = np.random.default_rng(self.seed)
        if self._searching is not None and self._simulator.snapshots.has_lost_the_env:
            self._searching = None
            self._simulator.close()
        return self._simulator

    def _begin_search(self, simulator: Simulator, buffer: TreeRolloutBuffer) -> Search:
        assert self._last_episode_starts is not None
        if (strategy := self.strategy) is None:
            return NoSearch(self._last_episode_starts)
        snapshots = simulator.snapshots
        task = Task(
            n_envs=buffer.n_envs,
            n_steps=buffer.buffer_size,
            num_timesteps=self.num_timesteps,
            observation_space=(simulator.normalizer.venv if simulator.normalizer else simulator.env).observation_space,
            action_space=self.action_space,
            scale_rewards=simulator.scale_rewards,
            gamma=buffer.gamma,
            gae_lambda=buffer.gae_lambda,
            check=simulator.check(),
            rng=self._search_rng,
            announce=self._announce,
            has_time=snapshots.has_time,
            can_save=snapshots.can_save,
            memory_share=snapshots.memory_share,
        )
        if strategy is not self._searching:
            strategy.forget_states()
            self._searching = strategy
        strategy.begin_rollout(task)
        luck_seed = int(self._search_rng.integers(2**31)) if strategy.repeats_luck else None
        allowance, max_bytes = allowance_of(self, strategy.extra_time), self.max_snapshot_megabytes * 2**20
        snapshots.begin_rollout(allowance, max_bytes, luck_seed)
        self.active_backup = buffer.backup = strategy.backup
        buffer.branch_weighting = strategy.branch_weighting
        noise = SdeNoise(self.policy.action_dist if self.use_sde else None, buffer.n_envs)  # type: ignore[arg-type]
        return Search(strategy, simulator, buffer, noise, self._last_episode_starts)

    def _action_masks(self) -> np.ndarray | None:
        return None

    def _choose_engine(self) -> Engine:
        """Asked before every rollout and update, since a callback may add a hook or freeze a layer at any time."""
        reason = why_not_fast(self, self.fast_mlp) if self.fast_mlp else "fast_mlp=False"
        if reason is not None and self.fast_mlp is True:
            raise ValueError(f"fast_mlp=True cannot be honoured: {reason}. Use fast_mlp='auto' to train in torch.")
        self.torch_path_reason = reason
        if reason is not None:
            self._announce(f"TTPO runs on the torch path: {reason}")
            self._engine = TorchEngine(self.policy, self._is_maskable)
        else:
            self._announce("TTPO runs on the fast MLP path (compiled): the policy is a standard MLP on the CPU")
            if not (isinstance(self._engine, CompiledEngine) and self._engine.serves(self.policy)):
                self._engine = CompiledEngine(self.policy)
        return self._engine

    def _announce(self, message: str) -> None:
        if message not in self._announced and hasattr(self, "_logger"):
            self._announced.add(message)
            self.logger.info(message)
