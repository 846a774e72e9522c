"""Whatever an env is built of, the default trains on it, with no impossible step and with the files of PPO."""

import random
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

from sb3_ttpo import TTPO, SnapshotWarning
from sb3_ttpo.snapshots import SnapshotError
from tests.sb3_ttpo.helpers import EAGER, Hook, assert_same_weights, collect, record_logs

from .helpers import Walk, walk
from .parts import HARMLESS_IO, IMPOSSIBLE_REWARD, INSIDE, OUTSIDE, WRITING_IO, Built, files_in
from .test_vec import Batched

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
SMALL = {"n_steps": 96, "batch_size": 96, "n_epochs": 1, "seed": 0}
ROLLOUTS = 6
SEARCHES = {
    "auto": {},
    "paper": EAGER | {"search": "paper", "max_searches": 1},
    "peak": {"search": "peak", "branch_horizon": 3},
    "explore": {"search": "explore"},
    "pairs": {"search": "pairs"},
}
LAYOUTS = {"one": (1, False), "several": (3, False), "workers": (2, True)}


def vectorized(folder, layout, **parts):
    count, in_workers = LAYOUTS[layout]
    makers = [lambda index=index: Monitor(Built(folder / str(index), **parts)) for index in range(count)]
    return SubprocVecEnv(makers, "fork") if in_workers else DummyVecEnv(makers)


def assert_is_safe(folder, search="auto", layout="one", **parts):
    """Returns the number of branch steps, and why search ended, if it did."""
    venv, branch_steps, fault = vectorized(folder / "ours", layout, **parts), [], None
    model = TTPO("MlpPolicy", venv, **SMALL, snapshot_allowance=np.inf, **SEARCHES[search])

    def look(callback):
        buffer = callback.model.rollout_buffer
        assert not buffer.observations[..., -1].any()
        assert buffer.rewards.min() > IMPOSSIBLE_REWARD / 2
        branch_steps.append(buffer.in_branch.sum())

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SnapshotWarning)
        try:
            model.learn(ROLLOUTS * SMALL["n_steps"] * venv.num_envs, Hook(rollout_end=look))
        except SnapshotError as error:
            assert search != "auto"
            fault = str(error)
    fallbacks = [str(each.message) for each in caught if "plain PPO" in str(each.message)]
    assert len(fallbacks) <= (search == "auto")
    assert fault or len(branch_steps) >= ROLLOUTS - 1

    # A twin that PPO's way of stepping has taken as far as the trunk writes the same files.
    totals = venv.get_attr("total")
    # Where another env may have changed what lies outside, an env can't leave its branch, and is reset there.
    if not (layout == "several" and parts.get("place") in OUTSIDE):
        assert venv.env_method("get_total_steps") == totals
    venv.close()
    for index, total in enumerate(totals):
        twin = DummyVecEnv([partial(Built, folder / "twin" / str(index), **parts)])
        twin.reset()
        for _ in range(total):
            twin.step(np.array([0]))
        twin.close()
    assert files_in(folder / "ours") == files_in(folder / "twin")
    return sum(branch_steps), fault or "".join(fallbacks)


@pytest.mark.parametrize("place", INSIDE)
def test_state_inside_an_env_is_searched(place, tmp_path):
    branch_steps, fault = assert_is_safe(tmp_path, "paper", place=place, onset=150, io="logger")
    assert not fault
    assert branch_steps > 50


@pytest.mark.parametrize("onset", [0, 180])
@pytest.mark.parametrize("place", OUTSIDE)
@pytest.mark.parametrize("search", ["auto", "paper"])
def test_state_outside_an_env_is_never_trained_on_wrongly(search, place, onset, tmp_path):
    _, fault = assert_is_safe(tmp_path, search, place=place, onset=onset)
    assert "Cannot restore Built" in fault
    assert "get_snapshot_state" in fault


@pytest.mark.parametrize("onset", [0, 180])
@pytest.mark.parametrize("io", WRITING_IO)
def test_no_branch_writes_a_file(io, onset, tmp_path):
    branch_steps, fault = assert_is_safe(tmp_path, "paper", io=io, onset=onset)
    assert "does I/O" in fault
    assert branch_steps > 0 or not onset


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("search", SEARCHES)
def test_envs_drawn_from_parts(search, layout, seed, tmp_path):
    draw = random.Random(f"{search} {layout} {seed}")
    parts = {
        "place": draw.choice([*INSIDE, *OUTSIDE]),
        "onset": draw.choice([0, draw.randrange(400)]),
        "period": draw.choice([1, 7, 50]),
        "io": draw.choice([*HARMLESS_IO, *HARMLESS_IO, *HARMLESS_IO, *WRITING_IO]),
        "outlives_reset": draw.random() < 0.5,
    }
    _, fault = assert_is_safe(tmp_path, search, layout, **parts)
    assert not (fault and parts["place"] in INSIDE and parts["io"] in HARMLESS_IO), parts


def test_the_oracle_sees_a_restore_that_misses_the_state(tmp_path):
    class Trusted(Built):
        snapshot_ignore, snapshot_noisy = ("holder",), True

    model = TTPO("MlpPolicy", Trusted(tmp_path / "env"), **SMALL, **SEARCHES["paper"])
    assert any(buffer.observations[..., -1].any() for buffer in collect(model, 2))


