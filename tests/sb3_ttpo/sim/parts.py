"""Envs built from parts: where the state lives, when it first changes, how seldom it is read, and what I/O is done."""

import ctypes
import functools
import itertools
import logging
import queue
import sqlite3
import subprocess
import threading
from collections import deque
from pathlib import Path
from types import ModuleType, SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import torch

LENGTH = 12
IMPOSSIBLE = 1.0  # in the observation's last entry
IMPOSSIBLE_REWARD = -1000.0


def in_attribute(make):
    def place(env):
        env.holder = make()
        env.holder.k = 0
        return lambda: env.holder.k, lambda value: setattr(env.holder, "k", value)

    return place


def in_item(make, key):
    def place(env):
        env.holder = make()
        return lambda: int(env.holder[key]), lambda value: env.holder.__setitem__(key, value)

    return place


def in_path(make, find, key):
    def place(env):
        env.holder = make()
        find(env.holder)[key] = 0
        return lambda: int(find(env.holder)[key]), lambda value: find(env.holder).__setitem__(key, value)

    return place


def in_source(source):
    """Each env gets a module of its own, as if it were alone in its process."""

    def place(env):
        exec(source, namespace := {"__name__": "user_code", "np": np, "functools": functools})
        return namespace["read"], namespace["write"]

    return place


def in_closure(env):
    k = 0

    def write(value):
        nonlocal k
        k = value

    return lambda: k, write


def in_frame(env):
    env.holder = pd.DataFrame({"k": [0, 0]})
    return lambda: int(env.holder.iloc[1, 0]), lambda value: env.holder.iloc.__setitem__((1, 0), value)


def in_database(env):
    env.connection = sqlite3.connect(":memory:")
    run = env.connection.execute
    return lambda: run("pragma user_version").fetchone()[0], lambda value: run(f"pragma user_version = {value}")


def in_file(env):
    (path := env.folder / "state").write_text("0")
    return lambda: int(path.read_text()), lambda value: path.write_text(str(value))


def in_generator(env):
    def write(value):
        env.holder = (value for _ in itertools.count()) if value else None

    env.holder = None
    return lambda: next(env.holder) if env.holder else 0, write


def in_old_log_entry(env):
    env.log = [{"k": 0} for _ in range(300)]
    return lambda: env.log[100]["k"], lambda value: (env.log.append({}), env.log[100].update(k=value))


def in_thread(env):
    orders, answers = queue.Queue(), queue.Queue()

    def serve(k=0):
        while (value := orders.get()) != "stop":
            answers.put(k := k if value is None else value)

    def ask(value=None):
        orders.put(value)
        return answers.get(timeout=10)

    threading.Thread(target=serve, daemon=True).start()
    env.close = lambda: orders.put("stop")
    return ask, ask


INSIDE = {
    "object": in_attribute(SimpleNamespace),
    "struct": in_attribute(type("Sim", (ctypes.Structure,), {"_fields_": [("k", ctypes.c_int)]})),
    "torch module": in_attribute(type("Opponent", (torch.nn.Module,), {})),
    "viewer": in_attribute(type("Viewer", (), {})),
    "deque": in_item(lambda: deque([0]), 0),
    "tensor": in_item(lambda: torch.zeros(3), 1),
    "object array": in_item(lambda: np.zeros(2000, dtype=object), 1500),
    "large array": in_item(lambda: np.zeros(1 << 17), -1),
    "frame": in_frame,
    "closure": in_closure,
    "record": in_item(lambda: np.zeros(2, [("k", int)])[0], "k"),
    "text with attributes": in_attribute(type("Name", (str,), {})),
    "space": in_path(lambda: gym.spaces.Box(0, np.zeros(1, np.float32)), lambda space: space.high, 0),
    "optimiser": in_path(lambda: torch.optim.SGD([torch.zeros(1)], lr=0), lambda sgd: sgd.param_groups[0], "lr"),
    "frame's attrs": in_path(pd.DataFrame, lambda frame: frame.attrs, "k"),
    "old log entry": in_old_log_entry,
}
"""Search must run on these."""
OUTSIDE = {
    "global": in_source("K = 0\ndef read(): return K\ndef write(value):\n global K\n K = value"),
    "late global": in_source("def read(): return globals().get('K', 0)\ndef write(value):\n global K\n K = value"),
    "global array": in_source("K = np.zeros(99999, int)\ndef read(): return K[-1]\ndef write(value): K[-1] = value"),
    "global log": in_source("LOG = [0]\ndef read(): return LOG[-1]\ndef write(value): LOG.append(value)"),
    "class attribute": in_source("class C: k = 0\ndef read(): return C.k\ndef write(value): C.k = value"),
    "default argument": in_source("def at(k=[0]): return k\ndef read(): return at()[0]\ndef write(v): at()[0] = v"),
    "function attribute": in_source("def read(): return getattr(read, 'k', 0)\ndef write(value): read.k = value"),
    "cached factory": in_source(
        "@functools.lru_cache\ndef at(): return [0]\ndef read(): return at()[0]\ndef write(v): at()[0] = v"
    ),
    "global by name": in_source("def read(): return globals().get('K', 0)\ndef write(v): globals()['K'] = v"),
    "held class": in_attribute(lambda: type("Holder", (), {})),
    "held module": in_attribute(lambda: ModuleType("settings")),
    "behind a pointer": in_item(lambda: ctypes.pointer(ctypes.c_int()), 0),
    "generator": in_generator,
    "database": in_database,
    "file": in_file,
    "thread": in_thread,
}


