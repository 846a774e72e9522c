"""Exploring where states look alike, or where episodes differ."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from sb3_ttpo import TTPO, MaskableTTPO
from sb3_ttpo.strategies.explore import archives, trees
from sb3_ttpo.strategies.explore.archives import Places
from sb3_ttpo.strategies.explore.features import Survey, feature_rows
from sb3_ttpo.strategies.explore.nodes import Node
from tests.sb3_ttpo.helpers import collect, record_logs
from tests.sb3_ttpo.sparse_envs import QUICK, Corridor, Lock, MaskedLock


class Rooms(Lock):
    """Its positions 8 to 11 look just like 2 to 5. A wrong action ends the episode."""

    def step(self, action):
        observation, reward, is_open, _, info = super().step(action)
        return observation, reward, is_open or not self.position, False, info

    def _observation(self):
        return np.eye(self.length + 1, dtype=np.float32)[self.position - 6 * (8 <= self.position < 12)]


@pytest.mark.parametrize(("steps", "finds_it"), [(archives.SIDE_STEPS, True), (0, False)])
def test_a_side_search_gets_past_states_that_look_like_known_ones(monkeypatch, steps, finds_it):
    monkeypatch.setattr(archives, "SIDE_STEPS", steps)
    found = [TTPO("MlpPolicy", Rooms(), search="explore", **QUICK | {"seed": seed}).learn(1024) for seed in range(3)]
    assert all(model.strategy.best_episode.total_reward == 1 for model in found) == finds_it


@pytest.mark.parametrize(("depth", "is_tried_again"), [(20, True), (39, False)])
def test_a_place_is_tried_again_after_a_real_shortcut(depth, is_tried_again):
    archive = Places(np.random.default_rng(0))
    first, second = Node(depth=40), Node(depth=depth)
    first.checkpoint = second.checkpoint = SimpleNamespace(observation=np.ones(1))
    archive.add(first)
    archive.first_open().untried = []
    assert archive.first_open() is None
    archive.add(second)
    assert archive.nodes == [second]
    assert (archive.first_open() is not None) == is_tried_again


class Shifted(MaskedLock):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = int(self.np_random.integers(3))
        return self._observation(), {}


@pytest.mark.parametrize(("make_env", "lowest", "highest"), [(MaskedLock, 0, 0), (Shifted, 0.02, 0.09)])
def test_where_starts_differ_some_examples_get_another_allowed_action(make_env, lowest, highest):
    env = make_env(18)
    model = MaskableTTPO("MlpPolicy", env, search="explore", **QUICK | {"learning_rate": 0.0}).learn(3072)
    taught, code = [model.strategy.examples() for _ in range(20)], np.array(env.code)
    positions = np.concatenate([each.inputs.argmax(axis=1) for each in taught])
    actions = np.concatenate([each.actions.ravel() for each in taught]).astype(int)
    assert lowest <= np.mean(actions != code[positions]) <= highest  # Half of the random draws are the right action.
    assert (actions != (code[positions] + 1) % 3).all()
    for path in model.strategy.paths.ahead:
        assert (path.steps.actions.ravel() == code[path.steps.inputs.argmax(axis=1)])[path.imitated_steps].all()


def test_starts_are_alike_if_they_differ_little_beside_the_whole_range():
    survey = Survey(spaces.Box(0, 10, (1,)))
    for position, is_start in [(0.0, True), (0.1, True), (10.0, False)]:
        survey.add(np.array([[position]]), is_start, is_ordinary=True)
    assert survey.starts_differ(tolerance=0) and not survey.starts_differ()
    survey.add(np.array([[5.0]]), is_start=True, is_ordinary=True)
    assert survey.starts_differ()


def test_a_goal_env_has_the_way_to_its_goal_among_its_features():
    observations = {"achieved_goal": np.array([[1, 2]]), "desired_goal": np.array([[4, 1]])}
    assert feature_rows(observations).tolist() == [[1, 2, 4, 1, -3, 1]]


class Bins(gym.Env):
    """Each of ten random weights goes into one of two bins. It pays if they end nearly level. PPO learns it unaided."""

    observation_space, action_space = spaces.Box(-10, 10, (3,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.weights, self.tilt = sorted(self.np_random.random(10)), 0.0
        return self._observation(), {}

    def step(self, action):
        self.tilt += (2 * action - 1) * self.weights.pop()
        return self._observation(), float(not self.weights and abs(self.tilt) < 0.05), not self.weights, False, {}

    def _observation(self):
        return np.float32([self.tilt, *(self.weights[-1:] or [0]), sum(self.weights)])


@pytest.mark.parametrize("search", ["auto", "explore"])
def test_once_ordinary_episodes_find_the_reward_every_step_is_trained_on(search):
    buffers = collect(TTPO("MlpPolicy", Bins(), search=search, **QUICK), 20)
    # One lucky find may be followed by none for long.
    first = next(number for number, buffer in enumerate(buffers) if buffer.rewards[~buffer.in_branch].sum() >= 3)
    assert first < 12
    assert all(buffer.trained.all() for buffer in buffers[first + 1 :])


class Walled(Corridor):
    def step(self, action):
        observation, *_, is_late, info = super().step(action)
        return observation, 0.0, False, is_late, info


class Jammed(Lock):
    def step(self, action):
        self.position = min(self.position, 3)
        return super().step(action)


@pytest.mark.parametrize(("make_env", "need"), [(Walled, 1), (Jammed, 0)])
def test_it_gives_up_on_finding_a_first_reward_only_where_states_can_be_counted(monkeypatch, make_env, need):
    monkeypatch.setattr(trees, "PATIENCE", 400)
    model = TTPO("MlpPolicy", make_env(), search="explore", **QUICK | {"n_epochs": 1})
    rows = record_logs(model)
    model.learn(8192)
    assert rows[-1]["search/need"] == need
