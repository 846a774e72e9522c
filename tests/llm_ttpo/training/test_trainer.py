"""The trainer as a TRL user meets it."""

import json

import numpy as np
import pytest
import torch
from datasets import Dataset, DatasetDict, IterableDataset
from peft import LoraConfig, PeftModel, PromptTuningConfig
from transformers import AutoModelForCausalLM, AutoTokenizer, EarlyStoppingCallback, TrainerCallback
from trl import GRPOConfig
from trl.rewards import think_format_reward

from llm_ttpo import Critic, TTPOTrainer
from llm_ttpo.batching import Row
from llm_ttpo.scoring import RewardError
from tests.llm_ttpo.tiny import save_tiny_policy, tiny_critic, tiny_policy
from tests.llm_ttpo.training.helpers import (
    CHECKPOINTING,
    PLAIN_SGD,
    PROMPTS,
    TOKENIZER,
    OnKnownTrees,
    assert_same_weights,
    make_trainer,
    share_of_a,
    step_logs,
    trained,
    weights_of,
)

IDS = torch.tensor([[4, 5, 6]])
ROWS = [Row([4], [5, 6, 0])]


def lora(**options):
    return LoraConfig(**{"task_type": "CAUSAL_LM", "target_modules": "all-linear", "r": 2} | options)


def dataset(**columns):
    return Dataset.from_dict({"prompt": PROMPTS} | columns)


def responses_of(trainer):
    return [response for tree in trainer.trees for response in tree.responses]


@pytest.mark.slow
def test_it_learns_to_repeat_the_prompt_with_the_search_firing(tmp_path):
    def repeats(prompts, completions, **_):
        return [float(completion[:2] == 2 * prompt) for prompt, completion in zip(prompts, completions, strict=True)]

    data = Dataset.from_dict({"prompt": list("abcd")})
    given = {"reward_funcs": repeats, "train_dataset": data, "eval_dataset": data, "critic": None}
    sizes = {"rollouts_per_round": 32, "per_device_train_batch_size": 96, "per_device_eval_batch_size": 200}
    rates = {"learning_rate": 3e-3, "critic_learning_rate": 1e-3, "gae_lambda": 0.95}
    trainer = make_trainer(
        tmp_path, given, **sizes, **rates, max_completion_length=3, max_steps=40, num_generations_eval=50
    )
    assert trainer.evaluate()["eval_reward"] < 0.1
    trainer.train()
    # No answer that ignores the prompt gets more than 0.25.
    assert trainer.evaluate()["eval_reward"] > 0.7
    assert sum(log["search/branches"] for log in step_logs(trainer)) > 200


def test_a_step_scores_exactly_its_rollouts_and_logs_branches_apart(tmp_path):
    calls = []

    def counted(completions, trainer_state, log_metric, **_):
        calls.append((trainer_state.global_step, len(completions)))
        log_metric("custom", len(calls))
        return share_of_a(completions)

    trainer = trained(tmp_path, {"reward_funcs": counted}, max_steps=2, critic_learning_rate=1e-4)
    assert calls == [(0, 6)] * 3 + [(1, 6)] * 3
    first, log = step_logs(trainer)
    roots = [tree.responses[0] for tree in trainer.trees]
    branches = [response for tree in trainer.trees for response in tree.responses[1:]]
    assert (log["search/trees"], log["search/branches"]) == (len(roots), 18 - len(roots))
    assert 0 < log["search/trees_searched"] <= 0.3 * len(roots)
    assert log["reward"] == log["rewards/counted/mean"] == pytest.approx(np.mean([root.reward for root in roots]))
    assert log["reward_std"] == pytest.approx(np.std([root.reward for root in roots], ddof=1))
    assert log["search/branch_reward"] == pytest.approx(np.mean([branch.reward for branch in branches]))
    assert log["completions/clipped_ratio"] == np.mean([root.token_ids[-1] != 0 for root in roots])
    assert log["num_tokens"] - first["num_tokens"] == sum(len(each.own_tokens) for each in roots + branches)
    # The dataset is smaller than a round.
    assert log["num_prompts"] - first["num_prompts"] == len(roots) > len(PROMPTS)
    assert log["custom"] == 5
    returns, errors = (
        np.concatenate([getattr(t.tree, name)(0) for t in trainer.trees]) for name in ("returns", "advantages")
    )
    assert log["critic/explained_variance"] == pytest.approx(1 - errors.var() / returns.var())
    phases = [
        log[f"time/{name}"] for name in ("generate", "reward", "values", "tree", "critic_update", "policy_update")
    ]
    assert min(phases) > 0 and sum(phases) < log["time/step"]


