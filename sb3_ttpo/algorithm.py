"""Collecting trees and learning from them: all that ``TTPO`` and ``MaskableTTPO`` share."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from traceback import walk_tb
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.arguments import check_arguments, refuse_recurrent
from sb3_ttpo.buffers import DictTreeRolloutBuffer, TreeRolloutBuffer, with_trees
from sb3_ttpo.choice import SearchChoice, fills_in_search
from sb3_ttpo.collect.costs import CostReporter, SnapshotWarning, allowance_of
from sb3_ttpo.collect.loop import Collector
from sb3_ttpo.collect.sde_noise import SdeNoise
from sb3_ttpo.collect.search import NoSearch, Search
from sb3_ttpo.collect.simulator import Simulator
from sb3_ttpo.engines import CompiledEngine, Engine, Epoch, Imitation, Objective, TorchEngine, why_not_fast
from sb3_ttpo.engines.compiled.eligibility import would_be_faster_on_the_cpu
from sb3_ttpo.engines.compiled.engine import needs_compiling
from sb3_ttpo.imitation import prepare_imitation
from sb3_ttpo.logs import record_search, record_update
from sb3_ttpo.snapshots import SnapshotError
from sb3_ttpo.strategies import Strategy, Task
from ttpo_core.advice import advise


class TreeSearchAlgorithm(SearchChoice, OnPolicyAlgorithm):
    """Replaces the collector and the update of a PPO class, which comes after it among a subclass's bases."""

    tree_buffer_class: ClassVar[type[TreeRolloutBuffer]] = TreeRolloutBuffer
    dict_tree_buffer_class: ClassVar[type[TreeRolloutBuffer]] = DictTreeRolloutBuffer
    _is_maskable: ClassVar[bool] = False
    _has_advised_cpu = False

    rollout_buffer: TreeRolloutBuffer
    # Set by the PPO class.
    batch_size: Any
    n_epochs: int
    clip_range: Any
    clip_range_vf: Any
    normalize_advantage: bool
    target_kl: float | None

    @fills_in_search
    def __init__(
        self,
        policy: Any,
        env: GymEnv | str,
        *args: Any,
        search: str | Strategy = "auto",
        max_searches: int = 7,
        branch_horizon: int | None = None,
        length_penalty: float = 0.6,
        backup: str = "none",
        search_baseline: str | float = "zero",
        branch_selection: str = "peak",
        branch_weighting: bool = False,
        pessimistic_vf_clip: bool = False,
        fast_mlp: bool | str = "auto",
        snapshot_allowance: float = 1.0,
        max_snapshot_megabytes: float = 1024,
        **kwargs: Any,
    ):
        refuse_recurrent(policy)
        self.search = search
        self.max_searches = max_searches
        self.branch_horizon = branch_horizon
        self.length_penalty = length_penalty
        self.backup = backup
        self.search_baseline = search_baseline
        self.branch_selection = branch_selection
        self.branch_weighting = branch_weighting
        self.pessimistic_vf_clip = pessimistic_vf_clip
        self.fast_mlp = fast_mlp
        self.snapshot_allowance = snapshot_allowance
        self.max_snapshot_megabytes = max_snapshot_megabytes
        self.active_backup: str | None = None
        """The backup in use, once ``learn`` has looked at the env."""
        self.torch_path_reason: str | None = None
        """Why the networks run in torch, or None when they run on the fast path."""
        self._engine: Engine | None = None
        self._simulator: Simulator | None = None
        self._searching: Strategy | None = None  # the strategy whose checkpoints belong to that simulator
        self._imitation: Imitation | None = None
        self._announced: set[str] = set()
        self._cost_reporter = CostReporter()
        super().__init__(policy, env, *args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        # A zip names no class of ours, so that PPO.load opens it anywhere.
        ours = [
            "active_backup",
            "torch_path_reason",
            "_engine",
            "_simulator",
            "_searching",
            "_search_rng",
            "_announced",
        ]
        return [*super()._excluded_save_params(), *ours, "_imitation", "_cost_reporter", "_has_advised_cpu"]

    def _setup_model(self) -> None:
        check_arguments(self)
        self._check_search()
        refuse_recurrent(self.policy_class)
        is_dict = isinstance(self.observation_space, spaces.Dict)
        tree_class = self.dict_tree_buffer_class if is_dict else self.tree_buffer_class
        if self.rollout_buffer_class is tree_class:
            self.rollout_buffer_class = None
        super()._setup_model()
        assert self.rollout_buffer_class is not None
        self.rollout_buffer = with_trees(self.rollout_buffer_class, tree_class, self.max_searches > 0)(
            self.n_steps,
            self.observation_space,
            self.action_space,
            device=self.device,
            gamma=self.gamma,
            gae_lambda=self.gae_lambda,
            n_envs=self.n_envs,
            **self.rollout_buffer_kwargs,
        )
        self._engine = None
        self._choose_engine()

    def _setup_learn(self, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        check_arguments(self)
        self._check_search()
        self._announced.clear()
        if self.fast_mlp and not self._has_advised_cpu and would_be_faster_on_the_cpu(self):
            self._has_advised_cpu = True
            advise(
                f"This policy is small, so TTPO trains it several times faster with device='cpu' than on {self.device}."
            )
        if self.strategy is not None and self.env is not None:
            snapshots = self._simulator_for(self.env).snapshots
            if self._searching is not None and self._searching.holds_states:  # The snapshots have stayed open.
                snapshots.accept_edits()
            if snapshots.needs_reset:
                self._last_obs = None
        return super()._setup_learn(*args, **kwargs)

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
        if not Collector(self, engine, simulator, search, callback, buffer).collect(steps):
            return False
        if not isinstance(search, NoSearch):
            costs = self._cost_reporter.end_rollout(simulator.snapshots, self, self._announce)
            report = search.strategy.end_rollout()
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
        allowance, max_bytes = allowance_of(self, strategy.extra_time), self.max_snapshot_megabytes * 2**20
        for guard in snapshots.guards:
            guard.begin_rollout(allowance, max_bytes / buffer.n_envs)
        self.active_backup = buffer.backup = strategy.backup
        buffer.branch_weighting = strategy.branch_weighting
        noise = SdeNoise(self.policy.action_dist if self.use_sde else None, buffer.n_envs)  # type: ignore[arg-type]
        return Search(strategy, simulator, buffer, noise, self._last_episode_starts)

    def _action_masks(self) -> np.ndarray | None:
        return None

    def train(self) -> None:
        """Update the policy on the trees in the buffer: PPO's update, with each transition's branch weight."""
        if not self.rollout_buffer.trained.any():
            return
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        progress = self._current_progress_remaining
        objective = Objective(
            batch_size=self.batch_size or self.n_steps * self.n_envs,
            clip_range=float(self.clip_range(progress)),
            clip_range_vf=None if self.clip_range_vf is None else float(self.clip_range_vf(progress)),
            pessimistic_vf_clip=self.pessimistic_vf_clip,
            normalize_advantage=self.normalize_advantage,
            ent_coef=float(self.ent_coef),
            vf_coef=float(self.vf_coef),
            max_grad_norm=float(self.max_grad_norm),
            max_kl=None if self.target_kl is None else 1.5 * self.target_kl,
            imitation=self._imitation,
        )
        engine = self._choose_engine()
        epochs: list[Epoch] = []
        for number in range(self.n_epochs):
            epochs.append(engine.train_epoch(self.rollout_buffer, objective))
            self._n_updates += 1
            if epochs[-1].stopped_early:
                if self.verbose >= 1:
                    print(f"Epoch {number} ended the update early: KL {epochs[-1].approx_kl[-1]:.2f} passed target_kl")
                break
        record_update(self, epochs, objective)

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
