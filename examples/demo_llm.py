"""Teach a tiny language model to sort digits from a right-or-wrong reward, with and without tree search.

Takes a few minutes on a CPU and downloads nothing. Both methods get the same number of rollouts, and are scored
without search on numbers that they never trained on.
"""

import argparse
import copy
import json
import random
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models
from tqdm.auto import tqdm
from transformers import PreTrainedTokenizerFast, PrinterCallback, Qwen3Config, Qwen3ForCausalLM, TrainerCallback

from llm_ttpo import TTPOConfig, TTPOTrainer
from llm_ttpo.training.tree_log import format_tree, tree_record

DIGITS = 5
METHODS = {"PPO": 0, "TTPO": 3}  # max_searches


def is_sorted(completions, answer, **kwargs):
    return [float(completion == right) for completion, right in zip(completions, answer, strict=True)]


def make_data():
    numbers = [f"{number:0{DIGITS}d}" for number in random.Random(0).sample(range(10**DIGITS), 20_000)]
    rows = Dataset.from_list([{"prompt": f"{number}>", "answer": "".join(sorted(number))} for number in numbers])
    return rows.train_test_split(test_size=512, seed=0)


def make_tokenizer():
    backend = Tokenizer(models.BPE({token: index for index, token in enumerate("$>0123456789")}, []))
    backend.decoder = decoders.Fuse()
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="$", pad_token="$")


def make_base_model(tokenizer, data, steps):
    """A stand-in for a pretrained model: a little supervised training leaves it right about half of the time."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "head_dim": 16}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 4}
    model = Qwen3ForCausalLM(Qwen3Config(vocab_size=len(tokenizer), eos_token_id=0, pad_token_id=0, **sizes, **heads))
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3)
    for batch in data.select(range(64 * steps)).iter(64):
        texts = [f"{prompt}{answer}$" for prompt, answer in zip(batch["prompt"], batch["answer"], strict=True)]
        ids = tokenizer(texts, return_tensors="pt")["input_ids"]
        model(ids, labels=ids.masked_fill(torch.arange(ids.shape[1]) <= DIGITS, -100)).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return model


class Progress(TrainerCallback):
    def __init__(self, bar):
        self.bar = bar

    def on_step_end(self, args, state, control, **kwargs):
        self.bar.update()


def train(base_model, tokenizer, data, max_searches, seed, options, bar):
    args = TTPOConfig(
        output_dir=str(options.out),
        seed=seed,
        max_searches=max_searches,
        max_steps=options.steps,
        rollouts_per_round=64,
        search_rounds=4,
        max_completion_length=DIGITS + 1,
        learning_rate=3e-4,
        critic_learning_rate=1e-3,
        critic_sigmoid=True,
        gae_lambda=0.95,
        per_device_train_batch_size=128,
        activation_checkpointing=False,
        eval_strategy="steps",
        eval_steps=5,
        eval_on_start=True,
        per_device_eval_batch_size=512,
        save_strategy="no",
        disable_tqdm=True,
    )
    trainer = TTPOTrainer(copy.deepcopy(base_model), is_sorted, args, data["train"], data["test"], tokenizer)
    trainer.remove_callback(PrinterCallback)
    trainer.add_callback(Progress(bar))
    trainer.train()
    return trainer


def plot(runs, path):
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for colour, method in zip(("tab:gray", "tab:blue"), METHODS, strict=True):
        own = [run for run in runs if run["method"] == method]
        for run in own:
            axes.plot(run["rollouts"], run["accuracy"], color=colour, label=method if run is own[0] else None)
    axes.set(xlabel="Rollouts, branches included", ylabel="Held-out accuracy, without search", ylim=(0, 1))
    axes.set_title(f"Sorting {DIGITS} digits, one line for each seed")
    axes.legend()
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40, help="updates in each run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--out", type=Path, default=Path("runs/demo_llm"))
    options = parser.parse_args()

    data, tokenizer, runs = make_data(), make_tokenizer(), []
    base_model = make_base_model(tokenizer, data["train"], steps=100)
    with tqdm(total=len(options.seeds) * len(METHODS) * options.steps, unit="update") as bar:
        for seed in options.seeds:
            for method, max_searches in METHODS.items():
                trainer = train(base_model, tokenizer, data, max_searches, seed, options, bar)
                scores = [entry for entry in trainer.state.log_history if "eval_reward" in entry]
                rollouts = [entry["step"] * trainer.args.rollouts_per_step for entry in scores]
                accuracy = [entry["eval_reward"] for entry in scores]
                runs.append({"method": method, "seed": seed, "rollouts": rollouts, "accuracy": accuracy})
                bar.write(f"{method:>4}, seed {seed}: held-out accuracy {accuracy[0]:.2f} -> {accuracy[-1]:.2f}")

    print("\nTwo trees of the last update. A branch keeps its parent's first tokens and draws the rest anew.")
    for tree in sorted(trainer.trees, key=lambda tree: -sum(1 + response.start for response in tree.responses))[:2]:
        print(format_tree(tree_record(tree, tokenizer)))
    trainer.save_model(options.out / "model")
    (options.out / "runs.json").write_text(json.dumps(runs))
    plot(runs, options.out / "accuracy.png")
    print(f"\nWrote accuracy.png, runs.json and the last policy with its critic to {options.out}")


if __name__ == "__main__":
    main()
