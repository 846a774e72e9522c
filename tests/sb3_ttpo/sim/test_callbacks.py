"""What lasts under PPO lasts under TTPO: a callback's changes, the supply of episodes, and their count."""

import itertools
from collections import deque

import numpy as np
import pytest
from sb3_ttpo.sim.hooks import Hook as MethodHook
from stable_baselines3.common.callbacks import CallbackList, EveryNTimesteps, StopTrainingOnMaxEpisodes
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import HumanOutputFormat, Logger
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper

from sb3_ttpo import TTPO
from tests.sb3_ttpo.helpers import EAGER, Hook

from .helpers import Walk, play, walk

pytestmark = pytest.mark.filterwarnings("ignore:.*fork", "error::sb3_ttpo.SnapshotWarning")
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


def train(env, callback, **options):
    model = TTPO("MlpPolicy", env, n_steps=128, n_epochs=1, seed=0, **options or EAGER)
    return model.learn(STEPS * model.n_envs, callback)


@pytest.mark.parametrize("cls", [Levels, OwnMethods, type("Replayed", (Levels,), {"snapshot_replay": True})])
@pytest.mark.parametrize("search", [EAGER, {"search": "explore"}], ids=["retry", "explore"])
def test_direct_changes_last_and_branches_run_under_them(cls, search):
    env, made, in_branches = cls(), [], []

    def edit(callback):
        assert callback.locals["rewards"][0] == -1 - len(made)
        assert env.pool == made
        if callback.n_calls % 5 == 0:
            made.append(number := len(made) + 1)
            in_branches.append(callback.locals["in_branch"][0])
            env.level = env.config["deep"]["level"] = env.weights[1] = number
            env.pool.append(number), env.recent.append(number), env.seen.add(number)

    train(env, Hook(edit), **search)
    assert sum(in_branches) > 10
    assert (env.pool, list(env.recent), env.seen) == (made, made[-3:], set(made))
    assert env.level == env.config["deep"]["level"] == env.weights[1] == len(made)


def test_a_log_that_steps_write_to_keeps_the_trunks_entries_and_the_callbacks():
    env, expected = Levels(), []

    def edit(callback):
        if not callback.locals["in_branch"][0]:
            expected.append(callback.locals["actions"][0])
        if callback.n_calls % 7 == 0:
            env.log.append("mark"), expected.append("mark")

    train(env, Hook(edit))
    assert env.log == expected


@pytest.mark.parametrize("cls", [DummyVecEnv, SubprocVecEnv])
def test_any_method_has_its_effect_once_whatever_its_name_and_result(cls):
    venv = make_vec_env(
        Levels, 2, vec_env_cls=cls, vec_env_kwargs={"start_method": "fork"} if cls is SubprocVecEnv else {}
    )

    def call(callback):
        level = (callback.n_calls - 1) // 4
        assert callback.locals["rewards"].tolist() == [-1 - level] * 2
        if callback.n_calls % 4 == 0:
            assert venv.env_method("promote") == [level + 1] * 2
            venv.env_method("pay", amount=1000)

    train(venv, Hook(call))
    trunk_steps = np.array(venv.env_method("get_total_steps"))
    assert trunk_steps.max() < STEPS - 50
    assert venv.get_attr("cash") == (trunk_steps + 1000 * STEPS // 4).tolist()
    assert venv.get_attr("calls") == [STEPS // 2] * 2
    venv.close()


def test_a_setting_changed_between_two_calls_of_learn_reaches_the_states_that_were_kept():
    env, rewards = Levels(), []
    model = train(env, None, search="explore")
    env.level = 5
    model.learn(256, Hook(lambda callback: rewards.append(callback.locals["rewards"][0])), reset_num_timesteps=False)
    assert model.rollout_buffer.in_branch.any()
    assert set(rewards) == {-6}


@pytest.mark.parametrize("taker", ["model", "same VecEnv", "player"])
def test_a_model_that_keeps_states_lets_go_of_an_env_that_another_takes_over(taker):
    env = Levels()
    first = train(env, None, search="explore")
    if taker == "player":
        env.reset()
        play(env, [0] * 10_001)
    else:
        train(env if taker == "model" else first.env, None)
    assert not any(isinstance(value, MethodHook) for value in vars(env).values())
    assert first.learn(STEPS).rollout_buffer.in_branch.any()


DAYS = None


def from_global(self):
    self.day = next(DAYS)


def from_class(self):
    self.day = type(self).days_used
    type(self).days_used += 1


def from_ignored(self):
    self.day = self.cursor = getattr(self, "cursor", -1) + 1


def from_file(self):
    self.day = int(self.file.readline())


def from_closure():
    day = -1

    def begin(self):
        nonlocal day
        self.day = day = day + 1

    return begin


class Unknown(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


@pytest.mark.parametrize("wrap", [lambda venv: venv, Unknown], ids=["plain", "wrapped"])
@pytest.mark.parametrize("begin", [from_global, from_class, from_ignored, from_file, from_closure])
def test_neither_a_branch_nor_the_check_uses_up_an_episode(begin, wrap, tmp_path, monkeypatch):
    begin = from_closure() if begin is from_closure else begin
    monkeypatch.setitem(globals(), "DAYS", itertools.count())
    (tmp_path / "days").write_text("".join(f"{day}\n" for day in range(999)))
    members = {from_class: {"days_used": 0}, from_ignored: {"snapshot_ignore": ("cursor",)}}.get(begin, {})
    env, seen = walk(lambda self, action: -1 - action, begin=begin, **members)(), set()
    with open(tmp_path / "days") as file:
        env.file = file if begin is from_file else None
        venv = make_vec_env(lambda: env)
        train(wrap(venv), Hook(lambda callback: seen.add(env.day)))
    episodes = len(venv.envs[0].get_episode_rewards())
    assert 5 < episodes < STEPS / Walk.length - 5
    assert seen == set(range(episodes + 1))


def test_an_attribute_that_outlives_a_reset_is_named_once(tmp_path):
    def advance(self, action):
        self.best, self.kept, self.last = max(self.best, self.position), self.kept + 1, action
        return -1 - action

    def build(self):
        self.best = self.kept = self.level = 0

    env = walk(advance, build, lambda self: setattr(self, "last", None), snapshot_ignore=("kept",))()
    model = TTPO("MlpPolicy", env, n_steps=128, n_epochs=1, seed=0, **EAGER)
    model.set_logger(Logger(None, [HumanOutputFormat(str(tmp_path / "log"))]))
    model.learn(640, Hook(lambda callback: setattr(env, "level", callback.n_calls)))
    model.logger.close()
    (line,) = [line for line in (tmp_path / "log").read_text().splitlines() if "rolls back" in line]
    assert "do to Custom.best, though" in line
    assert "snapshot_ignore" in line


@pytest.mark.parametrize("nest", [lambda stop: stop, lambda stop: CallbackList([Hook(), EveryNTimesteps(1, stop)])])
def test_stopping_after_so_many_episodes_counts_real_ones(nest):
    venv = make_vec_env(Levels)
    model = TTPO("MlpPolicy", venv, n_steps=128, n_epochs=1, seed=0, **EAGER)
    model.learn(10**5, nest(StopTrainingOnMaxEpisodes(30)))
    assert len(venv.envs[0].get_episode_rewards()) == 30
    assert model.num_timesteps > 40 * Walk.length
