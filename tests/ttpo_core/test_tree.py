from fractions import Fraction

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.buffers import RolloutBuffer

from tests.ttpo_core.reference import ReferenceTree
from ttpo_core import Tree, select_branch

# Tenths from a small range tie often, and floating point splits those ties. The reference is exact.
TENTHS = st.integers(-3, 3).map(lambda n: Fraction(n, 10))
DISCOUNTS = st.sampled_from([Fraction(0), Fraction(1, 2), Fraction(9, 10), Fraction(1)])


@st.composite
def tree_pairs(draw):
    gamma, gae_lambda = draw(DISCOUNTS), draw(DISCOUNTS)
    options = draw(st.sampled_from(["max", "mean", "none"])), draw(st.sampled_from(["reward", "value"]))
    tree, reference = Tree(float(gamma), float(gae_lambda), *options), ReferenceTree(gamma, gae_lambda, *options)
    for index in range(draw(st.integers(1, 7))):
        length = draw(st.integers(1, 5))
        rewards, values = (draw(st.lists(TENTHS, min_size=length, max_size=length)) for _ in range(2))
        last_value, branch_from = draw(TENTHS), None
        if index:
            parent = draw(st.integers(0, index - 1))
            branch_from = parent, draw(st.integers(0, len(reference.rollouts[parent]) - 1))
        assert tree.add(rewards, values, last_value, branch_from) == index
        reference.add(rewards, values, last_value, branch_from)
    return tree, reference


@settings(max_examples=400, derandomize=True, deadline=None)
@given(tree_pairs(), st.sampled_from([0, 0.6, 1]))
def test_agrees_with_the_recursive_reference(pair, length_penalty):
    tree, reference = pair
    weights = reference.weights()
    for index, edges in enumerate(reference.rollouts):
        np.testing.assert_allclose(tree.advantages(index), [float(reference.advantage(e)) for e in edges], atol=1e-12)
        np.testing.assert_allclose(tree.weights(index), [weights[edge.key] for edge in edges])
    steps = [(rollout, step) for rollout, start, stop in tree.greedy_path() for step in range(start, stop)]
    assert steps == [edge.key for edge in reference.greedy_path()]
    site, (key, score) = select_branch(tree, length_penalty), reference.site(length_penalty)
    assert (site.rollout, site.step) == key
    assert site.score == pytest.approx(float(score), abs=1e-12)
    assert (site.score > 0) == (score > 0)
    site, (key, score) = select_branch(tree, selection="peak"), reference.peak()
    assert site == (*key, pytest.approx(float(score), abs=1e-12))


@pytest.mark.parametrize("length", [1, 64, 65, 777])
@pytest.mark.parametrize("done", [False, True])
def test_a_chain_has_sb3s_gae(length, done):
    rewards, values = np.random.default_rng(length).normal(size=(2, length)).astype(np.float32)
    buffer = RolloutBuffer(length, spaces.Discrete(1), spaces.Discrete(1), gamma=0.99, gae_lambda=0.95)
    buffer.rewards[:, 0], buffer.values[:, 0] = rewards, values
    buffer.compute_returns_and_advantage(th.tensor([0.7]), np.array([done]))
    tree = Tree(0.99, 0.95)
    tree.add(rewards, values, last_value=0.0 if done else 0.7)
    np.testing.assert_allclose(tree.advantages(0), buffer.advantages[:, 0], atol=1e-5)
    np.testing.assert_allclose(tree.returns(0), buffer.returns[:, 0], atol=1e-5)


@pytest.mark.parametrize("backup", ["max", "mean", "none"])
def test_long_rollouts_stay_right_when_the_discount_underflows(backup):
    length, fork, gamma, gae_lambda = 20_000, 19_000, 0.9, 0.5
    trunk, branch = np.random.default_rng(0).normal(size=(2, length))
    tree = Tree(gamma, gae_lambda, backup)
    tree.add(trunk, np.zeros(length))
    tree.add(branch + 5, np.zeros(length), branch_from=(0, fork))
    expected, following = np.zeros(length), 0.0
    for step in reversed(range(length)):
        following = expected[step] = trunk[step] + gamma * gae_lambda * following
        if step == fork:
            siblings = [following, tree.advantages(1)[0]]
            following = {"max": max(siblings), "mean": np.mean(siblings), "none": following}[backup]
    np.testing.assert_allclose(tree.advantages(0), expected, atol=1e-12)
    assert np.isfinite(select_branch(tree, 0.6).score)


@pytest.mark.parametrize("step", [0, 1])
def test_branching_at_step_0_of_a_branch_makes_a_third_sibling(step):
    tree = Tree()
    tree.add([0, 0], [0, 0])
    tree.add([0], [0], branch_from=(0, step))
    tree.add([0], [0], branch_from=(1, 0))
    assert [tree.weights(rollout)[-1] for rollout in range(3)] == pytest.approx([1 / 3] * 3)
    assert tree.origin(2) == (0, step)