@pytest.mark.slow
def test_conversations_stream_with_their_columns_to_several_weighted_rewards(tmp_path, policy_folder):
    def rows():
        for index in range(4):
            yield {"prompt": [{"role": "user", "content": str(index)}], "bonus": index}

    async def bonus(prompts, bonus, **_):
        assert [int(prompt[0]["content"]) for prompt in prompts] == bonus
        return [value or None for value in bonus]

    given = {"model": policy_folder, "processing_class": None, "reward_funcs": [think_format_reward, bonus]}
    given["train_dataset"] = IterableDataset.from_generator(rows)
    trainer = trained(
        tmp_path, given, reward_weights=[1.0, 0.5], chat_template_kwargs={"hint": "Hm"}, num_generations=2
    )
    prompts = [tree.prompt for tree in trainer.trees]
    assert all(trainer.processing_class.decode(prompt.token_ids).endswith("assistant\nHm") for prompt in prompts)
    assert all(response.reward == response.prompt.example["bonus"] / 2 for response in responses_of(trainer))
    assert sorted(prompt.example["bonus"] for prompt in prompts[:8]) == [0, 0, 1, 1, 2, 2, 3, 3]
    assert trainer.model.generation_config.eos_token_id == [0, 2]


def test_unused_columns_can_be_kept_from_the_rewards(tmp_path):
    trainer = trained(tmp_path, {"train_dataset": dataset(secret=PROMPTS)}, remove_unused_columns=True, search_rounds=1)
    assert {column for tree in trainer.trees for column in tree.prompt.example} == {"prompt"}


