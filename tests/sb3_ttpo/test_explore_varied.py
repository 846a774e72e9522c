"""Exploring where states look alike, or where episodes differ."""

import numpy as np
import pytest
from gymnasium import spaces

from sb3_ttpo import TTPO, MaskableTTPO
from sb3_ttpo.strategies.explore import explorers, frontier, strategy
from sb3_ttpo.strategies.explore.archives import PlaceArchive
from sb3_ttpo.strategies.explore.features import Survey
from sb3_ttpo.strategies.explore.nodes import Node
from tests.sb3_ttpo.helpers import record_logs
from tests.sb3_ttpo.sparse_envs import QUICK, Corridor, Lock, MaskedLock


class Rooms(Lock):
    """Its positions 8 to 11 look just like 2 to 5. A wrong action ends the episode."""

    def step(self, action):
        observation, reward, is_open, _, info = super().step(action)
        return observation, reward, is_open or not self.position, False, info

    def _observation(self):
        return np.eye(self.length + 1, dtype=np.float32)[self.position - 6 * (8 <= self.position < 12)]


@pytest.mark.parametrize(("chance", "finds_it"), [(explorers.SIDE_CHANCE, True), (0, False)])
def test_a_side_search_gets_past_states_that_look_like_known_ones(monkeypatch, chance, finds_it):
    monkeypatch.setattr(explorers, "SIDE_CHANCE", chance)
    found = [TTPO("MlpPolicy", Rooms(), search="explore", **QUICK | {"seed": seed}).learn(512) for seed in range(3)]
    assert all(model.strategy.best_episode.total_reward == 1 for model in found) == finds_it


@pytest.mark.parametrize(("depth", "is_tried_again"), [(20, True), (39, False)])
def test_a_place_is_tried_again_after_a_real_shortcut(depth, is_tried_again):
    archive, features = PlaceArchive(), np.ones(1)
    archive.offer(Node(depth=40), None, features)
    archive.close(archive.newest)
    assert archive.offer(Node(depth=depth), None, features)
    assert archive.is_exhausted != is_tried_again


class Shifted(MaskedLock):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = int(self.np_random.integers(3))
        return self._observation(), {}


@pytest.mark.parametrize(("make_env", "lowest", "highest"), [(MaskedLock, 0, 0), (Shifted, 0.02, 0.09)])
def test_where_starts_differ_some_examples_get_another_allowed_action(monkeypatch, make_env, lowest, highest):
    taught, original = [], strategy.examples_to_imitate
    monkeypatch.setattr(strategy, "examples_to_imitate", lambda *args: taught.append(original(*args)) or taught[-1])
    env = make_env(18)
    model = MaskableTTPO("MlpPolicy", env, search="explore", **QUICK | {"learning_rate": 0.0}).learn(3072)
    last, code = taught[-1], np.array(env.code)
    positions, actions = last.inputs.argmax(axis=1), last.actions.ravel().astype(int)
    assert lowest <= np.mean(actions != code[positions]) <= highest  # Half of the random draws are the right action.
    assert (actions != (code[positions] + 1) % 3).all()
    for path in model.strategy.paths.ahead:
        assert (path.steps.actions.ravel() == code[path.steps.inputs.argmax(axis=1)])[path.imitated_steps].all()


def test_starts_that_differ_a_little_count_as_varied_only_when_strict():
    survey = Survey(spaces.Box(0, 10, (1,)))
    for position, is_start in [(0.0, True), (0.1, True), (10.0, False)]:
        survey.add(np.array([position]), is_start)
    assert survey.starts_differ() and not survey.starts_vary()
    survey.is_strict = True
    assert survey.starts_vary()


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
    monkeypatch.setattr(frontier, "STALE_STEPS", 200)
    model = TTPO("MlpPolicy", make_env(), search="explore", **QUICK | {"n_epochs": 1})
    rows = record_logs(model)
    model.learn(8192)
    assert model.strategy._explorers.has_seen_all
    assert rows[-1]["search/need"] == need
