"""The zoo's launcher, in processes of its own: importing rl_zoo3 patches Gymnasium for good."""

import re
import subprocess
import sys

import pytest
import yaml

from sb3_ttpo import PAPER_SEARCH, TTPO
from sb3_ttpo.zoo import defaults
from tests.conftest import ROOT

pytestmark = pytest.mark.slow

LAUNCH_EACH = """
import shlex, sys
from sb3_ttpo.zoo.__main__ import main
for command in sys.argv[1:]:
    sys.argv[1:] = shlex.split(command)
    main()
"""
SHORT = "-n 512 --eval-freq -1 --seed 0 -params n_envs:2 n_steps:256 n_epochs:1 search_baseline:0"


def launch(folder, *commands, script=LAUNCH_EACH, python=sys.executable):
    """Several commands share one process, since starting it takes longer than they do."""
    result = subprocess.run([python, "-c", script, *commands], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result.stdout


def saved(folder, env_id, number=1):
    return TTPO.load(folder / "logs" / "ttpo" / f"{env_id}_{number}" / f"{env_id}.zip")


def test_each_family_starts_with_its_own_settings(tmp_path):
    envs = ["Ant-v4", "Walker2d-v5", "BreakoutNoFrameskip-v4", "LunarLander-v3", "Pendulum-v1", "FrozenLake-v1"]
    output = launch(tmp_path, *(f"train --env {env} {SHORT}" for env in envs))
    assert output.count("branch_share") == len(envs)
    ant, walker, breakout, lander, pendulum, lake = (saved(tmp_path, env) for env in envs)
    assert ant.pessimistic_vf_clip
    for model in (ant, walker, breakout):
        papers = PAPER_SEARCH | {"backup": model.backup, "search_baseline": 0}
        assert {name: getattr(model, name) for name in papers} == papers
    assert (ant.backup, walker.backup, breakout.backup, lake.backup) == ("max", "max", "mean", "auto")
    assert lander.gamma == defaults.hyperparams["LunarLander-v3"]["gamma"] == 0.999
    assert pendulum.use_sde


def test_the_manuals_flags_give_the_peak_search_on_a_task_of_the_paper(tmp_path):
    (flags,) = re.findall(r"`-params (search:.*)`", (ROOT / "docs/zoo.md").read_text(encoding="utf-8"))
    launch(tmp_path, f"train --env Hopper-v5 {SHORT.removesuffix(' search_baseline:0')} {flags}")
    trained, plain = saved(tmp_path, "Hopper-v5"), TTPO("MlpPolicy", "CartPole-v1", search="peak")
    assert [getattr(trained, name) for name in PAPER_SEARCH] == [getattr(plain, name) for name in PAPER_SEARCH]
    assert trained.search == "peak"


def test_a_recurrent_policy_trains_and_plays_with_the_zoos_entry(tmp_path):
    common = "--algo ttpo_lstm --env CartPoleNoVel-v1"
    output = launch(tmp_path, f"train {common} {SHORT}", f"enjoy {common} --no-render -n 200")
    assert all(text in output for text in ("MlpLstmPolicy", "branch_share", "Episode Reward"))


def test_train_resume_enjoy_and_plot(tmp_path):
    first = "logs/ttpo/Hopper-v5_1"
    plot = (
        "\nfrom rl_zoo3.plots import plot_train\nsys.argv[1:] = '-a ttpo -e Hopper -f logs -w 2'.split()\nplot_train()"
    )
    output = launch(
        tmp_path,
        f"train --env Hopper-v5 {SHORT} --vec-env subproc --eval-freq 256 --eval-episodes 1",
        f"train --env Hopper-v5 {SHORT} -i {first}/Hopper-v5.zip",
        "enjoy --env Hopper-v5 --no-render -n 300",
        script=LAUNCH_EACH + plot,
    )
    written = {path.name for path in (tmp_path / first).rglob("*")}
    assert {"0.monitor.csv", "best_model.zip", "evaluations.npz", "config.yml", "vecnormalize.pkl"} <= written
    assert saved(tmp_path, "Hopper-v5", 2)._n_updates == 2
    assert "Loading logs/ttpo/Hopper-v5_2/Hopper-v5.zip" in output
    assert "Episode Reward" in output


def test_a_users_ppo_yml_optuna_and_a_launcher_of_their_own(tmp_path):
    entry = {"policy": "MlpPolicy", "n_timesteps": 64, "n_steps": 64, "gamma": 0.91, "learning_rate": "lin_0.001"}
    (tmp_path / "ppo.yml").write_text(yaml.safe_dump({"CartPole-v1": entry}))
    study = "train --algo ttpo --env CartPole-v1 -optimize --n-trials 1 --no-optim-plots -n 64 --n-evaluations 1"
    study += " --eval-episodes 1 --storage sqlite:///study.db --study-name shared -params n_envs:1 --seed 0"
    own_launcher = """
import shlex, sys, optuna
from rl_zoo3.train import train
from sb3_ttpo.zoo import register
register()
register()
for command in sys.argv[1:]:
    sys.argv[1:] = shlex.split(command)[1:]
    train()
print("SAMPLED", ["max_searches" in t.params and t.value > 0 for t in optuna.load_study(study_name="shared", storage="sqlite:///study.db").trials])
from rl_zoo3.hyperparams_opt import HYPERPARAMS_SAMPLER
study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
samples = [HYPERPARAMS_SAMPLER["ttpo"](study.ask(), 2, 1, {}) for _ in range(20)]
print("PENALISED", all(0 < sample["length_penalty"] < 1 for sample in samples))
"""
    commands = ["train --algo ttpo --env CartPole-v1 -conf ppo.yml", "train --algo ppo --env CartPole-v1 -n 1"]
    output = launch(tmp_path, *commands, study, study, script=own_launcher)
    assert "SAMPLED [True, True]" in output
    assert "PENALISED True" in output
    assert saved(tmp_path, "CartPole-v1").gamma == 0.91
    assert (tmp_path / "logs" / "ppo" / "CartPole-v1_1" / "CartPole-v1.zip").exists()


def test_the_launcher_trains_from_an_installed_wheel(tmp_path, installed_wheel):
    command = [installed_wheel, "-m", "sb3_ttpo.zoo", "train", "--env", "Hopper-v5", *SHORT.split()]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert saved(tmp_path, "Hopper-v5").vf_coef == 0.25


def test_an_unknown_command_gives_the_usage():
    result = subprocess.run([sys.executable, "-m", "sb3_ttpo.zoo", "--env", "x"], capture_output=True, text=True)
    assert result.returncode == 1
    assert "train or enjoy" in result.stderr


def test_minigrid_explores_and_a_model_with_the_zoos_own_wrapper_still_trains_on(tmp_path):
    env = "MiniGrid-MultiRoom-N4-S5-v0"
    train = f"train --env {env} --eval-freq -1 --seed 0 -params n_epochs:1 n_envs:1"
    output = launch(
        tmp_path,
        f"{train} -n 4096",
        f"{train} -n 1 --algo ppo",
        f"{train} -n 1 -i logs/ppo/{env}_1/{env}.zip",
        f"{train} search:\"'explore'\" -n 1 -i logs/ttpo/{env}_1/{env}.zip",
    )
    assert "TTPO chose search='explore'" in output
    assert [saved(tmp_path, env, number).observation_space.shape for number in (1, 3)] == [(392,)] * 2
    assert saved(tmp_path, env, 2).observation_space.shape != (392,)
    assert saved(tmp_path, env, 3).search == "explore"


def test_each_env_gets_a_worker(tmp_path):
    script = LAUNCH_EACH.replace(
        "for command",
        "from sb3_ttpo import TTPO\n"
        "learn = TTPO.learn\n"
        "TTPO.learn = lambda m, *a, **k: print('workers', len(set(m.env.unwrapped.processes))) or learn(m, *a, **k)\n"
        "for command",
    )
    assert "workers 2" in launch(tmp_path, f"train --env CartPole-v1 --workers 1 {SHORT}", script=script)
    assert saved(tmp_path, "CartPole-v1").n_envs == 2
