"""Speed in the set-ups that users bring, against SB3 and against RLtools' C++. Run it on an idle machine.

Each set-up runs in a process of its own: ``python -m benchmarks.speed_targets --only NAME`` prints its times.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from ctypes.util import find_library
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from tempfile import TemporaryDirectory
from timeit import timeit
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize
from torch import nn

from benchmarks.machine import DOCS, RESULTS, commit, processor, time_apart
from benchmarks.markdown import publish, table
from sb3_ttpo import TTPO, MaskableTTPO, to_vec_env
from sb3_ttpo.recurrent import RecurrentTTPO

BLOCKS = 5
WAYS = {"off": "with search off", "no_update": "with a free update", "floor": "at the floor"}


class SplitCartPole(gym.ObservationWrapper):
    def __init__(self) -> None:
        super().__init__(gym.make("CartPole-v1"))
        pair = gym.spaces.Box(-np.inf, np.inf, (2,))
        self.observation_space = gym.spaces.Dict(cart=pair, pole=pair, side=gym.spaces.Discrete(2))

    def observation(self, observation: Any) -> dict[str, Any]:
        return {"cart": observation[:2], "pole": observation[2:], "side": int(observation[0] > 0)}


class MaskedAcrobot(gym.Wrapper):
    """No torque may be added in the direction in which the outer joint is already fast."""

    def __init__(self) -> None:
        super().__init__(gym.make("Acrobot-v1"))

    def action_masks(self) -> np.ndarray:
        speed = self.get_wrapper_attr("state")[3]
        return np.array([speed > -20, True, speed < 20])


class SetUp(NamedTuple):
    env: Any
    rival: str
    """``"SB3"`` or ``"RLtools"``."""
    settings: dict[str, Any] = {}  # noqa: RUF012
    n_envs: int = 1
    normalize: bool = False
    turns: int = 4
    """Updates in each block."""
    has_callbacks: bool = False


_WIDE = {"n_steps": 512, "batch_size": 256, "policy_kwargs": {"net_arch": [256, 256], "activation_fn": nn.ReLU}}
_MANY = {"n_steps": 128, "batch_size": 2048, "n_epochs": 4}
_ATARI = {"policy": "CnnPolicy", "n_steps": 128, "batch_size": 256, "n_epochs": 4}
_LSTM = {"policy": "MlpLstmPolicy", "n_steps": 128}
_SMALL_LSTM = _LSTM | {"n_steps": 32, "batch_size": 256, "policy_kwargs": {"lstm_hidden_size": 64}}
VECTOR, BREAKOUT = "vector", "ale_py:BreakoutNoFrameskip-v4"
SET_UPS = {
    "Pendulum-v1": SetUp("Pendulum-v1", "RLtools", normalize=True, turns=12),
    "Hopper-v5": SetUp("Hopper-v5", "RLtools", normalize=True, turns=6),
    "CartPole-v1": SetUp("CartPole-v1", "SB3", turns=3),
    "Hopper-v5, against SB3": SetUp("Hopper-v5", "SB3", normalize=True, turns=2),
    "CartPole, Dict observations": SetUp(SplitCartPole, "SB3", {"policy": "MultiInputPolicy"}, turns=2),
    "Pendulum-v1, gSDE": SetUp("Pendulum-v1", "SB3", {"use_sde": True, "sde_sample_freq": 4}, turns=2),
    "Hopper-v5, 16 envs, 256x256 ReLU, batch 256": SetUp("Hopper-v5", "SB3", _WIDE, 16, True, turns=1),
    "Acrobot, action masks": SetUp(MaskedAcrobot, "SB3", turns=2),
    "CartPole-v1, with the usual callbacks": SetUp("CartPole-v1", "SB3", turns=5, has_callbacks=True),
    "64 CartPoles": SetUp("CartPole-v1", "SB3", _MANY, 64),
    "64 MountainCars, exploring": SetUp("MountainCar-v0", "SB3", _MANY, 64),
    "1,024 CartPoles in Gymnasium's vector env": SetUp(VECTOR, "SB3", _MANY | {"n_steps": 32}, 1024, turns=2),
    "Breakout, 8 envs, CnnPolicy": SetUp(BREAKOUT, "SB3", _ATARI, 8, turns=1),
    "CartPole-v1, RecurrentPPO's defaults": SetUp("CartPole-v1", "SB3", _LSTM, turns=3),
    "8 CartPoles, LSTM of 64": SetUp("CartPole-v1", "SB3", _SMALL_LSTM, 8, turns=6),
    "`predict`, one observation": SetUp(None, "SB3"),
}


def has_rltools() -> bool:
    """Without a BLAS it runs several times slower, which would be no fair comparison."""
    return bool(find_spec("rltools") and find_library("openblas"))


def _env(set_up: SetUp) -> VecEnv:
    if set_up.env == VECTOR:  # SB3 can't take it without our adapter.
        return to_vec_env(gym.make_vec("CartPole-v1", set_up.n_envs))
    if set_up.env == BREAKOUT:
        return VecFrameStack(make_atari_env(BREAKOUT, set_up.n_envs, seed=0), 4)
    env = make_vec_env(set_up.env, set_up.n_envs, seed=0)
    return VecNormalize(env) if set_up.normalize else env


def _learner(set_up: SetUp, is_ours: bool, folder: str, **search: Any) -> Callable[[], Any]:
    classes: Any = (MaskablePPO, MaskableTTPO) if hasattr(set_up.env, "action_masks") else (PPO, TTPO)
    classes = (RecurrentPPO, RecurrentTTPO) if "Lstm" in set_up.settings.get("policy", "") else classes
    settings, options = {"policy": "MlpPolicy", "seed": 0, "device": "cpu"} | set_up.settings | search, {}
    if set_up.has_callbacks:
        settings["tensorboard_log"] = folder
        callbacks = [EvalCallback(_env(set_up), verbose=0), CheckpointCallback(10_000, folder)]
        options = {"callback": callbacks, "progress_bar": True}
    return partial(classes[is_ours](env=_env(set_up), **settings).learn, 1, reset_num_timesteps=False, **options)


def _floor(set_up: SetUp, folder: str) -> dict[str, Callable[[], Any]]:
    """What no collector can save: the envs' own steps, on ready-made actions, and our update. Also the latter alone."""
    model, base = _learner(set_up._replace(has_callbacks=False), True, folder, search="off")(), _env(set_up).unwrapped
    envs: Any = [base.env] if set_up.env == VECTOR else base.envs  # type: ignore[attr-defined]
    envs = [env.env if isinstance(env, Monitor) else env for env in envs]
    envs[0].action_space.seed(0)
    actions = [envs[0].action_space.sample() for _ in range(model.n_steps)]
    for env in envs:
        env.reset(seed=0)

    def step_and_update() -> None:
        for env, action in product(envs, actions):
            _, _, terminated, truncated, _ = env.step(action)
            if set_up.env != VECTOR and (terminated or truncated):
                env.reset()
        model.train()

    return {"floor": step_and_update, "update": model.train}


