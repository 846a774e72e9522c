"""Remember a cue along a corridor whose end a random policy never reaches."""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_ttpo.recurrent import RecurrentTTPO

NORTH, SOUTH, EAST, WEST = range(4)
SETTINGS: dict[str, Any] = {
    "n_steps": 64,
    "batch_size": 256,
    "learning_rate": lambda left: 1e-3 * left,
    "ent_coef": 0.01,
}


class TMaze(gym.Env):
    """After Bakker (2001). The first observation says which way to turn at the end. Only the right turn pays.

    An observation flags the cue north, the cue south, the corridor or the junction. There are ten steps to spare.
    """

    observation_space = gym.spaces.Box(0, 1, (4,))
    action_space = gym.spaces.Discrete(4)

    def __init__(self, length: int = 20):
        self.length = length

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        self.cue, self.place, self.time = int(self.np_random.integers(2)), 0, 0
        return np.eye(4, dtype=np.float32)[self.cue], {}

    def step(self, action: Any) -> Any:
        has_turned = self.place == self.length and action in (NORTH, SOUTH)
        self.place = min(max(self.place + int(action == EAST) - int(action == WEST), 0), self.length)
        self.time += 1
        observation = np.eye(4, dtype=np.float32)[2 + (self.place == self.length)]
        return observation, float(has_turned and action == self.cue), has_turned, self.time == self.length + 10, {}


def open_forget_gates(model: Any) -> Any:
    """Torch starts them half shut, and then hardly any gradient gets back through 20 steps."""
    for lstm in (model.policy.lstm_actor, model.policy.lstm_critic):
        lstm.bias_hh_l0.data[lstm.hidden_size : 2 * lstm.hidden_size] += 3
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300_000)
    steps, sizes = parser.parse_args().steps, {"lstm_hidden_size": 64}
    for search in ("off", "auto"):
        env = make_vec_env(TMaze, 8, seed=0)
        model = RecurrentTTPO("MlpLstmPolicy", env, policy_kwargs=sizes, search=search, seed=0, **SETTINGS)
        open_forget_gates(model).learn(steps)
        success, _ = evaluate_policy(model, make_vec_env(TMaze, 10, seed=100), 100, deterministic=False)
        print(f"Right turns with search={search!r}: {success:.0%}")


if __name__ == "__main__":
    main()
