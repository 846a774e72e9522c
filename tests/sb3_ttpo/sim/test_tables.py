"""Snapshots share one copy of large data for as long as it stays the same, and are exact if it changes."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

from sb3_ttpo.snapshots import SnapshotWrapper

from .helpers import Walk, assert_detours_change_nothing, play, walk


def bytes_per_save(env, steps=100):
    kept = [env.save()]
    tracemalloc.start()
    for _ in range(steps):
        play(env, [1])
        kept.append(env.save())
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / steps


TABLES = {
    "array": (lambda: np.arange(2_000_000.0), lambda table, i: table[i]),
    "view": (lambda: np.arange(2_000_000.0).reshape(-1, 4)[1000:, 1], lambda table, i: table[i]),
    "frame": (lambda: pd.DataFrame({"x": np.arange(300_000.0), "y": "a"}), lambda table, i: table.x.iloc[i]),
    "list": (lambda: [float(i) for i in range(100_000)], lambda table, i: table[i]),
    "days": (lambda: {day: np.full(5000, day) for day in range(100)}, lambda table, i: table[i][0]),
    "tensor": (lambda: torch.arange(1_000_000.0), lambda table, i: table[i]),
}


@pytest.mark.parametrize(
    "name", [name if name == "array" else pytest.param(name, marks=pytest.mark.slow) for name in TABLES]
)
def test_a_constant_table_is_copied_once(name):
    make, read = TABLES[name]
    env = SnapshotWrapper(
        walk(lambda self, _: read(self.table, self.position), lambda self: setattr(self, "table", make()))()
    )
    env.reset(seed=0)
    assert env.check().deterministic
    assert bytes_per_save(env) < 20_000  # The smallest table takes 800,000.
    assert name not in ("array", "view") or env.unwrapped.table.flags.writeable


class Painter(Walk):
    """A large grid that is state, next to a larger table that is not."""

    def build(self):
        self.grid, self.prices = np.zeros((400, 400)), np.linspace(2, 1, 500_000)

    def begin(self):
        self.grid.fill(0)

    def advance(self, action):
        self.grid[self.t, self.position] += self.prices[self.t]
        return self.grid[:20].sum()


class RarePainter(Painter):
    """The replay test never sees its grid with other content than zeros."""

    def advance(self, action):
        self.grid[0, 0] += getattr(self, "paints", False)
        return self.grid[0, 0]


def test_a_large_array_that_changes_is_exact():
    assert_detours_change_nothing(Painter)


def test_a_large_array_that_the_reset_clears_counts_as_state():
    env = SnapshotWrapper(RarePainter())
    env.reset(seed=0)
    env.check()
    env.unwrapped.paints = True
    env.step(0)
    start = env.save()
    env.reset()
    env.restore(start)
    assert env.step(0)[1] == 2


@pytest.mark.slow
def test_a_large_list_that_changes_is_exact():
    def advance(self, action):
        self.cells[self.position] += 1
        return sum(self.cells[:40])

    assert_detours_change_nothing(walk(advance, lambda self: setattr(self, "cells", [0] * 30_000)))


@pytest.mark.parametrize("change", [lambda prices: prices.put(-1, -prices[-1]), lambda prices: prices[7:9].sort()])
def test_a_table_that_first_changes_after_the_check_is_restored(change):
    env = SnapshotWrapper(Painter())
    env.reset(seed=0)
    env.check()
    start = env.save()
    change(env.unwrapped.prices)
    env.restore(start)
    assert np.array_equal(env.unwrapped.prices, Painter().prices)
