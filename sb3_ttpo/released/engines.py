"""``sb3_ttpo.fast`` and ``sb3_ttpo.engine`` as first released, when an engine remembered its last action."""

from typing import Any

import numpy as np
import torch as th

from sb3_ttpo import engines
from sb3_ttpo.collect.stepping import make_stepper
from sb3_ttpo.engines import Engine, Epoch, Objective, why_not_fast
from sb3_ttpo.observations import Observations

__all__ = ["Engine", "Epoch", "NumpyEngine", "Objective", "Observations", "TorchEngine", "make_stepper", "why_not_fast"]


def _remembering(engine: Any) -> type:
    class Remembering(engine):
        def act(self, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
            self._observations, self._act = observations, super().act(observations)
            return self._act.actions, self._act.values

        def step_locals(self) -> dict[str, Any]:
            return super().step_locals(self._observations, self._act)

        def store(self, buffer: Any, observations: Observations, rewards: np.ndarray, episode_starts: Any) -> None:
            super().store(buffer, observations, self._act, rewards, episode_starts)

        def values(self, observations: Observations) -> th.Tensor:
            return th.as_tensor(super().values(observations)[:, None], device=self.policy.device)

    return Remembering


NumpyEngine, TorchEngine = _remembering(engines.CompiledEngine), _remembering(engines.TorchEngine)
