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
from sb3_ttpo.collect.callbacks import with_children
from sb3_ttpo.collect.costs import CostReporter, allowance_of
from sb3_ttpo.collect.loop import Collector
from sb3_ttpo.collect.sde_noise import SdeNoise
from sb3_ttpo.collect.search import NoSearch, Search
from sb3_ttpo.collect.single_env import SingleEnvCollector, fits_single_env_loop
from sb3_ttpo.engines import CompiledEngine, Engine, Imitation, TorchEngine, why_not_fast
from sb3_ttpo.engines.compiled.engine import needs_compiling
from sb3_ttpo.imitation import prepare_imitation
from sb3_ttpo.logs import record_search
from sb3_ttpo.sim.errors import SnapshotError, SnapshotWarning
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.sim.verify import SnapshotReport
from sb3_ttpo.strategies import Strategy, Task
from sb3_ttpo.strategies.auto import Auto
from ttpo_core.advice import advise

_UNTESTED = SnapshotReport(True, "it has not been tested yet")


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
    _unrestorable: VecEnv | None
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
        if (simulator := self._simulator) is not None and simulator.is_attached:
            try:
                with suppress(EOFError, OSError):  # A worker has died, which has been reported.
                    simulator.lend()
            finally:
                simulator.detach()

    def _recover_from(self, error: BaseException) -> None:
        """Ctrl-C can come at any line, so whatever it caught half-way is finished or built anew."""
        self._engine = None
        frames = [frame for frame, _ in walk_tb(error.__traceback__)]
        if self._searching is not None and any(frame.f_locals.get("self") is self._searching for frame in frames):
            self._searching = None
        if self._simulator is not None:
            with suppress(Exception):  # The error that ended training is the one to report.
                self._simulator.recover()
                if self._simulator.has_lost_a_trunk():
                    self._last_obs = None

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

        self._follow(env)
        self._check_env(env)
        try:
            is_full = self._collect(env, callback, rollout_buffer, n_rollout_steps)
        except SnapshotError as fault:  # Any step since the last restore is in doubt, so none of this rollout is used.
            self._give_up(env, fault)
            rollout_buffer.reset()
            is_full = self._collect(env, callback, rollout_buffer, n_rollout_steps)
        if self._strategy_for(env) is not None:
            with self._unless_unrestorable(env) as simulator:
                simulator.lend()
                simulator.stack.raise_fault()
        if is_full:
            callback.on_rollout_end()
        return is_full

    def _strategy_for(self, env: VecEnv) -> Strategy | None:
        strategy = self.strategy
        return None if isinstance(strategy, Auto) and env is self._unrestorable else strategy

    def _follow(self, env: VecEnv) -> None:
        """Watch the env from here on, and find out whether others have changed it since we last had it."""
        if (strategy := self._strategy_for(env)) is not None:
            with self._unless_unrestorable(env) as simulator:
                if not simulator.is_attached and not simulator.attach(self._max_bytes, isinstance(strategy, Auto)):
                    self._searching = None
                if (edit := simulator.take_back()) is not None:
                    self._searching = None
                    self._cost_reporter.note_edit(edit)

    def _check_env(self, env: VecEnv) -> None:
        if (strategy := self._strategy_for(env)) is not None:
            with self._unless_unrestorable(env) as simulator:
                simulator.check(after_watching=isinstance(strategy, Auto))
                if simulator.has_lost_a_trunk():
                    self._reset_env(simulator)

    @property
    def _max_bytes(self) -> float:
        return self.max_snapshot_megabytes * 2**20

    @contextmanager
    def _unless_unrestorable(self, env: VecEnv) -> Iterator[Simulator]:
        try:
            yield self._simulator_for(env)
        except SnapshotError as fault:
            self._give_up(env, fault)

    def _give_up(self, env: VecEnv, fault: SnapshotError) -> None:
        """The default goes on as PPO. A search that the user has named is refused."""
        simulator = self._simulator_for(env)
        simulator.recover()
        is_lost = simulator.has_lost_a_trunk()
        simulator.detach()
        self._simulator = self._searching = self._imitation = None
        if not isinstance(self.strategy, Auto):
            self._last_obs = None if is_lost else self._last_obs
            raise fault
        self._unrestorable = env
        advise(f"TTPO trains as plain PPO, without search. {fault}", SnapshotWarning)
        if is_lost or (self._last_obs is None and simulator.observations is not None):
            self._reset_env(simulator)

    def _reset_env(self, simulator: Simulator) -> None:
        self._last_obs = simulator.env.reset()  # type: ignore[assignment]
        self._last_episode_starts = np.ones(simulator.env.num_envs, dtype=bool)

    def _collect(self, env: VecEnv, callback: BaseCallback, buffer: TreeRolloutBuffer, steps: int) -> bool:
        simulator = self._simulator_for(env)
        engine = self._choose_engine()
        if (is_fast := isinstance(engine, CompiledEngine)) and needs_compiling():
            self._announce("TTPO compiles its fast path, which takes about 10 seconds. Later runs load it from a cache")
        search = self._begin_search(simulator, buffer)
        simulator.take_over(self._last_obs, may_compile=is_fast)
        if search.is_active:
            simulator.expect_callbacks(with_children(callback))
        cls = SingleEnvCollector if fits_single_env_loop(self, engine, env, callback) else Collector
        collector = cls(self, engine, simulator, search, callback, buffer)
        if not collector.collect(steps):
            return False
        if collector.edit is not None:
            self._cost_reporter.note_edit(collector.edit)
        if search.is_active:
            costs = self._cost_reporter.end_rollout(simulator, self)
            report = search.strategy.end_rollout()
            for segment, baseline in report.baselines:
                buffer.advantages[segment.first_row : segment.first_row + len(segment), segment.env] -= baseline
            if report.imitate is not None:
                self._imitation = prepare_imitation(report.imitate, simulator, self._choose_engine(), self.policy)
            record_search(self, buffer, replace(report, figures={**report.figures, **costs}))
        return True

    def _simulator_for(self, env: VecEnv) -> Simulator:
        if self._simulator is None or self._simulator.env is not env:
            self._release_env()
            self._simulator, self._searching = Simulator(env), None
            self._search_rng = np.random.default_rng(self.seed)
        return self._simulator

    def _begin_search(self, simulator: Simulator, buffer: TreeRolloutBuffer) -> Search:
        assert self._last_episode_starts is not None
        if (strategy := self._strategy_for(simulator.env)) is None:
            return NoSearch(self._last_episode_starts)
        task = Task(
            n_envs=buffer.n_envs,
            n_steps=buffer.buffer_size,
            num_timesteps=self.num_timesteps,
            observation_space=(simulator.normalizer.venv if simulator.normalizer else simulator.env).observation_space,
            action_space=self.action_space,
            scale_rewards=simulator.scale_rewards,
            gamma=buffer.gamma,
            gae_lambda=buffer.gae_lambda,
            check=simulator.report or _UNTESTED,
            rng=self._search_rng,
            announce=self._announce,
            has_time=simulator.has_time,
            can_save=simulator.can_save,
            memory_share=simulator.memory_share,
        )
        if strategy is not self._searching:
            strategy.forget_states()
            self._searching = strategy
        strategy.begin_rollout(task)
        luck_seed = int(self._search_rng.integers(2**31)) if strategy.repeats_luck else None
        simulator.begin_rollout(allowance_of(self, strategy.extra_time), self._max_bytes, luck_seed)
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
