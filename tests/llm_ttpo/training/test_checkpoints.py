import json
import os
import random
import shutil
import signal
import sys

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import TrainerState

from llm_ttpo.training.checkpoints import last_checkpoint
from tests.llm_ttpo.tiny import save_tiny_policy
from tests.llm_ttpo.training.helpers import (
    TOKENIZER,
    assert_same_weights,
    make_trainer,
    share_of_a,
    step_logs,
    trained,
    weights_of,
)

SAVING = {"save_strategy": "steps", "save_steps": 1, "max_steps": 3, "lr_scheduler_type": "linear"}
# Longer than a step's prompts and shorter than a run's.
DATA = Dataset.from_dict({"prompt": [a + b + c for a in "abc" for b in "abc" for c in "abc"]})


def noisy(completions, **_):
    return [share + 0.1 * (random.random() + torch.rand(1).item()) for share in share_of_a(completions)]


def untimed(log):
    return {name: value for name, value in log.items() if "time" not in name}


@pytest.mark.parametrize(
    "case", ["table", *(pytest.param(case, marks=pytest.mark.slow) for case in ("stream", "lora"))]
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, case):
    given = {"reward_funcs": noisy, "train_dataset": DATA.to_iterable_dataset(3) if case == "stream" else DATA}
    options = SAVING | {"num_mini_batches": 2}
    if case == "lora":
        given["model"] = save_tiny_policy(tmp_path / "base", TOKENIZER)
        given["peft_config"] = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", r=2)
        options["beta"] = 0.1
    unbroken = trained(tmp_path / "a", given, **options)
    for step in (1,) if case == "table" else (1, 2):
        resumed = make_trainer(tmp_path / "b", given, **options)
        resumed.train(resume_from_checkpoint=tmp_path / "a" / f"checkpoint-{step}")
        assert_same_weights(weights_of(resumed), weights_of(unbroken))
        assert list(map(untimed, step_logs(resumed))) == list(map(untimed, step_logs(unbroken)))
    assert step_logs(unbroken)[0]["num_prompts"] < len(DATA) < step_logs(unbroken)[-1]["num_prompts"]


def train_and_get_killed_writing(file_name, output_dir):
    """In a child process, die by SIGKILL halfway through writing that file of the second checkpoint."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    try:
        victim = os.path.join("checkpoint-2", file_name)

        def die_on_open(event, arguments):
            if (
                event == "open"
                and str(arguments[0]).endswith(victim)
                and arguments[1] is not None
                and "w" in arguments[1]
            ):
                os.write(os.open(arguments[0], os.O_WRONLY | os.O_CREAT), b'{"half')
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(die_on_open)
        torch.set_num_threads(1)
        trained(output_dir, **SAVING, save_total_limit=1)
    finally:
        os._exit(0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("file_name", ["ttpo_state.json", "config.json", "trainer_state.json"])
def test_a_kill_while_saving_leaves_the_previous_checkpoint_to_resume_from(tmp_path, file_name):
    assert train_and_get_killed_writing(file_name, tmp_path / "run") == -signal.SIGKILL
    assert (tmp_path / "run" / "checkpoint-2").is_dir()
    assert last_checkpoint(tmp_path / "run") == tmp_path / "run" / "checkpoint-1"
    resumed = make_trainer(tmp_path / "run", **SAVING | {"save_steps": 3}, save_total_limit=1)
    with pytest.raises(ValueError, match=r"no whole checkpoint.*resume_from_checkpoint=True"):
        resumed.train(resume_from_checkpoint=tmp_path / "run" / "checkpoint-2")
    resumed.train(resume_from_checkpoint=True)
    assert_same_weights(
        weights_of(resumed), weights_of(trained(tmp_path / "other", **SAVING | {"save_strategy": "no"}))
    )
    assert [path.name for path in (tmp_path / "run").glob("checkpoint-*")] == ["checkpoint-3"]


@pytest.mark.slow
def test_everything_of_ours_is_written_before_the_file_that_marks_a_checkpoint_whole(tmp_path, monkeypatch):
    present, save = set(), TrainerState.save_to_json

    def spy(state, path):
        present.update(tmp_path.rglob("*"))
        save(state, path)

    monkeypatch.setattr(TrainerState, "save_to_json", spy)
    trained(tmp_path, **SAVING | {"max_steps": 1})
    assert set(tmp_path.rglob("*")) - present == {tmp_path / "checkpoint-1" / "trainer_state.json"}
    assert tmp_path / "checkpoint-1" / "critic" / "optimizer.pt" in present


@pytest.mark.slow
def test_checkpoints_that_do_not_fit_are_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no whole checkpoint"):
        make_trainer(tmp_path).train(resume_from_checkpoint=True)
    trained(tmp_path, **SAVING | {"max_steps": 1})
    with pytest.raises(ValueError, match=r"size=5, but this one has size=27.*ignore_data_skip"):
        make_trainer(tmp_path, {"train_dataset": DATA}).train(resume_from_checkpoint=True)
    other_data = make_trainer(tmp_path, {"train_dataset": DATA}, ignore_data_skip=True, max_steps=2)
    other_data.train(resume_from_checkpoint=True)
    assert other_data.prompt_stream.taken == len(other_data.trees)
    with pytest.raises(ValueError, match="critic_sigmoid=False"):
        make_trainer(tmp_path, {"critic": None}, critic_sigmoid=True).train(resume_from_checkpoint=True)

    state_file = tmp_path / "checkpoint-1" / "ttpo_state.json"
    state = json.loads(state_file.read_text())
    assert state["format_version"] == 2
    state_file.write_text(json.dumps(state | {"format_version": 3}))
    with pytest.raises(ValueError, match="Upgrade sb3-ttpo"):
        make_trainer(tmp_path).train(resume_from_checkpoint=True)
    state_file.unlink()
    shutil.rmtree(tmp_path / "checkpoint-1" / "critic")
    with pytest.raises(ValueError, match="not written by TTPOTrainer"):
        make_trainer(tmp_path).train(resume_from_checkpoint=True)
