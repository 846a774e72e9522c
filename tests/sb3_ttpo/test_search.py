"""What search puts in the buffer, and what it leaves alone."""

import gc
import weakref
from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import ks_2samp
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import load_results
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize

from sb3_ttpo import PAPER_SEARCH, TTPO, IdleSearchWarning
from sb3_ttpo.sim.budget import Memory
from tests.sb3_ttpo.helpers import (
    ACTION_SPACES,
    EAGER,
    HORIZONS,
    OBSERVATION_SPACES,
    SMALL,
    Hook,
    LedgerEnv,
    branch_count,
    collect,
    noise_env,
    record_logs,
    weights_of,
)
from tests.ttpo_core.reference import ReferenceTree


def trunk_stream(buffers, env_index, field):
    return np.concatenate([getattr(b, field)[~b.in_branch[:, env_index], env_index] for b in buffers])


@pytest.mark.parametrize("fast_mlp", [True, False])
@pytest.mark.parametrize("backup", ["max", "mean", "none"])
def test_the_buffer_holds_real_trees_with_the_papers_advantages_and_weights(backup, fast_mlp):
    """The trees are rebuilt from the observations alone, and scored by the recursive reference."""
    model = TTPO("MlpPolicy", make_vec_env(LedgerEnv, 3), fast_mlp=fast_mlp, **SMALL, **EAGER | {"backup": backup})
    critic = deepcopy(model.policy)
    (buffer,) = collect(model, 1)
    assert buffer.in_branch.any(axis=0).all()
    for env in range(3):
        states, actions = buffer.observations[:, env], buffer.actions[:, env, 0]
        trees = {}
        for rows in np.split(np.arange(64), np.flatnonzero(buffer.episode_starts[1:, env]) + 1):
            assert np.diff(states[rows], axis=0).tolist() == [[0, 1, action] for action in actions[rows[:-1]]]
            tag, time, _ = states[rows[0]]
            reference, members = trees.setdefault(tag, (ReferenceTree(0.99, 0.95, backup), []))
            assert buffer.in_branch[rows, env].tolist() == [bool(members)] * len(rows)
            source = None
            if members:
                source, _ = reference.site(0.6)
                np.testing.assert_array_equal(states[members[source[0]][source[1]]], states[rows[0]])
            last_state = states[rows[-1]] + [0, 1, actions[rows[-1]]]
            last_value = (
                0 if time + len(rows) == 7 else critic.predict_values(critic.obs_to_tensor(last_state)[0]).item()
            )
            reference.add(buffer.rewards[rows, env].tolist(), buffer.values[rows, env].tolist(), last_value, source)
            members.append(rows)
        for reference, members in trees.values():
            assert len(members) <= 4
            weights = reference.weights()
            for rows, edges in zip(members, reference.rollouts, strict=True):
                expected = [reference.advantage(edge) for edge in edges]
                np.testing.assert_allclose(buffer.advantages[rows, env], expected, atol=1e-5)
                np.testing.assert_allclose(buffer.weights[rows, env], [weights[edge.key] for edge in edges], rtol=1e-6)


@HORIZONS
@pytest.mark.parametrize("n_envs", [1, 3])
def test_every_trunk_goes_on_from_exactly_where_it_was(n_envs, horizon):
    """Each env's trunk, with branches cut out, is replayed on a fresh simulator from each episode's first state."""
    model = TTPO("MlpPolicy", make_vec_env("CartPole-v1", n_envs), **{**SMALL, "n_steps": 96}, **EAGER | horizon)
    model.policy.value_net.bias.data += 20  # an optimistic critic, so that every fall is worth a retry
    buffers = collect(model, 5)
    for index in range(n_envs):
        assert sum(buffer.in_branch[:, index].sum() for buffer in buffers) > 20
        states, actions, starts = (
            trunk_stream(buffers, index, f) for f in ("observations", "actions", "episode_starts")
        )
        simulator, done = gym.make("CartPole-v1").unwrapped, True
        for state, action, start in zip(states, actions, starts, strict=True):
            assert start == done
            if start:
                assert np.abs(state).max() <= 0.05
                simulator.reset()
                simulator.state = state.astype(np.float64)
            np.testing.assert_allclose(state, simulator.state, atol=1e-4)
            done = simulator.step(int(action[0]))[2]
        assert len({state.tobytes() for state in states[starts == 1]}) == starts.sum()


@HORIZONS
def test_a_frame_stack_is_rewound_with_its_env(horizon):
    env = VecFrameStack(make_vec_env(LedgerEnv, 2), 3)
    for buffer in collect(TTPO("MlpPolicy", env, **SMALL, **EAGER | horizon), 3):
        assert buffer.in_branch.any()
        for frames in buffer.observations.reshape(-1, 3, 3):
            tag, time, _ = frames[-1]
            assert frames[:, :2].tolist() == [[tag, t] if t >= 0 else [0, 0] for t in (time - 2, time - 1, time)]