def predict_times(calls: int = 2000) -> dict[str, list[float]]:
    """Microseconds for one observation, in each block."""
    models = {"rival": PPO("MlpPolicy", "CartPole-v1", device="cpu"), "default": TTPO("MlpPolicy", "CartPole-v1")}
    observation, times = np.zeros(4, np.float32), {name: list[float]() for name in models}
    for name, model in [*models.items()] * BLOCKS:
        seconds = timeit(partial(model.predict, observation, deterministic=True), number=calls)
        times[name].append(round(1e6 * seconds / calls, 1))
    return times


def _rltools_learner(name: str) -> Callable[[], Any]:
    def make() -> gym.Env:
        env: Any = gym.make(name)  # RLtools acts from -1 to 1.
        return env if env.action_space.high[0] == 1 else gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))

    sizes = {"N_ENVIRONMENTS": 1, "ON_POLICY_RUNNER_STEPS_PER_ENV": 2048}
    activations = {"ACTOR_ACTIVATION_FUNCTION": "TANH", "CRITIC_ACTIVATION_FUNCTION": "TANH"}
    interface = f"speed_{name.partition('-')[0].lower()}"
    ppo = import_module("rltools").PPO(make, enable_evaluation=False, interface_name=interface, **sizes, **activations)
    return ppo.State(0).step


