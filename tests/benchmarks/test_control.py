import inspect
import subprocess
import sys
import time

import numpy as np
import pytest
from stable_baselines3 import PPO

from benchmarks.control.atari_scores import read_scores
from benchmarks.control.report import write_report
from benchmarks.control.scoring import SampledPolicy
from benchmarks.control.store import Store
from benchmarks.control.suites import runs_of
from benchmarks.control.tasks import ATARI_PPO, MUJOCO_PPO, ZOO_TASKS
from benchmarks.control.training import binned_means, execute
from benchmarks.control.variants import PAPER
from sb3_ttpo.zoo import defaults
from tests.conftest import ROOT


def test_the_suites_have_the_papers_sizes():
    sizes = {name: len(runs_of(name)) for name in ("paper", "grid", "atari")}
    assert sizes == {"paper": 5 * 2 * 10, "grid": 2 * 88 * 10, "atari": 57 * 3 * 3}
    with pytest.raises(ValueError, match=r"--envs Hopper-v5 is not in.*Hopper-v4"):
        runs_of("paper", envs=["Hopper-v5"])


@pytest.mark.parametrize(
    ("entry", "settings"),
    [("Hopper-v4", MUJOCO_PPO | PAPER), ("atari", ATARI_PPO | PAPER | {"backup": "mean"})],
)
def test_the_zoo_file_has_the_settings_that_we_measure(entry, settings):
    shipped = defaults.hyperparams[entry]
    assert float(shipped["learning_rate"].removeprefix("lin_")) == settings["learning_rate"](1.0)
    for name in settings.keys() - {"learning_rate", "normalize_advantage"}:
        assert shipped[name] == settings[name], name


@pytest.mark.parametrize("env", ZOO_TASKS)
def test_other_tasks_get_the_zoos_ppo_entry(env):
    task, entry = ZOO_TASKS[env], defaults.hyperparams[env]
    assert (task.n_envs, task.normalize) == (entry.pop("n_envs"), entry.pop("normalize", False))
    del entry["n_timesteps"]
    unset = {name: parameter.default for name, parameter in inspect.signature(PPO).parameters.items()}
    assert unset | task.ppo == unset | entry


def test_episodes_are_binned_by_when_they_ended():
    np.testing.assert_equal(binned_means([(1, 1.0), (10, 3.0), (30, 5.0)], 30, 3), [2, np.nan, 5])


@pytest.mark.parametrize(("period", "changes"), [(4, [4, 8]), (-1, [])])
def test_a_gsde_policy_is_scored_with_noise_drawn_as_in_training(period, changes):
    policy = SampledPolicy(PPO("MlpPolicy", "Pendulum-v1", use_sde=True, sde_sample_freq=period, seed=0))
    actions = np.array([policy.predict(np.full((3, 3), 0.1, dtype=np.float32))[0] for _ in range(9)])
    assert [step for step in range(1, 9) if (actions[step] != actions[step - 1]).any()] == changes
    assert len(np.unique(actions[0])) == 3


@pytest.mark.slow
def test_a_killed_suite_goes_on_and_shards_share_one_file(tmp_path):
    command = [sys.executable, "-m", "benchmarks.control", "run", "paper", "--envs", "Hopper-v4", "--seeds", "1"]
    command += ["--steps", "4096", "--jobs", "1", "--results", tmp_path]
    store = Store(tmp_path)
    with subprocess.Popen(command, cwd=ROOT) as process:
        while not store.rows() and process.poll() is None:
            time.sleep(0.1)
        process.kill()
    (ppo,) = store.rows()
    assert "1 of 1 runs are finished" in subprocess.check_output([*command, "--shard", "0/2"], cwd=ROOT, text=True)
    subprocess.run([*command, "--shard", "1/2"], cwd=ROOT, check=True)
    paper, kept = store.rows()
    assert kept == ppo
    assert float(paper["branch_share"]) > 0 == float(ppo["branch_share"])
    assert ppo["tail_return"] == ppo["tail_return_with_branches"]
    assert paper["tail_return"] != paper["tail_return_with_branches"]
    assert float(ppo["eval_return"]) > float(ppo["random_return"]) == float(paper["random_return"])
    assert "Hopper-v4" in write_report(store, tmp_path / "page.md")


@pytest.mark.slow
def test_a_cell_of_the_grid_runs():
    (run,) = runs_of("grid", ["Humanoid-v4"], ["xi0.0_s8"], seeds=1, steps=2048)
    figures, curve = execute(run)
    assert figures["branch_share"] > 0.1
    assert len(curve) == 50


def test_the_report_of_known_results(tmp_path):
    store = Store(tmp_path)
    returns = {"ppo": 100, "paper": 120, "sb3_ppo": 100, "guided_mean": 90, "xi0.5_s2": 5}
    runs = runs_of("paper", ["Ant-v4", "Hopper-v4"], seeds=3) + runs_of("sb3", seeds=1)
    runs += runs_of("ablation", ["Ant-v4"], ["guided_mean"], seeds=1) + runs_of("grid", None, ["xi0.5_s2"], seeds=1)
    runs += runs_of("atari", ["MsPacmanNoFrameskip-v4"], ["ppo", "guided_mean"], seeds=1)
    for run in runs:
        score = returns[run.variant]
        figures = {"eval_return": score, "random_return": 50, "branch_share": 0.25, "tail_return": 100}
        figures |= {"mean_return": score - 60, "tail_return_with_branches": score}
        store.add(run, figures, [1, np.nan, score], "0000000")
    (tmp_path / "scores.csv").write_text("Game;Human;Random\n\nMs. Pac-Man;210;10\n", encoding="utf-16")
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- generated: control -->old<!-- end: control -->\nAfter\n")
    report = write_report(store, page, tmp_path / "scores.csv")
    assert page.read_text() == f"Before\n<!-- generated: control -->\n\n{report}\n<!-- end: control -->\nAfter\n"
    assert "| mean of tasks |  |  | +20.0% [+20.0%, +20.0%] |" in report
    assert "| 1.00 [1.00, 1.00] | 1.40 [1.40, 1.40] |" in report
    assert "| mean of tasks | +50.0% [+50.0%, +50.0%] | +0.0% [+0.0%, +0.0%] | +20.0% [+20.0%, +20.0%] |" in report
    assert "| `guided_mean` | Ant-v4 | 90 (n=1) | -10.0% | +0.0% | 25.0% |" in report
    assert "| `guided_mean` | 0-1-0 | 0.400 | 0.450 |" in report
    assert {path.name for path in tmp_path.glob("img/*.png")} == {
        "paper_1000000.png",
        "grid_1000000.png",
        "atari_10000000.png",
    }


