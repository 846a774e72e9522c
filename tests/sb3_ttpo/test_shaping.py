"""Exploring's pay for coming nearer to a reward that can be held."""

from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium.wrappers import TransformReward

from sb3_ttpo import TTPO, Explore
from sb3_ttpo.strategies.explore.shaping import PATIENCE, PAY, Shaping
from tests.sb3_ttpo.helpers import Hook, assert_same_weights, record_logs, weights_of
from tests.sb3_ttpo.sparse_envs import QUICK, Corridor, Detour
from tests.sb3_ttpo.test_explore import score

GAMMA = 0.9


class Stay(SimpleNamespace):
    """A segment that rests at one place and earns nothing."""

    def __init__(self, place, steps, ending="paused"):
        nothing = np.zeros(steps)
        inputs = np.tile(np.float32(place), (steps, 1))
        super().__init__(inputs=inputs, rewards=nothing, training_rewards=nothing, ending=ending, restart=None)


@pytest.fixture
def shaping():
    """Its goal is at 1 in the first feature. The second is noise."""
    rng, shaping = np.random.default_rng(0), Shaping()
    goals, usual = (np.column_stack([rng.normal(at, 0.02, 500), rng.uniform(-1, 1, 500)]) for at in (1, 0))
    shaping.aim(goals, usual, np.array([1.0, 2.0]))
    return shaping


def pay(shaping, segment):
    returns, task = SimpleNamespace(top=1.0, floor=0.0, longest=1000), SimpleNamespace(gamma=GAMMA)
    return shaping.bonuses([segment], 1.0, returns, task)[0][1]


def test_only_the_features_that_set_the_goal_apart_are_paid_for(shaping):
    paid = [pay(shaping, Stay(place, 2))[0] / PAY for place in [(0, 0), (0.5, 0), (1, 0), (1, 0.9)]]
    assert paid == pytest.approx([0, 0.5, 1, 1], abs=0.05)


def test_rushing_through_the_goal_pays_nothing(shaping):
    segment = Stay((1, 0), 3)
    segment.inputs[:, 0] = [0.9, 1, 1.1]
    assert pay(shaping, segment) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("place", [-0.5, 0.3, 1])
def test_ending_an_episode_is_worth_as_much_as_lingering_there(shaping, place):
    ended, lingered = (pay(shaping, Stay((place, 0), *how)) for how in [(3, "terminated"), (300,)])
    assert ended @ GAMMA ** np.arange(3) == pytest.approx(lingered @ GAMMA ** np.arange(300))
    assert abs(ended[0]) > PAY / 10


def test_it_fades_to_nothing_when_episodes_get_no_nearer(shaping):
    promises = [pay(shaping, Stay((0.5, 0), 2)).size and shaping.promise for _ in range(PATIENCE + 30)]
    assert (promises[0], promises[-1]) == (1, 0)


def test_it_changes_the_update_but_no_reward_that_the_user_sees():
    def train(weight):
        model = TTPO("MlpPolicy", Corridor(stays=True), search=Explore(shaping=weight), **QUICK)
        rows, seen = record_logs(model), set()

        model.learn(4096, Hook(lambda hook: seen.update(hook.locals["rewards"][~hook.locals["dones"]])))
        assert seen == {0, 1}
        assert all(episode["r"] == round(episode["r"]) for episode in model.ep_info_buffer)
        assert (max(row["search/shaping"] for row in rows) > 0.5) == bool(weight)
        return weights_of(model)

    assert not np.allclose(train(1.0), train(0.0))


def test_a_reward_that_is_earned_once_is_not_shaped():
    shaped, plain = (TTPO("MlpPolicy", Corridor(), search=Explore(shaping=w), **QUICK).learn(4096) for w in (1, 0))
    assert shaped.strategy.paths
    assert_same_weights(shaped, plain, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_size_of_the_reward_does_not_matter(scale):
    model = TTPO("MlpPolicy", TransformReward(Corridor(stays=True), lambda reward: scale * reward), **QUICK)
    assert score(model.learn(12_000), lambda: Corridor(stays=True)) > 40


@pytest.mark.parametrize("first", [1e-300, 1e-30, 1e-8])
def test_a_tiny_first_reward_overflows_nothing(first):
    env = TransformReward(Corridor(stays=True), lambda reward: first * reward)
    assert np.isfinite(weights_of(TTPO("MlpPolicy", env, search="explore", **QUICK).learn(4096))).all()


@pytest.mark.slow
def test_a_goal_behind_a_wall_is_learned_all_the_same():
    """About one run in five falls short, and which one depends on rounding."""
    models = (TTPO("MlpPolicy", Detour(), **QUICK | {"seed": seed}).learn(100_000) for seed in range(9))
    assert np.median([score(model, Detour) for model in models]) > 70
