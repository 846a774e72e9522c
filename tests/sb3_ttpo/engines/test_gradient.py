"""The NumPy update against autograd on the core's losses, and against torch's Adam."""

from dataclasses import replace

import numpy as np
import pytest
import torch as th

from sb3_ttpo import TTPO
from sb3_ttpo.engines import Imitation, NumpyEngine, Objective, TorchEngine
from tests.sb3_ttpo.helpers import ACTION_SPACES, assert_same_weights, noise_env

ARCHITECTURES = {
    "alike": [8, 8],
    "deep": [7, 5, 6],
    "unlike": {"pi": [6], "vf": [4, 9]},
    "linear": [],
    "linear_actor": {"pi": [], "vf": [5]},
}
OBJECTIVE = Objective(
    batch_size=48,
    clip_range=0.2,
    clip_range_vf=None,
    pessimistic_vf_clip=False,
    normalize_advantage=True,
    ent_coef=0.0,
    vf_coef=0.7,
    max_grad_norm=np.inf,
    max_kl=None,
)
VARIATIONS = [
    {},
    {"ent_coef": 0.3, "normalize_advantage": False},
    {"clip_range_vf": 0.3, "max_grad_norm": 0.01},
    {"clip_range_vf": 0.3, "pessimistic_vf_clip": True, "ent_coef": 0.1},
]


def model_with_data(actions, architecture, activation, learning_rate):
    """Weights are unequal, and the data is far enough from the policy that both clips often bite."""
    env = noise_env(2, action_space=ACTION_SPACES[actions])
    policy_kwargs = {"net_arch": ARCHITECTURES[architecture], "activation_fn": activation, "ortho_init": False}
    model = TTPO(
        "MlpPolicy", env, learning_rate, 24, 48, seed=0, policy_kwargs=policy_kwargs, max_searches=0, fast_mlp=False
    )
    if hasattr(model.policy, "log_std"):
        model.policy.log_std.data.uniform_(-0.5, 0.5)
    _, callback = model._setup_learn(1)
    buffer, rng = model.rollout_buffer, np.random.default_rng(0)
    model.collect_rollouts(env, callback, buffer, 24)
    buffer.weights[:] = rng.choice([1, 1 / 2, 1 / 3, 1 / 8], buffer.weights.shape)
    buffer.log_probs += rng.normal(0, 0.3, buffer.log_probs.shape)
    buffer.values += rng.normal(0, 0.4, buffer.values.shape)
    return model


def run_epochs(engine, model, objective, count):
    np.random.seed(0)
    return [engine(model.policy).train_epoch(model.rollout_buffer, objective) for _ in range(count)]


@pytest.mark.parametrize("activation", [th.nn.Tanh, th.nn.ReLU])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("actions", ACTION_SPACES)
def test_the_gradient_and_the_logged_figures_are_autograds(actions, architecture, activation):
    model = model_with_data(actions, architecture, activation, learning_rate=0)
    for variation in VARIATIONS:
        results = []
        for engine in (TorchEngine, NumpyEngine):
            model.policy.zero_grad()
            (epoch,) = run_epochs(engine, model, replace(OBJECTIVE, **variation), 1)
            results.append((th.cat([p.grad.flatten() for p in model.policy.parameters()]).numpy(), epoch))
        (expected, expected_epoch), (gradient, epoch) = results
        assert 0.1 < epoch.clip_fraction[0] < 0.9
        np.testing.assert_allclose(gradient, expected, atol=1e-5 * np.abs(expected).max())
        np.testing.assert_allclose(epoch[:5], expected_epoch[:5], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("activation", [th.nn.Tanh, th.nn.ReLU])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("actions", ACTION_SPACES)
def test_acting_draws_torchs_actions_for_one_env_or_several(actions, architecture, activation):
    policy_kwargs = {"net_arch": ARCHITECTURES[architecture], "activation_fn": activation, "ortho_init": False}
    policy = TTPO(
        "MlpPolicy", noise_env(action_space=ACTION_SPACES[actions]), policy_kwargs=policy_kwargs, seed=0
    ).policy
    engines = NumpyEngine(policy), TorchEngine(policy)
    for seed, n_envs in enumerate([1, 1, 1, 1, 3, 20]):
        observations, results = np.random.default_rng(seed).normal(size=(n_envs, 3)).astype(np.float32), []
        for engine in engines:
            th.manual_seed(seed)
            act = engine.act(observations)
            results.append((act.actions, act.values, engine.step_locals(observations, act)))
        th.testing.assert_close(*results)


@pytest.mark.parametrize("architecture", ["alike", "unlike"])
@pytest.mark.parametrize("actions", ACTION_SPACES)
def test_updates_give_the_same_parameters_and_adam_state_on_either_path_or_both(actions, architecture):
    objective = replace(OBJECTIVE, batch_size=20, max_grad_norm=0.5, ent_coef=0.01)
    models = []
    for engines in ([TorchEngine] * 3, [NumpyEngine] * 3, [TorchEngine, NumpyEngine, TorchEngine]):
        models.append(model_with_data(actions, architecture, th.nn.Tanh, learning_rate=3e-3))
        for engine in engines:
            run_epochs(engine, models[-1], objective, 2)
    for model in models[1:]:
        assert_same_weights(model, models[0], atol=2e-6)
        states = [each.policy.optimizer.state_dict()["state"] for each in (model, models[0])]
        assert states[0][0]["step"] == 18
        th.testing.assert_close(*states, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("actions", ACTION_SPACES)
def test_imitation_adds_the_gradient_of_the_negative_log_probability_on_both_paths(actions):
    def gradient():
        return th.cat([p.grad.flatten() if p.grad is not None else 0 * p.flatten() for p in policy.parameters()])

    model = model_with_data(actions, "unlike", th.nn.Tanh, learning_rate=0)
    policy, buffer = model.policy, model.rollout_buffer
    imitation = Imitation(2 * buffer.observations[:1, 0], buffer.actions[:1, 1].astype(np.float32), None, weight=0.7)
    action = th.as_tensor(imitation.actions)
    _, log_prob, _ = policy.evaluate_actions(
        th.as_tensor(imitation.observations), action[0] if actions == "discrete" else action
    )
    (-0.7 * log_prob.sum()).backward()
    if hasattr(policy, "log_std"):
        policy.log_std.grad.zero_()
    expected = gradient().detach()
    for engine in (TorchEngine, NumpyEngine):
        gradients = []
        for each in (imitation, None):
            run_epochs(engine, model, replace(OBJECTIVE, imitation=each), 1)
            gradients.append(gradient())
        th.testing.assert_close(gradients[0] - gradients[1], expected, atol=1e-5, rtol=0)