@pytest.mark.slow
def test_an_epoch_makes_as_many_rollouts_as_there_are_prompts(tmp_path):
    trainer = trained(tmp_path, max_steps=-1, num_train_epochs=2, rollouts_per_round=2, search_rounds=2)
    assert [log["epoch"] for log in step_logs(trainer)] == [0.5, 1.0, 1.5, 2.0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Detected call of")
def test_responses_that_nothing_scores_train_nothing(tmp_path):
    trainer = make_trainer(tmp_path, {"reward_funcs": lambda prompts, **_: [None] * len(prompts)}, weight_decay=0.1)
    before = weights_of(trainer)
    with pytest.warns(UserWarning, match="returned None"):
        trainer.train()
    assert_same_weights(weights_of(trainer), before)
    (log,) = step_logs(trainer)
    assert log["rewards/unscored_ratio"] == 1 and "reward" not in log


@pytest.mark.slow
def test_the_branch_limit_comes_from_the_config(tmp_path):
    def prefixes(**options):
        trainer = trained(tmp_path, max_search_fraction=1.0, rollouts_per_round=24, gae_lambda=0.0, **options)
        return [TOKENIZER.decode(response.token_ids[: response.start]) for response in responses_of(trainer)]

    assert any("c" in prefix for prefix in prefixes())
    assert not any("c" in prefix for prefix in prefixes(branch_no_later_than="c"))


@pytest.mark.slow
def test_evaluation_is_search_free_repeatable_and_leaves_training_alone(tmp_path):
    seen = []

    def recorded(prompts, completions, **_):
        seen.extend(zip(prompts, share_of_a(completions), strict=True))
        return share_of_a(completions)

    splits = DatasetDict(long=dataset(), short=dataset().select([0]))
    trainer = make_trainer(tmp_path, {"reward_funcs": recorded, "eval_dataset": splits}, num_generations_eval=3)
    trainer.critic.model.forward = None
    metrics = trainer.evaluate()
    assert [prompt for prompt, _ in seen] == [prompt for prompt in [*PROMPTS, "a"] for _ in range(3)]
    assert metrics["eval_long_reward"] == pytest.approx(np.mean([reward for _, reward in seen[:15]]))
    assert trainer.evaluate("long")["eval_reward"] == metrics["eval_long_reward"]
    assert trainer.evaluate(dataset(), metric_key_prefix="test")["test_reward"] == metrics["eval_long_reward"]

    evaluated = trained(tmp_path, {"eval_dataset": dataset()}, eval_strategy="steps", eval_steps=1, max_steps=2)
    assert sum("eval_reward" in entry for entry in evaluated.state.log_history) == 2
    assert_same_weights(weights_of(evaluated), weights_of(trained(tmp_path, max_steps=2)))


@pytest.mark.slow
def test_callbacks_see_the_policy_each_optimiser_step_and_can_stop_the_run(tmp_path):
    events = []

    class Watcher(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, optimizer, **_):
            events.append((state.global_step, type(model).__name__, optimizer.param_groups[0]["lr"]))
            assert model.lm_head.weight.grad.any()

        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == 2

    trainer = trained(
        tmp_path,
        {"callbacks": [Watcher()]},
        max_steps=4,
        num_mini_batches=2,
        lr_scheduler_type="linear",
        critic_learning_rate=0.1,
    )
    assert events == [(0, "Qwen3ForCausalLM", 0.01)] * 2 + [(1, "Qwen3ForCausalLM", 0.0075)] * 2
    assert [log["critic/learning_rate"] for log in step_logs(trainer)] == pytest.approx([0.1, 0.075])


@pytest.mark.slow
def test_a_given_optimiser_trains_the_policy(tmp_path):
    policy = tiny_policy(TOKENIZER)
    given = {
        "model": policy,
        "critic": tiny_critic(policy),
        "optimizers": (torch.optim.SGD(policy.parameters(), 1.0), None),
    }
    ours = trained(tmp_path, given, OnKnownTrees, max_grad_norm=0.0)
    torch.testing.assert_close(
        ours.model.state_dict(), trained(tmp_path, None, OnKnownTrees, **PLAIN_SGD).model.state_dict()
    )


@pytest.mark.slow
def test_the_best_policy_comes_back_with_its_own_critic(tmp_path):
    def falling(prompts, trainer_state, completions, **_):
        return [share - trainer_state.global_step for share in share_of_a(completions)]

    given = {"reward_funcs": falling, "eval_dataset": dataset(), "callbacks": [EarlyStoppingCallback(2)]}
    every_step = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}
    trainer = trained(tmp_path, given, **every_step, load_best_model_at_end=True, max_steps=9)
    assert trainer.state.global_step == 3
    assert_same_weights(weights_of(trainer), weights_of(trained(tmp_path, {"reward_funcs": falling})))


@pytest.mark.slow
def test_tensorboard_the_progress_bar_and_sample_trees(tmp_path, capsys):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    def noted(completions, log_extra, **_):
        log_extra("letters", [len(completion) for completion in completions])
        return share_of_a(completions)

    options = {"report_to": "tensorboard", "disable_tqdm": False, "log_completions": True}
    trainer = trained(tmp_path, {"reward_funcs": noted}, **options)
    events = EventAccumulator(str(next(tmp_path.rglob("events.out.*")))).Reload()
    assert events.Scalars("train/search/branches")[0].value == step_logs(trainer)[0]["search/branches"]
    printed = capsys.readouterr()
    assert "1/1" in printed.err and "#1 from #0 at token" in printed.out and printed.out.count("#0 first") == 2
    records = [json.loads(line) for line in (tmp_path / "trees" / "step-000001.jsonl").read_text().splitlines()]
    for record, tree in zip(records, trainer.trees, strict=True):
        for rollout, response in zip(record["rollouts"], tree.responses, strict=True):
            assert TOKENIZER.encode(rollout["text"]) == response.token_ids[rollout["start"] :]
            assert rollout["extras"] == {"letters": len(TOKENIZER.decode(response.token_ids, skip_special_tokens=True))}


