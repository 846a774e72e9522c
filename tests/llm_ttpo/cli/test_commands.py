import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
from peft import LoraConfig
from trl.chat_template_utils import qwen3_chat_template

from llm_ttpo import TTPOConfig, TTPOTrainer
from llm_ttpo.cli.main import main
from llm_ttpo.data import SYSTEM_PROMPT, load_problems
from llm_ttpo.rewards import math_reward
from llm_ttpo.search import Results
from tests.llm_ttpo.search.boxing import save_checkpoint

DATA = ["--train_data", "raw.csv", "--eval_data", "exam.csv", "quiz.jsonl"]
SMALL = ["--use_vllm", "false", "--max_completion_length", "12"]
TRAINING = ["--max_steps", "2", "--rollouts_per_round", "8", "--search_rounds", "3", "--use_cpu", "--save_steps", "1"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return save_checkpoint(tmp_path_factory.mktemp("model"), qwen3_chat_template, max_position_embeddings=2048)


@pytest.fixture(autouse=True)
def users_files(tmp_path, monkeypatch):
    """As a spreadsheet saves them: a byte-order mark, semicolons, capitals and an empty row."""
    monkeypatch.chdir(tmp_path)
    rows = [f"What is {n} - {n - 1 - n % 3}?;0{1 + n % 3}" for n in range(10, 30)]
    rows += ["what is 1+1 ?;2", rows[0], ";", "Long? " * 200 + ";1"]
    Path("raw.csv").write_text("\r\n".join(["Question;Answer", *rows]), encoding="utf-8-sig")
    Path("exam.csv").write_text("problem,answer\nWhat is 1 + 1?,2\nWhat is 2 + 1?,3\nWhat is 2 - 1?,1\nWhy?,???\n")
    Path("quiz.jsonl").write_text('{"question": "Half of 4?", "answer": 2}\n{"question": "4/4?", "answer": "#### 1"}\n')


@pytest.fixture
def run(capsys):
    def run_and_read(*argv):
        status, output = main(argv), capsys.readouterr()
        assert status == 0, output.err
        return output.out

    return run_and_read


def table_in(output):
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in output.splitlines() if line.startswith("|")]
    return {row[0]: dict(zip(rows[0][1:], row[1:], strict=True)) for row in rows[2:]}


