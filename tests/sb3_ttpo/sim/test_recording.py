"""The paper's search saves seldom and replays the rest. It must train as if it had saved every state."""

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from sb3_ttpo import TTPO
from sb3_ttpo.sim.budget import Memory
from sb3_ttpo.sim.env import EnvSimulator
from sb3_ttpo.sim.simulator import Simulator
from tests.sb3_ttpo.helpers import EAGER, Hook, assert_same_weights, collect

pytestmark = pytest.mark.filterwarnings("ignore:.*fork", "ignore:.*already wrapped")
WORKERS = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}


def short(name, n_envs=1, **options):
    return make_vec_env(name, n_envs, seed=0, env_kwargs={"max_episode_steps": 70}, **options)


STACKS = {
    "normalised": lambda: VecNormalize(short("Pendulum-v1")),
    "layers": lambda: VecFrameStack(VecMonitor(VecNormalize(short("Pendulum-v1", 3))), 2),
    "mujoco": lambda: VecNormalize(short("Hopper-v5", 2)),
    "noisy": lambda: short("FrozenLake8x8-v1", 2),
    "workers": lambda: VecNormalize(short("Pendulum-v1", 2, **WORKERS)),
}


def train(env, callback=None, **options):
    settings = EAGER | {"branch_selection": "random", "snapshot_allowance": np.inf} | options
    model = TTPO("MlpPolicy", env, n_steps=256, n_epochs=1, seed=0, **settings).learn(768 * env.num_envs, callback)
    env.close()
    return model


def save_every_state(monkeypatch):
    save = EnvSimulator.save
    monkeypatch.setattr(Simulator, "can_record", False)
    monkeypatch.setattr(EnvSimulator, "save", lambda self, in_full=False: save(self, True))


@pytest.mark.parametrize("horizon", [None, 9])
@pytest.mark.parametrize("stack", STACKS)
def test_it_trains_as_if_every_state_had_been_saved(stack, horizon, monkeypatch):
    recorded = train(STACKS[stack](), branch_horizon=horizon)
    assert recorded.rollout_buffer.in_branch.any()
    save_every_state(monkeypatch)
    assert_same_weights(recorded, train(STACKS[stack](), branch_horizon=horizon), atol=0)


def test_so_it_does_if_a_callback_draws_from_the_envs_generator(monkeypatch):
    def draw(callback):
        callback.training_env.envs[0].unwrapped.np_random.random()

    recorded = train(STACKS["noisy"](), Hook(draw))
    save_every_state(monkeypatch)
    assert_same_weights(recorded, train(STACKS["noisy"](), Hook(draw)), atol=0)


def test_the_default_saves_few_states_of_a_cheap_env(monkeypatch):
    saves, save = [], Memory.save
    model = TTPO("MlpPolicy", "Pendulum-v1", n_epochs=1, seed=0).learn(1)
    monkeypatch.setattr(Memory, "save", lambda *args: saves.append(1) or save(*args))
    assert all(buffer.in_branch.any() for buffer in collect(model, 2))
    assert len(saves) < 2 * 2048 / 30


@pytest.mark.parametrize(("steps_apart", "is_logged"), [(1, True), (4, True), (150, False)])
def test_steps_are_logged_only_between_saves_that_are_close(steps_apart, is_logged):
    simulator = Simulator(make_vec_env("MountainCar-v0", seed=0))
    simulator.attach()
    simulator.reset()
    for _ in range(steps_apart):
        simulator.step(np.array([2]))
    simulator.save(0)
    simulator.step(np.array([2]))
    assert (simulator.stack.envs[0].start is not None) == is_logged
