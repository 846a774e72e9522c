"""The drop-in for SB3's ``PPO``."""

from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from typing_extensions import Self

from sb3_ttpo.algorithm import TreeSearchAlgorithm
from sb3_ttpo.choice import fills_in_search
from sb3_ttpo.engines import CompiledEngine
from sb3_ttpo.strategies import Strategy


class TTPO(TreeSearchAlgorithm, PPO):
    """PPO that can return to earlier states of an episode, with a search that suits the task.

    It takes every argument of SB3's ``PPO``, with the same defaults and meaning, and the keyword arguments below.
    ``env`` may also be a Gymnasium vector env, and ``device="auto"`` keeps a small MLP on the CPU, where it is faster.
    By default it runs the paper's search. Where reward is rare it explores instead, where an env is noisy it tries
    pairs, and where an env can't be restored it is PPO. ``model.active_search`` says which runs.

    ```python
    from sb3_ttpo import TTPO

    model = TTPO("MlpPolicy", "CartPole-v1").learn(10_000)
    ```

    :param search: ``"auto"``, ``"paper"``, ``"explore"``, ``"pairs"``, ``"peak"``, ``"off"``, or a ``Strategy``. The
        next seven arguments set the paper's search, under ``"auto"`` too. ``"peak"`` has its own defaults for them.
    :param max_searches: the most branches per episode, the paper's S_max. 0 is PPO and needs no snapshots.
    :param branch_horizon: the most steps in a branch, which is then bootstrapped. With it, running episodes are
        searched too, and ``max_searches`` counts per so many steps. None runs each branch to the episode's end.
    :param length_penalty: the exponent xi, from 0 to 1. Larger values favour short retries. ``"peak"`` ignores it.
    :param backup: how a fork passes advantages to the steps before it: ``"max"``, ``"mean"``, ``"none"``, or
        ``"auto"`` for max if the env proves deterministic and mean otherwise
    :param search_baseline: the score that an episode must exceed to be searched: ``"zero"``, a number, or ``"mean"``
        for the mean score of this rollout's episodes
    :param branch_selection: where to branch: the paper's ``"performance_difference"``, its controls ``"random"`` and
        ``"midpoint"``, or ``"peak"`` for the state of highest value, in episodes that rose to it and then fell
    :param branch_weighting: True shares a fork's weight among its children, as the paper does. False gives every
        transition weight 1.
    :param pessimistic_vf_clip: with ``clip_range_vf``, take the larger of the clipped and unclipped value errors,
        as the paper does
    :param fast_mlp: run a standard MLP policy in compiled code. ``"auto"`` does so where it can and is faster; True
        refuses a set-up that it cannot serve; False always uses torch.
    :param snapshot_allowance: multiplies the work that snapshots may take before search does less. ``math.inf`` lifts
        the limit.
    :param max_snapshot_megabytes: the most memory for snapshots, over all envs
    """

    @fills_in_search
    def __init__(
        self,
        policy: str | type[ActorCriticPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule = 3e-4,
        n_steps: int = 2048,
        batch_size: int = 64,
        n_epochs: int = 10,
        gamma: float = 0.99,
        gae_lambda: float = 0.95,
        clip_range: float | Schedule = 0.2,
        clip_range_vf: float | Schedule | None = None,
        normalize_advantage: bool = True,
        ent_coef: float = 0.0,
        vf_coef: float = 0.5,
        max_grad_norm: float = 0.5,
        use_sde: bool = False,
        sde_sample_freq: int = -1,
        rollout_buffer_class: type[RolloutBuffer] | None = None,
        rollout_buffer_kwargs: dict[str, Any] | None = None,
        target_kl: float | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
        *,
        search: str | Strategy = "auto",
        max_searches: int = 1,
        branch_horizon: int | None = None,
        length_penalty: float = 0.6,
        backup: str = "auto",
        search_baseline: str | float = "mean",
        branch_selection: str = "performance_difference",
        branch_weighting: bool = True,
        pessimistic_vf_clip: bool = False,
        fast_mlp: bool | str = "auto",
        snapshot_allowance: float = 1.0,
        max_snapshot_megabytes: float = 1024,
    ):
        super().__init__(
            policy,
            env,
            learning_rate=learning_rate,
            n_steps=n_steps,
            batch_size=batch_size,
            n_epochs=n_epochs,
            gamma=gamma,
            gae_lambda=gae_lambda,
            clip_range=clip_range,
            clip_range_vf=clip_range_vf,
            normalize_advantage=normalize_advantage,
            ent_coef=ent_coef,
            vf_coef=vf_coef,
            max_grad_norm=max_grad_norm,
            use_sde=use_sde,
            sde_sample_freq=sde_sample_freq,
            rollout_buffer_class=rollout_buffer_class,
            rollout_buffer_kwargs=rollout_buffer_kwargs,
            target_kl=target_kl,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=_init_setup_model,
            search=search,
            max_searches=max_searches,
            branch_horizon=branch_horizon,
            length_penalty=length_penalty,
            backup=backup,
            search_baseline=search_baseline,
            branch_selection=branch_selection,
            branch_weighting=branch_weighting,
            pessimistic_vf_clip=pessimistic_vf_clip,
            fast_mlp=fast_mlp,
            snapshot_allowance=snapshot_allowance,
            max_snapshot_megabytes=max_snapshot_megabytes,
        )

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        """As ``PPO.predict``, and several times as fast for one observation of a standard MLP."""
        is_fast = self.fast_mlp and isinstance(self._engine, CompiledEngine) and self._engine.serves(self.policy)
        if is_fast and (action := self._engine.predict(observation, deterministic)) is not None:  # type: ignore[union-attr]
            return action, state
        return super().predict(observation, state, episode_start, deterministic)

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 1,
        tb_log_name: str = "TTPO",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train as ``PPO.learn`` does. Branch steps count towards ``total_timesteps``."""
        with self._releasing_env():
            return super().learn(
                total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
            )
