"""The command on tasks that are no maths, on models with no chat template, and on TRL's configs."""

import json
from pathlib import Path

import pytest

from llm_ttpo.cli.main import main
from tests.llm_ttpo.tiny import save_tiny_policy, tiny_tokenizer

REWARD = """
import json

def noted(prompts, completions, **columns):
    with open("seen.jsonl", "a") as file:
        print(json.dumps([prompts[0], columns.get("mood", [None])[0]]), file=file)
    return [len(str(each)) / 100 for each in completions]
"""
SMALL = ["--use_cpu", "--max_steps", "1", "--max_completion_length", "3", "--search_rounds", "1", "--output_dir", "run"]


@pytest.fixture(autouse=True)
def users_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("judge.py").write_text(REWARD)
    Path("poems.csv").write_text("prompt,mood\nRhyme on rain.,sad\n")
    Path("sums.csv").write_text("problem,answer\n3+4?,7\n")
    plain = tiny_tokenizer()
    plain.chat_template = None
    save_tiny_policy("base", plain)


def first_seen():
    return json.loads(Path("seen.jsonl").read_text().splitlines()[0])


@pytest.mark.parametrize("has_template", [True, False])
@pytest.mark.parametrize(
    ("data", "prompt"), [(["poems.csv"], "Rhyme on rain."), (["sums.csv", "--prompts_as_is"], "3+4?")]
)
def test_prompts_are_trained_on_as_they_are(policy_folder, has_template, data, prompt):
    model = policy_folder if has_template else "base"
    assert main(["train", "--model", model, "--reward_funcs", "judge.py:noted", *SMALL, "--train_data", *data]) == 0
    assert first_seen()[0] == prompt


def test_a_model_with_no_chat_template_gets_maths_as_text_in_training_and_in_search():
    rewards = ["--reward_funcs", "math_reward", "judge.py:noted", "--answer_formats", "boxed", "hashes"]
    assert main(["train", "--model", "base", *rewards, *SMALL, "--train_data", "sums.csv"]) == 0
    in_training = first_seen()[0]
    assert in_training.startswith("Solve the") and in_training.endswith("\n\n3+4?\n\n")
    Path("seen.jsonl").unlink()
    assert main(["search", *rewards, *SMALL[3:5], *SMALL[-2:], "--eval_data", "sums.csv", "--budget", "1"]) == 0
    assert first_seen()[0] == in_training


def test_trls_flat_config(capsys):
    Path("data").mkdir()
    Path("poems.csv").rename("data/train.csv")
    config = "model_name_or_path: base\ndataset_name: data\nreward_funcs: [judge.noted]\nuse_peft: true\nlora_r: 2\n"
    config += "torch_dtype: float32\nloss_type: dr_grpo\nlearning_rate: 1e-5\nreport_to: none\n"
    Path("grpo.yaml").write_text(config)
    assert main(["train", "--config", "grpo.yaml", *SMALL]) == 0
    assert first_seen() == ["Rhyme on rain.", "sad"]
    assert json.loads(Path("run/adapter_config.json").read_text())["r"] == 2
    for line, message in (("sync_ref_model: true", "sync_ref_model=True"), ("lora_rr: 2", "lora_rr is not an option")):
        Path("grpo.yaml").write_text(config + line)
        assert main(["train", "--config", "grpo.yaml", *SMALL, "--output_dir", "other"]) == 2
        assert message in capsys.readouterr().err
