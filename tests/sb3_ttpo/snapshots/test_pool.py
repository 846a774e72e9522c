"""Workers with several envs each behave as a ``DummyVecEnv`` does."""

from contextlib import closing

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor

from sb3_ttpo import TTPO, SnapshotSubprocVecEnv
from tests.sb3_ttpo.helpers import ACTION_SPACES, EAGER, OBSERVATION_SPACES, SMALL, NoiseEnv, assert_same_weights

from .helpers import Walk, vec_actions, walk

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def pooled(env, n_envs=5, n_workers=2, start_method="fork", **kwargs):
    options = {"n_workers": n_workers, "start_method": start_method}
    return closing(make_vec_env(env, n_envs, 0, vec_env_cls=SnapshotSubprocVecEnv, vec_env_kwargs=options, **kwargs))


@pytest.mark.parametrize(
    ("env", "env_kwargs"),
    [
        ("Hopper-v5", {}),
        *(
            (NoiseEnv, {"observation_space": observations, "action_space": actions})
            for observations, actions in zip(list(OBSERVATION_SPACES.values())[1:], ACTION_SPACES.values(), strict=True)
        ),
    ],
)
def test_steps_are_those_of_one_process(env, env_kwargs):
    twin = make_vec_env(env, 5, 0, env_kwargs=env_kwargs)
    with pooled(env, env_kwargs=env_kwargs) as venv:
        assert len(set(venv.processes)) == 2
        np.testing.assert_equal(venv.reset(), twin.reset())
        for number, actions in enumerate(vec_actions(twin, 40)):
            ours, theirs = (each.step(actions if number % 2 else list(actions)) for each in (venv, twin))
            for info in (*ours[3], *theirs[3]):
                info.get("episode", {}).pop("t", None)
            np.testing.assert_equal([ours[0], np.float32(ours[1]), *ours[2:]], theirs)
            assert [list(map(type, info.values())) for info in ours[3]] == [
                list(map(type, info.values())) for info in theirs[3]
            ]
        np.testing.assert_equal(venv.reset_infos, twin.reset_infos)
    assert not any(process.is_alive() for process in venv.processes)


@pytest.mark.parametrize("start_method", ["fork", pytest.param(None, marks=pytest.mark.slow)])
def test_each_env_can_be_reached(start_method):
    with pooled(Walk, 3, 8, start_method) as venv:
        venv.set_attr("name", "second", 1)
        assert (venv.get_attr("name", 1), venv.has_attr("name"), venv.has_attr("length")) == (["second"], False, True)
        assert venv.env_method("get_action_meanings", indices=[0, 2]) == [["NOOP"]] * 2
        assert venv.env_is_wrapped(Monitor) == [True] * 3


@pytest.mark.parametrize("search", [EAGER, {"search": "explore"}], ids=["retry", "explore"])
def test_training_is_that_of_one_process(search):
    with pooled(NoiseEnv, 3) as venv:
        ours, theirs = (
            TTPO("MlpPolicy", env, **SMALL, **search).learn(768) for env in (venv, make_vec_env(NoiseEnv, 3))
        )
    assert ours.rollout_buffer.in_branch.any()
    assert_same_weights(ours, theirs, atol=1e-4)


def test_an_object_that_the_envs_of_a_worker_share_is_not_rolled_back():
    tally = []

    def advance(self, action):
        self.tally.append(action)
        return -1 - action

    with pooled(walk(advance, lambda self: setattr(self, "tally", tally)), 4) as venv:
        assert TTPO("MlpPolicy", venv, **SMALL, **EAGER).learn(256).rollout_buffer.in_branch.any()
        assert list(map(len, venv.get_attr("tally"))) == [128] * 4


@pytest.mark.parametrize("part", ["build", "advance"])
def test_an_error_in_an_env_is_reported(part):
    def fail(self, *_):
        raise ConnectionError("the env's own")

    with pytest.raises(EOFError, match="has died"), pooled(walk(**{"advance": Walk.advance, part: fail})) as venv:
        venv.reset()
        venv.step(np.zeros(5, int))


def test_a_bad_number_of_workers_is_named():
    with pytest.raises(ValueError, match="n_workers=0"):
        SnapshotSubprocVecEnv([Walk], n_workers=0)
