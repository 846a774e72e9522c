"""``branch_horizon``: short branches from episodes that are still running."""

from copy import deepcopy

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from sb3_ttpo import PAPER_SEARCH, TTPO, IdleSearchWarning
from tests.sb3_ttpo.helpers import EAGER, SMALL, Hook, LedgerEnv, assert_same_weights, collect, record_logs
from ttpo_core import Tree


def rollouts_of(buffer, env):
    """Rows of each rollout, from the observations alone: a trunk is all rows with its tag, outside branches."""
    tags, rows = buffer.observations[:, env, 0], np.arange(buffer.buffer_size)
    in_branch = buffer.in_branch[:, env]
    trunks = [rows[(tags == tag) & ~in_branch] for tag in dict.fromkeys(tags)]
    pieces = np.split(rows[in_branch], np.flatnonzero(buffer.episode_starts[in_branch, env])[1:])
    return trunks, pieces if in_branch.any() else []


@pytest.mark.parametrize("fast_mlp", [True, False])
@pytest.mark.parametrize(("horizon", "length"), [(1, 9), (3, 20), (4, 1000), (8, 7)])
def test_the_buffer_holds_real_trees_whose_trunks_are_joined_up_across_detours(horizon, length, fast_mlp):
    env = make_vec_env(LedgerEnv, 3, seed=0, env_kwargs={"length": length})
    options = SMALL | EAGER | {"max_searches": 1, "backup": "mean", "learning_rate": 0, "fast_mlp": fast_mlp}
    model = TTPO("MlpPolicy", env, branch_horizon=horizon, **options)

    def value_after(buffer, row, env):
        state = buffer.observations[row, env] + [0, 1, buffer.actions[row, env, 0]]
        return 0 if state[1] == length else model.policy.predict_values(model.policy.obs_to_tensor(state)[0]).item()

    for buffer, env in ((buffer, env) for buffer in collect(model, 3) for env in range(3)):
        states, actions = buffer.observations[:, env], buffer.actions[:, env, 0]
        trunks, branches = rollouts_of(buffer, env)
        assert branches
        for trunk in trunks:
            tree, own = (
                Tree(0.99, 0.95, "mean"),
                [rows for rows in branches if states[rows[0], 0] == states[trunk[0], 0]],
            )
            for rows in [trunk, *own]:
                assert np.diff(states[rows], axis=0).tolist() == [[0, 1, action] for action in actions[rows[:-1]]]
                step = int(states[rows[0], 1] - states[trunk[0], 1])
                np.testing.assert_array_equal(states[rows[0]], states[trunk[step]])
                planned = min(horizon, 64 - rows[0])
                assert rows is trunk or len(rows) == min(planned, length - states[rows[0], 1])
                rollout = buffer.rewards[rows, env], buffer.values[rows, env], value_after(buffer, rows[-1], env)
                tree.add(*rollout, *(() if rows is trunk else ((0, step), planned)))
            weight_at = np.zeros(length)
            for index, rows in enumerate([trunk, *own]):
                np.testing.assert_allclose(buffer.advantages[rows, env], tree.advantages(index), atol=1e-4)
                weight_at[states[rows, 1].astype(int)] += buffer.weights[rows, env]
            np.testing.assert_allclose(weight_at[weight_at > 0], np.ones(len(trunk)), rtol=1e-6)


def test_every_time_step_counts_once_with_branches_of_branches():
    random_sites = {"n_steps": 512, "branch_selection": "random"}
    model = TTPO("MlpPolicy", LedgerEnv(10_000), branch_horizon=5, **SMALL | EAGER | random_sites)
    for buffer in collect(model, 2):
        (tree,) = buffer.trees
        assert any(tree.origin(index)[0] for index in range(1, len(tree)))
        weight_at = np.bincount(buffer.observations[:, 0, 1].astype(int), buffer.weights[:, 0])
        np.testing.assert_allclose(weight_at[weight_at > 0], np.ones((~buffer.in_branch).sum()), rtol=1e-6)


