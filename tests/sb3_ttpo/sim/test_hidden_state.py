"""Wherever an env keeps its state, and whenever that first changes, every trained step is a twin's too."""

import ctypes
import itertools
import random
import sqlite3
from collections import deque
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from sb3_ttpo import TTPO, SnapshotWarning
from sb3_ttpo.snapshots import SnapshotError
from tests.sb3_ttpo.helpers import EAGER, Hook, collect, record_logs

pytestmark = pytest.mark.filterwarnings("ignore:.*fork", "ignore::sb3_ttpo.SnapshotWarning")
LENGTH = 12


def in_attribute(make, name="k"):
    def way(env):
        env.holder = make()
        return lambda: getattr(env.holder, name), lambda value: setattr(env.holder, name, value)

    return way


def in_item(make, key):
    def way(env):
        env.holder = make()
        return lambda: int(env.holder[key]), lambda value: env.holder.__setitem__(key, value)

    return way


def in_global(env):
    namespace = {}
    exec("def read(): return K\ndef write(value):\n global K\n K = value", namespace)
    return namespace["read"], namespace["write"]


def in_database(env):
    env.connection = sqlite3.connect(":memory:")
    run = env.connection.execute
    return lambda: run("pragma user_version").fetchone()[0], lambda value: run(f"pragma user_version = {value}")


def in_new_generator(env):
    def write(value):
        env.holder = (value for _ in itertools.count()) if value else None

    return lambda: next(env.holder) if env.holder else 0, write


def in_set_order(env):
    def write(value):
        env.holder = env.holder ^ {8 * (value % 5)} if value else set(range(0, 64, 8))
        env.holder.discard(8 * (value % 7))
        env.holder.add(8 * (value % 7))

    return lambda: next(iter(env.holder)) % 11, write


def in_large_grid(env):
    env.holder = np.zeros(1 << 18)
    return lambda: int(env.holder[9]), lambda value: env.holder[9] != value and env.holder.put(9, value)


def in_old_log_entry(env):
    env.log = [{"k": 0} for _ in range(1500)]

    def write(value):
        env.log.append({"k": value})
        env.log[700]["k"] = value

    return lambda: env.log[700]["k"], write


WAYS = {
    "object": in_attribute(SimpleNamespace),
    "class attribute": in_attribute(lambda: type("Holder", (), {})),
    "function attribute": in_attribute(lambda: lambda: None),
    "struct": in_attribute(type("Sim", (ctypes.Structure,), {"_fields_": [("k", ctypes.c_int)]})),
    "behind a pointer": in_item(lambda: ctypes.pointer(ctypes.c_int()), 0),
    "module": in_attribute(type("Opponent", (torch.nn.Module,), {})),
    "stock module": in_attribute(torch.nn.Identity),
    "viewer": in_attribute(type("Viewer", (), {})),
    "deque": in_item(lambda: deque([0]), 0),
    "object array": in_item(lambda: np.zeros(2000, dtype=object), 1500),
    "global": in_global,
    "database": in_database,
    "new generator": in_new_generator,
    "set order": in_set_order,
    "large grid": in_large_grid,
    "old log entry": in_old_log_entry,
}


class Keeper(gym.Env):
    """Its reward comes from numbers that it keeps in some ways. The observation tells a twin how to get there."""

    observation_space = gym.spaces.Box(0, 1e5, (3,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, onsets):
        """:param onsets: for each way, the step from which its number changes"""
        self.places = [(*WAYS[name](self), onset) for name, onset in onsets.items()]
        self.total = 0

    def reset(self, *, seed=None, options=None):
        self.first, self.t, self.code = self.total, 0, 0
        for _, write, _ in self.places:
            write(0)
        return np.float32([self.first, 0, 0]) / 4096, {}

    def step(self, action):
        self.total, self.t, self.code = self.total + 1, self.t + 1, 2 * self.code + int(action)
        for read, write, onset in self.places:
            if self.total > onset:
                write((3 * read() + int(action)) % 1000 + 1)
        reward = -1 - sum(read() for read, _, _ in self.places) / 1024
        return np.float32([self.first, self.t, self.code]) / 4096, reward, self.t == LENGTH, False, {}


def reward_of_twin(twin, observation, action):
    twin.total, steps, code = (round(float(part) * 4096) for part in observation)
    twin.reset()
    for bit in reversed(range(steps)):
        twin.step(code >> bit & 1)
    return twin.step(action)[1]


def assert_trains_only_on_true_steps(onsets, n_envs=1, seed=0, vec_env=None, **search):
    env = make_vec_env(lambda: Keeper(onsets), n_envs, **vec_env or {})
    model = TTPO("MlpPolicy", env, n_steps=128, batch_size=128, n_epochs=1, seed=seed, snapshot_allowance=100, **search)
    buffers, twin = collect(model, 10), Keeper(onsets)
    env.close()
    for buffer in buffers:
        steps = zip(buffer.observations[buffer.trained], buffer.actions[buffer.trained][:, 0], strict=True)
        expected = [reward_of_twin(twin, observation, int(action)) for observation, action in steps]
        np.testing.assert_array_equal(buffer.rewards[buffer.trained], np.float32(expected))
    assert len(buffers) >= 7
    late = [buffer.in_branch & (buffer.observations[..., 0] * 4096 > max(onsets.values())) for buffer in buffers]
    assert np.sum(late) > 20


@pytest.mark.parametrize("onset", [0, 150])
@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_keeping_state(way, onset):
    assert_trains_only_on_true_steps({way: onset}, **EAGER | {"max_searches": 1})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_ways_and_onsets_drawn_at_random(seed):
    draw = random.Random(seed)
    with_holder = draw.choice([way for way in WAYS if way not in ("global", "database", "old log entry")])
    ways = [with_holder, *draw.sample(["global", "database", "old log entry"], draw.randrange(2))]
    search = draw.choice([EAGER, EAGER | {"branch_horizon": 3}, EAGER | {"branch_selection": "random"}])
    workers = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}} if seed % 4 == 0 else None
    onsets = {way: draw.randrange(200) for way in ways}
    assert_trains_only_on_true_steps(onsets, draw.choice([1, 2]), seed, workers, **search | {"max_searches": 1})


