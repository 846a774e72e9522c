"""``compare_searches`` gives each search the runs that a user would, and the intervals that SciPy would."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from examples.job_shop import JobShop
from sb3_ttpo import Explore, compare_searches
from sb3_ttpo.compare import Comparison
from tests.sb3_ttpo.sparse_envs import QUICK, Lock


def test_the_intervals_are_students_and_welchs_and_names_stay_text():
    rng = np.random.default_rng(0)
    returns = {
        name: rng.normal(mean, 1 + mean % 2, (6, 2)) for name, mean in [("off", 0), ("$a", 9), ("_b$ $^", -8), ("c", 0)]
    }
    comparison = Comparison(np.array([5, 10]), returns)
    ours, theirs = returns["$a"][:, -1], returns["off"][:, -1]
    assert comparison.gain("$a")[1:] == pytest.approx(
        stats.ttest_ind(ours, theirs, equal_var=False).confidence_interval()
    )
    assert comparison.final_return("$a")[1:] == pytest.approx(stats.ttest_1samp(ours, 0).confidence_interval())
    assert [line.split(")")[-1].strip() for line in str(comparison).splitlines()[2:5]] == [
        "better",
        "worse",
        "no clear difference",
    ]
    axes = comparison.plot()
    axes.figure.canvas.draw()
    assert [text.get_text() for text in axes.get_legend().get_texts()] == list(returns)


@pytest.mark.slow
def test_it_finds_that_exploring_opens_a_lock_and_that_one_search_under_two_names_is_the_same():
    class Talkative(Lock):
        def close(self):
            print("closed")

    searches = {"off": "off", "mine": Explore(), "again": "explore"}
    settings = {name: value for name, value in QUICK.items() if name != "seed"}
    comparison = compare_searches(Talkative, 7000, searches, seeds=2, episodes=5, progress=False, **settings)
    assert comparison.steps.tolist() == [1536, 3072, 4608, 5632, 7168]
    assert not comparison.returns["off"].any()
    assert comparison.final_return("mine")[0] > 0.7
    np.testing.assert_array_equal(comparison.returns["mine"], comparison.returns["again"])


@pytest.mark.slow
def test_masks_are_used_and_a_failed_run_is_reported():
    comparison = compare_searches(
        lambda: JobShop(3, 2), 64, seeds=2, episodes=2, normalize=True, n_steps=64, processes=1
    )
    assert (comparison.returns["auto"] < -0.5).all()
    with pytest.raises(RuntimeError, match=r"(?s)search='off' and seed 0 failed.*n_stepz"):
        compare_searches(Lock, 64, processes=1, n_stepz=3)


@pytest.mark.slow
def test_the_command(tmp_path):
    flags = "CartPole-v1 --steps 128 --seeds 2 --searches off paper --set n_steps=64 fast_mlp=False --plot new/a.png"
    output = subprocess.check_output(
        [sys.executable, "-m", "sb3_ttpo.compare", *flags.split()], cwd=tmp_path, text=True
    )
    assert "gain over off" in output
    assert "2 seeds of 128 steps" in output
    assert (tmp_path / "new" / "a.png").stat().st_size


@pytest.mark.slow
def test_the_command_takes_tuples_wrappers_env_arguments_and_a_recurrent_policy():
    flags = (
        "Blackjack-v1 --steps 64 --seeds 2 --processes 1 --env-kwargs natural=True --max-episode-steps 9 --wrapper "
        "gymnasium.wrappers.TimeLimit max_episode_steps=5 --set policy=MlpLstmPolicy n_steps=64 n_epochs=1"
    )
    command = [sys.executable, "-m", "sb3_ttpo.compare", *flags.split()]
    assert "2 seeds of 64 steps" in subprocess.check_output(command, text=True)
    failed = subprocess.run([*command, "--env-kwargs", "naturel=True"], text=True, capture_output=True)
    assert "naturel" in failed.stderr
    assert "Traceback" not in failed.stderr


class Endless(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, pay):
        self.pay = pay

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, self.pay, False, False, {}


@pytest.mark.slow
def test_scoring_ends_on_an_env_that_does_not():
    options = {"seeds": 2, "processes": 1, "n_steps": 64, "env_kwargs": {"pay": 3.0}}
    options["wrappers"] = [lambda env: gym.wrappers.TransformReward(env, lambda reward: reward + 1)]
    assert compare_searches(Endless, 64, max_episode_steps=7, **options).final_return("auto")[0] == 28
    with pytest.warns(UserWarning, match="Set max_episode_steps"):
        assert compare_searches(Endless, 64, **options).final_return("auto")[0] == 40_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"searches": ["off"]}, "two or more"),
        ({"searches": ["off", "auto", "off"]}, "different names"),
        ({"searches": ["off", "best"]}, "search='best'"),
        ({"seeds": 1}, "seeds=1"),
        ({"seed": 3}, "Use `searches` and `seeds`"),
        ({"env": Lock()}, "a function that builds it"),
    ],
)
def test_bad_input_is_named_before_any_run(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare_searches(**{"env": Lock, "steps": 64} | arguments)
