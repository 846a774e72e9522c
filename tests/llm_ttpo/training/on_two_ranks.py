"""Run under torchrun by test_two_ranks.py. One launch does every case, and saves what each rank saw."""

import random
import sys
from contextlib import nullcontext
from pathlib import Path

import torch
from accelerate.state import AcceleratorState, PartialState
from accelerate.utils import DistributedType, FullyShardedDataParallelPlugin
from datasets import Dataset
from peft import LoraConfig

from llm_ttpo import TTPOTrainer
from llm_ttpo.generation import Request, Sampling, TransformersGenerator
from llm_ttpo.training.engines import SharedGenerator
from llm_ttpo.training.ranks import Ranks
from tests.llm_ttpo.tiny import tiny_critic, tiny_policy
from tests.llm_ttpo.training.helpers import (
    CHECKPOINTING,
    KNOWN_TREES,
    PLAIN_SGD,
    TOKENIZER,
    OnKnownTrees,
    make_trainer,
    share_of_a,
    step_logs,
    weights_of,
)

RATES = {"learning_rate": 0.1, "critic_learning_rate": 0.02, "max_grad_norm": 1.0}
SAME_TREES = PLAIN_SGD | RATES | {"per_device_train_batch_size": 2, "max_steps": 2, "num_iterations": 2, "beta": 0.1}
SPLITS = {"uneven": (KNOWN_TREES[:1], KNOWN_TREES[1:]), "empty": ([], KNOWN_TREES)}
NUMBERED = Dataset.from_dict({"prompt": ["ab", "c", "dda"] * 20, "number": list(range(60))})
GREEDY = Sampling(temperature=0)
REQUESTS = ([Request([4], 3, 0), Request([5, 6], 2, 0)], [Request([7], 4, 0)])


def models_for(case):
    """FSDP groups the output layer with the embeddings if they are tied, and adapters leave frozen weights."""
    policy = tiny_policy(TOKENIZER, tie_word_embeddings=case == "empty")
    given = {"model": policy, "critic": tiny_critic(policy)}
    if case == "lora":
        given["peft_config"] = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", r=2)
    return given


def switch_to(kind, fsdp_plugin):
    PartialState._shared_state["distributed_type"] = kind
    if AcceleratorState._shared_state:
        AcceleratorState._shared_state.update(distributed_type=kind, fsdp_plugin=fsdp_plugin)


class ShardsOnCpu:
    """Accelerate turns FSDP on only for GPUs. Real FSDP2 runs on CPUs too, so this sets the switch by hand."""

    def create_accelerator_and_postprocess(self):
        super().create_accelerator_and_postprocess()
        plugin = FullyShardedDataParallelPlugin(
            fsdp_version=2,
            auto_wrap_policy="transformer_based_wrap",
            reshard_after_forward=True,
            state_dict_type="FULL_STATE_DICT",
            cpu_ram_efficient_loading=False,
        )
        switch_to(DistributedType.FSDP, plugin)
        self.is_fsdp_enabled = True


def make(folder, sharded, kind, given=None, **options):
    switch_to(DistributedType.MULTI_CPU, None)
    return make_trainer(folder, given, type("Trainer", (ShardsOnCpu, kind), {}) if sharded else kind, **options)


def on_known_trees(folder, rank, sharded, case):
    trainer = make(folder, sharded, OnKnownTrees, models_for(case), **SAME_TREES, **{CHECKPOINTING: case != "empty"})
    trainer.known = SPLITS.get(case, SPLITS["uneven"])[rank]
    trainer.train()
    parts = [parameter for model in (trainer.model, trainer.critic.model) for parameter in model.parameters()]
    assert all(hasattr(parameter, "to_local") == sharded for parameter in parts)
    trainer.save_model(folder / "final")
    return {"weights": weights_of(trainer), "logs": step_logs(trainer)}


