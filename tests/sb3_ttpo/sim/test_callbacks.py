"""What lasts under PPO lasts under TTPO: a callback's changes, the supply of episodes, and their count."""

from collections import deque

import numpy as np
import pytest
from stable_baselines3.common.callbacks import CallbackList, EveryNTimesteps, StopTrainingOnMaxEpisodes
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper

from sb3_ttpo import TTPO, Explore, SnapshotWarning
from sb3_ttpo.sim.hooks import Hook as MethodHook
from sb3_ttpo.sim.objects.graph import Graph
from tests.sb3_ttpo.helpers import EAGER, Hook, assert_same_weights

from .helpers import Walk, play, walk

pytestmark = pytest.mark.filterwarnings("ignore:.*fork", "ignore::sb3_ttpo.SnapshotWarning")
STEPS = 384


class Levels(Walk):
    snapshot_ignore = ("calls",)

    def build(self):
        self.level = self.cash = self.calls = 0
        self.config, self.weights = {"deep": {"level": 0}}, np.zeros(3)
        self.pool, self.recent, self.seen, self.log = [], deque(maxlen=3), set(), []

    def advance(self, action):
        self.cash += 1
        self.log.append(action)
        return -1 - self.level

    def promote(self):
        self.level, self.calls = self.level + 1, self.calls + 1
        return self.level

    def pay(self, amount):
        self.cash, self.calls = self.cash + amount, self.calls + 1
        return "paid"


class OwnMethods(Levels):
    def get_snapshot_state(self):
        return self.__dict__.get("t"), self.__dict__.get("position"), self.level, self.cash, self.log

    def set_snapshot_state(self, state):
        self.t, self.position, self.level, self.cash, self.log = state


def train(env, callback, steps=STEPS, **options):
    model = TTPO("MlpPolicy", env, n_steps=128, n_epochs=1, seed=0, snapshot_allowance=np.inf, **options or EAGER)
    return model.learn(steps * model.n_envs, callback)


def is_due(callback, index=0):
    """An edit ends the search of its rollout, so each waits for a branch."""
    return callback.locals["in_branch"][index] and callback.locals["n_steps"] > 40


@pytest.mark.parametrize("cls", [Levels, OwnMethods, type("Replayed", (Levels,), {"snapshot_replay": True})])
@pytest.mark.parametrize("search", [EAGER, {"search": "explore"}], ids=["retry", "explore"])
def test_direct_changes_last_and_no_later_step_runs_without_them(cls, search):
    env, made = cls(), []

    def edit(callback):
        assert callback.locals["rewards"][0] == -1 - len(made)
        assert env.pool == made
        if is_due(callback):
            made.append(number := len(made) + 1)
            env.level = env.config["deep"]["level"] = env.weights[1] = number
            env.pool.append(number), env.recent.append(number), env.seen.add(number)

    train(env, Hook(edit), 1024 if search is EAGER else 2048, **search)  # Exploring watches anew after each edit.
    assert len(made) >= 4
    assert (env.pool, list(env.recent), env.seen) == (made, made[-3:], set(made))
    assert env.level == env.config["deep"]["level"] == env.weights[1] == len(made)


@pytest.mark.parametrize("reach", ["closure", "envs", "get_attr"])
def test_an_edit_of_any_size_lasts_however_the_callback_reaches_the_env(reach):
    env, made = Levels(), []
    env.table = np.zeros(300_000)
    tables = {
        "closure": lambda callback: env.table,
        "envs": lambda callback: callback.training_env.envs[0].unwrapped.table,
        "get_attr": lambda callback: callback.training_env.get_attr("table")[0],
    }
    table_of = tables[reach]

    def edit(callback):
        if is_due(callback):
            made.append(1)
            table_of(callback)[-1] += 1

    train(env, Hook(edit), 1024)
    assert env.table[-1] == len(made) >= 4


def test_a_log_that_steps_write_to_keeps_the_trunks_entries_and_the_callbacks():
    env, expected = Levels(), []

    def edit(callback):
        if not callback.locals["in_branch"][0]:
            expected.append(callback.locals["actions"][0])
        if is_due(callback):
            env.log.append("mark"), expected.append("mark")

    train(env, Hook(edit))
    assert env.log == expected
    assert expected.count("mark") >= 2


