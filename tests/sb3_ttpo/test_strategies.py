"""A strategy of the user's own: what it is told, and what becomes of what it asks for."""

from copy import deepcopy
from itertools import cycle

import numpy as np
import pytest
from gymnasium.wrappers import TransformReward
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from sb3_ttpo import TTPO, MaskableTTPO, Report, Restart, Strategy, draw_tree
from tests.sb3_ttpo.helpers import (
    EAGER,
    SMALL,
    Hook,
    LedgerEnv,
    assert_same_weights,
    collect,
    noise_env,
    record_logs,
    weights_of,
)
from tests.sb3_ttpo.test_maskable import MaskedDictLedger


class FromTimeThree(Strategy):
    """Saves each env's first state at time 3, for good, and lets branches from it take turns with trunk episodes."""

    def __init__(self, **restart):
        self.restart, self.segments = restart, []

    def forget_states(self):
        self.saved, self.is_due = {}, {}

    def keep(self, step):
        states = step.observations["state"] if isinstance(step.observations, dict) else step.observations
        return states[:, 1] == 3

    def observe(self, segment):
        self.segments.append(segment)
        for checkpoint in segment.checkpoints.values():
            self.saved.setdefault(segment.env, checkpoint)
        self.is_due[segment.env] = segment.restart is None and segment.env in self.saved

    def next_start(self, env):
        return Restart(self.saved[env], **self.restart) if self.is_due.get(env) else None

    def end_rollout(self):
        return Report({"saved": len(self.saved)})


def assert_real_transitions(tree):
    for rollout in range(len(tree)):
        states, actions = tree.observations(rollout), tree.actions(rollout)[:, 0]
        assert np.diff(states, axis=0).tolist() == [[0, 1, action] for action in actions[:-1]]
        assert tree.rewards(rollout).tolist() == (actions - 1).tolist()


@pytest.mark.parametrize("in_workers", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_state_lasts_across_rollouts_and_learn_calls_and_then_roots_new_trees(in_workers):
    workers = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}} if in_workers else {}
    env, strategy = make_vec_env(LedgerEnv, 2, **workers), FromTimeThree()
    model = TTPO("MlpPolicy", env, search=strategy, **SMALL)
    rows = record_logs(model)
    first, *later = collect(model, 2) + collect(model, 1)
    env.close()
    assert model.search is model.strategy is strategy
    assert [len(tree) > 1 for tree in first.trees].count(True) == 2
    for buffer in later:
        restarts = [tree for tree in buffer.trees if tree.is_restart]
        assert len(restarts) > 8 and max(map(len, buffer.trees)) == 1
        assert buffer.in_branch.sum() == sum(len(tree.rows[0]) for tree in restarts)
        for tree in restarts:
            np.testing.assert_array_equal(tree.observations(0)[0], strategy.saved[tree.env].observation)
    for tree in (tree for buffer in (first, *later) for tree in buffer.trees):
        assert_real_transitions(tree)
    assert (rows[-1]["search/saved"], rows[-1]["search/branches"]) == (2, len(restarts))
    assert {episode["l"] for episode in model.ep_info_buffer} == {7}


def test_bonuses_teach_as_rewards_would_but_show_nowhere_else():
    class Generous(Strategy):
        def begin_rollout(self, task):
            self.segments = []

        def observe(self, segment):
            self.segments.append(segment)

        def end_rollout(self):
            return Report(bonuses=[(each, 2 * each.rewards + 1) for each in self.segments])

    model = TTPO("MlpPolicy", make_vec_env(LedgerEnv, 2), search=Generous(), **SMALL)
    buffers = collect(model, 2)
    paid = make_vec_env(lambda: TransformReward(LedgerEnv(), lambda reward: 3 * reward + 1), 2)
    assert_same_weights(model, PPO("MlpPolicy", paid, **SMALL).learn(model.num_timesteps))
    ending = buffers[-1].episode_starts[1:].astype(bool)  # There, a time limit adds its bootstrap.
    np.testing.assert_array_equal(buffers[-1].rewards[:-1][~ending], buffers[-1].actions[:-1, :, 0][~ending] - 1)


