"""The fast path and torch see one model, and anything that the fast path can't honour goes to torch."""

import os
import subprocess
import sys
from copy import deepcopy
from importlib.resources import files

import numpy as np
import pytest
import torch as th
import yaml
from gymnasium import spaces
from stable_baselines3.common import base_class
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.logger import configure
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import nn

from sb3_ttpo import TTPO, MaskableTTPO
from sb3_ttpo.engines import why_not_fast
from tests.sb3_ttpo.helpers import (
    ACTION_SPACES,
    EAGER,
    OBSERVATION_SPACES,
    SMALL,
    Hook,
    assert_same_weights,
    noise_env,
    weights_of,
)


def make(policy="MlpPolicy", env=None, **arguments):
    return TTPO(policy, env or noise_env(action_space=ACTION_SPACES["box"]), **{**SMALL, **EAGER, **arguments})


def test_the_same_seed_gives_the_same_run_with_or_without_a_callback():
    first = weights_of(make().learn(256))
    assert (weights_of(make().learn(256, Hook())) == first).all()
    assert (weights_of(make(seed=1).learn(256)) != first).any()


def test_with_search_both_paths_give_the_same_run():
    assert_same_weights(make(fast_mlp=True).learn(256), make(fast_mlp=False).learn(256))


def halve_in_place(model):
    model.policy.action_net.weight.data.mul_(0.5)


def replace_data(model):
    th.nn.utils.vector_to_parameters(th.as_tensor(weights_of(model) * 0.9), model.policy.parameters())


def reload_optimizer(model):
    parameters = deepcopy(model.get_parameters())
    for state in parameters["policy.optimizer"]["state"].values():
        state["exp_avg"] *= -1
    model.set_parameters(parameters)


def new_optimizer(model):
    model.policy.optimizer = th.optim.Adam(model.policy.parameters(), betas=(0.5, 0.9), eps=1e-3)


def new_head(model):
    model.policy.value_net = nn.Linear(64, 1)
    new_optimizer(model)


def new_activation(model):
    model.policy.mlp_extractor.policy_net[1] = nn.ReLU()


def add_hook(model):
    model.policy.action_net.register_forward_hook(lambda module, inputs, outputs: outputs + 1)


def freeze(model):
    model.policy.log_std.requires_grad_(False)


@pytest.mark.parametrize(
    "edit", [halve_in_place, replace_data, reload_optimizer, new_optimizer, new_head, new_activation, add_hook, freeze]
)
@pytest.mark.parametrize("moment", ["step", "rollout_start", "rollout_end"])
def test_an_edit_during_training_has_the_effect_that_it_has_in_torch(edit, moment):
    def run(fast_mlp):
        when = 100 if moment == "step" else 128
        hook = Hook(**{moment: lambda callback: edit(callback.model) if callback.model.num_timesteps == when else None})
        return make(fast_mlp=fast_mlp).learn(256, hook)

    model = run("auto")
    assert (model.torch_path_reason is None) == (edit not in (add_hook, freeze))
    assert_same_weights(model, run(False))


@pytest.mark.parametrize("paths", [(True, False), (False, True)])
def test_a_run_stops_on_one_path_and_goes_on_with_the_other(tmp_path, paths):
    def run(first, second):
        make(fast_mlp=first).learn(128).save(tmp_path / "model")
        env = noise_env(action_space=ACTION_SPACES["box"])
        return TTPO.load(tmp_path / "model", env, fast_mlp=second).learn(128, reset_num_timesteps=False)

    assert_same_weights(run(*paths), run(False, False))


def test_a_deep_copy_trains_its_own_weights():
    model = make().learn(64)
    model._logger = None
    before, copy = weights_of(model), deepcopy(model)
    copy.learn(64)
    assert (weights_of(model) == before).all()
    assert (weights_of(copy) != before).any()


class MyPolicy(ActorCriticPolicy):
    pass


class MyExtractor(FlattenExtractor):
    pass


class MyBuffer(RolloutBuffer):
    pass


