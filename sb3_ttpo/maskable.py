"""The drop-in for sb3-contrib's ``MaskablePPO``."""

from typing import NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback, TensorDict
from stable_baselines3.common.vec_env import VecEnv
from typing_extensions import Self

from sb3_ttpo.algorithm import TreeSearchAlgorithm
from sb3_ttpo.buffers import TreeRolloutBuffer
from ttpo_core.extras import require

require("contrib", "sb3_contrib")

from sb3_contrib import MaskablePPO  # noqa: E402
from sb3_contrib.common.maskable.buffers import MaskableDictRolloutBuffer, MaskableRolloutBuffer  # noqa: E402
from sb3_contrib.common.maskable.utils import is_masking_supported  # noqa: E402


class MaskableTreeRolloutBufferSamples(NamedTuple):
    observations: th.Tensor | TensorDict
    actions: th.Tensor
    old_values: th.Tensor
    old_log_prob: th.Tensor
    advantages: th.Tensor
    returns: th.Tensor
    action_masks: th.Tensor
    weights: th.Tensor


class MaskableTreeRolloutBuffer(TreeRolloutBuffer, MaskableRolloutBuffer):
    """``TreeRolloutBuffer`` with action masks."""

    samples_class = MaskableTreeRolloutBufferSamples


class MaskableDictTreeRolloutBuffer(TreeRolloutBuffer, MaskableDictRolloutBuffer):
    """``DictTreeRolloutBuffer`` with action masks."""

    samples_class = MaskableTreeRolloutBufferSamples


class MaskableTTPO(TreeSearchAlgorithm, MaskablePPO):  # type: ignore[misc]
    """``MaskablePPO`` with tree search. It takes that class's arguments and the keyword arguments of ``TTPO``."""

    tree_buffer_class = MaskableTreeRolloutBuffer
    dict_tree_buffer_class = MaskableDictTreeRolloutBuffer
    _is_maskable = True

    def learn(  # type: ignore[override]
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 1,
        tb_log_name: str = "MaskableTTPO",
        reset_num_timesteps: bool = True,
        use_masking: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train as ``MaskablePPO.learn`` does. Branch steps count towards ``total_timesteps``."""
        with self._releasing_env():
            return MaskablePPO.learn(
                self,
                total_timesteps,
                callback,
                log_interval,
                tb_log_name,
                reset_num_timesteps,
                use_masking,
                progress_bar,
            )

    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        rollout_buffer: RolloutBuffer,
        n_rollout_steps: int,
        use_masking: bool = True,
    ) -> bool:
        if use_masking and not is_masking_supported(env):
            raise ValueError(
                "The env has no action_masks() method. Add one, wrap the env in sb3-contrib's ActionMasker, "
                "or call learn(use_masking=False)."
            )
        # They are asked for just before each action, so the masks are those of a restored state too.
        self._action_masks = (lambda: np.array(env.env_method("action_masks"))) if use_masking else None
        callback.update_locals({"use_masking": use_masking})
        return super().collect_rollouts(env, callback, rollout_buffer, n_rollout_steps)
