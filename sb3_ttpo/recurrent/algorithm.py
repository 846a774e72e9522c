"""``RecurrentTTPO``. The collector and the engines do the work; this class tells them the shape of the memory."""

from typing import Any

import torch as th
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.recurrent.type_aliases import RNNStates
from stable_baselines3.common.type_aliases import MaybeCallback
from typing_extensions import Self

from sb3_ttpo.algorithm import TreeSearchAlgorithm
from sb3_ttpo.recurrent.buffers import RecurrentDictTreeRolloutBuffer, RecurrentTreeRolloutBuffer
from sb3_ttpo.recurrent.torch_path import RecurrentTorchEngine, to_memory, to_states


class RecurrentTTPO(TreeSearchAlgorithm, RecurrentPPO):
    """``RecurrentPPO`` with tree search. It takes that class's arguments and the keyword arguments of ``TTPO``.

    ```python
    from sb3_ttpo.recurrent import RecurrentTTPO

    model = RecurrentTTPO("MlpLstmPolicy", "CartPole-v1").learn(5000)
    ```
    """

    tree_buffer_class = RecurrentTreeRolloutBuffer
    dict_tree_buffer_class = RecurrentDictTreeRolloutBuffer
    _is_recurrent = True
    _torch_engine = RecurrentTorchEngine

    @property  # type: ignore[override]
    def _last_lstm_states(self) -> RNNStates:
        """Where ``RecurrentPPO`` keeps the memory, and so where scripts look for it."""
        return to_states(self._policy_state.memory, self.device)

    @_last_lstm_states.setter
    def _last_lstm_states(self, states: RNNStates | None) -> None:
        if states is not None:
            self._policy_state.memory = to_memory(states)

    def _buffer_options(self) -> dict[str, Any]:
        layers, units = self._policy_state.memory.shape[-2:]
        return {"hidden_state_shape": (self.n_steps, layers, self.n_envs, units)}

    def _loop_variables(self, variables: dict[str, Any]) -> dict[str, Any]:
        starts = th.tensor(self._last_episode_starts, dtype=th.float32, device=self.device)
        return variables | {"lstm_states": self._last_lstm_states, "episode_starts": starts}

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 1,
        tb_log_name: str = "RecurrentTTPO",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train as ``RecurrentPPO.learn`` does. Branch steps count towards ``total_timesteps``."""
        with self._releasing_env():
            return super().learn(
                total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
            )