FALLBACKS = [
    ({"policy": "CnnPolicy", "env": OBSERVATION_SPACES["image"]}, "ActorCriticCnnPolicy"),
    ({"policy": "MultiInputPolicy", "env": spaces.Dict(image=OBSERVATION_SPACES["image"])}, "NatureCNN"),
    ({"policy": MyPolicy}, "MyPolicy"),
    ({"rollout_buffer_class": MyBuffer}, "MyBuffer"),
    ({"policy_kwargs": {"features_extractor_class": MyExtractor}}, "MyExtractor"),
    ({"policy_kwargs": {"activation_fn": nn.Mish}}, "Mish"),
    ({"policy_kwargs": {"activation_fn": lambda: nn.ELU(0.5)}}, "alpha=0.5"),
    ({"policy_kwargs": {"activation_fn": lambda: nn.GELU("tanh")}}, "approximate='tanh'"),
    ({"policy_kwargs": {"optimizer_class": th.optim.SGD}}, "SGD"),
    ({"policy_kwargs": {"optimizer_class": th.optim.RMSprop, "optimizer_kwargs": {"momentum": 0.9}}}, "momentum"),
    ({"policy_kwargs": {"optimizer_kwargs": {"amsgrad": True}}}, "amsgrad"),
]


@pytest.mark.parametrize(("arguments", "reason"), FALLBACKS, ids=[reason for _, reason in FALLBACKS])
def test_a_custom_set_up_trains_in_torch_and_the_log_says_why(tmp_path, arguments, reason):
    if "env" in arguments:
        arguments = {**arguments, "env": noise_env(observation_space=arguments["env"])}
    model = make(**arguments)
    model.set_logger(configure(str(tmp_path), ["log"]))
    model.learn(64)
    (line,) = (line for line in (tmp_path / "log.txt").read_text().splitlines() if "torch path" in line)
    assert reason in line
    with pytest.raises(ValueError, match=f"fast_mlp=True.*{reason}"):
        make(**arguments, fast_mlp=True)


def tie_weights(policy):
    policy.mlp_extractor.value_net[0].weight = policy.mlp_extractor.policy_net[0].weight


def two_groups(policy):
    first, *others = policy.parameters()
    policy.optimizer = th.optim.Adam([{"params": [first]}, {"params": others}])


def step_one_parameter(policy):
    policy.log_std.sum().backward()
    policy.optimizer.step()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda policy: policy.value_net.bias.requires_grad_(False), "value_net.bias is frozen"),
        (lambda policy: policy.action_net.register_forward_hook(print), "hook"),
        (lambda policy: policy.mlp_extractor.register_forward_pre_hook(print), "hook"),
        (lambda policy: policy.value_net.register_full_backward_hook(print), "hook"),
        (lambda policy: policy.log_std.register_hook(print), "hook"),
        (lambda policy: policy.log_std.register_post_accumulate_grad_hook(print), "hook"),
        (lambda policy: policy.optimizer.register_step_post_hook(print), "hook"),
        (lambda policy: setattr(policy, "evaluate_actions", print), "unchanged MlpPolicy"),
        (lambda policy: setattr(policy.action_dist, "sample", print), "distribution"),
        (lambda policy: setattr(policy, "extra", nn.Parameter(th.ones(1))), "extra"),
        (lambda policy: policy.mlp_extractor.policy_net.append(nn.Dropout()), "pairs"),
        (lambda policy: nn.utils.parametrizations.weight_norm(policy.action_net), "plain Linear"),
        (lambda policy: th.optim.lr_scheduler.StepLR(policy.optimizer, 1), "optimiser"),
        (lambda policy: policy.double(), "float32"),
        (lambda policy: policy.share_memory(), "own CPU memory"),
        (tie_weights, "shared"),
        (two_groups, "one group"),
        (step_one_parameter, "more steps"),
    ],
)
def test_a_change_after_construction_is_noticed(change, reason):
    model = make()
    assert why_not_fast(model) is None
    change(model.policy)
    assert reason in why_not_fast(model)


def test_global_hooks_and_patched_classes_are_noticed(monkeypatch):
    model = make()
    with nn.modules.module.register_module_forward_hook(lambda *_: None):
        assert "hook" in why_not_fast(model)
    monkeypatch.setattr(ActorCriticPolicy, "predict_values", lambda self, obs: 0)
    assert "unchanged MlpPolicy" in why_not_fast(model)


def test_another_device_goes_to_torch():
    model = make()
    model.device = th.device("cuda")
    assert "cuda" in why_not_fast(model)


