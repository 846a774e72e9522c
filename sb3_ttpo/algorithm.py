"""Collecting trees and learning from them: all that ``TTPO`` and ``MaskableTTPO`` share."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.arguments import check_arguments, refuse_recurrent
from sb3_ttpo.buffers import DictTreeRolloutBuffer, TreeRolloutBuffer, with_trees
from sb3_ttpo.detours import Detours
from sb3_ttpo.engine import Engine, Epoch, Objective, TorchEngine
from sb3_ttpo.fast import NumpyEngine, make_stepper, why_not_fast
from sb3_ttpo.finite import check_observations, check_step
from sb3_ttpo.idle import IdleWatch
from sb3_ttpo.logs import record_update
from sb3_ttpo.searcher import Searcher
from ttpo_core import SearchSettings, search_metrics


class TreeSearchAlgorithm(OnPolicyAlgorithm):
    """Replaces the collector and the update of a PPO class, which comes after it among a subclass's bases."""

    tree_buffer_class: ClassVar[type[TreeRolloutBuffer]] = TreeRolloutBuffer
    dict_tree_buffer_class: ClassVar[type[TreeRolloutBuffer]] = DictTreeRolloutBuffer

    rollout_buffer: TreeRolloutBuffer
    # Set by the PPO class.
    batch_size: Any
    n_epochs: int
    clip_range: Any
    clip_range_vf: Any
    normalize_advantage: bool
    target_kl: float | None

    def __init__(
        self,
        policy: Any,
        env: GymEnv | str,
        *args: Any,
        max_searches: int = 7,
        branch_horizon: int | None = None,
        length_penalty: float = 0.6,
        backup: str = "none",
        search_baseline: str | float = "zero",
        branch_selection: str = "peak",
        branch_weighting: bool = False,
        pessimistic_vf_clip: bool = False,
        fast_mlp: bool | str = "auto",
        **kwargs: Any,
    ):
        refuse_recurrent(policy)
        self.max_searches = max_searches
        self.branch_horizon = branch_horizon
        self.length_penalty = length_penalty
        self.backup = backup
        self.search_baseline = search_baseline
        self.branch_selection = branch_selection
        self.branch_weighting = branch_weighting
        self.pessimistic_vf_clip = pessimistic_vf_clip
        self.fast_mlp = fast_mlp
        self.active_backup: str | None = None
        """The backup in use, once ``learn`` has looked at the env."""
        self.torch_path_reason: str | None = None
        """Why the networks run in torch, or None when they run on the fast path."""
        self._engine: Engine | None = None
        self._searcher: Searcher | None = None
        self._idle_watch = IdleWatch()
        self._announced: set[str] = set()
        super().__init__(policy, env, *args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        # A zip names no class of ours, so that PPO.load opens it anywhere.
        ours = ["active_backup", "torch_path_reason", "_engine", "_searcher", "_idle_watch", "_announced"]
        return [*super()._excluded_save_params(), *ours]

    def _setup_model(self) -> None:
        check_arguments(self)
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
        self._announced.clear()
        if self.max_searches and self.env is not None and self._searcher_for(self.env).open().needs_reset:
            self._last_obs = None
        return super()._setup_learn(*args, **kwargs)

    @contextmanager
    def _releasing_env(self) -> Iterator[None]:
        """However ``learn`` ends, the env is the user's again."""
        try:
            yield
        finally:
            if self._searcher is not None:
                self._searcher.close()

    def collect_rollouts(
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: RolloutBuffer, n_rollout_steps: int
    ) -> bool:
        """Fill the buffer with trunk and branch transitions. Returns False if a callback stopped training."""
        assert isinstance(rollout_buffer, TreeRolloutBuffer)
        self.policy.set_training_mode(False)
        rollout_buffer.reset()
        if self.use_sde:
            self.policy.reset_noise(env.num_envs)
        callback.on_rollout_start()

        detours = self._plan_detours(env, rollout_buffer) if self.max_searches else None
        try:
            is_full = self._fill_buffer(env, callback, rollout_buffer, n_rollout_steps, detours)
        except BaseException:
            with suppress(Exception):  # The error that ended the rollout is the one to report.
                self._return_to_trunks(detours)
            raise
        self._return_to_trunks(detours)
        if is_full:
            if detours is not None:
                self._record_search(detours, rollout_buffer)
            callback.on_rollout_end()
        return is_full

    def _fill_buffer(
        self,
        env: VecEnv,
        callback: BaseCallback,
        rollout_buffer: TreeRolloutBuffer,
        n_rollout_steps: int,
        detours: Detours | None,
    ) -> bool:
        # Callbacks read these variables by name, so the names are PPO's.
        engine, step_env = self._choose_engine(), make_stepper(env)
        is_watched = type(callback) is not ConvertCallback or callback.callback is not None
        in_branch = np.zeros(env.num_envs, dtype=bool)
        for n_steps in range(n_rollout_steps):
            if self.use_sde and self.sde_sample_freq > 0 and n_steps % self.sde_sample_freq == 0:
                self.policy.reset_noise(env.num_envs)
            actor = engine
            actions, state_values = self._act(actor)
            if detours:
                detours.save_states(state_values)
                in_branch = detours.in_branch

            clipped_actions = self._fit_to_action_space(actions)
            new_obs, rewards, dones, infos = step_env(clipped_actions)
            self.num_timesteps += env.num_envs

            if is_watched:
                callback.update_locals(locals() | actor.step_locals())
                if not (detours.borrowing.on_step(callback) if detours else callback.on_step()):
                    if detours:  # PPO would go on from a stale observation, which no snapshot matches.
                        self._last_obs, self._last_episode_starts = new_obs, dones
                    return False
                if not engine.serves(self.policy):
                    engine = self._choose_engine()
            check_step("reward", rewards, self.num_timesteps)
            self._update_info_buffer(detours.trunk_infos(infos) if detours else infos, dones)

            ended = dones.nonzero()[0].tolist()
            for idx in ended:
                # A time limit is no failure. Unbootstrapped, it would look like one and draw the search.
                terminal_obs = infos[idx].get("terminal_observation")
                if terminal_obs is not None and infos[idx].get("TimeLimit.truncated", False):
                    rewards[idx] += self.gamma * engine.terminal_value(terminal_obs)
            if detours and detours.borrowing.was_borrowed:  # The running episodes are gone: end them likewise.
                rewards += self.gamma * ~dones * engine.values(new_obs).cpu().numpy().ravel()
                new_obs, dones, ended = detours.start_afresh(new_obs), np.ones_like(dones), []

            actor.store(rollout_buffer, self._last_obs, rewards, self._last_episode_starts)  # type: ignore[arg-type]
            self._last_obs, self._last_episode_starts = new_obs, dones
            if detours and (ended or detours.next_pause == rollout_buffer.pos) and not rollout_buffer.full:
                self._last_obs, self._last_episode_starts = detours.redirect(new_obs, dones, engine.values)

        check_observations(rollout_buffer.observations, self.num_timesteps, env_axis=1)
        n_steps, values = n_rollout_steps, engine.values(new_obs)
        rollout_buffer.compute_returns_and_advantage(last_values=values, dones=dones)
        callback.update_locals(actor.step_locals() | locals())
        return True

    def train(self) -> None:
        """Update the policy on the trees in the buffer: PPO's update, with each transition's branch weight."""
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

    def _fit_to_action_space(self, actions: np.ndarray) -> np.ndarray:
        if not isinstance(self.action_space, spaces.Box):
            return actions
        if self.policy.squash_output:
            return self.policy.unscale_action(actions)
        return np.minimum(np.maximum(actions, self.action_space.low), self.action_space.high)

    def _act(self, engine: Engine) -> tuple[np.ndarray, np.ndarray]:
        try:
            actions, values = engine.act(self._last_obs)
        except ValueError:  # torch refuses a NaN too, but without saying where it came from
            check_observations(self._last_obs, self.num_timesteps)
            raise
        check_step("value", values, self.num_timesteps, self._last_obs)
        return actions, values

    def _searcher_for(self, env: VecEnv) -> Searcher:
        if self._searcher is None or self._searcher.env is not env:
            if self._searcher is not None:
                self._searcher.close()
            self._searcher = Searcher(env, self.seed)
        return self._searcher

    def _plan_detours(self, env: VecEnv, buffer: TreeRolloutBuffer) -> Detours:
        searcher = self._searcher_for(env)
        report, self.active_backup = searcher.check(), self.backup
        if self.backup == "auto":
            self.active_backup = "max" if report.deterministic else "mean"
            self._announce(f"TTPO uses {self.active_backup} backup: {report.reason}")
        buffer.backup, buffer.branch_weighting = self.active_backup, self.branch_weighting
        settings = SearchSettings(
            gamma=buffer.gamma,
            gae_lambda=buffer.gae_lambda,
            backup=self.active_backup,
            max_searches=self.max_searches,
            length_penalty=self.length_penalty,
            selection=self.branch_selection,
            baseline=self.search_baseline,
            horizon=self.branch_horizon,
        )
        assert self._last_episode_starts is not None
        sde = self.policy.action_dist if self.use_sde else None
        return searcher.plan(settings, buffer, self._last_episode_starts, sde)

    def _return_to_trunks(self, detours: Detours | None) -> None:
        if detours is not None and self._last_episode_starts is not None:
            observations, self._last_obs = self._last_obs, None  # If this fails, the next learn() resets the env.
            self._last_obs, self._last_episode_starts = detours.return_to_trunks(
                observations, self._last_episode_starts
            )

    def _choose_engine(self) -> Engine:
        """Asked before every rollout and update, since a callback may add a hook or freeze a layer at any time."""
        reason = why_not_fast(self, self.fast_mlp) if self.fast_mlp else "fast_mlp=False"
        if reason is not None and self.fast_mlp is True:
            raise ValueError(f"fast_mlp=True cannot be honoured: {reason}. Use fast_mlp='auto' to train in torch.")
        self.torch_path_reason = reason
        if reason is not None:
            self._announce(f"TTPO runs on the torch path: {reason}")
            self._engine = self._make_torch_engine()
        else:
            self._announce("TTPO runs on the fast MLP path (NumPy): the policy is a standard MlpPolicy on the CPU")
            if not (isinstance(self._engine, NumpyEngine) and self._engine.serves(self.policy)):
                self._engine = NumpyEngine(self.policy)
        return self._engine

    def _make_torch_engine(self) -> TorchEngine:
        return TorchEngine(self.policy)

    def _announce(self, message: str) -> None:
        if message not in self._announced and hasattr(self, "_logger"):
            self._announced.add(message)
            self.logger.info(message)

    def _record_search(self, detours: Detours, buffer: TreeRolloutBuffer) -> None:
        assert self._searcher is not None
        metrics = search_metrics(buffer.trees, weighted=self.branch_weighting)
        for name, value in (metrics | self._searcher.replay_metrics()).items():
            self.logger.record(name, value)
        self.logger.record("search/backup", self.active_backup, exclude="tensorboard")
        self._idle_watch.observe(detours.forest, int(metrics["search/branches"]), self.n_steps)
