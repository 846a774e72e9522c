"""Envs in plain Python are restored with no help, or refused with a reason."""

import array
import ctypes
import dataclasses
import functools
import itertools
import logging
import operator
import os
import queue
import random
import re
import socket
import threading
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import pygame
import pytest
import torch
from gymnasium.utils import EzPickle
from matplotlib.figure import Figure
from scipy import sparse, stats
from scipy.spatial import KDTree

from sb3_ttpo import TTPO
from sb3_ttpo.snapshots import SnapshotError, SnapshotWrapper, check_snapshots
from tests.sb3_ttpo.helpers import EAGER

from .helpers import Walk, assert_detours_change_nothing, play, walk


@dataclasses.dataclass(slots=True)
class Body:
    speed: float = 0.0
    owner: object = None


class Tally(dict):
    calls = 0


class Everything(Walk, EzPickle):
    def build(self):
        EzPickle.__init__(self)
        self.nested = {"a": [{"b": deque(maxlen=3)}], "seen": set(), "pair": namedtuple("Pair", "x y")([0], 1)}
        self.buffer = np.zeros(6)
        self.left, self.alias = self.buffer[:3], self.buffer
        self.grid = np.zeros((100, 101), np.float32).T
        self.body, self.space = Body(owner=self), SimpleNamespace(total=0)
        self.counts, self.order, self.groups, self.tally = Counter(), OrderedDict(a=1, b=2), defaultdict(list), Tally()
        self.things = np.array([[0], None], dtype=object)
        self.raw, self.tensor, self.box = bytearray(2), torch.zeros(2), pygame.Rect(0, 0, 1, 1)
        self.frame, self.log = pd.DataFrame({"x": [0.0, 1.0]}), list(range(600))
        self.noise, self.level = random.Random(0), 0
        self.append = self.nested["a"][0]["b"].append
        total = 0

        def accumulate(amount):
            nonlocal total
            total += amount
            return total

        self.accumulate = accumulate

    def begin(self):
        self.level += 1
        self.walls = self.np_random.random(4)

    def advance(self, action):
        self.append(action)
        self.nested["seen"].add(self.position)
        self.nested["pair"].x[0] += action
        self.left += action
        self.grid[self.t, action] += 1
        self.body.speed += action
        self.space.total += action
        self.counts[action] += 1
        self.order.move_to_end("ab"[action % 2])
        self.groups[action].append(self.t)
        self.tally.calls += 1
        self.tally[action] = self.t
        self.things[0][0] += action
        self.raw[0] = (self.raw[0] + action) % 256
        self.tensor += action
        self.box.move_ip(action, 0)
        self.frame.loc[len(self.frame)] = float(action)
        self.log[self.position] += 1
        self.log.append(action)
        if action == 2 and self.t > 3:
            self.late = getattr(self, "late", 0) + 1
        parts = [
            *(*self.nested["a"][0]["b"], len(self.nested["seen"]), self.nested["pair"].x[0], self.alias.sum()),
            *(self.grid.sum(), self.body.speed, self.space.total, self.counts[1], next(iter(self.order.values()))),
            *(len(self.groups[0]), self.tally.calls, sum(self.tally.values()), self.things[0][0], self.raw[0]),
            *(self.tensor.sum().item(), self.box.x, self.frame.x.sum(), sum(self.log), self.noise.random()),
            *(self.accumulate(action), self.level, self.walls.sum(), getattr(self, "late", 0)),
        ]
        return np.dot(parts, np.sqrt(np.arange(2, len(parts) + 2)))