@pytest.mark.parametrize("fast_mlp", [True, False])
def test_steps_that_act_by_themselves_are_counted_but_reach_no_update(fast_mlp):
    def train(spoil):
        def spoil_untrained_rows(callback):
            buffer = model.rollout_buffer
            assert 0.2 < 1 - buffer.trained.mean() == buffer.in_branch.mean()
            assert sum(len(tree.rows[0]) for tree in buffer.trees) == buffer.trained.sum()
            for column in (buffer.observations, buffer.log_probs, buffer.advantages, buffer.returns) * spoil:
                column[~buffer.trained] = np.nan

        strategy = FromTimeThree(act=lambda observation, mask: int(observation[1]) % 2)
        model = TTPO("MlpPolicy", make_vec_env(LedgerEnv, 2), search=strategy, fast_mlp=fast_mlp, **SMALL)
        rows = record_logs(model)
        model.learn(384, Hook(rollout_end=spoil_untrained_rows))
        assert sum(map(len, strategy.segments)) == model.num_timesteps == 384
        branches = [segment for segment in strategy.segments if segment.restart and segment.ending != "paused"]
        assert {(*segment.actions, *segment.rewards) for segment in branches} == {(1, 0, 1, 0, 0, -1, 0, -1)}
        assert rows[-1]["search/untrained_share"] == pytest.approx(rows[-1]["search/branch_share"])
        assert np.isfinite(rows[-1]["train/explained_variance"])
        return model

    assert_same_weights(train(spoil=True), train(spoil=False), atol=0)


def test_a_rollout_without_a_trained_step_changes_no_weight():
    strategy = FromTimeThree(act=lambda *_: 0)
    model = TTPO("MlpPolicy", LedgerEnv(), search=strategy, **SMALL).learn(64)
    before = weights_of(model)
    strategy.next_start = lambda env: Restart(strategy.saved[env], act=lambda *_: 0)
    assert (weights_of(model.learn(64)) == before).all()


def test_an_actor_gets_the_mask_and_dict_observations():
    def first_allowed(observation, mask):
        assert mask.argmin() == observation["state"][1:].sum() % 3
        return mask.argmax()

    model = MaskableTTPO("MultiInputPolicy", MaskedDictLedger(), search=FromTimeThree(act=first_allowed), **SMALL)
    assert not model.learn(128).rollout_buffer.trained.all()
    assert model.rollout_buffer.trees[1].observations(0)["state"][:, 1].tolist() == list(range(7))


def test_strategies_see_raw_steps_and_an_old_state_is_normalised_anew():
    def check_first_observation(callback):
        if callback.locals["n_steps"] == 0 and callback.locals["in_branch"][0]:
            seen.append(callback.locals["obs_tensor"][0].numpy())

    env, strategy, seen = VecNormalize(make_vec_env(LedgerEnv)), FromTimeThree(), []
    model = TTPO("MlpPolicy", env, search=strategy, **SMALL).learn(128)
    for segment in strategy.segments:
        assert np.diff(segment.observations, axis=0).tolist() == [[0, 1, action] for action in segment.actions[:-1]]
        assert segment.rewards.tolist() == (segment.actions - 1).tolist()
    assert set(strategy.segments[0].training_rewards) - {0, -1}
    strategy.is_due[0], expected = True, env.normalize_obs(strategy.saved[0].observation)
    model.learn(64, Hook(check_first_observation), reset_num_timesteps=False)
    np.testing.assert_array_equal(seen, [expected])
    assert (expected != strategy.saved[0].policy_input).all()