@pytest.mark.slow
@pytest.mark.parametrize("adapters", [None, lora()])
def test_saved_models_load_with_plain_transformers_and_critic_load(tmp_path, adapters):
    base = save_tiny_policy(tmp_path / "base", TOKENIZER)
    trainer = trained(tmp_path, {"model": base, "peft_config": adapters}, max_steps=2, **{CHECKPOINTING: True})
    trainer.save_model(tmp_path / "final")
    logits = AutoModelForCausalLM.from_pretrained(tmp_path / "final")(IDS).logits
    torch.testing.assert_close(logits, trainer.model(IDS).logits)
    assert not torch.allclose(logits, AutoModelForCausalLM.from_pretrained(base)(IDS).logits, atol=1e-3)
    np.testing.assert_allclose(Critic.load(tmp_path / "final").values(ROWS), trainer.critic.values(ROWS), atol=1e-6)
    assert AutoTokenizer.from_pretrained(tmp_path / "final").encode("ab") == [4, 5]
    again = make_trainer(tmp_path, {"critic": tmp_path / "final"})
    np.testing.assert_allclose(again.critic.values(ROWS), trainer.critic.values(ROWS), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["new adapters", "pissa", "trained adapters"])
def test_lora_trains_only_adapters_and_its_reference_is_the_initial_policy(tmp_path, start):
    base = save_tiny_policy(tmp_path / "base", TOKENIZER)
    given = {"model": base, "peft_config": lora(init_lora_weights="pissa" if start == "pissa" else True)}
    if start == "trained adapters":
        trained(tmp_path, given).save_model(tmp_path / "first")
        given = {
            "model": PeftModel.from_pretrained(
                AutoModelForCausalLM.from_pretrained(base), tmp_path / "first", is_trainable=True
            )
        }
    trainer = make_trainer(tmp_path, given, beta=0.1, max_steps=3)
    before = weights_of(trainer)
    trainer.train()
    moved = [name for name, weight in weights_of(trainer).items() if not torch.equal(weight, before[name])]
    assert all("lora_" in name or "score" in name for name in moved)
    assert {name[:6] for name in moved if "lora_" in name} == {"policy", "critic"}
    divergences = [log["kl"] for log in step_logs(trainer)]
    assert divergences[0] < 1e-9 and divergences[2] > 1e-4
    assert (trainer.updater.reference.copy is None) == (start == "new adapters")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_bf16_follows_the_float32_gradient(tmp_path, dtype):
    def update(**options):
        given = {"model": save_tiny_policy(tmp_path / "base", TOKENIZER), "critic": tmp_path / "critic"}
        trainer = make_trainer(tmp_path, given, OnKnownTrees, **PLAIN_SGD, **options)
        before = weights_of(trainer)
        trainer.train()
        return trainer, torch.cat(
            [(weight - before[name]).flatten().float() for name, weight in weights_of(trainer).items()]
        )

    tiny_critic(tiny_policy(TOKENIZER)).save(tmp_path / "critic")
    _, exact = update()
    trainer, rounded = update(bf16=True, model_init_kwargs={"dtype": dtype})
    assert 1e-3 < (rounded - exact).norm() / exact.norm() < 0.1
    assert (trainer.critic.model.dtype, trainer.model.dtype) == (torch.float32, getattr(torch, dtype))
    assert step_logs(trained(tmp_path, bf16=True))[0]["search/branches"] > 0