@pytest.mark.parametrize("cls", [DummyVecEnv, SubprocVecEnv])
def test_any_method_has_its_effect_once_whatever_its_name_and_result(cls):
    options = {"start_method": "fork"} if cls is SubprocVecEnv else {}
    venv, made = make_vec_env(Levels, 2, vec_env_cls=cls, vec_env_kwargs=options), []

    def call(callback):
        assert callback.locals["rewards"].tolist() == [-1 - len(made)] * 2
        if is_due(callback):
            made.append(1)
            assert callback.training_env.env_method("promote") == [len(made)] * 2
            callback.training_env.env_method("pay", amount=1000)

    train(venv, Hook(call))
    assert len(made) >= 2
    assert venv.get_attr("cash") == [steps + 1000 * len(made) for steps in venv.env_method("get_total_steps")]
    assert venv.get_attr("calls") == [2 * len(made)] * 2
    venv.close()


@pytest.mark.parametrize("reads", [lambda callback: None, lambda callback: callback.training_env.get_attr("level")])
def test_a_callback_that_edits_nothing_changes_neither_the_training_nor_the_number_of_saves(reads, monkeypatch):
    saves, save = [], Graph.save
    monkeypatch.setattr(Graph, "save", lambda *args: saves.append(1) or save(*args))
    alone, count = train(Levels(), None), len(saves)
    assert_same_weights(train(Levels(), Hook(reads)), alone, atol=0)
    assert len(saves) == 2 * count


def test_a_setting_changed_between_two_calls_of_learn_voids_the_states_that_were_kept():
    env, rewards = Levels(), []
    model = train(env, None, search="explore")
    env.level = 5
    with pytest.warns(SnapshotWarning, match=r"`Levels\.level` was changed.*snapshot_ignore"):
        model.learn(384, Hook(lambda hook: rewards.append(hook.locals["rewards"][0])), reset_num_timesteps=False)
    assert model.rollout_buffer.in_branch.any()
    assert set(rewards) == {-6}


@pytest.mark.parametrize("edits", [False, True])
def test_an_evaluation_on_the_training_env_keeps_what_exploring_has_found_unless_it_edits_too(edits):
    env, forgotten = Levels(), []

    class Noting(Explore):
        def forget_states(self):
            forgotten.append(1)
            super().forget_states()

    def evaluate(callback):
        if callback.n_calls == 200:
            evaluate_policy(callback.model, callback.training_env, 2)
            env.level += edits

    train(env, Hook(evaluate), search=Noting())
    assert len(forgotten) == 1 + edits


@pytest.mark.parametrize("taker", ["model", "same VecEnv", "player"])
def test_no_hook_stays_and_others_may_use_the_env_between_two_calls(taker):
    env = Levels()
    first = train(env, None, search="explore")
    held = [*vars(env).values(), *vars(first.env).values(), *vars(first.env.envs[0]).values()]
    assert not any(isinstance(value, MethodHook) for value in held)
    if taker == "player":
        env.reset()
        play(env, [0] * 101)
    else:
        train(env if taker == "model" else first.env, None)
    assert first.learn(STEPS).rollout_buffer.in_branch.any()


def from_ignored(self):
    self.day = self.cursor = getattr(self, "cursor", -1) + 1


def from_file(self):
    self.day = int(self.file.readline())


class Unknown(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


@pytest.mark.parametrize("wrap", [lambda venv: venv, Unknown], ids=["plain", "wrapped"])
@pytest.mark.parametrize("begin", [from_ignored, from_file])
def test_neither_a_branch_nor_the_check_uses_up_an_episode(begin, wrap, tmp_path):
    (tmp_path / "days").write_text("".join(f"{day}\n" for day in range(999)))
    members = {from_ignored: {"snapshot_ignore": ("cursor",)}}.get(begin, {})
    env, seen = walk(lambda self, action: -1 - action, begin=begin, **members)(), set()
    with open(tmp_path / "days") as file:
        env.file = file if begin is from_file else None
        venv = make_vec_env(lambda: env)
        train(wrap(venv), Hook(lambda callback: seen.add(env.day)))
    episodes = len(venv.envs[0].get_episode_rewards())
    assert 5 < episodes < STEPS / Walk.length - 5
    assert seen == set(range(episodes + 1))


@pytest.mark.parametrize("nest", [lambda stop: stop, lambda stop: CallbackList([Hook(), EveryNTimesteps(1, stop)])])
def test_stopping_after_so_many_episodes_counts_real_ones(nest):
    venv = make_vec_env(Levels)
    model = TTPO("MlpPolicy", venv, n_steps=128, n_epochs=1, seed=0, **EAGER)
    model.learn(10**5, nest(StopTrainingOnMaxEpisodes(30)))
    assert len(venv.envs[0].get_episode_rewards()) == 30
    assert model.num_timesteps > 40 * Walk.length
