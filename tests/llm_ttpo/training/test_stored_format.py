"""A checkpoint of each released format keeps resuming. Never regenerate a fixture."""

import json
import zipfile
from pathlib import Path

import torch
from safetensors.torch import load_file

from tests.llm_ttpo.tiny import tiny_policy
from tests.llm_ttpo.training.helpers import TOKENIZER, make_trainer

FIXTURES = Path(__file__).parents[1] / "fixtures"
SIZES = {"hidden_size": 4, "intermediate_size": 4, "num_hidden_layers": 1, "head_dim": 2}
FORMAT_2 = {"rollouts_per_round": None, "search_rounds": None, "per_device_train_batch_size": 4}
FORMAT_2 |= {"steps_per_generation": 2, "beta": 0.1, "sync_ref_model": True, "ref_model_sync_steps": 3}


def test_a_checkpoint_of_format_1_resumes_whole(tmp_path):
    with zipfile.ZipFile(FIXTURES / "checkpoint_format_1.zip") as archive:
        archive.extractall(tmp_path / "checkpoint-2")
    saved_log = json.loads((tmp_path / "checkpoint-2" / "trainer_state.json").read_text())["log_history"]
    # At a learning rate of 0, the third step leaves the weights as they were loaded.
    model = tiny_policy(TOKENIZER, seed=5, **SIZES)
    trainer = make_trainer(tmp_path, {"model": model}, max_steps=3, learning_rate=0.0, critic_learning_rate=0.0)
    trainer.train(resume_from_checkpoint=True)

    for module, folder in ((trainer.model, ""), (trainer.critic.model, "critic/model")):
        stored = load_file(tmp_path / "checkpoint-2" / folder / "model.safetensors")
        assert all(parameter.equal(stored[name]) for name, parameter in module.named_parameters())
    for optimizer in (trainer.optimizer, trainer.critic_learner.optimizer):
        assert {int(state["step"]) for state in optimizer.state.values()} == {3}
    assert trainer.prompt_stream.taken == saved_log[-1]["num_prompts"] + len(trainer.trees)


def test_a_checkpoint_of_the_papers_pace_resumes_at_grpos(tmp_path):
    with zipfile.ZipFile(FIXTURES / "checkpoint_format_1.zip") as archive:
        archive.extractall(tmp_path / "checkpoint-2")
    used = json.loads((tmp_path / "checkpoint-2" / "ttpo_state.json").read_text())["prompts"]["taken"]
    given = {"model": tiny_policy(TOKENIZER, **SIZES)}
    trainer = make_trainer(tmp_path, given, max_steps=3, rollouts_per_round=None, search_rounds=None)
    assert trainer.train(resume_from_checkpoint=True).global_step == 3
    assert trainer.prompt_stream.prompts_used == used + 1


def _stand_still(optimizer):
    for group in optimizer.param_groups:
        group["lr"] = 0.0


def test_a_checkpoint_without_a_critic_resumes_within_its_batch(tmp_path):
    with zipfile.ZipFile(FIXTURES / "checkpoint_format_1_siblings.zip") as archive:
        archive.extractall(tmp_path / "checkpoint-3")
    model = tiny_policy(TOKENIZER, seed=5, **SIZES)
    trainer = make_trainer(tmp_path, {"model": model}, max_steps=4, credit="siblings", num_mini_batches=2)
    trainer.create_optimizer().register_step_pre_hook(lambda optimizer, *_: _stand_still(optimizer))
    trainer.sampler.sample = None  # The fourth step takes what is left of the batch.
    trainer.train(resume_from_checkpoint=True)
    stored = load_file(tmp_path / "checkpoint-3" / "model.safetensors")
    assert all(parameter.equal(stored[name]) for name, parameter in trainer.model.named_parameters())
    assert {int(state["step"]) for state in trainer.optimizer.state.values()} == {4}


def test_a_checkpoint_of_format_2_resumes_within_its_batch_with_its_reference(tmp_path):
    with zipfile.ZipFile(FIXTURES / "checkpoint_format_2.zip") as archive:
        archive.extractall(saved := tmp_path / "checkpoint-3")
    trainer = make_trainer(tmp_path, {"model": tiny_policy(TOKENIZER, seed=5, **SIZES)}, max_steps=4, **FORMAT_2)
    trainer.create_optimizer().register_step_pre_hook(lambda optimizer, *_: _stand_still(optimizer))
    trainer.sampler.sample = None
    trainer.train(resume_from_checkpoint=True)
    stored = load_file(saved / "model.safetensors")
    assert all(parameter.equal(stored[name]) for name, parameter in trainer.model.named_parameters())
    reference = torch.load(saved / "reference.pt")
    assert all(value.equal(reference[name]) for name, value in trainer.reference.copy.state_dict().items())
    assert trainer.critic.offset == json.loads((saved / "critic/critic.json").read_text())["offset"] != 0
    for optimizer in (trainer.optimizer, trainer.critic_learner.optimizer):
        assert {int(state["step"]) for state in optimizer.state.values()} == {4}