@HORIZONS
@pytest.mark.parametrize("vec_monitor", [False, True])
def test_only_trunk_episodes_are_logged(tmp_path, vec_monitor, horizon):
    env = make_vec_env(LedgerEnv, monitor_dir=None if vec_monitor else str(tmp_path))
    if vec_monitor:
        env.envs[0] = env.envs[0].env
        env = VecMonitor(env, str(tmp_path))
    model = TTPO("MlpPolicy", env, **SMALL, **EAGER | horizon)
    rewards = trunk_stream(collect(model, 4), 0, "rewards")
    assert len(rewards) < 200
    returns = rewards[: len(rewards) // 7 * 7].reshape(-1, 7).sum(axis=1)
    assert [episode["r"] for episode in model.ep_info_buffer] == returns.tolist()
    assert load_results(str(tmp_path))["r"].tolist() == returns.tolist()
    assert list(model.ep_success_buffer) == (returns + 7 > 3.5).tolist()


@pytest.mark.slow
def test_a_frozen_policy_logs_the_same_returns_with_search_on_and_off(tmp_path):
    returns = {}
    for max_searches in (0, 3):
        folder = str(tmp_path / str(max_searches))
        env = make_vec_env("CartPole-v1", monitor_dir=folder)
        options = {"learning_rate": 0, "n_epochs": 1, "stats_window_size": 10_000, "seed": max_searches}
        model = TTPO("MlpPolicy", env, **{**EAGER, "max_searches": max_searches}, **options)
        model.policy.value_net.bias.data += 20
        rows = record_logs(model)
        model.learn(40_000)
        returns[max_searches] = load_results(folder)["r"].to_numpy()
        assert rows[-1]["rollout/ep_rew_mean"] == pytest.approx(returns[max_searches].mean())
    assert np.mean([row["search/branch_share"] for row in rows]) > 0.2
    assert ks_2samp(returns[0], returns[3]).pvalue > 0.01
    assert returns[3].mean() == pytest.approx(returns[0].mean(), rel=0.05)


@pytest.mark.slow
def test_solves_cartpole_with_search_firing():
    model = TTPO("MlpPolicy", "CartPole-v1", seed=0, **PAPER_SEARCH)
    rows = record_logs(model)
    model.learn(50_000)
    assert branch_count(rows) > 50
    assert evaluate_policy(model, make_vec_env("CartPole-v1", seed=1), 10)[0] >= 475


@pytest.mark.parametrize(
    "spaces",
    [{"action_space": space} for space in ACTION_SPACES.values()]
    + [{"observation_space": space} for space in OBSERVATION_SPACES.values()],
    ids=str,
)
@HORIZONS
def test_search_fires_in_every_space(spaces, horizon):
    space = spaces.get("observation_space")
    policy = {id(OBSERVATION_SPACES["dict"]): "MultiInputPolicy", id(OBSERVATION_SPACES["image"]): "CnnPolicy"}
    model = TTPO(policy.get(id(space), "MlpPolicy"), noise_env(2, **spaces), **SMALL, **EAGER | horizon)
    before = weights_of(model)
    (buffer,) = collect(model, 1)
    assert model.active_backup == "mean"
    assert (weights_of(model) != before).any()
    assert buffer.weights.min() < 1
    observations = buffer.observations if isinstance(buffer.observations, dict) else {"": buffer.observations}
    for row, env in np.argwhere(buffer.in_branch & (buffer.episode_starts == 1)):
        seen_before = [(part[:row, env] == part[row, env]).reshape(row, -1).all(1) for part in observations.values()]
        assert np.all(seen_before, axis=0).any()


@pytest.mark.parametrize("n_envs", [1, 2])
@HORIZONS
def test_with_gsde_a_branch_draws_new_actions_and_the_trunk_keeps_its_noise(n_envs, horizon):
    env = make_vec_env(lambda: gym.make("Pendulum-v1", max_episode_steps=10), n_envs)
    model = TTPO("MlpPolicy", env, use_sde=True, **SMALL, **EAGER | horizon)
    trunk_noise = [set() for _ in range(n_envs)]

    def note_noise(callback):
        sde = model.policy.action_dist
        for index in np.flatnonzero(~callback.locals["in_branch"]):
            matrix = sde.exploration_mat if n_envs == 1 else sde.exploration_matrices[index]
            trunk_noise[index].add(matrix.detach().numpy().tobytes())

    model.learn(64 * n_envs, Hook(note_noise))
    buffer = model.rollout_buffer
    assert buffer.in_branch.any()
    assert len(np.unique(buffer.observations, axis=0)) < len(buffer.actions) == len(np.unique(buffer.actions))
    assert list(map(len, trunk_noise)) == [1] * n_envs


@pytest.mark.parametrize("selection", ["random", "midpoint"])
def test_the_control_rules_place_their_branches(selection):
    options = {**SMALL, **EAGER, "max_searches": 1, "n_steps": 512, "branch_selection": selection}
    (buffer,) = collect(TTPO("MlpPolicy", LedgerEnv(), **options | {"branch_weighting": False}), 1)
    times = set(buffer.observations[buffer.in_branch & (buffer.episode_starts == 1)][:, 1])
    assert times == ({3} if selection == "midpoint" else set(range(7)))
    assert (buffer.weights == 1).all()


def test_an_episode_carried_over_from_the_last_rollout_is_not_searched():
    buffers = collect(TTPO("MlpPolicy", LedgerEnv(), **SMALL, **{**EAGER, "max_searches": 1}), 12)
    carried = [buffer for buffer in buffers if not buffer.episode_starts[0, 0]]
    assert carried
    for buffer in carried:
        assert buffer.observations[0, 0, 0] not in buffer.observations[buffer.in_branch][:, 0]


def test_snapshots_are_freed_once_they_cannot_be_chosen(monkeypatch):
    def noting_save(self, *args):
        alive.add((snapshot := save(self, *args)).new_shares[-1])
        return snapshot

    alive, counts, save = weakref.WeakSet(), [], Memory.save
    model = TTPO("MlpPolicy", LedgerEnv(), **SMALL | EAGER | {"n_steps": 256, "max_searches": 1}).learn(1)
    monkeypatch.setattr(Memory, "save", noting_save)
    gc.disable()
    try:
        model.learn(512, Hook(lambda _: counts.append(len(alive))))
    finally:
        gc.enable()
    # One episode's, and three more: what lies outside, a waiting trunk, and the env as it was handed back.
    assert 2 < max(counts) <= 7 + 3
    assert len(alive) <= 2


def test_the_logs_describe_the_buffer():
    model = TTPO("MlpPolicy", make_vec_env(LedgerEnv, 2), **SMALL, **EAGER)
    rows = record_logs(model)
    (buffer,) = collect(model, 1)
    first_steps = buffer.observations[buffer.in_branch & (buffer.episode_starts == 1)]
    assert rows[0]["search/branch_share"] == buffer.in_branch.mean()
    assert rows[0]["search/branches"] == len(first_steps)
    assert rows[0]["search/trees_searched"] == len(set(first_steps[:, 0]))
    assert rows[0]["search/branch_position"] == pytest.approx(first_steps[:, 1].mean() / 7)
    assert rows[0]["search/ess_fraction"] == pytest.approx(buffer.weights.mean() ** 2 / (buffer.weights**2).mean())
    assert 0 < rows[0]["search/branch_win_rate"] < 1
    assert rows[0]["search/backup"] == "max"


@pytest.mark.parametrize(
    ("length", "baseline", "advice"),
    [(100, "zero", "Raise n_steps"), (32, "mean", "search_baseline='zero'"), (7, 1e6, "Lower it")],
)
def test_idle_search_warns_once_with_the_cause(length, baseline, advice):
    model = TTPO(
        "MlpPolicy", LedgerEnv(length), **SMALL, **PAPER_SEARCH | {"search_baseline": baseline}, learning_rate=0
    )
    with pytest.warns(IdleSearchWarning, match=advice) as caught:
        model.learn(25 * 64)
    assert len(caught) == 1


@pytest.mark.parametrize("search", [{"max_searches": 7}, PAPER_SEARCH], ids=["default", "paper"])
@pytest.mark.parametrize(
    ("make_env", "options"),
    [
        (lambda: noise_env(2), {}),
        (lambda: make_vec_env("CartPole-v1", 3), {"ent_coef": 0.05}),
        (lambda: make_vec_env("Hopper-v5", 8), {"batch_size": 128}),
        (lambda: make_vec_env("Pendulum-v1", 2), {"use_sde": True, "sde_sample_freq": 4}),
    ],
    ids=["noise", "cartpole", "hopper", "gsde"],
)
def test_the_self_check_leaves_no_trace_in_training(make_env, options, search):
    """With a baseline that nothing reaches, search changes nothing, so neither may the check that precedes it."""
    runs = []
    for arm in ({"max_searches": 0}, search | {"search_baseline": 1e9}):
        env = VecNormalize(make_env())
        model = TTPO("MlpPolicy", env, **SMALL | options, **arm)
        rows = record_logs(model)
        model.learn(4 * model.n_steps * model.n_envs)
        runs.append((weights_of(model).tolist(), env.obs_rms.count, env.get_attr("total_steps")))
    assert [row["search/branch_share"] for row in rows] == [0] * 4
    assert runs[0] == runs[1]


@pytest.mark.slow
@pytest.mark.parametrize(("sticky", "backup"), [(0.0, "max"), (0.25, "mean")])
def test_atari_trains_with_search(sticky, backup):
    gym.register_envs(pytest.importorskip("ale_py"))
    env = make_atari_env("BreakoutNoFrameskip-v4", 2, seed=0, wrapper_kwargs={"action_repeat_probability": sticky})
    model = TTPO("CnnPolicy", VecFrameStack(env, 4), **{**SMALL, "n_steps": 96, "n_epochs": 1}, **EAGER)
    model.policy.value_net.bias.data += 1
    (buffer,) = collect(model, 1)
    assert buffer.in_branch.any()
    assert model.active_backup == backup


def test_hopper_trains_with_search_from_a_bare_id():
    model = TTPO("MlpPolicy", "Hopper-v5", **{**SMALL, "n_steps": 512}, **PAPER_SEARCH)
    rows = record_logs(model)
    model.learn(2048)
    assert branch_count(rows) > 0
    assert model.active_backup == "max"
