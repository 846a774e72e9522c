"""``search="explore"``: it finds rare rewards, and the policy then earns them without search."""

import gc
from copy import deepcopy
from itertools import groupby

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize, sync_envs_normalization

from sb3_ttpo import TTPO, Explore, MaskableTTPO, draw_exploration
from sb3_ttpo.strategies import Checkpoint
from sb3_ttpo.strategies.explore.memory import measure
from sb3_ttpo.strategies.explore.nodes import Steps
from sb3_ttpo.strategies.explore.paths import Path
from tests.sb3_ttpo.helpers import Hook, assert_same_weights, record_logs
from tests.sb3_ttpo.sparse_envs import QUICK, Corridor, Lock, MaskedLock, play
from tests.sb3_ttpo.test_choice import saved

WORKERS = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}


def score(model, make_env=Lock):
    """Of the sampled policy on fresh episodes."""
    env = make_env(4) if model.get_vec_normalize_env() or isinstance(model.env, VecFrameStack) else None
    if env is None:
        env = make_vec_env(make_env, 4, seed=9)
    elif model.get_vec_normalize_env():
        sync_envs_normalization(model.env, env)
    evaluate = evaluate_masked if isinstance(model, MaskableTTPO) else evaluate_policy
    return evaluate(model, env, 20, deterministic=False)[0]


def test_a_bare_ttpo_opens_a_lock_that_ppo_fails_on_and_then_stops_searching():
    assert score(TTPO("MlpPolicy", Lock(), search="off", **QUICK).learn(12_000)) < 0.2
    model = TTPO("MlpPolicy", Lock(), **QUICK)
    rows = record_logs(model)
    model.learn(12_000)
    assert score(model) >= 0.9
    assert [name for name, _ in groupby(row["search/strategy"] for row in rows)] == ["paper", "explore", "paper"]
    assert max(row["search/branch_share"] for row in rows) > 0.7
    assert np.mean([row["search/branch_share"] for row in rows[-4:]]) < 0.15
    found = next(number for number, row in enumerate(rows) if row.get("search/best_return") == 1)
    assert 512 * found < rows[found]["search/best_return_step"] <= 512 * (found + 1)
    assert rows[found]["search/cells"] == 12
    assert max(row.get("search/practice_reach", 0) for row in rows) > 0.8


def test_each_action_of_a_cell_is_tried_once_before_any_is_repeated():
    tries = []

    def note(callback):
        if callback.locals["in_branch"][0] and model.strategy.best_episode.total_reward == 0:
            tries.append((callback.locals["obs_tensor"].argmax().item(), callback.locals["clipped_actions"].item()))

    model = TTPO("MlpPolicy", Lock(40), search="explore", **QUICK)
    model.learn(1024, Hook(note))
    assert model.strategy.best_episode.actions.tolist() == list(Lock(40).code)
    assert len(tries) - 1 <= len(set(tries)) <= 40 * 3  # The first step, from the reset, is a random one.


LOCKS = {
    "torch": lambda: TTPO("MlpPolicy", Lock(), search="explore", fast_mlp=False, **QUICK),
    "several envs": lambda: TTPO("MlpPolicy", make_vec_env(Lock, 4), search="explore", **QUICK | {"n_steps": 128}),
    "short rollouts": lambda: TTPO("MlpPolicy", make_vec_env(Lock, 8), search="explore", **QUICK | {"n_steps": 8}),
    "workers": lambda: TTPO("MlpPolicy", make_vec_env(Lock, 2, **WORKERS), search="explore", **QUICK),
    "own cells": lambda: TTPO("MlpPolicy", Lock(), search=Explore(cell=np.argmax, steps=4), **QUICK),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOCKS)
def test_it_learns_in_any_set_up(name):
    model = LOCKS[name]().learn(4096).learn(8192, reset_num_timesteps=False)
    model.env.close()
    assert score(model) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "policy", "make_env"),
    [
        (TTPO, "MlpPolicy", lambda: Lock(observe="discrete")),
        (TTPO, "MlpPolicy", lambda: Lock(observe="multi_discrete")),
        (TTPO, "MultiInputPolicy", lambda: Lock(observe="dict")),
        (MaskableTTPO, "MlpPolicy", lambda: MaskedLock(18)),
        (TTPO, "MlpPolicy", Corridor),
        (TTPO, "MlpPolicy", lambda: Corridor(spaces.Discrete(2))),
        (TTPO, "MlpPolicy", lambda: Corridor(spaces.MultiDiscrete([2, 2]))),
        (TTPO, "MlpPolicy", lambda: Corridor(spaces.MultiBinary(2))),
    ],
)
def test_it_learns_in_any_space(algorithm, policy, make_env):
    model = algorithm(policy, make_env(), search="explore", **QUICK)
    assert score(model, make_env) == 0
    assert score(model.learn(16_000), make_env) >= 0.8


