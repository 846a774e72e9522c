"""The planner acts better than its policy, never by seeing the future, and leaves no trace."""

import itertools
import random
from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from examples.job_shop import JobShop
from sb3_ttpo import TTPO, Planner
from sb3_ttpo.planning.policy import PlanningPolicy
from tests.sb3_ttpo.helpers import ACTION_SPACES, OBSERVATION_SPACES, SMALL, Hook, NoiseEnv
from tests.sb3_ttpo.sparse_envs import Lock, play

pytestmark = pytest.mark.filterwarnings("ignore:.*fork", "ignore:.*already wrapped", "ignore:This env is noisy")
SOURCES = {
    "np_random": lambda env: env.np_random.random(),
    "own": lambda env: env.generator.random(),
    "random": lambda env: random.random(),
    "numpy": lambda env: np.random.rand(),
    "torch": lambda env: th.rand(1).item(),
}


class Coin(gym.Env):
    """Guess a coin, and get 1 if right. Each guess of heads also pays ``bias``, beside noise that no action affects."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, source="np_random", bias=0.0, stake=1.0):
        self.source, self.bias, self.stake, self.generator = source, bias, stake, random.Random(0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time, luck = self.time + 1, SOURCES[self.source](self)
        reward = self.stake * (action == (luck > 0.5)) + self.bias * (action + 100 * (luck - 0.5))
        return 0, float(reward), self.time == 10, False, {}


def untrained(env, cls=PPO, **options):
    return cls(
        "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy",
        env,
        seed=0,
        **options,
    )


@pytest.mark.parametrize("source", SOURCES)
def test_it_cannot_beat_chance_on_a_coin(source):
    env = make_vec_env(lambda: Coin(source), seed=0)
    planner = Planner(untrained(env), env, budget=4, evidence=0, seed=0)
    assert 3.8 < evaluate_policy(planner, env, 16)[0] < 6.2  # Seeing one of its two futures would give 7.5.
    assert planner.steps == 160 * 4


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("bias", [1, -1])
def test_candidates_share_their_luck(source, bias):
    """The noise is 29 times the action's effect, so two futures find the better action only if both meet the same."""
    env = make_vec_env(lambda: Coin(source, bias, stake=0), 2, seed=0)
    planner, observations = Planner(untrained(env), env, budget=4), env.reset()
    for _ in range(9):
        actions = planner.predict(observations)[0]
        assert actions.tolist() == [bias > 0] * 2
        observations = env.step(actions)[0]


def test_without_evidence_the_policys_own_action_stands():
    env = Coin(stake=0)
    model, observation = untrained(env), env.reset()[0]
    assert Planner(model, env).predict(observation)[0] == model.predict(observation, deterministic=True)[0]
    env = Coin()
    env.reset(seed=0)
    own = model.predict(0, deterministic=True)[0]
    bold, wary = (Planner(model, env, 40, depth=1, evidence=evidence) for evidence in (0, 3))
    assert sum(wary.predict(0)[0] != own for _ in range(20)) <= 1 < sum(bold.predict(0)[0] != own for _ in range(20))


def test_looking_ahead_opens_a_lock_that_the_policy_does_not():
    env = Monitor(Lock(1))
    model = untrained(env)
    model.policy.action_net.bias.data[(env.unwrapped.code[0] + 1) % 3] = 9
    assert evaluate_policy(model, env, 1)[0] == 0
    assert evaluate_policy(Planner(model, env, budget=12, sees_all=True), env, 1) == (1, 0)


