"""Learning curves from scored copies of the policy, for tasks whose training episodes are too noisy to show one."""

from copy import deepcopy
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import set_random_seed

from benchmarks.control.scoring import EVAL_SEED_OFFSET, SampledPolicy, score
from benchmarks.control.suites import Run

STAGES = 10


class Stages(BaseCallback):
    """Keeps the policy and its normaliser as they stand after each tenth of the steps."""

    def __init__(self, run: Run):
        super().__init__()
        self._run, self._copies = run, list[Any]()

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        while self.model.num_timesteps * STAGES >= (len(self._copies) + 1) * self._run.steps:
            normalizer: Any = self.model.get_vec_normalize_env()
            self._copies.append(deepcopy((self.model.policy.state_dict(), normalizer.obs_rms)))

    def _on_training_end(self) -> None:
        self._on_rollout_start()

    def scores(self) -> np.ndarray:
        """All stages meet the same luck. Call it after training, since it seeds the global generators."""
        model: Any = self.model
        normalizer, scores = model.get_vec_normalize_env(), []
        for weights, statistics in self._copies:
            model.policy.load_state_dict(weights)
            normalizer.obs_rms = statistics
            set_random_seed(EVAL_SEED_OFFSET + self._run.seed)
            scores.append(score(SampledPolicy(model), self._run, model.get_env())[0])
        return np.array(scores)
