"""Run under torchrun by test_colocated.py. A round has one slot, so the second rank never has a request."""

import sys
from pathlib import Path

import torch
from datasets import Dataset

from llm_ttpo.generation import VLLMGenerator
from tests.llm_ttpo.training.helpers import make_trainer, weights_of
from tests.vllm.helpers import ENGINE, GREEDY, REQUESTS, greedy_with_transformers, keep_weights_loadable


def main(folder, parallel):
    keep_weights_loadable()
    given = {"model": str(folder / "base"), "eval_dataset": Dataset.from_dict({"prompt": ["a"]})}
    options = {"vllm_tensor_parallel_size": parallel, "rollouts_per_round": 1, "max_steps": 2, "learning_rate": 3e-2}
    trainer = make_trainer(folder, given, **ENGINE, **options)
    assert trainer.ranks.count == 2
    greedy = VLLMGenerator(trainer.engine.trl.llm, GREEDY)
    result = {"initial": greedy.generate(REQUESTS)}
    trainer.train()
    trainer.evaluate()
    result |= {"vllm": greedy.generate(REQUESTS), "transformers": greedy_with_transformers(trainer.model)}
    result |= {"weights": weights_of(trainer), "rollouts": sum(len(tree.responses) for tree in trainer.trees)}
    torch.save(result, folder / f"rank-{trainer.ranks.index}.pt")
    trainer.accelerator.wait_for_everyone()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