class Ticket(gym.Env):
    """Sell a ticket at once for ``offer``, or hold it for ``wait`` steps and get 1. The critic sees if it is held."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def __init__(self, offer, wait):
        self.offer, self.wait = offer, wait

    def reset(self, *, seed=None, options=None):
        self.time, self.is_held = 0, 1
        return np.ones(1, np.float32), {}

    def step(self, sells):
        self.time += 1
        is_sold = self.time == 1 and sells
        self.is_held -= int(is_sold)
        is_over = self.time == self.wait
        return np.float32([self.is_held]), self.offer * is_sold + self.is_held * is_over, is_over, False, {}


@pytest.mark.parametrize(
    ("offer", "budget", "sells"), [(0.9, 20, False), (1.3, 20, True), (0.9, 100, False), (1.01, 100, True)]
)
def test_neither_a_low_critic_nor_the_discount_makes_it_sell_too_cheaply(offer, budget, sells):
    """The ticket is worth 1, or 0.61 with the discount. The critic says 0.6. A budget of 100 reaches the end."""
    model = untrained(env := Ticket(offer, 50), policy_kwargs={"net_arch": []})
    model.policy.action_net.bias.data[0], model.policy.value_net.weight.data[0] = 9, 0.6
    assert Planner(model, env, budget).predict(env.reset()[0])[0] == sells


def test_on_a_deterministic_env_it_reuses_the_chosen_try_and_decides_as_if_it_had_not():
    env = make_vec_env("CartPole-v1", seed=0)
    model = untrained(env)
    reusing, fresh = (Planner(model, env, 100, depth=6) for _ in range(2))
    observations, overruled = env.reset(), 0
    for step in range(40):
        action = reusing.predict(observations)[0]
        assert action == fresh.predict(observations, episode_start=np.array([True]))[0]
        overruled += action != model.predict(observations, deterministic=True)[0]
        observations = env.reset() if step == 20 else env.step(1 - action if step == 10 else action)[0]
    assert overruled > 2
    assert reusing.steps < 0.65 * fresh.steps


@pytest.mark.parametrize("actions", ACTION_SPACES)
def test_its_samples_have_the_policys_distribution_and_depend_on_its_seed_alone(actions):
    model = untrained(NoiseEnv(action_space=ACTION_SPACES[actions]))
    model.policy.action_net.bias.data.normal_(0, 0.7)
    observations, state = np.zeros((4000, 3), np.float32), th.get_rng_state()
    ours = PlanningPolicy(model, np.random.default_rng(0)).actions(observations, None, None, False)
    assert th.equal(state, th.get_rng_state())
    theirs = model.predict(observations)[0]
    for moment in (np.mean, np.std):
        np.testing.assert_allclose(moment(ours, axis=0), moment(theirs, axis=0), atol=0.07)
    again = PlanningPolicy(model, np.random.default_rng(0)).actions(observations, None, None, False)
    np.testing.assert_array_equal(ours, again)


def test_a_recurrent_model_keeps_its_memory_in_the_planner():
    env = make_vec_env("Pendulum-v1", seed=0, env_kwargs={"max_episode_steps": 8})
    model = RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 8})
    model.policy.action_net.weight.data *= 300

    def score(actor):
        env.seed(2)
        return evaluate_policy(actor, env, 2, return_episode_rewards=True)[0]

    assert score(Planner(model, env, candidates=1)) == pytest.approx(score(model))
    assert Planner(model, env).solve(2, 50, progress=False).policy_reward == pytest.approx(score(model)[0])
    assert sum(score(Planner(model, env, 32))) > sum(score(model))
    with pytest.raises(ValueError, match="critic's memory"):
        Planner(model, env).predict(observations := env.reset(), model.predict(observations)[1])


def stack(n_envs, workers=False, **spaces):
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}} if workers else {}
    return VecFrameStack(VecNormalize(VecMonitor(make_vec_env(NoiseEnv, n_envs, 0, env_kwargs=spaces, **options))), 2)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: stack(1, action_space=ACTION_SPACES["box"]), {"use_sde": True}),
        (lambda: stack(2, workers=True, action_space=ACTION_SPACES["multi_binary"]), {}),
        (lambda: make_vec_env(NoiseEnv, 3, 0, env_kwargs={"observation_space": OBSERVATION_SPACES["dict"]}), {}),
        (lambda: make_vec_env(lambda: JobShop(3, 4), 2, 0), {"cls": MaskablePPO}),
        pytest.param(lambda: make_vec_env("LunarLander-v3", 1, 0), {}, marks=pytest.mark.slow),
    ],
)
def test_the_env_its_monitors_and_all_luck_go_on_as_if_nobody_had_planned(make, options):
    def run(plans):
        env, seen = make(), []
        planner = Planner(untrained(env, **options), env, budget=24, sees_all=env.observation_space.shape != (8,))
        set_random_seed(0)
        observations = env.reset()
        for step in range(26):
            if plans:
                actions.append(planner.predict(observations)[0])
                if env.num_envs == 1 and step == 5:
                    planner.solve(seed=1, budget=50, progress=False)
            observations, rewards, dones, infos = env.step(actions[step])
            seen.append(deepcopy([observations, rewards, dones, [info.get("episode", {}).get("r") for info in infos]]))
        seen += [env.env_method("get_total_steps"), random.random(), np.random.rand(), th.rand(1).item()]
        env.close()
        return seen

    actions = []
    np.testing.assert_equal(run(plans=True), run(plans=False))


@pytest.mark.parametrize("rule", ["improve", "paper", "independent"])
def test_solving_a_small_shop_finds_the_optimum_that_enumeration_finds(rule):
    orders = set(itertools.permutations([0, 0, 1, 1, 2, 2]))
    optimum = max(play(JobShop(3, 2), order, seed=4)[0] for order in orders)
    env = VecNormalize(make_vec_env(lambda: JobShop(3, 2)))
    model = untrained(env, MaskablePPO)
    solution = Planner(model, env).solve(seed=4, budget=600, rule=rule, progress=False)
    assert solution.total_reward == pytest.approx(play(JobShop(3, 2), solution.actions, seed=4)[0])
    assert solution.policy_reward < solution.total_reward == pytest.approx(optimum)
    assert solution.steps == sum(len(solution.tree.rewards(each)) for each in range(len(solution.tree))) == 600
    assert [solution.progress[0], solution.progress[-1][1]] == [(6, solution.policy_reward), solution.total_reward]


@pytest.mark.parametrize("source", ["np_random", "random", "numpy", "torch"])
def test_a_plan_for_a_noisy_env_holds_for_its_seed_and_says_so(source):
    planner = Planner(untrained(Coin(source)), Coin(source))
    with pytest.warns(UserWarning, match="holds for seed=5 alone"):
        solution = planner.solve(seed=5, budget=1000, progress=False)
    set_random_seed(5)
    assert play(Coin(source), solution.actions, seed=5)[0] == solution.total_reward == 10


def test_solve_starts_from_the_deterministic_policy_and_shows_its_progress(capsys):
    env = make_vec_env("Pendulum-v1", env_kwargs={"max_episode_steps": 20})
    model = untrained(env)
    planner = Planner(model, env)
    solution = planner.solve(seed=2, budget=400)
    assert "400/400" in capsys.readouterr().err
    env.seed(2)
    assert solution.total_reward > solution.policy_reward == pytest.approx(evaluate_policy(model, env, 1)[0])
    assert not planner.solve(seed=2, budget=19, progress=False).is_finished


def test_ctrl_c_gives_the_best_so_far():
    calls = itertools.count(-(10**6))

    class Interrupted(JobShop):
        snapshot_ignore = ("calls",)

        def step(self, job):
            if next(calls) == 200:
                raise KeyboardInterrupt
            return super().step(job)

    env = Interrupted(4, 3)
    planner = Planner(untrained(env, MaskablePPO), env)
    env.reset(seed=9)
    before, calls = env.durations.copy(), itertools.count()
    solution = planner.solve(seed=1, budget=10**9, progress=False)
    assert solution.steps == 200
    assert solution.total_reward == pytest.approx(play(JobShop(4, 3), solution.actions, seed=1)[0])
    assert (env.durations == before).all()


def test_planning_and_training_can_take_turns_on_an_env_but_not_share_it():
    model = TTPO("MlpPolicy", Lock(), search="explore", **SMALL).learn(512)
    planner = Planner(model, model.env)
    planner.solve(budget=100, progress=False)
    model.learn(512)
    with pytest.raises(RuntimeError, match="Use another env"):
        model.learn(64, Hook(lambda _: planner.solve(budget=10, progress=False)))
    planner.solve(budget=100, progress=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Planner(untrained(Lock()), Lock(), budget=0), "budget=0"),
        (lambda: Planner(untrained(Lock()), Lock(), evidence=-1), "evidence=-1"),
        (lambda: Planner(untrained(Lock()), "CartPole-v1"), "no env"),
        (lambda: Planner(DQN("MlpPolicy", Lock(), buffer_size=1), Lock()), "DQN has no critic"),
        (lambda: Planner(untrained(stack(1)), NoiseEnv()), "frame stack"),
        (lambda: Planner(untrained(VecNormalize(make_vec_env(Lock))), Lock()), "VecNormalize"),
        (lambda: Planner(untrained(Lock()), make_vec_env(Lock, 2)).solve(), "2 envs"),
        (lambda: Planner(untrained(Lock()), Lock()).solve(rule="best"), "rule='best'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