@pytest.mark.slow
def test_on_a_noisy_env_practice_alone_teaches_the_end_of_the_way():
    """The whole way is learned on only about half of the seeds, as the docs' limits say."""
    env = Lock(luck=0.2)
    model = TTPO("MlpPolicy", env, search="explore", **QUICK).learn(10_000)
    assert model.predict(np.eye(13, dtype=np.float32)[7:12], deterministic=True)[0].tolist() == list(env.code[7:])


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_env",
    [
        lambda n: VecNormalize(make_vec_env(Corridor, n)),
        lambda n: VecFrameStack(make_vec_env(Corridor, n), 2),
        lambda n: VecFrameStack(VecNormalize(make_vec_env(Corridor, n)), 2),
        lambda n: VecNormalize(VecFrameStack(make_vec_env(Corridor, n), 2)),
    ],
)
def test_it_learns_under_normalisers_and_frame_stacks(make_env):
    model = TTPO("MlpPolicy", make_env(2), search="explore", **QUICK).learn(16_000)
    assert score(model, make_env) >= 0.8
    assert play(Corridor(), model.strategy.best_episode.actions)[0] == 1


@pytest.mark.parametrize(("dtype", "imitated"), [(np.float32, [2, 3, 4]), (np.int64, [0, 1, 2, 3, 4])])
def test_a_clock_does_not_hide_that_a_path_of_continuous_actions_stood_still(dtype, imitated):
    inputs = np.float32([[0, 0, 0, 1, 3], np.arange(5) / 100]).T
    assert Path(Steps(inputs, np.ones((5, 1), dtype), np.zeros(5), None), 1, True).imitated_steps.tolist() == imitated


@pytest.mark.slow
def test_it_learns_with_squashed_gsde():
    narrow = {"squash_output": True, "log_std_init": -2}
    options = QUICK | {"use_sde": True, "sde_sample_freq": 1, "policy_kwargs": narrow}
    model = TTPO("MlpPolicy", Corridor(), search="explore", **options).learn(16_000)
    assert evaluate_policy(model, make_vec_env(Corridor), 5)[0] == 1


@pytest.mark.slow
def test_it_learns_rewards_that_do_not_end_the_episode():
    model = TTPO("MlpPolicy", Corridor(stays=True), **QUICK).learn(20_000)
    best = model.strategy.best_episode
    assert play(Corridor(stays=True), best.actions)[0] == best.total_reward > 50
    assert score(model, lambda: Corridor(stays=True)) > 40


@pytest.mark.slow
def test_the_default_learns_the_cliff_whose_early_falls_look_like_progress():
    def make_env():
        return gym.make("CliffWalking-v1", max_episode_steps=200)

    model = TTPO("MlpPolicy", make_env(), seed=0).learn(60_000)
    assert model.best_episode.total_reward == -13
    assert score(model, make_env) > -30


@pytest.mark.slow
def test_it_tells_pictures_apart():
    model = TTPO("CnnPolicy", Lock(8, "image"), search=Explore(steps=5), **QUICK | {"n_epochs": 1}).learn(2048)
    assert play(Lock(8), model.strategy.best_episode.actions)[0] == 1


def test_a_demonstration_is_played_from_its_seed_and_practised():
    class Shuffled(Corridor):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.state[1] = self.np_random.random()
            return self.state.copy(), {}

    actions, env = np.ones((29, 1)), make_vec_env(Shuffled, 3)
    model = TTPO(
        "MlpPolicy",
        env,
        search=Explore(demonstrations=[(7, actions), (8, actions)]),
        **QUICK | {"n_steps": 16, "batch_size": 48},
    )
    rows = record_logs(model)
    best = model.learn(48 * 6).strategy.best_episode  # First it sees what the policy earns.
    assert best.seed == 7
    np.testing.assert_array_equal(best.observations, play(Shuffled(), actions, seed=7)[1])
    assert [(path.env, len(path.starts)) for path in model.strategy.paths.practised()] == [(0, 29), (1, 29)]
    model.learn(6000, reset_num_timesteps=False)
    assert max(row.get("search/practice_success", 0) for row in rows) > 0
    assert score(model, Shuffled) > 0.9
    # Neither the seeds nor the resets have reached a trunk.
    assert {episode["l"] for episode in model.ep_info_buffer if not episode["r"]} <= {100}
    assert len({round(float(state[1]), 3) for state in env.reset()} - {round(float(best.observations[0, 1]), 3)}) == 3