def measure(set_up: SetUp, folder: str) -> dict[str, list[float]]:
    """Microseconds per step in each block. The contenders take turns, one update each, after one that is not timed."""
    if set_up.env is None:
        return predict_times()
    learners = {"default": _learner(set_up, True, folder), "off": _learner(set_up, True, folder, search="off")}
    learners["rival"] = _rltools_learner(set_up.env) if set_up.rival == "RLtools" else _learner(set_up, False, folder)
    learners |= _floor(set_up, folder)
    for learn in learners.values():
        learn()
    seconds = {name: [0.0] * BLOCKS for name in learners}
    for turn in range(BLOCKS * set_up.turns):
        for name, learn in learners.items():
            started = time.perf_counter()
            learn()
            seconds[name][turn // set_up.turns] += time.perf_counter() - started
    steps = set_up.turns * set_up.n_envs * set_up.settings.get("n_steps", 2048)
    return {name: [round(1e6 * each / steps, 3) for each in blocks] for name, blocks in seconds.items()}


def _measure_apart(name: str) -> dict[str, list[float]]:
    print(f"Measuring {name}...", file=sys.stderr)
    return time_apart("benchmarks.speed_targets", "--only", name)


def report(results: dict[str, Any]) -> str:
    rows = []
    for name, times in results["set_ups"].items():
        ratios = {way: np.divide(times["rival"], each) for way, each in times.items()}
        if "update" in times:
            ratios["no_update"] = times["rival"] / np.subtract(times["default"], times["update"])
        ours = f"{np.median(ratios['default']):.2f}x ({ratios['default'].min():.2f} to {ratios['default'].max():.2f})"
        others = (f"{np.median(ratios[way]):.2f}x" if way in ratios else "" for way in WAYS)
        rate = float(f"{1e6 / np.median(times['default']):.2g}")
        rows.append([name, SET_UPS[name].rival, f"{rate:,.0f}", ours, *others])
    header = ["set-up", "against", "TTPO, steps/s", "TTPO's speed over the other", *WAYS.values()]
    return f"{table(header, rows)}\n\nMeasured on {results['processor']}, at commit {results['commit']}.\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed_targets", description=__doc__)
    parser.add_argument("--only", choices=SET_UPS, metavar="NAME")
    parser.add_argument("--set-ups", nargs="+", choices=SET_UPS, metavar="NAME", help="keep the other rows")
    parser.add_argument("--publish", action="store_true", help="update results/speed_targets.json and docs/speed.md")
    arguments = parser.parse_args()
    if arguments.only:
        warnings.simplefilter("ignore")
        with TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
            times = measure(SET_UPS[arguments.only], folder)
        print(json.dumps(times))
        return
    names = [name for name in arguments.set_ups or SET_UPS if SET_UPS[name].rival != "RLtools" or has_rltools()]
    if not has_rltools():
        print("RLtools is left out. It needs `pip install rltools`, g++ and libopenblas-dev.", file=sys.stderr)
    results = {"processor": processor(), "commit": commit(), "set_ups": {name: _measure_apart(name) for name in names}}
    if arguments.set_ups:
        kept = json.loads((RESULTS / "speed_targets.json").read_text())
        results["commit"] = " and ".join(dict.fromkeys([*kept["commit"].split(" and "), commit()]))
        results["set_ups"] = kept["set_ups"] | results["set_ups"]
    if arguments.publish:
        (RESULTS / "speed_targets.json").write_text(json.dumps(results, indent=1) + "\n")
        publish(DOCS / "speed.md", "speed_targets", report(results))
    print(report(results))


if __name__ == "__main__":
    main()
