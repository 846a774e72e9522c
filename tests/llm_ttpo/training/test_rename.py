"""What a renamed GRPO script may take for granted, with the default credit."""

import json
from pathlib import Path

import pytest
from transformers import Qwen3ForSequenceClassification

from llm_ttpo import Critic, TTPOConfig, TTPOTrainer
from llm_ttpo.batching import Row
from tests.llm_ttpo.tiny import tiny_policy
from tests.llm_ttpo.training.helpers import (
    PROMPTS,
    TOKENIZER,
    assert_same_weights,
    make_trainer,
    named_weights,
    share_of_a,
    step_logs,
    trained,
    weights_of,
)

GRPOS_PACE = {"rollouts_per_round": None, "search_rounds": None, "gae_lambda": 0.999}
PACES = pytest.mark.parametrize("pace", [GRPOS_PACE, {}], ids=["GRPO's", "the paper's"])


def with_new_critic(tmp_path, reward, **options):
    return trained(tmp_path, {"critic": None, "reward_funcs": reward}, **{"max_steps": 3} | options)


@PACES
@pytest.mark.parametrize("constant", [1.0, -0.1, 1e4])
def test_a_constant_reward_teaches_nothing(tmp_path, constant, pace):
    trainer = with_new_critic(tmp_path, lambda prompts, **_: [constant] * len(prompts), **pace)
    assert_same_weights(named_weights(trainer.model, None), named_weights(tiny_policy(TOKENIZER), None))


@PACES
def test_adding_a_constant_to_every_reward_changes_nothing(tmp_path, pace):
    def run(shift, **options):
        def reward(completions, **_):
            return [shift + each for each in share_of_a(completions)]

        return named_weights(with_new_critic(tmp_path, reward, optim="sgd", **pace, **options).model, None)

    assert_same_weights(run(5.0), run(0.0), 1e-5)
    with pytest.raises(AssertionError):
        assert_same_weights(run(5.0, center_rewards=False), run(0.0, center_rewards=False), 1e-5)


@pytest.mark.parametrize("sigmoid", [False, True])
def test_a_saved_critic_expects_the_reward_that_it_started_at(tmp_path, sigmoid):
    with_new_critic(
        tmp_path, lambda prompts, **_: [0.8] * len(prompts), critic_sigmoid=sigmoid, max_steps=1, optim="sgd"
    ).save_model()
    assert Critic.load(tmp_path).values([Row([4], [5, 6])])[0] == pytest.approx([0.8, 0.8], abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"beta": 0.5, "sync_ref_model": True, "ref_model_sync_steps": 1}], ids=str)
def test_a_run_with_a_critic_resumes_within_its_batch(tmp_path, options):
    options |= GRPOS_PACE | {"steps_per_generation": 3, "gradient_accumulation_steps": 2, "max_steps": 4}
    unbroken = trained(tmp_path, {"critic": None}, save_strategy="steps", save_steps=2, **options)
    resumed = make_trainer(tmp_path, {"critic": None}, **options)
    resumed.train(tmp_path / "checkpoint-2")
    assert_same_weights(weights_of(resumed), weights_of(unbroken), 0 if resumed.args.use_cpu else 1e-4)


def test_with_a_critic_the_scale_of_each_normalised_reward_does_not_matter(tmp_path):
    def run(scale):
        rewards = [share_of_a, lambda completions, **_: [scale * len(each) for each in completions]]
        options = {"multi_objective_aggregation": "normalize_then_sum", "per_device_train_batch_size": 16}
        return weights_of(with_new_critic(tmp_path, rewards, optim="sgd", **GRPOS_PACE, **options))

    assert_same_weights(run(1), run(1000), 1e-4)


def test_a_plateau_schedule_lowers_the_rate_when_the_reward_stops_rising(tmp_path):
    def scripted(prompts, trainer_state, **_):
        return [-abs(trainer_state.global_step - 2)] * len(prompts)

    given = {"reward_funcs": scripted, "eval_dataset": [{"prompt": "a"}]}
    schedule = {"lr_scheduler_type": "reduce_lr_on_plateau", "lr_scheduler_kwargs": {"patience": 0}}
    best = {"load_best_model_at_end": True, "save_strategy": "steps", "save_steps": 1}
    trainer = trained(tmp_path, given, eval_strategy="steps", eval_steps=1, max_steps=4, **schedule, **best)
    assert [log["learning_rate"] for log in step_logs(trainer)] == pytest.approx([1e-2, 1e-2, 1e-2, 1e-3])
    assert trainer.state.best_global_step == 2


def test_generation_kwargs_work_without_vllm_also_in_branches(tmp_path):
    kwargs = {"suppress_tokens": [5], "bad_words_ids": [[4, 4]], "min_new_tokens": 4, "do_sample": True}
    trainer = trained(tmp_path, credit="siblings", rollouts_per_round=256, generation_kwargs=kwargs)
    responses = [response for tree in trainer.trees for response in tree.responses]
    texts = [TOKENIZER.decode(response.token_ids) for response in responses]
    assert not any("b" in text or "aa" in text for text in texts) and any("a" in text for text in texts)
    assert {min(len(each.token_ids) for each in responses if each.is_branch == kind) for kind in (True, False)} == {5}


def test_a_reward_models_tokenizer_may_bring_its_own_code(tmp_path, monkeypatch):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    Qwen3ForSequenceClassification(tiny_policy(TOKENIZER, num_labels=1).config).save_pretrained(tmp_path)
    TOKENIZER.save_pretrained(tmp_path)
    Path(tmp_path, "mine.py").write_text("import transformers\nclass Mine(transformers.PreTrainedTokenizerFast): ...\n")
    own = {"tokenizer_class": "Mine", "auto_map": {"AutoTokenizer": [None, "mine.Mine"]}}
    (path := tmp_path / "tokenizer_config.json").write_text(json.dumps(json.loads(path.read_text()) | own))
    trainer = make_trainer(tmp_path, {"reward_funcs": str(tmp_path)}, trust_remote_code=True)
    assert [type(each.tokenizer).__name__ for each in trainer.scorer.functions.values()] == ["Mine"]


@pytest.mark.parametrize(
    ("options", "output", "message"),
    [
        ({}, {}, "Set max_searches=0"),
        ({"max_searches": 0}, {"prompt_ids": [[4]]}, "no 'completion_ids'"),
        ({"max_searches": 0}, {"prompt_ids": [[4]], "completion_ids": [[4]], "logprobs": None}, "1 prompt_ids for 8"),
    ],
)
def test_a_rollout_func_that_cannot_work_is_named(tmp_path, options, output, message):
    args, data = TTPOConfig(tmp_path, use_cpu=True, **options), [{"prompt": each} for each in PROMPTS]
    with pytest.raises(ValueError, match=message):
        given = {"processing_class": TOKENIZER, "rollout_func": lambda prompts, trainer: output}
        TTPOTrainer(tiny_policy(TOKENIZER), share_of_a, args, data, **given).train()
