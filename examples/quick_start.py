"""An SB3 script with one name changed: train, evaluate, save and load."""

from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_ttpo import TTPO  # was: from stable_baselines3 import PPO

model = TTPO("MlpPolicy", "CartPole-v1", seed=0, verbose=1, device="cpu")
model.learn(25_000)
model.save("runs/cartpole")

model = TTPO.load("runs/cartpole")
mean, spread = evaluate_policy(model, make_vec_env("CartPole-v1", seed=1), n_eval_episodes=10)
print(f"Return without search: {mean:.0f} +/- {spread:.0f}")
