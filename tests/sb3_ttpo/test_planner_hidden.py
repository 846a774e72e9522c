"""`Planner.predict` uses nothing that the observation hides, unless it is told to."""

import random

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv, VecFrameStack, VecNormalize

from benchmarks.control.noisy_envs import Seats
from benchmarks.planning_tasks import ConnectFour, Servers
from examples.inventory import Inventory
from sb3_ttpo import Planner, register_snapshot

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
PRICES = np.random.default_rng(0).random(50)


class Guess(gym.Env):
    """Name a card that nothing shows, in the second step."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(4)

    def deal(self):
        return int(self.np_random.integers(4))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.card, self.time = self.deal(), 0
        return 0, {}

    def step(self, action):
        self.time += 1
        return 1, float(self.time == 2 and action == self.card), self.time == 2, False, {}


def variant(**members):
    return type("Variant", (Guess,), members)


def deal_anew(env, rng):
    env.card = int(rng.integers(4))


def deal_in_the_first_step(env, action):
    env.card = env.card if env.time else Guess.deal(env)
    return Guess.step(env, action)


def hold(data):
    return variant(deal=lambda env: 0, __init__=lambda env: setattr(env, "data", data))


def planner_of(env, **options):
    env = env if isinstance(env, VecEnv) else make_vec_env(env, seed=0)
    return Planner(PPO("MlpPolicy", env, seed=0, device="cpu"), env, **{"budget": 16} | options)


def score(planner):
    return evaluate_policy(planner, planner.env, 60, warn=False)[0]


class NoVelocity(gym.ObservationWrapper):
    def observation(self, observation):
        return observation * np.float32([1, 0, 1, 0])


class Halved(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 2


HIDING = {
    "own generator": (Guess, "reset draws"),
    "global generator": (variant(deal=lambda env: random.randrange(4)), "reset draws"),
    "local generator": (variant(deal=lambda env: np.random.RandomState().randint(10**6)), "resets differ"),
    "drawn in a step": (variant(deal=lambda env: 0, step=deal_in_the_first_step), "shows only later"),
    "global data": (variant(deal=lambda env: int(4 * PRICES[3])), "data in `PRICES`"),
    "a list": (hold(PRICES.tolist()), r"data in `data`"),
    "a dict by day": (hold({str(day): price for day, price in enumerate(PRICES)}), "data in"),
    "a wrapper that hides": (lambda: NoVelocity(gym.make("CartPole-v1")), "whole state"),
    "a text": (hold(str(PRICES)), "data in"),
}


@pytest.mark.parametrize("name", HIDING)
def test_an_env_that_may_hide_something_is_refused_but_can_be_solved(name):
    planner = planner_of(HIDING[name][0])
    with pytest.raises(ValueError, match=rf"{HIDING[name][1]}.*resample_hidden.*sees_all=True"):
        planner.predict(planner.env.reset())
    assert planner.solve(budget=100, progress=False).is_finished


@pytest.mark.filterwarnings("ignore:This env is noisy")
@pytest.mark.parametrize(
    "make",
    [
        *("CartPole-v1", "Pendulum-v1", "FrozenLake-v1", "Hopper-v5", Inventory, Seats, Servers, ConnectFour),
        lambda: Halved(gym.wrappers.FlattenObservation(gym.make("Acrobot-v1"))),
        hold([np.zeros((9, 9)), [[0] * 9] * 9, [(0, 1), (1, 0), (0, -1), (-1, 0)]]),
    ],
)
def test_an_env_that_is_fully_observed_or_draws_nothing_ahead_needs_no_word(make):
    env = make_vec_env(make, 2, seed=0)
    planner = planner_of(VecFrameStack(VecNormalize(env), 2) if make == "Pendulum-v1" else env)
    planner.predict(planner.env.reset())
    assert planner.steps > 0


def test_it_guesses_every_card_only_if_it_may_look():
    assert score(planner_of(Guess, sees_all=True)) == 1
    assert score(planner_of(variant(resample_hidden=deal_anew), sees_all=True)) == 1


@pytest.mark.parametrize("way", ["method", "registered", "workers", "own snapshot methods"])
def test_with_resample_hidden_it_cannot_beat_chance_and_leaves_the_card_alone(way):
    own = {"get_snapshot_state": lambda env: env.time, "set_snapshot_state": lambda env, at: setattr(env, "time", at)}
    cls = variant(**{} if way == "registered" else {"resample_hidden": deal_anew}, **own if "own" in way else {})
    if way == "registered":
        register_snapshot(cls, resample_hidden=deal_anew)
    workers = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}} if way == "workers" else {}
    planner = planner_of(env := make_vec_env(cls, 2, seed=0, **workers), evidence=0)
    assert score(planner) < 0.45
    for _ in range(5):
        observations, cards = env.reset(), env.get_attr("card")
        planner.predict(observations)
        assert env.get_attr("card") == cards
    env.close()


def test_all_candidates_meet_the_same_draws():
    def step(env, action):
        return 1, env.card + 1e-3 * (action == 2), True, False, {}

    planner = planner_of(variant(resample_hidden=deal_anew, step=step))
    assert all(planner.predict(planner.env.reset())[0] == 2 for _ in range(10))


def test_in_blackjack_no_decision_depends_on_the_dealers_hole_card():
    decisions = []
    for hole in (6, 10):
        env = gym.wrappers.FlattenObservation(gym.make("Blackjack-v1"))
        planner, table = Planner(PPO("MlpPolicy", env, seed=0), env, 64, evidence=0), env.unwrapped
        decisions.append([])
        for total in [*range(12, 21)] * 2:
            env.reset(seed=0)
            table.player, table.dealer = [10, total - 10], [10, hole]
            decisions[-1].append(int(planner.predict(env.observation((total, 10, 0)))[0]))
            assert table.dealer == [10, hole]
    assert decisions[0] == decisions[1]
    assert set(decisions[0]) == {0, 1}


def test_the_lander_meets_other_hills_but_the_same_pad():
    def ground():
        return sorted(tuple(edge.shape.vertices) for edge in env.envs[0].unwrapped.moon.fixtures)

    planner = planner_of(env := make_vec_env("LunarLander-v3", seed=0))
    env.reset()
    real = ground()
    with planner._simulator.trial(has_masks=False) as trial:
        trial.resample_hidden(0)
        kept = [edge for edge in ground() if edge in real]
        assert len(ground()) == len(real)
    assert [edge[0][0] for edge in kept] == [0, 8, 10]  # the floor, and the pad's two halves
    assert ground() == real