def searching(folder, sharded, rollouts_per_round, resume=None):
    calls = []

    def recorded(completions, number, **_):
        calls.append(number)
        return share_of_a(completions)

    given = {"reward_funcs": recorded, "train_dataset": NUMBERED, "eval_dataset": NUMBERED.select(range(3))}
    sizes = {
        "rollouts_per_round": rollouts_per_round,
        "per_device_train_batch_size": 2,
        "per_device_eval_batch_size": 1,
    }
    saving = {"save_strategy": "steps", "save_steps": 1, "critic_warmup_steps": int(rollouts_per_round == 1)}
    options = {"max_steps": 2, "num_mini_batches": 2, "max_search_fraction": 1.0, "critic_learning_rate": 1e-4}
    trainer = make(folder, sharded, TTPOTrainer, given, **sizes, **saving, **options)
    trainer.train(resume)
    result = {"weights": weights_of(trainer), "logs": step_logs(trainer), "calls": calls.copy()}
    result["roots"] = [tree.prompt.example["number"] for tree in trainer.trees]
    calls.clear()
    return result | {"evaluation": trainer.evaluate(), "evaluated": calls}


def by_siblings(folder, sharded, resume=None):
    """One group of five trees and three branches, split over the ranks."""
    options = {"credit": "siblings", "num_generations": 8, "num_iterations": 2, "max_steps": 4, "loss_type": "bnpo"}
    trainer = make(folder, sharded, TTPOTrainer, None, save_strategy="steps", save_steps=1, **options)
    draw = random.random()
    trainer.train(resume)
    trees = [(tree.tree.values(0)[0], [each.reward for each in tree.responses]) for tree in trainer.trees]
    return {"weights": weights_of(trainer), "trees": trees, "draw": draw}


def with_adapters_in_bf16(folder):
    class InBf16(TTPOTrainer):
        def train(self):
            self.accelerator.state.fsdp_plugin.set_mixed_precision("bf16")
            self.engine.awake = lambda stopwatch: (
                nullcontext()
            )  # As with vLLM, the policy's first pass is in the update.
            self.sampler.generator = TransformersGenerator(tiny_policy(TOKENIZER), self.sampler.generator.sampling)
            return super().train()

    trainer = make(folder, True, InBf16, models_for("lora"), bf16=True, beta=0.1)
    trainer.train()
    return step_logs(trainer)


def sharing_a_generator(rank):
    generator, results = TransformersGenerator(tiny_policy(TOKENIZER), GREEDY), []
    for everywhere in (False, True):
        shared = SharedGenerator(generator if everywhere or rank == 0 else None, GREEDY, Ranks(rank, 2), everywhere)
        results.append((shared.generate(REQUESTS[rank]), shared.generate(REQUESTS[rank] if rank else [])))
    return results


def main(folder):
    state = PartialState(cpu=True)
    assert state.num_processes == 2
    rank = state.process_index
    results = {"shared": sharing_a_generator(rank)}
    for mode, sharded in (("ddp", False), ("fsdp", True)):
        for case in ("uneven", "empty", "lora"):
            results[mode, case] = on_known_trees(folder / mode / case, rank, sharded, case)
        results[mode, "one slot"] = searching(folder / mode / "one", sharded, 1)
        results[mode, "search"] = searching(folder / mode / "search", sharded, 5)
        results[mode, "resumed"] = searching(
            folder / mode / "resumed", sharded, 5, folder / mode / "search" / "checkpoint-1"
        )
        results[mode, "siblings"] = by_siblings(folder / mode / "siblings", sharded)
        earlier = folder / mode / "siblings" / "checkpoint-1"
        results[mode, "siblings resumed"] = by_siblings(folder / mode / "siblings resumed", sharded, earlier)
    results["bf16"] = with_adapters_in_bf16(folder / "bf16")
    torch.save(results, folder / f"rank-{rank}.pt")
    state.wait_for_everyone()
    state.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
