"""Envs in worker processes. Needs the `mujoco` extra. Usage: python examples/parallel_envs.py [steps]"""

import sys

from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ttpo import TTPO, SnapshotSubprocVecEnv

if __name__ == "__main__":  # workers import this file
    # SnapshotSubprocVecEnv is SB3's SubprocVecEnv with workers that outlive Ctrl-C.
    env = VecNormalize(make_vec_env("Hopper-v5", n_envs=2, seed=0, vec_env_cls=SnapshotSubprocVecEnv))
    model = TTPO("MlpPolicy", env, n_steps=1024, seed=0, verbose=1, device="cpu")
    model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)
    model.save("runs/hopper")
    env.save("runs/hopper_normalizer.pkl")
    env.close()