@pytest.mark.parametrize("kind", [TTPO, MaskableTTPO])
def test_auto_keeps_only_a_small_mlp_on_the_cpu_and_a_named_device_is_followed(kind, tmp_path, monkeypatch, recwarn):
    """Torch's device "meta" stands for a GPU."""
    kind("MlpPolicy", "CartPole-v1", device="cpu").save(tmp_path / "small")
    monkeypatch.setattr(base_class, "get_device", lambda name: th.device("cpu" if name == "cpu" else "meta"))

    def devices(model):
        return {each.type for each in (model.device, model.policy.device, model.rollout_buffer.device)}

    assert devices(kind("MlpPolicy", "CartPole-v1")) == devices(kind.load(tmp_path / "small")) == {"cpu"}
    assert not [each for each in recwarn if "GPU" in str(each.message)]
    for options in ({"device": "meta"}, {"fast_mlp": False}, {"policy_kwargs": {"activation_fn": nn.Mish}}):
        assert devices(kind("MlpPolicy", "CartPole-v1", **options)) == {"meta"}


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize("name", ["CartPole-v1", "Pendulum-v1", "FrozenLake-v1"])
def test_predict_gives_what_the_policy_gives_without_calling_it(name, deterministic, monkeypatch):
    model = TTPO("MlpPolicy", name, seed=0, device="cpu")
    for parameter in model.policy.parameters():
        parameter.data += th.randn_like(parameter) / 3
    model.observation_space.seed(0)
    observations = [model.observation_space.sample() for _ in range(30)]
    observations += [np.array(each)[None] for each in observations]

    def answers(predict):
        th.manual_seed(1)
        return [predict(each, deterministic=deterministic)[0] for each in observations]

    expected = answers(model.policy.predict)
    monkeypatch.setattr(type(model.policy), "predict", None)
    for got, wanted in zip(answers(model.predict), expected, strict=True):
        assert (type(got), got.dtype, got.shape) == (type(wanted), wanted.dtype, wanted.shape)
        assert got == pytest.approx(wanted, abs=1e-5)
    assert len({each.item() for each in expected}) > 1


def test_numba_turned_off_means_torch(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert "NUMBA_DISABLE_JIT" in make().learn(1).torch_path_reason


def test_a_cache_that_is_damaged_or_cannot_be_written_ends_no_run(tmp_path):
    (tmp_path / "one.py").write_text(
        "import resource, sys\n"
        "from numba import config\n"
        "from runpy import run_path\n"
        "entry = run_path(sys.argv[1])['entry']\n"
        "if sys.argv[2] == 'full':\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"
        "print(entry(lambda x: x + 1)(1))\n"
    )
    script = files("sb3_ttpo") / "engines/compiled/kernels/jit.py"
    for disk in ("full", "free", "free"):
        command, variables = [sys.executable, "one.py", script, disk], os.environ | {"NUMBA_CACHE_DIR": "cache"}
        assert subprocess.check_output(command, cwd=tmp_path, env=variables) == b"2\n"
        indices = list(tmp_path.rglob("*.nbi"))
        assert bool(indices) == (disk == "free")
        for each in indices:
            each.write_bytes(each.read_bytes()[:40])


def test_every_entry_of_the_zoo_without_a_cnn_takes_the_fast_path():
    entries = yaml.safe_load((files(pytest.importorskip("rl_zoo3")) / "hyperparams" / "ppo.yml").read_text()).values()
    entries = [entry for entry in entries if entry["policy"] != "CnnPolicy"]
    assert len(entries) > 30
    wide_env = noise_env(observation_space=spaces.Box(-1, 1, (400,)), action_space=ACTION_SPACES["box"])
    for entry in entries:
        options = {name: entry[name] for name in ("policy", "batch_size", "use_sde") if name in entry}
        policy_kwargs = eval(entry.get("policy_kwargs", "{}"), {"nn": nn}) | {"ortho_init": False}
        assert TTPO(env=wide_env, policy_kwargs=policy_kwargs, **options).torch_path_reason is None, entry


def test_a_wide_network_goes_to_torch_unless_the_fast_path_is_demanded():
    wide = {"policy_kwargs": {"net_arch": [1024, 1024], "ortho_init": False}}
    assert "wide" in make(**wide).torch_path_reason
    assert make(**wide, fast_mlp=True).torch_path_reason is None


def test_an_overflowing_gradient_stops_before_it_ruins_the_weights():
    def blow_up(callback):
        callback.model.rollout_buffer.returns[:] = 1e38

    model = make()
    with np.errstate(all="ignore"), pytest.raises(ValueError, match="gradient's norm"):
        model.learn(64, Hook(rollout_end=blow_up))
    assert np.isfinite(weights_of(model)).all()