def test_paths_depths_and_the_record_of_each_branch():
    tree = Tree(gamma=1, gae_lambda=1)
    tree.add([0, 0, 0, 1], [0] * 4)
    tree.add([0, 0, 2], [0] * 3, branch_from=(0, 1))
    tree.add([1.5], [0], branch_from=(1, 2))
    tree.add([1.5], [0], branch_from=(0, 0))
    assert tree.path_to(2) == [(0, 0, 1), (1, 0, 2), (2, 0, 1)]
    assert tree.path_to(3) == [(3, 0, 1)]
    assert tree.depth(2) == 3
    assert tree.branch_won == [True, False, False]  # the last beats the trunk, but not the greedy suffix
    assert tree.branch_position == [0.25, 0.75, 0]


def test_a_tie_between_positions_that_rounding_splits_keeps_the_earliest():
    tree = Tree(gamma=1, gae_lambda=0)
    tree.add([0, 0], [0.3, 0.1 + 0.2])
    assert select_branch(tree).step == 0


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (0.01, 0), (3, -1000)])
@pytest.mark.parametrize(
    ("values", "step", "height"),
    [
        ([7, 10, 0], 1, 3),
        ([0, 3, 10, 10, 7], 2, 3),
        ([9, 10, 0], 0, 0),
        ([0, 10, 9], 0, 0),
        ([4, 4], 0, 0),
        ([4], 0, 0),
    ],
)
def test_a_peak_must_stand_above_both_ends_whatever_the_unit_of_reward(values, step, height, scale, shift):
    tree = Tree()
    tree.add(np.zeros(len(values)), np.array(values) * scale + shift)
    assert select_branch(tree, selection="peak") == (0, step, pytest.approx(height * scale))


def test_a_peak_beyond_the_deepest_allowed_state_yields_to_the_best_one_before_it():
    tree = Tree()
    tree.add(np.zeros(5), [0, 1, 6, 10, 0])
    assert select_branch(tree, selection="peak", max_depth=2) == (0, 2, 6)
    assert select_branch(tree, selection="peak", max_depth=1).score == 0


def test_the_control_rules_move_the_position_and_keep_the_score():
    tree = Tree(gamma=1, gae_lambda=0)
    tree.add([0, 0, 0, 0, 0], [0, 0, 0, 0, 1])
    assert select_branch(tree) == (0, 4, 1.0)
    assert select_branch(tree, selection="midpoint") == (0, 2, 1.0)
    rng = np.random.default_rng(0)
    assert {select_branch(tree, selection="random", rng=rng) for _ in range(50)} == {(0, t, 1.0) for t in range(5)}
    assert select_branch(tree, max_depth=3) == (0, 0, 0.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, np.nan], [0, 0], 0, (0, 0)), r"rewards\[1\] is nan"),
        (([0], [np.inf], 0, (0, 0)), r"values\[0\] is inf"),
        (([0], [0], np.nan, (0, 0)), "last_value is nan"),
        (([0, 0], [0], 0, (0, 0)), "2 rewards and 1 values"),
        (([], [], 0, (0, 0)), "at least one"),
        (([0], [0], 0, (0, 2)), "from 0 to 1"),
        (([0], [0], 0, (0, -1)), "from 0 to 1"),
        (([0], [0], 0, (1, 0)), "no rollout 1"),
        (([0], [0], 0, None), "branch_from"),
    ],
)
def test_a_bad_rollout_is_named_and_leaves_the_tree_alone(arguments, message):
    tree = Tree()
    tree.add([1, 2], [0, 0])
    with pytest.raises(ValueError, match=message):
        tree.add(*arguments)
    assert tree.greedy_path() == [(0, 0, 2)]
    assert len(tree) == 1


@pytest.mark.parametrize("arguments", [{"gamma": 1.5}, {"gae_lambda": np.nan}, {"backup": "min"}, {"guidance": None}])
def test_a_bad_setting_is_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        Tree(**arguments)


def test_a_function_may_score_the_states_of_the_greedy_path():
    tree = Tree(gamma=1, gae_lambda=1)
    tree.add([0, 0, 0], [5, 4, 0])
    tree.add([0, 0, 9], [4, 1, 3], branch_from=(0, 1))

    def lowest_value(tree, path):
        return [10 - value for rollout, start, stop in path for value in tree.values(rollout)[start:stop]]

    assert select_branch(tree, selection=lowest_value) == (1, 1, 9)
    assert select_branch(tree, selection=lowest_value, max_depth=1) == (1, 0, 6)
    with pytest.raises(ValueError, match="2 scores for a path of 4 states"):
        select_branch(tree, selection=lambda *_: [1, 2])
    with pytest.raises(ValueError, match=r"scores\[0\] is nan"):
        select_branch(tree, selection=lambda *_: [np.nan] * 4)
