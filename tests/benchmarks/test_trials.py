from types import SimpleNamespace

import numpy as np
import pytest
from stable_baselines3.common.utils import get_parameters_by_name

from benchmarks.control.suites import runs_of
from benchmarks.control.training import execute
from benchmarks.control.trials import (
    AdaptiveWeights,
    AnnealedWeights,
    BestStates,
    LastGoodStates,
    LongEpisodes,
    NoBackup,
    SearchesByLength,
    ShareCap,
    TemperedWeights,
    UncertainSites,
)
from sb3_ttpo import TTPO
from tests.sb3_ttpo.helpers import record_logs
from ttpo_core import Tree, forest, select_branch


def eager(n_steps=256, **options):
    options |= {"n_steps": n_steps, "n_epochs": 1, "seed": 0, "max_searches": 7, "search_baseline": "zero"}
    model = TTPO("MlpPolicy", "CartPole-v1", **options)
    model.policy.value_net.bias.data += 100  # Every episode disappoints.
    return model


def trained(callback=None, **options):
    model = eager(**options).learn(256, callback)
    return np.concatenate([each.flatten() for each in get_parameters_by_name(model.policy, [""])])


def test_tempering_spans_from_no_weights_to_the_papers_and_annealing_ends_there():
    weighted, unweighted = trained(), trained(branch_weighting=False)
    assert not np.array_equal(weighted, unweighted)
    np.testing.assert_array_equal(trained(TemperedWeights(0.0)), unweighted)
    np.testing.assert_array_equal(trained(AnnealedWeights()), weighted)


@pytest.mark.parametrize(("rewards", "weight"), [([1, 1, 2, 0, 9], 0.5), ([2, 0, 1, 1, 9], 0.25)])
def test_weights_are_relaxed_only_if_late_states_are_harder(rewards, weight):
    tree, callback = Tree(), AdaptiveWeights()
    tree.add(rewards, np.zeros(5))
    callback.model = SimpleNamespace(rollout_buffer=SimpleNamespace(trees=[tree], weights=np.array([0.25])))
    callback.on_rollout_end()
    assert callback.model.rollout_buffer.weights == [weight]


def test_without_backup_each_rollout_keeps_the_advantages_that_it_has_alone():
    buffer = eager().learn(256, NoBackup()).rollout_buffer
    tree = buffer.trees[0]
    assert len(tree) > 1 and len(buffer.trees) > 1
    alone = Tree()
    alone.add(tree.rewards(0), tree.values(0))
    assert not np.allclose(alone.advantages(0), tree.advantages(0))
    np.testing.assert_allclose(buffer.advantages[: len(tree.rewards(0)), 0], alone.advantages(0), rtol=1e-4)


def test_an_episode_gets_searches_by_its_length():
    *finished, _ = eager().learn(256, SearchesByLength(8)).rollout_buffer.trees
    assert [len(tree) - 1 for tree in finished] == [len(tree.rewards(0)) // 8 for tree in finished]
    assert len({len(tree) for tree in finished}) > 1


@pytest.mark.parametrize(("rule", "on_trunk", "on_branch"), [(BestStates, 1, 2), (LastGoodStates, 3, 3)])
def test_sites_by_value_follow_the_better_rollout_and_leave_a_falling_episode_alone(rule, on_trunk, on_branch):
    tree, falling = Tree(backup="none"), Tree()
    tree.add(np.zeros(5), [2, 5, 1, 3, 0])
    assert rule().select(tree)[:2] == (0, on_trunk)
    tree.add(np.full(5, 9), [5, 6, 7, 4, 1], branch_from=(0, 1))
    assert rule().select(tree)[:2] == (1, on_branch)
    falling.add(np.zeros(3), [3, 2, 1])
    assert rule().select(falling).score == 0


def test_only_long_episodes_are_searched():
    trees = eager(n_steps=1024).learn(1024, LongEpisodes(25)).rollout_buffer.trees[:-1]
    searched = [len(tree) > 1 for tree in trees]
    assert searched == [len(tree.rewards(0)) >= 25 for tree in trees] and 0 < sum(searched) < len(trees)


def test_the_cap_holds_the_share_of_branch_steps():
    model = eager()
    logs = record_logs(model)
    model.learn(20 * 256, ShareCap(0.3))
    shares = [log.get("search/branch_share", 0.0) for log in logs]
    assert shares[0] > 0.7 and np.mean(shares[10:]) == pytest.approx(0.3, abs=0.1)


@pytest.mark.parametrize("outcome", [[0, 0], [9, -9], [-50]])
def test_an_uncertain_site_follows_the_first_surprise_whatever_the_outcome(outcome):
    tree, callback = Tree(), UncertainSites()
    tree.add([1, -3, *outcome], np.zeros(2 + len(outcome)))
    callback.threshold = 2
    assert callback.select(tree) == (0, 2, 1)
    callback.threshold = 10  # Only a last step is as surprising, and no state follows it.
    assert callback.select(tree).score == 0


def test_training_branches_at_the_uncertain_sites_and_gives_the_rule_back():
    model = TTPO("MlpPolicy", "CartPole-v1", n_steps=256, n_epochs=1, seed=0, search_baseline="zero", backup="mean")
    callback = UncertainSites()
    model.learn(256, callback)
    assert not model.rollout_buffer.in_branch.any()
    callback.threshold = threshold = 0.9 * callback.threshold
    model.learn(256, callback)
    searched = [tree for tree in model.rollout_buffer.trees if len(tree) > 1]
    assert len(searched) > 2
    for tree in searched:
        values, (_, step) = tree.values(0), tree.origin(1)
        surprising = np.abs(1 + 0.99 * values[1 : step + 1] - values[:step]) > threshold
        assert surprising.tolist() == [False] * (step - 1) + [True]
    assert forest.select_branch is select_branch


@pytest.mark.slow
@pytest.mark.parametrize(("env", "variant"), [("Pendulum-v1", "adaptive"), ("Acrobot-v1", "unweighted_horizon")])
def test_a_candidate_runs_on_a_zoo_task(env, variant):
    (run,) = runs_of("dev", [env], [variant], seeds=1, steps=8192)
    figures, _ = execute(run)
    assert figures["branch_share"] > 0 > figures["eval_return"]