def test_state_in_every_usual_place():
    _, env = assert_detours_change_nothing(Everything, detour=5)
    assert env.unwrapped.left.base is env.unwrapped.buffer is env.unwrapped.alias
    assert env.unwrapped.body.owner is env.unwrapped


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (lambda: np.zeros(3, [("x", float), ("n", int)]), lambda a: a["n"].fill(1)),
        (lambda: np.zeros(()), lambda a: a.fill(1)),
        (lambda: np.zeros(2000, "datetime64[s]"), lambda a: a.put(5, 9)),
        (lambda: np.zeros((90, 91), bool)[::-1], lambda a: a.fill(True)),
        (lambda: np.ma.array([1.0, 2.0], mask=[0, 0]), lambda a: a.__setitem__(0, np.ma.masked)),
        (lambda: np.array(["ab", "c"]), lambda a: a.put(0, "z")),
        (lambda: sparse.lil_array((3, 3)), lambda a: a.__setitem__((1, 1), 2)),
        (lambda: pd.Series([1.0, 2.0]), lambda a: a.__setitem__(5, 1.0)),
        (lambda: array.array("i", [1]), lambda a: a.append(2)),
        (lambda: pygame.Vector2(0, 1), lambda a: a.rotate_ip(30)),
    ],
)
def test_less_usual_containers(make, change):
    def content(obj):
        return str(obj.tolist() if isinstance(obj, np.ndarray) else obj)

    env = SnapshotWrapper(holding(make)())
    start, obj = env.save(), env.unwrapped.parts["x"]
    change(obj)
    assert content(obj) != content(make())
    env.restore(start)
    assert content(obj) == content(make())


def test_harmless_objects_do_not_get_in_the_way():
    def make():
        return [
            *(logging.getLogger("env"), threading.Lock(), Figure(), torch.nn.Linear(1, 1), re.compile("a"), Path(".")),
            *(stats.norm(), np.broadcast_to(1.0, (3,)), np.zeros(0), np.sum, np.add, len, {}.keys(), Decimal(1)),
            *(pd.Timestamp(0), pd.date_range("2020", periods=3), pd.Categorical(["a"]), list[int], operator.add),
            *(np.random.default_rng(0).random, functools.cache(abs), operator.itemgetter(0), np.iinfo(np.int8)),
        ]

    assert_detours_change_nothing(holding(make))


def test_a_deep_chain_of_objects_does_not_overflow_the_stack():
    def build(self):
        self.head = self.tail = SimpleNamespace(value=0)
        for _ in range(2000):
            self.head = SimpleNamespace(next=self.head)

    env = SnapshotWrapper(walk(Walk.advance, build)())
    start = env.save()
    env.unwrapped.tail.value = 1
    env.restore(start)
    assert env.unwrapped.tail.value == 0


def test_a_window_is_left_alone():
    env = SnapshotWrapper(gym.make("CartPole-v1", render_mode="rgb_array"))
    env.reset(seed=0)
    env.check()
    start = env.save()
    picture = env.render()
    screen = env.unwrapped.screen
    play(env, [1] * 5)
    env.restore(start)
    assert env.unwrapped.screen is screen is not None
    assert np.array_equal(env.render(), picture)


def holding(make, advance=Walk.advance):
    return walk(advance, lambda self: setattr(self, "parts", {"x": make()}))


def bump(self, action):
    self.parts["x"].value += 1
    return self.parts["x"].value


def take_next(self, action):
    return next(self.parts["x"])


class Hidden:
    total = 0


TOTAL = 0


def advance_global(self, action):
    global TOTAL
    TOTAL += action + 1
    return TOTAL


def advance_class(self, action):
    type(self).count += 1
    return self.count if self.t == self.length else 0  # shows only at the episode's end


@pytest.mark.parametrize(
    ("cls", "named"),
    [
        (holding(lambda: (i for i in itertools.count()), take_next), "Custom.parts['x']` is a `generator"),
        (holding(itertools.count, take_next), "Custom.parts['x']` is a `count"),
        (holding(queue.Queue), "Custom.parts['x']` is a `Queue"),
        (holding(lambda: ctypes.c_void_p(8), bump), "Custom.parts['x']` is a `c_void_p"),
        (walk(advance_global), "`TOTAL`, which lies outside the env, has changed"),
        (walk(advance_class, count=0), "`Custom.count`, which lies outside the env, has changed"),
        (walk(lambda self, _: os.urandom(4)[0] + os.urandom(1)[0] / 256), "a clock or an unseeded generator"),
    ],
)
def test_state_out_of_reach_is_refused(cls, named):
    with pytest.raises(SnapshotError) as error:
        check_snapshots(gym.wrappers.RecordEpisodeStatistics(cls()))
    for part in ("restore Custom:", named, "get_snapshot_state", "set_snapshot_state", "max_searches=0"):
        assert part in str(error.value)
    assert "snapshot_noisy" not in str(error.value)  # It would hide the fault, and mend nothing.