def append_line(env):
    with open(env.folder / "steps.txt", "a") as file:
        print(env.total, file=file)


def to_open_file(env):
    env.file = getattr(env, "file", None) or open(env.folder / "open.txt", "w", buffering=1)  # noqa: SIM115
    print(env.total, file=env.file)
    env.close = env.file.close


def folder_for_each_episode(env):
    if env.t == 1:
        (env.folder / f"episode {env.total}").mkdir()


def rare_process(env):
    if env.total % 30 == 0:
        subprocess.run(["touch", env.folder / str(env.total)], check=True)


HARMLESS_IO = {
    "none": lambda env: None,
    "logger": lambda env: logging.getLogger("env").debug("step %s", env.total),
    "reads": lambda env: Path(__file__).read_bytes(),
}
WRITING_IO = {
    "appends": append_line,
    "open file": to_open_file,
    "folders": folder_for_each_episode,
    "overwrites": lambda env: env.t == LENGTH and np.save(env.folder / "last.npy", env.total),
    "process": rare_process,
}


class Built(gym.Env):
    """Keeps a number in some place, and its oracle keeps the same in a plain attribute.

    A step at which the two differ could not have happened, and says so in its reward and its observation.
    Its files depend only on how many steps the trunk has taken.

    :param onset: the step from which the number changes and I/O is done
    :param period: it reads the number at each so-manieth step
    :param outlives_reset: whether the number is carried from episode to episode
    """

    observation_space = gym.spaces.Box(0, 1, (3,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, folder, place="object", onset=0, period=1, io="none", outlives_reset=True):
        folder.mkdir(parents=True)
        self.folder, self.onset, self.period, self.outlives_reset = folder, onset, period, outlives_reset
        self.total = self.truth = 0
        self.read, self.write = (INSIDE | OUTSIDE)[place](self)
        self.do_io = (HARMLESS_IO | WRITING_IO)[io]

    def reset(self, *, seed=None, options=None):
        self.t = 0
        if self.truth and not self.outlives_reset:
            self.truth = 0
            self.write(0)
        return np.zeros(3, np.float32), {}

    def step(self, action):
        self.total, self.t = self.total + 1, self.t + 1
        is_wrong = self.total % self.period == 0 and self.read() != self.truth
        if self.total > self.onset:
            if self.total % self.period == 0:
                self.truth = (3 * self.truth + int(action)) % 1000 + 1
                self.write(self.truth)
            self.do_io(self)
        observation = np.float32([self.t / LENGTH, self.truth / 1001, IMPOSSIBLE * is_wrong])
        return observation, IMPOSSIBLE_REWARD if is_wrong else -1.0 - action, self.t == LENGTH, False, {}


def files_in(folder):
    """What has been written there, other than the state itself, which depends on the actions."""
    paths = (path for path in folder.rglob("*") if path.name != "state")
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in paths}