@pytest.mark.parametrize("parts", [{"place": "global"}, {"place": "thread"}, {"io": "appends"}, {"place": "generator"}])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_where_it_cannot_restore_the_default_is_search_off_and_touches_nothing(layout, parts, tmp_path):
    models, counts = [], []
    for search in ("auto", "off"):
        venv = vectorized(tmp_path / search, layout, **parts)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SnapshotWarning)
            models.append(TTPO("MlpPolicy", venv, **SMALL, search=search).learn(1000).learn(300))
        assert [each.category for each in caught].count(SnapshotWarning) == (search == "auto")
        counts.append(venv.get_attr("total"))
        venv.close()
    assert_same_weights(*models, atol=0)
    assert counts[0] == counts[1]
    assert files_in(tmp_path / "auto") == files_in(tmp_path / "off")


def test_a_batched_env_trains_as_under_ppo_and_a_named_search_is_refused():
    with pytest.warns(SnapshotWarning, match="neither a DummyVecEnv"):
        model = TTPO("MlpPolicy", VecMonitor(Batched()), **SMALL, fast_mlp=False).learn(400)
    assert_same_weights(model, PPO("MlpPolicy", VecMonitor(Batched()), **SMALL).learn(400))
    with pytest.raises(SnapshotError, match="neither a DummyVecEnv"):
        TTPO("MlpPolicy", Batched(), **SMALL, search="paper").learn(400)


def test_a_refused_model_can_be_saved_and_trained_on_without_search(tmp_path):
    model = TTPO("MlpPolicy", Built(tmp_path / "env", "global", onset=200), **SMALL, **SEARCHES["paper"])
    with pytest.raises(SnapshotError, match="`K`, which lies outside the env, has changed"):
        model.learn(1000)
    model.save(tmp_path / "model")
    model.search, steps = "off", model.num_timesteps
    assert model.learn(96, reset_num_timesteps=False).num_timesteps == steps + 96


STEPS, RETURNS, VISITS = 0, [], {"all": 0}


@pytest.mark.parametrize("n_envs", [1, 2])
def test_counters_and_logs_that_no_step_reads_are_no_obstacle_and_count_only_the_trunk(n_envs):
    global STEPS
    STEPS, RETURNS[:], VISITS["all"], calls = 0, [], 0, 0

    class Counting(Walk):
        episodes = 0

        def advance(self, action):
            global STEPS
            nonlocal calls
            STEPS += 1
            calls += 1
            VISITS["all"] += 1
            if self.t == self.length:
                Counting.episodes += 1
                RETURNS.append(self.position)
            return -1 - action

    venv = make_vec_env(Counting, n_envs)
    assert TTPO("MlpPolicy", venv, **SMALL, **EAGER).learn(400).rollout_buffer.in_branch.any()
    assert STEPS == calls == VISITS["all"] == sum(venv.env_method("get_total_steps"))
    assert Counting.episodes == len(RETURNS) == sum(map(len, venv.env_method("get_episode_lengths")))


@pytest.mark.parametrize("draw", [random.random, np.random.rand, lambda: torch.rand(1).item()])
@pytest.mark.parametrize("onset", [0, 150])
def test_noise_from_a_global_generator_is_no_fault(draw, onset):
    def advance(self, action):
        self.total = getattr(self, "total", 0) + 1
        return -1 - (draw() if self.total > onset else 0)

    model = TTPO("MlpPolicy", make_vec_env(walk(advance), 2), **SMALL, **EAGER)
    rows = record_logs(model)
    model.learn(6 * 192)
    assert [row["search/branches"] > 0 for row in rows] == [True] * 6


@pytest.mark.parametrize("source", ["ignored", "weights", "normaliser"])
def test_what_is_left_alone_on_purpose_is_no_fault(source):
    def advance(self, action):
        self.visits.append(1)
        return -1 - abs({"ignored": len(self.visits), "weights": self.opponent.bias.item()}.get(source, action))

    env = walk(advance, snapshot_ignore=("visits",))()
    env.visits, env.opponent = [], torch.nn.Linear(1, 1).requires_grad_(False)
    model = TTPO("MlpPolicy", gym.wrappers.NormalizeReward(env) if source == "normaliser" else env, **SMALL, **EAGER)
    assert all(buffer.in_branch.any() for buffer in collect(model, 4))
    assert len(env.visits) == 4 * 96  # The replay test has left no trace.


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

    model = TTPO("MlpPolicy", Shop(), **SMALL, **EAGER, snapshot_allowance=np.inf)
    buffers = collect(model, 4)[1:] + collect(model, 2)[1:]
    assert len(buffers) == 4
    for buffer in buffers:
        (queue, now), goes_on = buffer.observations[:, 0].T, buffer.episode_starts[1:, 0] == 0
        assert buffer.in_branch.any()
        assert (np.diff(now)[goes_on] == 1).all()
        assert (queue[1:][goes_on] == -buffer.rewards[:-1, 0][goes_on]).all()
