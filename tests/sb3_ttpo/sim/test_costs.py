"""What snapshots cost is counted, so these tests read no clock."""

import math
import tracemalloc
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from sb3_ttpo.snapshots.env import EnvSnapshots

from sb3_ttpo import TTPO, SnapshotWarning, SnapshotWrapper
from sb3_ttpo.snapshots import SnapshotError
from tests.sb3_ttpo.helpers import EAGER, assert_same_weights, record_logs

from .helpers import Walk, play, walk


@dataclass
class Entry:
    t: int
    actions: list


def in_list(entry):
    return walk(
        lambda self, action: self.log.append(entry(self.t, action)) or -1 - action,
        lambda self: setattr(self, "log", []),
    )


def write_to_array(self, action):
    self.log[self.count] = {"t": self.t, "action": action}
    self.count += 1
    return -1 - action


LOGS = {
    "dicts": in_list(lambda t, action: {"t": t, "action": action}),
    "objects": in_list(lambda t, action: Entry(t, [action])),
    "arrays": in_list(lambda t, action: np.array([t, action])),
    "numbers": in_list(lambda t, action: action),
    "object array": walk(write_to_array, lambda self: vars(self).update(log=np.empty(40_000, object), count=0)),
}


@pytest.mark.parametrize("name", LOGS)
def test_a_save_costs_no_more_as_a_log_grows_and_still_restores_it(name):
    env, rng, works, saved = LOGS[name](), np.random.default_rng(0), [], []
    snapshots = EnvSnapshots(env)
    snapshots.catalogue.trusted_history = 1024
    env.reset(seed=0)
    for number in range(600):
        play(env, rng.integers(3, size=50).tolist())
        snapshot = snapshots.save()
        works.append(snapshots.graph.last_walk.work)
        if number % 60 == 30:  # Go back some way, so that the logs of the snapshots differ in the middle.
            saved.append((snapshot, list(env.log)))
            snapshots.restore(saved[-2:][0][0] if number % 180 == 90 else snapshot)
    assert np.mean(works[-100:]) < 1.2 * np.mean(works[40:140]) < 1000
    for index in rng.permutation(len(saved)):
        snapshots.restore(saved[index][0])
        assert list(map(id, env.log)) == list(map(id, saved[index][1]))


@pytest.mark.parametrize("container", [list, lambda items: np.array(items, dtype=object)])
def test_a_long_container_whose_old_items_change_is_restored_exactly(container):
    env, rng, saved = SnapshotWrapper(Walk()), np.random.default_rng(0), []
    agents = env.unwrapped.agents = container([Entry(0, []) for _ in range(1500)])
    for number in range(40):
        if isinstance(agents, list):
            agents.append(Entry(number, []))
        if number > 20:
            agents[rng.integers(1500)].actions.append(number)
            agents[rng.integers(1500)] = Entry(number, [])
        saved.append((env.save(), repr(list(agents))))
    for index in rng.permutation(40):
        env.restore(saved[index][0])
        assert repr(list(agents)) == saved[index][1]


def test_a_change_deep_in_a_trusted_history_is_an_error_once():
    env = SnapshotWrapper(Walk())
    log = env.unwrapped.log = [[0] for _ in range(21_000)]
    for _ in range(10):
        log.append([0])
        env.save()
    log[9000][0] = 1
    with pytest.raises(SnapshotError, match=r"`Walk\.log` is a long history"):
        [env.save() for _ in range(400)]
    start = env.save()
    log[9000][0] = 2
    env.restore(start)
    assert log[9000] == [1]


def heat(self, action):
    self.field += action + self.np_random.random()
    return -self.field[0] / 100


Field = walk(heat, lambda self: setattr(self, "field", np.zeros(1 << 17)), lambda self: self.field.fill(0), length=120)


def train(env, steps=512, **options):
    model = TTPO("MlpPolicy", env, **{"n_steps": 256, "n_epochs": 1, "seed": 0} | EAGER | options)
    rows = record_logs(model)
    return model.learn(steps), rows


def test_dear_states_are_saved_seldom_and_training_is_the_same():
    every, every_rows = train(Field(), snapshot_allowance=math.inf)
    seldom, rows = train(Field(), snapshot_allowance=4)
    assert_same_weights(seldom, every, atol=0)
    assert "search/replayed_steps" not in every_rows[0]
    assert rows[0]["search/replayed_steps"] > 0
    assert rows[0]["search/snapshot_megabytes"] < every_rows[0]["search/snapshot_megabytes"] / 5
    assert rows[0]["search/snapshot_seconds"] > 0


@pytest.mark.parametrize("search", [{}, {"search": "explore"}], ids=["retry", "explore"])
def test_memory_stays_near_its_cap_and_the_attribute_is_named_once(search):
    model = TTPO("MlpPolicy", Field(), n_steps=512, n_epochs=1, seed=0, **search or EAGER)
    model.snapshot_allowance, model.max_snapshot_megabytes = math.inf, 20
    rows = record_logs(model)
    tracemalloc.start()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.learn(2560)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    # Retrying loses nothing: beyond the cap, it reaches an episode's states by replay.
    blamed = ["max_snapshot_megabytes=20: most of it goes to `Custom.field`" in str(each.message) for each in caught]
    assert blamed == ([True] if search else [])
    assert 20 <= max(row["search/snapshot_megabytes"] for row in rows) < peak < 40
    assert sum(row["search/branches"] > 0 for row in rows) >= 2


@pytest.mark.parametrize("horizon", [None, 3])
def test_search_does_less_where_saves_take_too_long(horizon):
    def age(self, action):
        for agent in self.agents:
            agent.t += 1
        return -1 - action

    crowd = walk(age, lambda self: setattr(self, "agents", [Entry(0, []) for _ in range(400)]))
    _, free = train(crowd(), 1024, snapshot_allowance=math.inf, branch_horizon=horizon)
    with pytest.warns(SnapshotWarning, match=r"take too long: most of it goes to `Custom\.agents`") as caught:
        _, held_back = train(crowd(), 1024, snapshot_allowance=0.5, branch_horizon=horizon)
    assert len(caught) == 1
    assert 0 < held_back[-1]["search/branches"] < free[-1]["search/branches"] / 2


@pytest.mark.parametrize("name", ["snapshot_allowance", "max_snapshot_megabytes"])
@pytest.mark.parametrize("value", [0, -1, math.nan, "1 GB", None])
def test_a_bad_limit_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name}=.*above 0"):
        TTPO("MlpPolicy", "CartPole-v1", **{name: value})