def test_pauses_without_a_branch_change_nothing():
    models = [
        TTPO("MlpPolicy", make_vec_env("CartPole-v1", 2), **SMALL, **search).learn(512)
        for search in ({"max_searches": 0}, {"max_searches": 1, "branch_horizon": 3, "search_baseline": 1e9})
    ]
    assert_same_weights(*models, atol=0)


def test_an_episode_carried_over_from_the_last_rollout_is_searched():
    buffers = collect(TTPO("MlpPolicy", LedgerEnv(10_000), branch_horizon=8, **SMALL, **EAGER), 3)
    assert [bool(buffer.episode_starts[0, 0]) for buffer in buffers] == [True, False, False]
    assert all(buffer.in_branch.any() for buffer in buffers)
    times = np.concatenate([buffer.observations[~buffer.in_branch][:, 1] for buffer in buffers])
    assert times.tolist() == list(range(len(times)))


def test_training_stopped_inside_a_branch_goes_on_from_the_middle_of_the_trunk():
    model = TTPO("MlpPolicy", LedgerEnv(10_000), branch_horizon=4, **SMALL, **EAGER)
    model.learn(64, Hook(lambda callback: not callback.locals["in_branch"].any()))
    trunk_steps, tag = model.num_timesteps - 1, model.rollout_buffer.observations[0, 0, 0]
    buffers = []
    model.learn(
        64, Hook(rollout_end=lambda _: buffers.append(deepcopy(model.rollout_buffer))), reset_num_timesteps=False
    )
    assert buffers[0].observations[:2, 0, :2].tolist() == [[tag, trunk_steps], [tag, trunk_steps + 1]]
    assert not buffers[0].episode_starts[0, 0]


def test_a_horizon_too_long_for_the_rollout_is_named_as_the_cause():
    model = TTPO("MlpPolicy", LedgerEnv(10_000), branch_horizon=32, **SMALL, **EAGER)
    with pytest.warns(IdleSearchWarning, match="Set branch_horizon=16"):
        model.learn(11 * 64)


@pytest.mark.parametrize("horizon", [0, -1, 2.5, "long", True])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises(ValueError, match="branch_horizon="):
        TTPO("MlpPolicy", LedgerEnv(), branch_horizon=horizon)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n_envs", "n_steps"), [("HalfCheetah-v5", 1, 2048), ("Pendulum-v1", 8, 32), ("Acrobot-v1", 16, 256)]
)
@pytest.mark.parametrize("search", [{}, PAPER_SEARCH], ids=["default", "paper"])
def test_search_fires_where_no_episode_fits_in_a_rollout(name, n_envs, n_steps, search):
    options = search | {"n_steps": n_steps, "n_epochs": 4, "seed": 0}
    model = TTPO("MlpPolicy", make_vec_env(name, n_envs), branch_horizon=min(200, n_steps // 4), **options)
    rows = record_logs(model)
    model.learn(12_288)
    assert np.mean([row["search/branch_share"] for row in rows]) >= 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("name", "vec_env_class"), [("LunarLander-v3", None), ("Hopper-v5", SubprocVecEnv)])
def test_a_paused_trunk_goes_on_as_if_nothing_had_happened(name, vec_env_class):
    """Its actions, taken on a second simulator with no detours, give the same states and the same logged episode."""
    make = {"env_id": name, "seed": 0}
    model = TTPO("MlpPolicy", make_vec_env(**make, vec_env_cls=vec_env_class), branch_horizon=4, **SMALL, **EAGER)
    model.policy.value_net.bias.data += 1000
    if name == "LunarLander-v3":  # its engines scatter, from a stream that branches move on
        model.policy.action_net.bias.data[0] += 100
    buffers = collect(model, 8)
    model.env.close()
    assert buffers[0].in_branch.any()
    twin = make_vec_env(**make)
    state = twin.reset()
    for buffer, row in ((each, row) for each in buffers for row in np.flatnonzero(~each.in_branch)):
        np.testing.assert_allclose(buffer.observations[row], state, atol=1e-5)
        action = buffer.actions[row]
        state, _, done, (info,) = twin.step(action.clip(-1, 1) if name == "Hopper-v5" else action[0].astype(int))
        if done:
            break
    assert [model.ep_info_buffer[0][key] for key in "rl"] == [info["episode"][key] for key in "rl"]