def small_model(env, **options):
    return TTPO("MlpPolicy", env, **{"n_steps": 128, "n_epochs": 1, "seed": 0} | EAGER | options)


def test_a_fault_is_announced_with_its_remedy_and_audits_are_logged():
    model = small_model(Keeper({"global": 100}), max_searches=1, branch_selection="random")
    rows = record_logs(model)
    with pytest.warns(SnapshotWarning, match=r"another reward.*discarded the last \d+ steps.*replaying") as caught:
        model.learn(1024)
    assert len(caught) == 1
    assert all(row["search/audits"] and row["search/audit_steps"] for row in rows)
    assert any("search/replayed_steps" in row for row in rows)


def test_audits_go_on_within_their_share():
    model = small_model(Keeper({"object": 0}), n_steps=2048, batch_size=2048)
    rows = record_logs(model)
    model.learn(4 * 2048)
    assert all(row["search/audits"] > 1 and 0.02 < row["search/audit_steps"] / 2048 < 0.06 for row in rows[1:])


class Drifting(Keeper):
    """Nothing can put its drift back: it is in no attribute, and no reset clears it."""

    drift = 0

    def step(self, action):
        observation, reward, *rest = super().step(action)
        type(self).drift += self.total > 100
        return observation, reward - type(self).drift, *rest


def test_an_env_that_nothing_restores_is_refused_before_the_update_and_the_model_survives(tmp_path):
    model, rewards = small_model(type("Env", (Drifting,), {})({}), max_searches=1), []
    note = Hook(rollout_end=lambda _: rewards.extend(model.rollout_buffer.rewards.ravel()))
    with pytest.raises(SnapshotError, match=r"`Env\.drift` \(a class attribute\)"):
        model.learn(1024, note)
    assert set(rewards) == {-1}
    model.save(tmp_path / "model")
    model.max_searches = 0
    model.learn(128, reset_num_timesteps=False)


@pytest.mark.parametrize("draw", [random.random, np.random.rand, lambda: torch.rand(1).item()])
@pytest.mark.parametrize("onset", [0, 150])
def test_luck_from_a_global_generator_is_no_fault(draw, onset):
    class Lucky(Keeper):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - (draw() if self.total > onset else 0), *rest

    model = small_model(make_vec_env(lambda: Lucky({}), 2), max_searches=1)
    rows = record_logs(model)
    model.learn(8 * 256)
    assert len(rows) >= (7 if onset else 8)
    assert rows[-1]["search/audits"]
    assert "search/replayed_steps" not in rows[-1]


@pytest.mark.filterwarnings("error::sb3_ttpo.SnapshotWarning")
@pytest.mark.parametrize("source", ["ignored", "global", "weights", "normaliser"])
def test_what_is_left_alone_on_purpose_is_no_fault(source):
    settings, opponent = {"scale": 1.0}, torch.nn.Linear(1, 1).requires_grad_(False)
    env = type("Env", (Keeper,), {"snapshot_ignore": ("visits",), "settings": settings})({})
    env.visits, env.opponent = [], opponent

    def reward(_):
        env.visits.append(1)
        return -abs({"ignored": len(env.visits), "weights": opponent.bias.item()}.get(source, env.settings["scale"]))

    def change(callback):
        settings["scale"] += source == "global"
        opponent.bias.add_(1)

    wrapped = gym.wrappers.TransformReward(env, reward)
    model = small_model(gym.wrappers.NormalizeReward(wrapped) if source == "normaliser" else wrapped)
    rows = record_logs(model)
    model.learn(512, Hook(change) if source in ("global", "weights") else None)
    assert len(rows) == 4
    assert all(row["search/audits"] for row in rows)
    assert len(env.visits) == 512  # Neither the check nor an audit has left a trace.


def test_a_simpy_env_that_draws_from_the_global_generator_is_replayed_unasked():
    import simpy

    class Shop(gym.Env):
        observation_space, action_space = gym.spaces.Box(0, np.inf, (2,)), gym.spaces.Discrete(3)

        def arrive(self):
            while True:
                yield self.clock.timeout(random.expovariate(1.5))
                self.queue += 1

        def reset(self, *, seed=None, options=None):
            self.clock, self.queue = simpy.Environment(), 0
            self.clock.process(self.arrive())
            return np.float32([0, 0]), {}

        def step(self, action):
            self.queue = max(0, self.queue - int(action))
            self.clock.run(self.clock.now + 1)
            return np.float32([self.queue, self.clock.now]), -self.queue, self.clock.now == 15, False, {}

    model = small_model(Shop())
    buffers = collect(model, 3) + collect(model, 1)
    assert len(buffers) == 4
    for buffer in buffers:
        (queue, now), goes_on = buffer.observations[:, 0].T, buffer.episode_starts[1:, 0] == 0
        assert buffer.in_branch.any()
        assert (np.diff(now)[goes_on] == 1).all()
        assert (queue[1:][goes_on] == -buffer.rewards[:-1, 0][goes_on]).all()


def test_replay_that_begins_in_training_goes_on_through_several_branches_of_an_episode():
    assert_trains_only_on_true_steps({"global": 50}, **EAGER)