@pytest.mark.slow
def test_the_papers_recipe_from_a_raw_csv_to_the_table_with_the_installed_wheel(installed_wheel, model):
    def run(command, *flags):
        argv = [installed_wheel, "-m", "llm_ttpo", command, "--config", "qwen3-1.7b-base", *flags]
        done = subprocess.run(argv, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    folder = Path("runs/qwen3-1.7b-base")
    report = run("prepare", "--model", model, *DATA, "--num_problems", "16")
    removed = json.loads((folder / "prepared/report.json").read_text())["removed"]
    assert list(removed.values()) == [0, 1, 1, 1, 0, 4] and "prompt over 1,024 tokens" in report

    held_out = ["--eval_data", folder / "prepared/eval.jsonl", *SMALL]
    run("train", "--model", model, "--train_data", folder / "prepared/train.jsonl", *held_out, *TRAINING)
    history = json.loads((folder / "checkpoint-2/trainer_state.json").read_text())["log_history"]
    assert [entry["learning_rate"] for entry in history] == pytest.approx([0, 1e-7])
    assert all(entry["reward"] > 0 for entry in history)

    table = table_in(run("search", *held_out, "--budget", "4"))
    assert list(table) == ["exam", "quiz", "macro average", "micro average", "tokens per problem"]
    results = Results.load(folder / "results/reward-guided.jsonl")
    assert results.header.model == str(folder) and max(map(len, results.trees)) > 1
    solved = {sample.problem for sample in results.samples if sample.reward}
    assert solved and table["micro average"]["reward-guided pass@k"].startswith(f"{len(solved) / 5:.3f} [")
    assert "branches at token" in (folder / "results/reward-guided.html").read_text(encoding="utf-8")
    assert (folder / "results/reward-guided.png").stat().st_size > 10_000

    files = [folder / "results/reward-guided.jsonl", folder / "results/independent.jsonl"]
    assert table_in(run("evaluate", "--results", *files)) == table


@pytest.mark.slow
def test_evaluate_scores_independent_samples_and_search_reuses_them(run, model):
    flags = ["--model", model, *DATA[2:], *SMALL]
    output = run("evaluate", *flags, "--budget", "4")
    sampled = Path("results/independent.jsonl").read_text()
    rewards = [s.reward for s in Results.load("results/independent.jsonl").samples if s.reward is not None]
    assert table_in(output)["micro average"]["independent avg@k"].startswith(f"{sum(rewards) / 20:.3f} [")
    assert sum(rewards) > 0 and "1 problem(s) are left out" in output

    output = run("search", *flags, "--budget", "3", "--guidance", "value")
    assert {"value-guided cons@k", "value-guided gain cons@k"} < set(table_in(output)["exam"])
    assert Path("results/independent.jsonl").read_text() == sampled
    with open("results/value-guided.csv", newline="") as file:
        assert {row["budget"] for row in csv.DictReader(file)} == {"1", "2", "3"}


@pytest.mark.slow
@pytest.mark.parametrize("by", ["command", "trainer"])
def test_a_saved_model_keeps_its_system_prompt(run, model, by):
    if by == "command":
        run("train", "--model", model, "--output_dir", "run", *DATA, *SMALL, *TRAINING, "--system_prompt", "Box it.")
    else:
        args = TTPOConfig("run", max_steps=2, save_steps=2, max_completion_length=12, use_cpu=True)
        problems = load_problems("quiz.jsonl", system_prompt="Box it.")
        TTPOTrainer(model, math_reward, args, problems, peft_config=LoraConfig(target_modules="all-linear")).train()
    for name, flags, wanted in [("own", [], "Box it."), ("given", ["--system_prompt", SYSTEM_PROMPT], SYSTEM_PROMPT)]:
        run("evaluate", "--model", "run/checkpoint-2", "--output_dir", name, "--eval_data", "exam.csv", *SMALL, *flags)
        assert Results.load(f"{name}/results/independent.jsonl").problems[0].prompt[0]["content"] == wanted


def test_value_guided_search_answers_questions_that_have_no_gold_answers(run, model):
    Path("open.csv").write_text("problem\nWhat is 1 + 1?\nWhat is 2 + 1?\n")
    flags = ["--eval_data", "open.csv", "--guidance", "value", "--budget", "16", *SMALL]
    assert "No table" in run("search", "--model", model, *flags)
    answers = [json.loads(line) for line in Path("results/value-guided-answers.jsonl").read_text().splitlines()]
    assert [(row["problem"], row["reward"]) for row in answers] == [(0, None), (1, None)]
    assert all(rf"\boxed{{{row['answer']}}}" in row["response"] for row in answers)


@pytest.mark.slow
def test_training_with_adapters_own_rewards_and_prompt_resumes_and_is_searched(run, model, capsys):
    Path("mine.py").write_text("def told(prompts, **kwargs):\n    return [len(p[0]['content']) for p in prompts]\n")
    Path("prompt.txt").write_text("Be brief.\n", encoding="utf-16")
    shared = ["--output_dir", "out", "--reward_funcs", "mine.py:told", "--system_prompt_file", "prompt.txt", *SMALL]
    train = ["train", "--model", model, *DATA, *shared, *TRAINING, "--lora", "{r: 2}", "--max_prompt_length", "200"]
    run(*train, "--max_steps", "1", "--eval_strategy", "steps", "--eval_steps", "1")
    history = json.loads(Path("out/checkpoint-1/trainer_state.json").read_text())["log_history"]
    assert [entry["eval_quiz_reward"] for entry in history if "eval_quiz_reward" in entry] == [len("Be brief.")]

    assert main(train) == 2
    assert "Add --resume_from_checkpoint" in capsys.readouterr().err
    first = Path("out/checkpoint-1/trainer_state.json").stat().st_mtime_ns
    run(*train, "--resume_from_checkpoint")
    assert Path("out/checkpoint-1/trainer_state.json").stat().st_mtime_ns == first

    Path("out/adapter_config.json").unlink()  # as if the run had not ended
    assert table_in(run("search", *DATA[2:], *shared, "--budget", "2"))["exam"]["reward-guided best@k"][:5] == "9.000"
    assert Results.load("out/results/reward-guided.jsonl").header.model.endswith("checkpoint-2")


@pytest.mark.parametrize(
    "argv, message",
    [
        ("prepare --output_dir out", "train_data is not set"),
        ("prepare --output_dir out --train_data lost.csv", "lost.csv does not exist"),
        ("prepare --output_dir out --train_data raw.csv --max_prompt_length 9", "model is not set"),
        ("prepare --output_dir . --train_data prepared/train.jsonl", "would be overwritten"),
        ("prepare --output_dir out --train_data {name:x}", "not an option of a data source"),
        ("prepare --config lost.yaml", "Give a file or one of paper, qwen3-1.7b,"),
        ("train --train_data raw.csv --output_dir out", "model is not set"),
        ("train --model MODEL --train_data raw.csv --output_dir out --max_searches -1", "max_searches=-1"),
        ("train --model MODEL --output_dir out --reward_funcs lost.py:f", "lost.py does not exist"),
        ("train --model MODEL --output_dir out --reward_funcs json:score", "json has no function named 'score'"),
        ("search --model ./lost --eval_data exam.csv", "./lost does not exist"),
        ("search --output_dir runs/lost --eval_data exam.csv", "runs/lost holds no model"),
        ("search --model MODEL --eval_data exam.csv exam.csv", "would be named 'exam'"),
        ("search --model MODEL --eval_data exam.csv --answer_column result", "no column named result"),
        (
            "search --model MODEL --eval_data exam.csv --reward_funcs json:loads --max_completion_length 2",
            "'loads' raised",
        ),
        ("evaluate --results exam.csv", "not a result file"),
    ],
)
def test_an_error_takes_one_line(argv, message, model, capsys):
    assert main([*argv.replace("MODEL", model).split()]) == 2
    errors = capsys.readouterr().err
    assert errors.splitlines()[-1].startswith("error: ") and message in errors.splitlines()[-1]
    assert "Traceback" not in errors


def test_the_traceback_is_there_on_request():
    with pytest.raises(ValueError, match="output_dir is not set"):
        main(["prepare", "--traceback"])


@pytest.mark.parametrize("command", ["prepare", "train", "search", "evaluate"])
def test_help_lists_the_options(command, capsys):
    with pytest.raises(SystemExit) as stopped:
        main([command, "--help"])
    assert stopped.value.code == 0
    assert "--eval_data" in capsys.readouterr().out


@pytest.mark.slow
def test_help_does_not_wait_for_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "llm_ttpo", "train", "--help"], capture_output=True
    )
    assert done.returncode == 0 and b"llm_ttpo.cli.main" in done.stderr and b" torch" not in done.stderr