@pytest.mark.slow
def test_real_weights_train_with_dropout_off(tmp_path):
    def length(completions, **_):
        return [min(len(completion) / 50, 1) for completion in completions]

    data = Dataset.from_dict({"prompt": ["She went to", "Yesterday, after a long day, I saw"]})
    given = {
        "model": "distilbert/distilgpt2",
        "processing_class": None,
        "reward_funcs": length,
        "train_dataset": data,
    }
    sizes = {"rollouts_per_round": 4, "search_rounds": 2, "max_completion_length": 4}
    trainer = make_trainer(
        tmp_path,
        given,
        **sizes,
        optim="sgd",
        learning_rate=1e-4,
        critic_learning_rate=1e-6,
        critic_sigmoid=True,
        beta=0.1,
    )
    before = trainer.model.transformer.ln_f.weight.clone()
    trainer.train()
    (log,) = step_logs(trainer)
    # GPT-2 has 10% dropout, with which the policy would differ from its own copy.
    assert log["kl"] < 1e-8 and log["search/branches"] == 1 and 0 < log["reward"] < 1
    assert not torch.equal(before, trainer.model.transformer.ln_f.weight)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({"train_dataset": Dataset.from_dict({"question": ["a"]})}, {}, r"train_dataset has no 'prompt' column"),
        ({"train_dataset": Dataset.from_dict({"q": ["a"]}).to_iterable_dataset()}, {}, "no 'prompt' column"),
        (
            {"eval_dataset": {"x": Dataset.from_dict({"prompt": ["a", "b" * 1019]})}},
            {},
            "Row 1 of eval_dataset_x is too long",
        ),
        ({"train_dataset": Dataset.from_dict({"prompt": ["a", None]})}, {}, "Row 1 of train_dataset is None"),
        ({"train_dataset": Dataset.from_dict({"prompt": []})}, {}, "train_dataset is empty"),
        ({"train_dataset": DatasetDict(train=dataset())}, {}, r"has the splits \['train'\]"),
        ({"train_dataset": dataset().to_iterable_dataset()}, {"max_steps": -1}, "max_steps"),
        ({}, {"max_completion_length": 1024}, "leaves no room for a prompt"),
        ({"processing_class": None}, {}, "Pass one as processing_class"),
        ({}, {"model_init_kwargs": {"dtype": "bfloat16"}}, "model_init_kwargs has no effect"),
        ({}, {"critic_sigmoid": True}, "has no sigmoid"),
        ({"peft_config": lora(target_modules=["q_proj", "lm_head"])}, {}, "adapter on the output layer"),
        ({"peft_config": PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)}, {}, "virtual tokens"),
        ({}, {"optim": "lomo"}, "can't train the critic"),
    ],
)
def test_bad_input_is_refused_before_training(tmp_path, given, options, message):
    with pytest.raises(ValueError, match=message):
        make_trainer(tmp_path, given, **options)


def test_a_grpo_config_is_refused(tmp_path):
    with pytest.raises(TypeError, match="Use TTPOConfig"):
        TTPOTrainer("any", share_of_a, GRPOConfig(tmp_path, use_cpu=True))


@pytest.mark.parametrize(
    ("reward", "error", "message"),
    [
        (lambda prompts, **_: [1 / 0], RewardError, "raised ZeroDivisionError"),
        (lambda prompts, **_: [float("inf")] * len(prompts), RewardError, "returned inf"),
        (lambda prompts, **_: [0.0], RewardError, "1 rewards for 6 completions"),
        (lambda prompts, **_: [-1.0] * len(prompts), ValueError, "sigmoid critic can never predict"),
    ],
)
def test_a_bad_reward_stops_the_first_round(tmp_path, reward, error, message):
    trainer = make_trainer(tmp_path, {"reward_funcs": reward, "critic": None}, critic_sigmoid=True)
    with pytest.raises(error, match=message):
        trainer.train()
    assert trainer.prompt_stream.taken == 6