@pytest.mark.parametrize(
    ("actions", "problem"), [([*Lock().code, 0, 0], "with 2 actions left"), ([0] * 5, "returned 0, which is not")]
)
def test_a_demonstration_that_goes_wrong_is_pointed_out(actions, problem):
    with pytest.warns(UserWarning, match=problem):
        TTPO("MlpPolicy", Lock(), search=Explore(demonstrations=[(0, actions)]), **QUICK).learn(1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"demonstrations": [[0, 1, 2]]}, r"demonstrations\[0\] is not a pair"),
        ({"demonstrations": [(None, [0])]}, "has the seed None"),
        ({"demonstrations": [(0, [])]}, "no sequence of actions"),
        ({"demonstrations": [(0, [0]), (0, [1, 3])]}, r"demonstrations\[1\] has the action 3.0 at step 1"),
        ({"demonstrations": [(0, [0.5])]}, "has the action 0.5"),
        ({"cell": 3}, "cell=3 is no function"),
        ({"cell": lambda observation: {}}, "can't name a cell"),
        ({"share": 1}, "share=1 is not allowed"),
        ({"imitation": -1}, "imitation=-1"),
        ({"shaping": "yes"}, "shaping='yes'"),
        ({"max_states": 5}, "max_states=5"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TTPO("MlpPolicy", Lock(), search=Explore(**settings), **QUICK).learn(1)


@pytest.mark.parametrize("search", ["auto", "explore", "object"])
def test_a_saved_model_keeps_its_paths_and_settings_and_practises_them_again(search):
    given = Explore(steps=7, practise=True) if search == "object" else search
    model = TTPO("MlpPolicy", Lock(), search=given, **QUICK | {"learning_rate": 0}).learn(2048)
    file = saved(model)
    assert PPO.load(file).search == search.replace("object", "explore")
    loaded = TTPO.load(file, Lock())
    explore = getattr(loaded.strategy, "explore", loaded.strategy)
    np.testing.assert_equal(loaded.strategy.best_episode, model.strategy.best_episode)
    assert explore.steps == (7 if search == "object" else 100)
    assert [path.steps.actions.tolist() for path in explore.paths.by_root.values()] == [list(Lock().code)]
    loaded.learn(2048 if search == "auto" else 512)  # The default first sees for itself that reward is rare.
    assert explore.paths.practised()


def test_a_cell_function_must_be_given_again_to_train_on():
    file = saved(TTPO("MlpPolicy", Lock(), search=Explore(cell=np.argmax, steps=4), **QUICK).learn(4096))
    with pytest.raises(ValueError, match=r"load\(search="):
        TTPO.load(file, Lock()).learn(1)
    assert TTPO.load(file, Lock(), search=Explore(cell=np.argmax)).strategy.best_episode.total_reward == 1


@pytest.mark.parametrize("limit", [{"max_states": 100}, {"max_megabytes": 1}])
def test_memory_stays_within_its_limits(limit):
    class Wide(Corridor):
        observation_space = spaces.Box(-10, 10, (500,))

        def reset(self, **arguments):
            return np.resize(super().reset(**arguments)[0], 500), {}

        def step(self, action):
            return self.np_random.normal(size=500).astype(np.float32), 0.0, False, *super().step(action)[3:]

    def count(callback):
        if callback.n_calls % 601 == 0:
            gc.collect()
            alive = gc.get_objects()
            states.append(sum(type(each) is Checkpoint for each in alive) - before)
            sizes.append(measure(search.saved_states())[1])

    gc.collect()
    states, sizes, before = [], [], sum(type(each) is Checkpoint for each in gc.get_objects())
    search = Explore(steps=5, **limit)
    model = TTPO("MlpPolicy", Wide(), search=search, **QUICK | {"n_steps": 4096, "n_epochs": 1})
    model.learn(4096, Hook(count))
    assert 10 < max(states) <= search.max_states + 5  # The collector holds a few of its own.
    assert 2**18 < max(sizes) <= search.max_megabytes * 2**20


@pytest.mark.parametrize("make_env", [Lock, Corridor])
def test_training_can_be_stopped_copied_or_evaluated_at_any_step(make_env):
    model = TTPO("MlpPolicy", make_vec_env(make_env, 2), search="explore", **QUICK | {"n_steps": 64})
    for stop in np.random.default_rng(0).integers(1, 200, size=25).tolist():
        model.learn(10_000, Hook(lambda callback, stop=stop: callback.n_calls < stop), reset_num_timesteps=False)
    assert model.num_timesteps < 10_000
    model = deepcopy(model)
    model.learn(2048, Hook(lambda callback: callback.n_calls % 97 or model.env.reset()), reset_num_timesteps=False)
    paths = model.strategy.paths.by_root.values()
    assert paths
    for path in paths:
        assert play(make_env(), path.steps.actions)[0] == path.total == 1


def test_a_seed_repeats_its_run_also_in_split_calls():
    def make():
        return TTPO("MlpPolicy", Corridor(), **QUICK)

    assert_same_weights(make().learn(4096), make().learn(2048).learn(2048, reset_num_timesteps=False), atol=0)


def test_the_picture_shows_the_saved_states_and_the_paths():
    model = TTPO("MlpPolicy", Corridor(), search="explore", **QUICK | {"learning_rate": 0}).learn(2048)
    axes = draw_exploration(model)
    states = [node.checkpoint.observation for node in model.strategy.saved_states()]
    assert len(states) > 20
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), states)
    np.testing.assert_array_equal(axes.lines[-1].get_xydata(), model.strategy.best_episode.observations)
    with pytest.raises(ValueError, match="has not explored"):
        draw_exploration(TTPO("MlpPolicy", Corridor(), search="peak"))
