"""The compiled update against autograd on the core's losses, and against torch's optimisers."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3 import PPO

from sb3_ttpo import TTPO
from sb3_ttpo.engines import CompiledEngine, Imitation, Objective, TorchEngine
from sb3_ttpo.engines.compiled.moments import OPTIMIZERS
from sb3_ttpo.engines.compiled.network import ACTIVATIONS
from tests.sb3_ttpo.helpers import ACTION_SPACES, OBSERVATION_SPACES, VECTOR, assert_same_weights, noise_env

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


def model_with_data(actions, architecture, activation, learning_rate, observations=VECTOR, use_sde=False, **options):
    """Weights are unequal, and the data is far enough from the policy that both clips often bite."""
    env = noise_env(2, action_space=ACTION_SPACES[actions], observation_space=observations)
    policy = "MultiInputPolicy" if isinstance(observations, spaces.Dict) else "MlpPolicy"
    options |= {"net_arch": ARCHITECTURES[architecture], "activation_fn": activation, "ortho_init": False}
    settings = {"seed": 0, "use_sde": use_sde, "max_searches": 0, "fast_mlp": False}
    model = TTPO(policy, env, learning_rate, 24, 48, policy_kwargs=options, **settings)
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
    return engine(model.policy).train(model.rollout_buffer, replace(objective, n_epochs=count))


@pytest.mark.parametrize("activation", [th.nn.Tanh, th.nn.ReLU])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("actions", ACTION_SPACES)
def test_the_gradient_and_the_logged_figures_are_autograds(actions, architecture, activation):
    assert_gradient_is_autograds(model_with_data(actions, architecture, activation, learning_rate=0))


@pytest.mark.parametrize("activation", [th.nn.ELU, th.nn.LeakyReLU, th.nn.SiLU, th.nn.GELU])
@pytest.mark.parametrize("observations", [name for name in OBSERVATION_SPACES if name != "image"])
def test_the_gradient_with_other_activations_and_observations(activation, observations):
    assert_gradient_is_autograds(model_with_data("box", "deep", activation, 0, OBSERVATION_SPACES[observations]))


@pytest.mark.parametrize("options", list(product([False, True], repeat=3)), ids=str)
@pytest.mark.parametrize("architecture", ["unlike", "linear"])
def test_the_gradient_with_gsde(architecture, options):
    options = dict(zip(("full_std", "use_expln", "squash_output"), options, strict=True))
    assert_gradient_is_autograds(model_with_data("box", architecture, th.nn.Tanh, 0, use_sde=True, **options))


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_each_activation_is_close_to_the_exact_one(activation):
    inputs = np.concatenate([np.linspace(-12, 12, 20_001), [-1e30, -90, -1e-20, 1e-20, 90, 1e30]]).astype(np.float32)
    policy_kwargs = {"net_arch": [1], "activation_fn": activation}
    policy = TTPO("MlpPolicy", noise_env(observation_space=spaces.Box(-1, 1, (1,))), policy_kwargs=policy_kwargs).policy
    for linear in (policy.mlp_extractor.value_net[0], policy.value_net):
        linear.weight.data.fill_(1)
    values = CompiledEngine(policy).values(inputs[:, None])
    errors = values - activation()(th.tensor(inputs).double()).numpy()
    assert (np.abs(errors) <= 4e-7 * np.maximum(1, np.abs(inputs))).all()
    if activation is th.nn.Tanh:  # As in torch, a saturated unit must pass no gradient at all.
        assert (np.abs(values[np.abs(inputs) > 9]) == 1).all() and np.abs(values).max() == 1


def assert_gradient_is_autograds(model):
    for variation in VARIATIONS:
        results = []
        for engine in (TorchEngine, CompiledEngine):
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
    engines = CompiledEngine(policy), TorchEngine(policy)
    for seed, n_envs in enumerate([1, 1, 1, 1, 3, 20]):
        observations, results = np.random.default_rng(seed).normal(size=(n_envs, 3)).astype(np.float32), []
        for engine in engines:
            th.manual_seed(seed)
            act = engine.act(observations)
            results.append((act.actions, act.values, engine.step_locals(observations, act)))
        th.testing.assert_close(*results)


@pytest.mark.parametrize("weight_decay", [0, 0.3])
@pytest.mark.parametrize(("actions", "optimizer"), [*zip(ACTION_SPACES, [th.optim.Adam, *OPTIMIZERS], strict=True)])
def test_updates_give_the_same_parameters_and_moments_on_either_path_or_both(actions, optimizer, weight_decay):
    options = {"optimizer_class": optimizer, "optimizer_kwargs": {"eps": 1e-5, "weight_decay": weight_decay}}
    objective = replace(OBJECTIVE, batch_size=20, max_grad_norm=0.5, ent_coef=0.01)
    models = []
    for engines in ([TorchEngine] * 3, [CompiledEngine] * 3, [TorchEngine, CompiledEngine, TorchEngine]):
        models.append(model_with_data(actions, "unlike", th.nn.Tanh, learning_rate=3e-3, **options))
        for engine in engines:
            run_epochs(engine, models[-1], objective, 2)
    for model in models[1:]:
        assert_same_weights(model, models[0], atol=2e-6)
        states = [each.policy.optimizer.state_dict()["state"] for each in (model, models[0])]
        assert states[0][0]["step"] == 18
        for moments in (*states[0].values(), *states[1].values()):
            moments["step"] = th.as_tensor(moments["step"], dtype=th.float32)  # an int in some optimisers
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
    for engine in (TorchEngine, CompiledEngine):
        gradients = []
        for each in (imitation, None):
            run_epochs(engine, model, replace(OBJECTIVE, imitation=each), 1)
            gradients.append(gradient())
        th.testing.assert_close(gradients[0] - gradients[1], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("actions", [*ACTION_SPACES, "gsde"])
def test_a_minibatch_in_blocks_gives_torchs_update(actions, monkeypatch):
    monkeypatch.setattr("sb3_ttpo.engines.compiled.update.BLOCK_ROWS", 7)  # Some blocks hold data and examples.
    actions, use_sde = ("box", True) if actions == "gsde" else (actions, False)
    models = [model_with_data(actions, "unlike", th.nn.Tanh, 3e-3, use_sde=use_sde) for _ in range(2)]
    buffer, figures = models[0].rollout_buffer, []
    imitation = Imitation(2 * buffer.observations[:, 0], buffer.actions[:, 1].astype(np.float32), None, weight=0.7)
    for engine, model in zip((TorchEngine, CompiledEngine), models, strict=True):
        model.policy.optimizer.param_groups[0]["eps"] = 0.1  # So that the size of a gradient counts.
        objective = replace(OBJECTIVE, batch_size=20, ent_coef=0.1, imitation=imitation)
        figures.append([epoch[:5] for epoch in run_epochs(engine, model, objective, 2)])
    assert_same_weights(*models, atol=1e-6)
    np.testing.assert_allclose(*figures, atol=1e-5)


@pytest.mark.parametrize("actions", ["discrete", "box"])
def test_many_envs_and_large_minibatches_train_as_ppo_does(actions):
    def train(algorithm, **options):
        env = noise_env(150, action_space=ACTION_SPACES[actions])
        return algorithm("MlpPolicy", env, n_steps=4, batch_size=300, seed=0, device="cpu", **options).learn(1200)

    assert_same_weights(train(TTPO, search="off", fast_mlp=True), train(PPO), atol=1e-5)


def test_a_rollout_too_large_to_encode_at_once_gives_the_same_update(monkeypatch):
    models = [model_with_data("discrete", "alike", th.nn.Tanh, learning_rate=3e-3) for _ in range(2)]
    for model, features in zip(models, [1 << 20, 60], strict=True):
        monkeypatch.setattr("sb3_ttpo.engines.compiled.update._FEATURES_AT_ONCE", features)
        run_epochs(CompiledEngine, model, replace(OBJECTIVE, batch_size=10), 2)
    assert_same_weights(*models, atol=0)
