"""What snapshots cost is counted, so these tests read no clock."""

import gc
import math
import tracemalloc
import warnings
from dataclasses import dataclass

import numpy as np
import pytest

from sb3_ttpo import TTPO, SnapshotWarning
from tests.sb3_ttpo.helpers import EAGER, assert_same_weights, record_logs

from .helpers import walk


@dataclass
class Entry:
    t: int
    actions: list


def heat(self, action):
    self.field += action + self.np_random.random()
    return -self.field[0] / 100


Field = walk(heat, lambda self: setattr(self, "field", np.zeros(1 << 17)), lambda self: self.field.fill(0), length=120)


def train(env, steps=512, **options):
    model = TTPO("MlpPolicy", env, **{"n_steps": 256, "n_epochs": 1, "seed": 0} | EAGER | options)
    rows = record_logs(model)
    return model.learn(steps), rows


def test_costly_states_are_saved_seldom_and_training_is_the_same():
    every, every_rows = train(Field(), snapshot_allowance=math.inf)
    seldom, rows = train(Field(), snapshot_allowance=math.inf, max_snapshot_megabytes=30)
    assert_same_weights(seldom, every, atol=0)
    assert rows[1]["search/branches"] > 0
    assert rows[1]["search/replayed_steps"] > 0
    assert rows[1]["search/snapshot_megabytes"] <= 30 < every_rows[1]["search/snapshot_megabytes"] / 2
    assert rows[1]["search/snapshot_seconds"] > 0


@pytest.mark.parametrize("search", ["paper", "explore"])
def test_memory_stays_within_its_cap_and_the_attribute_is_named_once(search):
    TTPO("MlpPolicy", Field(), n_steps=512, n_epochs=1, seed=0, search=search).learn(512)  # loads what is compiled
    model = TTPO("MlpPolicy", Field(), n_steps=512, n_epochs=1, seed=0, search=search)
    model.snapshot_allowance, model.max_snapshot_megabytes = math.inf, 20
    rows = record_logs(model)
    gc.collect()  # A file that another test has left open would warn below.
    tracemalloc.start()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.learn(2560)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    blamed = ["max_snapshot_megabytes=20: most of it goes to `Custom.field`" in str(each.message) for each in caught]
    assert blamed in ([True], [])  # Beyond the cap, an episode's states are reached by replay, which may be enough.
    assert 10 < max(row["search/snapshot_megabytes"] for row in rows) <= 20
    assert peak < 22
    assert sum(row["search/branches"] > 0 for row in rows) >= 2


def test_the_default_is_ppo_where_not_even_the_replay_test_fits():
    with pytest.warns(SnapshotWarning, match="plain PPO.*take more than the 1.5 MB"):
        model = TTPO("MlpPolicy", Field(), n_steps=256, n_epochs=1, seed=0, max_snapshot_megabytes=1.5).learn(768)
    assert_same_weights(model, TTPO("MlpPolicy", Field(), n_steps=256, n_epochs=1, seed=0, search="off").learn(768), 0)


def test_the_default_replays_few_steps_of_an_env_that_may_be_slow():
    env = walk(lambda self, action: -1 - action, snapshot_replay=True, length=30)()
    model = TTPO("MlpPolicy", env, n_steps=1024, seed=0)
    rows = record_logs(model)
    model.learn(6 * 1024)
    assert sum(row.get("search/replayed_steps", 0) for row in rows[2:]) < 0.06 * 4 * 1024


@pytest.mark.parametrize("horizon", [None, 3])
def test_search_does_less_where_saves_take_too_long(horizon):
    def age(self, action):
        for agent in self.agents:
            agent.t += 1
        return -1 - action

    crowd = walk(age, lambda self: setattr(self, "agents", [Entry(0, []) for _ in range(400)]))
    _, free = train(crowd(), 1024, snapshot_allowance=math.inf, branch_horizon=horizon)
    with pytest.warns(
        SnapshotWarning, match=r"take too long for snapshot_allowance=0.5: most of it goes to `Custom\.agents`"
    ) as caught:
        _, held_back = train(crowd(), 1024, snapshot_allowance=0.5, branch_horizon=horizon)
    assert len(caught) == 1
    assert 0 < held_back[-1]["search/branches"] < free[-1]["search/branches"] / 2


@pytest.mark.parametrize("name", ["snapshot_allowance", "max_snapshot_megabytes"])
@pytest.mark.parametrize("value", [0, -1, math.nan, "1 GB", None])
def test_a_bad_limit_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name}=.*above 0"):
        TTPO("MlpPolicy", "CartPole-v1", **{name: value})