def test_the_effect_of_counting_branches_is_taken_run_by_run_and_tasks_count_alike(tmp_path):
    store = Store(tmp_path)
    for run in runs_of("paper", ["Ant-v4"], seeds=3) + runs_of("paper", ["Hopper-v4"], seeds=6):
        tail = (-10, 100, 1000)[run.seed % 3]
        counted = tail + abs(tail) * {"Ant-v4": 0.1, "Hopper-v4": -0.02}[run.env] * (run.variant == "paper")
        figures = {"eval_return": 1, "random_return": 0, "tail_return": tail, "tail_return_with_branches": counted}
        store.add(run, figures | {"mean_return": 1, "branch_share": 0.1}, [1, 2], "0000000")
    assert "| +4.0% [+4.0%, +4.0%] |\n" in write_report(store, tmp_path / "page.md")


def test_the_mean_gain_is_also_given_without_each_task(tmp_path):
    store = Store(tmp_path)
    columns = ("eval_return", "mean_return", "tail_return", "tail_return_with_branches", "branch_share")
    for run in runs_of("paper", ["Ant-v4", "Hopper-v4"], seeds=1) + runs_of("sb3", seeds=1):
        score = 100 if run.variant == "ppo" else {"Ant-v4": 150, "Hopper-v4": 90}[run.env]
        store.add(run, dict.fromkeys(columns, score) | {"random_return": 0}, [1, 2], "0000000")
    report = write_report(store, tmp_path / "page.md")
    assert "| all | +20.0% | +20.0% |\n| without Hopper-v4 | +50.0% | +50.0% |\n| without Ant-v4 | -10.0% |" in report
    assert "| Hopper-v4 | 100 (n=1) | 90 (n=1) | -10 |" in report


def test_the_full_method_is_compared_with_an_ablation_on_the_tasks_that_both_ran(tmp_path):
    store = Store(tmp_path)
    returns = {"Hopper-v4": (100, 120, 60), "Walker2d-v4": (200, 100, 200), "Ant-v4": (1, 1000)}
    ablation = runs_of("ablation", ["Hopper-v4", "Walker2d-v4"], ["random_mean"], seeds=1)
    for run in runs_of("paper", list(returns), seeds=1) + ablation:
        score = returns[run.env][("ppo", "paper", "random_mean").index(run.variant)]
        figures = dict.fromkeys(("mean_return", "tail_return_with_branches", "branch_share"), 1)
        tail = 2 * score if run.variant == "random_mean" else score
        store.add(run, figures | {"eval_return": score, "tail_return": tail, "random_return": 0}, [1, 2], "0000000")
    report = write_report(store, tmp_path / "page.md")
    assert "| `random_mean` | mean of tasks |  | -20.0% | +60.0% |  |" in report
    assert "| `random_mean` | Hopper-v4, Walker2d-v4 | +25.0% | -37.5% |" in report


def test_dev_gains_are_normalised_and_other_budgets_stay_out_of_the_mean(tmp_path):
    store = Store(tmp_path)
    returns = {"Hopper-v5": (0, 100, 200), "Pendulum-v1": (-1200, -200, -300)}  # random, ppo, paper
    runs = runs_of("dev", list(returns), ["ppo", "paper"], seeds=1)
    for run in runs + runs_of("dev", ["Hopper-v5"], ["ppo", "paper"], seeds=1, steps=10**6):
        random, *scores = returns[run.env]
        figures = {"eval_return": scores[run.variant != "ppo"], "mean_return": 7, "random_return": random}
        store.add(run, figures | {"branch_share": 0.5}, [], "0000000")
    report = write_report(store, tmp_path / "page.md")
    assert "| `paper` | Hopper-v5, 1,000,000 | 1 | +50.0% | +0.0% | 50% |" in report
    assert "| `paper` | Pendulum-v1, 100,000 | 1 | -10.0% | +0.0% | 50% |" in report
    assert "| `paper` | mean of 2 tasks |  | +20.0% | +0.0% |  |" in report


@pytest.mark.parametrize("row", ['Pong,-20.7,"14,6"', "Pong,-20.7,1,460.0", "Pong,-20.7", "Pong,1,1"])
def test_unreadable_atari_scores_are_refused_by_line(tmp_path, row):
    (tmp_path / "scores.csv").write_text(f"game,random,human\n{row}\n")
    with pytest.raises(ValueError, match="line 2"):
        read_scores(tmp_path / "scores.csv")


def test_a_damaged_result_file_is_refused_not_overwritten(tmp_path):
    (tmp_path / "control.csv").write_text("suite;env;variant;seed;steps\npaper;Ant-v4;ppo;0;1\n")
    with pytest.raises(ValueError, match="comma-separated"):
        Store(tmp_path).add(runs_of("paper")[0], {}, [], "0000000")
