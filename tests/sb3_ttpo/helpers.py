"""Small envs and tools that the tests of TTPO share."""

from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import KVWriter, Logger

from sb3_ttpo import PAPER_SEARCH

SMALL = {"n_steps": 64, "batch_size": 32, "n_epochs": 2, "seed": 0}
EAGER = PAPER_SEARCH | {"max_searches": 3, "search_baseline": "zero"}
HORIZONS = pytest.mark.parametrize("horizon", [{"branch_horizon": None}, {"branch_horizon": 2}], ids=str)

VECTOR = spaces.Box(-1, 1, (3,))
ACTION_SPACES = {
    "box": spaces.Box(-1, 1, (2,)),
    "matrix": spaces.Box(-1, 1, (2, 2)),
    "discrete": spaces.Discrete(3),
    "multi_discrete": spaces.MultiDiscrete([2, 4]),
    "multi_binary": spaces.MultiBinary(3),
}
OBSERVATION_SPACES = {
    "matrix": spaces.Box(-1, 1, (2, 3), dtype=np.float64),
    "discrete": spaces.Discrete(5),
    "multi_discrete": spaces.MultiDiscrete([3, 4]),
    "multi_binary": spaces.MultiBinary([2, 2]),
    "image": spaces.Box(0, 255, (36, 36, 1), dtype=np.uint8),
    "dict": spaces.Dict(vector=VECTOR, choice=spaces.Discrete(4)),
}


def draw(space, rng):
    if isinstance(space, spaces.Dict):
        return {key: draw(part, rng) for key, part in space.items()}
    if isinstance(space, spaces.Box):
        return rng.uniform(space.low, space.high).astype(space.dtype)
    if isinstance(space, spaces.MultiBinary):
        return rng.integers(2, size=space.shape, dtype=np.int8)
    return rng.integers(space.n if isinstance(space, spaces.Discrete) else space.nvec)


class NoiseEnv(gym.Env):
    """Any spaces. Episodes end by chance or by a time limit, and the reward depends on the action."""

    def __init__(self, observation_space=VECTOR, action_space=ACTION_SPACES["discrete"]):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return draw(self.observation_space, self.np_random), {}

    def step(self, action):
        self.time += 1
        reward = float(np.mean(action)) - 1 + self.np_random.normal()
        terminated = bool(self.np_random.random() < 0.1)
        return draw(self.observation_space, self.np_random), reward, terminated, self.time >= 12, {}


class LedgerEnv(gym.Env):
    """The observation is the whole state: a tag drawn at reset, the time, and the sum of the actions so far.

    So the rows of a buffer can be checked against one another without trusting any snapshot.
    """

    observation_space = spaces.Box(-1e4, 1e4, (3,))
    action_space = spaces.Discrete(2)

    def __init__(self, length=7):
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([self.np_random.random(), 0, 0], dtype=np.float32)
        return self.state.copy(), {}

    def step(self, action):
        self.state += np.array([0, 1, action], dtype=np.float32)
        done = bool(self.state[1] == self.length)
        return self.state.copy(), float(action) - 1, done, False, {"is_success": self.state[2] > self.length / 2}


def noise_env(n_envs=1, **spaces_):
    return make_vec_env(NoiseEnv, n_envs, seed=0, env_kwargs=spaces_)


class Hook(BaseCallback):
    """Calls the given functions with itself. ``step`` may return False to stop training."""

    def __init__(self, step=None, rollout_start=None, rollout_end=None):
        super().__init__()
        self.functions = step, rollout_start, rollout_end

    def _call(self, index):
        return self.functions[index] is None or self.functions[index](self) is not False

    def _on_step(self):
        return self._call(0)

    def _on_rollout_start(self):
        self._call(1)

    def _on_rollout_end(self):
        self._call(2)


class Recorder(KVWriter):
    def __init__(self):
        self.rows = []

    def write(self, key_values, key_excluded, step=0):
        self.rows.append(dict(key_values))


def record_logs(model):
    """Returns the list that the model's log rows go to."""
    recorder = Recorder()
    model.set_logger(Logger(None, [recorder]))
    return recorder.rows


def collect(model, rollouts):
    """Train, and return a copy of the buffer after each rollout."""
    buffers = []
    keep = Hook(rollout_end=lambda callback: buffers.append(deepcopy(model.rollout_buffer)))
    model.learn(rollouts * model.n_steps * model.n_envs, keep)
    return buffers


def branch_count(rows):
    return sum(row.get("search/branches", 0) for row in rows)


def weights_of(model):
    return th.nn.utils.parameters_to_vector(model.policy.parameters()).detach().numpy().copy()


def assert_same_weights(model, other, atol=1e-5):
    np.testing.assert_allclose(weights_of(model), weights_of(other), atol=atol, rtol=0)
