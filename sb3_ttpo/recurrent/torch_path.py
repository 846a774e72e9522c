"""The ``Engine`` that serves every recurrent policy."""

from typing import Any

import numpy as np
import torch as th
from sb3_contrib.common.recurrent.buffers import create_sequencers
from sb3_contrib.common.recurrent.type_aliases import RNNStates
from stable_baselines3.common.utils import obs_as_tensor

from sb3_ttpo.engines import Act, Imitation, Objective, TorchEngine
from sb3_ttpo.observations import Observations, count_of, map_arrays


def to_states(memory: np.ndarray, device: th.device) -> RNNStates:
    """From the layout of `PolicyState.memory` to sb3-contrib's."""
    return RNNStates(*map(tuple, th.as_tensor(np.ascontiguousarray(memory.transpose(1, 2, 3, 0, 4)), device=device)))


def to_memory(states: RNNStates) -> np.ndarray:
    return np.array([[each.detach().cpu().numpy() for each in net] for net in states]).transpose(3, 0, 1, 2, 4).copy()


def policy_inputs(policy: Any, memory: np.ndarray, length: int = 1) -> tuple[RNNStates, th.Tensor]:
    """The states and ``episode_starts`` of sequences of one length, which start from these memories."""
    starts = th.zeros(len(memory), length)
    starts[:, 0] = th.as_tensor(~memory.reshape(len(memory), -1).any(axis=1))
    return to_states(memory, policy.device), _if_needed(policy, starts.flatten().to(policy.device))


def _if_needed(policy: Any, starts: th.Tensor) -> th.Tensor:
    """sb3-contrib's own policies only zero a state with them, in a slow loop. Ours are zero already."""
    return 0 * starts if type(policy).__module__.startswith("sb3_contrib.") else starts


class RecurrentTorchEngine(TorchEngine):
    """It pads sequences to one length, as ``RecurrentPPO`` does."""

    policy: Any

    def act(self, observations: Observations, masks: np.ndarray | None = None, memory: Any = None) -> Act:
        obs_tensor, (states, starts) = (
            obs_as_tensor(observations, self.policy.device),
            policy_inputs(self.policy, memory),
        )
        with th.no_grad():
            actions, values, log_probs, after = self.policy(obs_tensor, states, starts)
        extras = {"obs_tensor": obs_tensor, "values": values, "log_probs": log_probs}, {"lstm_states": states}
        return Act(actions.cpu().numpy(), values.cpu().numpy().ravel(), extras, to_memory(after))

    def _values(self, observations: Any, memory: Any) -> np.ndarray:
        states, starts = policy_inputs(self.policy, memory)
        with th.no_grad():
            return self.policy.predict_values(observations, states.vf, starts).cpu().numpy().ravel()

    def unroll(self, observations: Observations, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = policy_inputs(self.policy, memory, count_of(observations))
        with th.no_grad():
            _, values, _, after = self.policy(obs_as_tensor(observations, self.policy.device), *inputs, True)
        return values.cpu().numpy().ravel(), to_memory(after)

    def _imitate(self, imitation: Imitation, rows: np.ndarray) -> th.Tensor:
        assert imitation.episodes is not None
        is_first, memories = imitation.episodes.sequences(rows, len(rows))
        _, pad, _ = create_sequencers(is_first, is_first, self.policy.device)
        observations = map_arrays(lambda array: pad(array[rows]).flatten(0, 1), imitation.observations)
        is_real, is_imitated = (pad(each) for each in (np.ones(len(rows), bool), imitation.episodes.is_imitated[rows]))
        inputs = policy_inputs(self.policy, memories, is_real.shape[1])
        log_probs = self._evaluate(observations, pad(imitation.actions[rows]).flatten(0, 1), None, *inputs)[1]
        return (log_probs * is_imitated.flatten())[is_real.flatten()]

    def loss(self, batch: Any, objective: Objective) -> tuple[th.Tensor, th.Tensor]:
        starts, is_real = _if_needed(self.policy, batch.episode_starts), batch.mask > 0
        outputs = self._evaluate(batch.observations, batch.actions, None, batch.lstm_states, starts)
        names = ("old_values", "old_log_prob", "advantages", "returns", "weights")
        batch = batch._replace(**{name: getattr(batch, name)[is_real] for name in names})
        return self._loss(batch, objective, *(None if each is None else each[is_real] for each in outputs))  # type: ignore[arg-type]