def test_an_env_with_a_socket_is_refused_unless_that_is_declared_no_state():
    first, second = socket.socketpair()
    with first, second:
        with pytest.raises(SnapshotError, match="is a `socket`"):
            check_snapshots(holding(lambda: first)())
        logs = type("Logs", (holding(lambda: first),), {"snapshot_ignore": ("parts",)})
        assert "replaying its episode" not in check_snapshots(logs()).reason


def test_the_position_in_a_file_that_is_read_is_state(tmp_path):
    (tmp_path / "data").write_bytes(bytes(range(256)) * 20)
    with open(tmp_path / "data", "rb") as first, open(tmp_path / "data", "rb") as second:
        assert_detours_change_nothing(holding([first, second].pop, lambda self, _: self.parts["x"].read(1)[0]))


def test_the_wrapper_at_fault_is_the_one_named():
    class Leaky(gym.ActionWrapper):
        def action(self, action):
            Hidden.total += 1
            return (action + Hidden.total // 5) % 3

    with pytest.raises(SnapshotError, match="Cannot restore Leaky:"):
        check_snapshots(gym.wrappers.TimeLimit(Leaky(Walk()), 10))


def test_a_generator_that_appears_late_is_refused_then():
    env = SnapshotWrapper(Walk())
    env.reset()
    env.check()
    env.unwrapped.script = iter([1, 2])
    with pytest.raises(SnapshotError, match=r"Walk\.script"):
        env.save()


def test_a_constant_object_written_in_c_is_accepted():
    cls = holding(lambda: KDTree(np.eye(2)), lambda self, _: self.parts["x"].query([self.position, 0])[0])
    assert_detours_change_nothing(cls)


@pytest.mark.parametrize("size", [3, 40, 700])
def test_an_env_that_depends_on_the_order_of_a_set_is_replayed(size):
    def churn(self, action):
        for _ in range(size // 3):
            self.food ^= {(int(self.np_random.integers(size)), action)}
        self.food.add((self.t, -1))
        return -(hash((self.food.pop(), *self.food)) % 1000)

    cls = walk(churn, begin=lambda self: setattr(self, "food", {(i, i % 3) for i in range(size)}))
    model = TTPO("MlpPolicy", cls(), n_steps=128, n_epochs=1, seed=0, **EAGER)
    assert "replaying its episode" in check_snapshots(cls()).reason
    assert model.learn(256).rollout_buffer.in_branch.any()


@pytest.mark.parametrize("load", [lambda path: np.load(path / "d.npz"), lambda path: np.load(path / "d.npy", "r")])
def test_numpys_files_and_read_only_maps_are_data(load, tmp_path):
    np.savez(tmp_path / "d.npz", prices=np.arange(99.0)), np.save(tmp_path / "d.npy", np.arange(99.0))

    def price(self, action):
        data = self.parts["x"]
        return (data if isinstance(data, np.memmap) else data["prices"])[self.position]

    assert "replaying" not in assert_detours_change_nothing(holding(lambda: load(tmp_path), price))[0].reason


def test_a_mask_may_be_drawn_at_random():
    cls = walk(Walk.advance, action_masks=lambda self: np.arange(3) != self.np_random.integers(3))
    assert "another action mask" in check_snapshots(cls()).reason


def test_a_renderer_that_holds_a_window_stays_as_it_is():
    env = SnapshotWrapper(Walk())
    env.unwrapped.viewer = None
    start = env.save()
    viewer = env.unwrapped.viewer = type("MazeViewer", (), {})()
    viewer.window = Figure()
    env.save()
    env.restore(start)
    assert env.unwrapped.viewer is viewer