def test_a_trunk_that_is_paused_anywhere_is_joined_up_and_a_cut_branch_can_go_on():
    class Interrupting(FromTimeThree):
        lengths, cut = cycle([5, 1, 9]), None

        def trunk_steps(self, env):
            return next(self.lengths)

        def observe(self, segment):
            super().observe(segment)
            is_cut = segment.restart and segment.ends_rollout and segment.ending == "paused"
            self.cut = segment.save_last_state() if is_cut else None

        def next_start(self, env):
            return Restart(self.cut, 2) if self.cut else super().next_start(env)

    strategy = Interrupting(steps=6)
    buffers = collect(TTPO("MlpPolicy", LedgerEnv(10_000), search=strategy, **SMALL), 8)
    times = np.concatenate([buffer.observations[~buffer.in_branch][:, 1] for buffer in buffers])
    assert times.tolist() == list(range(len(times)))
    for buffer in buffers:
        assert [tree.is_restart for tree in buffer.trees].count(False) == 1
        for tree in buffer.trees:
            assert_real_transitions(tree)
    assert any(buffer.in_branch[0, 0] and buffer.observations[0, 0, 1] > 3 for buffer in buffers)


def test_a_new_env_or_a_copy_of_the_model_voids_the_saved_states():
    model = TTPO("MlpPolicy", LedgerEnv(), search=FromTimeThree(), **SMALL).learn(64)
    copy, first = deepcopy(model).learn(64), model.strategy.saved[0]
    assert copy.strategy.saved[0].observation[0] != first.observation[0]
    model.set_env(make_vec_env(LedgerEnv, seed=5))
    assert model.learn(64).strategy.saved[0] is not first
    model.strategy.saved[0] = first
    with pytest.raises(ValueError, match=r"no longer in use.*forget_states"):
        model.learn(64)


@pytest.mark.parametrize(
    ("method", "answer", "message"),
    [
        ("keep", lambda self, step: True, "one flag for each of the 2 envs"),
        ("next_start", lambda self, env: self.saved.get(env), r"Return Restart\(checkpoint\)"),
        ("next_start", lambda self, env: Restart(self.saved[0]) if self.saved else None, "a state of env 0"),
        ("next_start", lambda self, env: Restart(3), "no saved state"),
    ],
)
def test_a_strategys_mistake_is_named(method, answer, message):
    strategy = type("Mistaken", (FromTimeThree,), {method: answer})()
    with pytest.raises((ValueError, TypeError), match=message):
        TTPO("MlpPolicy", make_vec_env(LedgerEnv, 2), search=strategy, **SMALL).learn(128)


@pytest.mark.parametrize("fast_mlp", [True, False])
def test_trees_stay_readable_after_the_update_without_a_second_copy_of_the_observations(fast_mlp):
    model = TTPO("MlpPolicy", make_vec_env(LedgerEnv, 3), fast_mlp=fast_mlp, **SMALL, **EAGER).learn(1)
    trees = model.rollout_buffer.trees
    assert np.shares_memory(trees[0]._columns.observations, model.rollout_buffer.observations)
    model.learn(1)
    assert {tree.env for tree in trees} == {0, 1, 2}
    for tree in trees:
        assert_real_transitions(tree)
    tree = max(trees, key=len)
    parent, step = tree.origin(1)
    np.testing.assert_array_equal(tree.observations(1)[0], tree.observations(parent)[step])
    assert repr(tree).startswith(f"BufferTree(env {tree.env}, backup='max', rollouts: 7 steps earning ")
    assert f"; {7 - step} steps from (0, {step})" in repr(tree)
    axes = draw_tree(tree)
    assert [mesh.get_array().ravel().tolist() for mesh in axes.collections] == [
        tree.values(rollout).tolist() for rollout in range(len(tree))
    ]


@pytest.mark.parametrize("search", [EAGER, EAGER | {"branch_horizon": 2}, {"search": "pairs"}, {"search": "explore"}])
def test_the_trees_that_are_made_on_demand_are_those_behind_the_advantages_and_the_logs(search):
    def check(_):
        buffer = model.rollout_buffer
        assert buffer.tree_count == len(buffer.trees)
        assert sum(len(rows) for tree in buffer.trees for rows in tree.rows) == buffer.trained.sum()
        for tree in buffer.trees:
            for rollout, rows in enumerate(tree.rows):
                np.testing.assert_allclose(buffer.returns[rows, tree.env], tree.returns(rollout), atol=1e-5)
        branches.append(buffer.in_branch.sum())

    model, branches = TTPO("MlpPolicy", noise_env(3), **SMALL | search), []
    model.learn(5 * 192, Hook(rollout_end=check))
    assert sum(branches) > 0
